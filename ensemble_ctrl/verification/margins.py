"""How far an input stays within its limits, or goes beyond them."""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import EPS, Array
from ..numerics.bases.piecewise import time_rounding
from ..problems.limits import Bounds
from ..signals.input_signal import InputSignal
from ..support.summary import at
from .simulator import Simulator
from .time_peaks import TIME_ACCURACY, Peaks, TimePeaks
from .worst_case import WorstCaseSearch

# An input exactly on its limit may come out beyond it by rounding: by this share for an input
# limit, and by the second for a simulated path.
INPUT_ROUNDING = 1e-13
PATH_ROUNDING = 1e-10
# With more limited channels than this, they are searched together and share one margin.
SEPARATE_CHANNELS = 6
MAX_SUMMIT_MEMBERS = 24


@dataclass(frozen=True)
class Margin:
    """The closest approach to one limit.

    Attributes
    ----------
    limit : str
        Which keyword of `Limits`.
    channel : str or None
        The signal's name; None for the energy.
    margin : float
        The distance to the limit in the signal's units, negative where it is broken.
    relative : float
        The margin as a share of the limit's size, by which margins are ranked.
    holds : bool
        Whether the limit is kept, up to rounding.
    time : float or None
        When; None for the energy.
    member : dict or None
        The parameters' values; None for limits on the input.
    """

    limit: str
    channel: str | None
    margin: float
    relative: float
    holds: bool
    time: float | None = None
    member: dict[str, float] | None = None

    def __str__(self) -> str:
        name = self.limit if self.channel is None else f"{self.limit} of {self.channel}"
        places = [f"t = {self.time:.6g}"] if self.time is not None else []
        places += [at(self.member)] if self.member else []
        state = (
            f"margin {max(self.margin, 0):.3g}" if self.holds else f"broken by {-self.margin:.3g}"
        )
        return f"{name}: {state}" + (f" at {', '.join(places)}" if places else "")


def input_margins(u: InputSignal, bounds: Bounds, horizon: float) -> list[Margin]:
    """The margins of the limits that concern the input alone."""
    margins, edges = [], u._pieces.edges
    for k, name in enumerate(u._channels):
        peak = float(np.abs(u._extremes(k)[1]).max())
        for kind in ("amplitude", "rate", "start", "end"):
            low, high = ends = getattr(bounds, kind)[k]
            if not np.isfinite(ends).any():
                continue
            times, values = _limited(u, k, kind, horizon)
            distances = np.minimum(values - low, high - values)
            worst = distances.argmin()
            size = np.abs(ends[np.isfinite(ends)]).max() or np.abs(values).max() or 1
            allowance = INPUT_ROUNDING * max(size, peak)
            if kind == "rate":
                allowance = (
                    INPUT_ROUNDING * size
                    + (time_rounding(edges) * size + 4 * EPS * peak) / np.diff(edges).min()
                )
            margin = float(distances[worst])
            margins.append(
                Margin(
                    kind,
                    name,
                    margin,
                    margin / float(size),
                    bool(margin >= -allowance),
                    float(times[worst]),
                )
            )
    if np.isfinite(bounds.energy):
        share = 1 - u.energy / bounds.energy
        margins.append(
            Margin("energy", None, share * bounds.energy, share, share >= -INPUT_ROUNDING)
        )
    return margins


def _limited(u: InputSignal, channel: int, kind: str, horizon: float) -> tuple[Array, Array]:
    """The times and values that decide whether a limit holds."""
    edges = u._pieces.edges
    if kind == "rate":
        if u.hold != "zoh":
            return u._pieces.derivative().turning_points(channel)
        times, samples = u._extremes(channel)
        return (
            (times[1:], np.diff(samples) / np.diff(times)) if len(times) > 1 else (times, 0 * times)
        )
    # The input is zero where its span falls short of the horizon, and that counts too.
    ends = np.array({"start": [0.0], "end": [horizon], "amplitude": [0.0, horizon]}[kind])
    times, values = u._extremes(channel) if kind == "amplitude" else (edges[:0], edges[:0])
    return np.append(times, ends), np.append(values, u._values(ends)[:, channel])


@dataclass(frozen=True, eq=False)
class Excursions:
    """Where trajectories come closest to the limits on some states or outputs, worst first."""

    kind: str
    summits: Peaks  # heights are the excess over the limit, in units of `sizes`
    channels: Array
    signs: Array  # +1 at an upper limit, -1 at a lower
    sizes: Array
    margin: Margin
    converged: bool


def path_excursions(
    simulator: Simulator,
    search: WorstCaseSearch,
    u: InputSignal,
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
            found.append(_search(simulator, search, u, kind, group, ranges, end, most))
    return found


def _search(
    simulator: Simulator,
    search: WorstCaseSearch,
    u: InputSignal,
    kind: str,
    group: Array,
    ranges: Array,
    end: float,
    most: int,
) -> Excursions:
    family = simulator.family
    two_sided, upper = np.isfinite(ranges).all(axis=1), np.isfinite(ranges[:, 1])
    finite = np.where(np.isfinite(ranges), ranges, ranges[:, ::-1])
    centres, sizes = finite.mean(axis=1), np.diff(finite)[:, 0] / 2
    if not two_sided.all():
        # A limit with one side has no size of its own, so the swing of the signal stands in.
        times = np.linspace(0, end, 65)
        if family.dt:
            times = np.unique(np.round(times / family.dt)) * family.dt
        probes = simulator.signals(family._parameters.sample(8), u, times, kind)
        swing = np.abs(probes[:, :, group] - centres).max(axis=(0, 1))
        sizes = np.where(two_sided, sizes, np.where(swing > 0, swing, 1))
    which = np.concatenate([np.flatnonzero(upper), np.flatnonzero(np.isfinite(ranges[:, 0]))])
    signs = np.where(np.arange(len(which)) < upper.sum(), 1.0, -1.0)

    inner = np.take(two_sided, which)[:, None]
    window = TimePeaks(
        simulator,
        u,
        kind,
        (0, end),
        lambda _, signals: (signals[..., group] - centres) / sizes,
        lambda values: values.take(which, axis=1) * signs[:, None] - inner,
    )
    found = search.maximise(window.evaluate, window.score, accuracy=TIME_ACCURACY)
    # Whatever comes near the limit, or near the top, gets an exact look.
    above = min(found.value, 0) - 10 * TIME_ACCURACY
    summits = window.summits(found.points[found.peaks[:MAX_SUMMIT_MEMBERS]], above, most)
    channels, sizes = group[which][summits.fields], sizes[which][summits.fields]
    excess = float(summits.heights[0])
    margin = Margin(
        kind,
        family._signals.named(kind)[channels[0]],
        -excess * float(sizes[0]),
        -excess,
        excess <= PATH_ROUNDING,
        float(summits.times[0]),
        family._parameters.named(summits.points[0]),
    )
    converged = found.converged and window.resolved
    return Excursions(kind, summits, channels, signs[summits.fields], sizes, margin, converged)
