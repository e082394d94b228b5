"""A line-search SQP with a filter and elastic constraints.

Each iteration linearises the programme, builds a convex model from the Lagrangian's Hessian and a
Levenberg-Marquardt term μ, solves that model's cone programme, and halves the step until the filter
accepts it. μ falls after a full step and rises after a short one. As it rises, the step turns into
the least change that restores feasibility, so the gaps need no restoration phase of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..backoff import BACKOFF, BUDGET, reviewed
from .curvature import Curvature
from .filter import MEMORY
from .iteration import Inputs, Iteration, Move
from .objective import FIRST_PRICE, Aim, error_of
from .programme import NEGLIGIBLE, Iterate, NonlinearProgramme

MAX_STEPS = 150
FIRST_DAMPING, DAMPING_RANGE = 0.1, (1e-7, 1e6)
# Beyond this a step does nothing but close the gaps. If it is still cut short, they will not close.
HOPELESS_DAMPING = 3e3
MAX_PRICE = 1e6
# A price is this many times the multipliers' sum. Where a step leaves more than the STEERING share
# of a broken tolerance, it rises by that factor (Byrd, Nocedal and Waltz, 2008).
RISE, STEERING = 3, 0.1
LEAST_BACKOFF = 1e-8
# A descent whose objective has hardly moved in so many steps is over.
WINDOW = 8
# A channel cost has no bottom if the input grows to this many times its size in the first steps,
# or to the root of that by the last step.
RUNAWAY, FIRST_SIZES = 1e6, 3


class UnboundedError(ArithmeticError):
    """An ever larger input lowers the cost ever further."""


@dataclass(frozen=True, eq=False)
class Outcome:
    iterate: Iterate
    error: float
    excess: float  # beyond half the backoff
    closed: bool  # whether the states follow the model
    steps: int
    stuck: bool = False  # whether no step was found, or the steps ran out


@dataclass
class SQP:
    """One descent. What it has learnt serves again when members are added to the programme."""

    inputs: Inputs
    # The size of the move, beside which a miss counts as large or small.
    unit: float
    watcher: Callable[[float], None] = lambda error: None
    # The typical size (m,) of each input, at the latest iterate.
    input_sizes: Array = field(default_factory=lambda: np.ones(1))

    def __post_init__(self) -> None:
        self.reset_prices()
        self._damping = self._descent_damping = FIRST_DAMPING
        self._backoff, self._limited = BACKOFF, False
        self._curvature = Curvature(self.inputs.cost, self.inputs.allowed)
        self._kind_of_aim: type | None = None
        self._first_sizes: list[Array] = []

    def reset_prices(self) -> None:
        self._price: float | None = None  # of a unit of error
        self._excess_price = FIRST_PRICE

    def minimise(
        self, programme: NonlinearProgramme, aim: Aim, start: Iterate, max_price: float = MAX_PRICE
    ) -> Outcome:
        """A local optimum; else the iterate at which a price passes `max_price`, or the best."""
        self._resume(aim)
        iterate = replace(
            start,
            error_bound=error_of(start.misses, aim.power),
            excess_bound=start.excess(self._backoff),
        )
        earlier: list[Iterate] = []
        closed: list[Outcome] = []
        levels: list[float] = []
        cuts, settled, move = np.zeros(0, dtype=int), False, None
        for count in range(MAX_STEPS):
            here = Iteration(programme, iterate, cuts, self.inputs, self.unit, self._backoff)
            here.aim_at(aim, self._price, self._excess_price, self.input_sizes if count else None)
            self.input_sizes = here.sizes
            self.watcher(here.error)
            self._watch_size(programme, RUNAWAY if count < MAX_STEPS - 1 else RUNAWAY**0.5)
            outcome = Outcome(iterate, here.error, here.excess, here.closed, count)
            if here.feasible(aim.slack) and (settled or here.at_floor(aim.slack)):
                return outcome
            if max(here.objective.error_weight, self._excess_price) > max_price:
                return outcome
            closed += [outcome] * here.closed

            if move is not None and move.trial is not None:
                self._curvature.learn(here.linear, move.linear, move.step, move.length, move.scale)
            move = self._move(here, earlier, settled)
            stuck = self._damping >= DAMPING_RANGE[1]
            if move is None:
                if stuck or iterate.outside:
                    break
                self._damping = min(100 * self._damping, DAMPING_RANGE[1])
                continue

            levels.append(here.level(move.step))
            settled |= self._converged(aim, here, move, levels)
            self._limited, pulls = move.step.limited, move.step.of_cuts
            cuts = here.linear.cuts[pulls > NEGLIGIBLE * pulls.max(initial=0)]
            if move.trial is not None:
                self._curvature.multipliers = programme.multipliers(
                    move.scale * move.step.of_misses,
                    here.linear.cuts,
                    move.scale * pulls,
                    move.scale * move.step.of_priced,
                )
                earlier, iterate = [*earlier[-MEMORY:], iterate], move.trial
            elif stuck:
                break
            else:
                earlier = []
            self._damp(move.length, settled)
            if (
                self._damping > HOPELESS_DAMPING
                and move.length < 1
                and not (settled or here.closed)
            ):
                break

        def merit(each: Outcome) -> float:
            cost = self.inputs.cost(each.iterate.unknowns, each.iterate.priced)
            return here.objective(cost, each.error, each.excess)

        return replace(min(closed or [outcome], key=merit), steps=count, stuck=True)

    def _move(self, here: Iteration, earlier: list[Iterate], settled: bool) -> Move | None:
        """None if the model has no step, or is not positive definite in floating point."""
        try:
            model = self._curvature.model(here.linear, here.objective, here.sizes, self._damping)
            return here.move(model, earlier, self._limited, settled)
        except np.linalg.LinAlgError:
            return None

    def _watch_size(self, programme: NonlinearProgramme, growth: float) -> None:
        """Raise if a channel cost has drawn an input without limits on and on."""
        if len(self._first_sizes) < FIRST_SIZES:
            self._first_sizes.append(self.input_sizes)
        grown = self.input_sizes > growth * np.max(self._first_sizes, axis=0)
        if programme.priced is not None and (grown & np.isinf(self.inputs.spans)).any():
            raise UnboundedError

    def _resume(self, aim: Aim) -> None:
        self._damping = float(np.clip(self._descent_damping, 1e-3, 1))
        if self._kind_of_aim is not type(aim):
            self._curvature = Curvature(self.inputs.cost, self.inputs.allowed)
            self._kind_of_aim, self._damping = type(aim), FIRST_DAMPING

    def _converged(self, aim: Aim, here: Iteration, move: Move, levels: list[float]) -> bool:
        """Whether the objective is settled. It is not while prices or the backoff must change."""
        step = move.step
        objective, error = here.objective, move.step.error_bound / (1 + aim.slack / 2)
        unmet = objective.elastic and error > objective.floor
        limits_too_cheap = (
            step.excess_bound > 1e-8 and step.of_cuts.sum() > 0.9 * self._excess_price
        )
        if objective.elastic and not unmet:
            pull = float(np.linalg.norm(step.of_misses, axis=1).sum())
            self._price = RISE * max(pull, 1 / self.unit)
        # A step that was cut short asked for too much already.
        if move.length == 1:
            if unmet and error > max(objective.level, STEERING * here.error):
                self._price = RISE * objective.error_weight / objective.level
            self._excess_price *= RISE if limits_too_cheap else 1

        small = max(here.predicted_change(step), move.curvature / 2) < aim.gap
        budget = BUDGET * (0.1 if self.inputs.cost.of_members else 1)
        backoff = reviewed(
            self._backoff, float(step.of_cuts @ here.backoffs), LEAST_BACKOFF, budget
        )
        # Far from the optimum the multipliers say little about what the backoff costs.
        if backoff < self._backoff and move.curvature < 0.1:
            self._backoff, small = backoff, False
        # Under heavy damping any step is small.
        small &= self._damping <= 10 * FIRST_DAMPING or len(levels) == 1
        stagnant = len(levels) > WINDOW and np.ptp(levels[-WINDOW:]) < 3 * aim.gap * move.scale
        return bool(small or stagnant) and not (unmet or limits_too_cheap)

    def _damp(self, length: float, settled: bool) -> None:
        """Update μ. Once the objective is settled, steps only have to close the gaps."""
        if settled:
            self._damping = 10 * max(self._damping, 0.01)
        else:
            self._descent_damping = self._damping = self._damping * (
                0.25 if length == 1 else 2 / length
            )
        self._damping = float(np.clip(self._damping, *DAMPING_RANGE))
