"""The exchange for families that are not linear.

Descend on a few moments, linearising anew after each step; simulate the result on the whole family;
add moments and cuts where it falls short; repeat until it does not.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...families.capabilities import refine
from ...numerics.arrays import Array
from ...numerics.bases.piecewise import Piecewise
from ...numerics.bases.time_basis import TimeBasis
from ...numerics.cones.allowed import Prices
from ...numerics.cones.programme import Solution
from ...signals.waveform import Waveform
from ...support.progress import progress
from ...verification.verifier import Verifier
from ..contradiction import NoInputError
from ..control_problem import OptimalControlProblem
from ..exchange import GAP, MARGIN, MAX_ROUNDS, WIDEST_MARGIN, Exchange, Iterate
from . import seeds
from .beginnings import RESTARTS, RUGGED, Beginnings
from .descent import Descent
from .economy import economise
from .landscape import Landscape
from .objectives import Objective, Squares, WorstMiss
from .starts import Start
from .tangent import Tangent

# After this many rounds the margin widens, trading a percent of the cost for an end.
PATIENT_ROUNDS = 3
# An error below this share of the first one is as small as an integrator can confirm.
FLOOR = 1e-7
# A saving of less than this share of the cost is not worth another step.
NEGLIGIBLE_SAVING = 1.5e-3
# A sum of squares has converged when a step promises less than this share of it.
SQUARES_GAP = 2e-5
MAX_REVIEWS = 4
# Before the first search, the moments may miss the tolerance by this share.
ROUGHLY = 0.03
# A further descent goes on while it costs less than this many times the best.
PROMISING = 1.1


class OuterLoop(Exchange):
    """One problem on one time basis. Each call goes on from where the last one ended."""

    def __init__(self, ocp: OptimalControlProblem, verifier: Verifier, basis: TimeBasis) -> None:
        super().__init__(ocp, verifier, basis)
        parts = self.transcription, self._moments, self._cuts, self._limits, self.sample_cost
        self._landscape, self._descent = Landscape(ocp, *parts), Descent()
        self._starts = Beginnings(ocp, self.transcription, self._landscape)
        self._here: Tangent | None = None
        self._missed = 0.0  # the tolerance that the last call failed to meet
        self._landscape.refuse_broken_start()

    def start_from(self, signal: Piecewise) -> None:
        """Begin with the input that is nearest to this one, if the model can follow it."""
        self._starts.offer(signal)

    def inherit(self, other: Exchange) -> None:
        assert isinstance(other, OuterLoop)
        latest = other._here or other._starts.next_up
        if latest is None:
            return
        signal = other.transcription.signal(latest.unknowns).pieces
        self.start_from(signal)
        self.transcription.about = seeds.projected(self.transcription, signal)
        self._starts.restarts = other._starts.restarts
        if other._here is not None:
            try:
                super().inherit(other)
            except ValueError:  # on this grid that input is too much for the model
                return
            self._landscape.has_members = True

    def least_cost(self, tol: float, margin: float = MARGIN) -> Iterate | None:
        """A local minimum of the cost with an error of at most `tol`; None if none is found."""
        self._missed = tol
        self._landscape.measure_steps(by_limits=False)
        if settled := self._settled(tol):
            return settled if settled.error + settled.worst.found.uncertainty <= tol else None
        for turn in self._rounds():
            goal = tol * (1 - margin)
            # The first search nearly always finds members that move the input again.
            rough = turn == 0 and self._latest is None
            enough = goal * (1 + (ROUGHLY if rough else margin / 3))
            aim = WorstMiss(self._landscape, GAP / 4, goal, enough, thrifty=True)
            if not aim.met(self._descend(aim, restarts=1)):
                return None
            if (tried := self._simulate(1e-2 * margin * tol)) is None:
                continue
            (iterate, safe), found = tried, tried[0].worst.found
            if found.noise > tol / 2 or (not found.converged and turn > 2 and iterate.error > tol):
                return None
            if safe and iterate.error + found.uncertainty <= tol * (1 - margin / 8):
                self._missed = 0.0
                return iterate
            if not self._moments.add_peaks(iterate.worst, goal) and safe and not rough:
                # The design's own steps are at fault, not a missing member.
                if not refine(self.verifier.family, iterate.moments):
                    margin *= 2
            elif turn >= PATIENT_ROUNDS:
                margin = max(margin, min(1.5 * margin, WIDEST_MARGIN))
            if margin > 0.75:
                break
        return None

    def least_error(self, gap: float = GAP) -> Iterate:
        """A local minimum of the error within the limits, or an input that meets a missed `tol`."""
        tol, self._missed, best, broken, level = self._missed, 0.0, None, 0, 0.0
        self._landscape.measure_steps(by_limits=not tol)
        if settled := self._settled(tol or None):
            return settled
        if (start := self._starts.next_up) and len(start.members):
            best = self._as_it_is(start)
        for turn in self._rounds():
            floor, goal = FLOOR * self._begin().error, tol * (1 - MARGIN)
            aim = WorstMiss(
                self._landscape, gap / 4, goal, max(goal * (1 + MARGIN / 3), floor, level)
            )
            here = self._descend(aim, RESTARTS * (turn == 0))
            # More moments cannot lower the least error, so later rounds only try to regain it.
            level = here.error * (1 + gap / 4)
            if (tried := self._simulate(1e-2 * floor)) is None:
                continue
            (iterate, safe), found = tried, tried[0].worst.found
            if safe and (best is None or iterate.error < best.error):
                best = iterate
            agreed = iterate.error <= (1 + gap) * here.error + floor + 4 * found.noise
            if safe and (agreed or not found.converged):
                break
            broken += bool(here.excess) and not safe
            if (not self._moments.add_peaks(iterate.worst, here.error) and safe) or broken > 1:
                break
            if turn >= PATIENT_ROUNDS:
                gap = max(gap, min(1.5 * gap, WIDEST_MARGIN))
        if best is None:
            raise self._no_input()
        return best

    def least_squares(
        self, misses: Callable[[], tuple[Array, Array]], penalty: float
    ) -> tuple[Waveform, Solution]:
        """A local minimum of ‖G w - f‖² + penalty · energy within the limits."""
        self._landscape.misses, self._landscape.has_members, broken = misses, True, 0
        aim = Squares(self._landscape, SQUARES_GAP, penalty)
        self._choose_starts(None)
        for _ in self._rounds():
            here = self._descend(aim, restarts=1)
            solution = self._solution(0.0)
            u, safe = self._play(solution)
            if safe:
                return u, solution
            if (broken := broken + bool(here.excess)) > 1:
                break
        raise self._no_input()

    def _run(
        self, descent: Descent, here: Tangent, aim: Objective, rival: Tangent | None
    ) -> Tangent:
        """Descend, and if that meets a tolerance that is to be met cheaply, lower the cost."""
        if not (isinstance(aim, WorstMiss) and aim.thrifty):
            return descent.run(here, aim)
        beaten = rival is not None and aim.met(rival)
        ceiling = PROMISING * self._landscape.cost(rival.unknowns) if rival and beaten else np.inf
        here = descent.run(here, aim, ceiling)
        if aim.met(here) and self._landscape.cost(here.unknowns) <= ceiling:
            here, descent.solution = economise(here, aim, NEGLIGIBLE_SAVING)
        return here

    def _descend(self, aim: Objective, restarts: int) -> Tangent:
        """Run from the present input, and from other starts while they are worth a try."""
        fresh, origin = self._here is None, self._begin()
        # On a rugged problem the guide is often the quicker way, so it gets its turn early.
        self._descent.patience = RUGGED if self._starts.guidable else np.inf
        best = self._run(self._descent, origin if fresh else self._present(), aim, None)
        self._descent.patience = np.inf

        def rank(at: Tangent) -> tuple[float, ...]:
            if aim.met(at):
                return 0, self._landscape.cost(at.unknowns)
            return 1, at.excess, aim.value(at, at.unknowns)

        while start := self._starts.another(aim, best, self._descent.setbacks, restarts):
            if start.wanted.shape != best.wanted.shape:
                best = self._landscape.tangent(best.unknowns) or best
            other = self._run(descent := Descent(), start, aim, best)
            # Two descents that end alike have probably found all that there is.
            if abs(other.error - best.error) <= 10 * GAP * best.error and self._starts.restarts > 1:
                self._starts.restarts = RESTARTS
            if rank(other) < rank(best):
                best, self._descent = other, descent
        self._here = best
        for _ in range(MAX_REVIEWS):
            prices = None if self._descent.solution is None else self._descent.solution.prices
            if not self._cuts or not self._landscape.review(prices, bool(self._here.excess)):
                break
            self._here = self._run(self._descent, self._present(), aim, None)
        return self._here

    def _settled(self, tol: float | None) -> Iterate | None:
        """The first start, if it is not worth any steps and keeps the limits."""
        self._choose_starts(tol)
        start = self._starts.next_up
        return self._as_it_is(start) if start and start.settled else None

    def _as_it_is(self, start: Start) -> Iterate | None:
        solution = Solution(start.unknowns, 0.0, 0.0, np.zeros((1, 1)), Prices({}))
        self.transcription.about = start.unknowns
        u, safe = self._play(solution)
        programme = self._landscape.idle_programme()
        return (
            Iterate(self.verifier.find_worst(u), programme, solution, start.members)
            if safe
            else None
        )

    def _choose_starts(self, tol: float | None) -> None:
        if self._starts.choose(tol, None if self._here is None else self._here.unknowns):
            self._here = None

    def _begin(self) -> Tangent:
        """The first input, which is chosen now unless there is a present one."""
        if self._here is None:
            self._here = self._starts.first()
        return self._starts.origin

    def _present(self) -> Tangent:
        """The linearisation about the present input, with all moments and cuts known by now."""
        assert self._here is not None
        self._here = self._landscape.linearised(self._here.unknowns)
        return self._here

    def _solution(self, floor: float) -> Solution:
        """The present input, as the solution of its own programme."""
        assert self._here is not None
        here = self._here if self.transcription.about is self._here.unknowns else self._present()
        return Solution(here.unknowns, here.error, floor, np.zeros(here.wanted.shape), Prices({}))

    def _simulate(self, floor: float) -> tuple[Iterate, bool] | None:
        """Try the present input on the whole family; scale it back if a member cannot follow."""
        solution = self._solution(floor)
        assert self._here is not None
        try:
            return self._try(self._landscape.programme(self._here, 1.0, None), solution, floor)
        except ValueError as error:
            if (member := getattr(error, "member", None)) is None:
                raise
            first = self._begin().unknowns
            self._landscape.add_members(member[None], first)
            for share in (0.99, 0.9, 0.5, 0.0):
                if here := self._landscape.tangent(first + share * (solution.unknowns - first)):
                    self._here = here
                    return None
            raise

    def _no_input(self) -> NoInputError:
        kinds = " and ".join(kind for kind in ("states", "outputs") if kind in self.bounds.kinds)
        return NoInputError(
            f"No input was found that keeps the limits on {kinds or 'the input'}. The family is "
            "not linear, so there may still be one: pass an initial_guess that keeps them, check "
            "that the initial state does, or loosen them."
        )

    def _rounds(self) -> Iterator[int]:
        with progress("designing", "steps") as bar:
            for turn in range(MAX_ROUNDS):

                def show(error: float, turn: int = turn) -> None:
                    bar.note = f"round {turn + 1}, error {error:.3g}"
                    bar.update()

                self._landscape.watcher = show
                yield turn
