"""Explicit integration with error control, in which every member has its own step size.

So a kink in one member's path costs the others nothing. No step crosses a breakpoint of the input.
"""

import numpy as np

from ..arrays import EPS, Array
from ..bases.piecewise import Piecewise
from . import differences
from .paths import OFFSET_SHARE, Equations, IntegrationError, Paths, Steps, without_idle_nodes
from .runge_kutta import EIGHTH, FIFTH, Tableau, scaled_errors

# A state that is just starting to move is measured against this share of the largest swing.
YOUNG_SHARE = 1e-3
# Progress is reviewed this often, in steps.
REVIEW = 64
# An implicit solver that restarts at each breakpoint costs about this many steps for each piece.
RESTART_COST = 25
# Explicit steps that stability holds back are at least this many time constants long.
STABILITY_BOUND = 0.8
MAX_STEPS = 2_000_000
# A model gets this many reviews to recover from a pace at which it would never finish.
PATIENT_REVIEWS = 40
ESCAPE = 1e100
# A state that doubles between reviews, within this share of the run, is at a pole.
INSTANT = 1e-9
MAX_ENTRIES = 2**24
STALLED = "its steps shrink to nothing, as at a pole, along a discontinuity or with random noise"
ENDLESS = (
    f"the run takes over {MAX_STEPS:,} steps. Either it is too long for the model, or {STALLED}"
)


class StiffError(ArithmeticError):
    """Stability, not accuracy, keeps the steps short."""


class TooManyMembersError(MemoryError):
    """The paths of these members are too long to hold at once."""


def march(
    rates: Equations,
    signal: Piecewise,
    start: Array,
    p: Array,
    tolerance: float,
    longest: float = np.inf,
    budget: int = MAX_STEPS,
) -> tuple[Paths, Tableau]:
    """The paths from the states `start` (n, N) over the signal's span, and the method that serves.

    Each step errs by at most `tolerance` times the swing of each state so far, whatever its unit,
    and is no longer than `longest`. A member that needs more steps than `budget` fails.
    """
    run = _March(rates, signal, start, p, tolerance, longest, None)
    paths = run.paths(budget)
    if (run.worst > 10 * tolerance * paths.swings).any():
        # Some state stayed so small that the others were no measure for it.
        again = _March(rates, signal, start, p, tolerance, longest, YOUNG_SHARE * paths.swings)
        try:
            return again.paths(min(budget, 4 * run.taken + 4 * REVIEW)), again.method
        except IntegrationError:
            pass  # that state is nothing but rounding
    return paths, run.method


class _March:
    def __init__(
        self,
        rates: Equations,
        signal: Piecewise,
        start: Array,
        p: Array,
        tolerance: float,
        longest: float,
        floors: Array | None,
    ) -> None:
        self._rates, self._signal, self._start, self._p = rates, signal, start, p
        self._tolerance, self._longest, self._floors = tolerance, longest, floors
        count, self._end = start.shape[1], signal.edges[-1]
        self._t, self._x, self._piece = np.zeros(count), start.copy(), np.zeros(count, dtype=int)
        self._h = np.full(count, min(longest, self._end))
        self._swings = OFFSET_SHARE * np.abs(start) + 1e-280
        self._rejected, self._forced = np.zeros((2, count), dtype=int)
        self._reviewed, self._slow_reviews, self._rough = self._t.copy(), 0, False
        self._sizes = np.abs(start).max(axis=0)
        self.method, self.taken = FIFTH, 0
        self.worst = np.zeros(start.shape)  # each state's largest error in a step

    def paths(self, budget: int) -> Paths:
        times, states = [self._t.copy()], [self._x.copy()]
        while (running := self._t < self._end).any():
            self._step(slice(None) if running.all() else np.flatnonzero(running))
            times.append(self._t.copy())
            states.append(self._x.copy())
            self.taken += 1
            if self.method is FIFTH and not self._rough and self._wasteful():
                self.method, self._h = EIGHTH, np.minimum(4 * self._h, self._longest)
            if self.taken % REVIEW == 0:
                self._review(budget)
        paths = Paths(self._signal, self._p, np.array(times), np.stack(states, axis=1))
        return without_idle_nodes(paths)

    def _wasteful(self) -> bool:
        """Whether the pieces take so many steps that a method of twice the cost would pay."""
        grace = 2 + len(self._signal.edges) / 50  # for finding the first step size
        return bool(self.taken > 1.5 * (self._piece.min() + self._t.min() / self._longest) + grace)

    def _step(self, live: slice | Array) -> None:
        t, piece, wanted = self._t[live], self._piece[live], self._h[live]
        right = self._signal.edges[piece + 1]
        counts = np.ceil((right - t) / wanted * (1 - 1e-9))
        steps = Steps(t, (right - t) / counts, self._x[:, live], self._p[:, live], piece)
        x, estimates = self.method.advance(self._rates, self._signal, steps)

        swings = np.maximum(self._swings[:, live], np.abs(x - self._start[:, live]))
        floors = YOUNG_SHARE * swings.max(axis=0) if self._floors is None else self._floors[:, live]
        allowed = self._tolerance * np.maximum(swings, floors)
        shares = scaled_errors(estimates, allowed)
        errors = np.fmin(shares.max(axis=0), ESCAPE)
        if self._rates.one_time:
            errors[:] = errors.max()
        good = errors <= 1
        growth = np.minimum(0.9 * (errors + 1e-300) ** (-1 / self.method.order), 10)
        h = steps.h * np.maximum(growth, 0.2)
        # A short piece says nothing against the longer step that was wanted.
        h = np.minimum(np.where(growth > 1, np.maximum(h, wanted), h), self._longest)
        worst = np.maximum(self.worst[:, live], shares * allowed)
        arrived, after = counts == 1, t + steps.h
        if not good.all():
            self._rejected[live] += ~good
            worst = np.where(good, worst, self.worst[:, live])
            shortest = 16 * EPS * right
            if (stuck := ~good & (steps.h <= 2 * shortest)).any():
                self._force(live, stuck, x)
                good = good | stuck
            h, arrived, after = np.maximum(h, shortest), arrived & good, np.where(good, after, t)
            x, swings = np.where(good, x, steps.x), np.where(good, swings, self._swings[:, live])
        self._h[live], self._swings[:, live], self.worst[:, live] = h, swings, worst
        self._x[:, live], self._t[live] = x, np.where(arrived, right, after)
        self._piece[live] += arrived

    def _force(self, live: slice | Array, stuck: Array, x: Array) -> None:
        """Step over a jump in the model, which no step resolves; a pole lets no step pass."""
        members = np.arange(len(self._t))[live]
        self._forced[members[stuck]] += 1
        if (lost := stuck & ~(np.abs(x).max(axis=0) < ESCAPE)).any():
            raise self._failure(members[lost.argmax()], "its state escapes or is not finite")
        if self._forced.max() > REVIEW:
            raise self._failure(int(self._forced.argmax()), STALLED)

    def _review(self, budget: int) -> None:
        if self.taken * self._x.size > MAX_ENTRIES and len(self._t) > 1:
            raise TooManyMembersError
        sizes = np.abs(self._x).max(axis=0)
        growing, self._sizes = sizes > 2 * self._sizes, sizes
        soaring = growing & (self._t - self._reviewed < INSTANT * self._end)
        if (escaped := (sizes > ESCAPE) | (soaring & (self._t > 1e6 * self._h))).any():
            crawling = growing & (self._t - self._reviewed < INSTANT**0.5 * self._end)
            first = np.where(escaped | crawling, self._t, np.inf).argmin()
            raise self._failure(int(first), "its state escapes")
        if self._rejected.max() > REVIEW / 3:
            # The model has kinks, which mislead the estimate of the higher method.
            self.method, self._rough = FIFTH, True
        needed = REVIEW * (self._end - self._t) / (self._t - self._reviewed + 1e-280)
        slowest = int(needed.argmax())
        self._reviewed, self._rejected[:] = self._t.copy(), 0
        pieces = len(self._signal.edges) - self._piece[slowest]
        if needed[slowest] > RESTART_COST * pieces + 8 * REVIEW and self._held_back(slowest):
            raise StiffError
        self._slow_reviews = self._slow_reviews + 1 if needed[slowest] > budget else 0
        if self._slow_reviews > PATIENT_REVIEWS or self.taken > budget:
            raise self._failure(slowest, ENDLESS)

    def _held_back(self, member: int) -> bool:
        steps = Steps(self._t, self._h, self._x, self._p, self._piece)[[member]]
        (t,), (u,) = steps.stages(self._signal, np.zeros(1))
        sizes = np.where(self._swings[:, member] > 1e-280, self._swings[:, member], 0)
        deltas = differences.nudges(sizes, np.abs(steps.x[:, 0]), self._rates.precision)
        poles = differences.eigenvalues(self._rates, t, steps.x, u, steps.p, deltas)
        return bool(-poles.real.min() * steps.h[0] > STABILITY_BOUND)

    def _failure(self, member: int, reason: str) -> IntegrationError:
        return IntegrationError(self._p[:, member], float(self._t[member]), reason)
