"""Limits on states and outputs, imposed at the members and times where they were found broken."""

import numpy as np
from scipy import sparse

from ..model.input_signal import InputSignal
from ..model.limits import Bounds
from ..numerics.allowed import Prices, Rows
from ..verification.margins import PATH_ROUNDING, Excursions
from .transcription import Transcription

# A cut stays inside its limit by this share, so that finitely many keep the whole path inside.
BACKOFF = 1e-4
LEAST_BACKOFF = 1e-9
# The share of the objective that the backoffs may cost.
BACKOFF_COST = 2e-3
CUTS_PER_ROUND = 80


class PathCuts:
    def __init__(self, transcription: Transcription, bounds: Bounds) -> None:
        self._transcription, self._bounds = transcription, bounds
        self.rows: dict[str, Rows] = {}
        self._least: dict[str, list[float]] = {}

    def keeps(self, u: InputSignal) -> bool:
        """Whether an input keeps the limits. Where it does not, cuts are added."""
        found = self._transcription.inspector.excursions(
            u, self._bounds, PATH_ROUNDING, CUTS_PER_ROUND
        )
        broken = [excursions for excursions in found if not excursions.margin.holds]
        for excursions in broken:
            self._cut(excursions)
        return not broken

    def _cut(self, found: Excursions) -> None:
        kind, summits = found.kind, found.summits
        chosen = np.flatnonzero(summits.heights > PATH_ROUNDING)
        channels, signs, sizes = found.channels[chosen], found.signs[chosen], found.sizes[chosen]
        parts = [
            self._transcription.affine(
                summits.points[[k]], summits.times[k], kind, found.channels[[k]]
            )
            for k in chosen
        ]
        matrix, offsets = (np.concatenate(part)[:, 0] for part in zip(*parts, strict=True))
        low, high = getattr(self._bounds, kind)[channels].T - offsets
        # A path that has only just left a limit cannot stay far inside it, and breaks it by little.
        backoff = sizes * np.clip(summits.heights[chosen], LEAST_BACKOFF, BACKOFF)
        new = Rows(
            sparse.csr_array(matrix),
            np.where(signs < 0, low, -np.inf),
            np.where(signs > 0, high, np.inf),
            backoff,
        )
        if (old := self.rows.get(kind)) is not None:
            vectors = (
                np.append(getattr(old, name), getattr(new, name))
                for name in ("low", "high", "backoff")
            )
            new = Rows(sparse.vstack([old.matrix, new.matrix], format="csr"), *vectors)
        self.rows[kind] = new
        self._least.setdefault(kind, []).extend(LEAST_BACKOFF * sizes)

    def relax(self, prices: Prices | None) -> bool:
        """Shrink the backoffs that cost too much, or all if they left no solution.

        Returns whether any changed.
        """
        changed = False
        for kind, rows in self.rows.items():
            costly = np.ones(len(rows.low), dtype=bool)
            if prices is not None:
                costs = np.abs(prices.rows[kind]) * rows.backoff
                costly = (costs.sum() > BACKOFF_COST) & (costs > costs.max() / 10)
            shrunk = np.maximum(rows.backoff / (100 if prices is None else 5), self._least[kind])
            backoff = np.where(costly, shrunk, rows.backoff)
            changed |= bool((backoff < rows.backoff).any())
            self.rows[kind] = Rows(rows.matrix, rows.low, rows.high, backoff)
        return changed
