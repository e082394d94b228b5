"""What the exchange asks of an inner solver, and what it gives that solver to work on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..families.after_run import last_run
from ..numerics.arrays import Array
from ..numerics.bases.piecewise import Piecewise
from ..numerics.bases.time_basis import TimeBasis
from ..numerics.cones.programme import Programme, Solution
from ..numerics.cones.sample_cost import SampleCost
from ..signals.waveform import Waveform
from ..verification.input_margins import input_margins
from ..verification.verifier import Verifier
from .contradiction import NoInputError, contradiction
from .control_problem import OptimalControlProblem
from .input_limits import InputLimits
from .moment_set import MomentSet
from .path_cuts import PathCuts
from .priced_members import PricedMembers
from .quadrature import Quadrature
from .transcription import Transcription

# So that finitely many moments keep all members within a range, they aim this share of its width
# inside it, or this share of the way to it if that is less.
INSET_OF_WIDTH, INSET_OF_MOVE = 5e-4, 1e-4


class Constraints:
    """A problem on one time basis: the limits on its input, and the moments and cuts so far."""

    def __init__(self, ocp: OptimalControlProblem, verifier: Verifier, basis: TimeBasis) -> None:
        self.ocp, self.transcription = ocp, Transcription(verifier, basis)
        bounds, transcription = ocp.bounds, self.transcription
        self.moments, self.cuts = MomentSet(transcription), PathCuts(transcription, bounds)
        self.with_insets, self._inset = False, False  # whether they may be, and whether any was
        self.cost = None
        self.priced = PricedMembers(transcription, ocp.channel_cost) if ocp.channel_cost else None
        if isinstance(ocp.cost, str) and ocp.cost != "energy":
            # After a run only the change is costly.
            offset = transcription.centre * (last_run(verifier.family) is None)
            self.cost = SampleCost(ocp.cost, transcription.basis, offset)
        self.limits = InputLimits(transcription, bounds, bounds.kinds) if bounds.kinds else None
        if self.limits is not None and self.limits.contradictory:
            raise contradiction(transcription, bounds, {})

    def insets(self, ranges: Array, spared: float) -> Array:
        """How far inside their weighted ranges (K, r, 2) the moments aim.

        The ranges are measured from where the members would be anyway. What is `spared` of the
        tolerance does this for a value, but may be far too little beside the width of a range.
        """
        keys, sides = self.moments.keys, np.abs(ranges).min(axis=2)
        for goal in np.unique(keys[:, -1]):
            sides[keys[:, -1] == goal] = sides[keys[:, -1] == goal].max(axis=0)
        insets = np.minimum(INSET_OF_WIDTH * np.ptp(ranges, axis=2), INSET_OF_MOVE * sides)
        # A member may start on a side, and needs time to leave it.
        insets *= np.minimum(10 * keys[:, -2:-1] / self.transcription.spec.horizon, 1)
        insets = np.maximum(insets - spared, 0) * self.with_insets
        self._inset = bool(insets.any())
        return insets

    def drop_insets(self) -> bool:
        """Aim at the ranges' very sides from now on. Returns whether that is a change."""
        used, self.with_insets, self._inset = self._inset, False, False
        return used

    def played(self, unknowns: Array) -> Waveform:
        """The input, with the solver's slack at its limits removed."""
        if self.limits is None:
            return self.transcription.signal(unknowns)
        return self.transcription.total_signal(self.limits.enforce(unknowns))

    def allows(self, unknowns: Array) -> bool:
        """Whether that input keeps the limits on the input itself. Steps are a later matter."""
        if self.limits is None:
            return True
        spec, u = self.transcription.spec, self.played(unknowns)
        margins = input_margins(
            u, self.ocp.bounds, spec.horizon, spec.dwell, spec.family.signals.dt
        )
        return all(margin.holds or margin.limit == "step" for margin in margins)


@dataclass(frozen=True, eq=False)
class Solved:
    solution: Solution
    # The convex programme whose multipliers prove something. A local optimum has none.
    programme: Programme | None
    members: Array
    # For a channel cost: its value at the members, and about how much of that is the input's doing.
    cost: float = 0.0
    gain: float = 0.0
    settled: bool = True  # whether the search for that cost came to rest


class Solver(Protocol):
    """Finds the unknowns for the moments and cuts so far. None means that it found none."""

    def least_cost(self, goal: float, spared: float) -> Solved | None:
        """With misses within `goal`, which lies `spared` below the tolerance."""

    def release(self, solved: Solved, tol: float) -> bool:
        """Whether a larger input than this may lower a channel cost, and will be tried next.

        Raises a ValueError if that has no end.
        """

    def least_error(self, gap: float) -> Solved | None:
        """To within about this share."""

    def least_squares(self, rule: Quadrature, penalty: float) -> Solved | None:
        """The least mean squared miss, by that rule, plus `penalty` times the energy.

        The solution's error is the root of that mean.
        """

    def finished(self, tol: float | None) -> Solved | None:
        """An input that a search of its own has already made good for the whole family."""

    def alternatives(self, below: float) -> Iterator[Solved]:
        """Other inputs that it has seen, whose misses at the moments are below this."""

    def start_from(self, signal: Piecewise) -> None:
        """Begin near this input, if where it begins matters."""

    def inherit(self, other: "Solver") -> None:
        """Take over what a solver of the same class has learnt on another grid."""

    def failure(self) -> NoInputError:
        """The error for limits within which no input was found."""
