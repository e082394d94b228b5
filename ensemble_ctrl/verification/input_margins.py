"""How far an input stays within the limits on itself, or goes beyond them."""

import numpy as np

from ..numerics.arrays import EPS, Array
from ..numerics.bases.piecewise import time_rounding
from ..problems.limits import Bounds
from ..signals.waveform import Waveform
from .margin import Margin

# An input exactly on its limit may come out beyond it by rounding, by this share.
INPUT_ROUNDING = 1e-13


def input_margins(u: Waveform, bounds: Bounds, horizon: float) -> list[Margin]:
    """The margins of the limits that concern the input alone."""
    margins, edges = [], u.edges
    for k, name in enumerate(u.channels):
        peak = float(np.abs(u.extremes(k)[1]).max())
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


def _limited(u: Waveform, channel: int, kind: str, horizon: float) -> tuple[Array, Array]:
    """The times and values that decide whether a limit holds."""
    edges = u.edges
    if kind == "rate":
        if u.hold != "zoh":
            return u.pieces.derivative().turning_points(channel)
        times, samples = u.extremes(channel)
        return (
            (times[1:], np.diff(samples) / np.diff(times)) if len(times) > 1 else (times, 0 * times)
        )
    # The input is zero where its span falls short of the horizon, and that counts too.
    ends = np.array({"start": [0.0], "end": [horizon], "amplitude": [0.0, horizon]}[kind])
    times, values = u.extremes(channel) if kind == "amplitude" else (edges[:0], edges[:0])
    return np.append(times, ends), np.append(values, u(ends)[:, channel])
