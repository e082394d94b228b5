import control as ct
import numpy as np
import pytest

import ensemble_ctrl as ec
import plants
import reference

STEP = ec.InputSignal.from_samples([0, 1], [1, 1])


def test_a_narrow_resonance_is_found():
    family = ec.Ensemble(plants.oscillator, {"omega": (-5.3, 9.1)})
    u = ec.InputSignal.from_samples([0, 700], [[0, 0], [1, 1]])
    report = ec.verify(ec.SteeringProblem(family, 0, 700), u)
    assert report.error == pytest.approx(700, rel=1e-9)
    assert (report.passed, report.converged, report.bound) == (None, True, None)


def test_the_report_agrees_with_an_integrator_and_judges_the_tolerance():
    u, problem = (
        ec.InputSignal.from_samples([0, 8, 16], [0.16, -0.16], "zoh"),
        plants.crane_problem(),
    )
    report = ec.verify(problem, u)
    lengths = np.append(np.linspace(2, 8, 200), report.worst["length"])
    assert report.error == pytest.approx(
        reference.errors(plants.crane, lengths, u, [10, 0, 0, 0]).max(), rel=1e-9
    )
    np.testing.assert_allclose(
        np.linalg.norm(report.reached - report.target, axis=1), report.errors
    )
    assert ec.verify(problem, u, 1.0001 * report.error).passed is True
    assert ec.verify(problem, u, 0.9999 * report.error).passed is False


@pytest.mark.parametrize("rough", [lambda p: np.sin(1e13 * p), lambda p: 1 / (p - np.pi / 4)])
def test_a_search_that_does_not_converge_says_so_and_never_passes(rough):
    problem = ec.SteeringProblem(ec.Ensemble(lambda p: (0, rough(p)), (0, 1)), [0], 1)
    with pytest.warns(UserWarning, match="did not converge"):
        report = ec.verify(problem, STEP, 1e30)
    assert (report.converged, report.passed) == (False, False)
    assert "NOT converge" in str(report)


def test_many_parameters_are_sampled_and_the_report_says_so():
    top = np.linspace(0.2, 0.7, 5)
    family = ec.Ensemble(lambda *p: (0, 2 - np.sum((p - top) ** 2)), dict.fromkeys("abcde", (0, 1)))
    report = ec.verify(ec.SteeringProblem(family, [0], 1), STEP)
    assert report.error == pytest.approx(2, rel=1e-5)
    assert report.search == "sampled"
    assert "low-discrepancy" in str(report)


def test_only_the_members_of_a_finite_family_count():
    family = ec.Ensemble.from_systems([(0, 1), (0, 5), (0, 2)], [0.0, 0.1, 7.0])
    report = ec.verify(ec.SteeringProblem(family, [0], 1), STEP)
    assert (report.error, report.worst, report.errors.size) == (5, {"theta": 0.1}, 3)


def test_a_dwell_takes_the_worst_moment_of_the_window():
    """After a unit step of length 1, x rings with the amplitude 2 sin(ω / 2)."""
    family = ec.Ensemble(lambda w: ct.ss([[0, 1], [-w * w, 0]], [0, w * w], [1, 0], 0), (2, 4))
    report = ec.verify(ec.SteeringProblem(family, [0], 1, on="outputs", dwell=4), STEP)
    assert report.error == pytest.approx(2, rel=1e-5)
    assert report.worst["theta"] == pytest.approx(np.pi, abs=0.01)


def test_input_margins_give_size_and_time():
    u = ec.InputSignal.from_samples([0, 1, 3], [0, 2, 1])
    limits = ec.Limits(amplitude=(None, 1.5), rate=2, energy=10, start=0, end=0.75)
    report = ec.verify(plants.mass_problem(3), u, limits=limits)
    found = {
        margin.limit: (pytest.approx(margin.margin), margin.time, margin.holds)
        for margin in report.margins
    }
    assert found == {
        "amplitude": (-0.5, 1, False),
        "rate": (0, 0, True),
        "energy": (4, None, True),
        "start": (0, 0, True),
        "end": (-0.25, 3, False),
    }
    assert (report.passed, report.worst_margin.holds) == (False, False)


def test_a_path_margin_is_found_between_samples_and_members():
    """x = gain · sin t, where the gain peaks at 1 for theta = 0.37."""
    family = ec.Ensemble(
        lambda p: ([[0, 1], [-1, 0]], [1 - (p - 0.37) ** 2, 0]), (0, 1), states=["x", "y"]
    )
    u = ec.InputSignal.from_samples([0, 3], [1], "zoh")
    margin = ec.verify(
        ec.SteeringProblem(family, 0, 3), u, limits=ec.Limits(states={"x": 0.9})
    ).worst_margin
    assert margin.margin == pytest.approx(-0.1, abs=1e-8)
    assert (margin.time, margin.member["theta"]) == pytest.approx((np.pi / 2, 0.37), abs=1e-3)


def test_an_output_is_checked_just_before_a_jump():
    family = ec.Ensemble(lambda _: (0, 1, 1, 1), (0, 1))
    u = ec.InputSignal.from_samples([0, 1, 2], [1, -1], "zoh")
    margin = ec.verify(
        ec.SteeringProblem(family, 0, 2), u, limits=ec.Limits(outputs=(None, 3))
    ).worst_margin
    assert (margin.margin, margin.time) == pytest.approx((1, 1))


def test_many_limited_channels_share_one_margin():
    problem = ec.SteeringProblem(plants.rod_problem(10).family, 0, 1)
    report = ec.verify(problem, STEP, limits=ec.Limits(states=0.5))
    warmest = ec.simulate(problem.family, STEP, timepts=[1], theta=2).states.max().item()
    assert [(m.channel, m.margin) for m in report.margins] == [
        ("x[0]", pytest.approx(0.5 - warmest))
    ]


def test_a_bump_that_no_eigenvalue_announces_is_found():
    family = ec.Ensemble(lambda p: (0, 1 + np.exp(-(((p - 0.4137) / 2e-3) ** 2))), (0, 1))
    assert ec.verify(ec.SteeringProblem(family, [0], 1), STEP).error == pytest.approx(2, rel=1e-9)


def test_a_discrete_horizon_with_rounding_noise_means_whole_steps():
    family = ec.Ensemble(lambda p: (1, p), (1, 2), dt=0.1)
    assert ec.verify(ec.SteeringProblem(family, [0], 0.3 + 1e-9), STEP).error == pytest.approx(6)
