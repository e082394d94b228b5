"""The kind of family whose members are convolution kernels."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from ...numerics.arrays import Array, batches
from ...numerics.bases.time_basis import TimeBasis
from ...numerics.measured import convolution
from ...numerics.measured.draws import DRAWS, Measurement
from ...signals.waveform import Waveform
from ...support import checks
from ..family import Readings, Run
from ..labels import Signals
from ..linear.theory import LinearFamily
from ..parameters import Parameters

# Step responses are made for a power of two of samples, at least these, and serve later calls.
LEAST_SAMPLES = 512
# About what the transforms hold for each sample.
COPIES = 8


class Member:
    """One member's measurements, by output and input, and the tables last made of them."""

    def __init__(self, measurements: list[list[Measurement]]) -> None:
        self._shape = len(measurements), len(measurements[0])
        self._entries = [entry for row in measurements for entry in row]
        self._tables: dict[str, Array] = {}
        self._length = max(entry.length for entry in self._entries)
        # The samples that are known of a record that ends before it settles.
        self.known = min((e.length for e in self._entries if not e.settled), default=np.inf)

    def table(self, what: str, count: int) -> Array:
        """The "steps" (p, m, samples) or their "errors" (draws, p, m, samples), for such a run."""
        count = min(max(LEAST_SAMPLES, 1 << (count - 1).bit_length()), self._length)
        if (table := self._tables.get(what)) is None or table.shape[-1] != count:
            checks.fits_in_memory(
                COPIES * count * len(self._entries) * (DRAWS if what == "errors" else 1),
                f"A measured response of {count:,} samples",
                "Shorten the run, or raise dt.",
            )
            table = np.stack([getattr(entry, what)(count) for entry in self._entries], axis=-2)
            table = self._tables[what] = table.reshape(*table.shape[:-2], *self._shape, count)
        return table


class MeasuredFamily(LinearFamily):
    """y = h * u in discrete time, from rest, with outputs but no states."""

    def __init__(self, parameters: Parameters, signals: Signals, members: list[Member]) -> None:
        super().__init__(parameters, signals)
        self._members, self._dt, self._count = members, float(signals.dt), 1
        self._indices = parameters.indices  # among all members, of which `only` may list fewer

    def started(self, run: Run) -> Self:
        family = super().started(run)
        family._count = round(run.duration / self._dt) + 1
        return family

    def _instants(self, times: Array) -> Array:
        return np.round(times / self._dt).astype(int)

    def _tables(self, what: str, points: Array, count: int) -> Iterator[tuple[Array, Array]]:
        """For each distinct member, where it is among the points, and its table."""
        indices = self._indices(points)
        for index in np.unique(indices):
            member, own = self._members[index], np.flatnonzero(indices == index)
            if count > member.known:
                raise ValueError(
                    f"The step response at {self.parameters.describe(points[own[0]])} ends at t = "
                    f"{(member.known - 1) * self._dt:g} before it settles, and the run goes on to "
                    f"{(count - 1) * self._dt:g}. Record for longer, or shorten the run."
                )
            yield own, member.table(what, max(count, self._count))

    def _samples(self, u: Waveform, instants: Array) -> Array:
        """The input (m, samples) up to the last of these instants."""
        count = int(instants.max()) + 1
        checks.fits_in_memory(
            COPIES * count * (len(self.signals.inputs) + len(self.signals.outputs)),
            f"A run of {count:,} steps",
            "Shorten it, or raise dt.",
        )
        return u(np.arange(count) * self._dt).T

    def response(
        self, points: Array, u: Waveform, times: Array, on: str, readings: Readings | None = None
    ) -> Array:
        instants = self._instants(times if readings is None else times[readings.index])
        result = np.empty((len(points), len(instants), len(self.signals.named(on))))
        if on == "outputs":
            samples = self._samples(u, instants)
            for own, steps in self._tables("steps", points, samples.shape[1]):
                result[own] = convolution.respond(steps, samples)[:, instants].T
        return result

    def doubts(self, points: Array, u: Waveform, times: Array) -> Array:
        instants = self._instants(times)
        samples = self._samples(u, instants)
        squares = np.zeros((len(points), len(instants), len(self.signals.outputs)))
        for own, errors in self._tables("errors", points, samples.shape[1]):
            for part in batches(DRAWS, COPIES * samples.size * squares.shape[2]):
                outputs = convolution.respond(errors[part], samples)[..., instants]
                squares[own] += np.sum(outputs**2, axis=0).T
        return np.sqrt(squares / DRAWS)

    def sensitivities(
        self, points: Array, times: Array, on: str, channels: Array, basis: TimeBasis, about: Array
    ) -> tuple[Array, Array]:
        rows = self._rows("steps", (channels,), points, times, basis)
        return rows, rows @ about

    def doubt_rows(
        self, points: Array, times: Array, channels: Array, basis: TimeBasis, draws: int
    ) -> Array:
        return self._rows("errors", (slice(draws), channels), points, times, basis) / np.sqrt(draws)

    def _rows(
        self,
        what: str,
        part: tuple[Array | slice, ...],
        points: Array,
        times: Array,
        basis: TimeBasis,
    ) -> Array:
        """The rows over the unknowns of a part of each member's table, at that member's time."""
        instants, edges = self._instants(times), self._instants(basis.edges)
        edges[-1] += 1  # the last value is still there at the last instant
        rows = {}
        for own, table in self._tables(what, points, int(instants.max()) + 1):
            steps = table[part]
            for k in own:
                rows[k] = convolution.held_rows(steps, instants[k], edges)
        return basis.pull_back(np.array([rows[k] for k in range(len(points))])[..., None, :])

    def poles(self, points: Array, duration: float, u: Waveform | None = None) -> Array:
        """No pole is known, so members may ring as fast as the samples allow."""
        return np.full((len(points), 1), 1j * np.pi / self._dt)

    def smooth_basis(self, horizon: float, points: Array | None = None) -> TimeBasis:
        return TimeBasis.orthonormal(np.linspace(0, horizon, round(horizon / self._dt) + 1), 0)

    def kernels(self, points: Array, basis: TimeBasis) -> Array:
        raise TypeError(
            "Measured members have no states, and so no Gramian or reachability operator. Use "
            'steer, verify and simulate, with on="outputs".'
        )
