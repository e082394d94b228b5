"""A user's `delay`, checked: the dead time of each input of each member."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.optimize import elementwise

from ...numerics.arrays import Array
from ...numerics.memo import Memo
from ...support import checks
from ..labels import Signals
from ..parameters import Parameters
from ..profile import Profile

# How many members show the range of a delay, and at how many values it is followed along an axis.
SURVEYED = 33
# With more kinks than this along an axis, each is too slight to be worth a cut.
MAX_KINKS = 2000


class DeadTimes:
    """A function from points to delays (N, inputs). `fixed` has them if all members agree."""

    def __init__(self, delay: Any, parameters: Parameters, signals: Signals) -> None:
        self._box, self._signals, m = parameters, signals, len(signals.inputs)
        if isinstance(delay, bool | np.bool_):
            raise TypeError(f"delay must be a time, not {delay}.")
        try:
            self._profile = Profile(
                delay,
                parameters,
                signals.inputs,
                "delay",
                lambda points: np.zeros((len(points), m)),
                spread=True,
            )
        except ValueError as error:
            if parameters.listed is None or np.shape(delay) != (len(parameters.listed),):
                raise
            raise ValueError(f"{error} For a delay by member, pass a function of theta.") from None
        self._values: Callable[[Array], Array] = self._checked
        terms = self._profile.coefficients
        self.fixed: Array | None = None
        if terms is not None and len(terms) == 1:
            self.fixed = self._checked(parameters.centre, everywhere=True)[0]
        else:
            self._sample = self(
                parameters.sample(SURVEYED) if parameters.listed is None else parameters.listed
            )

    def __call__(self, points: Array) -> Array:
        if self.fixed is not None:
            return np.tile(self.fixed, (len(points), 1))
        return self._values(points)

    def remembering(self) -> Self:
        """A copy that asks the user's function once for each member."""
        other = copy.copy(self)
        other._values = Memo(self._checked)
        return other

    def _checked(self, points: Array, everywhere: bool = False) -> Array:
        delays, dt = self._profile(points), float(self._signals.dt)

        def named(member: int, channel: int) -> str:
            which = f" of {self._signals.inputs[channel]!r}" * (delays.shape[1] > 1)
            return f"delay{which}" + f" at {self._box.describe(points[member])}" * (not everywhere)

        # A difference such as 0.3 - 3 * 0.1 is zero but for rounding.
        slack = 1e-14 * np.abs(delays).max(initial=0)
        for member, channel in np.argwhere(delays < -slack):
            raise ValueError(
                f"{named(member, channel)} is {delays[member, channel]:g}, but cannot be negative: "
                "an input acts only after it is sent. Mend it, or narrow theta."
            )
        if not dt:
            return delays.clip(min=0)
        steps = delays / dt
        for member, channel in np.argwhere(np.abs(steps - steps.round()) > checks.GRID_ROUNDING):
            raise ValueError(
                f"{named(member, channel)} is {delays[member, channel]:.12g}, which is not a "
                f"multiple of the family's dt = {dt:.12g}. Round it to whole steps, or write the "
                "plant in continuous time and pass dt to steer."
            )
        return steps.round() * dt

    def spread(self, count: int) -> Array:
        """Up to `count` delays for each input that cover its range."""
        if self.fixed is not None:
            return self.fixed
        few = [np.unique(column) for column in self._sample.T]
        listed = self._box.listed is not None
        return np.concatenate(
            [
                own if listed and len(own) <= 8 * count else np.linspace(own[0], own[-1], count)
                for own in few
            ]
        )

    def crossings(self, delays: Array) -> list[Array]:
        """Along each axis, the values at which an input's delay is one of these.

        A delay that depends on several parameters has none, since it crosses along no axis.
        """
        found: list[list[Array]] = [[np.empty(0)] for _ in self._box.names]
        if self.fixed is None and self._box.listed is None and not self._signals.dt:
            for axis, channel, values, along in self._lines:
                signs = np.sign(
                    along - delays[(delays > along.min()) & (delays < along.max()), None]
                )
                wanted = delays[(delays > along.min()) & (delays < along.max())]
                which, step = np.nonzero(signs[:, :-1] != signs[:, 1:])
                if 0 < len(step) <= MAX_KINKS:
                    roots = elementwise.find_root(
                        lambda at, delay, axis=axis, channel=channel: (
                            self(self._line(axis, at))[:, channel] - delay
                        ),
                        (values[step], values[step + 1]),
                        args=(wanted[which],),
                    )
                    found[axis].append(roots.x[roots.success])
        return [np.unique(np.concatenate(each)) for each in found]

    def _line(self, axis: int, values: Array) -> Array:
        points = np.tile(self._box.centre, (len(values), 1))
        points[:, axis] = values
        return points

    @cached_property
    def _lines(self) -> list[tuple[int, int, Array, Array]]:
        """For each delay that follows one parameter alone: axis, input, values, their delays."""
        box, lines = self._box, []
        others = box.sample(SURVEYED)
        for axis in range(len(box)):
            values = np.linspace(box.low[axis], box.high[axis], SURVEYED)
            alone = (self(self._line(axis, others[:, axis])) == self._sample).all(axis=0)
            along = self(self._line(axis, values))
            _, distinct = np.unique(along, axis=1, return_index=True)
            lines += [(axis, k, values, along[:, k]) for k in distinct.tolist() if alone[k]]
        return lines
