"""Simulate a whole family under one input."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..families.ensemble import Ensemble
from ..numerics.arrays import BATCH_ENTRIES, Array, batches
from ..numerics.bases import time_grid
from ..signals.conversion import as_input
from ..signals.input_signal import InputSignal
from ..support import checks
from ..support.progress import progress
from .lazy import lazy_signals
from .response import Response
from .simulator import NONLINEAR_BATCH, Simulator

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
    checks.instance(family, Ensemble, "family")
    box = family._parameters
    simulator = Simulator(family, family._start(initial_state), nonlinear=nonlinear)
    times = None if timepts is None else _checked_times(timepts, float(family.dt))
    if theta is not None:
        points = box.points(theta, "theta")
    else:
        points = box.sample(DEFAULT_MEMBERS, "uniform") if box.listed is None else box.listed
    if chunks is None and times is not None:
        _require_room(family, len(points), len(times))  # before following a function, which is slow
    signal = as_input(u, family._signals, times)
    times = default_times(simulator, signal) if times is None else times
    if chunks is None:
        return respond(simulator, signal, times, points)
    lazy = partial(lazy_signals, simulator, signal, times, points, checks.count(chunks, "chunks"))
    return _labelled(family, signal, times, points, lazy("states"), partial(lazy, "outputs"))


def respond(simulator: Simulator, u: InputSignal, times: Array, points: Array) -> Response:
    """The response of these members, computed now."""
    family = simulator.family
    n = len(family.state_labels)
    _require_room(family, len(points), len(times))
    # Parts are large, since stepping makes its own batches; they only move the progress bar.
    each = family._entries + len(times) * n / 16
    if simulator.model:
        each = BATCH_ENTRIES / NONLINEAR_BATCH
    parts = list(batches(len(points), each))
    states = np.empty((len(points), len(times), n))
    members = []
    with progress("simulating", "members", len(points)) as bar:
        for part in parts:
            members.append(simulator.members(points[part]))
            found = simulator.states(points[part], members[-1], u, times)
            if len(parts) == 1:
                states = found  # spares a copy
            else:
                states[part] = found
            bar.update(len(found))

    def outputs() -> Array:
        inputs = u._values(times)
        result = np.empty((len(points), len(times), len(family.output_labels)))
        for part, some in zip(parts, members, strict=True):
            result[part] = simulator.outputs(points[part], some, states[part], times, inputs)
        return result

    return _labelled(family, u, times, points, states, outputs)


def _require_room(family: Ensemble, members: int, times: int) -> None:
    channels = max(len(family.state_labels), len(family.output_labels))
    checks.fits_in_memory(
        members * (times * channels + family._entries),
        f"The response of {members:,} members at {times:,} times",
        "Pass fewer timepts (just the last gives final states), or chunks= for a lazy result.",
    )


def _labelled(
    family: Ensemble,
    u: InputSignal,
    times: Array,
    points: Array,
    states: Any,
    outputs: Callable[[], Any],
) -> Response:
    def label(values: Any, kind: str) -> xr.DataArray:
        coords = family._parameters.coordinates(points)
        # Zarr has a standard type for text of any length, but none for NumPy's of fixed length.
        coords |= {"t": times, "channel": np.array(family._signals.named(kind), dtype=object)}
        return xr.DataArray(values, coords, ("theta", "t", "channel"), name=kind)

    return Response(
        family._parameters,
        points,
        u.sample(times),
        label(states, "states"),
        lambda: label(outputs(), "outputs"),
    )


def _checked_times(timepts: ArrayLike, dt: float) -> Array:
    times = checks.increasing_times(timepts, "timepts")
    if times[0] < 0:
        raise ValueError(f"timepts starts at {times[0]:g}, but the family starts at t = 0.")
    return checks.on_grid(times, dt, "A time in timepts")


def default_times(simulator: Simulator, u: InputSignal, end: float | None = None) -> Array:
    """Times up to `end`, by default the input's, that show the input and every oscillation."""
    family = simulator.family
    end = u._pieces.edges[-1] if end is None else end
    if family.dt:
        return np.arange(round(end / family.dt) + 1) * float(family.dt)
    steps = int(np.clip(3 * simulator.frequency() * end, *DEFAULT_STEPS))
    if u.hold is None:
        return np.linspace(0, end, steps + 1)
    edges = u._pieces.through(np.array([end]))[0].edges
    return np.append(time_grid.cells(edges, end / steps)[:, 0], end)
