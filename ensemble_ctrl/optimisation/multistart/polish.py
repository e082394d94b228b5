"""Takes the best start to a local optimum by the descent alone, where the SQP would be too slow.

The p of the `merit` rises to 256, so that its norm nears the worst error. Between rounds the whole
family is searched, and the members at which the error peaks are added, as in an exchange method.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...numerics.arrays import Array
from ...numerics.rounding import rounded
from ...problems.limits import Bounds
from ...verification.input_margins import input_margins
from ...verification.verifier import WorstCase
from ..control_problem import GAP, MARGIN
from ..input_limits import InputLimits
from ..transcription import Transcription
from .successive_halving import SMALL, Batch, SuccessiveHalving

# The rising p, with the evaluations that each may take. Only a small error needs the first two.
SMALL_ERROR_ROUNDS = ((4, 500), (16, 250))
ROUNDS = ((64, 150), (256, 150))
# Short rounds at the last p, which bring the whole family in line with the members.
MAX_EXCHANGES, EXCHANGE_EVALUATIONS = 6, 50
SHRINKINGS = (1, 1 - 1e-4, 1 - 1e-3, 1 - 1e-2)


@dataclass(frozen=True, eq=False)
class Result:
    """An input that has been simulated on the whole family."""

    batch: Batch
    unknowns: Array  # the transcription's
    worst: WorstCase
    kept: bool  # whether it keeps the limits on the input
    error: float  # in units of `SuccessiveHalving.unit`

    @property
    def peaks(self) -> Array:
        found = self.worst.found
        return found.points[found.peaks]


class Polish:
    """Turns the descent's samples into inputs of one transcription, and finishes them."""

    def __init__(
        self, halving: SuccessiveHalving, transcription: Transcription, bounds: Bounds
    ) -> None:
        self._halving, self._transcription, self._bounds = halving, transcription, bounds
        self._limits = InputLimits(transcription, bounds, bounds.kinds) if bounds.kinds else None

    def run(self, batch: Batch) -> Result:
        """The least cost within the tolerance; failing that, or without one, the least error."""
        halving, batch = self._halving, batch.best(1)
        goal = halving.tol * (1 - MARGIN)
        for power, evaluations in SMALL_ERROR_ROUNDS * (batch.error < SMALL) + ROUNDS:
            if power in (SMALL_ERROR_ROUNDS[1][0], ROUNDS[1][0]):
                batch = self._with_peaks(self.simulated(batch))
            batch = halving.round(batch, power, evaluations, goal)
        result = self._exchanged(batch, goal)
        if result.error > goal > 0:
            closest = self._exchanged(halving.round(result.batch, *ROUNDS[0], 0.0), 0.0)
            return min(result, closest, key=lambda each: (not each.kept, each.error))
        return result

    def _exchanged(self, batch: Batch, goal: float) -> Result:
        """Descend until the whole family's error is just under `goal`, or that of the members."""
        results, aim = [self.simulated(batch)], goal
        for _ in range(MAX_EXCHANGES):
            last = results[-1]
            agreed = last.error <= (1 + GAP / 2) * last.batch.error
            if last.kept and (goal * (1 - GAP) <= last.error <= goal if goal else agreed):
                break
            batch = self._with_peaks(last)
            if goal:
                # A p-norm lies a little off the worst error, and by much the same share each time.
                share = goal * (1 - GAP / 2) / max(last.batch.error, goal / 2)
                aim *= float(np.clip(rounded(share, 16), 0.98, 1.02))
            batch = self._halving.round(batch, ROUNDS[-1][0], EXCHANGE_EVALUATIONS, aim)
            results.append(self.simulated(batch))
        # Among those that meet the goal, the last is the cheapest.
        return min(results[::-1], key=lambda each: (not each.kept, max(each.error, goal)))

    def _with_peaks(self, result: Result) -> Batch:
        halving, batch = self._halving, result.batch
        peaks = halving.grid.peaks(result.worst, 0.98 * batch.error * halving.unit)
        members, accuracy = np.vstack([batch.members, peaks]), halving.accuracy_for(batch)
        batch.merit.goal = halving.goal(halving.basis, members, accuracy)
        return replace(batch, members=members, accuracy=accuracy)

    def unknowns(self, samples: Array) -> Array:
        """The transcription's unknowns for samples (size, m), with the penalties' slack removed."""
        transcription = self._transcription
        totals = (samples * self._halving.extent.reach).ravel()
        energy = np.sum((transcription.root.matrix @ totals) ** 2)
        if energy > self._bounds.energy:
            totals *= np.sqrt(self._bounds.energy / energy) * (1 - 1e-12)
        if self._limits is None:
            return totals - transcription.centre
        # Clipping to one limit may break another, unless the input is a little smaller.
        for share in SHRINKINGS:
            unknowns = (
                self._limits.enforce(share * totals - transcription.centre) - transcription.centre
            )
            if self._keeps(unknowns):
                break
        return unknowns

    def _keeps(self, unknowns: Array) -> bool:
        u, horizon = self._transcription.signal(unknowns), self._transcription.spec.horizon
        margins = input_margins(u, self._bounds, horizon)
        return all(margin.holds or margin.limit == "step" for margin in margins)

    def simulated(self, batch: Batch) -> Result:
        halving, unknowns = self._halving, self.unknowns(batch.samples[0])
        u = self._transcription.signal(unknowns)
        worst = self._transcription.verifier.find_worst(u, batch.accuracy * halving.unit)
        error = float(rounded(worst.found.value / halving.unit))
        return Result(batch, unknowns, worst, self._keeps(unknowns), error)
