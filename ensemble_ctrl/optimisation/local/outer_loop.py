"""The exchange for families that are not linear.

Descend on a few moments, linearising anew after each step; simulate the result on the whole family;
add moments and cuts where it falls short; repeat until it does not.
"""

from collections.abc import Callable, Iterator
from copy import copy

import numpy as np

from ...numerics.arrays import Array
from ...numerics.bases.piecewise import Piecewise
from ...numerics.bases.time_basis import TimeBasis
from ...numerics.cones.allowed import Prices
from ...numerics.cones.programme import Programme, Proximal, Solution
from ...problems.costs import cost_of
from ...signals.waveform import Waveform
from ...support.progress import progress
from ...verification.verifier import Verifier
from ..contradiction import NoInputError
from ..control_problem import OptimalControlProblem
from ..exchange import GAP, MARGIN, MAX_ROUNDS, WIDEST_MARGIN, Exchange, Iterate
from . import seeds
from .descent import Descent
from .economy import economise
from .objectives import Squares, WorstMiss
from .starts import Start, promising_starts
from .tangent import Tangent, with_room

# Members to begin with, for one parameter; the search adds what is missing.
FIRST_MEMBERS = 13
# How many seeded starts follow a descent that stalls: towards a tolerance, and in all.
QUICK_RESTARTS, RESTARTS = 1, 4
# After this many rounds the margin widens, trading a percent of the cost for an end.
PATIENT_ROUNDS = 3
# An error below this share of the first one is as small as an integrator can confirm.
FLOOR = 1e-7
# A saving of less than this share of the cost is not worth another step.
NEGLIGIBLE_SAVING = 1.5e-3
# A sum of squares has converged when a step promises less than this share of it.
SQUARES_GAP = 2e-5


class OuterLoop(Exchange):
    """One problem on one time basis. Each call goes on from where the last one ended."""

    def __init__(self, ocp: OptimalControlProblem, verifier: Verifier, basis: TimeBasis) -> None:
        super().__init__(ocp, verifier, basis)
        self._descent = Descent()
        self._misses: Callable[[], tuple[Array, Array]] = self._moment_misses
        self._here: Tangent | None = None
        self._given: list[Array] = []  # inputs to start from, ahead of any of our own
        self._starts: list[Start] | None = None
        self._restarts, self._goal, self._settled = 0, 0.0, False
        self._origin: Tangent | None = None
        self._report: Callable[[float], None] = lambda error: None
        if ocp.guess is not None:
            self.start_from(ocp.guess.pieces)

    def start_from(self, signal: Piecewise) -> None:
        """Begin with the input that is nearest to this one."""
        self._given.insert(0, seeds.projected(self.transcription, signal))

    def inherit(self, other: Exchange) -> None:
        assert isinstance(other, OuterLoop)
        if other._here is None:
            return
        self.start_from(other.transcription.signal(other._here.unknowns).pieces)
        self.transcription.about = self._given[0]
        try:
            super().inherit(other)
        except ValueError:  # on this grid that input is too much for the model
            self._given.pop(0)
        else:
            self._starts, self._restarts = [], other._restarts

    def least_cost(self, tol: float, margin: float = MARGIN) -> Iterate | None:
        """A local minimum of the cost with an error of at most `tol`; None if none is found."""
        self._settled = False
        for turn in self._rounds():
            goal = tol * (1 - margin)
            aim = WorstMiss(self, GAP / 4, goal, goal * (1 + margin / 3))
            here = self._approach(aim, QUICK_RESTARTS)
            if not aim.met(here):
                self._goal = goal
                return None
            self._here, self._descent.solution = economise(here, aim, NEGLIGIBLE_SAVING)
            iterate, safe = self._simulate(floor=1e-2 * margin * tol)
            if iterate is None:
                return None
            found = iterate.worst.found
            if found.noise > tol / 2 or (not found.converged and turn > 2 and iterate.error > tol):
                return None
            if safe and iterate.error + found.uncertainty <= tol * (1 - margin / 8):
                return iterate
            if not self._moments.add_peaks(iterate.worst, goal) and safe:
                margin *= 2  # the design's own steps are at fault, not a missing member
            elif turn >= PATIENT_ROUNDS:
                margin = max(margin, min(1.5 * margin, WIDEST_MARGIN))
            if margin > 0.75:
                break
        return None

    def least_error(self, gap: float = GAP) -> Iterate:
        """A local minimum of the error within the limits, or an input that meets a missed `tol`."""
        best, goal, self._goal = None, self._goal, 0.0
        self._begin(goal or None)
        for turn in self._rounds():
            assert self._origin is not None
            floor = FLOOR * self._origin.error
            if not self._settled:
                aim = WorstMiss(self, gap / 4, goal, max(goal * (1 + MARGIN / 3), floor))
                self._approach(aim, RESTARTS if turn == 0 else 0)
            iterate, safe = self._simulate(floor=1e-2 * floor)
            if iterate is None:
                break
            found, error = iterate.worst.found, iterate.solution.error
            if safe and (best is None or iterate.error < best.error):
                best = iterate
            agreed = iterate.error <= (1 + gap) * error + floor + 4 * found.noise
            if safe and (self._settled or agreed or not found.converged):
                break
            self._settled = False
            if not self._moments.add_peaks(iterate.worst, error) and safe:
                break
            if (
                not safe
                and self._present().excess
                and turn > PATIENT_ROUNDS
                and not self._mendable()
            ):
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
        self._misses, first = misses, self._here is None
        self._begin(None)
        aim = Squares(self, SQUARES_GAP, penalty)
        for turn in self._rounds():
            here = self._descent.run(self._present(), aim)
            # Perhaps the linearisation could not move.
            stuck = first and not turn and self._origin and here.error > self._origin.error / 2
            if stuck and (start := self._restart(None)) is not None:
                other = Descent().run(start, aim)
                here = min(here, other, key=lambda at: (at.excess, aim.value(at, at.unknowns)))
            self._here = here
            solution = self._solution(0.0)
            u, safe = self._play(solution)
            if safe:
                return u, solution
            if here.excess:
                break
        raise self._no_input()

    # What a descent asks for.

    def tangent(self, unknowns: Array) -> Tangent | None:
        try:
            return self._linearised(unknowns)
        except ValueError:
            return None

    def programme(self, tangent: Tangent, mended: float, proximal: Proximal | None) -> Programme:
        programme = copy(tangent.programme)
        programme.allowed = (
            None if self._limits is None else self._limits.allowed(tangent.eased_cuts(mended))
        )
        programme.cost, programme.proximal = self.sample_cost, proximal
        return programme

    def cost(self, unknowns: Array) -> float:
        if self.ocp.cost != "energy":
            return cost_of(self.transcription.signal(unknowns), self.ocp.cost)
        return float(np.sum((self.transcription.root.matrix @ unknowns) ** 2))

    def _moment_misses(self) -> tuple[Array, Array]:
        self._moments.relinearise()
        return self._moments.misses()

    def _linearised(self, unknowns: Array) -> Tangent:
        transcription, root = self.transcription, self.transcription.root
        if self._limits is not None:
            unknowns = self._limits.enforce(unknowns) - transcription.centre
        transcription.about = unknowns
        rows, wanted = self._misses()
        self._cuts.relinearise()
        sizes = self._cuts.sizes()
        cuts = {
            kind: with_room(own, sizes[kind], root, unknowns)
            for kind, own in self._cuts.rows().items()
        }
        tangent = Tangent(unknowns, rows, wanted, root, cuts, sizes)
        self._report(tangent.error)
        return tangent

    def _present(self) -> Tangent:
        """The linearisation about the present input, with all moments and cuts known by now."""
        assert self._here is not None
        self._here = self._linearised(self._here.unknowns)
        return self._here

    def _within_limits(self, unknowns: Array) -> Array:
        """The nearest input that keeps the limits on the input itself."""
        if self._limits is None or (allowed := self._limits.allowed({})).contains(unknowns):
            return unknowns
        root = self.transcription.root
        direction = (root.matrix.T @ (root.matrix @ np.ones(len(unknowns))))[None, None]
        nearest = Programme(0 * direction, np.zeros((1, 1)), root, allowed, Proximal(unknowns, 1e9))
        if (solution := nearest.least_energy(1.0)) is None:
            raise self._contradiction()
        return solution.unknowns

    def _begin(self, tol: float | None) -> bool:
        """Choose the first input, unless there is one. Returns whether it is new."""
        if self._here is not None:
            return False
        failure = None
        for unknowns in self._first_inputs(tol):
            try:
                self._here = self._origin = self._linearised(self._within_limits(unknowns))
            except NoInputError:
                raise
            except ValueError as error:
                failure = failure or error
                if self.ocp.guess is not None and len(self._given) == 1:
                    raise  # the user's own input
            else:
                return True
        raise ValueError(
            f"No input was found to start from. {failure} Or pass an initial_guess that every "
            "member can follow."
        ) from failure

    def _first_inputs(self, tol: float | None) -> Iterator[Array]:
        yield from self._given
        if start := self._next_start(tol):
            self._settled = start.settled
            yield start.unknowns
            self._settled = False
        yield np.zeros(len(self.transcription.centre))
        middle = None
        if self._limits is not None and np.isfinite(self._limits.high - self._limits.low).all():
            middle = (self._limits.low + self._limits.high).ravel() / 2 - self.transcription.centre
        yield from seeds.constants(self.transcription, middle)

    def _next_start(self, tol: float | None) -> Start | None:
        if self._starts is None:
            self._starts = promising_starts(self.ocp, self.transcription, tol)
            self._restarts = RESTARTS if self._starts else self._restarts
        if not self._starts:
            return None
        start = self._starts.pop(0)
        self.transcription.about = start.unknowns
        self._moments.add_members(start.members)
        return start

    def _restart(self, tol: float | None, most: int = RESTARTS) -> Tangent | None:
        """Another input to descend from, while there is one."""
        if start := self._next_start(tol):
            return self.tangent(self._within_limits(start.unknowns))
        assert self._origin is not None
        if self._restarts >= most or (origin := self.tangent(self._origin.unknowns)) is None:
            return None
        self._restarts += 1
        direction = seeds.wave(self.transcription, self._restarts - 1)
        return seeds.stirred(origin, direction, lambda w: self.tangent(self._within_limits(w)))

    def _approach(self, aim: WorstMiss, restarts: int) -> Tangent:
        """Descend towards the goal from the present input, and from others if that stalls."""
        here = self._here if self._begin(aim.goal or None) else self._present()
        assert here is not None
        best = self._descent.run(here, aim)
        while restarts and not aim.met(best):
            members = len(best.wanted)
            if (start := self._restart(aim.goal or None, restarts)) is None:
                break
            if len(start.wanted) != members:
                best = self.tangent(best.unknowns) or best
            descent = Descent()
            other = descent.run(start, aim)
            # Two descents that end alike have probably found all that there is.
            alike = abs(other.error - best.error) <= 10 * aim.gap * best.error
            if (other.excess, other.error) < (best.excess, best.error):
                best, self._descent = other, descent
            if alike and self._restarts > 1:
                self._restarts = RESTARTS
        self._here = best
        return best

    def _mendable(self) -> bool:
        here = self._here
        assert here is not None
        return self.programme(here, 0.1, None).least_error(here.error) is not None

    def _solution(self, floor: float) -> Solution:
        """The present input, as the solution of its own programme."""
        here, last = self._here, self._descent.solution
        assert here is not None
        if self.transcription.about is not here.unknowns:
            here = self._present()
        prices = Prices({})
        if last is not None and all(
            len(last.prices.rows.get(kind, ())) == len(rows.high)
            for kind, rows in here.cuts.items()
        ):
            prices = last.prices
            self._cuts.review(prices, False)
        return Solution(here.unknowns, here.error, floor, np.zeros(here.wanted.shape), prices)

    def _simulate(self, floor: float) -> tuple[Iterate | None, bool]:
        solution = self._solution(floor)
        assert self._here is not None
        return self._try(self.programme(self._here, 1.0, None), solution, floor)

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

                def report(error: float, turn: int = turn) -> None:
                    bar.set_postfix_str(f"round {turn + 1}, error {error:.3g}", refresh=False)
                    bar.update()

                self._report = report
                yield turn
