"""The kind of family whose members have constant matrices."""

from collections.abc import Callable
from typing import Self

import numpy as np

from ...numerics.arrays import Array, apply, batches
from ...numerics.bases.time_basis import TimeBasis
from ...numerics.memo import Memo
from ...numerics.stepping import propagation, readout, resolution
from ...numerics.stepping.dynamics import steps
from ...signals.waveform import Waveform
from ...support import checks
from ..family import Family, Run
from ..parameters import Parameters
from .members import Members
from .sources import MatrixPolynomial, Source
from .theory import LinearFamily


class ConstantFamily(LinearFamily):
    """x' = A(θ) x + B(θ) u, or its discrete form, stepped exactly."""

    def __init__(self, parameters: Parameters, source: Source, model: Family | None = None) -> None:
        super().__init__(parameters, source.signals)
        self.artificial_states, self.model = source.artificial_states, model
        self._source = source
        self._matrices: Callable[[Array], Array] = source

    def started(self, run: Run) -> Self:
        family = super().started(run)
        family._matrices = Memo(self._source)
        return family

    def members(self, points: Array) -> Members:
        return Members(self._matrices(points), self.signals)

    def polynomial(self) -> Members | None:
        if isinstance(self._source, MatrixPolynomial):
            return Members(self._source.coefficients, self.signals)
        return None

    def rest(self, points: Array, kind: str) -> Array:
        return self._source.rest(points, kind)

    def states(self, points: Array, u: Waveform, times: Array) -> Array:
        members, start = self.members(points), self.start(points)
        signal, keep = u.played(self.signals.dt).through(times)
        forcing = members.forcing(signal)
        if len(times) == 1:
            return propagation.final_states(members.dynamics, forcing, start)[:, None]
        return propagation.trajectories(members.dynamics, forcing, start, keep)

    def outputs(self, points: Array, states: Array, u: Waveform, times: Array) -> Array:
        return self.members(points).outputs(states, u(times))

    def sensitivities(
        self, points: Array, times: Array, on: str, channels: Array, basis: TimeBasis, about: Array
    ) -> tuple[Array, Array]:
        rows = np.empty((len(points), len(channels), len(about)))
        values, m = np.empty(rows.shape[:2]), len(self.signals.inputs)
        for time in np.unique(times):
            now = np.flatnonzero(times == time)
            for part in batches(len(now), self.entries + len(self.signals.states) * len(about)):
                some = points[now[part]]
                members = self.members(some)
                c, d = (matrix[:, channels] for matrix in members.readout(on))
                with np.errstate(over="ignore", invalid="ignore"):
                    forced, free = readout.at_time(basis, members.dynamics, time, c, d)
                    slopes = basis.pull_back(forced[..., :m])
                    reached = apply(free, self.start(some)) + slopes @ about
                    reached += forced[..., 0, m:].sum(axis=(2, 3))
                self.refuse_overflow(some, time, slopes, reached)
                rows[now[part]], values[now[part]] = slopes, reached
        return rows, values

    def poles(self, points: Array, duration: float, u: Waveform | None = None) -> Array:
        return resolution.poles(self.members(points).dynamics)

    def smooth_basis(self, horizon: float, points: Array | None = None) -> TimeBasis:
        points = self.parameters.sample(7) if points is None else points
        dynamics = self.members(points).linear
        with np.errstate(over="ignore", invalid="ignore"):
            self.refuse_overflow(points, horizon, steps(dynamics, np.array([horizon]), 0)[0][0])
        basis, resolved = readout.resolving_basis(dynamics, horizon)
        if not resolved:
            checks.warn(
                f"The family oscillates too often in a horizon of {horizon:g} for "
                f"{len(basis.edges) - 1} polynomial pieces, so its fastest modes are left out of "
                "the input. Errors are still simulated exactly. Shorten the horizon, or drop "
                "those modes."
            )
        return basis
