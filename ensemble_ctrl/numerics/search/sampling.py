"""Searches that sample: for finite families, and for boxes with too many axes to interpolate."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter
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


def _scores_at(evaluate: Evaluate, score: Score, points: Array) -> tuple[Array, float]:
    """The scores at many points, a batch at a time, and the size of the values."""
    scores, size = np.empty(len(points)), 0.0
    for part in batches(len(points), evaluate(points[:1]).shape[1]):
        values = evaluate(points[part])
        scores[part], size = score(values), max(size, float(np.abs(values).max()))
    return scores, size


def exhaust(evaluate: Evaluate, score: Score, points: Array) -> Supremum:
    """Evaluate every member of a finite family."""
    scores, size = _scores_at(evaluate, score, points)
    peaks = np.argsort(-scores, kind="stable")[:MAX_PEAKS]
    return Supremum(points, scores, peaks, True, size=size, gaps=np.zeros(points.shape[1]))


def sobol(dimension: int, count_log2: int) -> Array:
    """Low-discrepancy points in [0, 1]^d, the same on every call."""
    return qmc.Sobol(dimension, rng=0).random_base2(count_log2)


def scatter(dimension: int, count_log2: int, max_corner_axes: int = MAX_CORNER_AXES) -> Array:
    """Points in [-1, 1]^d: the corners if they are few, and a sample that favours the faces."""
    inner = -np.cos(np.pi * sobol(dimension, count_log2))
    if dimension > max_corner_axes:
        return np.vstack([-np.ones(dimension), np.ones(dimension), inner])
    return np.vstack([cartesian([np.array([-1.0, 1.0])] * dimension), inner])


def sample_and_climb(
    evaluate: Evaluate,
    score: Score,
    low: Array,
    high: Array,
    known: Array,
    resolution: Array | None = None,
) -> Supremum:
    """Sample the box, then run a compass search from each of the highest separate samples.

    The `known` points are among the samples. The axes with a finite `resolution` are then scanned
    on a grid that fine, with the others scattered, and with the others at the top found.
    """
    dimension = len(low)
    unit = np.vstack([scatter(dimension, SAMPLES_LOG2), 2 * (known - low) / (high - low) - 1])
    points = np.vstack([chebyshev.spread(unit[: len(unit) - len(known)], low, high), known])
    scores, size = _scores_at(evaluate, score, points)
    neighbours = KDTree(unit).query(unit, k=2 * dimension + 1)[1]
    local = np.flatnonzero(scores >= scores[neighbours].max(axis=1))
    local = local[np.argsort(-scores[local])[:CLIMBERS]]
    fine = np.ones(dimension) if resolution is None else np.minimum(resolution / (high - low), 1)
    # A narrow feature takes steps as much shorter along its axes.
    strides = np.minimum(8 * fine, 1)

    def ascend(where: Array, heights: Array, strides: Array) -> tuple[Array, Array, Array]:
        return climb(
            lambda at: score(evaluate(chebyshev.spread(at, low, high))),
            where,
            heights,
            np.full(len(where), 0.25),
            last_step=LAST_STEP,
            # A climber that only creeps along a ridge would never finish.
            least_gain=1e-6 * np.abs(scores).max(),
            strides=strides,
        )

    where, heights, step = ascend(unit[local], scores[local], np.ones(dimension))
    if (named := fine < 1).any():
        counts = np.ceil(1 / fine[named] * (1 + 1e-9)).astype(int) + 1
        grid = cartesian([np.linspace(-1, 1, count) for count in counts])
        repeats = max(1, 2**SAMPLES_LOG2 // len(grid))
        scattered = -np.cos(np.pi * sobol(dimension, (repeats * len(grid) - 1).bit_length()))
        scan = np.vstack(
            [np.tile(where[heights.argmax()], (len(grid), 1)), scattered[: repeats * len(grid)]]
        )
        scan[:, named] = np.tile(grid, (repeats + 1, 1))
        scanned, larger = _scores_at(evaluate, score, chebyshev.spread(scan, low, high))
        line = scanned[: len(grid)].reshape(counts)
        tops = np.flatnonzero(line == maximum_filter(line, size=3, mode="nearest"))
        starts = np.append(
            tops[np.argsort(-scanned[tops])[:CLIMBERS]],
            len(grid) + np.argsort(-scanned[len(grid) :])[:CLIMBERS],
        )
        where, heights, step = ascend(
            np.vstack([where, scan[starts]]), np.append(heights, scanned[starts]), strides
        )
        points = np.vstack([points, chebyshev.spread(scan, low, high)])
        scores, size = np.append(scores, scanned), max(size, larger)
    return Supremum(
        np.vstack([points, chebyshev.spread(where, low, high)]),
        np.concatenate([scores, heights]),
        len(points) + np.argsort(-heights),
        converged=bool(step[heights.argmax()] < LAST_STEP),
        size=size,
        gaps=np.diff(np.sort(points, axis=0), axis=0).max(axis=0),
    )


def climb(
    height: Callable[[Array], Array],
    where: Array,
    heights: Array,
    step: Array,
    *,
    last_step: float,
    least_gain: float,
    strides: Array | float = 1.0,
) -> tuple[Array, Array, Array]:
    """Compass searches in [-1, 1]^d, side by side. Returns their last points, heights and steps."""
    where, heights, step = where.copy(), heights.copy(), step.copy()
    compass = np.vstack([np.eye(where.shape[1]), -np.eye(where.shape[1])]) * strides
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
