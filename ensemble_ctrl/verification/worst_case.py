"""Searches a family for the member that scores highest, by the method that suits its parameters."""

from functools import cached_property

import numpy as np

from ..families.family import Family
from ..families.parameters import MAX_GRID_AXES
from ..numerics.arrays import Array
from ..numerics.search import sampling, supremum
from ..numerics.search.supremum import Evaluate, Score, Supremum
from ..numerics.stepping import resolution
from ..signals.waveform import Waveform
from ..support.progress import progress
from .patches import first_patches


class WorstCaseSearch:
    """Searches one family over one span of time, as often as asked."""

    def __init__(self, family: Family, duration: float) -> None:
        self._family, self._duration = family, duration
        self._box = family.parameters
        self._latest: tuple[Waveform, tuple[list[Array], Array]] | None = None

    @property
    def method(self) -> str:
        if self._box.listed is not None:
            return "exhaustive"
        return "adaptive" if len(self._box) <= MAX_GRID_AXES else "sampled"

    @cached_property
    def patches(self) -> tuple[list[Array], Array]:
        """Cuts along each axis fine enough for every resonance, and the phase within a patch."""
        return first_patches(self._family, self._duration)

    def _patches_under(self, u: Waveform | None) -> tuple[list[Array], Array]:
        """The `patches`, which depend on the input unless the family is linear."""
        if u is None or self._family.linear:
            return self.patches
        if self._latest is None or self._latest[0] is not u:
            self._latest = u, first_patches(self._family, self._duration, u)
        return self._latest[1]

    def maximise(
        self,
        evaluate: Evaluate,
        score: Score,
        *,
        u: Waveform | None = None,
        floor: float = 0,
        accuracy: float = 0,
        dense: bool = False,
    ) -> Supremum:
        """As `supremum.search`. With `dense`, members are cheap enough for a closer first look."""
        box = self._box
        with progress("searching", "members") as bar:

            def counted(points: Array) -> Array:
                values = evaluate(points)
                bar.update(len(points))
                return values

            if box.listed is not None:
                return sampling.exhaust(counted, score, box.listed)
            if self.method == "sampled":
                return sampling.sample_and_climb(counted, score, box.low, box.high)
            accuracy = max(accuracy, self._family.scatter)
            edges, phases = self._patches_under(u)
            if dense and len(box) == 1 and len(edges[0]) <= 3 and not self._family.scatter:
                # 129 members make a smooth plot, and notice features that no eigenvalue announces.
                halves = edges[0] if len(edges[0]) == 3 else np.insert(edges[0], 1, box.centre[0])
                edges, phases = [halves], np.array([resolution.PHASE_PER_PATCH])
            return supremum.search(counted, score, edges, phases, floor=floor, accuracy=accuracy)
