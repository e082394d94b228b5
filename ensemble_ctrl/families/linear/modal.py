"""The members of a family with many states, each kept in its modal axes for one call."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.arrays import Array
from ...numerics.memo import CAPACITY
from ...numerics.stepping.eigensolver import Eigensolver
from ...numerics.stepping.modes import Modes
from .members import Members
from .sources import Source

# If this many members in a row have no usable modes, the others are not tried.
PATIENCE = 4


@dataclass(frozen=True, eq=False)
class ModalMember:
    modes: Modes
    vectors: Array | None  # from modal states to states; dropped where memory is short
    c: Array
    d: Array

    def readout(self, on: str) -> tuple[Array, Array]:
        """C and D for the "outputs" or the "states"."""
        if on == "outputs":
            return self.c, self.d
        assert self.vectors is not None
        return self.vectors, np.zeros((len(self.vectors), self.d.shape[1]))

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        apart = self.vectors is not None and self.vectors is not self.c
        return self.c.size + self.modes.rest.a.size + apart * len(self.modes.start) ** 2


class ModalMembers:
    """Decomposes each member once, as far as memory allows."""

    def __init__(self, source: Source, start: Callable[[Array], Array], duration: float) -> None:
        self._source, self._start, self._duration = source, start, duration
        self._known: dict[bytes, ModalMember | None] = {}
        self._held = self._failures = 0
        self._solver = Eigensolver()

    def at(self, points: Array, on: str) -> tuple[Array, list[ModalMember]]:
        """Which of these members have usable modes, and those members."""
        found = [self._member(point, on) for point in points]
        usable = np.array([member is not None for member in found], dtype=bool)
        return usable, [member for member in found if member is not None]

    def _member(self, point: Array, on: str) -> ModalMember | None:
        key = point.tobytes()
        if key in self._known:
            member = self._known[key]
            if member is None or on == "outputs" or member.vectors is not None:
                return member
        elif self._failures >= PATIENCE:
            return None
        member = kept = self._decomposed(point[None])
        if member is not None and self._held + member.size > CAPACITY:
            # A few outputs take little room, and are all that most designs ask for.
            kept = replace(member, vectors=None)
            if key in self._known or self._held + kept.size > 1.25 * CAPACITY:
                return member
        self._known[key] = kept
        self._held += 0 if kept is None else kept.size
        return member

    def _decomposed(self, points: Array) -> ModalMember | None:
        members = Members(self._source(points), self._source.signals)
        dynamics, start = members.dynamics, self._start(points)[0]
        found = Modes.of(
            dynamics.a[0], dynamics.b[0], start, dynamics.dt, self._duration, self._solver
        )
        self._failures = self._failures + 1 if found is None else 0
        if found is None:
            return None
        (modes, vectors), (c, d) = found, members.readout("outputs")
        same = c.shape[1] == c.shape[2] == np.count_nonzero(c) and (c[0].diagonal() == 1).all()
        return ModalMember(modes, vectors, vectors if same else c[0] @ vectors, d[0].copy())
