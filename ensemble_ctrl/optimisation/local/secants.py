"""What a few steps tell of the curvature: the limited-memory BFGS method."""

import numpy as np

from ...numerics.arrays import Array
from ...numerics.bases.time_basis import EnergyRoot

MEMORY = 8
# Powell's damping: no direction is believed to be flatter than this share of what was thought.
FLATTEST = 0.2


class Secants:
    """Improves steps that would be right if the objective curved as the energy does."""

    def __init__(self, root: EnergyRoot) -> None:
        self._root = root
        self._pairs: list[tuple[Array, Array]] = []
        self._last: tuple[Array, Array] | None = None

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def inner(self, one: Array, other: Array) -> float:
        return float((self._root.matrix @ one) @ (self._root.matrix @ other))

    def length(self, step: Array) -> float:
        return self.inner(step, step) ** 0.5

    def learn(self, place: Array, plain: Array) -> None:
        """Note the plain step from this place."""
        if self._last is not None and (move := place - self._last[0]).any():
            change = self._last[1] - plain
            agreement, size = self.inner(move, change), self.inner(move, move)
            if agreement < 0.02 * size or agreement <= 0:
                # Flat or curved the wrong way: the next step in this direction may be longer.
                pull = max(self.inner(move, self._last[1]), 0.02 * size)
                change = change + move * (FLATTEST * pull - agreement) / size
            self._pairs = [*self._pairs[1 - MEMORY :], (move, change)]
        self._last = place, plain

    def forget(self, place_too: bool) -> None:
        self._pairs, self._last = [], None if place_too else self._last

    def step(self, plain: Array) -> Array:
        """The quasi-Newton step in place of a plain one."""
        step, shares = plain, []
        for move, change in reversed(self._pairs):
            shares.append(self.inner(move, step) / self.inner(move, change))
            step = step - shares[-1] * change
        for (move, change), share in zip(self._pairs, reversed(shares), strict=True):
            step = step + (share - self.inner(change, step) / self.inner(move, change)) * move
        return np.asarray(step)
