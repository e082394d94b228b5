"""Integration by multiple shooting: all steps of all members in one batch.

Marching calls the model once for each stage of each step, and with few members Python's overhead
is then nearly all of the cost. Where similar paths are known, Newton's method on all nodes at once
needs only a few dozen calls. It controls its error as marching does.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..bases.piecewise import Piecewise
from . import differences
from .adaptive import YOUNG_SHARE
from .paths import OFFSET_SHARE, Equations, Paths
from .runge_kutta import FOURTH, Tableau, scaled_errors

MAX_ITERATIONS = 14
# Derivatives are taken anew when a correction is more than this share of the one before.
SLOW = 0.06
# Corrections of many times the swing lead nowhere.
WILD = 30.0
# Even steps within a piece suit a smooth model. A kink would need this many times too many.
MAX_EXTRA_STEPS = 4
REMEMBERED = 4


@dataclass(eq=False)
class _Known:
    paths: Paths
    # (S, N, n, n): each step's end by its start.
    slopes: Array | None = None


class Shooting:
    """Remembers the latest paths, and finds others near them."""

    def __init__(self, rates: Equations) -> None:
        self._rates = rates
        self._known: list[_Known] = []
        self._counts: dict[tuple[int, float], tuple[Array, Array]] = {}
        self._marched = 0  # how many steps the last marched paths took
        self._failures = self._pause = 0

    def remember(self, paths: Paths, slopes: Array | None = None, marched: bool = False) -> None:
        others = [known for known in self._known if not np.array_equal(known.paths.p, paths.p)]
        self._known = [_Known(paths, slopes), *others[: REMEMBERED - 1]]
        self._marched = len(paths.t) if marched else self._marched

    def paths(
        self,
        signal: Piecewise,
        start: Array,
        p: Array,
        method: Tableau,
        tolerance: float,
        longest: float,
    ) -> Paths | None:
        """As `adaptive.march`; None if these paths are not found from those that are known."""
        self._pause -= 1
        if self._pause >= 0:
            return None
        # Members that stay where they are make a guess that is good enough for a mild model.
        span = np.repeat(signal.edges[[0, -1], None], p.shape[1], axis=1)
        known = self._nearest(signal, p) or _Known(Paths(signal, p, span, np.stack([start] * 2, 1)))
        key, widths = (method.order, tolerance), np.diff(signal.edges)
        least = np.maximum(np.ceil(widths / longest * (1 - 1e-9)), 1)
        edges, counts = self._counts.get(key, (None, least))
        if edges is None or not np.array_equal(edges, signal.edges):
            counts = np.ceil(np.histogram(known.paths.t[:-1, 0] * (1 + 1e-12), signal.edges)[0] / 2)
        counts = np.maximum(counts, least)
        paths = _resampled(known.paths, signal, counts, p)
        paths.x[:] += (start - paths.x[:, 0])[:, None]
        fits = np.array_equal(known.paths.t, paths.t) and np.array_equal(known.paths.p, p)
        slopes = known.slopes if fits else None
        while (found := self._newton(paths, slopes, method, tolerance)) is not None:
            paths, errors = found
            worst = np.maximum.reduceat(errors, (np.cumsum(counts) - counts).astype(int))
            wanted = np.maximum(np.ceil(counts * worst ** (1 / method.order) / 0.9), least)
            if wanted.sum() > MAX_EXTRA_STEPS * max(self._marched, counts.sum() / 2) + 100:
                break
            if errors.max() <= 1:
                # An unchanged mesh lets the next search reuse the derivatives.
                coarser = wanted.sum() < 0.8 * counts.sum()
                self._counts[key] = (
                    signal.edges,
                    np.maximum(wanted, counts // 2) if coarser else counts,
                )
                self._failures = 0
                return paths
            counts = np.maximum(counts, wanted)
            paths, slopes = _resampled(paths, signal, counts, p), None
        self._counts.pop(key, None)
        self._failures += 1
        self._pause = 2 ** (self._failures - 1) - 1
        return None

    def _nearest(self, signal: Piecewise, p: Array) -> _Known | None:
        """The paths of the most similar members, under the most similar input."""

        def distance(known: _Known) -> float:
            own = known.paths.signal
            same = np.array_equal(own.coefficients, signal.coefficients)
            return float(_gaps(known.paths.p, p).min(axis=0).max() + 0.2 * (not same))

        usable = [
            known for known in self._known if known.paths.t[-1, 0] >= signal.edges[-1] * 0.999
        ]
        return min(usable, key=distance, default=None)

    def _newton(
        self, paths: Paths, slopes: Array | None, method: Tableau, tolerance: float
    ) -> tuple[Paths, Array] | None:
        """The paths whose steps join, and each step's error as a share of what is allowed."""
        (n, nodes, count), before, fresh = paths.x.shape, np.inf, False
        steps, x = paths.steps, paths.x
        for _ in range(MAX_ITERATIONS):
            steps = replace(steps, x=x[:, :-1].reshape(n, -1))
            ends, estimates = method.advance(self._rates, paths.signal, steps)
            ends = ends.reshape(n, nodes - 1, count)
            moved = np.abs(ends - x[:, :1])
            swings = moved.max(axis=1) + (OFFSET_SHARE * np.abs(x[:, 0]) + 1e-280)
            defects = ends - x[:, 1:]
            size = (np.abs(defects).sum(axis=1) / swings).max()
            if not np.isfinite(size):
                return None
            if size <= tolerance:
                break
            if slopes is None:
                deltas = differences.steps_for(paths.signal, x, self._rates.precision)[:n]
                slopes = differences.transitions(self._rates, FOURTH, paths.signal, steps, deltas)
                slopes, fresh = slopes.reshape(nodes - 1, count, n, n), True
            change = _propagated(slopes, defects)
            x = x + change
            size = (np.abs(change).max(axis=1) / swings).max()
            if not size < max(WILD, np.inf if np.isinf(before) else 0):
                return None
            # The estimates hold for nodes this near, and what is left shrinks as before.
            if (
                size < 1e-4
                and size * min(size / before if before < np.inf else 1, 1) <= tolerance / 3
            ):
                break
            if size > SLOW * before or (size > 0.3 and fresh):
                slopes = None
            before = size
        else:
            return None
        so_far = np.maximum(np.maximum.accumulate(moved, axis=1), YOUNG_SHARE * swings[:, None])
        allowed = tolerance * (so_far + OFFSET_SHARE * np.abs(x[:, :1]))
        errors = scaled_errors(estimates, allowed.reshape(n, -1)).max(axis=0)
        return replace(paths, x=x), errors.reshape(-1, count).max(axis=1)


def _propagated(slopes: Array, defects: Array) -> Array:
    """The changes (n, S + 1, N) of the nodes that close the defects (n, S, N), to first order."""
    change = np.zeros((len(slopes) + 1, *slopes.shape[1:3], 1))
    change[1:, :, :, 0] = defects.transpose(1, 2, 0)
    for matrix, now, later in zip(slopes[1:], change[1:], change[2:], strict=False):
        later += matrix @ now
    return change[..., 0].transpose(2, 0, 1)


def _gaps(known: Array, p: Array) -> Array:
    """The distances (known, N) between members, as shares of the parameters' ranges."""
    ranges = np.ptp(np.hstack([known, p]), axis=1)[:, None, None] + 1e-300
    return np.asarray((np.abs(known[:, :, None] - p[:, None]) / ranges).max(axis=0))


def _resampled(known: Paths, signal: Piecewise, counts: Array, p: Array) -> Paths:
    """A guess with `counts` even steps in each piece, from the nearest known members."""
    marks = np.append(0, np.cumsum(counts))
    t = np.interp(np.arange(marks[-1] + 1), marks, signal.edges)
    nearest = _gaps(known.p, p).argmin(axis=0)
    if known.t.shape[0] == len(t) and (known.t == t[:, None]).all():
        x = known.x[:, :, nearest]
    else:
        nodes = np.minimum(known.nodes_before(t)[:, nearest], len(known.t) - 2)
        left, right = known.t[nodes, nearest], known.t[nodes + 1, nearest]
        share = np.clip((t[:, None] - left) / (right - left + 1e-300), 0, 1)
        x = known.x[:, nodes, nearest] * (1 - share) + known.x[:, nodes + 1, nearest] * share
    return Paths(signal, p, np.tile(t[:, None], p.shape[1]), np.ascontiguousarray(x))
