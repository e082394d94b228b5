"""A design programme whose variables are the samples, tied to the modes by equalities."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..spectrum import Spectrum
from .allowed import Allowed, Prices
from .conic import ConeProgramme
from .constraints import scaled_rows
from .miss_cones import add_misses
from .room import Room
from .sample_cost import LargestValue, SampleCost

# The last modes are left to the verifier if even the largest input that the limits allow, or a far
# larger one than is expected, moves a miss by less than this share of the level through them.
# Each would be a dense row (benchmark `solver_shortcuts`).
UNFELT = 2e-4
# The least error reacts strongly to the limits. The solver starts from multipliers of about 1, and
# takes a fifth fewer steps with that objective scaled by this (the same benchmark).
LARGEST_GAIN = 30.0


@dataclass(frozen=True, eq=False)
class Sampled:
    unknowns: Array
    multipliers: Array | None  # of the misses; like the prices, per unit of the objective
    prices: Prices
    cost: float  # the cost's term of the objective


@dataclass(frozen=True, eq=False)
class SampledProgramme:
    """Minimise `weight` times the energy, with the misses "within" the level, or
    plus the "largest" miss, or plus their "squares", or plus a weighted cost.

    The variables: samples, the cost's helpers, modes, and the largest miss or the peak.
    """

    spectrum: Spectrum
    live: Array  # (K, r): the rows of the misses that are not padding
    allowed: Allowed
    level: float
    norm: float  # about how large the root of the energy will be
    weight: float
    aim: str
    cost: SampleCost | LargestValue | None = None
    cost_weight: float = 1.0
    room: Room | None = None

    def solve(self, inexact: bool = False) -> Sampled | None:
        allowed, root, cost, level = self.allowed, self.allowed.root, self.cost, self.level
        count = root.matrix.shape[1]
        origin = np.zeros(count)
        typical = self.norm / np.linalg.norm(root.matrix @ np.ones(count))
        spans = np.maximum(-allowed.low, allowed.high)
        scales = np.clip(spans, 1e-3 * typical, typical)
        cones, slopes, offsets = self._modes(scales)
        first = cones.banded

        diagonal, linear, constant = np.zeros(cones.size), np.zeros(cones.size), 0.0
        if self.aim == "squares":
            # The singular vectors are orthonormal, and orthogonal to the offsets.
            diagonal[first:], constant = 2, float(offsets @ offsets)
        else:
            shape = self.live.shape
            slopes, offsets = slopes.reshape(*shape, slopes.shape[1]), offsets.reshape(shape)
            of_misses = add_misses(
                cones, first, slopes, offsets, self.live, self.aim == "largest", self.room
            )
            if self.aim == "largest":
                linear[-1] = 1
            elif cost is None or not cost.has_bound:
                diagonal[-1] = 1
        quadratic = scaled_rows(root.mass, np.arange(count), 2 * self.weight * scales, scales)
        starts = np.append(quadratic.indptr, quadratic.nnz + np.arange(1, cones.size - count + 1))
        columns = np.append(quadratic.indices, np.arange(count, cones.size))
        quadratic = sparse.csr_array((np.append(quadratic.data, diagonal[count:]), columns, starts))
        if cost is not None:
            unit = max(typical, np.sqrt(np.mean(cost.centre**2)))
            curved, straight, constant = cost.impose(cones, scales, origin, unit)
            quadratic, constant = quadratic + self.cost_weight * curved, self.cost_weight * constant
            linear += self.cost_weight * straight
        prices = allowed.impose(cones, scales, origin)
        cones.inexact = inexact
        gain = LARGEST_GAIN if self.aim == "largest" else 1.0
        if (solved := cones.solve(gain * quadratic, gain * linear)) is None:
            return None

        x, multipliers = solved
        unknowns = scales * x[:count]
        objective = x @ (quadratic @ x) / 2 + linear @ x + constant
        multipliers = multipliers / (gain * max(abs(objective), 1e-12))
        return Sampled(
            unknowns,
            None if self.aim == "squares" else of_misses(multipliers) / level,
            prices(multipliers),
            float(objective - self.weight * unknowns @ (root.mass @ unknowns)),
        )

    def _modes(self, scales: Array) -> tuple[ConeProgramme, Array, Array]:
        """A programme, and the misses over the level as `slopes x[banded:] + offsets`."""
        spectrum, level, count = self.spectrum, self.level, len(scales)
        banded = count + (self.cost.helpers if self.cost else 0)
        by_moment = spectrum.left.reshape(*self.live.shape, len(spectrum.values))
        effects = np.einsum("krj,krj->kj", by_moment, by_moment) * spectrum.values**2
        tails = np.cumsum(effects[:, ::-1], axis=1)[:, ::-1]
        tails = np.sqrt(tails.sum(axis=0) if self.aim == "squares" else tails.max(axis=0))
        faintest = UNFELT * level * (1 if self.room is None else self.room.share)
        felt = tails * min(1e4 * self.norm, self.allowed.reach) > faintest
        ties = (
            spectrum.values[felt, None] / level * (spectrum.right[felt] @ self.allowed.root.matrix)
        )
        ties, loads, left = ties * scales, spectrum.loads[felt] / level, spectrum.left[:, felt]
        offsets = -(spectrum.beyond + spectrum.left[:, ~felt] @ spectrum.loads[~felt]) / level
        cones = ConeProgramme(banded + len(ties) + 1, banded)
        sizes = np.maximum(np.linalg.norm(ties, axis=1), 1) ** 0.5
        matrix = np.hstack([ties, np.zeros((len(ties), banded - count)), -np.eye(len(ties))])
        cones.zero(matrix / sizes[:, None], -loads / sizes)
        return cones, left, offsets
