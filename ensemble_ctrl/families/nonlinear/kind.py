"""The kind of family whose members are a nonlinear model itself."""

from typing import Any, Self

import numpy as np

from ...numerics.arrays import Array
from ...numerics.bases.time_basis import TimeBasis
from ...numerics.integration import adaptive
from ...signals.waveform import Waveform
from ..family import Family, Run
from ..linear.constant import ConstantFamily
from ..linear.sources import Labels
from ..parameters import Parameters
from .linearisation import Linearisation

# Members integrated as one system share the integrator's overhead, but also its step size.
BATCH = 16


class NonlinearFamily(Family):
    """x' = f(t, x, u, θ), or its discrete form."""

    # The integrator's error changes by jumps from member to member.
    scatter = 1e-5

    def __init__(self, parameters: Parameters, source: Linearisation) -> None:
        super().__init__(parameters, source.signals)
        self._source, self._tangent = source, ConstantFamily(parameters, source)

    def started(self, run: Run) -> Self:
        family = super().started(run)
        family._tangent = self._tangent.started(run)
        return family

    def rest(self, points: Array, kind: str) -> Array:
        return self._source.rest(points, kind)

    def poles(self, points: Array, duration: float, u: Waveform | None = None) -> Array:
        return self._tangent.poles(points, duration)

    def sensitivities(
        self, points: Array, times: Array, on: str, channels: Array, basis: TimeBasis, about: Array
    ) -> tuple[Array, Array]:
        return self._tangent.sensitivities(points, times, on, channels, basis, about)

    def outputs(self, points: Array, states: Array, u: Waveform, times: Array) -> Array:
        inputs = u(times)
        return np.array(
            [
                [output(*sample) for sample in zip(times, path.copy(), inputs, strict=True)]
                for (_, output), path in zip(self._source.equations(points), states, strict=True)
            ]
        )

    def states(self, points: Array, u: Waveform, times: Array) -> Array:
        updates = [update for update, _ in self._source.equations(points)]
        signal, start = u.played(self.signals.dt), self.start(points)
        if self.signals.dt:
            return adaptive.iterate(updates, signal, start, times, float(self.signals.dt))
        signal = signal.through(times[-1:])[0]
        # The linear model tells small states from large; an unstable one would overstate them.
        probes = np.linspace(0, times[-1], 18)[1:] if times[-1] else times
        sizes = np.fmin(np.abs(self._tangent.states(points, u, probes)).max(axis=(0, 1)), 1)
        sizes = np.maximum(sizes, 1e-6 * sizes.max() or 1e-6)
        rate = float(np.abs(self.poles(points, times[-1])).max())

        def run(first: int, last: int) -> list[Array]:
            try:
                part = slice(first, last)
                return [adaptive.integrate(updates[part], signal, start[part], times, sizes, rate)]
            except adaptive.IntegrationError as error:
                if last - first > 1:
                    return [path for k in range(first, last) for path in run(k, k + 1)]
                raise ValueError(
                    f"The model cannot be integrated at {self.parameters.describe(points[first])}: "
                    f"{error}. Use a gentler input, or smooth the model's equations."
                ) from None

        firsts = range(0, len(points), BATCH)
        return np.concatenate(
            [path for k in firsts for path in run(k, min(k + BATCH, len(points)))]
        )


def linearised_family(
    model: Any, parameters: Parameters, operating_point: Any, labels: Labels
) -> Family:
    source = Linearisation(model, parameters, operating_point, labels)
    return ConstantFamily(parameters, source, NonlinearFamily(parameters, source))


def nonlinear_family(model: Any, parameters: Parameters, labels: Labels) -> Family:
    raise NotImplementedError("nonlinear")
