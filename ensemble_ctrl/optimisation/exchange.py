"""The exchange method for semi-infinite programmes, which serves every optimising method.

Solve on a few moments; simulate the result on the whole family; add moments and cuts where it falls
short; repeat until it does not. The inner `Solver` is a cone programme for a linear family, and an
SQP for any other.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array
from ..numerics.bases.time_basis import TimeBasis
from ..numerics.cones.programme import Programme, Solution
from ..numerics.errors import ModelError
from ..numerics.search.supremum import Supremum
from ..signals.waveform import Waveform
from ..support.progress import progress
from ..verification.verifier import Verifier, WorstCase
from .cautious import CautiousSolver
from .control_problem import GAP, MARGIN, OptimalControlProblem
from .convex import ConvexSolver
from .local.solver import LocalSolver
from .quadrature import Quadrature
from .solver import Constraints, Solved, Solver

MAX_ROUNDS = 80
# After this many rounds the margin widens, trading a percent of energy for an end.
PATIENT_ROUNDS = 8
WIDEST_MARGIN = 2e-2
# A channel cost is least once no member exceeds the solver's by this share of what the input gains.
COST_GAP = 2e-4
# A coarse grid only has to find the peaks roughly.
COARSE_GAP = 6e-2
# Where it misses by this share of its error or more, the finer grid's input may be held back.
BINDING = 0.95
# So many members that cannot follow an input become moments, before the model's error is raised.
MAX_FAILURES = 6


@dataclass(frozen=True, eq=False)
class Candidate:
    """A simulated input that keeps the limits, and the solution that it came from."""

    worst: WorstCase
    programme: Programme | None  # for a linear family
    solution: Solution
    moments: Array
    settled: bool = True  # see `Solved`

    @property
    def error(self) -> float:
        return self.worst.found.value

    @property
    def at_floor(self) -> bool:
        """Whether precision, rather than the problem, keeps the error from falling."""
        return self.error <= 100 * self.solution.floor


class Exchange:
    """One problem on one time basis. The moments and cuts gathered serve every later call."""

    def __init__(self, ocp: OptimalControlProblem, verifier: Verifier, basis: TimeBasis) -> None:
        self.ocp, self.verifier = ocp, verifier
        self._constraints = constraints = Constraints(ocp, verifier, basis)
        self.transcription, self._moments = constraints.transcription, constraints.moments
        convex = CautiousSolver if verifier.draws else ConvexSolver
        self._convex = convex(constraints) if verifier.family.linear else None
        self.solver: Solver = self._convex or LocalSolver(constraints)
        self._binding = 1.0  # the share of the error from which a peak is passed on
        self._latest: Candidate | None = None
        self._missed: float | None = None  # the tolerance that the last call failed to meet
        self._failures = 0

    def least_cost(self, tol: float, margin: float = MARGIN) -> Candidate | None:
        """The least cost with an error of at most `tol`; None if none is found."""
        candidate = self._finished(tol) or self._least_cost(tol, margin)
        if candidate is not None and candidate.error + candidate.worst.found.uncertainty <= tol:
            return candidate
        self._missed = tol
        return None

    def _least_cost(self, tol: float, margin: float) -> Candidate | None:
        for turn in self._rounds():
            margin = margin if turn else self._first_margin(tol, margin)
            if (solved := self.solver.least_cost(tol * (1 - margin), margin * tol)) is None:
                if self._constraints.drop_insets():
                    continue
                return None
            if (tried := self._try(solved, floor=1e-3 * margin * tol)) is None:
                continue
            (candidate, safe), found = tried, tried[0].worst.found
            if _undecidable(found, tol, turn):
                return None
            within = found.value + found.uncertainty <= tol * (1 - margin / 8)
            dearer = self._add_dearer(candidate.worst, solved, turn)
            if safe and within:
                if dearer or self.solver.release(solved, tol):
                    continue
                return candidate
            added = not within and self._moments.add_peaks(candidate.worst, tol * (1 - margin))
            slip = max(solved.solution.error / tol - (1 - margin), found.noise / tol)
            margin = self._next_margin(margin, slip, turn, safe, added)
            if margin > 0.75:
                break
        return None

    def _first_margin(self, tol: float, margin: float) -> float:
        """The usual margin, or a wider one where that costs next to nothing: it saves rounds."""
        if self._convex is not None and margin >= MARGIN:
            margin = max(margin, min(self._convex.affordable_margin(tol), WIDEST_MARGIN / 2))
        self._constraints.with_insets = self.verifier.spec.has_ranges
        return margin

    def _next_margin(self, margin: float, slip: float, turn: int, safe: bool, added: bool) -> float:
        """`slip` is the share of the tolerance by which the solver or rounding misses the moments.

        More moments do not help against that. A local solver's first round may also have erred by
        its discretisation, which the next one corrects.
        """
        if slip > margin / 2 or (safe and not added and (turn or self._convex)):
            return max(2 * margin, min(2 * slip, 10 * margin))
        if turn >= PATIENT_ROUNDS and safe:
            return max(margin, min(1.5 * margin, WIDEST_MARGIN))
        return margin

    def _add_dearer(self, worst: WorstCase, solved: Solved, turn: int) -> bool:
        """Add the members whose channel cost is above the solver's. Returns whether to go on."""
        if worst.cost is None or (priced := self._constraints.priced) is None:
            return False
        gap = COST_GAP * 2.0 ** max(turn - PATIENT_ROUNDS, 0)
        level = solved.cost + gap * solved.gain
        # A local solver corrects its discretisation in each round, even without new members.
        inexact = not self._convex and turn < PATIENT_ROUNDS and worst.cost.found.value > level
        return priced.add_peaks(worst.cost, level) or inexact

    def least_error(self, gap: float = GAP) -> Candidate:
        """The least error within the limits."""
        missed, self._missed = self._missed, None
        best = self._finished(missed) or self._least_error(gap)
        for solved in self.solver.alternatives(np.inf if best is None else best.error):
            tried = self._try(solved, 0.0)
            if tried is not None and tried[1] and (best is None or tried[0].error < best.error):
                best = tried[0]
        if best is None:
            raise self.solver.failure()
        return best

    def _least_error(self, gap: float) -> Candidate | None:
        best = None
        for turn in self._rounds():
            if (solved := self.solver.least_error(gap)) is None:
                break
            solution = solved.solution
            floor = max(1e-2 * solution.floor, 1e-3 * gap * solution.error)
            if (tried := self._try(solved, floor)) is None:
                continue
            (candidate, safe), found = tried, tried[0].worst.found
            if safe and (best is None or found.value < (1 + gap / 4) * best.error):
                best = candidate
            settled = found.value <= (1 + gap) * solution.error + solution.floor + 4 * found.noise
            done = self._well_scaled(candidate, turn >= 2 or gap > GAP) and safe
            if done and (settled or not found.converged):
                break
            added = not settled and self._moments.add_peaks(candidate.worst, solution.error)
            if done and not added and (turn > 1 or self._convex):
                break
            if turn >= PATIENT_ROUNDS:
                gap = max(gap, min(1.2 * gap, WIDEST_MARGIN / 2))
        return best

    def _well_scaled(self, candidate: Candidate, roughly: bool) -> bool:
        """A programme scaled for a far larger error gives up too much of it to save energy."""
        if (convex := self._convex) is None:
            return True
        solution, before = candidate.solution, convex.level
        convex.level = float(np.sqrt((solution.error + solution.floor) * candidate.error))
        return roughly or self._constraints.limits is None or 0 < before < 2 * candidate.error

    def least_squares(self, rule: Quadrature, penalty: float) -> tuple[Waveform, Solution]:
        """The least mean squared miss plus `penalty` times the energy, within the limits."""
        for _ in self._rounds():
            if (solved := self.solver.least_squares(rule, penalty)) is None:
                break
            u, safe = self._play(solved)
            if safe:
                return u, solved.solution
        raise self.solver.failure()

    def solve_roughly(self, tol: float | None) -> None:
        """Find the moments and cuts that bind, for an exchange on a finer grid to `inherit`."""
        if tol is None or not self.least_cost(tol):
            self.least_error(COARSE_GAP)
        if self._latest is not None and self._convex is not None:
            self._binding, solution = BINDING, self._latest.solution
            self._moments.note_idle(solution.unknowns, BINDING * solution.error)

    def inherit(self, other: "Exchange") -> None:
        """Start from the moments and cuts that were needed on another grid."""
        worst, above, own, theirs = None, 0.0, self._constraints, other._constraints
        if (latest := other._latest) is not None:
            worst, above = latest.worst, other._binding * latest.solution.error
        own.moments.inherit(theirs.moments, worst, above)
        own.cuts.inherit(theirs.cuts)
        if own.priced is not None and theirs.priced is not None:
            own.priced.add(theirs.priced.points)
        if own.limits is not None and theirs.limits is not None:
            own.limits.inherit(theirs.limits)
        self.solver.inherit(other.solver)

    def _rounds(self) -> Iterator[int]:
        with progress("designing", "rounds") as bar:
            for turn in range(MAX_ROUNDS):
                yield turn
                bar.update()

    def _finished(self, tol: float | None) -> Candidate | None:
        solved = self.solver.finished(tol)
        tried = None if solved is None else self._try(solved, 0.0)
        return tried[0] if tried is not None and tried[1] else None

    def _play(self, solved: Solved) -> tuple[Waveform, bool]:
        """The solution's input, and whether it keeps the limits."""
        constraints, unknowns = self._constraints, solved.solution.unknowns
        if constraints.limits is None:
            return self.transcription.signal(unknowns), True
        u = constraints.played(unknowns)
        return u, constraints.cuts.keeps(u) and constraints.allows(unknowns)

    def _try(self, solved: Solved, floor: float) -> tuple[Candidate, bool] | None:
        """Simulate the whole family. A member that cannot follow becomes a moment: then None."""
        try:
            u, safe = self._play(solved)
            worst = self.verifier.find_worst(u, floor)
        except ModelError as error:
            self._failures += 1
            if self._convex is not None or error.member is None or self._failures > MAX_FAILURES:
                raise
            self._moments.add_members(error.member[None])
            return None
        self._latest = Candidate(
            worst, solved.programme, solved.solution, solved.members, solved.settled
        )
        return self._latest, safe


def _undecidable(found: Supremum, tol: float, turn: int) -> bool:
    """Whether rounding, or a search that does not converge, keeps any input from passing."""
    return found.noise > tol / 2 or (not found.converged and turn > 2 and found.value > tol)
