"""The design problem on finitely many moments and cuts, linearised about one input."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...numerics.arrays import Array
from ...numerics.bases.time_basis import EnergyRoot
from ...numerics.cones.constraints import Rows
from ...numerics.cones.programme import Programme


@dataclass(frozen=True, eq=False)
class Tangent:
    """Misses `rows @ w - wanted` and cuts that are exact at w = `unknowns`, and right near it."""

    unknowns: Array
    rows: Array
    wanted: Array
    root: EnergyRoot
    cuts: dict[str, Rows] = field(default_factory=dict)
    sizes: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def programme(self) -> Programme:
        return Programme(self.rows, self.wanted, self.root, None)

    @cached_property
    def misses(self) -> Array:
        return np.asarray(self.rows @ self.unknowns - self.wanted)

    @cached_property
    def error(self) -> float:
        return self.error_at(self.unknowns)

    def error_at(self, unknowns: Array) -> float:
        return float(np.linalg.norm(self.rows @ unknowns - self.wanted, axis=1).max())

    @cached_property
    def excess(self) -> float:
        return self.excess_at(self.unknowns)

    def excess_at(self, unknowns: Array) -> float:
        """By what share of its size the worst cut is broken. Half of a backoff may be used up."""
        shares = [
            (rows.matrix @ unknowns - rows.high + rows.backoff / 2) / self.sizes[kind]
            for kind, rows in self.cuts.items()
        ]
        return max((float(share.max(initial=0)) for share in shares), default=0.0)

    def eased_cuts(self, mended: float) -> dict[str, Rows]:
        """Cuts that ask for only this share of the present excess to go."""
        left = (1 - mended) * self.excess
        return {
            kind: replace(rows, high=rows.high + (left * self.sizes[kind] + rows.backoff / 2))
            if left
            else rows
            for kind, rows in self.cuts.items()
        }

    def distance(self, unknowns: Array) -> float:
        """The root of the energy of the step to these unknowns."""
        return float(np.linalg.norm(self.root.matrix @ (unknowns - self.unknowns)))

    @cached_property
    def size(self) -> float:
        """The root of the input's energy, or of the least that might remove the misses."""
        gain = self.programme.spectrum.largest / np.sqrt(len(self.wanted))
        return max(self.distance(0 * self.unknowns), self.error / gain if gain else 0.0) or 1.0


def with_room(cuts: Rows, room: Array, root: EnergyRoot, unknowns: Array) -> Rows:
    """The cuts with a backoff of at least `room`, as far as a slight change of input gives it."""
    slight = 1e-3 * np.linalg.norm(root.matrix @ unknowns)
    reach = slight * np.linalg.norm(root.whiten(cuts.matrix), axis=1)
    return replace(cuts, backoff=np.maximum(cuts.backoff, np.minimum(room, reach)))
