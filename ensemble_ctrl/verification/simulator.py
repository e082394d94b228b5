"""Runs an input through members of a family. Every reported figure passes through here."""

import numpy as np

from ..families.ensemble import Ensemble
from ..families.linear.linearisation import Linearisation
from ..families.linear.members import Members
from ..families.profile import Profile
from ..numerics.arrays import Array, batches
from ..numerics.bases.piecewise import Piecewise
from ..numerics.integration import adaptive as integration
from ..numerics.memo import Memo
from ..numerics.stepping import propagation, resolution
from ..signals.conversion import played
from ..signals.input_signal import InputSignal

# Members integrated as one system share the integrator's overhead, but also its step size.
NONLINEAR_BATCH = 16


class Simulator:
    """A family with its initial states. With `remember`, the plant is asked once per member."""

    def __init__(
        self, family: Ensemble, start: Profile, *, nonlinear: bool = False, remember: bool = False
    ) -> None:
        source = family._source
        if nonlinear and not isinstance(source, Linearisation):
            raise ValueError(
                "nonlinear=True needs a nonlinear model; make the family with Ensemble.from_nlsys."
            )
        self.family = family
        self.model = source if nonlinear and isinstance(source, Linearisation) else None
        self.start = Memo(start) if remember else start
        self._matrices = Memo(source) if remember else source
        self._frequency: float | None = None

    def members(self, points: Array) -> Members:
        return Members(self._matrices(points), self.family._signals)

    def frequency(self) -> float:
        """The highest angular frequency at which the family rings."""
        if self._frequency is None:
            self._frequency = resolution.frequency(
                self.members(self.family._parameters.sample(8)).dynamics
            )
        return self._frequency

    def signals(self, points: Array, u: InputSignal, times: Array, kind: str) -> Array:
        """The "states" or "outputs" (N, len(times), channels) at increasing times."""
        parts = []
        for part in batches(
            len(points), self.family._entries + len(times) * len(self.family.state_labels)
        ):
            members = self.members(points[part])
            values = self.states(points[part], members, u, times)
            if kind == "outputs":
                values = self.outputs(points[part], members, values, times, u._values(times))
            parts.append(values)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def states(self, points: Array, members: Members, u: InputSignal, times: Array) -> Array:
        """The states (N, len(times), n) at increasing times."""
        signal, start = played(u, self.family.dt), self.start(points)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.model is None:
                states = _linear(members, signal, start, times)
            else:
                states = self._nonlinear(points, members, signal, start, times)
        self.family._refuse_overflow(points, times[-1], states[:, -1])
        return states

    def outputs(
        self, points: Array, members: Members, states: Array, times: Array, inputs: Array
    ) -> Array:
        if self.model is None:
            return members.outputs(states, inputs)
        return np.array(
            [
                [output(*sample) for sample in zip(times, path.copy(), inputs, strict=True)]
                for (_, output), path in zip(self.model.equations(points), states, strict=True)
            ]
        )

    def _nonlinear(
        self, points: Array, members: Members, signal: Piecewise, start: Array, times: Array
    ) -> Array:
        assert self.model is not None
        updates = [update for update, _ in self.model.equations(points)]
        if self.family.dt:
            return integration.iterate(updates, signal, start, times, float(self.family.dt))
        signal = signal.through(times[-1:])[0]
        # The linear model tells small states from large; an unstable one would overstate them.
        sizes = np.abs(
            _linear(
                members, signal, start, np.linspace(0, times[-1], 18)[1:] if times[-1] else times
            )
        )
        sizes = np.fmin(sizes.max(axis=(0, 1)), 1)
        sizes = np.maximum(sizes, 1e-6 * sizes.max() or 1e-6)
        rate = float(np.abs(resolution.poles(members.dynamics)).max())

        def run(first: int, last: int) -> list[Array]:
            try:
                part = slice(first, last)
                return [
                    integration.integrate(updates[part], signal, start[part], times, sizes, rate)
                ]
            except integration.IntegrationError as error:
                if last - first > 1:
                    return [path for k in range(first, last) for path in run(k, k + 1)]
                where = self.family._parameters.describe(points[first])
                raise ValueError(
                    f"The model cannot be integrated at {where}: "
                    f"{error}. Use a gentler input, or smooth the model's equations."
                ) from None

        firsts = range(0, len(points), NONLINEAR_BATCH)
        return np.concatenate(
            [path for k in firsts for path in run(k, min(k + NONLINEAR_BATCH, len(points)))]
        )


def _linear(members: Members, signal: Piecewise, start: Array, times: Array) -> Array:
    signal, keep = signal.through(times)
    if len(times) == 1:
        return propagation.final_states(members.dynamics, members.forcing(signal), start)[:, None]
    return propagation.trajectories(members.dynamics, members.forcing(signal), start, keep)
