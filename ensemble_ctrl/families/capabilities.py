"""What only some kinds of family can do, as protocols that their users ask for.

`capability(family, Protocol)` finds the part of a family that implements one, inside any wrappers.
A protocol whose answer is itself a family is asked through a function here, which puts those
wrappers around the answer. The protocols of linear kinds are in `linear/theory.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, Protocol, TypeVar, cast, runtime_checkable

from scipy.spatial.transform import Rotation

from ..numerics.arrays import Array
from ..numerics.bases.time_basis import TimeBasis
from ..numerics.integration.steps import Equations
from ..signals.waveform import Waveform
from .family import Family
from .wrapper import Wrapper

# Scatter below this is little more than rounding.
NEARLY_EXACT = 1e-11

Capability = TypeVar("Capability")
# A protocol class. As `type[Capability]`, mypy would take only those that can have instances.
Kind = Callable[..., Capability]


def capability(family: Family, protocol: Kind[Capability]) -> Capability | None:
    """The outermost layer of a family that implements a protocol, unless a wrapper withholds it."""
    while not isinstance(family, cast(type, protocol)):
        if not isinstance(family, Wrapper) or protocol in family.withheld:
            return None
        family = family.inner
    return cast(Capability, family)


def derived(
    family: Family, protocol: Kind[Capability], derive: Callable[[Capability], Family | None]
) -> Family | None:
    """The family that `derive` makes of that layer, inside the same wrappers."""
    if isinstance(family, cast(type, protocol)):
        return derive(cast(Capability, family))
    if not isinstance(family, Wrapper) or protocol in family.withheld:
        return None
    inner = derived(family.inner, protocol, derive)
    return None if inner is None else family.around(inner)


@runtime_checkable
class OutputEquation(Protocol):
    """Gives outputs from states that are known, which spares `simulate` a second run."""

    def outputs(self, points: Array, states: Array, u: Waveform, times: Array) -> Array:
        """The outputs (N, len(times), p) that go with these states."""


@runtime_checkable
class StateEquations(Protocol):
    """Has equations that can be called at any state, which multiple shooting needs."""

    def equations(self) -> tuple[Equations, Equations]:
        """The rates of the states, or in discrete time the next states, and the outputs."""

    def states(self, points: Array, u: Waveform, times: Array) -> Array:
        """The accurate solution (N, len(times), n) of those equations."""


@runtime_checkable
class Realised(Protocol):
    """May have states that come from a conversion of ours, and mean nothing to the user."""

    artificial_states: bool


def has_artificial_states(family: Family) -> bool:
    kind = capability(family, Realised)
    return kind is not None and kind.artificial_states


@runtime_checkable
class Scattering(Protocol):
    """Has responses that are not smooth in the parameters to the last digit."""

    @property
    def scatter(self) -> float:
        """By what share of its size a response scatters from member to member."""


def scatter_of(family: Family) -> float:
    kind = capability(family, Scattering)
    return 0.0 if kind is None else kind.scatter


@runtime_checkable
class Costly(Protocol):
    """Has members so slow that a search must give up early where responses jump."""

    effort: float  # the share of its usual budget that a search may spend


def effort_of(family: Family) -> float:
    kind = capability(family, Costly)
    return 1.0 if kind is None else kind.effort


@runtime_checkable
class Approximate(Protocol):
    """Simulates with an error, which the report measures."""

    def reference(self) -> Family | None:
        """A slower family, started alike, to check responses against. None if they are exact."""

    def refine(self, points: Array) -> bool:
        """Come closer to the `reference` at these members. Returns whether anything changed."""


def reference_of(family: Family) -> Family | None:
    return derived(family, Approximate, lambda kind: kind.reference())


def refine(family: Family, points: Array) -> bool:
    kind = capability(family, Approximate)
    return kind is not None and kind.refine(points)


@runtime_checkable
class Uncertain(Protocol):
    """Is finite and in discrete time, and knows its members only as well as they were measured.

    A plant is within the root mean square of the draws' differences from its member.
    """

    draws: int

    def drawn(self, draw: int) -> Family:
        """The family, started alike, with one draw of its members' errors."""


def draws_of(family: Family) -> list[Family]:
    kind = capability(family, Uncertain)
    draws = [methodcaller("drawn", k) for k in range(0 if kind is None else kind.draws)]
    return [derived(family, Uncertain, draw) or family for draw in draws]


@runtime_checkable
class Reduced(Protocol):
    """Simulates a reduced model, made for one `Run`, from which all states are costly to get."""

    @property
    def order(self) -> int | None:
        """The number of states of that model, once the family is started."""


def reduced_order(family: Family) -> int | None:
    kind = capability(family, Reduced)
    return None if kind is None else kind.order


@runtime_checkable
class Reducible(Protocol):
    """Is exact but slow, and has a reduced form for `steer` to try first."""

    def reduced(self) -> Family | None:
        """That form, if it is likely to be quicker. It may give up with a `ValueError`."""


def reduced_form(family: Family) -> Family | None:
    return derived(family, Reducible, lambda kind: kind.reduced())


@runtime_checkable
class ReducedForm(Protocol):
    """Stands in for a `Reducible` family, and is searched as closely as that would be."""

    exact: Family


def closely_searched(family: Family) -> bool:
    """Whether a search takes a closer first look than the poles call for."""
    return scatter_of(family) < NEARLY_EXACT or capability(family, ReducedForm) is not None


@runtime_checkable
class Linearised(Protocol):
    """Stands in for a nonlinear model."""

    def nonlinear_model(self) -> Family:
        """That model, not started."""


def model_behind(family: Family) -> Family | None:
    return derived(family, Linearised, lambda kind: kind.nonlinear_model())


def as_nonlinear(family: Family) -> Family:
    """The family that `nonlinear=True` asks for."""
    model = model_behind(family)
    if model is None and family.linear:
        raise ValueError(
            "nonlinear=True needs a nonlinear model; make the family with Ensemble.from_nlsys."
        )
    return model or family


@runtime_checkable
class MovingBreakpoints(Protocol):
    """May have responses that jump or kink at times that differ from member to member."""

    def own_breakpoints(self, points: Array, u: Waveform) -> Array | None:
        """Each member's breakpoints (N, K), in any order; None if all share theirs.

        Such a family's `response` takes `times` and `Readings.instants` with a row for each member.
        """

    def kinks(self, u: Waveform, times: Array) -> list[Array]:
        """Along each parameter, the values at which the response at `times` may kink or jump."""

    def slanted_kinks(self) -> bool:
        """Whether responses kink along curves that no cut along one parameter follows."""


def own_breakpoints(family: Family, points: Array, u: Waveform) -> Array | None:
    kind = capability(family, MovingBreakpoints)
    return None if kind is None else kind.own_breakpoints(points, u)


def kinks_of(family: Family, u: Waveform, times: Array) -> list[Array] | None:
    kind = capability(family, MovingBreakpoints)
    return None if kind is None else kind.kinks(u, times)


def has_slanted_kinks(family: Family) -> bool:
    kind = capability(family, MovingBreakpoints)
    return kind is not None and kind.slanted_kinks()


@runtime_checkable
class Rotating(Protocol):
    """Turns all its states alike, so that a rotation can be its target."""

    def turned_by(self, rotation: Rotation) -> Family:
        """The family with three more outputs: the rotation vector left once this one is undone."""


def turned_by(family: Family, rotation: Rotation) -> Family:
    turned = derived(family, Rotating, lambda kind: kind.turned_by(rotation))
    if turned is None:
        raise TypeError("Only a family from Ensemble.bloch takes a Rotation as its target.")
    return turned


@runtime_checkable
class Unitary(Protocol):
    """Has complex states, whose global phase means nothing."""

    def initial(self, state: Any) -> Callable[[Array], Array]:
        """From a user's complex `initial_state` to a function that gives the real states."""

    def aimed_at(self, target: Any, initial_state: Any) -> Family:
        """The family with a further output for each state: that state, at the target's phase.

        A gate as the user's target makes it follow several complex states at once.
        """

    def arrived(self, points: Array) -> Array:
        """Of such a family: the outputs (N, p) of members that are at the target."""


def aimed_at(family: Family, target: Any, initial_state: Any) -> tuple[Family, Unitary] | None:
    """A `Unitary` family as it is for this state or gate, and that layer of it."""
    aimed = derived(family, Unitary, lambda kind: kind.aimed_at(target, initial_state))
    return None if aimed is None else (aimed, cast(Unitary, capability(aimed, Unitary)))


# Takes the derivatives of something with respect to a surrogate's values to those for its unknowns.
PullBack = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Final values for many inputs at once, fast and rough: to compare starts, never to report."""

    # From unknowns (S, samples, m), as shares of their reach, to values (channels, S, N).
    evaluate: Callable[[Array], tuple[Array, PullBack]]
    units: Array  # (channels,): what a value of 1 stands for
    work: float  # of one input, in rotations of one spin


@runtime_checkable
class HasSurrogate(Protocol):
    """Has many local optima, and a quick way to compare starts."""

    def surrogate(
        self, points: Array, channels: Array, basis: TimeBasis, reach: Array, accuracy: float
    ) -> Surrogate:
        """Some final channels of the run, under a sampled input within ±`reach`."""
