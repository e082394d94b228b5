"""The local maxima of an interpolant."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.ndimage import maximum_filter

from ..arrays import Array, apply, batches, cartesian
from ..bases import chebyshev

Score = Callable[[Array], Array]  # values (N, width) to scores (N,)

MAX_PEAKS = 200
LEAST_TERMS = 9
# By the number of parameters.
OVERSAMPLING = {1: 4, 2: 4, 3: 2}
POLISHING = {1: 7, 2: 9, 3: 11}  # steps


def local_maxima(series: Array, score: Score, accuracy: float = 0.0) -> tuple[Array, Array]:
    """The local maxima of a Chebyshev series' score in [-1, 1]^d, and their heights.

    The heights are right to `accuracy`, or else to rounding.
    """
    series = _chopped(series, accuracy) if accuracy else series
    fine = (np.array(series.shape[:-1]) - 1) * OVERSAMPLING[series.ndim - 1]
    parts = batches(fine[0] + 1, (fine[1:] + 1).prod() * series.shape[-1])
    heights = np.concatenate([score(chebyshev.on_nodes(series, fine, part)) for part in parts])
    heights = heights.reshape(fine + 1)
    local = np.argwhere(heights == maximum_filter(heights, size=3, mode="nearest"))
    # Values of a whole trajectory are costly to interpolate, so polish fewer of them.
    most = int(np.clip(2**24 // series.size, 16, MAX_PEAKS))
    if np.ptp(heights) <= max(accuracy, 1e-14 * np.abs(heights).max()):
        most = 1  # on a plateau, every point is a maximum
    local = local[np.argsort(-heights[tuple(local.T)], kind="stable")[:most]]
    # In the angle of the Chebyshev nodes the grid is uniform, and an end is a smooth extremum.
    angles, heights = _polish(series, score, np.pi * (local / fine - 0.5), np.pi / fine, accuracy)
    unit = np.sin(angles)
    return np.where(np.abs(unit) > 1 - 1e-9, np.sign(unit), unit), heights


def _chopped(series: Array, accuracy: float) -> Array:
    """The series without those last terms that add up to less than `accuracy`."""
    sizes = np.abs(series).max(axis=-1)
    for axis in range(sizes.ndim):
        tails = np.cumsum(np.moveaxis(sizes, axis, 0).reshape(sizes.shape[axis], -1).sum(1)[::-1])
        count = max(np.count_nonzero(tails > accuracy), LEAST_TERMS)
        series = series[(slice(None),) * axis + (slice(count),)]
    return np.ascontiguousarray(series)


@cache
def _stencil(dimension: int) -> tuple[Array, Array]:
    """The points of {-1, 0, 1}^d, and the matrix from heights there to a gradient and a Hessian."""
    points = cartesian([np.array([-1.0, 0.0, 1.0])] * dimension)
    squares = (points[:, :, None] * points[:, None]).reshape(len(points), -1) / 2
    return points, np.linalg.pinv(np.column_stack([points, squares, np.ones(len(points))]))


def _polish(
    series: Array, score: Score, angles: Array, step: Array, accuracy: float
) -> tuple[Array, Array]:
    """Climb by Newton steps on a small stencil, or to its best point where those do not apply."""
    count, dimension = angles.shape
    offsets, (stencil, fit) = np.array([-1.0, 0.0, 1.0]), _stencil(dimension)
    steps, best, tops = np.tile(step, (count, 1)), angles.copy(), np.full(count, -np.inf)
    climbing = np.arange(count)
    for turn in range(POLISHING[dimension]):
        grids = [np.sin(angles[:, [k]] + steps[:, [k]] * offsets) for k in range(dimension)]
        values = chebyshev.on_grids(series, grids)
        heights = score(values.reshape(-1, values.shape[-1])).reshape(len(angles), -1)
        highest, top = heights.argmax(axis=1), heights.max(axis=1)
        rounding = 1e-13 * np.abs(heights).max(axis=1)
        better = top >= tops[climbing] - rounding
        best[climbing[better]] = (angles + steps * stencil[highest])[better]
        tops[climbing] = np.maximum(tops[climbing], top)

        terms = (heights - tops[climbing, None]) @ fit.T
        curvatures, axes = np.linalg.eigh(terms[:, dimension:-1].reshape(len(top), dimension, -1))
        slopes = apply(axes.swapaxes(1, 2), terms[:, :dimension])
        move = apply(axes, slopes / np.maximum(-curvatures, np.abs(slopes) / 2 + 1e-300))
        # At an end of the patch the slope vanishes by symmetry, even where the top lies just
        # inside.
        stuck = (np.abs(move).max(axis=1) < 0.1) & (top > heights[:, len(stencil) // 2] + rounding)
        move[stuck] = stencil[highest[stuck]]
        gains = np.abs(slopes).max(axis=1) * np.abs(move).max(axis=1)
        going = (turn < 2) | ~better | stuck | (gains > np.maximum(100 * rounding, accuracy))
        if not going.any():
            break
        angles = np.where(better[:, None], angles + steps * move, best[climbing])
        steps *= np.where(better & (np.abs(move).max(axis=1) >= 1), 1, 0.25)[:, None]
        angles, steps, climbing = angles[going], steps[going], climbing[going]
    return best, tops
