"""How far states and outputs stay within their limits, or go beyond them."""

from dataclasses import dataclass, replace

import numpy as np

from ..families.family import Family
from ..numerics.arrays import Array
from ..numerics.search.supremum import Supremum
from ..problems.limits import Bounds
from ..signals.waveform import Waveform
from .margin import Margin
from .reference_check import ReferenceCheck, check
from .time_peaks import TIME_ACCURACY, Peaks, TimePeaks
from .worst_case import WorstCaseSearch

# A path exactly on its limit may come out beyond it by rounding, by this share.
PATH_ROUNDING = 1e-10
# With more limited channels than this, they are searched together and share one margin.
SEPARATE_CHANNELS = 6
MAX_SUMMIT_MEMBERS = 24


@dataclass(frozen=True, eq=False)
class Excursions:
    """Where trajectories come closest to the limits on some states or outputs, worst first."""

    kind: str
    peaks: Peaks  # heights are the excess over the limit, in units of `sizes`
    channels: Array
    signs: Array  # +1 at an upper limit, -1 at a lower
    sizes: Array
    margin: Margin
    converged: bool
    window: TimePeaks
    found: Supremum
    # The channel and the size of each of the window's fields.
    fields: tuple[Array, Array]

    def against(self, reference: Family) -> tuple[Margin, ReferenceCheck]:
        """The margin as the reference has it, less what the stand-in may be off by."""
        checked = check(self.window, self.found, reference)
        top = checked.window.summits(checked.points[:1], np.inf, 2)
        excess = max(float(top.heights[0]), float(self.peaks.heights[0]) + checked.difference)
        channel, size = (each[top.fields[0]] for each in self.fields)
        margin = replace(
            self.margin,
            channel=reference.signals.named(self.kind)[channel],
            margin=-excess * float(size),
            relative=-excess,
            holds=bool(excess <= PATH_ROUNDING),
            time=float(top.times[0]),
            member=reference.parameters.named(top.points[0]),
        )
        return margin, checked


def path_excursions(
    family: Family,
    search: WorstCaseSearch,
    u: Waveform,
    bounds: Bounds,
    end: float,
    most: int,
) -> list[Excursions]:
    """Search all members and all times for each limited state and output."""
    found = []
    for kind in ("states", "outputs"):
        limited = np.flatnonzero(np.isfinite(getattr(bounds, kind)).any(axis=1))
        groups = limited[:, None] if len(limited) <= SEPARATE_CHANNELS else limited[None]
        for group in groups:
            ranges = getattr(bounds, kind)[group]
            found.append(_search(family, search, u, kind, group, ranges, end, most))
    return found


def _search(
    family: Family,
    search: WorstCaseSearch,
    u: Waveform,
    kind: str,
    group: Array,
    ranges: Array,
    end: float,
    most: int,
) -> Excursions:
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
    window = TimePeaks(
        family,
        u,
        kind,
        (0, end),
        lambda _, signals: (signals[..., group] - centres) / sizes,
        lambda values: values.take(which, axis=1) * signs[:, None] - inner,
    )
    found = search.maximise(window.evaluate, window.score, u=u, accuracy=TIME_ACCURACY)
    # Whatever comes near the limit, or near the top, gets an exact look.
    above = min(found.value, 0) - 10 * TIME_ACCURACY
    summits = window.summits(found.points[found.peaks[:MAX_SUMMIT_MEMBERS]], above, most)
    fields = group[which], sizes[which]
    channels, scales = (each[summits.fields] for each in fields)
    excess = float(summits.heights[0])
    margin = Margin(
        kind,
        family.signals.named(kind)[channels[0]],
        -excess * float(scales[0]),
        -excess,
        excess <= PATH_ROUNDING,
        float(summits.times[0]),
        family.parameters.named(summits.points[0]),
    )
    converged = found.converged and window.resolved
    return Excursions(
        kind,
        summits,
        channels,
        signs[summits.fields],
        scales,
        margin,
        converged,
        window,
        found,
        fields,
    )
