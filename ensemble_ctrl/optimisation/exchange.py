"""The loop behind every optimising method.

Solve on a few moments; simulate the result on the whole family; add moments and cuts where it falls
short; repeat until it does not.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..numerics.arrays import Array
from ..numerics.bases.time_basis import TimeBasis
from ..numerics.cones.allowed import Allowed
from ..numerics.cones.miss_cones import MANY_MODES
from ..numerics.cones.programme import Programme, Solution
from ..numerics.cones.sample_cost import SampleCost
from ..signals.waveform import Waveform
from ..support.progress import progress
from ..verification.input_margins import input_margins
from ..verification.verifier import Verifier, WorstCase
from .contradiction import NoInputError, contradiction
from .control_problem import OptimalControlProblem
from .input_limits import InputLimits
from .moment_set import MomentSet
from .path_cuts import PathCuts
from .transcription import Transcription

MAX_ROUNDS = 80
# The moments are held to this share less than the tolerance, which leaves room for the members
# between them.
MARGIN = 2e-3
# A search for the least error ends when the whole family is this close to the moments.
GAP = 4e-3
# After this many rounds the margin widens, trading a percent of energy for an end.
PATIENT_ROUNDS = 8
WIDEST_MARGIN = 2e-2
# With hundreds of modes the margin starts as wide as this share of the energy buys.
MARGIN_COST = 2e-3
# A rehearsal only has to find the peaks roughly.
REHEARSAL_GAP = 6e-2
# Where it misses by this share of its error or more, the finer grid's input may be held back.
BINDING = 0.95
# These limits need no cuts, so a rough solution will do for it, even if it breaks them a little.
ROUGH_KINDS = {"amplitude", "rate", "start", "end", "energy", "magnitude"}


@dataclass(frozen=True, eq=False)
class Iterate:
    """A simulated input that keeps the limits, and the programme that it came from."""

    worst: WorstCase
    programme: Programme
    solution: Solution
    moments: Array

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
        bounds = ocp.bounds
        self.ocp, self.verifier, self.bounds = ocp, verifier, bounds
        self.transcription = Transcription(verifier, basis)
        self._level = 0.0  # about the least error, once that is known
        self._binding = 1.0  # the share of the error from which a peak is passed on
        self._rough = False
        self._latest: Iterate | None = None
        self._last: Programme | None = None
        self._moments = MomentSet(self.transcription)
        self._cuts = PathCuts(self.transcription, bounds)
        self.sample_cost = None
        if ocp.cost != "energy":
            self.sample_cost = SampleCost(
                ocp.cost, self.transcription.basis, self.transcription.centre
            )
        self._limits = (
            InputLimits(self.transcription, bounds, bounds.kinds) if bounds.kinds else None
        )
        if self._limits is not None and self._limits.contradictory:
            raise self._contradiction()

    def least_cost(self, tol: float, margin: float = MARGIN) -> Iterate | None:
        """The least cost with an error of at most `tol`; None if none is found."""
        for turn in self._rounds():
            margin = max(margin, self._affordable_margin(tol, margin) if not turn else 0)
            aim = partial(Programme.least_cost, tol=tol * (1 - margin))
            solved = self._solve(aim, spared=margin * tol)
            if solved is None:
                return None
            iterate, safe = self._try(*solved, floor=1e-3 * margin * tol)
            found = iterate.worst.found
            if found.noise > tol / 2 or (not found.converged and turn > 2 and iterate.error > tol):
                return None
            within = iterate.error + found.uncertainty <= tol * (1 - margin / 8)
            if safe and within:
                return iterate
            added = not within and self._moments.add_peaks(iterate.worst, tol * (1 - margin))
            # Where the solver or rounding misses the moments themselves, more of them do not help.
            slip = max(iterate.solution.error / tol - (1 - margin), found.noise / tol)
            if slip > margin / 2 or (safe and not added):
                margin = max(2 * margin, min(2 * slip, 10 * margin))
            elif turn >= PATIENT_ROUNDS and safe:
                margin = max(margin, min(1.5 * margin, WIDEST_MARGIN))
            if margin > 0.75:
                break
        return None

    def least_error(self, gap: float = GAP) -> Iterate:
        """The least error within the limits."""
        best = None
        for turn in self._rounds():
            solved = self._solve(partial(Programme.least_error, hint=self._level))
            if solved is None:
                break
            floor = max(1e-2 * solved[1].floor, 1e-3 * gap * solved[1].error)
            iterate, safe = self._try(*solved, floor=floor)
            found, solution = iterate.worst.found, iterate.solution
            # A programme scaled for a far larger error gives up too much of it to save energy,
            # which matters unless a rough answer was asked for.
            scaled = turn >= 2 or 0 < self._level < 2 * iterate.error
            misjudged = self._limits is not None and not scaled and gap <= GAP
            self._level = float(np.sqrt((solution.error + solution.floor) * iterate.error))
            if safe and (best is None or iterate.error < (1 + gap / 4) * best.error):
                best = iterate
            settled = iterate.error <= (1 + gap) * solution.error + solution.floor + 4 * found.noise
            done = safe and not misjudged
            if done and (settled or not found.converged):
                break
            if not settled and not self._moments.add_peaks(iterate.worst, solution.error) and done:
                break
            if turn >= PATIENT_ROUNDS:
                gap = max(gap, min(1.2 * gap, WIDEST_MARGIN / 2))
        if best is None:
            raise self._contradiction()
        return best

    def least_squares(
        self, misses: Callable[[], tuple[Array, Array]], penalty: float
    ) -> tuple[Waveform, Solution]:
        """The least ‖G w - f‖² + penalty · energy within the limits, for the `misses()`."""
        equations = misses()
        for _ in range(MAX_ROUNDS):
            solved = self._solve(partial(Programme.least_squares, penalty=penalty), equations)
            if solved is None:
                break
            u, safe = self._play(solved[1])
            if safe:
                return u, solved[1]
        raise self._contradiction()

    def rehearse(self, tol: float | None) -> None:
        """Find the moments and cuts that bind, for an exchange on a finer grid to `inherit`."""
        linear = self.verifier.family.linear
        if tol is None or not self.least_cost(tol):
            # Where a path is free, only an exact solve shows which of its moments can be dropped.
            plain = linear and self.verifier.spec.track is None
            self._rough = plain and set(self.bounds.kinds) <= ROUGH_KINDS
            self.least_error(REHEARSAL_GAP)
        if self._latest is not None and linear:
            self._binding, solution = BINDING, self._latest.solution
            self._moments.note_idle(solution.unknowns, BINDING * solution.error)

    def inherit(self, other: "Exchange") -> None:
        """Start from the moments and cuts that were needed on another grid."""
        worst, above = None, 0.0
        if (latest := other._latest) is not None:
            worst, above = latest.worst, other._binding * latest.solution.error
        self._moments.inherit(other._moments, worst, above)
        self._cuts.inherit(other._cuts)
        if self._limits is not None and other._limits is not None:
            self._limits.inherit(other._limits)
        self._level = other._level

    def _contradiction(self) -> NoInputError:
        return contradiction(self.transcription, self.bounds, self._cuts.rows(with_backoff=False))

    def _rounds(self) -> Iterator[int]:
        with progress("designing", "rounds") as bar:
            for turn in range(MAX_ROUNDS):
                yield turn
                bar.update()

    def _allowed(self, with_backoff: bool = True) -> Allowed | None:
        return None if self._limits is None else self._limits.allowed(self._cuts.rows(with_backoff))

    def _programme(self, misses: tuple[Array, Array] | None = None) -> Programme:
        """A fresh programme, which takes over the last one's singular vectors where it can."""
        rows, wanted = misses or self._moments.misses()
        self._last = Programme(
            rows, wanted, self.transcription.root, None, cost=self.sample_cost, earlier=self._last
        )
        return self._last

    def _affordable_margin(self, tol: float, margin: float) -> float:
        """Where rounds are slow, a wider margin that saves some of them at next to no cost."""
        if margin < MARGIN or self.sample_cost is not None or self._level:
            return 0.0
        programme = self._programme()
        if len(programme.spectrum.values) <= MANY_MODES:
            return 0.0
        return min(MARGIN_COST / programme.elasticity(tol), WIDEST_MARGIN / 2)

    def _solve(
        self,
        aim: Callable[[Programme], Solution | None],
        misses: tuple[Array, Array] | None = None,
        spared: float = 0.0,
    ) -> tuple[Programme, Solution] | None:
        """The cuts' backoffs may cost as much as the error that is `spared` does."""
        programme = self._programme(misses)
        programme.rough = self._rough
        while True:
            programme.allowed = self._allowed()
            solution = aim(programme)
            if exact := solution is None and bool(self._cuts):
                programme.allowed = self._allowed(with_backoff=False)
                solution = aim(programme)
            if solution is None:
                return None
            budget = spared * float(np.linalg.norm(solution.multipliers, axis=1).sum())
            if not self._cuts.review(solution.prices, exact, budget) or (
                self._cuts.rough and not exact
            ):
                return programme, solution

    def _play(self, solution: Solution) -> tuple[Waveform, bool]:
        """The solution's input, and whether it keeps the limits."""
        if self._limits is None or self._rough:
            return self.transcription.signal(solution.unknowns), True
        u = self.transcription.total_signal(self._limits.enforce(solution.unknowns))
        spec = self.verifier.spec
        margins = input_margins(u, self.bounds, spec.horizon, spec.dwell, spec.family.signals.dt)
        kept = all(margin.holds for margin in margins)
        return u, self._cuts.keeps(u) and kept

    def _try(self, programme: Programme, solution: Solution, floor: float) -> tuple[Iterate, bool]:
        u, safe = self._play(solution)
        worst = self.verifier.find_worst(u, floor)
        self._latest = Iterate(worst, programme, solution, self._moments.points)
        return self._latest, safe
