"""Points, paths, the dwell and limits on every kind of family, against a dense simulation."""

import control as ct
import numpy as np
import pytest
from scipy import sparse

import ensemble_ctrl as ec

BOX = {"p": (1.0, 1.2)}


def lag(p):
    return ct.ss(-4 * p, 4 * p, 1, 0, outputs=["y"])


def chain(p, cells=300):
    flux = sparse.eye_array(cells) - sparse.eye_array(cells, k=-1)
    rate = 4 * p * cells**2
    return -rate * flux.T @ flux, rate * np.eye(cells, 1), np.full((1, cells), 1 / cells), 0


def spring(t, x, u, params):
    return 4 * params["p"] * (u - x - 0.2 * x**3)


KINDS = {
    "discrete": lambda: ec.Ensemble(lambda p: lag(p).sample(0.05), BOX),
    "time-varying": lambda: ec.Ensemble.time_varying(lambda t, p: (-4 * p - t, 4 * p + t), BOX),
    "delayed": lambda: ec.Ensemble(lag, BOX, delay=lambda p: (p - 0.9) / 5),
    "nonlinear": lambda: ec.Ensemble.nonlinear(
        ct.nlsys(spring, states=1, inputs=1, params={"p": 1}), BOX
    ),
    "bilinear": lambda: ec.Ensemble.bilinear(lambda p: ([[-4 * p]], [[[-1]]], [[4 * p + 1]]), BOX),
    "measured": lambda: ec.Ensemble.from_measurements(
        [ct.frd(lag(p), np.geomspace(0.01, 1e4, 300)) for p in np.linspace(1, 1.2, 9)],
        {"p": np.linspace(1, 1.2, 9)},
        dt=0.05,
    ),
    "sparse": lambda: ec.Ensemble(chain, BOX),
}


def path(t):
    return np.sin(np.pi * t / 4) ** 2


@pytest.mark.parametrize("kind", KINDS)
def test_a_move_is_made_and_reported_as_a_dense_simulation_has_it(kind):
    family = KINDS[kind]()
    (y,) = family.output_labels
    via = {1: {y: 0.52}}
    problem = ec.SteeringProblem(family, 1, 2, on="outputs", dwell=0.4, via=via, track={y: path})
    design = ec.steer(problem, 0.04, ec.Limits(outputs=(-0.01, 0.98)), dt=0.2, hold="zoh")
    t = np.linspace(0, 2.4, 49 if family.dt else 961)
    found = ec.simulate(family, design.input, timepts=t, theta=np.linspace(1, 1.2, 9)).outputs
    found = found.values[..., 0]
    misses = (
        np.abs(found - path(np.minimum(t, 2))).max(),
        np.abs(found[:, np.isclose(t, 1)] - 0.52).max(),
    )
    assert design.report.passed
    assert (design.report.model_error or 0) <= 0.01 * 0.04
    assert max(misses) == pytest.approx(design.error, rel=3e-3)
    assert found.max() <= 0.98 + 1e-7
