"""From a function of time to an input."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..numerics.arrays import Array
from ..numerics.bases.piecewise import Piecewise, merge_times
from ..support import checks
from .waveform import Waveform

FIRST_PIECES = 256
# The fit is compared with the function at this many times, so no wider pulse is missed.
SCANNED_TIMES = 2**17
# A fit holds eleven digits; a difference above this share of the input's size is a missed feature.
MISSED = 1e-8
MAX_SCAN_ROUNDS = 8


def values_at(function: Callable[..., Any], names: Sequence[str] | None, times: Array) -> Array:
    """The checked values (len(times), inputs). `names` are the inputs, if they are known."""
    # An array is copied, since a function may fill and return the same one each time.
    values = [
        [value] if isinstance(value, float | int) else np.array(value, subok=True).ravel()
        for value in map(function, times.tolist())
    ]
    rows = checks.real_array(values, "u(t)")
    if names is not None and rows.shape[1] != len(names):
        raise ValueError(
            f"u(t) has shape {rows.shape[1:]}, but needs a value for each of the inputs "
            f"{checks.listing(names)}."
        )
    return rows


def followed(function: Callable[..., Any], names: tuple[str, ...], edges: Array) -> Waveform:
    """The function from the first to the last of `edges`, to about twelve digits."""
    values, begin, end = partial(values_at, function, names), edges[0], edges[-1]
    if len(edges) <= FIRST_PIECES:
        edges = merge_times(edges, np.linspace(begin, end, FIRST_PIECES + 1))[0]
    spacing = (end - begin) / SCANNED_TIMES
    # An irrational offset keeps the scan off the round times at which inputs jump.
    scan = begin + spacing * (np.arange(SCANNED_TIMES) + np.sqrt(0.2))
    scanned = values(scan)
    for _ in range(MAX_SCAN_ROUNDS):
        if (pieces := Piecewise.approximate(values, edges)) is None:
            break
        sizes = np.abs(np.vstack([scanned, pieces.coefficients[:, 0]])).max(axis=0)
        missed = (np.abs(pieces(scan) - scanned) > MISSED * sizes).any(axis=1)
        if not missed.any():
            return Waveform(pieces, names, scan=float(spacing))
        # With an edge inside a pulse, the fit sees it from both sides and closes in on its ends.
        firsts = missed & ~np.append(False, missed[:-1])
        edges = np.union1d(pieces.edges, scan[firsts])
    raise ValueError(
        "u(t) is too rough to follow, as noise is. Sample it, and pass "
        "InputSignal.from_samples(t, u)."
    )


def from_function(function: Any, breakpoints: Any, channels: Sequence[str] | None) -> Waveform:
    if not callable(function):
        raise TypeError(f"function must be a function of time, not {type(function).__name__}.")
    edges = checks.increasing_times(breakpoints, "breakpoints")
    if len(edges) < 2:
        raise ValueError("breakpoints needs at least two times: the input's start and its end.")
    count = values_at(function, None, edges[:1]).shape[1]
    default = checks.default_names("u", count)
    names = checks.names(default if channels is None else channels, count, "channels")
    return followed(function, names, edges)
