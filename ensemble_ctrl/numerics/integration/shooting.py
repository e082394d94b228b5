"""Integration by multiple shooting: all steps of all members in one batch.

Marching calls the model once for each stage of each step, and with few members Python's overhead
is then nearly all of the cost. Where similar paths are known, Newton's method on all nodes at once
needs only a few dozen calls. It controls its error as marching does.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import dtbsv

from ..arrays import Array
from ..bases.piecewise import Piecewise
from . import differences
from .adaptive import YOUNG_SHARE
from .guesses import Known
from .paths import OFFSET_SHARE, Equations, Paths
from .runge_kutta import EIGHTH, FIFTH, FOURTH, Tableau, scaled_errors

MAX_ITERATIONS = 12
# Derivatives are taken anew when a correction is more than this share of the one before.
SLOW = 0.1
# Corrections that stay above this share of the swings lead nowhere.
FAR = 0.2
# A correction above this share of the swings needs no accurate steps.
ROUGH = 1e-3
# Even steps within a piece suit a smooth model. A kink would need this many times too many.
MAX_EXTRA_STEPS = 3
# Where whole pieces err by less than this share of the tolerance, the lower order will do.
LAVISH = 1e-6
# The model's rounding errors add up to about this many of them along a path.
NOISE = 30
REMEMBERED = 5


@dataclass(frozen=True)
class Accuracy:
    """Errors as shares of each state's swing."""

    # What steps are chosen for, and how many times that a step may err before they are changed.
    step: float
    slack: float = 1.0
    # The nodes are also good enough within this share of their second correction, which is what a
    # linearisation about the known paths would have missed.
    share: float = 0.0


@dataclass(frozen=True, eq=False)
class _Mesh:
    """Even steps within each piece."""

    edges: Array
    counts: Array
    method: Tableau

    @property
    def nodes(self) -> Array:
        marks = np.append(0, np.cumsum(self.counts))
        return np.asarray(np.interp(np.arange(marks[-1] + 1), marks, self.edges))


class Shooting:
    """Remembers the latest paths, and finds others near them."""

    def __init__(self, rates: Equations) -> None:
        self._rates = rates
        self._known: list[Known] = []
        self._mesh: _Mesh | None = None
        self._marched = 0  # how many steps the latest marched paths took
        self._failures = self._pause = 0

    def remember(self, known: Known, marched: bool = False) -> None:
        """Keep these paths, unless those of more members under the same input are kept already."""
        paths = known.paths
        self._marched = len(paths.t) if marched else self._marched
        if not marched and any(
            other.under(paths.signal) and len(other.distinct) > len(known.distinct)
            for other in self._known
        ):
            return
        others = [other for other in self._known if not np.array_equal(other.paths.p, paths.p)]
        self._known = [known, *others[: REMEMBERED - 1]]

    def paths(
        self, signal: Piecewise, start: Array, p: Array, accuracy: Accuracy, longest: float
    ) -> Known | None:
        """As `adaptive.march`; None if these paths are not found from those that are known."""
        self._pause -= 1
        if self._pause >= 0:
            return None
        known = self._nearest(signal, start, p)
        least = np.maximum(np.ceil(np.diff(signal.edges) / longest * (1 - 1e-9)), 1)
        mesh = self._first_mesh(signal, known, least)
        while True:
            guess = known.guess(self._rates, signal, mesh.nodes, p)
            guess.paths.x[:] += (start - guess.paths.x[:, 0])[:, None]
            if (found := self._newton(guess, mesh.method, accuracy, known.change(signal))) is None:
                break
            known, errors = found
            firsts = (np.cumsum(mesh.counts) - mesh.counts).astype(int)
            better = _adapted(mesh, np.maximum.reduceat(errors, firsts), least)
            if errors.max() <= accuracy.slack:
                # An unchanged mesh lets the next search reuse these paths and slopes as they are.
                work, usual = (m.counts.sum() * m.method.order for m in (better, mesh))
                self._mesh, self._failures = better if work < 0.8 * usual else mesh, 0
                return known
            if better.counts.sum() > MAX_EXTRA_STEPS * max(self._marched, least.sum()) + 100:
                break
            same = better.method is mesh.method
            mesh = replace(better, counts=np.maximum(better.counts, mesh.counts * same))
            if not same and mesh.method is FIFTH:
                mesh = replace(mesh, method=EIGHTH)
        self._mesh, self._failures = None, self._failures + 1
        self._pause = 2 ** (self._failures - 1) - 1
        return None

    def _first_mesh(self, signal: Piecewise, known: Known, least: Array) -> _Mesh:
        mesh, pieces = self._mesh, len(least)
        if mesh is not None and np.array_equal(mesh.edges[: pieces + 1], signal.edges):
            return _Mesh(signal.edges, np.maximum(mesh.counts[:pieces], least), mesh.method)
        t = known.paths.t
        middles = ((t[1:] + t[:-1]) / 2)[t[1:] > t[:-1]]
        counts = np.round(np.histogram(middles, signal.edges)[0] / t.shape[1])
        return _Mesh(signal.edges, np.maximum(counts, least), EIGHTH)

    def _nearest(self, signal: Piecewise, start: Array, p: Array) -> Known:
        """The paths of the most similar members, under the most similar input."""

        def distance(known: Known) -> float:
            # Between many members interpolation is good, even where none of them is near.
            gap = known.gaps(p).min(axis=1).max() / len(known.distinct)
            return float(gap + 0.02 * (not known.under(signal)))

        if self._known:
            return min(self._known, key=distance)
        # Members that stay where they are make a guess that is good enough for a mild model.
        return Known(Paths(signal, p, np.zeros((1, p.shape[1])), start[:, None]), EIGHTH)

    def _newton(
        self, guess: Known, method: Tableau, accuracy: Accuracy, expected: float
    ) -> tuple[Known, Array] | None:
        """The paths whose steps join, and each step's error as a share of what is allowed.

        The first correction is `expected` to be about this share of the swings.
        """
        paths, slopes, rates = guess.paths, guess.slopes, self._rates
        (n, nodes, count), steps, x = paths.x.shape, paths.steps, paths.x
        enough, sizes = max(accuracy.step * accuracy.slack**0.5, NOISE * rates.precision), [np.inf]
        share = 0.0 if slopes is None else accuracy.share
        for _ in range(MAX_ITERATIONS):
            steps = replace(steps, x=x[:, :-1].reshape(n, -1))
            if (rough := expected > ROUGH) and slopes is None:
                ends, slopes = self._linearised(paths, x)
            elif rough:
                ends = FOURTH.ends(rates, paths.signal, steps)
            else:
                ends, estimates = method.advance(rates, paths.signal, steps)
            ends = ends.reshape(n, nodes - 1, count)
            moved, defects = np.abs(ends - x[:, :1]), ends - x[:, 1:]
            swings = moved.max(axis=1) + (OFFSET_SHARE * np.abs(x[:, 0]) + 1e-280)
            size = (np.abs(defects).sum(axis=1) / swings).max()
            if not np.isfinite(size):
                return None
            if size <= enough and not rough:
                break
            slopes = self._linearised(paths, x)[1] if slopes is None else slopes
            change = _propagated(slopes, defects)
            x = x + change
            size = (np.abs(change).max(axis=1) / np.maximum(swings, np.ptp(x, axis=1))).max()
            if not np.isfinite(size) or (len(sizes) > 3 and size > max(sizes[-2] / 2, FAR)):
                return None
            sizes.append(size)
            enough = max(enough, share * min(sizes[2], sizes[1], 1) if len(sizes) > 2 else 0)
            # What is left shrinks as before, but hardly faster than the slopes are accurate.
            left = size * np.clip(size / sizes[-2], 1e-3, 1) if len(sizes) > 2 else size * SLOW
            if left <= enough and size < max(ROUGH, 10 * enough) and not rough:
                break
            expected = rough * (size * min(size, 1) if len(sizes) == 2 else left / 10)
            if (size > SLOW * sizes[-2] and size > 30 * enough) or size > 2 * FAR:
                slopes = None
        else:
            return None
        so_far = np.maximum(np.maximum.accumulate(moved, axis=1), YOUNG_SHARE * swings[:, None])
        allowed = accuracy.step * (so_far + OFFSET_SHARE * np.abs(x[:, :1]))
        errors = scaled_errors(estimates, allowed.reshape(n, -1)).max(axis=0)
        return Known(replace(paths, x=x), method, slopes), errors.reshape(-1, count).max(axis=1)

    def _linearised(self, paths: Paths, x: Array) -> tuple[Array, Array]:
        """Rough ends of the steps from these nodes, and their slopes (S, N, n, n)."""
        n, signal = len(x), paths.signal
        steps = replace(paths.steps, x=x[:, :-1].reshape(n, -1))
        deltas = differences.steps_for(self._rates, signal, x, paths.p, inputs=False)
        ends, slopes = differences.transitions(self._rates, FOURTH, signal, steps, deltas)
        return ends, slopes.reshape(-1, x.shape[2], n, n)


def _adapted(mesh: _Mesh, errors: Array, least: Array) -> _Mesh:
    """The mesh for which the pieces' errors would be about as large as allowed."""
    if mesh.method is EIGHTH and errors.max() < LAVISH and errors.any():
        return replace(mesh, method=FIFTH)
    wanted = np.ceil(mesh.counts * errors ** (1 / mesh.method.order) / 0.9)
    wanted = np.maximum(np.clip(wanted, mesh.counts // 2, 4 * mesh.counts), least)
    if mesh.method is FIFTH and wanted.sum() > 1.5 * least.sum():
        return replace(mesh, method=EIGHTH)
    return replace(mesh, counts=wanted)


def _propagated(slopes: Array, defects: Array) -> Array:
    """The changes (n, S + 1, N) of the nodes that close the defects (n, S, N), to first order."""
    steps, count, n, _ = slopes.shape
    # The recursion is one triangular band system, with the members one after another.
    bands = np.zeros((count, steps, n, 2 * n))
    for column in range(n):
        own = bands[:, :-1, column, n - column : 2 * n - column]
        np.negative(slopes[1:, :, :, column].swapaxes(0, 1), out=own)
    solved = dtbsv(2 * n - 1, bands.reshape(-1, 2 * n).T, defects.T.ravel(), lower=1, diag=1)
    change = np.zeros((n, steps + 1, count))
    change[:, 1:] = solved.reshape(count, steps, n).T
    return change
