"""What a verdict must not overlook: narrow features, fast transients, and the model itself."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import ensemble_ctrl as ec
import plants

STEP = ec.InputSignal.from_samples([0, 1], [1, 1])


def bump(values, centre, width):
    return np.exp(-np.sum(((np.array(values) - centre) / width) ** 2))


@pytest.mark.parametrize(
    ("axes", "named"), [("a", "a"), ("ab", "b"), ("abc", "b"), ("abcde", "d"), ("abcde", "bd")]
)
def test_a_stated_resolution_is_honoured_with_any_number_of_parameters(axes, named):
    width = {"a": 5e-4, "b": 1e-2, "d": 4e-3, "bd": 2e-2}[named]
    columns = [axes.index(name) for name in named]

    def plant(*p):
        return 0, 1 + np.mean(p) / 10 + bump([p[k] for k in columns], 0.6137, width / 2)

    family = ec.Ensemble(plant, dict.fromkeys(axes, (0, 1)), resolution=dict.fromkeys(named, width))
    report = ec.verify(ec.SteeringProblem(family, [0], 1), STEP)
    top = 2 + (1 - 0.3863 * len(named) / len(axes)) / 10
    assert report.error == pytest.approx(top, rel=1e-4)
    assert all(report.resolution[name] <= width for name in named)


def test_the_reported_resolution_is_the_widest_gap_between_members():
    report = ec.verify(plants.gain_problem(), STEP)
    gap = np.diff(report.errors.theta).max()
    assert gap <= report.resolution["gain"] * (1 + 1e-12) <= 1.01 * gap


def test_an_impossible_resolution_is_refused():
    family = ec.Ensemble(lambda a, b: (a, b), {"a": (0, 1), "b": (0, 1)}, resolution={"a": 1e-9})
    with pytest.raises(ValueError, match="resolution takes about"):
        ec.verify(ec.SteeringProblem(family, 0, 1), STEP)


def test_a_limit_is_searched_as_closely_as_the_error():
    family = ec.Ensemble(lambda p: (np.zeros((2, 2)), [1, 1 + bump(p, 0.4137, 2e-3)]), (0, 1))
    problem = ec.SteeringProblem(family, 0, 1, weights=[1, 0])
    margin = ec.verify(problem, STEP, limits=ec.Limits(states={"x[1]": 1.5})).worst_margin
    assert margin.margin == pytest.approx(-0.5)


@pytest.mark.parametrize("leader", [0, 1])
def test_a_member_that_one_search_finds_is_known_to_the_other(leader):
    """One state has a broad top at the very member where the other has a hidden spike."""

    def plant(p):
        gains = [2 - (p - 0.4137) ** 2, 1 + bump(p, 0.4137, 1e-5)]
        return np.zeros((2, 2)), gains[:: 1 - 2 * leader]

    problem = ec.SteeringProblem(ec.Ensemble(plant, (0, 1)), 0, 1, weights=[1, 0])
    report = ec.verify(problem, STEP, limits=ec.Limits(states={"x[1]": 1.5}))
    assert (report.error, report.worst_margin.margin) == pytest.approx((2, -0.5), abs=1e-6)


def circuit(ohms):
    """A coil of 20 µH charges 5 µF, which a lag of 2 s follows."""
    a = np.array([[-ohms * 5e4, -5e4, 0], [2e5, 0, 0], [0, 0.5, -0.5]])
    return a, np.array([5e4, 0, 0])


def inrush(ohms):
    a, b = circuit(ohms)
    return (expm(a * np.linspace(0, 2e-5, 4001)[:, None, None]) @ np.linalg.solve(a, b))[:, 0].max()


CHARGE = ec.SteeringProblem(
    ec.Ensemble(circuit, {"ohms": (3, 5)}, states=["i", "v", "y"]), {"y": 1}, 8, weights=[0, 0, 1]
)


def test_a_design_keeps_a_limit_on_a_transient_of_microseconds():
    design = ec.steer(CHARGE, 1e-3, ec.Limits(states={"i": 0.02}), dt=0.2, hold="zoh")
    jumps = np.diff(design.input(np.arange(40) * 0.2 + 0.1)[0], prepend=0)
    assert 0.99 * 0.02 <= np.abs(jumps).max() * inrush(3) <= 0.02
    assert design.report.passed


def test_a_transient_that_only_the_worst_member_has_is_followed():
    """Two equal lags in a row differ by at most 1/e of a step."""

    def plant(p):
        a = [[-300, 0, 0], [300, -300, 0], [0, 0, -1]]
        return ct.ss(a, [300 * bump([p], 0.41, 0.005), 0, p / 1000], [1, -1, 1], 0)

    problem = ec.SteeringProblem(ec.Ensemble(plant, (0, 1)), [0], 1, on="outputs")
    margin = ec.verify(problem, STEP, limits=ec.Limits(outputs=1)).worst_margin
    assert 1 - margin.margin == pytest.approx(1 / np.e, rel=1e-4)


def test_each_members_error_is_right_where_the_search_took_cells_in_groups():
    t = np.linspace(0, 20, 20_001)
    u = ec.InputSignal.from_samples(t, np.random.default_rng(1).normal(size=len(t)), "zoh")
    family = ec.Ensemble(lambda rate: ([[-rate]], [[rate]]), (5, 50))
    errors = ec.verify(ec.SteeringProblem(family, [0], 20, track={"x[0]": 0}), u).errors[::16]
    states = ec.simulate(family, u, timepts=t, theta=errors.theta.values).states
    np.testing.assert_allclose(errors, abs(states).max(["t", "channel"]), rtol=1e-5)


def test_the_highest_of_thousands_of_transients_is_found():
    samples = np.random.default_rng(0).standard_normal(3000)
    u = ec.InputSignal.from_samples(np.linspace(0, 8, 3001), samples, "zoh")
    report = ec.verify(CHARGE, u, limits=ec.Limits(states={"i": 1}))
    peak = np.abs(np.diff(samples, prepend=0)).max() * inrush(3)
    assert 1 - report.worst_margin.margin == pytest.approx(peak, rel=1e-5)


@pytest.mark.parametrize("dt", [0, 1e-4])
def test_a_long_noisy_path_has_its_peak_found(dt):
    samples = np.random.default_rng(1).standard_normal(50_000)
    u = ec.InputSignal.from_samples(np.arange(50_001) * 1e-4, samples, "zoh")

    def plant(p):
        return bool(dt) * 1.0, (1 - (p - 0.37) ** 2) * (1 if dt else 1e4)

    problem = ec.SteeringProblem(ec.Ensemble(plant, (0, 1), dt=dt), 0, 5)
    margin = ec.verify(problem, u, limits=ec.Limits(states=1)).worst_margin
    path = np.abs(np.cumsum(samples))
    assert (1 - margin.margin, margin.time) == pytest.approx(
        (path.max(), (path.argmax() + 1) / 1e4)
    )


@pytest.mark.parametrize(
    ("dt", "horizon", "dwell"), [(0, 1, 1e9), (0, 1e9, 0), (1, 1, 1e9), (1, 1e9, 0), (1, 1, 5e7)]
)
def test_an_endless_run_is_refused(dt, horizon, dwell):
    family = ec.Ensemble(plants.oscillator, (0.5, 1), dt=dt)
    u = ec.InputSignal.from_samples([0, 1], [[1, 1], [0, 0]])
    with pytest.raises(ValueError, match="Shorten"):
        ec.verify(ec.SteeringProblem(family, 0, horizon, dwell=dwell), u)


def linearised(update):
    """The linearisation is x' = gain · u."""
    model = ct.nlsys(
        lambda t, x, u, p: update(x, p["gain"] * u), states=1, inputs=1, params={"gain": 1}
    )
    return ec.SteeringProblem(ec.Ensemble.from_nlsys(model, {"gain": (0.99, 1.01)}), [1], 1)


def test_the_model_behind_a_linearisation_is_run_too():
    problem = linearised(lambda x, push: x**2 + push)
    with pytest.warns(UserWarning, match="Ensemble.nonlinear"):
        report = ec.verify(problem, STEP, 0.1)
    assert (report.error, report.passed) == (pytest.approx(0.01), True)
    root = np.sqrt(1.01)
    assert report.nonlinear_error == pytest.approx(root * np.tan(root) - 1, rel=1e-5)
    assert "passed, tolerance 0.1, for the linearisation" in str(report)
    assert ec.verify(problem, STEP, 1).nonlinear_error == pytest.approx(report.nonlinear_error)
    with pytest.warns(UserWarning, match="breaks the limit on states"):
        assert ec.verify(problem, STEP, limits=ec.Limits(states=1.2)).passed


def test_a_model_that_cannot_be_integrated_costs_a_warning_and_not_the_design():
    with pytest.warns(UserWarning, match="could not be run"):
        design = ec.steer(linearised(lambda x, push: 50 * x**2 + push), 0.1, dt=0.5)
    assert (design.report.passed, design.report.nonlinear_error) == (True, None)


def test_half_a_turn_off_is_the_worst_that_a_rotation_can_be():
    family = ec.Ensemble.bloch((-1, 1), (0.9, 1.1))
    problem = ec.SteeringProblem(family, Rotation.from_rotvec([np.pi / 2, 0, 0]), 4 * np.pi)
    report = ec.verify(problem, ec.InputSignal.from_samples([0, 4 * np.pi], [[0.3, 0.3], [0, 0]]))
    assert (report.error, report.converged) == (pytest.approx(np.pi, rel=1e-4), True)


@pytest.mark.parametrize("horizon", [3, 20, 1000])
def test_a_peak_just_before_an_early_jump_counts(horizon):
    """y = x + u rises to g + 1 at t = 1 and drops there, however long the run is."""
    family = ec.Ensemble(lambda g: (0, g, 1, 1), {"g": (1, 2)}, states=["x"], outputs=["y"])
    u = ec.InputSignal.from_samples([0, 1, 2, horizon], [1, -1, 0], "zoh")
    problem = ec.SteeringProblem(family, None, horizon, on="outputs", track={"y": 0})
    report = ec.verify(problem, u, limits=ec.Limits(outputs=2.8))
    assert (report.error, report.time) == pytest.approx((3, 1))
    assert report.worst_margin.margin == pytest.approx(-0.2)

    # A path that jumps does the same, also if its table goes on long after the horizon.
    for end in (horizon, 100 * horizon):
        stairs = ec.InputSignal.from_samples([0, 1, end], [0, 1], "zoh")
        problem = ec.SteeringProblem(family, None, horizon, track={"x": stairs})
        assert ec.verify(problem, u).error == pytest.approx(2)


@pytest.mark.parametrize("sliver", [4e-15, 8e-15, -8e-15])
def test_a_path_that_jumps_a_sliver_from_the_input_jumps_with_it(sliver):
    family = ec.Ensemble(lambda g: (0, 1, 0, g), {"g": (1, 1.1)}, outputs=["y"])
    u, path = (ec.InputSignal.from_samples([0, 1 + d, 3], [1, 0], "zoh") for d in (0, sliver))
    report = ec.verify(ec.SteeringProblem(family, None, 3, on="outputs", track={"y": path}), u)
    assert report.converged
    assert report.error == pytest.approx(0.1)
