import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble_ctrl.numerics.bases.time_grid import cell_peaks
from ensemble_ctrl.numerics.search import adaptive, patch
from ensemble_ctrl.numerics.search.supremum import Objective


def search(function, dimension=1, **options):
    """Each column that the function returns is a branch."""
    objective = Objective(
        lambda points: function(*points.T).reshape(len(points), -1), lambda v: v, **options
    )
    patches = patch.cover([np.array([-1.0, 1.0])] * dimension, np.zeros(dimension))
    return adaptive.search(objective, patches)


@given(st.integers(0, 2**32 - 1))
def test_the_search_is_never_beaten_by_a_dense_sweep(seed):
    rates, phases, sizes = np.random.default_rng(seed).uniform(0, [[150], [6], [1]], (3, 6))

    def waves(x):
        return np.sin(np.outer(x, rates) + phases) @ sizes

    found = search(waves)
    assert found.converged
    assert found.value >= waves(np.linspace(-1, 1, 50_001)).max() - 1e-9


def test_a_kink_is_located():
    found = search(lambda x: 1 - np.abs(x - 0.3137))
    assert found.converged
    assert found.value == pytest.approx(1, abs=1e-5)


def test_a_jump_converges_and_a_pole_does_not():
    jump = search(lambda x: np.where(x < 0.3, x, 0))
    assert jump.converged
    assert jump.value == pytest.approx(0.3, abs=1e-9)
    assert not search(lambda x: 1 / np.abs(x - np.pi / 10)).converged


def test_an_oscillation_that_the_grid_aliases_to_a_constant_is_seen():
    assert search(lambda x: -np.cos(128 * np.arccos(x))).value == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_top_of_a_slanted_ridge_is_found(dimension):
    def ridge(x, y, z=0.1):
        return np.exp(-20 * (x - y - 0.2) ** 2 - 0.3 * (x + y - 0.5) ** 2 - (z - 0.1) ** 2)

    found = search(ridge, dimension)
    assert found.value == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(found.worst[:2], [0.35, 0.15], atol=3e-3)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_level_branch_does_not_hide_the_top_of_another(dimension):
    def both(*axes):
        hill = 1 - sum((x - 0.0613) ** 2 for x in axes)
        return np.column_stack([np.full(len(hill), 1 - 1e-5), hill])

    assert search(both, dimension).value == pytest.approx(1, abs=1e-9)


def test_parameters_that_do_not_matter_do_not_crowd_out_a_peak():
    """The top lies between nodes, where the grid has it lower than the hump on a node."""

    def humps(x, y, z):
        return 1e-3 * x**2 - (x * (x - 0.63)) ** 2

    found = search(humps, 3)
    line = np.linspace(-1, 1, 200_001)
    assert found.value == pytest.approx(humps(line, 0, 0).max(), rel=1e-5)
    assert len(found.peaks) == 2


def test_a_slanted_kink_far_below_the_top_is_not_traced():
    found = search(lambda x, y: np.exp(-((x - 0.7) ** 2) - y**2) + np.maximum(y - x - 1, 0) / 4, 2)
    assert found.converged
    assert found.value == pytest.approx(1, abs=1e-6)
    assert len(found.points) < 30_000  # tracing it takes 56,000


@pytest.mark.parametrize("seed", [0, 2, 3, 7, 8])
def test_a_narrow_peak_is_closed_in_by_halving_and_never_lost(seed):
    a, b = np.random.default_rng(seed).uniform(-0.8, 0.8, 2)

    def branches(x, y):
        bump = 0.99 + 0.11 / (1 + (np.hypot(x - a, y - b) / 0.03) ** 2)
        return np.column_stack([1 - x**2 - y**2, bump])

    found = search(branches, 2)
    assert found.value == pytest.approx(1.1, abs=1e-4)
    assert len(found.points) < 9000  # raising the degrees first takes twice as many


def test_a_smooth_function_takes_two_calls():
    calls = []
    search(lambda x: calls.append(len(x)) or np.cos(3 * x))
    assert len(calls) == 2


@given(st.tuples(*[st.floats(-5, 5)] * 3))
def test_a_cell_peak_is_the_top_of_the_parabola_on_the_cell(samples):
    parabola = np.polynomial.Polynomial.fit([0, 0.5, 1], samples, 2)
    height = cell_peaks(np.array(samples)[:, None])[0][0]
    assert height == pytest.approx(parabola(np.linspace(0, 1, 10_001)).max(), abs=1e-6)
