"""The members of a nonlinear model, linearised about an operating point."""

import copy
from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from ...numerics.arrays import Array
from ...numerics.integration.adaptive import Equations
from ...support import checks
from ..linear.sources import Labels, Source, signals_of
from ..parameters import ParameterFunction, Parameters
from ..profile import channel_vector

# The cube root of the rounding unit, which suits central differences of a variable of size 1.
LARGEST_STEP = 2.0**-17
STEP_TRIALS = 12
# A rate this small beside the terms that should cancel in it is a root finder's residual.
EQUILIBRIUM = 1e-6


class Linearisation(Source):
    """Gives [[A, B, c], [C, D, e]] with x' = A x + B u + c in the model's own coordinates."""

    def __init__(
        self, model: Any, parameters: Parameters, operating_point: Any, labels: Labels
    ) -> None:
        checks.instance(model, ct.NonlinearIOSystem, "model")
        if unknown := [name for name in parameters.names if name not in model.params]:
            raise ValueError(
                f"theta names {checks.listing(unknown)}, but model.params has "
                f"{checks.listing(model.params) or 'no entries'}. Use {{name: (low, high)}} with "
                "names from model.params."
            )
        if not model.nstates or not model.ninputs:
            raise ValueError(
                "model must declare its signals: pass states= and inputs= to ct.nlsys."
            )
        self._model, self._parameters = copy.deepcopy(model), parameters
        self._sizes = model.nstates, model.ninputs
        self._given = operating_point
        if callable(operating_point):
            self._given = ParameterFunction(operating_point, parameters, "operating_point")
        if model.outfcn is None and labels.get("outputs") is None:
            default = [f"y[{k}]" for k in range(model.nstates)]
            if model.output_labels in ([], default):
                labels = {**labels, "outputs": labels.get("states") or model.state_labels}
        outputs = model.noutputs or len(
            self.equations(parameters.centre)[0][1](0.0, *map(np.ones, self._sizes))
        )
        self.signals = signals_of(model, (*self._sizes, outputs), labels)
        probes = parameters.sample(27)
        self._steps = np.min([self._choose_steps(point) for point in parameters.sample(3)], axis=0)
        self._check_equilibrium(probes)

    def equations(self, points: Array) -> list[tuple[Equations, Equations]]:
        """Each member's update and output functions of (t, x, u)."""
        # A model stores its current parameters in itself, so threads cannot share one.
        model = copy.deepcopy(self._model)

        def bound(method: Callable[..., Array], member: dict[str, float]) -> Equations:
            def call(t: float, x: Array, u: Array) -> Array:
                try:
                    return method(t, x, u, member)
                except Exception as error:
                    where = self._parameters.describe(np.array(list(member.values())))
                    raise ValueError(
                        f"model raised {type(error).__name__} at {where}, x = {x}, u = {u}: "
                        f"{error}. Check operating_point, the input and the range in theta."
                    ) from error

            return call

        members = map(self._parameters.named, points)
        return [(bound(model.dynamics, each), bound(model.output, each)) for each in members]

    def _operating_point(self, point: Array) -> Array:
        """States and inputs, joined."""
        given = self._given(point.tolist()) if callable(self._given) else self._given
        if given is None:
            given = 0, 0
        elif isinstance(given, ct.OperatingPoint):
            given = given.states, given.inputs
        what = f"operating_point at {self._parameters.describe(point)}"
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise TypeError(f"{what} must be (states, inputs) or a ct.OperatingPoint.")
        states, inputs = given
        return np.concatenate(
            [
                channel_vector(states, self.signals.states, f"the states of {what}"),
                channel_vector(inputs, self.signals.inputs, f"the inputs of {what}"),
            ]
        )

    def _joined(self, pair: tuple[Equations, Equations]) -> Callable[[Array], Array]:
        """Update and outputs as one function of the joined states and inputs."""
        n = self._sizes[0]
        return lambda z: np.concatenate([part(0.0, z[:n].copy(), z[n:].copy()) for part in pair])

    def _choose_steps(self, point: Array) -> Array:
        """For each variable the largest step at which the slope has settled.

        The toolbox's one-sided step of 1e-6 keeps six digits at best, and none for a gap in metres.
        """
        function, z = self._joined(self.equations(point[None])[0]), self._operating_point(point)
        function(z)
        chosen = []
        for k in range(len(z)):
            steps = LARGEST_STEP * max(abs(z[k]), 1) / 4.0 ** np.arange(STEP_TRIALS)
            slopes = np.full((STEP_TRIALS, self._sizes[0] + len(self.signals.outputs)), np.nan)
            with np.errstate(all="ignore"):
                for trial, step in enumerate(steps):
                    try:
                        slopes[trial] = _slope(function, z, k, step)
                    except ValueError:
                        continue  # the step left the model's domain
                changes = np.abs(np.diff(slopes, axis=0)).max(axis=1)
                changes = np.nan_to_num(changes / np.abs(slopes[:-1]).max(axis=1), nan=np.inf)
            chosen.append(steps[np.maximum(changes, 1e-9).argmin()] / max(abs(z[k]), 1))
        return np.array(chosen)

    def __call__(self, points: Array) -> Array:
        rows, result = self._sizes[0] + len(self.signals.outputs), []
        for point, pair in zip(points, self.equations(points), strict=True):
            function, z = self._joined(pair), self._operating_point(point)
            what = f"model near its operating point at {self._parameters.describe(point)}"
            value = checks.real_array(function(z), what)
            if len(value) != rows:
                raise ValueError(f"{what} returns a vector whose shape does not fit its signals.")
            steps = self._steps * np.maximum(np.abs(z), 1)
            slopes = [_slope(function, z, k, step) for k, step in enumerate(steps)]
            jacobian = checks.real_array(slopes, what).T
            result.append(np.column_stack([jacobian, value - jacobian @ z]))
        return np.array(result)

    def rest(self, points: Array, kind: str) -> Array:
        n = self._sizes[0]
        joined = np.array([self._operating_point(point) for point in points])
        if kind != "outputs":
            return joined[:, :n] if kind == "states" else joined[:, n:]
        pairs = zip(self.equations(points), joined, strict=True)
        return np.array([output(0.0, z[:n], z[n:]) for (_, output), z in pairs])

    def _check_equilibrium(self, points: Array) -> None:
        n = self._sizes[0]
        joined = np.array([[*self._operating_point(point), 1] for point in points])
        terms = self(points)[:, :n] * joined[:, None]
        drift = terms.sum(axis=2) - (joined[:, :n] if self.signals.dt else 0)
        sizes = np.abs(terms[:, :, :-1]).sum(axis=2)
        excess = np.abs(drift) - EQUILIBRIUM * sizes - 1e-9 * sizes.max() - 1e-14
        if excess.max() > 0:
            member, state = np.unravel_index(excess.argmax(), excess.shape)
            checks.warn(
                f"The operating point is no equilibrium at "
                f"{self._parameters.describe(points[member])}: {self.signals.states[state]} moves "
                f"at the rate {drift[member, state]:.3g}. The linear model includes that drift, "
                "but holds only near the point. Pass operating_point= as a function of the "
                "parameters, for instance one that calls ct.find_operating_point."
            )


def _slope(function: Callable[[Array], Array], z: Array, k: int, step: float) -> Array:
    above, below = z.copy(), z.copy()
    above[k] += step
    below[k] -= step
    return (function(above) - function(below)) / (above[k] - below[k])
