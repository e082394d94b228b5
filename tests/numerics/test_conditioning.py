"""Members whose powers lose digits in their own axes, against high precision."""

from fractions import Fraction

import control as ct
import mpmath
import numpy as np
import pytest
from scipy import signal, stats

import ensemble_ctrl as ec
import plants
from ensemble_ctrl.numerics.bases.piecewise import Piecewise
from ensemble_ctrl.numerics.stepping import conditioning, precise, propagation
from ensemble_ctrl.numerics.stepping.dynamics import Dynamics
from ensemble_ctrl.numerics.stepping.schedule import Schedule

PIECES = 40
SAMPLES = 1 + np.sin(np.arange(PIECES) / 3)
LAGGED_SWING = ct.tf([25], [1, 0.5, 25]) * ct.tf([100], [1, 14, 100])


def exact_outputs(system, horizon, start=None):
    """The outputs after each held sample, from the matrices exactly as they are stored."""
    n, dt = system.nstates, system.dt
    with mpmath.workdps(80):
        last = np.eye(1, n + 1, n) * bool(dt)
        whole = mpmath.matrix(np.block([[system.A, system.B], [last]]).tolist())
        width = horizon / PIECES
        step = whole ** round(width / dt) if dt else mpmath.expm(whole * width)
        readout = mpmath.matrix(np.hstack([system.C, system.D]).tolist())
        x, found = mpmath.matrix([*(np.zeros(n) if start is None else start), 0]), []
        for now, following in zip(SAMPLES, [*SAMPLES[1:], SAMPLES[-1]], strict=True):
            x[n] = now
            x = step * x
            x[n] = following
            found.append([float(value) for value in readout * x])
    return np.array(found)


def assert_each_channel_close(found, expected, share):
    sizes = np.abs(expected).max(axis=0)
    np.testing.assert_allclose(found / sizes, expected / sizes, rtol=0, atol=share)


def turned(triangle, seed):
    rotation = stats.ortho_group.rvs(len(triangle), random_state=seed)
    return rotation @ triangle @ rotation.T


def chain(n, coupling):
    return np.diag(-1 - np.arange(n) / n) + coupling * np.eye(n, k=1)


@pytest.mark.parametrize(
    ("system", "horizon"),
    [
        (ct.c2d(LAGGED_SWING, 1e-3), 3),
        (ct.ss(ct.c2d(LAGGED_SWING, 1e-3)), 3),
        (ct.c2d(ct.tf([25], [1, 0.5, 25]), 1e-5), 2),
        (ct.tf(*signal.butter(6, 0.01), 1), 1200),
        (ct.tf(*signal.butter(6, 0.01, "high"), 1), 1200),
        (ct.tf([1], np.poly([-0.05 + 3j, -0.05 - 3j] * 4).real), 200),
        (ct.ss(turned(chain(6, 100), 0), np.ones(6), np.eye(6), 0), 10),
        (ct.ss(turned(np.diag([-0.1, -1, -1e9, -3e9]), 1), np.ones(4), np.eye(4), 0), 10),
    ],
)
def test_an_ill_conditioned_member_simulates_to_eleven_digits(system, horizon):
    family, t = ec.Ensemble.from_systems([system]), np.linspace(0, horizon, PIECES + 1)
    expected = exact_outputs(family.at(0), horizon)
    u = ec.InputSignal.from_samples(t, [*SAMPLES, SAMPLES[-1]], "zoh")
    found = ec.simulate(family, u, timepts=t[1:]).outputs.values[0]
    assert_each_channel_close(found, expected, 1e-10)
    problem = ec.SteeringProblem(family, expected[-1], horizon, on="outputs")
    assert ec.verify(problem, u).error < 1e-10 * np.abs(expected).max()


@pytest.mark.parametrize("seed", range(12))
def test_states_and_rows_are_right_in_any_axes_and_units(seed):
    random = np.random.default_rng(seed)
    n, dt = random.integers(2, 6), 0.01 * (seed % 2)
    a, units = turned(chain(n, 10 ** random.uniform(0, 1.7)), seed), 10 ** random.uniform(-6, 6, n)
    a = (np.eye(n) + dt * a if dt else a) * units[:, None] / units
    b, start = random.normal(size=(2, n)) * units
    expected = exact_outputs(ct.ss(a, b, np.eye(n), 0, dt), 8, start)
    # A harmless member beside it keeps its own axes.
    both = Dynamics(np.array([0 * a, a]), np.array([b, b])[:, :, None], dt)
    u = Piecewise(np.linspace(0, 8, PIECES + 1), SAMPLES[:, None, None])
    paths = propagation.states(both, Schedule(u, np.arange(1, PIECES + 1)), np.array([start] * 2))
    assert_each_channel_close(paths[1], expected, 1e-10)
    np.testing.assert_allclose(
        paths[0, -1], b * SAMPLES[-1] if dt else start + 8 * b * SAMPLES.mean()
    )
    forced, free = propagation.reach(both, u.edges, 0, np.array([np.eye(n)] * 2))
    reached = forced[1, :, :, 0, 0] @ SAMPLES + free[1] @ start
    assert_each_channel_close(np.vstack([expected[:-1], reached]), expected, 1e-10)


@pytest.mark.parametrize("dt", [0, 0.01])
def test_the_gramian_of_a_very_non_normal_matrix(dt):
    a, b = turned(chain(5, 200), 2), np.arange(1.0, 6)
    a = np.eye(5) + dt * a if dt else a
    with mpmath.workdps(80):
        values, vectors = mpmath.eig(mpmath.matrix(a.tolist()))
        loads, inner = mpmath.lu_solve(vectors, b.tolist()), mpmath.matrix(5)
        for i, j in np.ndindex(5, 5):
            product, total = values[i] * values[j], values[i] + values[j]
            summed = (product**600 - 1) / (product - 1) if dt else mpmath.expm1(6 * total) / total
            inner[i, j] = loads[i] * loads[j] * summed
        expected = np.array((vectors * inner * vectors.T).tolist(), dtype=complex).real
    np.testing.assert_allclose(ec.gramian(ct.ss(a, b, b, 0, dt), 6), expected, rtol=1e-10)


def test_a_gramian_over_a_billion_samples_is_the_infinite_sum():
    assert ec.gramian(ct.ss(0.5, 1, 1, 0, 1), 1e9).item() == pytest.approx(4 / 3)


def test_a_basis_of_too_many_samples_is_refused():
    family = ec.Ensemble(lambda a: (a, 1), (0.1, 0.2), dt=1)
    with pytest.raises(ValueError, match="1,000,000,000 steps"):
        ec.collocate(ec.SteeringProblem(family, [1], 1e9), 3)


def test_a_finely_sampled_transfer_function_is_steered():
    def plant(w):
        return ct.c2d(ct.tf([w * w], [1, 0.1 * w, w * w]) * ct.tf([100], [1, 14, 100]), 0.002)

    family = ec.Ensemble.from_systems([plant(w) for w in (4.5, 5, 5.5)])
    design = ec.steer(ec.SteeringProblem(family, [1], 3, on="outputs"), 1e-3, dt=0.1)
    t = np.arange(1501) * 0.002
    u = design.input(np.minimum(t + 0.001, 3))
    misses = [ct.forced_response(plant(w), t, u).outputs[-1] - 1 for w in (4.5, 5, 5.5)]
    assert design.error == pytest.approx(np.abs(misses).max(), abs=1e-6)


def test_a_model_that_its_own_rounding_changes_is_said_to_be_in_doubt():
    family = ec.Ensemble.from_systems([ct.tf(*signal.butter(8, 0.01), 1)])
    with pytest.warns(UserWarning, match="in doubt"):
        ec.simulate(family, ec.InputSignal.from_samples([0, 1000], [1, 1], "zoh"))


@pytest.mark.parametrize(("order", "kind", "lag"), [(8, "low", 0), (7, "high", 0), (9, "low", 4)])
def test_a_narrow_filter_given_by_its_poles_is_not_multiplied_out(order, kind, lag):
    zeros, poles, gain = signal.butter(order, 0.01, kind, output="zpk")
    family = ec.Ensemble.from_systems([signal.dlti(zeros[lag:], poles, gain, dt=1)])
    found = ec.simulate(family, ec.InputSignal.from_samples([0, 1000], [1, 1], "zoh")).outputs
    expected = signal.sosfilt(signal.zpk2sos(zeros[lag:], poles, gain), np.arange(1001.0) >= lag)
    np.testing.assert_allclose(found.values.ravel(), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e18])
def test_the_stages_of_a_cascade_keep_their_digits_in_any_units(unit):
    coupling = unit * np.random.default_rng(0).normal(size=(3, 3))
    a = np.block([[turned(chain(3, 100), 0), 0 * coupling], [coupling, turned(chain(3, 2), 1)]])
    system = ct.ss(a, np.eye(6, 1), np.eye(6), 0)
    u = Piecewise(np.linspace(0, 8, PIECES + 1), SAMPLES[:, None, None])
    dynamics, keep = Dynamics(a[None], system.B[None]), np.arange(1, PIECES + 1)
    found = propagation.states(dynamics, Schedule(u, keep), np.zeros((1, 6)))[0]
    assert_each_channel_close(found, exact_outputs(system, 8), 1e-12)


def test_everyday_members_keep_their_axes():
    for a, b in (plants.crane(3), plants.masses(1), plants.oscillator(50)):
        assert not conditioning.fragile(Dynamics(a[None], b[None]), 20).any()


def test_a_precise_product_has_twenty_six_digits():
    left, right = np.random.default_rng(0).normal(size=(2, 12, 12))
    exact = np.vectorize(Fraction)
    error = exact(precise.product_terms(left, right)).sum(axis=0) - exact(left) @ exact(right)
    assert np.abs(error).max() < 1e-26
