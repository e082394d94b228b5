import control as ct
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.polynomial import Polynomial

import ensemble_ctrl as ec
import plants

FAMILY = ec.Ensemble(plants.oscillator, {"omega": (1, 2)}, states=["x", "y"])
GRID = np.linspace(1, 2, 6)
IDLE = ec.InputSignal.from_samples([0, 1], np.zeros((2, 2)))


def table(theta=GRID):
    return xr.DataArray(np.outer(theta**2, [1, 0]), {"theta": theta, "channel": ["y", "x"]})


@pytest.mark.parametrize(
    "target",
    [
        lambda omega: [0, omega**2],
        lambda w: {"y": w**2},
        [0, Polynomial([0, 0, 1])],
        {"y": Polynomial.fit(GRID, GRID**2, 2)},
        table(),
        table(GRID[::-1]).T,
        table().rename(theta="omega"),
    ],
)
def test_every_form_of_a_target_means_the_same(target):
    found = ec.verify(ec.SteeringProblem(FAMILY, target, 1), IDLE).target
    np.testing.assert_allclose(found, np.outer(found.theta**2, [0, 1]), atol=1e-12)


@pytest.mark.parametrize(
    "target", [pd.Series({"y": 3, "x": 0}), xr.DataArray([3], {"channel": ["y"]}), [[0], [3]]]
)
def test_a_labelled_vector_counts_by_its_labels(target):
    np.testing.assert_array_equal(
        ec.verify(ec.SteeringProblem(FAMILY, target, 1), IDLE).target[0], [0, 3]
    )


def test_a_response_serves_as_a_table_over_two_parameters():
    family = plants.two_mass_problem(damping=(0, 0.1)).family
    grid = {"stiffness": np.linspace(0.5, 2, 12), "damping": np.linspace(0, 0.1, 4)}
    ends = ec.simulate(family, np.sin, timepts=[1], theta=grid).states.isel(t=0)
    assert ec.verify(ec.SteeringProblem(family, ends, 1), np.sin).error < 1e-7


def test_a_function_may_use_only_some_parameters():
    family = plants.two_mass_problem(damping=(0, 0.1)).family
    report = ec.verify(
        ec.SteeringProblem(family, lambda damping: [damping, 0, 0, 0], 1), lambda t: 0
    )
    assert report.error == pytest.approx(0.1)


def test_weights_scale_the_misses_and_a_zero_frees_a_channel():
    assert (
        ec.verify(ec.SteeringProblem(FAMILY, [3, 4], 1, weights={"y": 0, "x": 2}), IDLE).error == 6
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target": [1, 2, 3]}, r"target has shape \(3,\)"),
        ({"target": {"z": 1}}, "unknown channel 'z'. Use 'x', 'y'"),
        ({"target": [np.nan, 0]}, "target.*finite"),
        ({"target": lambda w: w}, "target at omega = 1 has shape"),
        (
            {"target": lambda w: np.array([np.nan if w == 2 else 0, 0])},
            "target at omega = 2.*finite",
        ),
        ({"target": table(GRID[:-1])}, "does not reach omega = 2"),
        ({"initial_state": [1j, 0]}, "initial_state is complex"),
        ({"horizon": 0}, "horizon must be positive"),
        ({"dwell": -1}, "dwell must be"),
        ({"weights": 0}, "at least one must be positive"),
        ({"weights": [1, -1]}, "negative"),
        ({"on": "inputs"}, "on must be one of"),
    ],
)
def test_a_bad_problem_names_its_cause(options, words):
    with pytest.raises(ValueError, match=words):
        ec.SteeringProblem(FAMILY, **{"target": [0, 0], "horizon": 1} | options)


def test_the_states_of_a_transfer_function_come_with_a_warning():
    with pytest.warns(UserWarning, match='on="outputs"'):
        ec.SteeringProblem(ec.Ensemble(lambda p: ct.tf([1], [1, p]), (1, 2)), [1], 1)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"amplitude": -1}, "allows nothing"),
        ({"rate": (2, 1)}, "allows nothing"),
        ({"amplitude": np.nan}, "NaN"),
        ({"amplitude": (1, 2, 3)}, r"must be a number, \(low, high\)"),
        ({"amplitude": [1, 2]}, "one bound per channel"),
        ({"energy": 0}, "energy must be positive"),
        ({"states": {"x": 0}}, "no room"),
        ({"states": {"z": 1}}, "unknown channel 'z'"),
        ({"start": [0, 0, 0]}, "start has shape"),
    ],
)
def test_bad_limits_name_their_cause(limits, words):
    with pytest.raises(ValueError, match=words):
        ec.verify(ec.SteeringProblem(FAMILY, 0, 1), IDLE, limits=ec.Limits(**limits))


def test_weights_may_depend_on_the_member():
    family = ec.Ensemble(lambda gain: (np.zeros((2, 2)), [1, 1]), {"gain": (1, 3)})
    u = ec.InputSignal.from_samples([0, 1], [1, 1])
    for weights, expected in [
        (lambda gain: [gain, 0], lambda gain: gain),
        (lambda gain: {"x[1]": gain}, lambda gain: np.hypot(gain, 1)),
        (lambda gain: 1 / gain, lambda gain: np.sqrt(2) / gain),
    ]:
        errors = ec.verify(ec.SteeringProblem(family, 0, 1, weights=weights), u).errors
        np.testing.assert_allclose(errors, expected(errors.theta))
    with pytest.raises(ValueError, match="negative, but one is -1 at gain = 3"):
        ec.SteeringProblem(family, 0, 1, weights=lambda gain: 2 - gain)


def test_a_design_weighs_each_member():
    """The misses are u - 1 and 3 (2 u - 1), which balance at u = 4 / 7."""
    family = ec.Ensemble.from_systems([(0, 1), (0, 2)], [1, 3])
    problem = ec.SteeringProblem(family, [1], 1, weights=lambda theta: theta)
    assert problem.weights == [3]
    assert ec.steer_closest(problem, None, dt=0.5).error == pytest.approx(3 / 7, rel=5e-3)


@pytest.mark.parametrize("name", ["t", "time", "Time "])
def test_a_table_s_times_may_be_a_column_under_their_usual_names(name):
    family = ec.Ensemble(lambda pole: ([[-pole]], [[1]]), (1, 2))
    table, rest = pd.DataFrame({name: [0, 2], "x[0]": [0, 3]}), lambda t: 0.0
    assert ec.verify(ec.SteeringProblem(family, [0], 2, track=table), rest).error == pytest.approx(
        3
    )
    corrected = ec.SteeringProblem(family, [0], 2).after_run(rest, table)
    assert ec.verify(corrected, rest).error == pytest.approx(3)
