"""The parts of a problem that may be functions, as plain labelled arrays."""

import numpy as np
import xarray as xr

from ..numerics.arrays import Array
from .goals import point_table
from .ranges import SIDES
from .specification import Specification

# A path is tabulated at its breakpoints, unless they are more than this, and at so many even times.
PATH_TIMES = 1001


def request_tables(spec: Specification, points: Array) -> xr.Dataset:
    """What was asked of the members at `points`, beyond the target's values and constant weights.

    `via` is over (via_time, via_channel), with NaN where a point names no value. `track` and the
    ranges of the `target` are labelled alike, and `member_weights` is over (member, channel). The
    first three also have the dimension `side`, low and high, if they hold a range, and `member` if
    they depend on it; `members` then holds the parameters.
    """
    names, tables = np.array(spec.channels), {}
    goals = spec.goals(spec.target.ranges, spec.weights_at)
    if spec.weighting is not None:
        tables["member_weights"] = xr.DataArray(
            spec.weights_at(points), {"channel": list(spec.channels)}, ("member", "channel")
        )
    if len(wide := spec.counted[spec.target.wide[spec.counted]]):
        values = spec.target.ranges(points)[:, None, wide]
        tables["target"] = _table("target", values, np.array([spec.horizon]), names[wide])
    if spec.via:
        channels, values = point_table(spec.via, points)
        times = np.array([point.time for point in spec.via])
        tables["via"] = _table("via", values, times, names[channels])
    if spec.track is not None:
        path, times = goals[-1], spec.spread(0, spec.horizon, PATH_TIMES)
        if len(path.times) <= 100 * PATH_TIMES and not spec.family.signals.dt:
            times = np.union1d(times, path.times)
        tables["track"] = _table(
            "track", path.wanted(points, times[None]), times, names[path.channels]
        )
    found = xr.Dataset(tables)
    if "member" in found.dims:
        found["members"] = xr.DataArray(
            points, {"parameter": list(spec.family.parameters.names)}, ("member", "parameter")
        )
    return found


def _table(name: str, values: Array, times: Array, channels: Array) -> xr.DataArray:
    labels = {f"{name}_time": times, f"{name}_channel": channels.tolist()}
    table = xr.DataArray(values, labels, ("member", *labels, "side"))
    table = table.isel(side=0) if values.shape[-1] == 1 else table.assign_coords(side=list(SIDES))
    alike = np.array_equal(values[1:], values[:-1], equal_nan=True)
    return table.isel(member=0) if alike else table
