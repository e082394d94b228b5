"""The largest score of a smooth vector-valued function over a box of parameters.

The function is interpolated on patches that are refined, and split at kinks, until the interpolants
converge. Their maxima are then polished, and the function itself is evaluated there: every score
returned is that of a true evaluation.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import EPS, Array, batches, cartesian
from ..bases import chebyshev
from .maxima import MAX_PEAKS, Score, local_maxima

Evaluate = Callable[[Array], Array]  # points (N, d) to values (N, width)
# From bounds on each value (width,) and a level: the columns without which no score reaches that
# level, and the score of those alone.
Narrow = Callable[[Array, Array, float], tuple[Array, Score]]

# Each of these is by the number of parameters, 1 to 3.
ACCURACY = {1: 1e-7, 2: 1e-5, 3: 1e-4}  # of the interpolants, relative to the largest value
LEAST_DEGREE = {1: 32, 2: 16, 3: 8}  # on a patch
BUDGET = {1: 200_000, 2: 400_000, 3: 600_000}  # evaluations after the first look
GREATEST_DEGREE = 64
DEGREE_BETWEEN_KINKS = 8
# Two kinks this close, relative to their patch, are the sides of a jump.
SLIVER = 1e-8
# A patch this narrow, relative to the box, holds a jump or a pole.
NARROWEST = 1e-12
NEAR_CEILING = 1e-4
MAX_PATCH_ENTRIES = 2**25
NOISE_PROBES = 6
# Before the function's width is known, so many points are evaluated at once, or one patch.
FIRST_BATCH = 300
GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Supremum:
    """What a search found."""

    points: Array  # (N, d): everything evaluated, in no order
    scores: Array  # (N,)
    peaks: Array  # indices of the local maxima, highest first
    converged: bool
    uncertainty: float = 0.0  # by how much rounding and interpolation may hide a higher score
    noise: float = 0.0  # the part of that which is rounding
    size: float = 0.0  # of the values
    gaps: Array = field(
        default_factory=lambda: np.empty(0)
    )  # the widest between samples, along each axis
    refined: bool = False  # whether the first look was not enough

    @property
    def value(self) -> float:
        return float(self.scores[self.peaks[0]])

    @property
    def worst(self) -> Array:
        return self.points[self.peaks[0]]


@dataclass(frozen=True, eq=False)
class _Patch:
    low: Array
    high: Array
    degrees: Array
    # The highest score on each of the patches that this one was cut from.
    ancestors: tuple[float, ...] = ()

    def grid(self) -> Array:
        unit = cartesian([chebyshev.nodes(degree) for degree in self.degrees])
        # Two points off the grid expose an oscillation that the grid aliases to a smooth one.
        return chebyshev.spread(np.vstack([unit, _off_grid(len(self.low), 2)]), self.low, self.high)

    def gaps(self) -> Array:
        return (self.high - self.low) * chebyshev.gap(self.degrees)

    def halves(self, axis: int) -> list["_Patch"]:
        low, high = self.low.copy(), self.high.copy()
        low[axis] = high[axis] = (self.low[axis] + self.high[axis]) / 2
        return [replace(self, high=high), replace(self, low=low)]


def first_degrees(phases: Array) -> Array:
    """The degrees that patches start with, if the function turns by so much along each axis."""
    least, greatest = LEAST_DEGREE[len(phases)], GREATEST_DEGREE
    return 2 ** np.ceil(np.log2(np.clip((phases + least) / 2, least, greatest))).astype(int)


def search(
    evaluate: Evaluate,
    score: Score,
    edges: list[Array],
    phases: Array,
    *,
    floor: float = 0.0,
    accuracy: float = 0.0,
    known: Array | None = None,
    kinks: list[Array] | None = None,
    ceiling: float = np.inf,
    effort: float = 1.0,
    least_degree: int = 0,
    narrow: Narrow | None = None,
    noise_probes: int = NOISE_PROBES,
) -> Supremum:
    """Maximise `score(evaluate(points))` over a box.

    `edges` cuts each axis into the first patches, and `phases` says by how many radians the
    function may turn along each axis of one. The score must change no more than the values'
    Euclidean norm. Detail below `floor`, or below `accuracy` times the largest value, is not
    resolved. The interpolants must also agree with the function at the `known` points, and no
    patch reaches across the `kinks` of an axis. The search gives up after the share `effort` of its
    budget. It ends early next to a `ceiling` that no score can exceed. `narrow` spares it most of
    a wide function.
    """
    dimension = len(edges)
    polish, accuracy = accuracy / 1e3, max(accuracy, ACCURACY[dimension])
    low, high = (np.array([axis[end] for axis in edges]) for end in (0, -1))
    degrees = np.maximum(first_degrees(phases), least_degree)
    along = map(_sides, edges, degrees, kinks or [np.empty(0)] * dimension)
    pending = [
        _Patch(sides[:, 0], sides[:, 1], sides[:, 2].astype(int))
        for sides in map(np.array, itertools.product(*along))
    ]
    known = np.empty((0, dimension)) if known is None else known
    # One call serves the noise, the known points and the first patches: calls can be costly.
    close, first = _close_points(low, high, noise_probes), pending[0].grid()
    share = slice(0, max(1, FIRST_BATCH // len(first)))
    together = np.vstack([close, known, first, *(patch.grid() for patch in pending[share][1:])])
    at_close, at_known, values = np.split(evaluate(together), np.cumsum([len(close), len(known)]))
    noise, fresh = _rounding_noise(at_close), True
    width = at_known.shape[1]
    points, scores = ([known], [score(at_known)]) if len(known) else ([], [])
    candidates: list[tuple[Array, Array]] = []
    size, best, uncertainty, converged = 0.0, -np.inf, 0.0, True
    gaps, refined = np.zeros(dimension), False
    left = effort * BUDGET[dimension] + sum((patch.degrees + 1).prod() + 2 for patch in pending)

    while pending:
        if not fresh:
            share = next(batches(len(pending), (pending[0].degrees + 1).prod() * max(width, 64)))
        patches, pending = pending[share], pending[share.stop :]
        grids = [patch.grid() for patch in patches]
        points.append(np.concatenate(grids))
        values, fresh = values if fresh else evaluate(points[-1]), False
        scores.append(score(values))
        best = max(best, scores[-1].max())
        if not patches[0].ancestors:  # later values may be those of a pole
            size = max(size, np.abs(values).max())
        left -= len(values)
        cuts = np.cumsum([len(grid) for grid in grids])[:-1]
        for patch, samples, sampled in zip(
            patches, np.split(values, cuts), np.split(scores[-1], cuts), strict=True
        ):
            top = sampled.max()
            series, tails = _fit(patch, samples, known, at_known)
            own, error = np.abs(samples).max(), tails.max()
            wanted = max(accuracy * max(size, own), floor, 4 * noise)
            # Following a kink across several parameters is costly, so what lies far below the best
            # score gets only a rough picture. A pole shows itself by the depth of its cuts.
            rough = dimension > 1 and error <= 1e-3 * own and len(patch.ancestors) < 6 * dimension
            if error <= wanted or (rough and top + 100 * error < best):
                places, heights = local_maxima(
                    *_narrowed(series, score, narrow, samples, sampled.min()),
                    accuracy=max(polish * own, floor / 1e3),
                )
                if error <= wanted or heights.max() + 100 * error < best:
                    candidates.append((chebyshev.spread(places, patch.low, patch.high), heights))
                    uncertainty = max(uncertainty, min(error, wanted))
                    gaps = np.maximum(gaps, patch.gaps())
                    continue
            if children := _refine(patch, tails, wanted, top, high - low, width):
                pending.extend(children)
                refined = True
            else:
                # At a jump the values on either side settle; at a pole they keep growing.
                converged &= bool(top <= min(patch.ancestors[-12:-6], default=top) + 1e-3 * size)
                gaps = np.maximum(gaps, patch.gaps())
        topped = best >= (1 - NEAR_CEILING) * ceiling
        if pending and (left < 0 or topped):
            # A pending patch has been seen only on the coarser grid of the one that it came from.
            gaps = np.max([gaps, *(2 * patch.gaps() for patch in pending)], axis=0)
            converged = bool(topped)
            uncertainty = max(ceiling - best, 0) if topped else uncertainty
            break

    found = _distinct(candidates, high - low)
    if len(found):
        points.append(found)
        scores.append(score(evaluate(found)))
    every = np.concatenate(scores)
    peaks = np.arange(len(every) - len(found), len(every))
    if not len(found) or every.max() > every[peaks].max():
        peaks = np.append(peaks, every.argmax())
    peaks = peaks[np.argsort(-every[peaks], kind="stable")]
    return Supremum(
        np.concatenate(points),
        every,
        peaks,
        converged,
        uncertainty + noise,
        noise,
        float(size),
        gaps,
        refined,
    )


def _sides(edges: Array, degree: int, kinks: Array) -> Array:
    """The first patches along an axis, as rows (low, high, degree). A part needs fewer samples."""
    kinks = kinks[(kinks > edges[0]) & (kinks < edges[-1])]
    cuts = np.union1d(edges, kinks)
    shares = np.diff(cuts) / np.diff(edges)[np.searchsorted(edges, cuts[:-1], "right") - 1]
    degrees = 2 ** np.ceil(np.log2(np.maximum(degree * shares, min(degree, DEGREE_BETWEEN_KINKS))))
    # The function may also jump at a kink, so each side stops just short of it.
    inset = SLIVER / 100 * np.diff(cuts) / shares
    lows, highs = np.isin(cuts[:-1], kinks) * inset, np.isin(cuts[1:], kinks) * inset
    return np.column_stack([cuts[:-1] + lows, cuts[1:] - highs, degrees])[shares > SLIVER]


def _off_grid(dimension: int, count: int) -> Array:
    """Points in (-1, 1)^d that no regular grid, and no round number, falls on."""
    turns = np.arange(1, count + 1)[:, None] * np.array([GOLDEN, np.sqrt(2), np.e])[:dimension]
    return 2 * (turns % 1) - 1


def _close_points(low: Array, high: Array, count: int) -> Array:
    """Runs of four points, so close that a third difference holds nothing but rounding."""
    unit = _off_grid(len(low), count)[:, None] + 1e-9 * np.arange(4)[:, None]
    return chebyshev.spread(unit.reshape(-1, len(low)), low, high)


def _rounding_noise(values: Array) -> float:
    differences = np.diff(values.reshape(-1, 4, values.shape[1]), 3, axis=1)
    return float(np.abs(differences).max() / 3 + EPS * np.abs(values).max())


def _narrowed(
    series: Array, score: Score, narrow: Narrow | None, samples: Array, lowest: float
) -> tuple[Array, Score]:
    """The series without the columns that never give the score, if its `lowest` sample is so."""
    if narrow is None:
        return series, score
    # In the angle of the nodes, a term bends away from the chords between them by this share.
    turns = cartesian([np.pi * np.arange(count) / (count - 1) for count in series.shape[:-1]])
    sag = np.minimum(turns.sum(axis=1) ** 2 / 8, 2) @ np.abs(series.reshape(len(turns), -1))
    columns, score = narrow(samples.min(axis=0) - sag, samples.max(axis=0) + sag, lowest)
    return series.take(columns, axis=-1), score


def _fit(patch: _Patch, samples: Array, known: Array, at_known: Array) -> tuple[Array, Array]:
    """The patch's Chebyshev series, and an estimate of its error along each axis."""
    series = chebyshev.coefficients(samples[:-2].reshape(*(patch.degrees + 1), -1))
    tails = np.array(
        [np.abs(np.moveaxis(series, axis, 0)[-2:]).max() for axis in range(len(patch.low))]
    )
    unit, expected = _off_grid(len(patch.low), 2), samples[-2:]
    if (within := ((known > patch.low) & (known < patch.high)).any(axis=1)).any():
        within &= ((known >= patch.low) & (known <= patch.high)).all(axis=1)
        shares = (known[within] - patch.low) / (patch.high - patch.low)
        unit, expected = np.vstack([unit, 2 * shares - 1]), np.vstack([expected, at_known[within]])
    off_grid = chebyshev.on_grids(series, list(unit.T[:, :, None]))
    surprise = np.abs(off_grid[:, 0] - expected).max() / 4
    if surprise > 100 * tails.max():
        return series, np.full(len(tails), surprise)
    return series, np.where(tails == tails.max(), np.maximum(tails, surprise), tails)


def _refine(
    patch: _Patch, tails: Array, wanted: float, top: float, box: Array, width: int
) -> list[_Patch]:
    """A finer patch, or its halves, or nothing where it cannot be cut any more."""
    least, greatest = LEAST_DEGREE[len(box)], GREATEST_DEGREE
    rough = (tails > wanted) & (tails >= 1e-2 * tails.max())
    finer = np.where(rough, 2 * patch.degrees, patch.degrees)
    # A patch that has been cut several times holds a kink, where higher degrees do not help.
    if len(patch.ancestors) < 4 and finer.max() <= greatest:
        fits = (finer + 1).prod() * width <= MAX_PATCH_ENTRIES
        if fits:
            return [replace(patch, degrees=finer)]
    axis = int(np.where(tails == tails.max(), (patch.high - patch.low) / box, 0).argmax())
    resolvable = 64 * EPS * max(abs(patch.low[axis]), abs(patch.high[axis]))
    if patch.high[axis] - patch.low[axis] <= max(NARROWEST * box[axis], resolvable):
        return []
    degrees = patch.degrees.copy()
    degrees[axis] = max(least, degrees[axis] // 2)
    return replace(patch, degrees=degrees, ancestors=(*patch.ancestors, top)).halves(axis)


def _distinct(candidates: list[tuple[Array, Array]], box: Array) -> Array:
    """The highest candidates, each once."""
    if not candidates:
        return np.empty((0, len(box)))
    points, heights = (np.concatenate(part) for part in zip(*candidates, strict=True))
    points = points[np.argsort(-heights, kind="stable")]
    first = np.unique(np.round((points - points[0]) / box, 6), axis=0, return_index=True)[1]
    return points[np.sort(first)[:MAX_PEAKS]]
