"""Members whose input arrives, or whose plant jumps, at a time of their own."""

import numpy as np
import pytest

import ensemble_ctrl as ec
import varying_reference as reference
from ensemble_ctrl.numerics.bases.time_grid import Cells

STEPS = ec.InputSignal.from_samples([0, 0.5, 0.51, 2], [0, 100, -0.1, -0.1], hold="zoh")


def integrator(direct=0, delay=lambda lag: lag, **more):
    theta = {"lag": (0.1, 1)} | more
    return ec.Ensemble(lambda: ([[0]], [[1]], [[1]], [[direct]]), theta, delay=delay)


@pytest.mark.parametrize(("direct", "peak"), [(0, 1), (0.02, 3)])
def test_a_peak_on_a_delayed_edge_is_found_exactly(direct, peak):
    problem = ec.SteeringProblem(integrator(direct), [0], 2, on="outputs")
    report = ec.verify(problem, STEPS, limits=ec.Limits(outputs={"y[0]": 5}))
    (margin,) = report.margins
    assert report.converged
    assert margin.relative == pytest.approx(1 - peak / 5, rel=1e-9)
    assert margin.time == pytest.approx(0.51 + margin.member["lag"], abs=1e-9)


@pytest.mark.parametrize("dwell", [0, 0.001, 0.3])
def test_a_pulse_that_only_a_few_members_feel_at_the_end_is_found(dwell):
    problem = ec.SteeringProblem(integrator(0.02), [0], 1.2345, on="outputs", dwell=dwell)
    report = ec.verify(problem, STEPS)
    assert report.converged
    assert report.error == pytest.approx(3, rel=1e-7)


def test_a_delay_of_two_parameters_is_searched_by_sampling():
    family = integrator(delay=lambda lag, speed: lag / speed, speed=(1, 2))
    report = ec.verify(ec.SteeringProblem(family, [0], 1.2), STEPS)
    assert (report.search, report.error) == ("sampled", pytest.approx(1, rel=1e-4))


def test_a_short_event_in_the_outputs_that_moves_is_watched():
    def plant(t, when):
        return [[0]], [[1]], [[1 + 9 * (when < t < when + 0.05)]], 0

    problem = ec.SteeringProblem(ec.Ensemble.time_varying(plant, (1, 2)), [3], 3, on="outputs")
    u = ec.InputSignal.from_samples([0, 3], [1, 1])
    report = ec.verify(problem, u, limits=ec.Limits(outputs={"y[0]": 41}))
    assert report.margins[0].relative == pytest.approx(0.5, rel=1e-9)


def test_a_design_keeps_a_path_limit_and_a_dwell_whatever_the_delays():
    def plant(_=None):
        return [[0, 1], [-4, -0.2]], [[0, 1], [4, 0]]

    family = ec.Ensemble(plant, {"lag": (0, 0.6)}, delay=lambda lag: [lag, 0.1])
    problem = ec.SteeringProblem(family, [1, 0], 4, dwell=0.5)
    design = ec.steer(problem, 0.01, ec.Limits(states={"x[1]": 0.3}), dt=0.25, hold="zoh")
    assert design.report.passed
    times, worst = np.linspace(0, 4.5, 46), design.worst["lag"]
    for lag in (0.17, 0.6, worst):
        x = reference.path(plant, design.input, times, delay=np.array([lag, 0.1]))
        assert np.linalg.norm(x[times >= 4] - [1, 0], axis=1).max() <= design.error * (1 + 1e-5)
        assert np.abs(x[:, 1]).max() <= 0.3 + 1e-9


def test_a_sample_that_arrives_just_as_a_limit_jumps_needs_no_finer_cells(monkeypatch):
    """The middle member's second sample arrives at t = 0.6, where its piece shrinks to nothing."""
    counts, split = [], Cells.split
    monkeypatch.setattr(Cells, "split", lambda own, k: counts.append(len(own)) or split(own, k))
    late = ec.Ensemble(lambda lag: (0, 1), {"lag": (0.2, 0.4)}, delay=lambda lag: lag)
    u = ec.InputSignal.from_samples([0, 0.3, 1], [1, 1], "zoh")
    limits = ec.Limits(states=lambda t: 0.41 if t < 0.6 else 1)
    report = ec.verify(ec.SteeringProblem(late, None, 1), u, limits=limits)
    assert report.passed
    assert report.worst_margin.margin == pytest.approx(0.01)
    assert max(counts) < 100
