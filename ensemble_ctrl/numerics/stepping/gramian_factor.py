"""A square root F of the finite-horizon controllability Gramian W = F Fᵀ, without forming W.

W(2t) = W(t) + Φ W(t) Φᵀ, so F(2t) is the triangular factor of [F, Φ F]. The first F holds the
Legendre coefficients of the kernel on a short step. FiniteHorizonGramians.jl doubles a factor
likewise.
"""

import numpy as np

from ..arrays import Array
from ..bases import legendre
from .conditioning import split
from .dynamics import Dynamics, steps
from .exponential import TAYLOR_TERMS, squarings


def gramian_factor(dynamics: Dynamics, horizon: float) -> tuple[Array, Array]:
    """Factors F (N, n, n) with W = F Fᵀ, and the transition matrices over the horizon."""
    factors, phis = np.zeros(dynamics.a.shape), np.empty(dynamics.a.shape)
    for members, axes in split(dynamics, horizon):
        factor, phi = _doubled(dynamics[members] if axes is None else axes.dynamics, horizon)
        if axes is not None:
            factor, phi = axes.matrix @ factor, axes.matrix @ phi @ axes.inverse
        factors[members, :, : factor.shape[2]], phis[members] = factor, phi
    return factors, phis


def _doubled(dynamics: Dynamics, horizon: float) -> tuple[Array, Array]:
    if dynamics.dt:
        return _discrete_factor(dynamics, round(horizon / dynamics.dt))
    widths = np.ldexp(horizon, np.arange(-squarings(dynamics.rate * horizon), 1))
    # On the short step the kernel is a polynomial of this degree, to rounding.
    degree = TAYLOR_TERMS - 1
    norms = np.repeat(np.sqrt(widths[0] * legendre.squared_norms(degree)), dynamics.b.shape[2])
    factor = _compress(steps(dynamics, widths[:1], degree)[1][0] / norms)
    phis = steps(dynamics, widths, 0)[0]
    for phi in phis[:-1]:
        factor = _compress(factor, phi @ factor)
    return factor, phis[-1]


def _discrete_factor(dynamics: Dynamics, count: int) -> tuple[Array, Array]:
    if count == 1:
        return _compress(dynamics.b), dynamics.a
    factor, phi = _discrete_factor(dynamics, count // 2)
    factor, phi = _compress(factor, phi @ factor), phi @ phi
    if count % 2:
        return _compress(dynamics.b, dynamics.a @ factor), dynamics.a @ phi
    return factor, phi


def _compress(*factors: Array) -> Array:
    """One narrow factor of the sum of the factors' Gramians."""
    triangles = np.linalg.qr(np.concatenate(factors, axis=2).swapaxes(1, 2), mode="r")
    return np.asarray(triangles).swapaxes(1, 2)
