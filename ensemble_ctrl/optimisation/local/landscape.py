"""The moments, cuts and limits that an exchange has gathered, as a function of the input."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from ...numerics.arrays import Array
from ...numerics.bases.time_basis import EnergyRoot
from ...numerics.cones.allowed import Allowed, Prices
from ...numerics.cones.programme import Programme, Proximal
from ...numerics.cones.sample_cost import SampleCost
from ...problems.costs import cost_of
from ...verification.input_margins import input_margins
from ..contradiction import NoInputError, contradiction
from ..control_problem import OptimalControlProblem
from ..input_limits import InputLimits
from ..moment_set import MomentSet
from ..path_cuts import BACKOFF_COST, PathCuts
from ..transcription import Transcription
from .tangent import Tangent, with_room

# A cut stays this share of its size inside its limit, as room for the model's curvature, unless
# that costs too much. It keeps the second share in any case, as room for the integrator's error.
ROOM = (1e-4, 1e-7)
# The proximal weight with which a programme returns the nearest input that it allows.
NEAREST = 1e9


class Landscape:
    _allowed: Allowed | None

    def __init__(
        self,
        ocp: OptimalControlProblem,
        transcription: Transcription,
        moments: MomentSet,
        cuts: PathCuts,
        limits: InputLimits | None,
        sample_cost: SampleCost | None,
    ) -> None:
        self._ocp, self._transcription, self._sample_cost = ocp, transcription, sample_cost
        self._moments, self._cuts, self._limits, self._room = moments, cuts, limits, ROOM[0]
        self._metric, self._allowed = transcription.root, None
        self.has_members = False
        self._rows_about: Array | None = None  # the input about which all moments' rows were taken
        # G and f about the transcription's present input.
        self.misses: Callable[[], tuple[Array, Array]] = self._moment_misses
        # Is told the error of every input that is linearised.
        self.watcher: Callable[[float], None] = lambda error: None

    @property
    def envelope(self) -> tuple[Array, Array] | None:
        """The range of each sample, if there are limits."""
        return None if self._limits is None else (self._limits.low, self._limits.high)

    def measure_steps(self, by_limits: bool) -> None:
        """Measure steps by their energy, or each input by its limits, where it has any.

        Where no cost counts, that keeps an input in small units from being left unused.
        """
        self._metric, self._allowed = self._transcription.root, None
        if by_limits and self._limits is not None:
            widths = (self._limits.high - self._limits.low).max(axis=0)
            if np.isfinite(widths).all() and widths.all():
                scales = np.tile(widths.max() / widths, self._transcription.basis.size)
                self._metric = EnergyRoot(self._metric.bands * scales)

    def _moment_misses(self) -> tuple[Array, Array]:
        about, before, self._rows_about = self._transcription.about, self._rows_about, None
        if before is None or not np.array_equal(about, before):
            self._moments.relinearise()
        equations, self._rows_about = self._moments.misses(), about
        return equations

    def add_members(self, points: Array, unknowns: Array) -> None:
        """Add moments, whose rows are taken about this input."""
        self._transcription.about = unknowns
        first, self._rows_about, self.has_members = not self.has_members, None, True
        try:
            self._moments.add_members(points)
        except ValueError:
            self.has_members = not first
            raise
        self._rows_about = unknowns if first else None

    def linearised(self, unknowns: Array) -> Tangent:
        """Raises a `ValueError` if the model cannot follow that input."""
        transcription, root = self._transcription, self._metric
        if self._limits is not None:
            unknowns = self._limits.enforce(unknowns) - transcription.centre
        transcription.about = unknowns
        rows, wanted = self.misses()
        self._cuts.relinearise()
        sizes = self._cuts.sizes()
        cuts = {
            kind: with_room(own, self._room * sizes[kind], root, unknowns)
            for kind, own in self._cuts.rows().items()
        }
        tangent = Tangent(unknowns, rows, wanted, root, cuts, sizes)
        self.watcher(tangent.error)
        return tangent

    def tangent(self, unknowns: Array) -> Tangent | None:
        """The linearisation there; None if the model cannot follow that input."""
        try:
            return self.linearised(unknowns)
        except ValueError:
            return None

    def programme(self, tangent: Tangent, mended: float, proximal: Proximal | None) -> Programme:
        """The tangent's programme within the limits, with this share of the cuts' excess gone."""
        programme = copy(tangent.programme)
        if self._limits is not None:
            cuts = tangent.eased_cuts(mended)
            own = self._allowed = self._allowed or replace(
                self._limits.allowed({}), root=self._metric
            )
            programme.allowed = replace(own, rows=own.rows | cuts) if cuts else own
        programme.cost, programme.proximal = self._sample_cost, proximal
        return programme

    def cost(self, unknowns: Array) -> float:
        if self._sample_cost is not None:
            return cost_of(self._transcription.signal(unknowns), self._ocp.cost)
        return float(np.sum((self._transcription.root.matrix @ unknowns) ** 2))

    def refuse_broken_start(self) -> None:
        """Raise if some member starts beyond a limit, which no descent could mend."""
        family, (low, high) = self._transcription.verifier.family, self._ocp.bounds.states.T
        if "states" not in self._ocp.bounds.kinds:
            return
        points = family.parameters.sample(27)
        start = family.start(points)
        for member, state in np.argwhere(~np.isclose(np.clip(start, low, high), start, 1e-9, 0))[
            :1
        ]:
            raise NoInputError(
                "The limits on states contradict the initial state: "
                f"{family.signals.states[state]} starts at {start[member, state]:g} for "
                f"{family.parameters.describe(points[member])}. Loosen them."
            )

    def allows(self, unknowns: Array) -> bool:
        """Whether an input keeps the limits on the input itself, once it is clipped to them."""
        if self._limits is None:
            return True
        spec = self._transcription.spec
        u = self._transcription.total_signal(self._limits.enforce(unknowns))
        margins = input_margins(
            u, self._ocp.bounds, spec.horizon, spec.dwell, spec.family.signals.dt
        )
        return all(margin.holds for margin in margins)

    def nearest_allowed(self, unknowns: Array) -> Array:
        """An input near this one that keeps those limits."""
        if self._limits is None or self.allows(unknowns):
            return unknowns
        nearest = self.idle_programme()
        nearest.allowed, nearest.proximal = self._limits.allowed({}), Proximal(unknowns, NEAREST)
        if (solution := nearest.least_energy(1.0)) is None:
            raise contradiction(self._transcription, self._ocp.bounds, {})
        return solution.unknowns

    def idle_programme(self) -> Programme:
        """A programme without misses."""
        rows = np.zeros((1, 1, len(self._transcription.centre)))
        return Programme(rows, np.zeros((1, 1)), self._transcription.root, None)

    def review(self, prices: Prices | None, stuck: bool) -> bool:
        """Note which cuts matter, and move those nearer to their limits whose room costs too much.

        Returns whether any moved. All do where the descent is `stuck` with broken cuts.
        """
        sizes = self._cuts.sizes()
        if prices is None or any(len(prices.rows.get(k, ())) != len(sizes[k]) for k in sizes):
            if not stuck:
                return False
            prices = Prices({kind: np.ones(len(own)) for kind, own in sizes.items()})
        worth, before = sum(np.abs(prices.rows[k]) @ sizes[k] for k in sizes), self._room
        if stuck or worth * before > BACKOFF_COST:
            self._room = max(min(before / 10, BACKOFF_COST / (worth or 1) / 2), ROOM[1])
        return self._cuts.review(prices, stuck) or self._room < before
