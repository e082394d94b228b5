"""A steering problem as the package's own layers pass it around."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..families.family import Family
from ..families.profile import Profile
from ..numerics.arrays import Array
from .weights import Weights


@dataclass(frozen=True, eq=False)
class Specification:
    """The checked parts of a `SteeringProblem`."""

    family: Family
    target: Profile
    start: Profile
    weights: Array  # the largest in each channel, if they depend on the member
    on: str
    horizon: float
    dwell: float
    weighting: Weights | None = None  # where the weights depend on the member
    # If the user's target is a rotation, the family's last three outputs are what is left of it.
    rotation: Rotation | None = None

    @property
    def channels(self) -> tuple[str, ...]:
        return self.family.signals.named(self.on)

    @property
    def end(self) -> float:
        return self.horizon + self.dwell

    @property
    def one_instant(self) -> bool:
        """Whether the miss at the horizon is all that counts."""
        return not self.dwell

    def weights_at(self, points: Array) -> Array:
        """The weights (N, channels) of these members' misses."""
        if self.weighting is not None:
            return self.weighting(points)
        return np.broadcast_to(self.weights, (len(points), len(self.weights)))

    def window(self, count: int) -> Array:
        """Up to `count` times from the horizon to the end of the dwell."""
        if not self.dwell:
            return np.array([self.horizon])
        if not (dt := float(self.family.signals.dt)):
            return np.linspace(self.horizon, self.end, count)
        first, last = round(self.horizon / dt), round(self.end / dt)
        return np.linspace(first, last, min(count, last - first + 1)).round() * dt
