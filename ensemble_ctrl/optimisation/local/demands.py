"""What the exchange has gathered so far, in the terms of the SQP's programme."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ...numerics.arrays import Array
from ...numerics.cones.room import beyond
from ...numerics.errors import ModelError
from ...numerics.shooting.protocol import Probes
from ...numerics.sqp.programme import Misses, Priced
from ...problems.limits import Bounds
from ..quadrature import Quadrature
from ..solver import Constraints
from .first_iterates import steady_inputs

# Members to begin with along one parameter, besides one for every two radians of the response.
FIRST_MEMBERS, MAX_FIRST_MEMBERS = 5, 2000


@dataclass(frozen=True, eq=False)
class Demands:
    """Those of one round. Members keep their numbers as more are added."""

    points: Array
    misses: Misses
    bounds: Bounds
    cut_times: Array
    priced: Priced | None


class Gatherer:
    demands: Demands  # the latest

    def __init__(self, constraints: Constraints) -> None:
        self._constraints, self._transcription = constraints, constraints.transcription
        limits, shape = constraints.limits, (self._transcription.basis.size, -1)
        endless = np.full(len(self._transcription.centre), np.inf).reshape(shape)
        # The least and the largest value (2, size, m) of each sample.
        self.box = np.array([-endless, endless] if limits is None else [limits.low, limits.high])
        self.unit = 0.0  # the size of the move
        self.proposed: Array | None = None  # members to begin with, from a search of another kind
        self._members: dict[tuple[float, ...], int] = {}

    def error(self, unknowns: Array) -> float:
        """The largest miss of the present members under an input, by simulation."""
        misses, u = self.demands.misses, self._transcription.signal(unknowns)
        times, when = np.unique(misses.probes.times, return_inverse=True)
        family = self._transcription.verifier.family
        values = family.response(self.demands.points, u, times, misses.probes.kind)
        reached = values[misses.probes.members, when][:, misses.probes.channels]
        return float(np.linalg.norm(beyond(reached, misses.ranges) * misses.weights, axis=1).max())

    def gather(self, rule: Quadrature | None = None, spared: float = 0.0) -> None:
        """Take the exchange's moments, or those of a rule, and its cuts as the `demands`."""
        moments, cuts = self._constraints.moments, self._constraints.cuts
        if rule is None and not len(moments):
            moments.add_members(self._first_members())
        keys, roots = (moments.keys, np.ones(len(moments))) if rule is None else rule.moments()
        priced = self._constraints.priced
        others = [point for point, _ in cuts.places] + ([] if priced is None else [*priced.points])
        for point in chain(keys[:, :-2].tolist(), (point.tolist() for point in others)):
            self._members.setdefault(tuple(point), len(self._members))
        members = np.array([self._members[tuple(point)] for point in keys[:, :-2].tolist()])
        points, spec = np.array(list(self._members)), self._transcription.spec
        channels, ranges, weights = self._transcription.terms(keys)
        misses = Misses(
            Probes(spec.on, members, keys[:, -2], channels), ranges, weights * roots[:, None]
        )
        if not self.unit or (spared and spec.has_ranges):
            sides = Misses(misses.probes, ranges, weights).sides(
                self._at_start(points, spec.on)[members][:, channels]
            )
            moves = beyond(0 * weights, sides), np.abs(ranges).min(axis=2) * weights
            lengths = (np.linalg.norm(move, axis=1).max() for move in moves)
            self.unit = self.unit or float(next(filter(None, lengths), weights.max() or 1))
            if spared and spec.has_ranges:
                insets = self._constraints.insets(sides, spared) / np.where(weights, weights, 1)
                misses = replace(misses, ranges=ranges + insets[..., None] * [1, -1])
        cut_times = np.array([time for _, time in cuts.places])
        bounds = self._constraints.ocp.bounds
        self.demands = Demands(points, misses, bounds, cut_times, self._priced(points))

    def _priced(self, points: Array) -> Priced | None:
        spec = self._transcription.spec
        if (cost := spec.cost) is None:
            return None
        every, start = np.arange(len(points)), cost.values(self._at_start(points, cost.kind)).max()
        probes = Probes(cost.kind, every, np.full(len(every), spec.horizon), cost.channels)
        return Priced(probes, cost.prices, float(start))

    def _at_start(self, points: Array, kind: str) -> Array:
        """The members' states or outputs at time 0, or zeros if the least input gives none."""
        transcription = self._transcription
        family = transcription.verifier.family
        u = transcription.signal(next(steady_inputs(transcription, self.box)))
        try:
            return family.response(points, u, np.zeros(1), kind)[:, 0]
        except ModelError:
            return np.zeros((len(points), len(family.signals.named(kind))))

    def _first_members(self) -> Array:
        verifier = self._transcription.verifier
        box = verifier.family.parameters
        if self.proposed is not None:
            return self.proposed
        if len(box) > 1 or box.listed is not None:
            some = box.sample(9)
            return some if box.listed is not None else np.vstack([some, box.centre])
        (edges,), (phase,) = verifier.search.patches
        return box.sample(min(FIRST_MEMBERS + int(phase * (len(edges) - 1) / 2), MAX_FIRST_MEMBERS))
