"""Linear systems on a time basis: their rows over it, and a basis that holds their kernels."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import BATCH_ENTRIES, EPS, Array, batches
from ..bases import legendre
from ..bases.piecewise import Piecewise, time_rounding
from ..bases.time_basis import TimeBasis
from . import modes, staggered
from .dynamics import Dynamics
from .eigensolver import Eigensolver, eigenvalues
from .propagation import reach

# High enough that a piece covers half an oscillation to full precision.
SMOOTH_DEGREE = 15
# What rounding lets the last coefficients of a piece fall to.
FULL_RESOLUTION = 1e-13
MAX_SMOOTH_PIECES = 1024

# `propagation.reach` for given members and rows, as a function of edges and degree.
Reach = Callable[[Array, int], tuple[Array, Array]]


def at_time(
    basis: TimeBasis, dynamics: Dynamics, time: float, c: Array, d: Array
) -> tuple[Array, Array]:
    """How c x(time) + d u(time) depends on the input's coefficients and on x(0).

    Returns arrays of shape (N, r, pieces up to `time`, degree + 1, m) and (N, r, n).
    """
    return rows_at(basis, time, partial(reach, dynamics, rows=c), d)


def rows_at(basis: TimeBasis, time: float, reached: Reach, d: Array) -> tuple[Array, Array]:
    """As `at_time`, given how to `reach` the end of some edges with pieces of some degree."""
    grid = Piecewise(basis.edges, np.empty((0, 0, 0)))
    (piece,), share, _ = grid.locate(np.array([time]))
    begun = time - basis.edges[piece] > time_rounding(basis.edges)
    edges = np.append(basis.edges[: piece + 1], [time] if begun else [])
    forced, free = reached(edges, basis.degree)
    if not begun:
        forced = np.pad(forced, ((0, 0), (0, 0), (0, 1), (0, 0), (0, 0)))
    elif share[0] < 1:
        part = legendre.restriction(0 * share, share, basis.degree)[0]
        forced[:, :, -1] = part.T @ forced[:, :, -1]
    forced[:, :, -1] += legendre.values(share, basis.degree).T * d[:, :, None]
    return forced, free


def at_times(
    basis: TimeBasis, dynamics: Dynamics, member: Array, times: Array, c: Array, d: Array
) -> tuple[Array, Array]:
    """As `at_time`, for `c[k]` and `d[k]` of `member[k]` at `times[k]`, over all pieces."""
    piece, share, _ = Piecewise(basis.edges, np.empty((0, 0, 0))).locate(times)
    offsets = times - basis.edges[piece]
    offsets[offsets <= time_rounding(basis.edges)] = 0
    forced, free = staggered.reach(dynamics, basis.edges, basis.degree, c, (member, piece, offsets))
    own = np.arange(len(times)), slice(None), piece
    part = legendre.restriction(0 * share, share, basis.degree).swapaxes(1, 2)[:, None]
    direct = legendre.values(share, basis.degree)[:, None, :, None] * d[:, :, None]
    forced[own] = part @ forced[own] + direct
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
    fastest = np.abs(eigenvalues(dynamics.a)).max() * horizon
    levels = int(np.clip(np.log2(max(fastest, 1) / 4), 0, 40))
    shares = np.append(1 - 0.5 ** np.arange(levels + 1), 1)
    # Rounding in A alone moves the kernel by ε ‖A‖ T.
    resolution = max(FULL_RESOLUTION, EPS * dynamics.rate * horizon)
    kernels = _kernels(dynamics, horizon)
    while True:
        basis = TimeBasis.orthonormal(horizon * shares, SMOOTH_DEGREE)
        tails = _kernel_tails(kernels, basis)
        coarse = np.flatnonzero((tails > resolution) & (np.diff(shares) > 2.0**-42))
        if not len(coarse) or len(tails) + len(coarse) > MAX_SMOOTH_PIECES:
            return basis, bool(tails.max() <= 1e4 * resolution)
        shares = np.union1d(shares, (shares[coarse] + shares[coarse + 1]) / 2)


def _kernels(dynamics: Dynamics, horizon: float) -> list[Reach]:
    """For groups of members: how to `reach` their balanced states."""
    count, n, _ = dynamics.b.shape
    kernels, solver = list[Reach](), Eigensolver()
    # Small members share their calls, as far as the rows of the finest basis fit in a batch.
    entries = dynamics.b[0].size * MAX_SMOOTH_PIECES * (SMOOTH_DEGREE + 1)
    for part in batches(count, BATCH_ENTRIES if n >= modes.MODAL_STATES else entries):
        some, found = dynamics[part], None
        if n >= modes.MODAL_STATES:
            found = modes.Modes.of(some.a[0], some.b[0], np.zeros(n), 0, horizon, solver)
        if found is None:
            balanced = np.broadcast_to(np.diag(1 / dynamics.scales), some.a.shape)
            kernels.append(partial(reach, some, rows=balanced))
        else:
            rows = found[1] / dynamics.scales[:, None]
            kernels.append(partial(modes.reach, [found[0]], rows=[rows]))
    return kernels


def _kernel_tails(kernels: list[Reach], basis: TimeBasis) -> Array:
    """For each piece, the largest share of a state's kernel that lies in its last coefficients."""
    norms = basis.expansion.diagonal().reshape(-1, basis.degree + 1, 1)
    tails = np.zeros(len(norms))
    for kernel in (own * norms for group in kernels for own in group(basis.edges, basis.degree)[0]):
        sizes = np.abs(kernel).max(axis=(1, 2, 3))
        if sizes.max() > 0:
            # A state that hardly moves may be mostly rounding, which no refinement resolves.
            sizes = np.maximum(sizes, 1e-2 * sizes.max())
            share = np.abs(kernel[:, :, -2:]).max(axis=(2, 3)) / sizes[:, None]
            tails = np.maximum(tails, share.max(axis=0))
    return tails
