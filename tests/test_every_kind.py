"""One way of working serves every kind of family, and an integrator agrees with its reports."""

import itertools
import pickle

import control as ct
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import ensemble_ctrl as ec

BOX, NAMES = {"k": (0.9, 1.1)}, ["x", "v"]


def spring(k):
    return [[0, 1], [-k, -0.2]], [[0], [1]]


def padded(k):
    """The spring beside 298 states that the outputs do not see."""
    a = sparse.block_diag([np.array(spring(k)[0]), sparse.diags_array(-np.arange(1.0, 299))])
    return a, np.r_[0, np.ones(299)][:, None], np.eye(2, 300), 0


def pendulum(t, x, u, params):
    return [x[1], u[0] - params["k"] * np.sin(x[0]) - 0.2 * x[1]]


# Each family, the force on its mass apart from the damping, and its dead time.
KINDS = {
    "delayed": (
        ec.Ensemble(spring, BOX, states=NAMES, delay=0.3, drift=[0, 0.1]),
        lambda t, x, u, k: u - k * x + 0.1,
        0.3,
    ),
    "time-varying": (
        ec.Ensemble.time_varying(lambda t, k: spring(k + t / 20), BOX, states=NAMES),
        lambda t, x, u, k: u - (k + t / 20) * x,
        0,
    ),
    "nonlinear": (
        ec.Ensemble.nonlinear(ct.nlsys(pendulum, states=NAMES, inputs=1, params={"k": 1}), BOX),
        lambda t, x, u, k: u - k * np.sin(x),
        0,
    ),
    "bilinear": (
        ec.Ensemble.bilinear(
            lambda k: (spring(k)[0], [[[0, 0], [-0.1, 0]]], spring(k)[1]), BOX, states=NAMES
        ),
        lambda t, x, u, k: u - (k + 0.1 * u) * x,
        0,
    ),
    "large": (ec.Ensemble(padded, BOX, outputs=NAMES), lambda t, x, u, k: u - k * x, 0),
}


def paths(force, delay, u, k):
    """Positions and speeds (2, members, times) at every 0.01 up to 8."""
    state, found = np.zeros(2 * len(k)), [np.zeros((2 * len(k), 1))]
    for left, right in itertools.pairwise(np.arange(81) / 10):
        held = u((left + right) / 2 - delay)[0]

        def rates(t, flat, held=held):
            x, v = flat.reshape(2, -1)
            return np.append(v, force(t, x, held, k) - 0.2 * v)

        times = np.linspace(left, right, 11)[1:]
        found.append(solve_ivp(rates, (left, right), state, t_eval=times, rtol=1e-10, atol=1e-12).y)
        state = found[-1][:, -1]
    return np.hstack(found).reshape(2, len(k), -1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_whole_move_within_limits(kind, tmp_path):
    family, force, delay = KINDS[kind]
    problem = ec.SteeringProblem(
        family, [0.5, 0], 8, on="outputs", via={4: {"x": 0.1}}, weights=lambda k: [1, k]
    )
    limits = ec.Limits(amplitude=2, outputs={"v": 0.3})
    design = ec.steer(problem, 0.02, limits, dt=0.4, hold="zoh")

    k = np.linspace(*BOX["k"], 81)
    x, v = paths(force, delay, design.input, k)
    error = np.maximum(np.hypot(x[:, -1] - 0.5, k * v[:, -1]), np.abs(x[:, 400] - 0.1)).max()
    assert design.report.passed
    assert design.error == pytest.approx(error, rel=1e-3)
    assert np.abs(v).max() <= 0.3 + 1e-8

    members = {"timepts": [4, 8], "theta": k[::40]}
    lazy = ec.simulate(family, design.input, **members, chunks=2)
    sent = pickle.loads(pickle.dumps(ec.simulate(family, design.input, **members)))
    for response in (lazy, sent):
        np.testing.assert_allclose(response.outputs[..., 0], x[::40, [400, 800]], atol=1e-6)

    design.save(tmp_path / "design.nc")
    assert str(ec.load(tmp_path / "design.nc")) == str(design)
    assert all(axes.has_data() for axes in design.plot().axes.flat)
    assert design.plot_spectrum().axes.item().has_data()
