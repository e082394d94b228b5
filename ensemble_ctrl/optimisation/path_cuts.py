"""Limits on states and outputs, imposed at the members and times where they were found broken."""

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Array
from ..numerics.cones.allowed import Prices
from ..numerics.cones.constraints import Rows
from ..problems.limits import Bounds
from ..signals.waveform import Waveform
from ..verification.excursions import PATH_ROUNDING
from .transcription import Transcription

# A cut stays inside its limit by up to this share, so that finitely many keep the whole path
# inside.
BACKOFF = 1e-3
LEAST_BACKOFF = 1e-9
# The share of the objective that the backoffs may cost.
BACKOFF_COST = 3e-3
CUTS_PER_ROUND = 250
# Dense rows slow the solver down, so a cut goes after this many solves in which it did not matter.
IDLE_SOLVES = 3
# After this many rounds every cut stays, so that the exchange cannot go in circles.
PRUNING_ROUNDS = 25


@dataclass(eq=False)
class _Cut:
    kind: str
    point: Array
    time: float
    channel: int
    sign: float  # +1 at an upper limit, -1 at a lower
    size: float
    backoff: float  # as a share of the size
    idle: int = 0


class PathCuts:
    def __init__(self, transcription: Transcription, bounds: Bounds) -> None:
        self._transcription, self._bounds, self._rounds = transcription, bounds, 0
        self._cuts: dict[_Cut, tuple[Array, float]] = {}  # each as row · w <= room
        self._refinements = transcription.verifier.refinements

    def __bool__(self) -> bool:
        return bool(self._cuts)

    def _by_kind(self) -> dict[str, list[_Cut]]:
        kinds = dict.fromkeys(cut.kind for cut in self._cuts)
        return {kind: [cut for cut in self._cuts if cut.kind == kind] for kind in kinds}

    def rows(self, with_backoff: bool = True) -> dict[str, Rows]:
        if self._refinements != self._transcription.verifier.refinements:
            self.relinearise()
        result = {}
        for kind, cuts in self._by_kind().items():
            matrix, room = map(np.array, zip(*map(self._cuts.__getitem__, cuts), strict=True))
            backoff = np.array([cut.size * cut.backoff * with_backoff for cut in cuts])
            result[kind] = Rows(matrix, np.full(len(room), -np.inf), room, backoff)
        return result

    def sizes(self) -> dict[str, Array]:
        """The size of each cut's limit, in the order of `rows`."""
        return {
            kind: np.array([cut.size for cut in cuts]) for kind, cuts in self._by_kind().items()
        }

    def keeps(self, u: Waveform) -> bool:
        """Whether an input keeps the limits. Where it does not, cuts are added."""
        self._rounds += 1
        if self._rounds <= PRUNING_ROUNDS:
            self._cuts = {cut: row for cut, row in self._cuts.items() if cut.idle < IDLE_SOLVES}
        verifier, new = self._transcription.verifier, []
        for found in verifier.excursions(u, self._bounds, CUTS_PER_ROUND):
            summits = found.peaks
            for k in np.flatnonzero(summits.heights > PATH_ROUNDING):
                # A path that has only just left its limit cannot get far inside, and breaks it by
                # little.
                backoff = float(np.clip(summits.heights[k], LEAST_BACKOFF, BACKOFF))
                where = summits.points[k], summits.times[k], found.channels[k]
                new.append(_Cut(found.kind, *where, found.signs[k], found.sizes[k], backoff))
        self._add(new)
        return not new

    def relinearise(self) -> None:
        """Take all rows anew, about the transcription's present input."""
        self._refinements = self._transcription.verifier.refinements
        self._add(list(self._cuts))

    def inherit(self, other: "PathCuts") -> None:
        self._add([replace(cut) for cut in other._cuts if not cut.idle])

    def _add(self, added: list[_Cut]) -> None:
        for kind in dict.fromkeys(cut.kind for cut in added):
            cuts = [cut for cut in added if cut.kind == kind]
            channels, which = np.unique([cut.channel for cut in cuts], return_inverse=True)
            points, times = np.array([c.point for c in cuts]), np.array([c.time for c in cuts])
            rows, offsets = self._transcription.affine(points, times, kind, channels)
            for cut, row, offset, k in zip(cuts, rows, offsets, which, strict=True):
                limit = getattr(self._bounds, kind)[cut.channel, int(cut.sign > 0)]
                self._cuts[cut] = cut.sign * row[k], cut.sign * (limit - offset[k])

    def review(self, prices: Prices, of_exact: bool) -> bool:
        """Note the idle cuts, and shrink the backoffs that cost too much. Returns whether any did.

        With `of_exact`, the prices are those without backoffs, since these had left no solution.
        """
        shrunk = False
        for kind, cuts in self._by_kind().items():
            weights = np.abs(prices.rows[kind]) * [cut.size for cut in cuts]
            costs = weights * [cut.backoff for cut in cuts]
            costly = (costs.sum() > BACKOFF_COST) & (costs > costs.max() / 10)
            for cut, weight, dear in zip(cuts, weights, costly | of_exact, strict=True):
                cut.idle = cut.idle + 1 if weight <= 1e-5 * weights.max() else 0
                if dear and cut.backoff > LEAST_BACKOFF:
                    factor = 10 if of_exact else max(2, costs.sum() / BACKOFF_COST)
                    cut.backoff, shrunk = max(cut.backoff / factor, LEAST_BACKOFF), True
        return shrunk
