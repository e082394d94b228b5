"""What a design saves."""

from ..signals.waveform import Waveform

COSTS = ("energy",)


def cost_of(u: Waveform, cost: str) -> float:
    return u.energy
