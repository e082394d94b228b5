"""Limits on states and outputs, imposed at the members and times where they were found broken."""

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Array
from ..numerics.cones.allowed import Prices
from ..numerics.cones.constraints import BACKOFF, BACKOFF_COST, Rows
from ..problems.limits import Bounds
from ..signals.waveform import Waveform
from ..verification.excursions import PATH_ROUNDING
from .transcription import Transcription

LEAST_BACKOFF = 1e-9
CUTS_PER_ROUND = 250
# Dense rows slow the solver down, so a cut goes after this many solves in which it did not matter.
IDLE_SOLVES = 3
# After this many rounds every cut stays, so that the exchange cannot go in circles.
PRUNING_ROUNDS = 25
# A scan of a grid of members and times costs a tenth of a search. While it finds a limit broken by
# this share, its cuts are enough for the next round.
ROUGH = 5e-3
SCANNED_MEMBERS, SCANNED_TIMES, CUTS_PER_SCAN = 33, 600, 60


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
        self._cuts: dict[_Cut, tuple[Array, float] | None] = {}  # as row · w <= room, once asked
        self._refinements = transcription.verifier.refinements
        self._backoff = BACKOFF  # what new cuts can afford
        self.rough = False  # whether the last input broke a limit by far

    def __bool__(self) -> bool:
        return bool(self._cuts)

    def _by_kind(self) -> dict[str, list[_Cut]]:
        kinds = dict.fromkeys(cut.kind for cut in self._cuts)
        return {kind: [cut for cut in self._cuts if cut.kind == kind] for kind in kinds}

    def rows(self, with_backoff: bool = True) -> dict[str, Rows]:
        if self._refinements != (refinements := self._transcription.verifier.refinements):
            self._cuts, self._refinements = dict.fromkeys(self._cuts), refinements
        self._take_rows([cut for cut, row in self._cuts.items() if row is None])
        result = {}
        for kind, cuts in self._by_kind().items():
            matrix, room = map(np.array, zip(*map(self._cuts.__getitem__, cuts), strict=True))
            backoff = np.array([cut.size * cut.backoff * with_backoff for cut in cuts])
            result[kind] = Rows(matrix, np.full(len(room), -np.inf), room, backoff)
        return result

    @property
    def places(self) -> list[tuple[Array, float]]:
        """Each cut's member and time."""
        return [(cut.point, cut.time) for cut in self._cuts]

    def keeps(self, u: Waveform) -> bool:
        """Whether an input keeps the limits. Where it does not, cuts are added."""
        self._rounds += 1
        if self._rounds <= PRUNING_ROUNDS:
            self._cuts = {cut: row for cut, row in self._cuts.items() if cut.idle < IDLE_SOLVES}
        new, excess = self._scan(u, list(self._cuts))
        if excess <= ROUGH:
            peaks, excess = self._search(u)
            new += peaks + ([] if self._cuts else self._scan(u, peaks)[0])
        self.rough = excess > ROUGH
        self._cuts |= dict.fromkeys(new)
        return not new

    def _search(self, u: Waveform) -> tuple[list[_Cut], float]:
        """Cuts at the peaks that break a limit, and the top excess."""
        new, top = [], 0.0
        for found in self._transcription.verifier.excursions(u, self._bounds, CUTS_PER_ROUND):
            summits = found.peaks
            for k in np.flatnonzero(summits.heights > PATH_ROUNDING):
                where = summits.points[k], summits.times[k], found.channels[k], found.signs[k]
                backoff, top = self._backoff_at(summits.heights[k]), max(top, summits.heights[k])
                new.append(_Cut(found.kind, *where, found.sizes[k], backoff))
        return new, top

    def _scan(self, u: Waveform, cuts: list[_Cut]) -> tuple[list[_Cut], float]:
        """Cuts all along the stretches where these cuts' limits are broken, and the top excess.

        Cuts at the peaks alone would let the next path bulge out between them.
        """
        family, new, top = self._transcription.verifier.family, [], 0.0
        if not cuts or not family.linear:
            return [], top
        known = _thinned(np.unique([cut.point for cut in cuts], axis=0), SCANNED_MEMBERS)
        points = np.unique(np.vstack([family.parameters.sample(SCANNED_MEMBERS), known]), axis=0)
        times, paths = _thinned(u.edges, SCANNED_TIMES), {}
        for (kind, channel, sign), size in {
            (c.kind, c.channel, c.sign): c.size for c in cuts
        }.items():
            if kind not in paths:
                paths[kind] = family.response(points, u, times, kind)
            limit = getattr(self._bounds, kind)[channel, int(sign > 0)]
            excess = sign * (paths[kind][:, :, channel] - limit) / size
            members, heights = excess.argmax(axis=0), excess.max(axis=0)
            broken, top = np.flatnonzero(heights > ROUGH / 10), max(top, heights.max())
            for run in filter(len, np.array_split(broken, CUTS_PER_SCAN)):
                k = run[heights[run].argmax()]
                where = points[members[k]], times[k], channel, sign
                new.append((heights[k], _Cut(kind, *where, size, self._backoff_at(heights[k]))))
        return [cut for _, cut in sorted(new, key=lambda each: -each[0])[:CUTS_PER_ROUND]], top

    def _backoff_at(self, excess: float) -> float:
        # A path that has only just left its limit cannot get far inside, and breaks it by little.
        return float(np.clip(30 * excess, LEAST_BACKOFF, self._backoff))

    def inherit(self, other: "PathCuts") -> None:
        self._backoff = other._backoff
        self._cuts |= dict.fromkeys(replace(cut) for cut in other._cuts if not cut.idle)

    def _take_rows(self, added: list[_Cut]) -> None:
        for kind in dict.fromkeys(cut.kind for cut in added):
            cuts = [cut for cut in added if cut.kind == kind]
            channels, which = np.unique([cut.channel for cut in cuts], return_inverse=True)
            points, times = np.array([c.point for c in cuts]), np.array([c.time for c in cuts])
            rows, offsets = self._transcription.sensitivities(points, times, kind, channels)
            for cut, row, offset, k in zip(cuts, rows, offsets, which, strict=True):
                limit = getattr(self._bounds, kind)[cut.channel, int(cut.sign > 0)]
                self._cuts[cut] = cut.sign * row[k], cut.sign * (limit - offset[k])

    def review(self, prices: Prices, of_exact: bool, budget: float = BACKOFF_COST) -> bool:
        """Note the idle cuts, and shrink the backoffs that cost more than a share of the objective.

        With `of_exact`, the prices are those without backoffs, since these had left no solution.
        Returns whether any shrank.
        """
        again, total, budget = False, 0.0, max(budget, BACKOFF_COST)
        for kind, cuts in self._by_kind().items():
            weights = np.abs(prices.rows[kind]) * [cut.size for cut in cuts]
            costs, total = weights * [cut.backoff for cut in cuts], total + weights.sum()
            costly = (costs.sum() > budget) & (costs > costs.max() / 10)
            for cut, weight, dear in zip(cuts, weights, costly | of_exact, strict=True):
                cut.idle = cut.idle + 1 if weight <= 1e-5 * weights.max() else 0
                if dear and cut.backoff > LEAST_BACKOFF:
                    factor = 10 if of_exact else max(2, costs.sum() / budget)
                    cut.backoff, again = max(cut.backoff / factor, LEAST_BACKOFF), True
        self._backoff = float(np.clip(0.7 * budget / (total or 1), LEAST_BACKOFF, BACKOFF))
        for cut in self._cuts:
            if again and cut.idle:  # or it would be the next to cost too much
                cut.backoff = min(cut.backoff, self._backoff)
        return again


def _thinned(values: Array, most: int) -> Array:
    return values[:: -(-len(values) // most)]
