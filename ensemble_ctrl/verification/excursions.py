"""How far states and outputs stay within their limits, or go beyond them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..families.family import Family
from ..numerics.arrays import Array
from ..problems.limits import Bounds
from ..signals.waveform import Waveform
from .margin import Margin
from .windows.maximum import Maximum
from .windows.quantity import Quantity
from .windows.reference_check import Verified
from .windows.time_peaks import TIME_ACCURACY, Peaks
from .worst_case import WorstCaseSearch

# A path exactly on its limit may come out beyond it by rounding, by this share.
PATH_ROUNDING = 1e-10
# With more limited channels than this, they are searched together and share one margin.
SEPARATE_CHANNELS = 6
MAX_SUMMIT_MEMBERS = 24


@dataclass(frozen=True, eq=False)
class Sides:
    """Upper and lower limits, one for each field of a window."""

    channels: Array
    signs: Array  # +1 at an upper limit, -1 at a lower
    sizes: Array


@dataclass(frozen=True, eq=False)
class Excursions:
    """Where trajectories come closest to the limits on some states or outputs, worst first."""

    maximum: Maximum
    sides: Sides
    most: int

    @property
    def kind(self) -> str:
        return self.maximum.window.quantity.kind

    @cached_property
    def peaks(self) -> Peaks:
        """Their heights are the excess over the limit, in units of `sizes`."""
        maximum, found = self.maximum, self.maximum.found
        # Whatever comes near the limit, or near the top, gets an exact look.
        above = min(found.value, 0) - 10 * TIME_ACCURACY - maximum.doubt
        members = found.points[found.peaks[:MAX_SUMMIT_MEMBERS]]
        return maximum.closest.summits(members, above, self.most)

    @property
    def channels(self) -> Array:
        return self.sides.channels[self.peaks.fields]

    @property
    def signs(self) -> Array:
        return self.sides.signs[self.peaks.fields]

    @property
    def sizes(self) -> Array:
        return self.sides.sizes[self.peaks.fields]

    def decided(self) -> "Excursions":
        """Look closer unless the limit is clearly kept, or is found broken."""
        maximum = self.maximum
        if maximum.found.value + maximum.doubt < 0 or self.peaks.heights[0] > PATH_ROUNDING:
            return self
        closer = maximum.sharpened(lambda now: now.found.value + now.doubt < 0)
        return self if closer is maximum else replace(self, maximum=closer)

    def margin(self, checked: Verified) -> Margin:
        family, top, excess = self.maximum.window.quantity.family, checked.top, checked.ceiling
        return Margin(
            self.kind,
            family.signals.named(self.kind)[self.sides.channels[top.fields[0]]],
            -excess * float(self.sides.sizes[top.fields[0]]),
            -excess,
            excess <= PATH_ROUNDING,
            float(top.times[0]),
            family.parameters.named(top.points[0]),
        )


def path_excursions(
    family: Family,
    search: WorstCaseSearch,
    u: Waveform,
    bounds: Bounds,
    end: float,
    most: int,
    hasty: bool = False,
) -> list[Excursions]:
    """Search all members and all times for each limited state and output."""
    found = []
    for kind in ("states", "outputs"):
        limited = np.flatnonzero(np.isfinite(getattr(bounds, kind)).any(axis=1))
        groups = limited[:, None] if len(limited) <= SEPARATE_CHANNELS else limited[None]
        for group in groups:
            quantity, sides = _excess(family, u, kind, group, getattr(bounds, kind)[group], end)
            maximum = Maximum.over(search, quantity, np.array([0, end]), hasty)
            found.append(Excursions(maximum, sides, most))
    return found


def _excess(
    family: Family, u: Waveform, kind: str, group: Array, ranges: Array, end: float
) -> tuple[Quantity, Sides]:
    """By what share of their sizes some channels exceed each of their limits."""
    two_sided, upper = np.isfinite(ranges).all(axis=1), np.isfinite(ranges[:, 1])
    finite = np.where(np.isfinite(ranges), ranges, ranges[:, ::-1])
    centres, sizes = finite.mean(axis=1), np.diff(finite)[:, 0] / 2
    if not two_sided.all():
        # A limit with one side has no size of its own, so the swing of the signal stands in.
        times = np.linspace(0, end, 65)
        if family.signals.dt:
            times = np.unique(np.round(times / family.signals.dt)) * family.signals.dt
        probes = family.response(family.parameters.sample(8), u, times, kind)
        swing = np.abs(probes[:, :, group] - centres).max(axis=(0, 1))
        sizes = np.where(two_sided, sizes, np.where(swing > 0, swing, 1))
    which = np.concatenate([np.flatnonzero(upper), np.flatnonzero(np.isfinite(ranges[:, 0]))])
    signs = np.where(np.arange(len(which)) < upper.sum(), 1.0, -1.0)
    inner = np.take(two_sided, which)[:, None]
    quantity = Quantity(
        family,
        u,
        kind,
        lambda _points, _times, signals: (signals - centres) / sizes,
        lambda values: values.take(which, axis=1) * signs[:, None] - inner,
        floor=PATH_ROUNDING / 10,
        channels=group,
    )
    return quantity, Sides(group[which], signs, sizes[which])
