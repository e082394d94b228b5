"""The three ways to follow members: by explicit steps, by implicit ones, and in discrete time."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import BATCH_ENTRIES, Array, batches
from ..bases import time_grid
from ..bases.piecewise import Piecewise, merge_times, time_rounding
from . import adaptive, differences, implicit, runge_kutta
from .adjoint import Variation
from .guesses import Known
from .paths import Equations, IntegrationError, Paths, Steps
from .runge_kutta import FIFTH, FOURTH, Tableau
from .shooting import Accuracy, Shooting

# A model that depends on time is looked at in at least this many steps, so that pulses show.
LEAST_TIMED_STEPS = 50
# Derivatives are right on steps of this many time constants, even of modes that nothing excites.
TIME_CONSTANTS_PER_STEP = 0.7
# The derivatives of stiff members take at least this many steps in all, and in each piece.
LEAST_STIFF_STEPS = (200, 3)
# Shooting saves calls but evaluates more. It pays while members · (states + 3)² is below this.
SHOOTING_WIDTH = 7000
# A design's own steps may err this many times more, since every result is simulated anew. Its
# paths need only be right to this share of what its last linearisation missed.
DESIGN_SLACK, DESIGN_SHARE = 300, 3e-3
# Derivatives may come from steps whose errors add up to this share of the swings.
DERIVATIVE_ACCURACY = 1e-2
# What suits one input suits the next few, so the order and the longest step are kept this long.
RETRIAL = 8
# On steps of up to this many time constants the lower orders are stable too.
SURELY_STABLE = 2.0
# A trial input that takes this many times more steps than the one before is given up.
ASTRAY = 20
# That counts from at least this many calls of an implicit solver for each piece.
USUAL_CALLS = 50


class Solver(ABC):
    """Follows members from `start` (n, N), with the parameters `p` (d, N), from time 0."""

    # Whether a design is under way, which can do without an input that takes too long.
    on_trial = False

    def __init__(self, rates: Equations) -> None:
        self.rates = rates

    def checker(self) -> "Solver":
        """A solver whose steps have nothing in common with those of this one."""
        return copy.copy(self)

    @abstractmethod
    def states(
        self, signal: Piecewise, start: Array, p: Array, times: Array, tolerance: float
    ) -> Array:
        """The states (N, len(times), n). The signal spans the times."""

    @abstractmethod
    def variation(
        self,
        signal: Piecewise,
        start: Array,
        p: Array,
        member: Array,
        times: Array,
        tolerance: float,
    ) -> Variation:
        """The states of `member[k]` at `times[k]`, with their derivatives."""

    def poles(self, signal: Piecewise, t: Array, x: Array, p: Array) -> Array:
        """The eigenvalues (N, len(t) · n) at the states (n, len(t), N)."""
        count, deltas = p.shape[1], differences.steps_for(self.rates, signal, x, p)
        u = signal(t).T.repeat(count, axis=1)
        found = differences.eigenvalues(
            self.rates, t.repeat(count), x.reshape(len(x), -1), u, np.tile(p, len(t)), deltas
        )
        return found.reshape(len(t), count, -1).swapaxes(0, 1).reshape(count, -1)

    def _on_nodes(self, paths: Paths, matrices: Array, member: Array, times: Array) -> Variation:
        """The variation of the states at the last nodes before these times."""
        node = (paths.t[:, member] <= times + time_rounding(paths.signal.edges)).sum(axis=0) - 1
        last = np.tile(np.eye(*matrices.shape[1:]), (len(times), 1, 1))
        matrices = matrices.reshape(len(paths.t) - 1, -1, *matrices.shape[1:])
        return Variation(paths, matrices, member, node, last, paths.x[:, node, member].T)


class Explicit(Solver):
    """Raises `StiffError` where it would crawl."""

    def __init__(self, rates: Equations) -> None:
        super().__init__(rates)
        self._shooting = Shooting(rates)
        self._budget = adaptive.MAX_STEPS
        self._divisions, self._usual = 1, np.inf
        self._calls, self._resolving = 0, np.inf
        self._fifths = 0  # for how many more calls the fourth order is taken to be too rough

    def checker(self) -> Solver:
        other = copy.copy(self)
        other._shooting, other._divisions = copy.copy(self._shooting), 2
        return other

    def _longest(self, signal: Piecewise) -> float:
        longest = signal.edges[-1] / LEAST_TIMED_STEPS if self.rates.timed else np.inf
        if self._divisions > 1:
            # Where a step spans a whole piece, a tighter tolerance alone would change nothing.
            longest = min(longest, np.diff(signal.edges).mean()) / self._divisions
        return float(longest)

    def _shoots(self, start: Array) -> bool:
        batched = not (self.rates.singly or self.rates.one_time)
        return batched and start.shape[1] * (len(start) + 3) ** 2 <= SHOOTING_WIDTH

    def states(
        self, signal: Piecewise, start: Array, p: Array, times: Array, tolerance: float
    ) -> Array:
        longest, few = self._longest(signal), self._shoots(start)
        # A rough answer takes the steps of an accurate one, for which paths are known already.
        self._usual = min(self._usual, tolerance)
        accuracy = Accuracy(self._usual, (tolerance / self._usual) ** 2)
        if few and (known := self._shooting.paths(signal, start, p, accuracy, longest)):
            self._shooting.remember(known)
            return runge_kutta.sample(self.rates, known.method, known.paths, times)
        parts, entries = [], len(start) * (len(signal.edges) + 100) / 2
        pending = list(batches(p.shape[1], max(entries, 128 * len(start))))[::-1]
        while pending:
            part = pending.pop()
            try:
                paths, method = adaptive.march(
                    self.rates, signal, start[:, part], p[:, part], tolerance, longest
                )
            except adaptive.TooManyMembersError:
                middle = (part.start + part.stop) // 2
                pending += [slice(middle, part.stop), slice(part.start, middle)]
                continue
            if paths.x.size <= BATCH_ENTRIES / 4:
                self._shooting.remember(Known(paths, method), marched=True)
            parts.append(runge_kutta.sample(self.rates, method, paths, times))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def variation(
        self,
        signal: Piecewise,
        start: Array,
        p: Array,
        member: Array,
        times: Array,
        tolerance: float,
    ) -> Variation:
        if self._calls % RETRIAL == 0:
            self._resolving = self._resolving_step(signal, start, p)
        self._calls, longest = self._calls + 1, min(self._longest(signal), self._resolving)
        known, self._usual = None, tolerance
        if self._shoots(start):
            accuracy = Accuracy(tolerance, DESIGN_SLACK, DESIGN_SHARE)
            known = self._shooting.paths(signal, start, p, accuracy, longest)
        if marched := known is None:
            loose = tolerance * DESIGN_SLACK**0.5
            known = Known(
                *adaptive.march(self.rates, signal, start, p, loose, longest, self._budget)
            )
        assert known is not None
        paths, method = known.paths, known.method
        self._budget = ASTRAY * len(paths.t) + 2000
        deltas = differences.steps_for(self.rates, signal, paths.x, p)
        matrices = self._derivatives(known, deltas)
        found = self._on_nodes(paths, matrices, member, times)
        self._shooting.remember(replace(known, slopes=found.matrices[..., : len(start)]), marched)
        between = np.flatnonzero(times - paths.t[found.node, member] > time_rounding(signal.edges))
        if len(between):
            steps = paths.steps_from(found.node[between], member[between], times[between])
            found.states[between] = method.ends(self.rates, signal, steps).T
            found.last[between] = differences.transitions(
                self.rates, method, signal, steps, deltas
            )[1]
        return found

    def _derivatives(self, known: Known, deltas: Array) -> Array:
        """The steps' derivatives, by the cheapest method whose steps are nearly the paths' own."""
        paths, steps = known.paths, known.paths.steps
        job = partial(differences.transitions, self.rates, signal=paths.signal, deltas=deltas)
        self._fifths -= 1
        if self._fifths < 0:
            ends, matrices = job(FOURTH, steps=steps)
            errors = np.abs(ends.reshape(paths.x[:, 1:].shape) - paths.x[:, 1:]).sum(axis=1)
            self._fifths = -1 if (errors <= DERIVATIVE_ACCURACY * paths.swings).all() else RETRIAL
        if self._fifths >= 0:
            matrices = job(FIFTH, steps=steps)[1]
        if len(paths.t) > len(paths.signal.edges):
            # A fast mode that has died away leaves no trace in the errors, but may be unstable.
            (t,), (u,) = steps.stages(paths.signal, np.zeros(1))
            slopes = differences.jacobians(
                self.rates, t, steps.x, u, steps.p, deltas[: len(steps.x)]
            )[1]
            rates = np.sqrt(np.abs(np.einsum("bij,bji->b", slopes, slopes)))
            if len(long := np.flatnonzero(rates * steps.h > SURELY_STABLE)):
                matrices[long] = job(known.method, steps=steps[long])[1]
        return matrices

    def _resolving_step(self, signal: Piecewise, start: Array, p: Array) -> float:
        """The longest step that follows all modes that the members have at the start."""
        poles = self.poles(signal, np.zeros(1), start[:, None], p)
        affordable = adaptive.RESTART_COST * (len(signal.edges) + 20) * TIME_CONSTANTS_PER_STEP
        if -poles.real.min() * signal.edges[-1] > affordable:
            raise adaptive.StiffError
        rate = min(np.abs(poles).max(), self._budget / 2 / signal.edges[-1])
        return float(TIME_CONSTANTS_PER_STEP / (rate + 1e-300))


class Implicit(Solver):
    def __init__(self, rates: Equations) -> None:
        super().__init__(rates)
        self._swings, self._calls = np.zeros(1), 0.0  # the calls for each run of the last variation

    def states(
        self, signal: Piecewise, start: Array, p: Array, times: Array, tolerance: float
    ) -> Array:
        return self._states(self.rates, signal, start, p, times, tolerance)

    def _states(
        self,
        rates: Equations,
        signal: Piecewise,
        start: Array,
        p: Array,
        times: Array,
        tolerance: float,
    ) -> Array:
        guess = np.broadcast_to(self._swings, len(start))
        # A multistep method's errors add up over its many steps.
        tolerance = max(tolerance / 10, 1e-13, rates.precision)
        found, self._swings = implicit.states(rates, signal, start, p, times, tolerance, guess)
        return found

    def variation(
        self,
        signal: Piecewise,
        start: Array,
        p: Array,
        member: Array,
        times: Array,
        tolerance: float,
    ) -> Variation:
        poles, end = self.poles(signal, np.zeros(1), start[:, None], p), signal.edges[-1]
        # Modes that outlast a few of their periods have to be followed; the others only damped.
        lasting = np.abs(poles[np.abs(poles.imag) > -poles.real]).max(initial=0)
        count = max(LEAST_STIFF_STEPS[0], lasting * end / TIME_CONSTANTS_PER_STEP)
        cells = time_grid.cells(
            signal.edges, end / count * LEAST_STIFF_STEPS[1], LEAST_STIFF_STEPS[1]
        )
        nodes = merge_times(np.append(cells[:, 0], end), np.unique(times))[0]
        stages = nodes[:-1, None] + np.diff(nodes)[:, None] * implicit.RADAU_NODES
        stages[:, -1] = nodes[1:]
        runs = p.shape[1] if self.rates.singly else -(-p.shape[1] // implicit.GROUP)
        budget = runs * ASTRAY * max(self._calls, USUAL_CALLS * (len(signal.edges) + 10))
        rates = implicit.Rationed(self.rates, budget if self.on_trial else np.inf)
        x = self._states(rates, signal, start, p, np.append(0, stages), tolerance * DESIGN_SLACK)
        x, self._calls = x.transpose(2, 1, 0), rates.calls / runs
        paths = Paths(signal, p, np.tile(nodes[:, None], p.shape[1]), x[:, ::3])
        inner = x[:, 1:].reshape(len(x), -1, 3, p.shape[1]).swapaxes(1, 2).reshape(len(x), 3, -1)
        matrices = implicit.transitions(
            self.rates,
            signal,
            paths.steps,
            inner,
            differences.steps_for(self.rates, signal, x, p),
        )
        return self._on_nodes(paths, matrices, member, times)


class _Map(Tableau):
    """One step in discrete time, as a method whose only stage is the model's update."""

    def increments(self, rates: Equations, steps: Steps, times: Array, inputs: Array) -> Array:
        return np.asarray(rates(times[0], steps.x, inputs[0], steps.p) - steps.x)


class Discrete(Solver):
    def __init__(self, rates: Equations, dt: float) -> None:
        super().__init__(rates)
        self._dt = dt

    def states(
        self, signal: Piecewise, start: Array, p: Array, times: Array, tolerance: float
    ) -> Array:
        wanted, index = np.unique(np.round(times / self._dt).astype(int), return_inverse=True)
        inputs, ones = signal((np.arange(wanted[-1]) + 0.5) * self._dt), np.ones(p.shape[1])
        result, x, done = np.empty((len(ones), len(wanted), len(start))), start, 0
        for slot, until in enumerate(wanted):
            for k in range(done, until):
                x = self.rates(k * self._dt * ones, x, inputs[k, :, None] * ones, p)
                if not np.abs(x).max() < adaptive.ESCAPE:
                    lost = np.argmin((np.abs(x) < adaptive.ESCAPE).all(axis=0))
                    reason = "its state overflows or is not finite"
                    raise IntegrationError(p[:, lost], k * self._dt, reason)
            result[:, slot], done = x.T, until
        return result if len(wanted) == len(times) else result[:, index]

    def variation(
        self,
        signal: Piecewise,
        start: Array,
        p: Array,
        member: Array,
        times: Array,
        tolerance: float,
    ) -> Variation:
        instants = np.arange(round(signal.edges[-1] / self._dt) + 1) * self._dt
        x = self.states(signal, start, p, instants, tolerance).transpose(2, 1, 0)
        # The input's breakpoints lie on these instants, but for rounding.
        signal = replace(signal, edges=np.round(signal.edges / self._dt) * self._dt)
        paths = Paths(signal, p, np.tile(instants[:, None], p.shape[1]), x)
        method = _Map(FOURTH.a, np.ones(1), np.zeros(1), 0, FOURTH.estimators, FOURTH.dense)
        matrices = differences.transitions(
            self.rates,
            method,
            signal,
            paths.steps,
            differences.steps_for(self.rates, signal, x, p),
        )[1]
        return self._on_nodes(paths, matrices, member, times + self._dt / 2)

    def poles(self, signal: Piecewise, t: Array, x: Array, p: Array) -> Array:
        values = super().poles(signal, t, x, p)
        return (np.log(np.maximum(np.abs(values), 1e-300)) + 1j * np.angle(values)) / self._dt
