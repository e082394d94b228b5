"""Collocation for any integral equation of the first kind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..model.input_signal import InputSignal
from ..model.parameters import Parameters
from ..numerics import supremum
from ..numerics.arrays import Array
from ..numerics.piecewise import Piecewise, merge_times
from ..numerics.spectrum import least_norm
from ..numerics.time_basis import TimeBasis
from .convergence import ConvergenceBound, bound_from
from .kernel_constants import kernel_constants

FIRST_PIECES = 4
# The kernel is followed to about twelve digits, so directions weaker than this are not its own.
KERNEL_ACCURACY = 1e-13


@dataclass(frozen=True, kw_only=True)
class EquationSolution:
    """What `IntegralEquation.collocate` returns.

    Attributes
    ----------
    solution : InputSignal
        u(s).
    error : float
        The largest ‖∫ K(θ, s) u(s) ds - f(θ)‖ that a search over θ found.
    worst : float
        The θ where it occurs.
    moments : array
    """

    solution: InputSignal
    error: float
    worst: float
    moments: Array


class IntegralEquation:
    """The equation ∫ K(θ, s) u(s) ds = f(θ), for θ in an interval.

    Parameters
    ----------
    kernel : callable
        K(θ, s) for two numbers: a number, or a matrix with a row for each component of f and a
        column for each of u. It may have a kink or a jump at s = θ.
    theta, span : (low, high)
        The ranges of θ and of s.

    Examples
    --------
    >>> volterra = IntegralEquation(lambda theta, s: float(s < theta), (0, 1), (0, 1))
    >>> volterra.collocate(lambda theta: 2 * theta, moments=5).solution([0.1, 0.6]).round(9)
    array([[2., 2.]])
    """

    def __init__(
        self,
        kernel: Callable[[float, float], ArrayLike],
        theta: Sequence[float],
        span: Sequence[float],
    ) -> None:
        if not callable(kernel):
            raise TypeError(f"kernel must be a function K(theta, s), not {type(kernel).__name__}.")
        self._kernel, self._box = kernel, Parameters.box(theta)
        ends = checks.increasing_times(span, "span")
        if len(self._box) != 1 or len(ends) != 2:
            raise ValueError("theta and span must each be one interval, (low, high).")
        self._edges = np.linspace(ends[0], ends[1], FIRST_PIECES + 1)
        first = self._values(self._box.centre[0], self._edges[1:2] * 0.9 + self._edges[0] * 0.1)[
            0, 0
        ]
        if first.ndim > 2:
            raise ValueError(
                f"kernel returns shape {first.shape}; it must return a number or a matrix."
            )
        self._shape = (first.size, 1) if first.ndim < 2 else first.shape

    def _values(self, thetas: Array, times: Array) -> Array:
        values = [
            [_call(self._kernel, "kernel", theta, s) for theta in thetas.tolist()]
            for s in times.tolist()
        ]
        return checks.real_array(
            values, f"kernel, for theta from {thetas.min():g} to {thetas.max():g},"
        )

    def _expand(self, points: Array, edges: Array) -> tuple[Array, TimeBasis]:
        """The kernels (N, n, size) at these points, in an orthonormal basis that holds them all."""
        thetas = points[:, 0]

        def follow(edges: Array) -> Piecewise | None:
            return Piecewise.approximate(
                lambda s: self._values(thetas, s).reshape(len(s), -1), edges, halvings
            )

        # Edges at the θ themselves are many, so add them only for a kernel that is not smooth.
        halvings = 3
        if (pieces := follow(edges)) is None:
            inside = np.unique(thetas[(thetas > edges[0]) & (thetas < edges[-1])])
            halvings = 52
            pieces = follow(merge_times(edges, inside)[0] if len(inside) else edges)
        if pieces is None:
            raise ValueError(
                "kernel is too rough in s to follow; it must be bounded and piecewise smooth."
            )
        basis = TimeBasis.orthonormal(pieces.edges, pieces.degree)
        flat = pieces.coefficients.reshape(basis.size, len(thetas), *self._shape)
        flat = flat / basis.expansion.diagonal()[:, None, None, None]
        return flat.transpose(1, 2, 0, 3).reshape(len(thetas), self._shape[0], -1), basis

    def collocate(
        self,
        rhs: Callable[[float], ArrayLike],
        moments: int | ArrayLike,
        spacing: str = "chebyshev",
    ) -> EquationSolution:
        """The u of least norm that satisfies the equation at the moments.

        `rhs` is f(θ); `moments` and `spacing` are as for `Ensemble.moments`.
        """
        points, (n, m) = self._box.moments(moments, spacing), self._shape

        def wanted(at: Array) -> Array:
            values = checks.real_array(
                [np.ravel(_call(rhs, "rhs", theta)) for theta in at[:, 0].tolist()], "rhs"
            )
            if values.shape[1] != n:
                raise ValueError(
                    f"rhs returns {values.shape[1]} values, but the kernel's shape has {n} rows."
                )
            return values

        rows, basis = self._expand(points, self._edges)
        u = basis.signal(
            least_norm(rows.reshape(len(points) * n, -1), wanted(points).ravel(), KERNEL_ACCURACY)
        )

        def residuals(at: Array) -> Array:
            reached = []
            for point in at:
                row, finer = self._expand(point[None], u.edges)
                reached.append(
                    row[0]
                    @ (
                        u.on(finer.edges).coefficients.reshape(-1, m)
                        / finer.expansion.diagonal()[:, None]
                    ).ravel()
                )
            return np.array(reached) - wanted(at)

        # A kernel with a kink at s = θ leaves one in the residual at each of the input's edges.
        kinks = np.intersect1d(points, u.edges)
        cuts = np.union1d(kinks, [self._box.low, self._box.high])
        size = np.abs(wanted(points)).max()
        found = supremum.search(
            residuals,
            lambda values: np.linalg.norm(values, axis=1),
            [cuts],
            np.zeros(1),
            floor=1e-10 * size,
            accuracy=1e-4,
        )
        if not found.converged:
            checks.warn(
                "The search over theta did not converge, so the error may be larger than reported."
            )
        if (
            missed := np.abs(
                rows @ (u.coefficients.reshape(-1, m) / basis.expansion.diagonal()[:, None]).ravel()
                - wanted(points)
            ).max()
        ) > 1e-8 * size:
            checks.warn(
                f"Collocation misses the moments by up to {missed:.3g}: rhs is not in the kernel's range, or use fewer moments."
            )
        names = tuple(f"u[{k}]" for k in range(m))
        return EquationSolution(
            solution=InputSignal._of(u, names),
            error=found.value,
            worst=float(found.worst[0]),
            moments=points[:, 0],
        )

    def convergence_bound(
        self, moments: int | ArrayLike, source_norm: float, spacing: str = "chebyshev"
    ) -> ConvergenceBound:
        """The bounds of `convergence_bound`, for this kernel and a right-hand side R R* g."""
        box, source_norm = self._box, checks.positive(source_norm, "source_norm", or_zero=True)
        offsets = box.moments(moments, spacing)[:, 0] - box.low
        constants = kernel_constants(
            lambda at: self._expand(at, self._edges)[0], np.append(box.low, box.high), 0.0
        )
        return bound_from(constants, offsets, source_norm)


def _call(function: Callable[..., Any], what: str, *arguments: float) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise ValueError(
            f"{what} raised {type(error).__name__} at {arguments}: {error}. It must work on its whole range."
        ) from error
