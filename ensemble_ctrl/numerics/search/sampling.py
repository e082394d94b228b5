"""Searches that sample: for finite families, and for boxes with too many axes to interpolate."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from ..arrays import Array, batches, cartesian
from ..bases import chebyshev
from .supremum import MAX_PEAKS, Evaluate, Score, Supremum

SAMPLES_LOG2 = 12
MAX_CORNER_AXES = 10
CLIMBERS = 24
# A step this small, relative to the box, changes a smooth maximum in its seventh digit.
LAST_STEP = 2.0**-12
MAX_CLIMBS = 150


def scores_at(evaluate: Evaluate, score: Score, points: Array) -> Array:
    """The scores at many points, a batch at a time."""
    width = evaluate(points[:1]).shape[1]
    return np.concatenate([score(evaluate(points[part])) for part in batches(len(points), width)])


def exhaust(evaluate: Evaluate, score: Score, points: Array) -> Supremum:
    """Evaluate every member of a finite family."""
    scores = scores_at(evaluate, score, points)
    return Supremum(points, scores, np.argsort(-scores, kind="stable")[:MAX_PEAKS], True)


def sobol(dimension: int, count_log2: int) -> Array:
    """Low-discrepancy points in [0, 1]^d, the same on every call."""
    return qmc.Sobol(dimension, rng=0).random_base2(count_log2)


def scatter(dimension: int, count_log2: int, max_corner_axes: int = MAX_CORNER_AXES) -> Array:
    """Points in [-1, 1]^d: the corners if they are few, and a sample that favours the faces."""
    inner = -np.cos(np.pi * sobol(dimension, count_log2))
    if dimension > max_corner_axes:
        return np.vstack([-np.ones(dimension), np.ones(dimension), inner])
    return np.vstack([cartesian([np.array([-1.0, 1.0])] * dimension), inner])


def sample_and_climb(evaluate: Evaluate, score: Score, low: Array, high: Array) -> Supremum:
    """Sample the box, then run a compass search from each of the highest separate samples."""
    dimension = len(low)
    unit = scatter(dimension, SAMPLES_LOG2)
    points = chebyshev.spread(unit, low, high)
    scores = scores_at(evaluate, score, points)
    neighbours = KDTree(unit).query(unit, k=2 * dimension + 1)[1]
    local = np.flatnonzero(scores >= scores[neighbours].max(axis=1))
    local = local[np.argsort(-scores[local])[:CLIMBERS]]

    where, heights, step = climb(
        lambda at: score(evaluate(chebyshev.spread(at, low, high))),
        unit[local],
        scores[local],
        np.full(len(local), 0.25),
        last_step=LAST_STEP,
        # A climber that only creeps along a ridge would never finish.
        least_gain=1e-6 * np.abs(scores).max(),
    )
    return Supremum(
        np.vstack([points, chebyshev.spread(where, low, high)]),
        np.concatenate([scores, heights]),
        len(points) + np.argsort(-heights),
        converged=bool(step[heights.argmax()] < LAST_STEP),
    )


def climb(
    height: Callable[[Array], Array],
    where: Array,
    heights: Array,
    step: Array,
    *,
    last_step: float,
    least_gain: float,
) -> tuple[Array, Array, Array]:
    """Compass searches in [-1, 1]^d, side by side. Returns their last points, heights and steps."""
    where, heights, step = where.copy(), heights.copy(), step.copy()
    compass = np.vstack([np.eye(where.shape[1]), -np.eye(where.shape[1])])
    for _ in range(MAX_CLIMBS):
        active = np.flatnonzero(step >= last_step)
        if not len(active):
            break
        trials = np.clip(where[active, None] + step[active, None, None] * compass, -1, 1)
        found = height(trials.reshape(-1, where.shape[1])).reshape(len(active), -1)
        best, top = found.argmax(axis=1), found.max(axis=1)
        rising = top > heights[active] + least_gain
        where[active[rising]], heights[active[rising]] = trials[rising, best[rising]], top[rising]
        step[active] = np.where(rising, np.minimum(1.5 * step[active], 0.5), step[active] / 4)
    return where, heights, step
