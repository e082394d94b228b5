"""What is to be achieved: a family, a target and a horizon."""

import copy
from typing import Any

import numpy as np

from ..families.ensemble import Ensemble
from ..families.profile import channel_vector
from ..numerics.arrays import Array
from ..support import checks
from ..support.summary import Summarised, abridged


class SteeringProblem(Summarised):
    """Take every member of a family from its initial state to its target in a given time.

    The error of an input is the supremum over the family of ‖weights · (x(T) - target)‖₂.

    Parameters
    ----------
    family : Ensemble
    target : vector, mapping, callable or xarray.DataArray
        One value per channel; ``{channel: value}``, with the others at rest; a function of the
        parameters that returns either; or a table over (theta, channel), through which a cubic
        spline is laid. Entries of a vector or mapping may be `numpy.polynomial.Polynomial`.
    horizon : float
        The time T.
    initial_state : optional
        In any of the forms of `target`. By default the members start at rest: at zero, or at the
        operating point of a nonlinear model.
    weights : vector or mapping, optional
        The weight of each channel's miss, 1 by default. A zero frees the channel.
    on : {"states", "outputs"}
        The channels that `target` and `weights` refer to.
    dwell : float
        For how long after T the target must be held. The error is then the largest in that window,
        and a designed input keeps its last value throughout it.

    Examples
    --------
    >>> family = Ensemble(lambda pole: ([[-pole]], [[1]]), theta={"pole": (1, 2)})
    >>> SteeringProblem(family, target=lambda pole: 1 / pole, horizon=3).horizon
    3.0
    """

    def __init__(
        self,
        family: Ensemble,
        target: Any,
        horizon: float,
        *,
        initial_state: Any = None,
        weights: Any = None,
        on: str = "states",
        dwell: float = 0.0,
    ) -> None:
        checks.instance(family, Ensemble, "family")
        self._family, self._on = family, checks.choice(on, "on", ("states", "outputs"))
        self._horizon = family._horizon(horizon)
        self._dwell = family._horizon(dwell, "dwell", or_zero=True)
        self._channels = family._signals.named(on)
        if family._source.artificial_states and on == "states":
            checks.warn(
                "The plant is a transfer function, whose states come from a conversion and mean "
                'nothing physically. Pass on="outputs", with dwell= to arrive and stay.'
            )
        if target is None:
            raise TypeError("target must be a vector, a mapping, a function or a table, not None.")
        self._target = family._profile(target, on, "target")
        self._start = family._start(initial_state)
        self._weights = channel_vector(
            {} if weights is None else weights, self._channels, "weights", 1
        )
        if self._weights.min() < 0 or not self._weights.any():
            raise ValueError("weights must not be negative, and at least one must be positive.")

    @property
    def family(self) -> Ensemble:
        """The family to be steered."""
        return self._family

    @property
    def horizon(self) -> float:
        """The time T at which the target is to be reached."""
        return self._horizon

    @property
    def dwell(self) -> float:
        """For how long after T the target must be held."""
        return self._dwell

    @property
    def on(self) -> str:
        """Whether the target is for the "states" or the "outputs"."""
        return self._on

    @property
    def weights(self) -> Array:
        """The weight of each channel's miss."""
        return self._weights.copy()

    @property
    def _end(self) -> float:
        return self._horizon + self._dwell

    def _window(self, count: int) -> Array:
        """Up to `count` times from the horizon to the end of the dwell."""
        if not self._dwell:
            return np.array([self._horizon])
        if not (dt := float(self._family.dt)):
            return np.linspace(self._horizon, self._end, count)
        first, last = round(self._horizon / dt), round(self._end / dt)
        return np.linspace(first, last, min(count, last - first + 1)).round() * dt

    def _with_horizon(self, horizon: float) -> "SteeringProblem":
        other = copy.copy(self)
        other._horizon = horizon
        return other

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        counted = tuple(np.array(self._channels)[self._weights > 0])
        dwell = f", then held for {self._dwell:g}" if self._dwell else ""
        return "Steering problem", [
            ("theta", str(self._family._parameters)),
            (self._on, abridged(counted)),
            ("horizon", f"{self._horizon:g}{dwell}"),
        ]
