"""Steps from one linearisation to the next, within a trust region.

A long step along a narrow curved valley leaves its floor. So before a step is judged, a few short
ones may lead back down: that allows steps many times longer than a plain trust region does.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.cones.programme import Solution
from .objectives import Objective
from .tangent import Tangent

MAX_STEPS = 300
# What a step achieves, as a share of its promise: enough to take it, and to try a longer one.
ACCEPTABLE, POOR, GOOD = 0.02, 0.25, 0.6
# The first step is at most about this many times the least that might remove the misses.
FIRST_REACH = 10
# Any other is at most this many times the input so far, however well those before have gone.
LONGEST = 4
MAX_CORRECTIONS = 5
# Corrections go on while each leaves less than this share of what the step fell short by.
CONTRACTION = 0.6
# Progress is judged over this many steps: they have to gain this many gaps, and to reach the goal
# if they are repeated this many times.
WINDOW, STAGNANT, PATIENCE = 8, 5, 25
LEAST_MENDED = 1e-3
WARY_STEPS = 3
# A trial that is this many times worse than its start is not worth correcting.
WILD = 1e4
# Once a value without a goal has fallen to this share, it has to keep falling briskly.
AMPLE = 1e-4
# The usual ambition, and the highest, which steps earn by keeping this share of their promises.
AMBITION, EXCELLENT = (1 / 3, 1 / 30), 0.98


@dataclass
class Descent:
    """Remembers how far the linearisations could be trusted."""

    # A step of energy e has to promise to lower the objective by `stiffness` times e.
    stiffness: float = 0.0
    # The share of the cuts' excess that a step is asked to remove, and the price of that excess.
    mended: float = 1.0
    price: float = 0.0
    # The share of the error that a step aims at. So the input grows along the curve of least cost.
    ambition: float = AMBITION[0]
    # How often a trial fell far short of its promise, which tells how nonlinear the problem is.
    setbacks: int = 0
    # At this many it is broken off.
    patience: float = np.inf
    # For how many more steps the trust region grows only slowly.
    wary: int = 0
    # The latest step's solution, whose prices tell which cuts matter.
    solution: Solution | None = None

    def run(self, here: Tangent, objective: Objective, ceiling: float = np.inf) -> Tangent:
        """Step until the objective is met or falls no more. The cuts come first.

        It is given up once the input costs more than `ceiling`.
        """
        history: list[tuple[float, float]] = []
        first = objective.value(here, here.unknowns) / (FIRST_REACH * here.size) ** 2
        self.stiffness, self.mended, doubted = self.stiffness or first, 1.0, False
        for _ in range(MAX_STEPS):
            value = objective.value(here, here.unknowns)
            if objective.met(here) or (solution := self._step(here, objective)) is None:
                break
            self.solution, length = solution, here.distance(solution.unknowns)
            longest = (LONGEST if here.unknowns.any() else FIRST_REACH) * here.size
            if length > longest and not here.excess:
                felt = max(self.stiffness, objective.gap * value / length**2)
                self.stiffness, doubted = 4 * felt, True
                continue
            promised = self._promise(here, solution, objective)
            slight = promised <= objective.gap * value and not here.excess
            if (
                promised <= 0
                or not length
                or (slight and not 0 < objective.remaining(value) < 2 * objective.gap)
            ):
                # Either this is a minimum, or the trust region has become too small to tell.
                if doubted or self.stiffness * here.size**2 <= objective.gap * value:
                    break
                self.stiffness /= 30
                continue
            trial, ratio = self._judged(here, solution, promised, objective)
            doubted = ratio < POOR
            self._adapt(ratio, promised / length**2, bool(here.excess))
            if trial is not None and ratio >= ACCEPTABLE:
                here = trial
            if ratio > -WILD or not np.isfinite(ratio):
                history.append((objective.value(here, here.unknowns), here.excess))
            dear = objective.landscape.cost(here.unknowns) > ceiling
            if dear or self.setbacks >= self.patience or _stagnant(history, objective):
                break
        return here

    def _adapt(self, ratio: float, bearable: float, mending: bool) -> None:
        """Resize the trust region after a step whose promise outweighed a `bearable` stiffness."""
        # Next to a cliff, such as a reactor's ignition, short steps succeed and longer ones fall.
        self.wary = WARY_STEPS if ratio < -1 else self.wary - 1
        self.ambition = max(self.ambition / 3, AMBITION[1]) if ratio > EXCELLENT else AMBITION[0]
        if ratio < POOR:
            # The stiffness may be so low that it had no part in the step's length.
            self.stiffness = max(self.stiffness, bearable / 4) * _stiffening(ratio)
            self.mended /= 2 if mending else 1
        elif ratio > GOOD:
            self.stiffness /= 2 if self.wary > 0 else 16 if ratio > EXCELLENT else 4
            self.mended = min(2 * self.mended, 1)

    def _step(self, here: Tangent, objective: Objective) -> Solution | None:
        while self.mended > LEAST_MENDED:
            solution = objective.step(here, self.stiffness, self.mended, self.ambition)
            if solution is not None or not here.excess:
                return solution
            self.mended /= 3
        return None

    def _promise(self, here: Tangent, solution: Solution, objective: Objective) -> float:
        """By how much the step should lower the merit, at a price that makes mending worth it."""
        value = objective.value(here, here.unknowns)
        gain = value - objective.value(here, solution.unknowns)
        mended = here.excess - here.excess_at(solution.unknowns)
        self.price = max(self.price / 2, value, -3 * gain / mended if mended > 0 else 0)
        return gain + self.price * mended

    def _judged(
        self, here: Tangent, solution: Solution, promised: float, objective: Objective
    ) -> tuple[Tangent | None, float]:
        """Where the step leads once it is corrected, and the share of its promise that it keeps."""

        def merit(tangent: Tangent) -> float:
            return objective.value(tangent, tangent.unknowns) + self.price * tangent.excess

        if (trial := objective.landscape.tangent(solution.unknowns)) is None:
            return None, -np.inf
        length, level = here.distance(solution.unknowns), objective.value(here, solution.unknowns)
        hoped = merit(here) - promised
        for _ in range(MAX_CORRECTIONS):
            short = merit(trial) - hoped
            # Next to the goal a correction is the quickest way there.
            final = not objective.remaining(level) and objective.remaining(2 * level)
            if short > WILD * merit(here):
                break
            if objective.met(trial) or (short < (1 - GOOD) * promised and not final):
                break
            back = objective.correction(trial, correcting(short, length), self.mended, level)
            if back is None or (other := objective.landscape.tangent(back.unknowns)) is None:
                break
            trial, self.setbacks = (
                min(trial, other, key=merit),
                self.setbacks + (short > promised / 2),
            )
            if merit(other) - hoped > CONTRACTION * short:
                break
        ratio = (merit(here) - merit(trial)) / promised
        return trial, max(ratio, GOOD) if objective.met(trial) else ratio


def correcting(short: float, length: float) -> float:
    """The stiffness of a correction by `short`, which keeps it within half the step's length."""
    return 4 * short / length**2


def _stiffening(ratio: float) -> float:
    """By what factor the stiffness grows after a step that kept this share of its promise."""
    if ratio >= ACCEPTABLE:
        return 2.0
    # A model that fails says nothing of how much too long the step was.
    return max(4.0, abs(ratio) ** 0.5) if np.isfinite(ratio) else 9.0


def _stagnant(history: list[tuple[float, float]], objective: Objective) -> bool:
    """Whether the cuts' excess, or else the objective, falls too slowly to wait for."""
    if len(history) <= WINDOW:
        return False
    (value_then, excess_then), (value, excess) = history[-1 - WINDOW], history[-1]
    if excess < 0.9 * excess_then or excess_then < 0.1 * excess:
        return False
    needed = STAGNANT * objective.gap
    # Without a goal, ever larger inputs may gain a little for ever.
    needed *= 1 if objective.remaining(value) else (len(history) / (2 * WINDOW)) ** 2 + 1
    brisk = not objective.remaining(value) and value < AMPLE * history[0][0]
    needed = max(needed, objective.remaining(value) / PATIENCE, brisk)
    return value_then <= value * np.exp(needed)
