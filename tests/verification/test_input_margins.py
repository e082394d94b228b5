"""Limits outside an input's span, and at its jumps."""

import numpy as np
import pytest

import ensemble_ctrl as ec
import plants


def margin(u, dwell=0, dt=None, **limits):
    family = ec.Ensemble.from_systems([(0, 1)], **({"dt": dt} if dt else {}))
    problem = ec.SteeringProblem(family, [0], 10, dwell=dwell)
    (found,) = ec.verify(problem, u, limits=ec.Limits(**limits)).margins
    return found


samples = ec.InputSignal.from_samples


@pytest.mark.parametrize(
    ("u", "dwell", "time"),
    [
        (samples([1, 2, 10], [5, 5, 0]), 0, 1),
        (samples([0, 1, 2], [0, 1, 1]), 0, 2),
        (samples([0, 10], [0, 1]), 1, 10),
    ],
)
def test_a_jump_inside_the_run_breaks_any_rate(u, dwell, time):
    found = margin(u, dwell, rate=1e9)
    assert (found.holds, found.margin, found.time) == (False, -np.inf, time)


@pytest.mark.parametrize("time", [3.21, 5])
def test_a_small_step_in_a_function_of_time_breaks_the_rate(time):
    found = margin(lambda t: np.sin(t) + 1e-3 * (t >= time), rate=1e3)
    assert (found.holds, found.time) == (False, pytest.approx(time))


@pytest.mark.parametrize(
    "u",
    [samples([0, 10], [5, 6]), samples([0, 12], [5, 6]), samples([2, 3, 4], [0, 1, np.sin(np.pi)])],
)
def test_the_ends_of_the_run_and_rounding_are_no_jumps(u):
    assert margin(u, rate=1).holds


def test_a_jump_towards_an_open_side_is_allowed():
    assert margin(samples([0, 2], [0, 1]), rate=(None, 1)).holds


def test_a_held_input_jumps_by_one_of_its_own_steps():
    found = margin(samples([1, 1.5, 2, 2.5], [3, 2, 1, 0], "zoh"), rate=4)
    assert (found.margin, found.time) == (-2, 1)


def test_the_last_sample_of_a_discrete_input_lasts_one_step():
    assert margin(samples(np.arange(10), np.ones(10), "zoh"), dt=1, rate=0.1).holds
    assert not margin(samples(np.arange(9), np.ones(9), "zoh"), dt=1, rate=0.1).holds


def test_rest_outside_the_span_counts_as_a_value_and_as_a_rate():
    assert margin(samples([0, 10], [1, 1]), dwell=1, amplitude=(0.5, 2)).margin == -0.5
    assert margin(samples([0, 2], [-2, 0]), rate=(0.5, 2)).margin == -0.5


@pytest.mark.filterwarnings("ignore:The last digits")
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_the_seams_of_a_smooth_design_are_no_jumps(tol):
    problem = plants.rod_problem(8)
    u = ec.steer(problem, tol).input
    assert ec.verify(problem, u, limits=ec.Limits(rate=1e12)).passed
