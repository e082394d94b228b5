"""What the exchange asks of an inner solver, and what it gives that solver to work on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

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
from .quadrature import Quadrature
from .transcription import Transcription


class Constraints:
    """A problem on one time basis: the limits on its input, and the moments and cuts so far."""

    def __init__(self, ocp: OptimalControlProblem, verifier: Verifier, basis: TimeBasis) -> None:
        self.ocp, self.transcription = ocp, Transcription(verifier, basis)
        bounds, transcription = ocp.bounds, self.transcription
        self.moments, self.cuts = MomentSet(transcription), PathCuts(transcription, bounds)
        self.cost = None
        if ocp.cost != "energy":
            self.cost = SampleCost(ocp.cost, transcription.basis, transcription.centre)
        self.limits = InputLimits(transcription, bounds, bounds.kinds) if bounds.kinds else None
        if self.limits is not None and self.limits.contradictory:
            raise contradiction(transcription, bounds, {})

    def played(self, unknowns: Array) -> Waveform:
        """The input, with the solver's slack at its limits removed."""
        if self.limits is None:
            return self.transcription.signal(unknowns)
        return self.transcription.total_signal(self.limits.enforce(unknowns))

    def allows(self, unknowns: Array) -> bool:
        """Whether that input keeps the limits on the input itself."""
        if self.limits is None:
            return True
        spec, u = self.transcription.spec, self.played(unknowns)
        margins = input_margins(
            u, self.ocp.bounds, spec.horizon, spec.dwell, spec.family.signals.dt
        )
        return all(margin.holds for margin in margins)


@dataclass(frozen=True, eq=False)
class Solved:
    solution: Solution
    # The convex programme whose multipliers prove something. A local optimum has none.
    programme: Programme | None
    members: Array
    # Whether it may break the limits a little, since it only shows which moments bind.
    rough: bool = False


class Solver(Protocol):
    """Finds the unknowns for the moments and cuts so far. None means that it found none."""

    def least_cost(self, goal: float, spared: float) -> Solved | None:
        """With misses within `goal`, which lies `spared` below the tolerance."""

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
