"""A family of linear systems."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import control as ct
from numpy.typing import ArrayLike

from ..numerics.arrays import Array
from ..support import checks
from ..support.summary import Summarised, abridged
from .family import Family
from .linear.constant import ConstantFamily
from .linear.sources import MatrixPolynomial, PlantFunction, SystemList
from .linear.theory import linear_family
from .moments import Moments
from .nonlinear.kind import NonlinearFamily
from .nonlinear.linearisation import Linearisation
from .parameters import Parameters

Interval = Sequence[float] | Array
Box = Interval | Mapping[str, Interval]
Names = Sequence[str] | None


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
        parameters = Parameters.box(theta)
        self._family: Family = ConstantFamily(parameters, PlantFunction(plant, parameters, labels))

    @classmethod
    def _of(cls, family: Family) -> "Ensemble":
        ensemble = cls.__new__(cls)
        ensemble._family = family
        return ensemble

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
        listed = checks.as_list(systems, "systems")
        parameters = Parameters.finite(theta, len(listed))
        return cls._of(ConstantFamily(parameters, SystemList(listed, parameters, labels)))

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
        source = Linearisation(model, parameters, operating_point, labels)
        return cls._of(ConstantFamily(parameters, source, NonlinearFamily(parameters, source)))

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
        source = MatrixPolynomial(checks.as_list(coefficients, "coefficients"), labels)
        return cls._of(ConstantFamily(parameters, source))

    @property
    def theta(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, by name."""
        box = self._family.parameters
        ranges = zip(box.low.tolist(), box.high.tolist(), strict=True)
        return dict(zip(box.names, ranges, strict=True))

    @property
    def state_labels(self) -> list[str]:
        """The names of the states."""
        return list(self._family.signals.states)

    @property
    def input_labels(self) -> list[str]:
        """The names of the inputs."""
        return list(self._family.signals.inputs)

    @property
    def output_labels(self) -> list[str]:
        """The names of the outputs."""
        return list(self._family.signals.outputs)

    @property
    def dt(self) -> float:
        """0 in continuous time; otherwise the sampling time, or True, which counts as 1."""
        return self._family.signals.dt

    def at(self, *values: float, **named: float) -> ct.StateSpace:
        """The member with these parameter values, by position or by name.

        For a nonlinear model it describes deviations from the operating point.
        """
        names = self._family.parameters.names
        given = dict(zip(names, values, strict=False)) | named
        if len(values) + len(named) != len(names) or set(given) != set(names):
            raise TypeError(f"at() needs one value for each of {checks.listing(names)}.")
        points = self._family.parameters.points(given, "at()")
        if len(points) != 1:
            raise TypeError("at() gives one member; for several use moments(values).systems.")
        return linear_family(self._family, "at()").members(points).systems()[0]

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
        points = self._family.parameters.moments(count_or_values, spacing)
        checks.fits_in_memory(
            len(points) * self._family.entries, f"{len(points):,} moments", "Use fewer of them."
        )
        return Moments(self, self._family, points)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        time = f"discrete time, dt = {self.dt}" if self.dt else "continuous time"
        kinds = ("states", "inputs", "outputs")
        rows = [(kind, abridged(getattr(self._family.signals, kind))) for kind in kinds]
        return f"Ensemble in {time}", [("theta", str(self._family.parameters)), *rows]


def family_of(ensemble: Ensemble) -> Family:
    checks.instance(ensemble, Ensemble, "family")
    return ensemble._family


def moments_of(ensemble: Ensemble, moments: Any) -> Moments:
    """The `moments` argument of a method: a count, values, or `Moments` of this family."""
    if not isinstance(moments, Moments):
        return ensemble.moments(moments)
    # Only the values carry over: the systems of another family are not ours.
    return moments if moments.family is ensemble else ensemble.moments(moments.theta)
