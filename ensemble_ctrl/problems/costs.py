"""What a design saves."""

import numpy as np

from ..signals.waveform import Waveform

COSTS = ("energy", "fuel", "peak", "rate")


def cost_of(u: Waveform, cost: str) -> float:
    """∫‖u‖², ∫‖u‖₁, the largest size of any channel, or ∫‖u̇‖² within the input's span.

    The rate of a held input is the change between samples over their distance, as for `Limits`.
    """
    if cost == "fuel":
        return float(u.pieces.areas().sum())
    if cost == "rate" and u.hold == "zoh" and u.samples is not None:
        steps = np.diff(u.edges)[: len(u.samples) - 1, None]
        return float(np.sum(np.diff(u.samples, axis=0) ** 2 / steps))
    if cost == "rate":
        return float(u.pieces.derivative().energies().sum())
    return u.peak if cost == "peak" else u.energy
