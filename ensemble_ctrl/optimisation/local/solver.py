"""The exchange's solver for families that are not linear: the SQP, from one start or several."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ...numerics.arrays import Array
from ...numerics.bases.piecewise import Piecewise
from ...numerics.cones.allowed import Prices
from ...numerics.cones.programme import Solution
from ...numerics.cones.room import beyond
from ...numerics.errors import ModelError
from ...numerics.shooting.multiple_shooting import MultipleShooting
from ...numerics.shooting.protocol import Probes
from ...numerics.sqp.iteration import Inputs
from ...numerics.sqp.method import SQP, UnboundedError
from ...numerics.sqp.objective import Aim, Cost, LeastCost, LeastError, LeastSquares
from ...numerics.sqp.programme import Misses, Priced
from ...support.progress import progress
from ..contradiction import NoInputError, contradiction, unbounded
from ..multistart.proposals import Proposal, proposals
from ..quadrature import Quadrature
from ..solver import Constraints, Solved
from . import starts
from .descent import Demands, Descent
from .shooting import AnyShooting, shooting_for, simulated

# Members to begin with along one parameter, besides one for every two radians of the response.
FIRST_MEMBERS, MAX_FIRST_MEMBERS = 5, 2000
# An error below this share of the move is as small as an integrator can confirm.
FLOOR = 1e-7
# A first descent of more steps than this has wandered, so a second start is tried beside it.
LABORIOUS = 25
# A channel cost is settled to this share of its change over the move: it is what users compare.
PRICED_GAP = 1e-4
# So many starts are seeded, and so many steady inputs are tried.
SEEDS = STEADY_INPUTS = 4
# A seed is scaled down at most so many times, until the misses are within so many moves.
SHRINKINGS, SEEDED_MOVES = 10, 3
# Errors within this share of each other are taken for the same optimum.
ALIKE = 0.04


class LocalSolver:
    """Each call goes on from where the last one ended."""

    def __init__(self, constraints: Constraints) -> None:
        self._constraints, self._transcription = constraints, constraints.transcription
        ocp, limits, basis = constraints.ocp, constraints.limits, constraints.transcription.basis
        _refuse_broken_start(constraints)
        endless = np.full((basis.size, len(self._transcription.inputs)), np.inf)
        self._box = np.array([-endless, endless] if limits is None else [limits.low, limits.high])
        allowed = None if limits is None else limits.allowed({})
        longest = ocp.bounds.magnitude.widest[0, 1]
        spans = np.minimum((self._box[1] - self._box[0]).max(axis=0), longest)
        self._inputs = Inputs(
            Cost(self._transcription.root, constraints.cost, constraints.priced is not None),
            allowed,
            spans,
        )
        self._members: dict[tuple[float, ...], int] = {}
        self._given = None if ocp.guess is None else self._transcription.nearest(ocp.guess.pieces)
        self._from_user = ocp.guess is not None
        self._proposals: list[Proposal] = []
        self._proposed_for: tuple[float | None] | None = None
        self._best: Descent | None = None
        self._untried: Iterator[Descent] | None = None
        self._seen: list[Array] = []  # inputs that no result may be worse than
        self._prefers_single = False  # whether single shooting has succeeded where multiple did not
        self._demands: Demands
        self._unit = 0.0
        self._watcher: Callable[[float], None] = lambda error: None

    def start_from(self, signal: Piecewise) -> None:
        self._given, self._from_user = self._transcription.nearest(signal), False

    def inherit(self, other: object) -> None:
        assert isinstance(other, LocalSolver)
        latest = other._best or next(iter(other._proposals), None)
        if latest is not None:
            self.start_from(other._transcription.signal(latest.unknowns).pieces)

    def finished(self, tol: float | None) -> Solved | None:
        if self._proposed_for != (tol,):
            given = self._given if self._best is None else self._best.unknowns
            if given is None and self._proposals:
                given = self._proposals[0].unknowns
            self._proposed_for = (tol,)
            self._proposals = proposals(self._constraints.ocp, self._transcription, tol, given)
            if self._proposals:
                self._best = self._untried = None
                self._seen.append(self._proposals[0].unknowns)
            else:
                self._given = given
        first = next(iter(self._proposals), None)
        if first is None or not first.settled:
            return None
        return self._solved(first.unknowns, 0.0, first.members)

    def least_cost(self, goal: float, spared: float) -> Solved | None:
        aim = LeastCost(goal, spared / goal / 4)
        if self._constraints.priced is not None:
            aim = replace(aim, gap=PRICED_GAP)
        try:
            best = self._descend(aim, spared=spared)
        except UnboundedError:
            raise unbounded(self._constraints.ocp) from None
        if not best.meets(aim):
            return None
        solved, priced = self._solved(best.unknowns, best.error), self._demands.priced
        if priced is None:
            return solved
        gain = abs(best.cost - priced.start)
        return replace(solved, cost=best.cost, gain=gain, settled=not best.stuck)

    def release(self, solved: Solved, tol: float) -> bool:
        return False

    def least_error(self, gap: float) -> Solved | None:
        self._gather()
        best = self._descend(LeastError(FLOOR * self._unit, gap / 4))
        return None if best.excess else self._solved(best.unknowns, best.error)

    def least_squares(self, rule: Quadrature, penalty: float) -> Solved | None:
        self.finished(None)
        self._gather(rule)
        best = self._descend(LeastSquares(penalty, FLOOR * self._unit), rule)
        return None if best.excess else self._solved(best.unknowns, best.error)

    def alternatives(self, below: float) -> Iterator[Solved]:
        seen, self._seen = self._seen, []
        self._gather()
        for unknowns in seen:
            with suppress(ModelError):
                if (error := self._error(unknowns)) < below:
                    yield self._solved(unknowns, error)

    def failure(self) -> NoInputError:
        bounds = self._constraints.ocp.bounds
        if self._inputs.allowed is not None and self._inputs.allowed.empty():
            return contradiction(self._transcription, bounds, {})
        kinds = " and ".join(kind for kind in ("states", "outputs") if kind in bounds.kinds)
        return NoInputError(
            f"No input was found that keeps the limits on {kinds or 'the input'}. The family is "
            "not linear, so there may still be one: pass an initial_guess that keeps them, check "
            "that the initial state does, or loosen them."
        )

    def _solved(self, unknowns: Array, error: float, members: Array | None = None) -> Solved:
        solution = Solution(unknowns, error, FLOOR * self._unit, np.zeros((1, 1)), Prices({}))
        return Solved(solution, None, self._demands.points if members is None else members)

    def _descend(self, aim: Aim, rule: Quadrature | None = None, spared: float = 0.0) -> Descent:
        """The best of the present descent, continued, and of those starts that are worth a try."""
        self._gather(rule, spared)
        if self._untried is None:
            self._untried = self._starts()
        fresh = self._best is None
        with progress("descending", "steps") as bar, np.errstate(all="ignore"):

            def show(error: float) -> None:
                bar.note = f"error {error:.3g}"
                bar.update()

            self._watcher = show
            spares: list[Descent] = []
            best, others = self._finish(self._best or next(self._untried), aim), 0
            while self._doubtful(best, aim, fresh, others) and (other := next(self._untried, None)):
                other, others = self._finish(other, aim), others + 1
                # Starts without a seed may share a symmetry that keeps both from moving.
                moved = other.seeded or best.error < self._unit / 2
                alike = (
                    moved
                    and not other.excess
                    and abs(other.error - best.error) <= ALIKE * best.error
                )
                if (priced := self._demands.priced) is not None and best.meets(aim):
                    alike = abs(other.cost - best.cost) < ALIKE * abs(best.cost - priced.start)
                best, beaten = sorted([best, other], key=lambda descent: self._rank(descent, aim))
                spares += [beaten] * beaten.meets(aim)
                # Two descents that end alike have probably found all that there is.
                if alike and not self._proposals:
                    self._untried = iter(())
        # They serve if the best turns out to fail, on further members or in simulation.
        self._best, self._untried = best, chain(spares, self._untried)
        return best

    def _finish(self, descent: Descent, aim: Aim) -> Descent:
        """Run a descent. If multiple shooting gets stuck, try single shooting from its start."""
        single = descent.by_single_shooting()
        if single is None or not self._prefers_single:
            descent.run(self._demands, aim)
            self._prefers_single |= single is not None and not len(descent.states)
            if single is None or not descent.stuck or descent.seeded:
                return descent
        single.run(self._demands, aim)
        self._prefers_single = single.meets(aim) and not single.stuck
        tried = [single, descent] if descent.stuck else [single]
        return min(tried, key=lambda each: self._rank(each, aim))

    def _doubtful(self, best: Descent, aim: Aim, fresh: bool, others: int) -> bool:
        """Whether another start might do better."""
        if not best.meets(aim) or (fresh and others < len(self._proposals) - 1):
            return True
        if not fresh or self._proposals or self._given is not None:
            return False
        unmoved = not isinstance(aim, LeastCost) and best.error > self._unit / 2
        # A channel cost may have no slope at a symmetric start, though it is not least there.
        unmoved |= self._demands.priced is not None and best.steps <= 1
        return unmoved or (not others and best.steps > LABORIOUS)

    def _rank(self, descent: Descent, aim: Aim) -> tuple[float, ...]:
        cost = descent.cost
        if not descent.meets(aim):
            return 1, not descent.closed, descent.excess, descent.error
        if isinstance(aim, LeastSquares):
            return 0, descent.error**2 + aim.penalty * cost
        return 0, cost if isinstance(aim, LeastCost) else descent.error

    def _gather(self, rule: Quadrature | None = None, spared: float = 0.0) -> None:
        """Take the exchange's moments, or those of a rule, and its cuts as the demands."""
        moments, cuts = self._constraints.moments, self._constraints.cuts
        if rule is None and not len(moments):
            moments.add_members(self._first_members())
        keys, roots = (moments.keys, np.ones(len(moments))) if rule is None else rule.moments()
        priced = self._constraints.priced
        others = [point for point, _ in cuts.places] + ([] if priced is None else [*priced.points])
        for point in chain(keys[:, :-2].tolist(), (point.tolist() for point in others)):
            self._members.setdefault(tuple(point), len(self._members))
        members = np.array([self._members[tuple(point)] for point in keys[:, :-2].tolist()])
        points, spec = np.array(list(self._members)), self._transcription.spec
        channels, ranges, weights = self._transcription.terms(keys)
        misses = Misses(
            Probes(spec.on, members, keys[:, -2], channels), ranges, weights * roots[:, None]
        )
        if not self._unit or (spared and spec.has_ranges):
            sides = Misses(misses.probes, ranges, weights).sides(
                self._at_start(points, spec.on)[members][:, channels]
            )
            moves = beyond(0 * weights, sides), np.abs(ranges).min(axis=2) * weights
            lengths = (np.linalg.norm(move, axis=1).max() for move in moves)
            self._unit = self._unit or float(next(filter(None, lengths), weights.max() or 1))
            if spared and spec.has_ranges:
                insets = self._constraints.insets(sides, spared) / np.where(weights, weights, 1)
                misses = replace(misses, ranges=ranges + insets[..., None] * [1, -1])
        cut_times = np.array([time for _, time in cuts.places])
        bounds = self._constraints.ocp.bounds
        self._demands = Demands(points, misses, bounds, cut_times, self._priced(points))

    def _priced(self, points: Array) -> Priced | None:
        spec = self._transcription.spec
        if (cost := spec.cost) is None:
            return None
        every, start = np.arange(len(points)), cost.values(self._at_start(points, cost.kind)).max()
        probes = Probes(cost.kind, every, np.full(len(every), spec.horizon), cost.channels)
        return Priced(probes, cost.prices, float(start))

    def _at_start(self, points: Array, kind: str) -> Array:
        """The members' states or outputs at time 0, or zeros if the least input gives none."""
        transcription = self._transcription
        family = transcription.verifier.family
        u = transcription.signal(next(starts.steady_inputs(transcription, self._box)))
        try:
            return family.response(points, u, np.zeros(1), kind)[:, 0]
        except ModelError:
            return np.zeros((len(points), len(family.signals.named(kind))))

    def _first_members(self) -> Array:
        verifier = self._transcription.verifier
        box = verifier.family.parameters
        if self._proposals:
            return self._proposals[0].members
        if len(box) > 1 or box.listed is not None:
            some = box.sample(9)
            return some if box.listed is not None else np.vstack([some, box.centre])
        (edges,), (phase,) = verifier.search.patches
        return box.sample(min(FIRST_MEMBERS + int(phase * (len(edges) - 1) / 2), MAX_FIRST_MEMBERS))

    def _error(self, unknowns: Array) -> float:
        """The largest miss of the present members under an input."""
        misses, u = self._demands.misses, self._transcription.signal(unknowns)
        times, when = np.unique(misses.probes.times, return_inverse=True)
        family = self._transcription.verifier.family
        values = family.response(self._demands.points, u, times, misses.probes.kind)
        reached = values[misses.probes.members, when][:, misses.probes.channels]
        return float(np.linalg.norm(beyond(reached, misses.ranges) * misses.weights, axis=1).max())

    def _starts(self) -> Iterator[Descent]:
        """Proposals, or else a given input, the straight line, a steady input and seeded ones."""
        if self._proposals:
            yield from (self._along_paths(each.unknowns) for each in self._proposals)
            if self._transcription.spec.one_instant:
                return  # which is all that proposals look at
        elif self._given is not None:
            try:
                given = self._along_paths(self._given)
            except ModelError:
                if self._from_user:
                    raise
            else:
                yield given
        if (line := self._along_line()) is not None:
            yield line
        try:
            steady = self._steady_inputs()
        except ModelError as failure:
            if self._best is None and line is None:
                raise ValueError(
                    f"No input was found to start from. {failure} Or pass an initial_guess that "
                    "every member can follow."
                ) from failure
            return
        self._seen += steady
        yield (least := self._along_paths(steady[0]))
        for seed in range(SEEDS):
            wave = (starts.wave(seed, *self._box[0].shape) * least.sqp.input_sizes).ravel()
            if (unknowns := self._tamed(steady[0], wave)) is not None:
                yield replace(self._along_paths(unknowns), seeded=True)

    def _steady_inputs(self) -> list[Array]:
        """The first that all members can follow, and within a box a few. Raises if there is none."""
        found: list[Array] = []
        failures = []
        for count, unknowns in enumerate(starts.steady_inputs(self._transcription, self._box)):
            if found and (count >= STEADY_INPUTS or not np.isfinite(self._box).all()):
                break
            try:
                self._error(unknowns)
            except ModelError as error:
                failures.append(error)
            else:
                found.append(unknowns)
        if not found:
            raise failures[0]
        return found

    def _tamed(self, steady: Array, wave: Array) -> Array | None:
        """Their sum, with the wave scaled down until it moves the members no more than a few moves.

        Its size comes from slopes, which say nothing where the input enters by its square.
        """
        most, shrinkage = SEEDED_MOVES * max(self._unit, self._error(steady)), 0.5
        for _ in range(SHRINKINGS):
            unknowns = self._clipped(steady + wave)
            try:
                if (error := self._error(unknowns)) <= most:
                    return unknowns
                wave = wave * (most / error) ** 0.5 / 2
            except ModelError:
                wave = wave * (shrinkage := shrinkage**2)
        return None

    def _along_paths(self, unknowns: Array) -> Descent:
        """A start from the members' own paths under an input."""
        unknowns = self._clipped(unknowns)
        shooting = shooting_for(self._transcription, self._demands.points)
        shooting, states = simulated(shooting, self._transcription, unknowns)
        return self._descent(shooting, unknowns, states, True)

    def _along_line(self) -> Descent | None:
        shooting = shooting_for(self._transcription, self._demands.points)
        if not isinstance(shooting, MultipleShooting):
            return None
        for steady in islice(starts.steady_inputs(self._transcription, self._box), STEADY_INPUTS):
            unknowns, states = starts.straight_line(
                shooting, self._transcription, steady, self._box
            )
            unknowns = self._clipped(unknowns)
            if np.isfinite(shooting.gaps(unknowns, states)).all():
                shooting = replace(shooting, extents=np.abs(states).max(axis=(0, 1, 2)))
                return self._descent(shooting, unknowns, states, False)
        return None

    def _descent(
        self, shooting: AnyShooting, unknowns: Array, states: Array, accurate: bool
    ) -> Descent:
        sqp = SQP(self._inputs, self._unit, lambda error: self._watcher(error))
        outside = not self._constraints.allows(unknowns)
        return Descent(
            self._transcription, sqp, shooting, unknowns, states, accurate, accurate, outside
        )

    def _clipped(self, unknowns: Array) -> Array:
        limits = self._constraints.limits
        return unknowns if limits is None else limits.enforce(unknowns) - self._transcription.centre


def _refuse_broken_start(constraints: Constraints) -> None:
    """Raise if some member starts beyond a limit, which no descent could mend."""
    family, bounds = constraints.transcription.verifier.family, constraints.ocp.bounds
    if "states" not in bounds.kinds:
        return
    points = family.parameters.sample(27)
    start = family.start(points)
    beyond = ~np.isclose(np.clip(start, *bounds.states(np.zeros(1))[0].T), start, 1e-9, 0)
    for member, state in np.argwhere(beyond)[:1]:
        raise NoInputError(
            "The limits on states contradict the initial state: "
            f"{family.signals.states[state]} starts at {start[member, state]:g} for "
            f"{family.parameters.describe(points[member])}. Loosen them."
        )
