"""The members on which starts are compared and improved."""

from collections.abc import Callable

import numpy as np

from ...families.family import Family
from ...numerics.arrays import Array, cartesian
from ...signals.waveform import Waveform
from ...verification.patches import first_patches
from ...verification.verifier import WorstCase

# The least number along each axis, for a spacing of one radian, by the number of parameters.
LEAST = {1: 12, 2: 4, 3: 3}
MAX_MEMBERS = 4000
SAMPLED = 100
# Errors rise fastest at the ends of a range. At 0 members are evenly spread, at 1 as Chebyshev's.
CROWDING = 0.9
NEW_MEMBERS = 200
# These find the border of a freed band to a thousandth of the spacing.
HALVINGS = 10


class MemberGrid:
    """Grids over a family's parameters, whose spacing is in radians of the response."""

    def __init__(self, family: Family, u: Waveform, weights: Callable[[Array], Array]) -> None:
        self._box = box = family.parameters
        self._phases, self._weights = np.zeros(0), weights
        if box.listed is None and len(box) in LEAST:
            edges, phases = first_patches(family, u.edges[-1], u)
            self._phases = phases * [len(own) - 1 for own in edges]

    def spaced(self, radians: float) -> Array:
        """Members that count, about this far apart."""
        box = self._box
        if box.listed is not None:
            return box.grid(MAX_MEMBERS)
        if not len(self._phases):
            return box.sample(int(SAMPLED / radians))
        counts = np.maximum(self._phases / radians + 1.5, max(LEAST[len(box)] / radians, 3))
        counts *= min(MAX_MEMBERS / counts.prod(), 1) ** (1 / len(box))
        angles = [np.linspace(-np.pi / 2, np.pi / 2, max(int(count), 2)) for count in counts]
        unit = cartesian([np.arcsin(CROWDING * np.sin(own)) for own in angles]) / np.arcsin(
            CROWDING
        )
        points = np.clip(box.centre + unit * (box.high - box.low) / 2, box.low, box.high)
        counted = self._weights(points).any(axis=1)
        if counted.all() or not counted.any():
            return points
        return np.vstack(
            [points[counted], self._borders(points, counted.reshape(*map(len, angles)))]
        )

    def _borders(self, points: Array, counted: Array) -> Array:
        """The last members that count before a freed band, where the error rises steeply."""
        index, pairs = np.arange(len(points)).reshape(counted.shape), []
        for axis in range(counted.ndim):
            along = np.moveaxis(index, axis, 0)
            pairs += [
                (along[:-1].ravel(), along[1:].ravel()),
                (along[1:].ravel(), along[:-1].ravel()),
            ]
        own, other = np.concatenate(pairs, axis=1)
        border = counted.flat[own] & ~counted.flat[other]
        inside, outside = points[own[border]], points[other[border]]
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            counts = self._weights(middle).any(axis=1, keepdims=True)
            inside, outside = np.where(counts, middle, inside), np.where(counts, outside, middle)
        return inside

    def peaks(self, worst: WorstCase, above: float) -> Array:
        """The members at which the error has a local maximum above this."""
        found = worst.found
        points = found.points[found.peaks[found.scores[found.peaks] > above][:NEW_MEMBERS]]
        # Peaks of equal height come in an order that rounding decides.
        keys = np.round(
            (points - self._box.low) / np.maximum(self._box.high - self._box.low, 1e-300), 6
        )
        return points[np.unique(keys, axis=0, return_index=True)[1]]
