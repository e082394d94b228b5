"""Simulate a whole family under one input."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..families.ensemble import Ensemble, family_of
from ..families.family import Family, Run
from ..numerics.arrays import Array, batches
from ..numerics.bases import time_grid
from ..signals.conversion import as_input
from ..signals.input_signal import InputSignal
from ..signals.waveform import Waveform
from ..support import checks
from ..support.progress import progress
from .lazy import lazy_signals
from .response import Response

DEFAULT_MEMBERS = 25
DEFAULT_STEPS = (500, 20_000)  # the least, and the most that fast oscillations can ask for


def simulate(
    family: Ensemble,
    u: InputSignal | xr.DataArray | Callable[[float], ArrayLike],
    *,
    timepts: ArrayLike | None = None,
    theta: ArrayLike | Mapping[str, ArrayLike] | None = None,
    initial_state: Any = None,
    nonlinear: bool = False,
    chunks: int | None = None,
) -> Response:
    """Run one input through members of a family, exactly up to rounding.

    Parameters
    ----------
    family : Ensemble
    u : InputSignal, xarray.DataArray or callable
        The input. Samples in a (t, channel) array are joined by straight lines, unless its
        attribute ``hold`` is "zoh". A function of time needs `timepts`, and is followed between
        them to about twelve digits.
    timepts : array, optional
        Increasing times at which to report, at any spacing, also past the input's end. The family
        starts at t = 0 whatever the first of them is. By default they cover the input.
    theta : array or mapping of name to values, optional
        The members: values, one row of values per member, or a mapping that stands for all
        combinations. By default about 25 evenly spread, or all of a finite family.
    initial_state : optional
        As for `SteeringProblem`.
    nonlinear : bool
        Integrate the model given to `Ensemble.from_nlsys` instead of its linearisation.
    chunks : int, optional
        Return lazy Dask arrays with this many members in a chunk.

    Examples
    --------
    >>> family = Ensemble(lambda gain: ([[0]], [[gain]]), theta={"gain": (1, 2)})
    >>> u = InputSignal.from_samples([0, 3], [1, 1])
    >>> simulate(family, u, timepts=[3], theta=[1, 2]).states.values.ravel()
    array([3., 6.])
    """
    kind = family_of(family).original() if nonlinear else family_of(family)
    box, signals, start = kind.parameters, kind.signals, kind.initial_states(initial_state)
    times = None if timepts is None else _checked_times(timepts, float(signals.dt))
    if theta is not None:
        points = box.points(theta, "theta")
    else:
        points = box.sample(DEFAULT_MEMBERS, "uniform") if box.listed is None else box.listed
    if chunks is None and times is not None:
        _require_room(kind, len(points), len(times))  # before following a function, which is slow
    signal = as_input(u, signals.inputs, signals.dt, times)
    run = Run(start, signal.edges[-1] if times is None else times[-1])
    times = default_times(kind.started(run), signal) if times is None else times
    if chunks is None:
        return respond(kind.started(run), signal, times, points)
    lazy = partial(lazy_signals, kind, run, signal, times, points, checks.count(chunks, "chunks"))
    return _labelled(kind, signal, times, points, lazy("states"), partial(lazy, "outputs"))


def respond(family: Family, u: Waveform, times: Array, points: Array) -> Response:
    """The response of these members, computed now."""
    n = len(family.signals.states)
    _require_room(family, len(points), len(times))
    # Parts are large, since stepping makes its own batches; they only move the progress bar.
    parts = list(batches(len(points), family.entries + len(times) * n / 16))
    states = np.empty((len(points), len(times), n))
    with progress("simulating", "members", len(points)) as bar:
        for part in parts:
            with np.errstate(over="ignore", invalid="ignore"):
                found = family.states(points[part], u, times)
            family.refuse_overflow(points[part], times[-1], found[:, -1])
            if len(parts) == 1:
                states = found  # spares a copy
            else:
                states[part] = found
            bar.update(len(found))

    def outputs() -> Array:
        result = np.empty((len(points), len(times), len(family.signals.outputs)))
        for part in parts:
            result[part] = family.outputs(points[part], states[part], u, times)
        return result

    return _labelled(family, u, times, points, states, outputs)


def _require_room(family: Family, members: int, times: int) -> None:
    channels = max(len(family.signals.states), len(family.signals.outputs))
    checks.fits_in_memory(
        members * (times * channels + family.entries),
        f"The response of {members:,} members at {times:,} times",
        "Pass fewer timepts (just the last gives final states), or chunks= for a lazy result.",
    )


def _labelled(
    family: Family,
    u: Waveform,
    times: Array,
    points: Array,
    states: Any,
    outputs: Callable[[], Any],
) -> Response:
    def label(values: Any, kind: str) -> xr.DataArray:
        coords = family.parameters.coordinates(points)
        # Zarr has a standard type for text of any length, but none for NumPy's of fixed length.
        coords |= {"t": times, "channel": np.array(family.signals.named(kind), dtype=object)}
        return xr.DataArray(values, coords, ("theta", "t", "channel"), name=kind)

    return Response(
        family.parameters,
        points,
        u.labelled(times),
        label(states, "states"),
        lambda: label(outputs(), "outputs"),
    )


def _checked_times(timepts: ArrayLike, dt: float) -> Array:
    times = checks.increasing_times(timepts, "timepts")
    if times[0] < 0:
        raise ValueError(f"timepts starts at {times[0]:g}, but the family starts at t = 0.")
    return checks.on_grid(times, dt, "A time in timepts")


def default_times(family: Family, u: Waveform, end: float | None = None) -> Array:
    """Times up to `end`, by default the input's, that show the input and every oscillation."""
    end = u.edges[-1] if end is None else end
    if family.signals.dt:
        return np.arange(round(end / family.signals.dt) + 1) * float(family.signals.dt)
    steps = int(np.clip(3 * family.frequency(end, u) * end, *DEFAULT_STEPS))
    if u.hold is None:
        return np.linspace(0, end, steps + 1)
    edges = u.pieces.through(np.array([end]))[0].edges
    return np.append(time_grid.cells(edges, end / steps)[:, 0], end)
