"""Steps from one linearisation to the next, within a trust region.

Each step solves one of the cone programmes of the linear case, with a proximal term. A step along
a narrow curved valley leaves its floor, so before it is judged, a short one may lead back down.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...numerics.arrays import Array
from ...numerics.cones.constraints import Rows
from ...numerics.cones.programme import Programme, Proximal, Solution
from .secants import Secants
from .tangent import Tangent

MAX_STEPS = 400
# A step aims at this share of the error. So the input grows along the curve of least cost.
AMBITION = 1 / 3
# What a step achieves, as a share of its promise: enough to take it, and to try a longer one.
ACCEPTABLE, POOR, GOOD = 0.02, 0.3, 0.7
# The first step is at most about this many times the least that might remove the misses.
FIRST_REACH = 10
# Progress is judged over this many steps. At a pace that needs over `PATIENCE` times as many, or
# that gains less than `STAGNANT`, the descent ends.
WINDOW, PATIENCE, STAGNANT = 10, 25, 5e-3
# A saving of less than this share of the cost is not worth another step.
NEGLIGIBLE_SAVING = 2e-3
# The proximal weight with which a step only restores the tolerance.
RESTORING = 1e6
# A linearisation is trusted to lead back to the goal within this share of the step that left it.
DETOUR = 0.5
# A sum of squares has converged when a step promises less than this share of it.
SQUARES_GAP = 1e-6


class Landscape(Protocol):
    """What a descent needs of the problem."""

    def tangent(self, unknowns: Array) -> Tangent | None:
        """The linearisation there; None if the model cannot follow that input."""

    def programme(self, tangent: Tangent, cuts: dict[str, Rows]) -> Programme:
        """The tangent's programme, within the limits on the input and these cuts."""

    def cost(self, unknowns: Array) -> float: ...


@dataclass
class Descent:
    """Remembers how far the linearisations could be trusted."""

    landscape: Landscape
    # A step of energy e has to promise to lower the error by `stiffness` times e.
    stiffness: float = 0.0
    # The proximal weight of steps that lower the cost.
    caution: float = 0.0
    # The share of the cuts' excess that a step is asked to remove, and the error that it is worth.
    mended: float = 1.0
    price: float = 0.0
    # The last programme's solution whose prices are those of the cost or of the error.
    solution: Solution | None = None

    def approach(
        self,
        here: Tangent,
        goal: float,
        slack: float,
        gap: float,
        floor: float,
        directly: bool = False,
    ) -> Tangent:
        """Lower the error until it is within `slack` of `goal`, or until it falls no more.

        That is when a step promises less than `gap` of it. The cuts are mended on the way.
        """
        enough, history, rejected = max(goal * (1 + slack), floor), [], False
        near = False
        first = here.error / (FIRST_REACH * here.size) ** 2
        self.stiffness, self.mended = self.stiffness or first, 1.0
        for _ in range(MAX_STEPS):
            if here.error <= enough and not here.excess:
                break
            history.append((max(here.error, goal), here.excess))
            if _stagnant(history, goal):
                break
            if (solution := self._step(here, goal, self.stiffness, directly or near)) is None:
                break
            # A step that was aimed at the goal ends near it, and what is left is best just removed.
            near = solution.error <= enough
            self.solution, length = solution, here.distance(solution.unknowns)
            promised = self._promise(here, solution, goal, length)

            def merit(tangent: Tangent | None) -> float:
                if tangent is None:
                    return np.inf
                return max(tangent.error, goal) + self.price * tangent.excess

            if promised <= gap * here.error and not here.excess and solution.error > enough:
                if rejected or self.stiffness * here.size**2 < 1e-4 * gap * here.error:
                    break
                self.stiffness /= 30
                history.pop()
                continue
            if promised <= 0:
                break
            trial = self.landscape.tangent(solution.unknowns)
            ratio = (merit(here) - merit(trial)) / promised
            if (
                trial is not None
                and ratio < POOR
                and not (trial.error <= enough and not trial.excess)
            ):
                corrected = self._corrected(trial, max(solution.error, goal), length)
                if merit(corrected) < merit(trial):
                    trial, ratio = corrected, (merit(here) - merit(corrected)) / promised
            rejected = ratio < ACCEPTABLE
            if ratio < POOR:
                felt = promised / (4 * length**2) if length else 0.0
                self.stiffness = max(self.stiffness, min(felt, 1e3 * self.stiffness)) * (
                    4 if rejected else 2
                )
                self.mended /= 2 if here.excess else 1
            elif ratio > GOOD:
                self.stiffness, self.mended = self.stiffness / 4, min(2 * self.mended, 1)
            if trial is not None and not rejected:
                here = trial
        return here

    def _promise(self, here: Tangent, solution: Solution, goal: float, length: float) -> float:
        """By how much the step should lower the merit, at a price that makes mending worth it."""
        gain = max(here.error, goal) - max(solution.error, goal)
        mended = here.excess - here.excess_at(solution.unknowns)
        self.price = max(self.price / 2, here.error, goal)
        if mended > 0:
            self.price = max(self.price, -3 * gain / mended)
        return float(gain + self.price * mended)

    def _step(
        self, here: Tangent, goal: float, stiffness: float, directly: bool
    ) -> Solution | None:
        """The cheapest step to a share of the error if that is short enough, else a damped one."""
        level = max(goal, AMBITION * here.error)
        while self.mended > 1e-3:
            cuts = here.eased_cuts(self.mended)
            caution = max(self.caution, stiffness * here.size**2 / (4 * max(here.error, level)))
            caution = RESTORING if directly else caution
            if goal:
                cheapest = self._least_cost(here, cuts, level, caution)
                if cheapest and stiffness * here.distance(cheapest.unknowns) ** 2 <= max(
                    here.error - level, level * bool(here.error < 1.5 * level)
                ):
                    return cheapest
            damped = self._least_error(here, cuts, stiffness)
            if damped is not None:
                if damped.error < goal:
                    return self._least_cost(here, cuts, level, max(caution, RESTORING)) or damped
                return damped
            if not here.excess:
                break
            self.mended /= 2
        return None

    def _corrected(self, trial: Tangent, level: float, length: float) -> Tangent | None:
        """The trial, led back towards the level that was promised, by a step far shorter."""
        cuts = trial.eased_cuts(self.mended)
        solution = self._least_error(
            trial, cuts, 4 * max(trial.error - level, 0.1 * level) / length**2
        )
        if solution is not None and solution.error < level:
            solution = self._least_cost(trial, cuts, level, RESTORING)
        return self._at(solution)

    def economise(self, here: Tangent, goal: float, slack: float) -> Tangent:
        """Lower the cost of an input that meets the goal and the cuts, and keep it so.

        The programme's step is a projected gradient, blind to the model's curvature, which a
        quasi-Newton method learns on the way. Trials stray from the goal, so each is judged by the
        cost of the nearest input that meets it according to its own linearisation.
        """
        first, settled, secants = here, here.unknowns, Secants(here.root)
        costs, reach, plain = [self.landscape.cost(settled)], np.inf, None
        for _ in range(MAX_STEPS):
            cost = costs[-1]
            if plain is None:
                if (solution := self._least_cost(here, here.cuts, goal, self.caution)) is None:
                    break
                self.solution, plain = solution, solution.unknowns - settled
                saving = cost - self.landscape.cost(solution.unknowns)
                secants.learn(settled, plain)
            step = secants.step(plain)
            length, plain_length = secants.length(step), secants.length(plain)
            stretch = max(secants.inner(step, plain) / (plain_length**2 or 1), 1)
            if saving * max(stretch, 1 + self.caution / 4) <= NEGLIGIBLE_SAVING * cost:
                break
            if len(costs) > WINDOW and costs[-1 - WINDOW] - cost < NEGLIGIBLE_SAVING * cost:
                break
            step, length = step * min(reach / length, 1), min(reach, length)
            trial = self.landscape.tangent(settled + step)
            back = None if trial is None else self._least_cost(trial, trial.cuts, goal, RESTORING)
            saved = -np.inf
            if trial is not None and back is not None:
                detour = trial.distance(back.unknowns) / length
                saved = cost - self.landscape.cost(back.unknowns) if detour < DETOUR else saved
            if trial is None or back is None or saved <= 0:
                if not secants and reach < plain_length:
                    self.caution, plain = 3 * self.caution + 1, None
                secants.forget()
                reach = length / 3
                costs.append(cost)
                continue
            reach = length * np.clip(DETOUR / 2 / (detour + 1e-9), 0.7, 3)
            here, settled, plain = trial, back.unknowns, None
            costs.append(cost - saved)
        if here is first:
            return first
        start = self.landscape.tangent(settled)
        last = first if start is None else self.approach(start, goal, slack, 0.0, 0.0, True)
        met = last.error <= goal * (1 + slack) and not last.excess
        return last if met and self.landscape.cost(last.unknowns) < costs[0] else first

    def least_squares(self, here: Tangent, penalty: float) -> Tangent:
        """Lower the sum of the squared misses and `penalty` times the energy, and mend the cuts."""
        root, weight, price, self.mended = here.root.matrix, FIRST_REACH**-2.0, 0.0, 1.0

        def objective(tangent: Tangent, unknowns: Array) -> float:
            misses = tangent.rows @ unknowns - tangent.wanted
            return float(np.sum(misses**2) + penalty * np.sum((root @ unknowns) ** 2))

        def solve(tangent: Tangent, weight: float, size: float) -> Solution | None:
            programme = self.landscape.programme(tangent, tangent.eased_cuts(self.mended))
            programme.proximal = Proximal(tangent.unknowns, weight, size)
            return programme.least_squares(penalty)

        def merit(tangent: Tangent | None) -> float:
            if tangent is None:
                return np.inf
            return objective(tangent, tangent.unknowns) + price * tangent.excess

        history, rejected = [], False
        for _ in range(MAX_STEPS):
            if (solution := solve(here, weight, here.size)) is None:
                self.mended /= 2
                if not here.excess or self.mended < 1e-3:
                    break
                continue
            self.solution, value = solution, objective(here, here.unknowns)
            gain = value - objective(here, solution.unknowns)
            mended = here.excess - here.excess_at(solution.unknowns)
            price = max(price / 2, value, -3 * gain / mended if mended > 0 else 0)
            promised = gain + price * mended
            if promised <= SQUARES_GAP * value and not (here.excess and promised > 0):
                if rejected or weight < FIRST_REACH**-4.0:
                    break
                weight /= 30
                continue
            history.append(value)
            if (
                len(history) > WINDOW
                and not here.excess
                and abs(history[-1 - WINDOW] / value - 1) < STAGNANT / 50
            ):
                break
            trial = self.landscape.tangent(solution.unknowns)
            if trial is not None and merit(here) - merit(trial) < POOR * promised:
                back = solve(
                    trial, 4 * (here.size / here.distance(solution.unknowns)) ** 2, here.size
                )
                trial = min(trial, self._at(back), key=merit)
            ratio = (merit(here) - merit(trial)) / promised
            rejected = ratio < ACCEPTABLE
            if ratio < POOR:
                felt = promised / value * (here.size / here.distance(solution.unknowns)) ** 2 / 4
                weight, self.mended = 3 * max(weight, felt), self.mended / (2 if here.excess else 1)
            elif ratio > GOOD:
                weight, self.mended = weight / 4, min(2 * self.mended, 1)
            if trial is not None and not rejected:
                here = trial
        return here

    def _at(self, solution: Solution | None) -> Tangent | None:
        return None if solution is None else self.landscape.tangent(solution.unknowns)

    def _least_cost(
        self, here: Tangent, cuts: dict[str, Rows], level: float, caution: float
    ) -> Solution | None:
        programme = self.landscape.programme(here, cuts)
        programme.proximal = Proximal(here.unknowns, caution, here.size)
        return programme.least_cost(level)

    def _least_error(
        self, here: Tangent, cuts: dict[str, Rows], stiffness: float
    ) -> Solution | None:
        programme = self.landscape.programme(here, cuts)
        weight = stiffness * here.size**2 / (here.error or 1.0)
        programme.proximal = Proximal(here.unknowns, weight, here.size)
        return programme.least_error(here.error)


def _stagnant(history: list[tuple[float, float]], goal: float) -> bool:
    """Whether neither the error nor the cuts' excess falls at a pace worth waiting for."""
    if len(history) <= WINDOW:
        return False
    (error_then, excess_then), (error, excess) = history[-1 - WINDOW], history[-1]
    if excess < 0.9 * excess_then and excess_then > 1e-3:
        return False
    if excess:
        return (
            len(history) > 3 * WINDOW
            and excess > 0.9 * history[-3 * WINDOW][1]
            and error > (1 - STAGNANT) * error_then
        )
    needed = np.log(error / goal) / PATIENCE if goal else 0.0
    return bool(np.log(error_then / error) < max(STAGNANT, needed))
