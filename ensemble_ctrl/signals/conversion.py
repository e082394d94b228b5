"""Whatever a user passes as `u`, as the input that a given family receives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..numerics.arrays import Array
from ..numerics.bases.piecewise import Piecewise
from ..support import checks
from .input_signal import InputSignal, waveform_of
from .samples import from_samples
from .waveform import Waveform


def as_input(u: Any, inputs: tuple[str, ...], dt: float, times: Array | None) -> Waveform:
    """Check `u` against a family's inputs and `dt`. A function of time is followed over `times`."""
    if isinstance(u, xr.DataArray):
        u = _from_array(u)
    elif isinstance(u, InputSignal):
        u = waveform_of(u)
    elif callable(u):
        u = _from_function(u, inputs, dt, times)
    else:
        hint = "design.input" if hasattr(u, "input") else "InputSignal.from_samples(t, u)"
        raise TypeError(
            f"u must be an InputSignal, a DataArray or a function of time, not {type(u).__name__}. "
            f"Pass {hint}."
        )
    if u.edges[0] < 0:
        raise ValueError(
            f"u starts at t = {u.edges[0]:g}, but the family starts at t = 0. Shift its times."
        )
    u = _in_order(u, inputs)
    return _at_instants(u, float(dt)) if dt else u


def _from_array(array: xr.DataArray) -> Waveform:
    if "t" not in array.coords or set(array.dims) - {"channel"} != {"t"}:
        raise ValueError(
            f"u has dimensions {array.dims}, but needs (t, channel), with the times as coordinate "
            "t."
        )
    return from_samples(array["t"].values, array, array.attrs.get("hold", "foh"))


def _from_function(
    function: Callable[..., Any], inputs: tuple[str, ...], dt: float, times: Array | None
) -> Waveform:
    if times is None or times[-1] <= 0:
        raise ValueError("u is a function of time, so pass timepts to say how far to follow it.")

    def values(instants: Array) -> Array:
        rows = checks.real_array([np.ravel(function(t)) for t in instants.tolist()], "u(t)")
        if rows.shape[1] != len(inputs):
            raise ValueError(
                f"u(t) has shape {rows.shape[1:]}, but needs a value for each of the inputs "
                f"{checks.listing(inputs)}."
            )
        return rows

    if dt:
        instants = _instants(times[-1], float(dt))
        return Waveform.held(instants, values(instants), "zoh", inputs)
    # A coarse `timepts` must not let a short pulse slip through.
    edges = np.union1d(times, [0.0] if len(times) > 256 else np.linspace(0, times[-1], 257))
    pieces = Piecewise.approximate(values, edges)
    if pieces is None:
        raise ValueError(
            "u(t) is too rough to follow, as noise is. Sample it, and pass "
            "InputSignal.from_samples(t, u)."
        )
    return Waveform(pieces, inputs)


def _in_order(u: Waveform, inputs: tuple[str, ...]) -> Waveform:
    """Channels are matched by name if they have the family's names, and otherwise by position."""
    own = u.channels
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
    if u.samples is None or u.hold is None:
        return Waveform(Piecewise(u.edges, u.pieces.coefficients[..., order]), inputs)
    return Waveform.held(u.edges, u.samples[:, order], u.hold, inputs)


def _instants(end: float, dt: float) -> Array:
    count = int(end / dt + checks.GRID_ROUNDING)
    checks.fits_in_memory(16 * count, f"{count:,} steps of dt = {dt:g}", "Shorten the input.")
    return np.arange(count + 1) * dt


def _at_instants(u: Waveform, dt: float) -> Waveform:
    """What a discrete-time system reads: u at each multiple of dt, for one step."""
    steps = u.edges / dt
    near = np.abs(steps - np.round(steps)) <= checks.GRID_ROUNDING
    edges = np.where(near, np.round(steps) * dt, u.edges)
    if u.samples is not None and u.hold is not None:
        u = Waveform.held(edges, u.samples, u.hold, u.channels)
        if u.hold == "zoh" and near.all():
            return u
    instants = _instants(max(edges[-1], dt), dt)
    return Waveform.held(instants, u(instants), "zoh", u.channels)
