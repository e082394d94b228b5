"""What starts are compared on: the target, and for a channel cost a target in its direction."""

import numpy as np

from ...numerics.arrays import Array
from ...verification.verifier import Verifier


class Aims:
    """Some `channels` at the horizon, with their ranges and weights.

    Priced channels that are free at the end aim against their prices, as far as the members' start
    is long. For dynamics that keep that length, as a spin's do, the cost is least just there.
    """

    def __init__(self, verifier: Verifier) -> None:
        self._verifier, self._spec = verifier, (spec := verifier.spec)
        self._direction = np.zeros(len(spec.channels))
        if spec.cost is not None and spec.cost.kind == spec.on:
            self._direction[spec.cost.channels] = -spec.cost.prices / np.linalg.norm(
                spec.cost.prices
            )
            self._direction[spec.counted] = 0
        self.channels = np.union1d(spec.counted, np.flatnonzero(self._direction))
        self.largest_weights = np.where(self._direction, 1, spec.weights)[self.channels]

    def weights(self, points: Array) -> Array:
        return np.where(self._direction, 1, self._spec.weights_at(points))[:, self.channels]

    def ranges(self, points: Array) -> Array:
        """(N, channels, sides)"""
        ranges, priced = self._verifier.ranges(points), self._direction[:, None]
        lengths = np.linalg.norm(self._spec.start(points), axis=1)[:, None, None]
        return np.where(priced, priced * np.where(lengths, lengths, 1), ranges)[:, self.channels]
