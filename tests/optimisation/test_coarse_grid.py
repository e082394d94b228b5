"""A design on a fine grid, whose moments were found on a coarse one."""

import numpy as np
import pytest

import ensemble_ctrl as ec
import plants
from ensemble_ctrl.optimisation.control_problem import OptimalControlProblem

LIMITS = {
    "amplitude": ec.Limits(amplitude=0.3),
    "rate and ends": ec.Limits(amplitude=0.4, rate=0.5, start=0, end=0),
    "energy": ec.Limits(energy=0.6),
}


def with_and_without(monkeypatch, design):
    warmed = design()
    monkeypatch.setattr(OptimalControlProblem, "coarse_basis", lambda *_: None)
    return warmed, design()


@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
def test_a_rough_start_on_a_coarse_grid_costs_no_accuracy_and_breaks_no_limit(monkeypatch, limits):
    warmed, direct = with_and_without(
        monkeypatch, lambda: ec.steer_closest(plants.crane_problem(), limits, dt=0.025)
    )
    assert warmed.report.passed
    assert direct.lower_bound <= warmed.error <= 1.005 * direct.lower_bound
    assert np.abs(warmed.input.peak) <= (limits.amplitude or np.inf)


def test_moments_that_do_not_bind_stay_behind(monkeypatch):
    warmed, direct = with_and_without(
        monkeypatch, lambda: ec.steer(plants.crane_problem(), 1e-3, LIMITS["amplitude"], dt=0.025)
    )
    assert warmed.energy == pytest.approx(direct.energy, rel=1e-3)
    assert len(warmed.moments) < 0.7 * len(direct.moments)
