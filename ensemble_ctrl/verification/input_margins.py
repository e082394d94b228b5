"""How far an input stays within the limits on itself, or goes beyond them."""

import numpy as np

from ..numerics.arrays import EPS, Array
from ..numerics.bases.piecewise import time_rounding
from ..numerics.cones.bands import Band
from ..problems.limits import Bounds
from ..signals.waveform import Waveform
from ..support import checks
from .margin import Margin

# An input exactly on its limit may come out beyond it by rounding, by this share.
INPUT_ROUNDING = 1e-13
# A change below this share of the peak is no jump: a sampled curve ends, and the pieces of a smooth
# design meet, no more exactly.
SEAM = 1e-5


def input_margins(
    u: Waveform, bounds: Bounds, horizon: float, dwell: float = 0.0, dt: float = 0.0
) -> list[Margin]:
    """The margins of the limits that concern the input alone, for a family with this `dt`."""
    margins, end = [], horizon + dwell
    for k, name in enumerate(u.channels):
        for kind in ("amplitude", "rate", "start", "end"):
            low, high = ends = getattr(bounds, kind)[k]
            if not np.isfinite(ends).any():
                continue
            peak = float(np.abs(u.extremes(k)[1]).max())
            if kind == "rate":
                times, values, widths = _rates(u, k, peak, end, dt)
            else:
                times, values = _values(u, k, kind, horizon, end)
            finite = np.abs(values[np.isfinite(values)])
            size = float(np.abs(ends[np.isfinite(ends)]).max() or finite.max(initial=0) or 1)
            allowance = np.full(len(values), INPUT_ROUNDING * max(size, peak))
            if kind == "rate":
                blur = time_rounding(u.edges) * size + 4 * EPS * peak * (u.pieces.degree or 1) ** 2
                allowance = INPUT_ROUNDING * size + blur / widths
            with np.errstate(invalid="ignore"):  # a jump towards an open side
                distances = np.fmin(values - low, high - values)
            broken = distances < -allowance
            worst = np.where(broken | ~broken.any(), distances, np.inf).argmin()
            margin, time = float(distances[worst]), float(times[worst])
            margins.append(Margin(kind, name, margin, margin / size, not broken.any(), time))
    if np.isfinite(bounds.energy):
        margins.append(_norm_margin("energy", u.energy, bounds.energy))
    if np.isfinite(bounds.magnitude):
        if u.samples is None:
            times, lengths = u.pieces.norm_peaks()
        else:
            times, lengths = u.edges, np.linalg.norm(u.samples, axis=1)
        time = float(times[lengths.argmax()])
        margins.append(_norm_margin("magnitude", float(lengths.max()), bounds.magnitude, time))
    return margins + [_band_margin(u, band) for band in bounds.spectrum]


def _norm_margin(kind: str, value: float, bound: float, time: float | None = None) -> Margin:
    share = 1 - value / bound
    return Margin(kind, None, bound - value, share, share >= -INPUT_ROUNDING, time)


def _band_margin(u: Waveform, band: Band) -> Margin:
    frequencies, heights = band.peaks(u.pieces)
    margin = band.bound - float(heights.max())
    area = np.diff(u.edges) @ np.abs(u.pieces.coefficients[:, :, band.channel]).sum(axis=1)
    return Margin(
        "spectrum",
        u.channels[band.channel],
        margin,
        margin / band.bound,
        bool(margin >= -INPUT_ROUNDING * area),
        frequency=float(frequencies[heights.argmax()]),
    )


def _values(
    u: Waveform, channel: int, kind: str, horizon: float, end: float
) -> tuple[Array, Array]:
    """The times and values that decide whether a limit on the value holds."""
    # The input is zero where its span falls short of the run, and that counts too.
    ends = np.array({"start": [0.0], "end": [horizon], "amplitude": [0.0, horizon, end]}[kind])
    times, values = u.extremes(channel) if kind == "amplitude" else (ends[:0], ends[:0])
    return np.append(times, ends), np.append(values, u(ends)[:, channel])


def _rates(u: Waveform, channel: int, peak: float, end: float, dt: float) -> tuple[Array, ...]:
    """Times, the rates that decide whether a limit holds, and the steps they were taken over.

    A jump counts if it lies inside the run: what comes before 0 and after the end is not known.
    """
    edges, steps = u.edges, np.diff(u.edges)
    # A design's last time may differ from the end by the rounding that a grid is allowed.
    slack = max(time_rounding(np.append(edges, end)), 2 * checks.GRID_ROUNDING * steps[-1])
    span = np.array([edges[0], u.played(dt).edges[-1]])
    outside = (span > slack) & (span < end - slack)
    if u.hold == "zoh":
        times, samples = u.extremes(channel)
        changes = np.diff(samples, prepend=0, append=0)
        times = np.append(times, span[1])
        widths = np.concatenate([steps[:1], steps[: len(samples) - 1], steps[-1:]])
        counted = np.concatenate([outside[:1], np.ones(len(samples) - 1, bool), outside[1:]])
        times, rates, widths = times[counted], (changes / widths)[counted], widths[counted]
    else:
        slope = u.pieces.derivative()
        times, rates = slope.turning_points(channel)
        # The first points are the starts and the ends of the pieces.
        widths = np.concatenate([steps, steps, steps[slope.locate(times[2 * len(steps) :])[0]]])
        jumps = u.pieces.jumps()[:, channel]
        sudden = (np.abs(jumps) > SEAM * peak) & (edges > slack) & (edges < end - slack)
        times, rates = np.append(times, edges[sudden]), np.append(rates, np.inf * jumps[sudden])
        widths = np.append(widths, np.full(sudden.sum(), end))
    if outside.any() or not len(times):
        # Outside its span the input rests.
        rest = 0.0 if outside[0] or not len(times) else end
        return np.append(times, rest), np.append(rates, 0), np.append(widths, end)
    return times, rates, widths
