"""A thin builder over Clarabel."""

from dataclasses import dataclass, field
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ..arrays import Array


@dataclass
class ConeProgramme:
    """Minimise x P x / 2 + q x, with affine maps `matrix x + offset` kept in cones.

    Each method that adds a constraint returns where its multipliers will be.
    """

    size: int
    _matrices: list[Any] = field(default_factory=list)
    _offsets: list[Array] = field(default_factory=list)
    _cones: list[Any] = field(default_factory=list)

    def widened(self, matrix: Any, first: int = 0) -> sparse.coo_array:
        """A matrix over the variables from `first` on, as one over all of them."""
        part = sparse.coo_array(matrix)
        return sparse.coo_array(
            (part.data, (part.row, part.col + first)), (part.shape[0], self.size)
        )

    def _add(self, matrix: Any, offset: Array, cones: list[Any]) -> slice:
        first = sum(map(len, self._offsets))
        if len(offset):
            self._matrices.append(self.widened(matrix))
            self._offsets.append(offset)
            self._cones += cones
        return slice(first, first + len(offset))

    def zero(self, matrix: Any, offset: Array) -> slice:
        return self._add(matrix, offset, [clarabel.ZeroConeT(len(offset))])

    def nonnegative(self, matrix: Any, offset: Array) -> slice:
        return self._add(matrix, offset, [clarabel.NonnegativeConeT(len(offset))])

    def norms(self, matrix: Any, offset: Array, length: int) -> slice:
        """In each group of `length` rows, the first bounds the norm of the others."""
        return self._add(
            matrix, offset, [clarabel.SecondOrderConeT(length)] * (len(offset) // length)
        )

    def solve(self, quadratic: Any, linear: Array) -> tuple[Array, Array] | None:
        """The variables and the multipliers, or None if the constraints cannot be met.

        A solver that stalls short of its tolerance still returns its point: callers simulate it.
        """
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"  # as fast as the threaded one, on these sizes
        # Objectives are scaled to about 1 and needed to three digits; constraints keep their eight.
        settings.tol_gap_abs, settings.tol_gap_rel = 1e-7, 1e-6
        settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = 1e-10
        result = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.triu(quadratic)),
            linear,
            -sparse.csc_matrix(sparse.vstack(self._matrices)),
            np.concatenate(self._offsets),
            self._cones,
            settings,
        ).solve()
        point, multipliers = np.array(result.x), np.array(result.z)
        if "Infeasible" in str(result.status) or not np.isfinite(point.sum() + multipliers.sum()):
            return None
        return point, multipliers
