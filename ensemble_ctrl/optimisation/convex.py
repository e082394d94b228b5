"""The exchange's solver for linear families: one cone programme on the moments and cuts."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..numerics.arrays import Array
from ..numerics.bases.piecewise import Piecewise
from ..numerics.cones.allowed import Allowed
from ..numerics.cones.miss_cones import MANY_MODES
from ..numerics.cones.programme import Programme, Solution
from .contradiction import NoInputError, contradiction
from .quadrature import Quadrature
from .solver import Constraints, Solved, Solver

# With hundreds of modes the margin starts as wide as this share of the energy buys.
MARGIN_COST = 2e-3


class ConvexSolver:
    def __init__(self, constraints: Constraints) -> None:
        self._constraints, self._cuts = constraints, constraints.cuts
        self._last: Programme | None = None
        self._rule: tuple[Quadrature, tuple[Array, Array]] | None = None
        # About the least error, once that is known, and whether a rough solution will do.
        self.level, self.rough = 0.0, False

    def least_cost(self, goal: float, spared: float) -> Solved | None:
        return self._solve(partial(Programme.least_cost, tol=goal), spared=spared)

    def least_error(self, gap: float) -> Solved | None:
        return self._solve(partial(Programme.least_error, hint=self.level))

    def least_squares(self, rule: Quadrature, penalty: float) -> Solved | None:
        if self._rule is None or self._rule[0] is not rule:
            self._rule = rule, rule.equations(self._constraints.transcription)
        rows, wanted = self._rule[1]
        solved = self._solve(partial(Programme.least_squares, penalty=penalty), (rows, wanted))
        if solved is None:
            return None
        error = float(np.linalg.norm(rows @ solved.solution.unknowns - wanted))
        return replace(solved, solution=replace(solved.solution, error=error))

    def finished(self, tol: float | None) -> None:
        return None

    def alternatives(self, below: float) -> Iterator[Solved]:
        return iter(())

    def start_from(self, signal: Piecewise) -> None:
        """The optimum is global."""

    def inherit(self, other: Solver) -> None:
        assert isinstance(other, ConvexSolver)
        self.level = other.level

    def failure(self) -> NoInputError:
        transcription, bounds = self._constraints.transcription, self._constraints.ocp.bounds
        return contradiction(transcription, bounds, self._cuts.rows(with_backoff=False))

    def affordable_margin(self, tol: float) -> float:
        """Where rounds are slow: a share of `tol` that saves some of them at next to no cost."""
        if self._constraints.cost is not None or self.level:
            return 0.0
        programme = self._programme()
        if len(programme.spectrum.values) <= MANY_MODES:
            return 0.0
        return MARGIN_COST / programme.elasticity(tol)

    def _allowed(self, with_backoff: bool = True) -> Allowed | None:
        limits = self._constraints.limits
        return None if limits is None else limits.allowed(self._cuts.rows(with_backoff))

    def _programme(self, misses: tuple[Array, Array] | None = None) -> Programme:
        """A fresh programme, which takes over the last one's singular vectors where it can."""
        constraints = self._constraints
        rows, wanted = misses or constraints.moments.misses()
        root = constraints.transcription.root
        self._last = Programme(rows, wanted, root, None, cost=constraints.cost, earlier=self._last)
        return self._last

    def _solve(
        self,
        aim: Callable[[Programme], Solution | None],
        misses: tuple[Array, Array] | None = None,
        spared: float = 0.0,
    ) -> Solved | None:
        """The cuts' backoffs may cost as much as the error that is `spared` does."""
        programme = self._programme(misses)
        programme.rough = self.rough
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
                return Solved(solution, programme, self._constraints.moments.points, self.rough)
