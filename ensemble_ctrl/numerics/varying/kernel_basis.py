"""Orthonormal bases that hold the kernels Φ(T, s) B(s) of time-varying or delayed members."""

from collections.abc import Callable, Iterable

import numpy as np

from ..arrays import EPS, Array
from ..bases.time_basis import TimeBasis
from ..stepping.readout import MAX_SMOOTH_PIECES, SMOOTH_DEGREE

# What the error of stepping lets the last coefficients of a piece fall to.
RESOLUTION = 1e-12
# Edges closer than this share of the horizon count as one.
CLOSEST = 2.0**-42
# A state's kernel below this share of the largest may be mostly rounding.
FAINTEST = 1e-2


def resolving_basis(
    kernels: Callable[[TimeBasis], Iterable[Array]], horizon: float, breaks: Array, rate: float
) -> tuple[TimeBasis, bool]:
    """Halve the pieces between `breaks` until the kernels' last coefficients are negligible.

    `kernels` gives batches (N, n, size · m) of them, and `rate` is that of the fastest mode.
    Returns the basis, and whether it got that far, or nearly, before the pieces ran out.
    """
    # Fast modes have died out except just before T, so start with pieces graded towards it.
    levels = int(np.clip(np.log2(max(rate * horizon, 1) / 4), 0, 40))
    edges = _distinct(np.append(breaks, horizon * (1 - 0.5 ** np.arange(levels + 1))), horizon)
    most, resolution = len(breaks) + MAX_SMOOTH_PIECES, max(RESOLUTION, EPS * rate * horizon)
    while True:
        basis = TimeBasis.orthonormal(edges, SMOOTH_DEGREE)
        tails = np.max([_tails(rows, len(edges) - 1) for rows in kernels(basis)], axis=0)
        coarse = np.flatnonzero((tails > resolution) & (np.diff(edges) > 2 * CLOSEST * horizon))
        if not len(coarse) or len(tails) + len(coarse) > most:
            return basis, not len(coarse) or bool(tails.max() <= 1e4 * resolution)
        edges = np.union1d(edges, (edges[coarse] + edges[coarse + 1]) / 2)


def _tails(rows: Array, pieces: int) -> Array:
    """For each piece, the largest share of a state's kernel that lies in its last coefficients."""
    terms = np.abs(rows).reshape(*rows.shape[:2], pieces, SMOOTH_DEGREE + 1, -1)
    sizes, last = terms.max(axis=(2, 3, 4)), terms[:, :, :, -2:].max(axis=(3, 4))
    # A faint state is held to its own size only where it is clearly more than rounding.
    rough = np.median(last, axis=2) > 1e-3 * sizes
    sizes = np.where(rough, np.maximum(sizes, FAINTEST * sizes.max(axis=1, keepdims=True)), sizes)
    return (last / np.where(sizes > 0, sizes, 1)[..., None]).max(axis=(0, 1))


def advanced(basis: TimeBasis, lags: Array, analytic: bool) -> TimeBasis:
    """A basis for the kernels that `basis` holds, each moved earlier by any of the `lags`.

    Such a kernel ends at T - lag. An `analytic` one needs no other edge, just pieces as short.
    """
    horizon, widths = float(basis.edges[-1]), np.diff(basis.edges)
    edges = _distinct(horizon - lags, horizon)
    for lag in lags:
        moved = basis.edges[1:-1] - lag
        if analytic:
            around = np.diff(edges)[np.searchsorted(edges, moved).clip(min=1) - 1]
            moved = moved[around > np.minimum(widths[:-1], widths[1:])]
        edges = _distinct(np.append(edges, moved), horizon)
    return TimeBasis.orthonormal(edges, basis.degree)


def _distinct(times: Array, horizon: float) -> Array:
    """Edges from 0 to the horizon through those of the times that lie between."""
    inner = np.sort(times[times < horizon * (1 - CLOSEST)].clip(min=0))
    inner = inner[np.diff(inner, prepend=0) > CLOSEST * horizon]
    return np.concatenate([[0], inner, [horizon]])
