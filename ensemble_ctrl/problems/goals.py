"""What counts towards the error: the end with its dwell, the points on the way, and a path."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..families.family import Family
from ..families.profile import Profile, as_mapping
from ..numerics.arrays import Array
from ..numerics.memo import Memo
from ..support import checks


@dataclass(frozen=True, eq=False)
class Goal:
    """Some channels that are to have given values at some instants, or over a span of time."""

    stage: str  # "end", "point" or "path"
    channels: Array
    # The instants; for a span, its ends and the times between at which the values jump or kink.
    times: Array
    span: bool
    # From points (N, d) and times (1 or N, T) to values that broadcast to (N, T, channels), with
    # NaN where a channel does not count.
    wanted: Callable[[Array, Array], Array]
    # From points to weights (N, channels).
    weights: Callable[[Array], Array]

    def terms(self, points: Array, times: Array) -> tuple[Array, Array]:
        """The wanted values and their weights; both broadcast to (N, T, channels)."""
        wanted, weights = self.wanted(points, times), self.weights(points)[:, None]
        if self.stage != "point":
            return wanted, weights
        return np.nan_to_num(wanted), weights * ~np.isnan(wanted)

    def misses(self, points: Array, times: Array, signals: Array) -> Array:
        """The weighted misses (N, T, channels) of signals (N, T, all channels)."""
        wanted, weights = self.terms(points, times)
        return (signals[..., self.channels] - wanted) * weights

    def stage_at(self, time: float) -> str:
        return "dwell" if self.stage == "end" and time > self.times[0] * (1 + 1e-12) else self.stage


@dataclass(frozen=True, eq=False)
class Waypoint:
    time: float
    values: dict[int, Profile]  # by channel


def waypoints(via: Any, family: Family, on: str, horizon: float) -> tuple[Waypoint, ...]:
    """A user's `via`, checked, in order of time."""
    if isinstance(via, pd.DataFrame):
        rows = (via.set_index("t") if "t" in via.columns else via).to_dict("index")
        via = {
            time: {name: value for name, value in row.items() if pd.notna(value)}
            for time, row in rows.items()
        }
    if not isinstance(via, Mapping):
        raise TypeError(f"via must be {{time: {{channel: value}}}}, not {type(via).__name__}.")
    names, found = family.signals.named(on), []
    for key, given in via.items():
        time = checks.real_array(key, "Each time in via")
        if time.ndim:
            raise TypeError(f"Each time in via must be one number, not {key!r:.80}.")
        if not 0 <= time <= horizon * (1 + 1e-12):
            raise ValueError(
                f"via has a point at t = {time:g}, outside the horizon, which is from 0 to "
                f"{horizon:g}. Move the point, or change the horizon."
            )
        what, values = f"via[{time:g}]", as_mapping(given)
        if not isinstance(values, Mapping) or not values:
            raise TypeError(
                f"{what} must name its channels, as in {{{names[0]!r}: value}}; it is "
                f"{given!r:.80}."
            )
        time = checks.on_grid(np.minimum(time[None], horizon), family.signals.dt, "A time in via")
        profiles = {}
        for name, value in values.items():
            channel = named_channel(name, family, on, what)
            if value is None:
                raise TypeError(
                    f"{what}[{name!r}] is None; give a value, or leave the channel out."
                )
            rest = partial(_rest, family, on, channel)
            profiles[channel] = Profile(
                value, family.parameters, (name,), f"{what}[{name!r}]", rest
            )
        found.append(Waypoint(float(time[0]), profiles))
    return tuple(sorted(found, key=lambda point: point.time))


def _rest(family: Family, on: str, channel: int, points: Array) -> Array:
    return family.rest(points, on)[:, [channel]]


def named_channel(name: Any, family: Family, on: str, what: str) -> int:
    other = "outputs" if on == "states" else "states"
    if name not in family.signals.named(on) and name in family.signals.named(other):
        raise ValueError(
            f"{what} names the channel {name!r}, one of the {other}, but the problem is on the "
            f'{on}. Pass on="{other}", or use {checks.listing(family.signals.named(on))}.'
        )
    return checks.position(name, family.signals.named(on), what)


def layers(via: tuple[Waypoint, ...], horizon: float) -> list[list[Waypoint]]:
    """The points in as few lists as have no two at one instant: one, as a rule."""
    found: list[list[Waypoint]] = []
    for point in via:
        free = (layer for layer in found if point.time - layer[-1].time > 1e-12 * horizon)
        if (layer := next(free, None)) is None:
            found.append([point])
        else:
            layer.append(point)
    return found


def point_goal(via: list[Waypoint], weights: Callable[[Array, Array], Array]) -> Goal:
    channels = np.unique([channel for point in via for channel in point.values])
    instants = np.array([point.time for point in via])

    def values(points: Array) -> Array:
        table = np.full((len(points), len(via), len(channels)), np.nan)
        for k, point in enumerate(via):
            for channel, profile in point.values.items():
                table[:, k, np.searchsorted(channels, channel)] = profile(points)[:, 0]
        return table

    remembered, between = Memo(values), (instants[1:] + instants[:-1]) / 2

    def wanted(points: Array, times: Array) -> Array:
        return remembered(points)[np.arange(len(points))[:, None], np.searchsorted(between, times)]

    return Goal("point", channels, instants, False, wanted, partial(weights, channels))
