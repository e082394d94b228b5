"""Linear systems on a time basis: their rows over it, and a basis that holds their kernels."""

import numpy as np

from ..arrays import EPS, Array
from ..bases import legendre
from ..bases.piecewise import Piecewise, time_rounding
from ..bases.time_basis import TimeBasis
from .dynamics import Dynamics
from .propagation import reach

# High enough that a piece covers half an oscillation to full precision.
SMOOTH_DEGREE = 15
# What rounding lets the last coefficients of a piece fall to.
FULL_RESOLUTION = 1e-13
MAX_SMOOTH_PIECES = 1024


def at_time(
    basis: TimeBasis, dynamics: Dynamics, time: float, c: Array, d: Array
) -> tuple[Array, Array]:
    """How c x(time) + d u(time) depends on the input's coefficients and on x(0).

    Returns arrays of shape (N, r, pieces up to `time`, degree + 1, m) and (N, r, n).
    """
    grid = Piecewise(basis.edges, np.empty((0, 0, 0)))
    (piece,), share, _ = grid.locate(np.array([time]))
    begun = time - basis.edges[piece] > time_rounding(basis.edges)
    edges = np.append(basis.edges[: piece + 1], [time] if begun else [])
    forced, free = reach(dynamics, edges, basis.degree, c)
    if not begun:
        forced = np.pad(forced, ((0, 0), (0, 0), (0, 1), (0, 0), (0, 0)))
    elif share[0] < 1:
        part = legendre.restriction(0 * share, share, basis.degree)[0]
        forced[:, :, -1] = part.T @ forced[:, :, -1]
    forced[:, :, -1] += legendre.values(share, basis.degree).T * d[:, :, None]
    return forced, free


def resolving_basis(dynamics: Dynamics, horizon: float) -> tuple[TimeBasis, bool]:
    """An orthonormal basis that holds the members' kernels e^(A (T - s)) B.

    Pieces are halved until their last coefficients are no more than rounding. Returns the basis,
    and whether it got that far, or nearly, before the pieces ran out.
    """
    if dynamics.dt:
        instants = np.linspace(0, horizon, round(horizon / dynamics.dt) + 1)
        return TimeBasis.orthonormal(instants, 0), True
    # Fast modes have died out except just before T, so start with pieces graded towards it.
    fastest = np.abs(np.linalg.eigvals(dynamics.a)).max() * horizon
    levels = int(np.clip(np.log2(max(fastest, 1) / 4), 0, 40))
    shares = np.append(1 - 0.5 ** np.arange(levels + 1), 1)
    # Rounding in A alone moves the kernel by ε ‖A‖ T.
    resolution = max(FULL_RESOLUTION, EPS * dynamics.rate * horizon)
    while True:
        basis = TimeBasis.orthonormal(horizon * shares, SMOOTH_DEGREE)
        tails = _kernel_tails(dynamics, basis)
        coarse = np.flatnonzero((tails > resolution) & (np.diff(shares) > 2.0**-42))
        if not len(coarse) or len(tails) + len(coarse) > MAX_SMOOTH_PIECES:
            return basis, bool(tails.max() <= 1e4 * resolution)
        shares = np.union1d(shares, (shares[coarse] + shares[coarse + 1]) / 2)


def _kernel_tails(dynamics: Dynamics, basis: TimeBasis) -> Array:
    """For each piece, the largest share of a state's kernel that lies in its last coefficients."""
    norms = basis.expansion.diagonal().reshape(-1, basis.degree + 1, 1)
    tails = np.zeros(len(norms))
    balanced = np.diag(1 / dynamics.scales)[None]
    for k in range(len(dynamics)):
        kernel = reach(dynamics[k : k + 1], basis.edges, basis.degree, balanced)[0][0] * norms
        sizes = np.abs(kernel).max(axis=(1, 2, 3))
        if sizes.max() > 0:
            # A state that hardly moves may be mostly rounding, which no refinement resolves.
            sizes = np.maximum(sizes, 1e-2 * sizes.max())
            share = np.abs(kernel[:, :, -2:]).max(axis=(2, 3)) / sizes[:, None]
            tails = np.maximum(tails, share.max(axis=0))
    return tails
