"""The finite-horizon controllability Gramian."""

import warnings

import control as ct
import numpy as np

from ..numerics.arrays import Array
from ..numerics.stepping.dynamics import Dynamics
from ..numerics.stepping.gramian_factor import gramian_factor
from ..support import checks
from ..support.progress import shows_progress

# The Lyapunov equation divides by sums of two eigenvalues; times the horizon, they must exceed
# this.
SEPARATION = 1e-2
# Entry by entry, relative to the diagonal, so that units do not matter.
AGREEMENT = 1e-13


@shows_progress
def gramian(sys: ct.StateSpace, horizon: float) -> Array:
    """The controllability Gramian W = ∫₀ᵀ e^(At) B Bᵀ e^(Aᵀt) dt, or its sum in discrete time.

    It comes from the toolbox's Lyapunov solver where that equation is well conditioned. For
    oscillators, integrators and the like it is not, and W comes from a square-root factor.

    Parameters
    ----------
    sys : control.StateSpace
        Any system: stable, unstable or on the boundary.
    horizon : float
        The time T. In discrete time it is a multiple of ``sys.dt``.

    Examples
    --------
    >>> gramian(ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0), 3.0).round(9)
    array([[9. , 4.5],
           [4.5, 3. ]])
    """
    checks.instance(sys, ct.StateSpace, "sys")
    horizon, dt = checks.positive(horizon, "horizon"), float(sys.dt or 0)
    if dt:
        checks.whole_steps(horizon, dt, "horizon")
    a, b = checks.real_array(sys.A, "sys.A"), checks.real_array(sys.B, "sys.B")
    if not b.size:
        return np.zeros(a.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        factor, transition = (
            part[0] for part in gramian_factor(Dynamics(a[None], b[None], dt), horizon)
        )
        product = factor @ factor.T
    if not np.isfinite(product).all():
        raise ValueError(
            f"The Gramian overflows: sys is too unstable for horizon = {horizon:g}. Shorten it."
        )
    solution = _from_toolbox(a, b, transition @ b, dt, horizon)
    # Eigenvalues do not show how far from normal A is, so the factor has the last word.
    sizes = np.sqrt(np.diag(product))
    if (
        solution is not None
        and (np.abs(solution - product) <= AGREEMENT * np.outer(sizes, sizes)).all()
    ):
        return solution
    return product


def _from_toolbox(a: Array, b: Array, last: Array, dt: float, horizon: float) -> Array | None:
    """Solve A W + W Aᵀ + B Bᵀ - last lastᵀ = 0, or its discrete form, unless it is singular."""
    poles = np.linalg.eigvals(a)
    gaps = (np.outer(poles, poles) - 1) / dt if dt else np.add.outer(poles, poles)
    if np.abs(gaps).min() * horizon < SEPARATION:
        return None
    source = b @ b.T - last @ last.T
    solve = ct.dlyap if dt else ct.lyap
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a poor solution is rejected by the caller
        try:
            # Naming the method keeps results the same with and without Slycot.
            solution = solve(a, (source + source.T) / 2, method="scipy")
        except np.linalg.LinAlgError:
            return None
    return (solution + solution.T) / 2
