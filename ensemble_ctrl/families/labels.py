"""What all members of a family share: their signals' names, and their time base."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Signals:
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float = 0  # as in python-control: 0, a sampling time, or True

    def named(self, kind: str) -> tuple[str, ...]:
        """The names of the "states", "inputs" or "outputs"."""
        names: tuple[str, ...] = getattr(self, kind)
        return names
