"""What a descent lowers, and which cone programme of the linear case gives each step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array
from ...numerics.cones.programme import Programme, Proximal, Solution
from .landscape import Landscape
from .tangent import Tangent

# The proximal weight with which a step is as short as can be, whatever it costs.
SHORTEST = 1e6


@dataclass(frozen=True)
class Objective(ABC):
    """In a step of energy e, `stiffness` times e is added to it."""

    landscape: Landscape
    # A step that promises less than this share of the value is not worth taking.
    gap: float

    @abstractmethod
    def value(self, tangent: Tangent, unknowns: Array) -> float:
        """The objective of these unknowns, according to the linearisation."""

    @abstractmethod
    def step(
        self, here: Tangent, stiffness: float, mended: float, ambition: float
    ) -> Solution | None:
        """A step towards the share `ambition` of the value; None if the limits allow none."""

    def correction(
        self, here: Tangent, stiffness: float, mended: float, level: float
    ) -> Solution | None:
        """A step that need go no lower than `level`."""
        return self.step(here, stiffness, mended, 0.0)

    def met(self, here: Tangent) -> bool:
        """Whether nothing lower is asked for."""
        return False

    def remaining(self, value: float) -> float:
        """By how many factors of e the value has to fall to be of any use."""
        return 0.0

    def _programme(self, here: Tangent, stiffness: float, mended: float) -> Programme:
        weight = stiffness * here.size**2 / (self._raw(here) or 1.0)
        return self.landscape.programme(here, mended, Proximal(here.unknowns, weight, here.size))

    def _raw(self, here: Tangent) -> float:
        return self.value(here, here.unknowns)


@dataclass(frozen=True)
class WorstMiss(Objective):
    """The largest miss, down to `goal`. It is met at `enough`, a little above that."""

    goal: float
    enough: float
    # Whether the cost is to be lowered once it is met.
    thrifty: bool = False

    def value(self, tangent: Tangent, unknowns: Array) -> float:
        return max(tangent.error_at(unknowns), self.goal)

    def met(self, here: Tangent) -> bool:
        return here.error <= self.enough and not here.excess

    def remaining(self, value: float) -> float:
        return float(np.log(value / self.goal)) if self.goal else 0.0

    def step(
        self, here: Tangent, stiffness: float, mended: float, ambition: float
    ) -> Solution | None:
        """The cheapest step to a share of the error if that is short enough, else a damped one."""
        level = max(self.goal, ambition * here.error)
        caution = stiffness * here.size**2 / (4 * max(here.error, level) or 1.0)
        if self.goal:
            cheapest = self.cheapest(here, level, caution, mended)
            gain = max(here.error - level, level / 2)
            if cheapest and stiffness * here.distance(cheapest.unknowns) ** 2 <= gain:
                return cheapest
        return self.damped(here, stiffness, mended, self.goal)

    def correction(
        self, here: Tangent, stiffness: float, mended: float, level: float
    ) -> Solution | None:
        shortest = self.cheapest(here, level, SHORTEST, mended) if self.goal else None
        gain = max(here.error - level, level / 2)
        if shortest and stiffness * here.distance(shortest.unknowns) ** 2 <= gain:
            return shortest
        return self.damped(here, stiffness, mended, level if self.goal else 0.0)

    def cheapest(
        self, here: Tangent, level: float, caution: float, mended: float = 1.0
    ) -> Solution | None:
        """The least cost with an error of `level`, plus `caution` times the step's share of it."""
        proximal = Proximal(here.unknowns, caution, here.size)
        programme = self.landscape.programme(here, mended, proximal)
        if caution >= SHORTEST:
            return programme.least_energy(level)
        return programme.least_cost(level)

    def damped(
        self, here: Tangent, stiffness: float, mended: float, level: float
    ) -> Solution | None:
        damped = self._programme(here, stiffness, mended).least_error(here.error)
        if damped is not None and damped.error < level:
            return self.cheapest(here, level, SHORTEST, mended) or damped
        return damped

    def _raw(self, here: Tangent) -> float:
        return here.error


@dataclass(frozen=True)
class Squares(Objective):
    """The sum of the squared misses, and `penalty` times the energy."""

    penalty: float

    def value(self, tangent: Tangent, unknowns: Array) -> float:
        energy = np.sum((tangent.root.matrix @ unknowns) ** 2)
        return float(
            np.sum((tangent.rows @ unknowns - tangent.wanted) ** 2) + self.penalty * energy
        )

    def step(
        self, here: Tangent, stiffness: float, mended: float, ambition: float
    ) -> Solution | None:
        return self._programme(here, stiffness, mended).least_squares(self.penalty)
