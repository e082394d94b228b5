"""The moments that an exchange has gathered, and their equations."""

import numpy as np

from ..numerics.arrays import Array
from ..verification.verifier import WorstCase
from .transcription import Transcription

FIRST_MOMENTS = {1: 17, 2: 25, 3: 27}  # by the number of parameters
FIRST_SAMPLED_MOMENTS = 32
FIRST_DWELL_TIMES = 5
NEW_MOMENTS = 200


class MomentSet:
    """A moment is a member and a time: the horizon, or a time during the dwell."""

    def __init__(self, transcription: Transcription) -> None:
        self._transcription = transcription
        self._known: dict[tuple[float, ...], None] = {}
        self._blocks: list[tuple[Array, Array]] = []
        self._refinements = transcription.verifier.refinements

    @property
    def points(self) -> Array:
        """The distinct members."""
        return np.unique(np.array(list(self._known))[:, :-1], axis=0)

    def misses(self) -> tuple[Array, Array]:
        """G and f of all moments, starting with a spread of them if there are none yet."""
        if self._refinements != self._transcription.verifier.refinements:
            self.relinearise()
        if not self._blocks:
            self._add_first()
        rows, wanted = zip(*self._blocks, strict=True)
        return np.concatenate(rows), np.concatenate(wanted)

    def relinearise(self) -> None:
        """Take all rows anew, about the transcription's present input."""
        self._refinements = self._transcription.verifier.refinements
        if self._known:
            keys = np.array(list(self._known))
            self._blocks = [self._transcription.misses(keys[:, :-1], keys[:, -1])]

    def add_members(self, points: Array, window_times: int = FIRST_DWELL_TIMES) -> None:
        """Add these members at a spread of the times that count, in place of a first choice."""
        for time in self._transcription.spec.window(window_times):
            self._add(points, np.full(len(points), time))

    def inherit(self, other: "MomentSet") -> None:
        if other._known:
            keys = np.array(list(other._known))
            self._add(keys[:, :-1], keys[:, -1])

    def add_peaks(self, worst: WorstCase, above: float) -> bool:
        """Add the local maxima of the error that exceed `above`. Returns whether any was new."""
        found = worst.found
        peaks = found.peaks[found.scores[found.peaks] > above]
        if not len(peaks):
            return False
        summits = worst.window.summits(found.points[peaks], above, NEW_MOMENTS)
        points, times, spec = summits.points, summits.times, self._transcription.spec
        if points.shape[1] == 1 and spec.family.parameters.listed is None and not spec.dwell:
            # The next peak will lie to one side of this one; flanking it now saves a round.
            known = self.points[:, 0]
            after = np.clip(np.searchsorted(known, points[:, 0]), 1, len(known) - 1)
            flanks = [(points + known[index, None]) / 2 for index in (after - 1, after)]
            self._add(np.vstack(flanks), np.tile(times, 2))
        return self._add(points, times)

    def _add_first(self) -> None:
        spec, search = self._transcription.spec, self._transcription.verifier.search
        box = spec.family.parameters
        count = FIRST_MOMENTS.get(len(box), FIRST_SAMPLED_MOMENTS)
        if len(box) == 1 and box.listed is None:
            # Three moments in each turn of the response, or the first rounds only discover them.
            (edges,), (phase,) = search.patches
            count += int(min(phase * (len(edges) - 1) / 2, 2000))
        self.add_members(box.sample(count))

    def _add(self, points: Array, times: Array) -> bool:
        keys = list(map(tuple, np.column_stack([points, times]).tolist()))
        new = np.zeros(len(keys), dtype=bool)
        for k, key in enumerate(keys):
            new[k], self._known[key] = key not in self._known, None
        self._transcription.require_room(len(self._known))
        if new.any():
            self._blocks.append(self._transcription.misses(points[new], times[new]))
        return bool(new.any())
