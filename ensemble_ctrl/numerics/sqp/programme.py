"""The nonlinear programme of a design on finitely many members, and its linearisation.

    minimise an aim of the cost and of e
    subject to  ‖miss_k‖ <= e,  excess_j <= t,  no gaps,  and the limits on the input.

The bounds e and t are variables. A step keeps the linearised constraints, so an iterate breaks the
true ones only through the model's curvature, and that counts as infeasibility, as a gap does.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..shooting.protocol import Multipliers, Probes, Sensitivities, Shooting

# Next to its start a path may lie on its limit, and cannot get further inside than it has moved.
# So its backoff is at most its first margin and this share of that distance.
BACKOFF_GROWTH = 1e-2
# A multiplier below this share of the largest belongs to a constraint that does not bind.
NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class Misses:
    """The misses are `weights` times the probes' values less `wanted`, each (P, channels)."""

    probes: Probes
    wanted: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class PathLimit:
    """sign · (a channel - limit) / size <= 0, for every member at all `times`, which start at 0."""

    kind: str
    times: Array
    channel: int
    sign: float
    limit: Array | float
    size: float


@dataclass(frozen=True, eq=False)
class Iterate:
    unknowns: Array
    states: Array
    gaps: Array  # (n,)
    misses: Array  # (P, channels)
    excesses: Array  # (limits, N, T)
    error_bound: float = 0.0  # e
    excess_bound: float = 0.0  # t
    # The share that is left of the first iterate's distance from the limits on the input.
    outside: float = 0.0

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.gaps.sum() + self.misses.sum() + self.excesses.sum()))

    @cached_property
    def _room(self) -> Array:
        first = self.excesses[..., :1]
        moved = np.maximum.accumulate(np.abs(self.excesses - first), axis=2)
        return np.maximum(-first, 0) + BACKOFF_GROWTH * moved

    def backoffs(self, backoff: float) -> Array:
        """How far inside its limit each excess is to stay."""
        return np.minimum(backoff, self._room)

    def excess(self, backoff: float, share: float = 1.0) -> float:
        """The t that the paths need, if they are to keep this share of their backoffs."""
        return float((self.excesses + share * self.backoffs(backoff)).max(initial=0))


@dataclass(frozen=True, eq=False)
class NonlinearProgramme:
    shooting: Shooting
    members: int
    misses: Misses
    limits: list[PathLimit]  # all at the same times
    # By kind: what to add to the shooting's values at `times` to get those of the family itself.
    offsets: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def times(self) -> dict[str, Array]:
        """By kind, the increasing times at which any value is read."""
        times = {self.misses.probes.kind: np.unique(self.misses.probes.times)}
        for limit in self.limits:
            times[limit.kind] = np.union1d(times.get(limit.kind, []), limit.times)
        return times

    def values(self, unknowns: Array, states: Array) -> dict[str, Array]:
        return {
            kind: self.shooting.values(kind, times, unknowns, states) + self.offsets.get(kind, 0)
            for kind, times in self.times.items()
        }

    def evaluated(self, unknowns: Array, states: Array) -> Iterate:
        values, probes = self.values(unknowns, states), self.misses.probes
        when = np.searchsorted(self.times[probes.kind], probes.times)
        reached = values[probes.kind][probes.members, when][:, probes.channels]
        excesses = np.zeros((0, self.members, 1))
        if self.limits:
            excesses = np.array([self._excesses(limit, values) for limit in self.limits])
        misses = (reached - self.misses.wanted) * self.misses.weights
        return Iterate(unknowns, states, self.shooting.gaps(unknowns, states), misses, excesses)

    def _excesses(self, limit: PathLimit, values: dict[str, Array]) -> Array:
        when = np.searchsorted(self.times[limit.kind], limit.times)
        return (values[limit.kind][:, when, limit.channel] - limit.limit) * (
            limit.sign / limit.size
        )

    def cut_probes(self, cuts: Array) -> list[tuple[Array, Probes, float]]:
        """Flat indices into the excesses, by limit: their places in `cuts`, probes and factor."""
        if not len(cuts):
            return []
        shape = len(self.limits), self.members, len(self.limits[0].times)
        which, members, when = np.unravel_index(cuts, shape)
        found = []
        for k in np.unique(which):
            limit, own = self.limits[k], np.flatnonzero(which == k)
            channel = np.array([limit.channel])
            probes = Probes(limit.kind, members[own], limit.times[when[own]], channel)
            found.append((own, probes, limit.sign / limit.size))
        return found

    def multipliers(self, of_misses: Array, cuts: Array, of_cuts: Array) -> Multipliers:
        """Multipliers of misses and excesses as those of the values, without the negligible."""
        found = []
        lengths = np.linalg.norm(of_misses, axis=1)
        if len(active := np.flatnonzero(lengths > NEGLIGIBLE * lengths.max())):
            found.append((self.misses.probes[active], (of_misses * self.misses.weights)[active]))
        active = of_cuts > NEGLIGIBLE * of_cuts.max(initial=0)
        for own, probes, factor in self.cut_probes(cuts[active]):
            found.append((probes, factor * of_cuts[active][own, None]))
        return found


class Linearisation:
    """The programme near an iterate, with the gaps closed: misses `rows @ d + misses`."""

    def __init__(self, programme: NonlinearProgramme, iterate: Iterate) -> None:
        self._programme, self.iterate = programme, iterate
        self.sensitivities: Sensitivities = programme.shooting.linearised(
            iterate.unknowns, iterate.states
        )
        rows, shifts = self.sensitivities.rows(programme.misses.probes)
        weights = programme.misses.weights
        self.rows, self.misses = rows * weights[..., None], iterate.misses + shifts * weights
        # The working set: the excesses whose rows have been taken, as flat indices.
        self.cuts = np.zeros(0, dtype=int)
        self.cut_rows, self.excesses = np.zeros((0, rows.shape[2])), np.zeros(0)

    def add_cuts(self, cuts: Array) -> bool:
        """Put these excesses into the working set. Returns whether any was new."""
        cuts = np.setdiff1d(cuts, self.cuts)
        rows = np.empty((len(cuts), self.rows.shape[2]))
        excesses = self.iterate.excesses.ravel()[cuts]
        for own, probes, factor in self._programme.cut_probes(cuts):
            slopes, shifts = self.sensitivities.rows(probes)
            rows[own] = factor * slopes[:, 0]
            excesses[own] += factor * shifts[:, 0]
        self.cuts, self.cut_rows = np.append(self.cuts, cuts), np.vstack([self.cut_rows, rows])
        self.excesses = np.append(self.excesses, excesses)
        return bool(len(cuts))
