"""The base of what changes the members of another family, and is a family itself."""

import copy
from typing import ClassVar, Self

from ..numerics.arrays import Array
from ..numerics.bases.time_basis import TimeBasis
from ..signals.waveform import Waveform
from .family import Family, Readings, Run


class Wrapper(Family):
    """Answers as `inner` does, and has its capabilities. A subclass overrides what it changes.

    A capability that would be wrong for the changed members is implemented anew, or `withheld`.
    """

    withheld: ClassVar[tuple[type, ...]] = ()

    def __init__(self, inner: Family) -> None:
        super().__init__(inner.parameters, inner.signals)
        self.inner, self.linear = inner, inner.linear

    def around(self, inner: Family) -> Self:
        """The same change of another form of the family: started, more exact, or nonlinear."""
        family = copy.copy(self)
        family.inner, family.linear, family.signals = inner, inner.linear, inner.signals
        return family

    def started(self, run: Run) -> Self:
        family = self.around(self.inner.started(run))
        family.start = family.inner.start
        return family

    def response(
        self, points: Array, u: Waveform, times: Array, on: str, readings: Readings | None = None
    ) -> Array:
        return self.inner.response(points, u, times, on, readings)

    # Not the inner family's, since a wrapper may have changed the response.
    some_states = Family.some_states

    def sensitivities(
        self, points: Array, times: Array, on: str, channels: Array, basis: TimeBasis, about: Array
    ) -> tuple[Array, Array]:
        return self.inner.sensitivities(points, times, on, channels, basis, about)

    def poles(self, points: Array, duration: float, u: Waveform | None = None) -> Array:
        return self.inner.poles(points, duration, u)

    def turns(self, points: Array, duration: float, u: Waveform | None = None) -> Array:
        return self.inner.turns(points, duration, u)

    def frequency(self, duration: float, u: Waveform | None = None) -> float:
        return self.inner.frequency(duration, u)

    def breakpoints(self, u: Waveform) -> Array:
        return self.inner.breakpoints(u)

    def rest(self, points: Array, kind: str) -> Array:
        return self.inner.rest(points, kind)

    @property
    def entries(self) -> int:
        return self.inner.entries
