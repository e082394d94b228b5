"""The kind of family whose members are a nonlinear model itself."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import numpy as np

from ...numerics.arrays import Array, batches
from ...numerics.bases import legendre
from ...numerics.bases.piecewise import Piecewise
from ...numerics.bases.time_basis import TimeBasis
from ...numerics.errors import ModelError
from ...numerics.integration import differences
from ...numerics.integration.adaptive import StiffError
from ...numerics.integration.paths import Equations, IntegrationError
from ...numerics.integration.solvers import Discrete, Explicit, Implicit, Solver
from ...numerics.stepping import resolution
from ...signals.waveform import Waveform
from ...support import checks
from ...support.progress import progress
from ..family import OVERFLOW, Family, Run, StateFamily
from ..linear.constant import ConstantFamily
from ..linear.sources import Labels
from ..parameters import Parameters
from .equations import WATCHER, MixedMembersError
from .linearisation import Linearisation
from .model import Model, Repeating

# The error allowed in a step, as a share of each state's swing: at first, and at the very least.
TOLERANCE = 1e-9
LEAST_TOLERANCE = 1e-13
# The reference, and each refinement, is this much more accurate.
TIGHTENING = 100
# The integrator's error changes by jumps from member to member, and so does rounding.
SCATTER, SINGLE_PRECISION_SCATTER = 1e-5, 3e-3
# Poles are taken at this many times of a run, which need not be accurate.
POLE_TIMES = 6
SKETCH_TOLERANCE = 1e-4

Result = TypeVar("Result")
# Each is a call of the model, so this many take minutes.
MAX_DISCRETE_STEPS = 10_000_000


class NonlinearFamily(StateFamily):
    """x' = f(t, x, u, θ), or its discrete form. Members rest at zero, or at an operating point."""

    scatter = 0.0
    _solver: Solver
    _implicit: Solver
    # For how many more calls the implicit solver serves, and for how many it did the last time.
    _implicit_calls = _patience = 0
    # The latest input whose poles were asked for, the duration, and some members' rough states.
    _sketch: tuple[Waveform, float, Array] | None

    def __init__(
        self, parameters: Parameters, model: Model, operating: Linearisation | None = None
    ) -> None:
        super().__init__(parameters, model.signals)
        self._model, self._operating = model, operating
        # No tolerance can be met that the model's own rounding breaks.
        self._least_tolerance = max(LEAST_TOLERANCE, model.update.precision)
        self._tolerance = max(TOLERANCE, self._least_tolerance)
        if max(model.update.precision, model.output.precision) > TOLERANCE:
            self.scatter = SINGLE_PRECISION_SCATTER
        elif not model.signals.dt:
            self.scatter = SCATTER

    def started(self, run: Run) -> Self:
        family, update, dt = super().started(run), self._model.update, float(self.signals.dt)
        family._solver = Discrete(update, dt) if dt else Explicit(update)
        family._implicit, family._sketch = Implicit(update), None
        return family

    def reference(self) -> Family | None:
        if self.signals.dt:
            return None
        family = copy.copy(self)
        family._tolerance = max(self._tolerance / TIGHTENING, self._least_tolerance)
        family._solver, family._implicit = self._solver.checker(), self._implicit.checker()
        return family

    def refine(self, points: Array) -> bool:
        if self.signals.dt or self._tolerance < 2 * TIGHTENING * self._least_tolerance:
            return False
        self._tolerance /= TIGHTENING
        return True

    def rest(self, points: Array, kind: str) -> Array:
        if self._operating is None:
            return super().rest(points, kind)
        return self._operating.rest(points, kind)

    def equations(self) -> tuple[Equations, Equations]:
        model = self._model
        return Repeating(model, model.update), Repeating(model, model.output)

    def states(self, points: Array, u: Waveform, times: Array) -> Array:
        return self._states(points, u, times, self._tolerance)

    def _states(self, points: Array, u: Waveform, times: Array, tolerance: float) -> Array:
        start = self.start(points)
        if times[-1] <= 0:
            return start[:, None].repeat(len(times), axis=1)
        if self.signals.dt and times[-1] > MAX_DISCRETE_STEPS * self.signals.dt:
            raise ValueError(
                f"The run has {times[-1] / self.signals.dt:,.0f} steps, and the limit for a "
                f"nonlinear model is {MAX_DISCRETE_STEPS:,}. Shorten it, or sample more coarsely."
            )
        signal = u.played(self.signals.dt).through(times[-1:])[0]
        with _shown(times[-1]):
            states = self._solved(
                lambda solver: solver.states(signal, start.T, points.T, times, tolerance)
            )
        if len(lost := np.flatnonzero(~(np.abs(states[:, -1]) < OVERFLOW).all(axis=1))):
            raise self._failure(IntegrationError(points[lost[0]], times[-1], "its state overflows"))
        return states

    def outputs(self, points: Array, states: Array, u: Waveform, times: Array) -> Array:
        result, inputs = np.empty((*states.shape[:2], len(self.signals.outputs))), u(times).T
        for part in batches(len(points), 16 * states[0].size):
            count, p = len(states[part]), points[part].T.repeat(len(times), axis=1)
            x = states[part].reshape(-1, states.shape[2]).T
            found = self._observed(np.tile(times, count), x, np.tile(inputs, count), p, np.zeros(0))
            result[part] = found[0].T.reshape(count, len(times), -1)
        return result

    def sensitivities(
        self, points: Array, times: Array, on: str, channels: Array, basis: TimeBasis, about: Array
    ) -> tuple[Array, Array]:
        signal, n = basis.signal(about), len(self.signals.states)
        rows = np.empty((len(points), len(channels), len(about)))
        values = np.empty(rows.shape[:2])
        distinct, member = np.unique(points, axis=0, return_inverse=True)
        width = n + signal.coefficients[0].size
        for part in batches(len(distinct), len(signal.edges) * n * width / 2):
            own = np.flatnonzero((member >= part.start) & (member < part.stop))
            forced, values[own] = self._forced(
                signal, distinct[part], member[own] - part.start, times[own], on, channels
            )
            rows[own] = basis.pull_back(forced)
        if not np.isfinite(rows).all():
            lost = np.argmin(np.isfinite(rows).all(axis=(1, 2)))
            reason = "its response to a change of the input is not finite"
            raise self._failure(IntegrationError(points[lost], times[lost], reason))
        return rows, values

    def _forced(
        self,
        signal: Piecewise,
        points: Array,
        member: Array,
        times: Array,
        on: str,
        channels: Array,
    ) -> tuple[Array, Array]:
        """The derivatives (K, channels, pieces, terms, m) by the series, and the values."""
        start, n = self.start(points).T, len(self.signals.states)
        variation = self._solved(
            lambda solver: solver.variation(signal, start, points.T, member, times, self._tolerance)
        )
        values, self._implicit.on_trial = variation.states, True
        slopes = np.broadcast_to(
            np.eye(n, n + signal.channels), (len(times), n, n + signal.channels)
        )
        if on == "outputs":
            with np.errstate(all="ignore"):
                deltas = differences.steps_for(
                    self._model.output, signal, variation.paths.x, points.T
                )
            values, slopes = self._observed(
                times, values.T, signal(times).T, points[member].T, deltas
            )
            values = values.T
        slopes, entries = slopes[:, channels], variation.matrices[:, 0, 0].size * len(channels)
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [
                variation.pulled_back(slopes[part, :, :n], part)
                for part in batches(len(times), entries / 2)
            ]
        forced = np.concatenate(parts).reshape(
            len(times), len(channels), *signal.coefficients.shape
        )
        piece, share, _ = signal.locate(times)
        shapes = legendre.values(share, signal.degree)[:, None, :, None]
        forced[np.arange(len(times)), :, piece] += shapes * slopes[:, :, None, n:]
        return forced, values[:, channels]

    def poles(self, points: Array, duration: float, u: Waveform | None = None) -> Array:
        return self._poles(points, duration, u, points)

    def turns(self, points: Array, duration: float, u: Waveform | None = None) -> Array:
        # At one instant members are in different phases of their swings, which is no turning.
        centre = self.parameters.centre.repeat(len(points), axis=0)
        return resolution.phase_steps(self._poles(points, duration, u, centre), duration)

    def _poles(self, points: Array, duration: float, u: Waveform | None, like: Array) -> Array:
        """The members' eigenvalues at some times, as they move like those nearest to `like`."""
        times = np.linspace(0, duration, POLE_TIMES if u or self._model.update.timed else 1)
        if dt := float(self.signals.dt):
            times = np.round(times / dt) * dt
        x = self.start(points)[:, None].repeat(len(times), axis=1)
        if u is None:
            held = self.rest(self.parameters.centre, "inputs")[None]
            signal = Piecewise(np.array([0, duration or 1.0]), held)
        else:
            box, signal = self.parameters, u.pieces
            probes = np.vstack([box.sample(8), box.centre])
            if self._sketch is None or self._sketch[:2] != (u, duration):
                self._sketch = u, duration, self._states(probes, u, times, SKETCH_TOLERANCE)
            gaps = np.abs(like[:, None] - probes) / box.widths
            paths = self._sketch[2][gaps.sum(axis=2).argmin(axis=1)]
            x += paths - paths[:, :1]
        return self._solved(
            lambda solver: solver.poles(signal, times, x.transpose(2, 1, 0), points.T)
        )

    def _observed(
        self, t: Array, x: Array, u: Array, p: Array, deltas: Array
    ) -> tuple[Array, Array]:
        """The outputs, and their derivatives by as many variables as there are steps for."""
        output = self._model.output
        values, slopes = self._solved(lambda _: differences.jacobians(output, t, x, u, p, deltas))
        if not (bounded := (np.abs(values) < OVERFLOW).all(axis=0)).all():
            lost, reason = bounded.argmin(), "its output is not finite, or overflows"
            raise self._failure(IntegrationError(p[:, lost], t[lost], reason))
        return values, slopes

    def _solved(self, job: Callable[[Solver], Result]) -> Result:
        """The job's result, with another solver or single calls if it turns out to need them."""
        # A model may be stiff under one wild input only, so the explicit solver gets new chances.
        self._implicit_calls -= 1
        while True:
            solver = self._implicit if self._implicit_calls > 0 else self._solver
            self._model.update.failure = self._model.output.failure = None
            try:
                with np.errstate(all="ignore"):
                    return job(solver)
            except StiffError:
                self._implicit_calls = self._patience = 2 * self._patience + 1
            except MixedMembersError:
                checks.warn(str(self._model.advice()))
            except IntegrationError as error:
                raise self._failure(error) from self._model.update.failure

    def _failure(self, error: IntegrationError) -> ModelError:
        raised = self._model.update.failure or self._model.output.failure
        reason = error.reason if raised is None else f"it raised {type(raised).__name__}: {raised}"
        return ModelError(
            f"The model cannot be integrated at {self.parameters.describe(error.point)}, "
            f"t = {error.time:g}: {reason}. Check initial_state and the range in theta, use a "
            "gentler input, or smooth the model's equations.",
            error.point,
        )


@contextmanager
def _shown(duration: float) -> Iterator[None]:
    """Show how far in time a long integration has come."""
    with progress("integrating", total=100) as bar:
        token = WATCHER.set(lambda t: bar.update(int(100 * t / duration) - bar.count))
        try:
            yield
        finally:
            WATCHER.reset(token)


class LinearisedFamily(ConstantFamily):
    """A nonlinear model's linearisations about its operating point."""

    def __init__(self, parameters: Parameters, source: Linearisation, model: Family) -> None:
        super().__init__(parameters, source)
        self._nonlinear = model

    def nonlinear_model(self) -> Family:
        return self._nonlinear


def linearised_family(
    model: Any, parameters: Parameters, operating_point: Any, labels: Labels
) -> Family:
    checked = Model(model, parameters, labels)
    source = Linearisation(checked, parameters, operating_point)
    return LinearisedFamily(parameters, source, NonlinearFamily(parameters, checked, source))


def nonlinear_family(model: Any, parameters: Parameters, labels: Labels) -> Family:
    checked = Model(model, parameters, labels)
    if advice := checked.advice():
        checks.warn(advice)
    return NonlinearFamily(parameters, checked)
