"""Checks what a search found against the family's reference, where it simulated a stand-in."""

from dataclasses import dataclass

import numpy as np

from ..families.family import Family
from ..numerics.arrays import Array
from ..numerics.search import sampling
from ..numerics.search.supremum import Supremum
from .time_peaks import TimePeaks

# A reference may take a second a member.
WORST_MEMBERS = 3
OTHER_MEMBERS = 3


@dataclass(frozen=True, eq=False)
class ReferenceCheck:
    """A few members as the reference has them, the highest first."""

    points: Array
    scores: Array
    differences: Array  # from the stand-in, over all the times that count
    # The highest score that the reference may give any member, as far as these can tell.
    ceiling: float
    window: TimePeaks

    @property
    def difference(self) -> float:
        return float(self.differences.max())


def check(window: TimePeaks, found: Supremum, reference: Family) -> ReferenceCheck:
    """Run the reference at the worst members, and at some that no grid or basis was built on."""
    box = reference.parameters
    if box.listed is None:
        others = box.low + (box.high - box.low) * sampling.sobol(len(box), 2)[:OTHER_MEMBERS]
    else:
        others = box.listed[(len(box.listed) * sampling.sobol(1, 2)[:OTHER_MEMBERS, 0]).astype(int)]
    points = np.unique(np.vstack([found.points[found.peaks[:WORST_MEMBERS]], others]), axis=0)
    exact = window.of(reference)
    values = exact.evaluate(points)
    scores, differences = exact.score(values), window.distance(values, window.evaluate(points))
    order = np.argsort(-scores, kind="stable")
    ceiling = max(scores.max(), found.value + differences.max())
    if box.listed is not None and len(points) == len(box.listed):
        ceiling = scores.max()
    return ReferenceCheck(points[order], scores[order], differences[order], float(ceiling), exact)
