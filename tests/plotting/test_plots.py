from functools import partial

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import ensemble_ctrl as ec
import plants
from ensemble_ctrl.plotting import animation

PROBLEMS = {
    "one parameter": plants.crane_problem,
    "two parameters": lambda: plants.two_mass_problem(damping=(0, 0.1)),
    "three parameters": plants.chain_problem,
    "one member": lambda: ec.SteeringProblem(
        ec.Ensemble.from_systems([plants.oscillator(1)], states=["$a", "_b$"]), [1, 0], 1
    ),
}


@pytest.fixture(scope="module", params=PROBLEMS)
def design(request):
    return ec.steer(PROBLEMS[request.param](), 1e-2)


def plots_of(design):
    report, response = design.report, ec.simulate(design.problem.family, design.input)
    compare = partial(ec.plot_comparison, {"a": design, "b": design})
    return [
        design.plot,
        design.input.plot,
        response.plot,
        report.plot,
        report.plot_reached,
        report.plot_phase,
        compare,
    ]


def test_every_plot_is_labelled_and_draws_into_given_axes(design):
    for plot in plots_of(design):
        drawn = plot()
        assert isinstance(drawn, ct.ControlPlot)
        assert all(axes.has_data() and axes.get_ylabel() for axes in drawn.axes.flat)
        drawn.figure.canvas.draw()
        given = plt.subplots(1, drawn.axes.size, squeeze=False)[1]
        assert list(plot(ax=given).axes.flat) == list(given.flat)
        plt.close("all")


def test_the_animation_ends_on_the_target(design, tmp_path, monkeypatch):
    monkeypatch.setattr(animation, "MOST_FRAMES", 4)
    figure, axes = plt.subplots()
    design.animate(ax=axes).save(tmp_path / "motion.gif", writer="pillow", dpi=30)
    ends, target = axes.collections[0].get_offsets(), design.report.target.values[0, :2]
    assert np.abs(ends - target).max() <= 1e-2
    assert figure.axes[0].get_title() == f"t = {design.horizon:g}"


def test_the_error_plot_shows_the_report():
    report = ec.steer(plants.crane_problem(), 1e-2).report
    curve, worst, tolerance = report.plot().lines[0, 0]
    np.testing.assert_array_equal(curve.get_ydata(), report.errors)
    assert [worst.get_ydata()[0], tolerance.get_ydata()[0]] == pytest.approx([report.error, 1e-2])
    assert curve.axes.get_xlabel() == "length"


def test_many_members_and_states_become_an_envelope_and_a_choice():
    family = ec.Ensemble.polynomial(
        [(np.zeros((55, 55)), np.ones(55)), (-np.eye(55), np.zeros(55))], (1, 2)
    )
    response = ec.simulate(
        family, np.sin, timepts=np.linspace(0, 1, 5), theta=np.linspace(1, 2, 2000)
    )
    drawn = response.plot()
    assert drawn.axes.size == 4
    assert "4 of 55 channels" in drawn.axes[0, 0].get_title("right")
    assert len(drawn.lines[0, 0]) == 30
    envelope = drawn.axes[0, 0].collections[0].get_paths()[0].vertices[:, 1]
    assert envelope.max() == pytest.approx(float(response.states.max()), rel=1e-12)
    assert response.plot(["x[7]"]).axes[0, 0].get_ylabel() == "x[7]"
    with pytest.raises(ValueError, match="channels must be some of"):
        response.plot(["speed"])


def test_curves_show_their_datasets():
    history = ec.consensus(plants.spin_problem(), 4, "gradient", until=10)
    np.testing.assert_array_equal(
        history.plot_history().lines[0, 0][0].get_ydata(), history.history.residual[1:]
    )
    curve = ec.tradeoff(plants.gain_problem(), count=3)
    np.testing.assert_array_equal(ec.plot_tradeoff(curve).lines[0, 0][0].get_xdata(), curve.energy)
    study = ec.convergence_study(ec.Ensemble(plants.lag, (-1, 1)), 1, 1, [2, 3])
    np.testing.assert_array_equal(
        ec.plot_convergence(study).lines[0, 1][1].get_ydata(), study.state_bound
    )
