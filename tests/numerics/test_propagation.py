import control as ct
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import plants
from ensemble_ctrl.numerics.bases import legendre
from ensemble_ctrl.numerics.bases.piecewise import Piecewise
from ensemble_ctrl.numerics.bases.time_basis import TimeBasis
from ensemble_ctrl.numerics.stepping import propagation, readout
from ensemble_ctrl.numerics.stepping.dynamics import Dynamics, steps, uniform_runs
from ensemble_ctrl.numerics.stepping.schedule import Schedule

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("pole", [-3000.0, -7.0, 0.0, 4.0])
def test_a_step_of_degree_15_matches_high_precision(pole):
    gamma = steps(Dynamics(np.array([[[pole]]]), np.ones((1, 1, 1))), np.array([0.7]), 15)[
        1
    ].ravel()
    with mpmath.workdps(30):
        cuts = [0, 0.9, 0.99, 0.999, 1]
        exact = [
            0.7
            * mpmath.quad(
                lambda s, j=j: mpmath.exp(pole * 0.7 * (1 - s)) * mpmath.legendre(j, 2 * s - 1),
                cuts,
            )
            for j in range(16)
        ]
    np.testing.assert_allclose(gamma, np.array(exact, float), rtol=0, atol=1e-14 * gamma[0])


def test_a_slow_mode_keeps_its_digits_beside_a_very_fast_one():
    phi = steps(Dynamics(np.diag([-1e12, -1.0])[None], np.ones((1, 2, 1))), np.ones(1), 0)[0]
    assert phi[0, 0, 1, 1] == pytest.approx(np.exp(-1), rel=1e-13)


@given(seeds)
def test_transitions_match_scipy_for_any_widths(seed):
    random = np.random.default_rng(seed)
    a, widths = random.normal(size=(3, 4, 4)), np.append(random.uniform(0.01, 2, 3), [0.5, 1, 2])
    phis = steps(Dynamics(a, np.ones((3, 4, 1))), widths, 1)[0]
    expected = expm(widths[:, None, None, None] * a)
    np.testing.assert_allclose(phis, expected, atol=1e-12 * np.abs(expected).max())


@given(seeds, st.integers(1, 300))
def test_blocked_trajectories_match_the_toolbox(seed, pieces):
    random = np.random.default_rng(seed)
    a, b, start = (
        random.normal(size=(2, 3, 3)),
        random.normal(size=(2, 3, 2)),
        random.normal(size=(2, 3)),
    )
    samples, basis = random.normal(size=(pieces + 1, 2)), TimeBasis.sampled(1.5, pieces, "foh")
    dynamics, signal = Dynamics(a, b), basis.signal(samples)
    paths = propagation.states(dynamics, Schedule(signal, np.arange(pieces + 1)), start)
    expected = ct.forced_response(
        ct.ss(a[1], b[1], np.eye(3), 0), basis.edges, samples.T, start[1]
    ).states
    np.testing.assert_allclose(paths[1], expected.T, atol=1e-10)
    final = propagation.states(dynamics, Schedule(signal, np.array([pieces])), start)
    np.testing.assert_allclose(final, paths[:, -1:], atol=1e-10)


@given(seeds, st.sampled_from(["zoh", "foh", "smooth"]), st.sampled_from([0, 0.25, 0.4, 1, 1.5]))
def test_the_readout_at_any_time_agrees_with_simulation(seed, hold, time):
    random = np.random.default_rng(seed)
    dynamics = Dynamics(*(part[None] for part in plants.oscillator(3.0)))
    basis = (
        TimeBasis.orthonormal(np.array([0, 0.5, 0.75, 1]), 5)
        if hold == "smooth"
        else TimeBasis.sampled(1, 8, hold)
    )
    basis = basis.prolonged(0.5)
    unknowns, (c, d), start = (
        random.normal(size=2 * basis.size),
        random.normal(size=(2, 1, 3, 2)),
        random.normal(size=(1, 2)),
    )
    forced, free = readout.at_time(basis, dynamics, time, c, d)
    signal = basis.signal(unknowns)
    state = propagation.states(dynamics, Schedule.of(signal, np.array([time]), False), start)[0, 0]
    expected = c[0] @ state + d[0] @ signal(np.array([time]))[0]
    np.testing.assert_allclose(
        basis.pull_back(forced)[0] @ unknowns + free[0] @ start[0], expected, atol=1e-10
    )
    assert np.sum((basis.energy_root(2).matrix @ unknowns) ** 2) == pytest.approx(
        signal.energies().sum()
    )


@pytest.mark.parametrize("degree", [0, 1, 4])
@pytest.mark.parametrize("n", [1, 3, 13])
@pytest.mark.parametrize("spread", ["graded", "scattered", "few", "edges", "late", "regular"])
def test_states_at_any_times_match_the_matrix_exponential(spread, n, degree):
    random, edges = np.random.default_rng(n + degree), np.linspace(0.5, 3, 401)
    times = {
        "graded": (edges[:30, None] + np.array([0, 1, 2, 3, 4, 64]) * 3e-5).ravel(),
        "scattered": np.sort(random.uniform(0, 3.5, 60)),
        "few": np.sort(random.uniform(0, 3, 4)),
        "edges": edges[[3, 4, 77, 128, 391]],
        "late": edges[300:],
        "regular": np.linspace(0.5, 1, 161),
    }[spread]
    a, b, start = (random.normal(size=(2, n, width)) for width in (n, 1, 1))
    a[:, 0, 0] = -2000
    # One polynomial over the whole span, whose derivatives are further states.
    wave = np.polynomial.Polynomial(random.normal(size=degree + 1))
    signal = Piecewise.interpolate(lambda t: wave(t - 0.5)[:, None], edges, degree)
    whole = np.eye(n + degree + 1, k=1)
    whole[:n] = np.hstack([a[1], b[1], np.zeros((n, degree))])
    expected = []
    for time in times:
        x = expm(a[1] * min(time, 0.5)) @ start[1, :, 0]
        x = np.append(x, [wave.deriv(k)(0) for k in range(degree + 1)])
        x = (expm(whole * np.clip(time - 0.5, 0, 2.5)) @ x)[:n]
        expected.append(expm(a[1] * max(time - 3, 0)) @ x)
    found = propagation.states(Dynamics(a, b), Schedule.of(signal, times, False), start[..., 0])
    np.testing.assert_allclose(found[1], expected, rtol=0, atol=1e-11 * np.abs(expected).max())


@given(seeds, st.integers(1, 70), st.integers(1, 9))
def test_rows_over_any_number_of_pieces_match_plain_powers(seed, pieces, count):
    random = np.random.default_rng(seed)
    a, b, rows = (random.normal(size=shape) / 2 for shape in ((3, 3), (3, 2), (count, 3)))
    dynamics = Dynamics(a[None] / np.linalg.norm(a, 2), b[None], 1)
    forced, free = propagation.reach(dynamics, np.arange(pieces + 1.0), 0, rows[None])
    powers = np.array([np.linalg.matrix_power(dynamics.a[0], k) for k in range(pieces, -1, -1)])
    np.testing.assert_allclose(forced[0, :, :, 0].swapaxes(0, 1), rows @ powers[1:] @ b, atol=1e-13)
    np.testing.assert_allclose(free[0], rows @ powers[0], atol=1e-13)


def test_a_grid_graded_after_every_edge_has_one_ladder_of_widths():
    edges = (
        np.arange(100)[:, None] * 0.1 + np.append(0, 0.1 / 2.0 ** np.arange(20, 0, -1))
    ).ravel()
    bounds, widths = uniform_runs(edges)
    assert len(np.unique(np.frexp(widths)[0])) == 1
    np.testing.assert_allclose(np.cumsum(widths * np.diff(bounds)), edges[bounds[1:]], atol=1e-13)


@given(seeds, st.sampled_from(["zoh", "foh", "smooth", "discrete"]))
def test_rows_at_many_times_agree_with_those_at_one(seed, hold):
    random, dt = np.random.default_rng(seed), (hold == "discrete") / 64
    a, b = random.normal(size=(2, 3, 2, 2))
    a[1] = [[499, 500], [-500, -501]]  # needs other axes
    dynamics = Dynamics(np.eye(2) + dt * a if dt else a, b, dt)
    basis = TimeBasis.sampled(1, 8, "foh" if hold == "foh" else "zoh")
    if hold == "smooth":
        basis = TimeBasis.orthonormal(np.array([0, 0.25, 0.5, 0.75, 0.875, 1]), 5)
    basis, member = basis.prolonged(0.5), random.integers(3, size=8)
    times = random.choice([0, 8, 13, 32, 41, 63, 64, 70, 96], 8) / 64
    c, d = random.normal(size=(2, 8, 3, 2))
    forced, free = readout.at_times(basis, dynamics, member, times, c, d)
    for k, time in enumerate(times):
        one = readout.at_time(basis, dynamics[member[k : k + 1]], time, c[k, None], d[k, None])
        np.testing.assert_allclose(
            basis.pull_back(forced[k]), basis.pull_back(one[0][0]), atol=1e-9
        )
        np.testing.assert_allclose(free[k], one[1][0], atol=1e-9)


def test_a_grid_that_drifts_slowly_is_not_taken_for_uniform():
    index = np.arange(2001.0)
    edges = index + 1e-13 * index**2
    bounds, widths = uniform_runs(edges)
    rebuilt = np.append(0, np.cumsum(np.repeat(widths, np.diff(bounds))))
    np.testing.assert_allclose(rebuilt, edges, rtol=0, atol=1e-10)
    assert len(uniform_runs(np.linspace(0, 0.7, 100_001))[1]) == 1


def test_the_exact_halves_are_restrictions():
    for half, ends in zip(legendre.halves(15), [(0, 0.5), (0.5, 1)], strict=True):
        np.testing.assert_allclose(half, legendre.restriction(*map(np.array, ends), 15), atol=1e-14)


def test_approximation_finds_a_jump_anywhere():
    fitted = Piecewise.approximate(lambda t: (t > 0.5004)[:, None] * 1.0, np.linspace(0, 1, 3))
    assert fitted.energies().sum() == pytest.approx(0.4996, abs=1e-12)
