"""The protocol behind which all kinds of family look alike.

A kind answers three questions: where its members are under an input (`states`, `outputs`), how
that changes with the input (`sensitivities`), and how fast they move (`poles`). Points are arrays
(N, parameters), and `on` is "states" or "outputs".
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.spatial.transform import Rotation

from ..numerics.arrays import Array, batches
from ..numerics.bases.time_basis import TimeBasis
from ..numerics.memo import Memo
from ..numerics.stepping import resolution
from ..signals.waveform import Waveform
from ..support import checks
from .labels import Signals
from .parameters import Parameters
from .profile import Profile

# Beyond this, products of a few squared norms overflow.
OVERFLOW = 1e100
# Scatter below this is little more than rounding.
NEARLY_EXACT = 1e-11


@dataclass(frozen=True, eq=False)
class Run:
    """What one call will ask of a family, so that a kind can prepare for it."""

    start: Profile
    duration: float
    on: str = "states"
    # The error that the call allows in each channel of `on`, if it has a tolerance.
    tolerances: Array | None = None
    # How large the call expects each channel of `on` to become, such as the size of its target.
    sizes: Array | None = None
    # The input, and the only members and times to be asked for, where the call knows them.
    u: Waveform | None = None
    members: Array | None = None
    times: Array | None = None


@dataclass(frozen=True, eq=False)
class Readings:
    """Read the state of `times[index]` with the input of `instants`, which lie next to those times.

    That gives an output on either side of a jump in the input, from one state.
    """

    index: Array
    instants: Array


# Takes the derivatives of something with respect to a surrogate's values to those for its unknowns.
PullBack = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Final values for many inputs at once, fast and rough: to compare starts, never to report."""

    # From unknowns (S, samples, m), as shares of their reach, to values (channels, S, N).
    evaluate: Callable[[Array], tuple[Array, PullBack]]
    units: Array  # (channels,): what a value of 1 stands for
    work: float  # of one input, in rotations of one spin


class Family(ABC):
    """The members behind an `Ensemble`. Only a `started` family simulates."""

    linear = False
    # True where the states come from a conversion of ours, and mean nothing to the user.
    artificial_states = False
    # By what share of its size a response scatters from member to member, beyond rounding.
    scatter = 0.0
    # True where responses kink along curves that no cut along one parameter follows.
    slanted_kinks = False
    # For a linearisation: the model that it stands in for.
    model: "Family | None" = None
    # For a started family that simulates a reduced model: that model's number of states.
    order: int | None = None
    # The initial states (N, n) at points.
    start: Callable[[Array], Array]

    def __init__(self, parameters: Parameters, signals: Signals) -> None:
        self.parameters, self.signals = parameters, signals

    @abstractmethod
    def states(self, points: Array, u: Waveform, times: Array) -> Array:
        """The states (N, len(times), n) at increasing times."""

    @abstractmethod
    def outputs(self, points: Array, states: Array, u: Waveform, times: Array) -> Array:
        """The outputs (N, len(times), p) that go with these states."""

    @abstractmethod
    def sensitivities(
        self, points: Array, times: Array, on: str, channels: Array, basis: TimeBasis, about: Array
    ) -> tuple[Array, Array]:
        """Some channels of member `points[k]` at `times[k]`, near the input with unknowns `about`.

        Returns their derivatives (K, channels, unknowns) and their values (K, channels).
        """

    @abstractmethod
    def poles(self, points: Array, duration: float, u: Waveform | None = None) -> Array:
        """The continuous-time eigenvalues (N, any number) that members have during a run."""

    def turns(self, points: Array, duration: float, u: Waveform | None = None) -> Array:
        """By how many radians the response can turn from each of these members to the next."""
        return resolution.phase_steps(self.poles(points, duration, u), duration)

    def breakpoints(self, u: Waveform) -> Array:
        """The times at which every member's response may jump or kink."""
        return u.edges

    def kinks(self, u: Waveform, times: Array) -> list[Array]:
        """Along each parameter, the values at which the response at `times` may kink or jump."""
        return [np.empty(0)] * len(self.parameters)

    def own_breakpoints(self, points: Array, u: Waveform) -> Array | None:
        """Where they differ between members: each one's breakpoints (N, K), in any order.

        Such a family's `response` takes `times` and `Readings.instants` with a row for each member.
        """
        return None

    def reference(self) -> "Family | None":
        """Where responses are not exact: a slower family, started alike, to check them against."""
        return None

    def refine(self, points: Array) -> bool:
        """Come closer to the `reference` at these members. Returns whether anything changed."""
        return False

    def abridged(self) -> "Family | None":
        """A quicker stand-in for a design to try first. It may give up with a `ValueError`."""
        return None

    def turned_by(self, rotation: Rotation) -> "Family":
        """The family with three more outputs: the rotation vector left once this one is undone."""
        raise TypeError("Only a family from Ensemble.bloch takes a Rotation as its target.")

    def surrogate(
        self, points: Array, channels: Array, basis: TimeBasis, reach: Array, accuracy: float
    ) -> Surrogate | None:
        """Some final outputs under a sampled input within ±`reach`; None if one start will do."""
        return None

    def rest(self, points: Array, kind: str) -> Array:
        """The "states", "inputs" or "outputs" of members that nothing has moved yet."""
        return np.zeros((len(points), len(self.signals.named(kind))))

    def started(self, run: Run) -> Self:
        """A copy for one call. It may remember what it has asked the user's functions."""
        family = copy.copy(self)
        family.start = Memo(run.start)
        return family

    @property
    def closely_searched(self) -> bool:
        """Whether a search takes a closer first look than the poles call for."""
        return self.scatter < NEARLY_EXACT

    @property
    def entries(self) -> int:
        """About how many numbers describe one member."""
        n = len(self.signals.states)
        return (n + len(self.signals.outputs)) * (n + len(self.signals.inputs) + 1)

    def response(
        self, points: Array, u: Waveform, times: Array, on: str, readings: Readings | None = None
    ) -> Array:
        """The states or outputs (N, times or readings, channels). All figures come from here."""
        parts, count = [], (times if readings is None else readings.index).shape[-1]
        for part in batches(len(points), self.entries + count * len(self.signals.states)):
            with np.errstate(over="ignore", invalid="ignore"):
                values = self.states(points[part], u, times)
            self.refuse_overflow(points[part], times.max(), values[:, -1])
            if readings is not None:
                values = values.take(readings.index, axis=1)
            if on == "outputs":
                instants = times if readings is None else readings.instants
                values = self.outputs(points[part], values, u, instants)
            parts.append(values)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def frequency(self, duration: float, u: Waveform | None = None) -> float:
        """The highest angular frequency at which the family rings."""
        return resolution.frequency(self.poles(self.parameters.sample(8), duration, u))

    def refuse_overflow(self, points: Array, horizon: float, *results: Array) -> None:
        """Raise if a result, with the members along its first axis, has overflowed."""
        for result in results:
            escaped = ~(np.abs(result) < OVERFLOW).reshape(len(points), -1).all(axis=1)
            if escaped.any():
                raise ValueError(
                    f"The state overflows at {self.parameters.describe(points[escaped][0])}: that "
                    f"member is too unstable for a horizon of {horizon:g}. Shorten the horizon, "
                    "narrow theta, or stabilise the plant by feedback first."
                )

    def profile(self, value: Any, on: str, what: str) -> Profile:
        """A user's target or initial state, checked."""
        names = self.signals.named(on)
        return Profile(value, self.parameters, names, what, partial(self.rest, kind=on))

    def initial_states(self, value: Any) -> Profile:
        start = self.profile(value, "states", "initial_state")
        if self.artificial_states and start(self.parameters.centre).any():
            checks.warn(
                "The plant is a transfer function, whose states come from a conversion, so "
                "initial_state means nothing physically. Write the plant in state space."
            )
        return start

    def duration(self, value: Any, what: str = "horizon", *, or_zero: bool = False) -> float:
        """A user's duration, which in discrete time must be a whole number of steps."""
        duration = checks.positive(value, what, or_zero=or_zero)
        return float(checks.on_grid(np.array([duration]), float(self.signals.dt), what)[0])

    def original(self) -> "Family":
        """The nonlinear model that `nonlinear=True` asks for."""
        if self.model is None and self.linear:
            raise ValueError(
                "nonlinear=True needs a nonlinear model; make the family with Ensemble.from_nlsys."
            )
        return self.model or self
