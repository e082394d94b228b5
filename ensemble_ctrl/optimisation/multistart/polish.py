"""Take the best start to a local optimum over the whole family, adding members where it peaks."""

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
from .tournament import SMALL, Field, Tournament

# The rising p, with the evaluations that each may take. Only a small error needs the first two.
SLOW_RUNGS = ((4, 500), (16, 250))
RUNGS = ((64, 150), (256, 150))
# Short rounds at the last p, which bring the whole family in line with the members.
LANDINGS, LANDING = 6, 50
SHRINKINGS = (1, 1 - 1e-4, 1 - 1e-3, 1 - 1e-2)


@dataclass(frozen=True, eq=False)
class Result:
    """An input that has been simulated on the whole family."""

    field: Field
    unknowns: Array  # the transcription's
    worst: WorstCase
    kept: bool  # whether it keeps the limits on the input
    error: float  # in the tournament's unit

    @property
    def peaks(self) -> Array:
        found = self.worst.found
        return found.points[found.peaks]


class Polish:
    """Turns the descent's samples into inputs of one transcription, and finishes them."""

    def __init__(
        self, tournament: Tournament, transcription: Transcription, bounds: Bounds
    ) -> None:
        self._tournament, self._transcription, self._bounds = tournament, transcription, bounds
        self._limits = InputLimits(transcription, bounds, bounds.kinds) if bounds.kinds else None

    def run(self, field: Field) -> Result:
        """The least cost within the tolerance; failing that, or without one, the least error."""
        tournament, field = self._tournament, field.best(1)
        goal = tournament.tol * (1 - MARGIN)
        for power, evaluations in SLOW_RUNGS * (field.error < SMALL) + RUNGS:
            if power in (SLOW_RUNGS[1][0], RUNGS[1][0]):
                field = self._with_peaks(self.simulated(field))
            field = tournament.round(field, power, evaluations, goal)
        result = self._landed(field, goal)
        if result.error > goal > 0:
            closest = self._landed(tournament.round(result.field, *RUNGS[0], 0.0), 0.0)
            return min(result, closest, key=lambda each: (not each.kept, each.error))
        return result

    def _landed(self, field: Field, goal: float) -> Result:
        """Descend until the whole family's error is just under `goal`, or that of the members."""
        results, aim = [self.simulated(field)], goal
        for _ in range(LANDINGS):
            last = results[-1]
            agreed = last.error <= (1 + GAP / 2) * last.field.error
            if last.kept and (goal * (1 - GAP) <= last.error <= goal if goal else agreed):
                break
            field = self._with_peaks(last)
            if goal:
                # A p-norm lies a little off the worst error, and by much the same share each time.
                share = goal * (1 - GAP / 2) / max(last.field.error, goal / 2)
                aim *= float(np.clip(rounded(share, 16), 0.98, 1.02))
            field = self._tournament.round(field, RUNGS[-1][0], LANDING, aim)
            results.append(self.simulated(field))
        # Among those that meet the goal, the last is the cheapest.
        return min(results[::-1], key=lambda each: (not each.kept, max(each.error, goal)))

    def _with_peaks(self, result: Result) -> Field:
        tournament, field = self._tournament, result.field
        peaks = tournament.grid.peaks(result.worst, 0.98 * field.error * tournament.unit)
        members, accuracy = np.vstack([field.members, peaks]), tournament.accuracy_for(field)
        field.merit.goal = tournament.goal(tournament.basis, members, accuracy)
        return replace(field, members=members, accuracy=accuracy)

    def unknowns(self, samples: Array) -> Array:
        """The transcription's unknowns for samples (size, m), with the penalties' slack removed."""
        transcription = self._transcription
        totals = (samples * self._tournament.extent.reach).ravel()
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

    def simulated(self, field: Field) -> Result:
        tournament, unknowns = self._tournament, self.unknowns(field.samples[0])
        u = self._transcription.signal(unknowns)
        worst = self._transcription.verifier.find_worst(u, field.accuracy * tournament.unit)
        error = float(rounded(worst.found.value / tournament.unit))
        return Result(field, unknowns, worst, self._keeps(unknowns), error)
