import numpy as np
import pytest

from ensemble_ctrl.numerics.search import sampling
from ensemble_ctrl.numerics.search.ascent import newton_ascent
from ensemble_ctrl.numerics.search.supremum import Objective


def search(branches, dimension, known=(), resolution=None):
    """Over the box [-1, 1]^d, outside which nothing may be evaluated."""

    def evaluate(points):
        assert np.abs(points).max() <= 1
        return branches(points).reshape(len(points), -1)

    ends, known = np.ones(dimension), np.reshape(known, (-1, dimension))
    objective = Objective(evaluate, lambda values: values)
    return sampling.sample_and_climb(objective, -ends, ends, known, resolution)


def bumps(points, centres, width):
    return np.exp(-np.sum((points[:, None] - centres) ** 2, axis=2) / width**2)


@pytest.mark.parametrize(("dimension", "free"), [(5, 1), (7, 2), (9, 1), (12, 1), (14, 0)])
def test_the_highest_of_many_near_equal_peaks_on_edges_and_faces_is_found(dimension, free):
    rng = np.random.default_rng(dimension)
    inside = rng.uniform(-0.8, 0.8, (40, dimension))
    centres = np.where(rng.random(inside.shape).argsort() < free, inside, np.sign(inside))
    heights, width = np.linspace(0.99, 1, len(centres)), dimension / 10
    found = search(lambda x: (heights * bumps(x, centres, width)).max(axis=1), dimension)
    assert found.converged
    assert found.value == pytest.approx(1, rel=1e-6)


def test_a_narrow_peak_on_an_edge_from_a_known_corner_is_found():
    centre = np.append(0.1, np.ones(11))

    def height(x):
        return np.maximum(0.99 + (x - 1).sum(axis=1) / 5, bumps(x, centre[None], 0.35)[:, 0])

    assert search(height, 12).value == pytest.approx(1, rel=1e-6)


def test_a_narrow_branch_is_climbed_beside_a_broad_one():
    def branches(x):
        broad = 0.99 + 0.009 * np.cos(9 * x).mean(axis=1)
        return np.column_stack([broad, 1 - (x[:, 0] - 0.3) ** 2 - (x[:, 1] + 0.4) ** 2])

    assert search(branches, 6).value == pytest.approx(1, rel=1e-6)


def test_an_earlier_peak_is_climbed_though_no_sample_shows_it():
    centre = np.linspace(-0.5, 0.5, 8)

    def height(x):
        return np.maximum(0.9 + x[:, 0] / 100, bumps(x, centre[None], 0.1)[:, 0])

    assert search(height, 8).value == pytest.approx(0.91)
    assert search(height, 8, known=centre + 0.005).value == pytest.approx(1, rel=1e-6)


def test_a_feature_as_narrow_as_the_resolution_is_found():
    def height(x):
        return 1 - x[:, 1] ** 2 / 9 + bumps(x[:, :1], [[0.1234]], 2e-5)[:, 0]

    resolution = np.array([4e-5, np.inf, np.inf, np.inf])
    assert search(height, 4, resolution=resolution).value == pytest.approx(2, rel=1e-6)


def ridge(x, across):
    """Rises to 1 where it meets the face x₀ = 1."""
    return 0.9 + x[:, 0] / 10 - across(x[:, 0] + 2 * x[:, 1] - 0.3) - (x[:, 2] - x[:, 1]) ** 2


def test_every_climber_follows_a_sharp_slanted_ridge():
    for start in np.random.default_rng(0).uniform(-1, 1, (5, 1, 3)):
        _, top, arrived = newton_ascent(
            lambda x: ridge(x, lambda t: 1e3 * t**2), start, 1e-10, np.full(3, 0.03)
        )
        assert (top[0], arrived[0]) == (pytest.approx(1, abs=1e-8), True)


def test_the_top_of_a_slanted_kink_is_found_though_climbers_stall_on_it():
    assert search(lambda x: ridge(x, np.abs), 3).value == pytest.approx(1, rel=1e-3)
