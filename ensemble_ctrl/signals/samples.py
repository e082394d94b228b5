"""From a user's samples to an input."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..support import checks
from .waveform import HOLDS, Waveform


def from_samples(t: Any, u: Any, hold: str, channels: Sequence[str] | None = None) -> Waveform:
    checks.choice(hold, "hold", HOLDS)
    times = checks.increasing_times(t, "t")
    if len(times) < 2:
        raise ValueError("t needs at least two times: an input spans from the first to the last.")
    if isinstance(u, xr.DataArray) and set(u.dims) == {"t", "channel"}:
        labels = u["channel"].values.tolist()
        if channels is None and all(isinstance(label, str) for label in labels):
            channels = labels
        u = u.transpose("channel", "t").values
    values = np.atleast_2d(checks.real_array(u, "u"))
    if values.ndim == 2 and values.shape[1] != len(times) and len(values) == len(times):
        values = values.T
    lengths = (len(times), len(times) - (hold == "zoh"))
    if values.ndim != 2 or values.shape[1] not in lengths or not len(values):
        raise ValueError(f"u has shape {np.shape(u)}, but needs shape (inputs, {len(times)}).")
    default = [f"u[{k}]" for k in range(len(values))]
    names = checks.names(default if channels is None else channels, len(values), "channels")
    return Waveform.held(times, np.ascontiguousarray(values.T), hold, names)
