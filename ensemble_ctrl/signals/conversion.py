"""Whatever a user passes as `u`, as the input that a given family receives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..families.linear.members import Signals
from ..numerics.arrays import Array
from ..numerics.bases.piecewise import Piecewise
from ..support import checks
from .input_signal import InputSignal


def as_input(u: Any, signals: Signals, times: Array | None) -> InputSignal:
    """Check `u` against a family's signals. A function of time is followed over `times`."""
    if isinstance(u, xr.DataArray):
        u = _from_array(u)
    elif callable(u) and not isinstance(u, InputSignal):
        u = _from_function(u, signals, times)
    if not isinstance(u, InputSignal):
        hint = "design.input" if hasattr(u, "input") else "InputSignal.from_samples(t, u)"
        raise TypeError(
            f"u must be an InputSignal, a DataArray or a function of time, not {type(u).__name__}. "
            f"Pass {hint}."
        )
    if u._pieces.edges[0] < 0:
        raise ValueError(
            f"u starts at t = {u._pieces.edges[0]:g}, but the family starts at t = 0. Shift its "
            "times."
        )
    u = _in_order(u, signals.inputs)
    return _at_instants(u, float(signals.dt)) if signals.dt else u


def _from_array(array: xr.DataArray) -> InputSignal:
    if "t" not in array.coords or set(array.dims) - {"channel"} != {"t"}:
        raise ValueError(
            f"u has dimensions {array.dims}, but needs (t, channel), with the times as coordinate "
            "t."
        )
    return InputSignal.from_samples(array["t"].values, array, array.attrs.get("hold", "foh"))


def _from_function(
    function: Callable[..., Any], signals: Signals, times: Array | None
) -> InputSignal:
    if times is None or times[-1] <= 0:
        raise ValueError("u is a function of time, so pass timepts to say how far to follow it.")

    def values(instants: Array) -> Array:
        rows = checks.real_array([np.ravel(function(t)) for t in instants.tolist()], "u(t)")
        if rows.shape[1] != len(signals.inputs):
            raise ValueError(
                f"u(t) has shape {rows.shape[1:]}, but needs a value for each of the inputs "
                f"{checks.listing(signals.inputs)}."
            )
        return rows

    if signals.dt:
        instants = _instants(times[-1], float(signals.dt))
        return InputSignal._held(instants, values(instants), "zoh", signals.inputs)
    # A coarse `timepts` must not let a short pulse slip through.
    edges = np.union1d(times, [0.0] if len(times) > 256 else np.linspace(0, times[-1], 257))
    pieces = Piecewise.approximate(values, edges)
    if pieces is None:
        raise ValueError(
            "u(t) is too rough to follow, as noise is. Sample it, and pass "
            "InputSignal.from_samples(t, u)."
        )
    return InputSignal._of(pieces, signals.inputs)


def _in_order(u: InputSignal, inputs: tuple[str, ...]) -> InputSignal:
    """Channels are matched by name if they have the family's names, and otherwise by position."""
    own = u._channels
    if len(own) != len(inputs):
        raise ValueError(
            f"u has {len(own)} channel(s), but the family has the {len(inputs)} input(s) "
            f"{checks.listing(inputs)}. Its samples need shape ({len(inputs)}, len(t))."
        )
    order = [own.index(name) for name in inputs] if set(own) == set(inputs) else range(len(own))
    if any(name in own and own.index(name) != k for name, k in zip(inputs, order, strict=True)):
        raise ValueError(
            f"u has the channels {checks.listing(own)}, which match the family's inputs "
            f"{checks.listing(inputs)} neither by name nor by position. Rename them."
        )
    if u._samples is None or u._hold is None:
        return InputSignal._of(
            Piecewise(u._pieces.edges, u._pieces.coefficients[..., order]), inputs
        )
    return InputSignal._held(u._pieces.edges, u._samples[:, order], u._hold, inputs)


def _instants(end: float, dt: float) -> Array:
    count = int(end / dt + checks.GRID_ROUNDING)
    checks.fits_in_memory(16 * count, f"{count:,} steps of dt = {dt:g}", "Shorten the input.")
    return np.arange(count + 1) * dt


def _at_instants(u: InputSignal, dt: float) -> InputSignal:
    """What a discrete-time system reads: u at each multiple of dt, for one step."""
    steps = u._pieces.edges / dt
    near = np.abs(steps - np.round(steps)) <= checks.GRID_ROUNDING
    edges = np.where(near, np.round(steps) * dt, u._pieces.edges)
    if u._samples is not None and u._hold is not None:
        u = InputSignal._held(edges, u._samples, u._hold, u._channels)
        if u._hold == "zoh" and near.all():
            return u
    instants = _instants(max(edges[-1], dt), dt)
    return InputSignal._held(instants, u._values(instants), "zoh", u._channels)


def played(u: InputSignal, dt: float) -> Piecewise:
    """The pieces that move the state. In discrete time a sample at the last instant acts too."""
    if not dt or u._samples is None or len(u._samples) < len(u._pieces.edges):
        return u._pieces
    return Piecewise(np.append(u._pieces.edges, u._pieces.edges[-1] + dt), u._samples[:, None])
