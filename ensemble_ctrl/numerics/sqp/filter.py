"""The filter of Fletcher and Leyffer (2002), which judges a step without weighing its two aims."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

# A trial has to beat an entry by this share of the entry's infeasibility, in one of the two.
MARGIN = 1e-3
# Only so many iterates count, so that those from before a change of price or scale lapse.
MEMORY = 4
# No step may open gaps that are as large as the move itself.
CEILING = 1.0

Point = TypeVar("Point")


@dataclass(frozen=True)
class Filter:
    entries: list[tuple[float, float]]  # infeasibility and objective; the present iterate is last

    @classmethod
    def of(
        cls, judged: Callable[[Point], tuple[float, float]], iterates: Sequence[Point]
    ) -> "Filter":
        return cls([judged(iterate) for iterate in iterates[-MEMORY:]])

    def accepts(self, infeasibility: float, objective: float) -> bool:
        """Whether a trial is less infeasible than each entry, or else has a lower objective."""
        return infeasibility <= max(CEILING, self.entries[-1][0]) and all(
            infeasibility < (1 - MARGIN) * gap or objective < value - MARGIN * gap
            for gap, value in self.entries
        )
