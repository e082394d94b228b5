"""A family of linear systems."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Array
from ..numerics.bases.time_basis import TimeBasis, resolving_basis
from ..numerics.stepping.dynamics import steps
from ..support import checks
from ..support.summary import Summarised, abridged
from .linear.linearisation import Linearisation
from .linear.members import Members, Signals
from .linear.sources import MatrixPolynomial, PlantFunction, Source, SystemList, as_list
from .moments import Moments
from .parameters import Parameters
from .profile import Profile

Interval = Sequence[float] | Array
Box = Interval | Mapping[str, Interval]
Names = Sequence[str] | None

# Beyond this, products of a few squared norms overflow.
OVERFLOW = 1e100


class Ensemble(Summarised):
    """A family of linear systems x' = A(θ) x + B(θ) u that share one input.

    Parameters
    ----------
    plant : callable
        Returns the member for given parameter values: a `StateSpace` or `TransferFunction` of
        python-control, a `scipy.signal` system, ``(A, B)`` or ``(A, B, C, D)``. It gets the values
        by name if its signature has their names, and otherwise in the order of `theta`.
    theta : (low, high) or mapping of name to (low, high)
        The range of each parameter.
    states, inputs, outputs : list of str, optional
        Signal names, in place of the system's own.
    dt : float or True, optional
        The sampling time, if `plant` returns plain matrices of a discrete-time model.

    Examples
    --------
    >>> family = Ensemble(lambda pole: ([[-pole]], [[1]]), theta={"pole": (1, 2)})
    >>> family.at(1.5).A
    array([[-1.5]])
    """

    def __init__(
        self,
        plant: Callable[..., Any],
        theta: Box,
        *,
        states: Names = None,
        inputs: Names = None,
        outputs: Names = None,
        dt: float | None = None,
    ) -> None:
        labels = {"states": states, "inputs": inputs, "outputs": outputs, "dt": dt}
        self._parameters = Parameters.box(theta)
        self._source: Source = PlantFunction(plant, self._parameters, labels)

    @classmethod
    def _of(cls, parameters: Parameters, source: Source) -> "Ensemble":
        family = cls.__new__(cls)
        family._parameters, family._source = parameters, source
        return family

    @classmethod
    def from_systems(
        cls,
        systems: Iterable[Any],
        theta: ArrayLike | Mapping[str, ArrayLike] | None = None,
        *,
        states: Names = None,
        inputs: Names = None,
        outputs: Names = None,
        dt: float | None = None,
    ) -> "Ensemble":
        """A finite family: only these members count, and nothing between them.

        Parameters
        ----------
        systems : list
            The members, in any form that a plant function may return.
        theta : list or mapping of name to list, optional
            One value per system, which labels it. By default 0, 1, 2, ...
        states, inputs, outputs, dt : optional
            As for `Ensemble`.
        """
        labels = {"states": states, "inputs": inputs, "outputs": outputs, "dt": dt}
        listed = as_list(systems, "systems")
        parameters = Parameters.finite(theta, len(listed))
        return cls._of(parameters, SystemList(listed, parameters, labels))

    @classmethod
    def from_nlsys(
        cls,
        model: ct.NonlinearIOSystem,
        theta: Mapping[str, Interval],
        *,
        operating_point: Any = None,
        states: Names = None,
        inputs: Names = None,
        outputs: Names = None,
    ) -> "Ensemble":
        """The linearisations of a nonlinear model, over ranges of its parameters.

        Targets, inputs and results stay in the model's own coordinates. Members start at the
        operating point unless told otherwise, and designs save energy relative to its input.
        `simulate` and `verify` run the model itself with ``nonlinear=True``.

        Parameters
        ----------
        model : control.NonlinearIOSystem
            A time-invariant model.
        theta : mapping of name to (low, high)
            Ranges for entries of ``model.params``.
        operating_point : (states, inputs), control.OperatingPoint or callable, optional
            The equilibrium, or a function of the parameters that returns it. Zero by default.
        states, inputs, outputs : list of str, optional
            As for `Ensemble`.
        """
        labels = {"states": states, "inputs": inputs, "outputs": outputs}
        parameters = Parameters.box(theta)
        return cls._of(parameters, Linearisation(model, parameters, operating_point, labels))

    @classmethod
    def polynomial(
        cls,
        coefficients: Iterable[Any],
        theta: Box,
        *,
        states: Names = None,
        inputs: Names = None,
        outputs: Names = None,
        dt: float | None = None,
    ) -> "Ensemble":
        """The family Σ θʲ · coefficients[j], for which `verify` gives a guaranteed bound.

        Parameters
        ----------
        coefficients : list
            ``(A, B)``, ``(A, B, C, D)`` or a `StateSpace` for each power, lowest first.
        theta : (low, high) or mapping of one name to (low, high)
            The range of the parameter.
        states, inputs, outputs, dt : optional
            As for `Ensemble`.
        """
        labels = {"states": states, "inputs": inputs, "outputs": outputs, "dt": dt}
        parameters = Parameters.box(theta)
        if len(parameters) != 1:
            raise ValueError(
                "theta must hold one parameter for Ensemble.polynomial. For several, pass a "
                "function to Ensemble."
            )
        return cls._of(parameters, MatrixPolynomial(as_list(coefficients, "coefficients"), labels))

    @property
    def theta(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, by name."""
        box = self._parameters
        ranges = zip(box.low.tolist(), box.high.tolist(), strict=True)
        return dict(zip(box.names, ranges, strict=True))

    @property
    def state_labels(self) -> list[str]:
        """The names of the states."""
        return list(self._signals.states)

    @property
    def input_labels(self) -> list[str]:
        """The names of the inputs."""
        return list(self._signals.inputs)

    @property
    def output_labels(self) -> list[str]:
        """The names of the outputs."""
        return list(self._signals.outputs)

    @property
    def dt(self) -> float:
        """0 in continuous time; otherwise the sampling time, or True, which counts as 1."""
        return self._signals.dt

    def at(self, *values: float, **named: float) -> ct.StateSpace:
        """The member with these parameter values, by position or by name.

        For a nonlinear model it describes deviations from the operating point.
        """
        names = self._parameters.names
        given = dict(zip(names, values, strict=False)) | named
        if len(values) + len(named) != len(names) or set(given) != set(names):
            raise TypeError(f"at() needs one value for each of {checks.listing(names)}.")
        points = self._parameters.points(given, "at()")
        if len(points) != 1:
            raise TypeError("at() gives one member; for several use moments(values).systems.")
        return self._members(points).systems()[0]

    def moments(
        self,
        count_or_values: int | ArrayLike | Mapping[str, ArrayLike],
        spacing: str = "chebyshev",
    ) -> Moments:
        """Pick members at which to collocate.

        Parameters
        ----------
        count_or_values : int, array or mapping of name to values
            How many values to take of each parameter, or the values: one row per moment, or a
            mapping that stands for all combinations.
        spacing : {"chebyshev", "uniform"}
            How a count is spread. Both include the ends; the paper's spacing is uniform.
        """
        points = self._parameters.moments(count_or_values, spacing)
        checks.fits_in_memory(
            len(points) * self._entries, f"{len(points):,} moments", "Use fewer of them."
        )
        return Moments(self, points)

    @property
    def _signals(self) -> Signals:
        return self._source.signals

    @property
    def _entries(self) -> int:
        """How many numbers describe one member."""
        n = len(self._signals.states)
        return (n + len(self._signals.outputs)) * (n + len(self._signals.inputs) + 1)

    def _members(self, points: Array) -> Members:
        return Members(self._source(points), self._signals)

    def _moments(self, moments: Any) -> Moments:
        """The `moments` argument of a method: a count, values, or `Moments` of this family."""
        if not isinstance(moments, Moments):
            return self.moments(moments)
        # Only the values carry over: the systems of another family are not ours.
        return moments if moments.family is self else self.moments(moments.theta)

    def _profile(self, value: Any, kind: str, what: str) -> Profile:
        """A target or initial state over the "states" or "outputs"."""
        names = self._signals.named(kind)
        return Profile(value, self._parameters, names, what, partial(self._source.rest, kind=kind))

    def _start(self, initial_state: Any) -> Profile:
        start = self._profile(initial_state, "states", "initial_state")
        if self._source.artificial_states and start(self._parameters.centre).any():
            checks.warn(
                "The plant is a transfer function, whose states come from a conversion, so "
                "initial_state means nothing physically. Write the plant in state space."
            )
        return start

    def _horizon(self, value: Any, what: str = "horizon", *, or_zero: bool = False) -> float:
        """A duration, which in discrete time must be a whole number of steps."""
        duration = checks.positive(value, what, or_zero=or_zero)
        return float(checks.on_grid(np.array([duration]), float(self.dt), what)[0])

    def _resolving_basis(self, horizon: float, points: Array | None = None) -> TimeBasis:
        """An orthonormal basis that holds the kernels of all members, or of those at `points`."""
        points = self._parameters.sample(7) if points is None else points
        dynamics = self._members(points).linear
        with np.errstate(over="ignore", invalid="ignore"):
            self._refuse_overflow(points, horizon, steps(dynamics, np.array([horizon]), 0)[0][0])
        basis, resolved = resolving_basis(dynamics, horizon)
        if not resolved:
            checks.warn(
                f"The family oscillates too often in a horizon of {horizon:g} for "
                f"{len(basis.edges) - 1} polynomial pieces, so its fastest modes are left out of "
                "the input. Errors are still simulated exactly. Shorten the horizon, or drop "
                "those modes."
            )
        return basis

    def _refuse_overflow(self, points: Array, horizon: float, *results: Array) -> None:
        """Raise if a result, with the members along its first axis, has overflowed."""
        for result in results:
            escaped = ~(np.abs(result) < OVERFLOW).reshape(len(points), -1).all(axis=1)
            if escaped.any():
                raise ValueError(
                    f"The state overflows at {self._parameters.describe(points[escaped][0])}: that "
                    f"member is too unstable for a horizon of {horizon:g}. Shorten the horizon, "
                    "narrow theta, or stabilise the plant by feedback first."
                )

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        time = f"discrete time, dt = {self.dt}" if self.dt else "continuous time"
        kinds = ("states", "inputs", "outputs")
        rows = [(kind, abridged(getattr(self._signals, kind))) for kind in kinds]
        return f"Ensemble in {time}", [("theta", str(self._parameters)), *rows]
