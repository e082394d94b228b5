"""What the bilinear kinds share: they step held inputs exactly, and reduce all others to those."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from ...numerics.arrays import Array, batches
from ...numerics.bases.piecewise import Piecewise, time_rounding
from ...numerics.bases.time_basis import TimeBasis
from ...numerics.bilinear.holding import Blend, Holding, extrapolate
from ...signals.waveform import Waveform
from ...support import checks
from ..family import Family

# The error allowed before the last extrapolations, which gain about three more digits: in states,
# relative to their size, and in derivatives, relative to the largest of a channel.
STATE_ACCURACY = 1e-9
SLOPE_ACCURACY = 1e-5
# The first Magnus steps turn a member by no more than this.
RADIANS_PER_STEP = 1.0
# Refinement ends at this many Magnus steps, or after three halvings if that is later.
MAX_STEPS = 2**17
# A surrogate is to be fast: it takes no more Magnus steps than this in a piece.
MAX_SURROGATE_STEPS = 8

# From widths (S,), held values (S, m) and numbers of steps to something (N, numbers, any).
Stepper = Callable[[Array, Array, Array], Array]


class HeldFamily(Family):
    """Members whose equation is affine in the input, and linear while that is held."""

    @abstractmethod
    def held_path(self, points: Array, widths: Array, samples: Array, keep: Array) -> Array:
        """The states (N, len(keep), n) after each of the increasing numbers of steps in `keep`."""

    @abstractmethod
    def held_slopes(
        self, points: Array, widths: Array, samples: Array, channels: Array
    ) -> tuple[Array, Array]:
        """Some outputs after the last step: their derivatives (N, r, S, m), and their values."""

    @abstractmethod
    def speeds(self, points: Array, reach: Array) -> Array:
        """How fast any of these members turns (K,) under inputs as large as `reach` (K, m)."""

    def sizes(self, points: Array, signal: Piecewise) -> Array | float:
        """How large each state gets on the way, roughly."""
        return 1.0

    def states(self, points: Array, u: Waveform, times: Array) -> Array:
        return self.follow(partial(self.held_path, points), points, u.pieces, times)

    def outputs(self, points: Array, states: Array, u: Waveform, times: Array) -> Array:
        return states

    def values(self, points: Array, signal: Piecewise, time: float) -> Array:
        """The outputs (N, p) at one time. The states are the first of them."""
        return self.follow(partial(self.held_path, points), points, signal, np.array([time]))[:, 0]

    def follow(self, stepper: Stepper, points: Array, signal: Piecewise, times: Array) -> Array:
        """What `stepper` gives for these members at increasing times, under any input."""
        signal, keep = signal.through(times)
        varying = signal.coefficients[:, 1:].any(axis=(1, 2))
        if not varying.any():
            return stepper(np.diff(signal.edges), signal.coefficients[:, 0], keep)
        counts, sizes = self.magnus_counts(points, signal) * varying, self.sizes(points, signal)

        def results(factor: int) -> Array:
            holding = Holding.of(signal.edges, signal.degree, factor * counts)
            samples = holding.blend @ signal.coefficients.reshape(-1, signal.channels)
            return stepper(holding.widths, samples, holding.ends[keep])

        def error(values: Array, change: Array) -> float:
            scale = np.maximum(np.abs(values).max(axis=(0, 1)), sizes)
            return float((np.abs(change) / np.where(scale > 0, scale, 1)).max()) / STATE_ACCURACY

        values, left = extrapolate(results, error, max(MAX_STEPS // counts.sum(), 8))
        if left > 1:
            checks.warn(
                f"The states are accurate to only about {left * STATE_ACCURACY:.0e} of their size: "
                "the family is too fast or too stiff for an input that varies within its pieces. "
                'Hold the input (hold="zoh"), which is stepped exactly.'
            )
        return values

    def magnus_counts(self, points: Array, signal: Piecewise) -> Array:
        """How many Magnus steps each piece needs at the least."""
        speeds = self.speeds(points, np.abs(signal.coefficients).sum(axis=1))
        wanted = np.ceil(speeds * np.diff(signal.edges) / RADIANS_PER_STEP)
        least = 1 + signal.degree // 3
        return np.clip(wanted, least, max(MAX_STEPS // len(wanted), least)).astype(int)

    def uniform_steps(self, points: Array, basis: TimeBasis, reach: Array) -> tuple[float, Blend]:
        """For a surrogate: the width of equal held steps that stand for a sampled input."""
        pieces, count = len(basis.edges) - 1, 0
        if basis.degree:
            turn = self.speeds(points, reach[None])[0] * basis.edges[1]
            count = int(np.clip(np.ceil(turn / RADIANS_PER_STEP), 1, MAX_SURROGATE_STEPS))
        holding = Holding.of(basis.edges, basis.degree, np.full(pieces, count))
        return float(holding.widths[0]), Blend(holding.blend @ basis.expansion)

    def sensitivities(
        self, points: Array, times: Array, on: str, channels: Array, basis: TimeBasis, about: Array
    ) -> tuple[Array, Array]:
        rows = np.zeros((len(points), len(channels), len(about)))
        values, signal = np.empty(rows.shape[:2]), basis.signal(about)
        for time in np.unique(times):
            now = np.flatnonzero(times == time)
            for part in batches(len(now), self.entries + 8 * len(channels) * len(about)):
                some = points[now[part]]
                with np.errstate(over="ignore", invalid="ignore"):
                    if time <= time_rounding(basis.edges):
                        values[now[part]] = self.values(some, signal, time)[:, channels]
                        continue
                    slopes, reached = self._linearised(some, signal, time, channels)
                self.refuse_overflow(some, time, slopes, reached)
                rows[now[part]], values[now[part]] = basis.pull_back(slopes), reached
        return rows, values

    def _linearised(
        self, points: Array, signal: Piecewise, time: float, channels: Array
    ) -> tuple[Array, Array]:
        """Derivatives (N, r, pieces up to `time`, degree + 1, m), and values (N, r)."""
        edges = signal.edges
        pieces = min(int(np.searchsorted(edges, time - time_rounding(edges))), len(edges) - 1)
        edges, coefficients = edges[: pieces + 1], signal.coefficients[:pieces]
        if not signal.degree:
            widths = np.diff(np.append(edges[:-1], time))
            slopes, values = self.held_slopes(points, widths, coefficients[:, 0], channels)
            return slopes[:, :, :, None], values
        share = (time - edges[-2]) / (edges[-1] - edges[-2])
        counts = self.magnus_counts(points, Piecewise(edges, coefficients))

        def results(factor: int) -> Array:
            holding = Holding.of(edges, signal.degree, factor * counts, share)
            samples = holding.blend @ coefficients.reshape(-1, signal.channels)
            parts = []
            for part in batches(len(points), len(channels) * samples.size):
                slopes = self.held_slopes(points[part], holding.widths, samples, channels)[0]
                pulled = holding.blend.T @ np.moveaxis(slopes, 2, 0).reshape(len(samples), -1)
                parts.append(pulled.reshape(len(pulled), -1, len(channels), signal.channels))
            return np.moveaxis(np.concatenate(parts, axis=1), 0, 2)

        def error(slopes: Array, change: Array) -> float:
            scale, changes = (np.abs(each).max(axis=(0, 2, 3)) for each in (slopes, change))
            # A channel that the input does not move holds only rounding.
            scale = np.maximum(scale, 1e-8 * scale.max())
            return float((changes / np.where(scale > 0, scale, 1)).max()) / SLOPE_ACCURACY

        slopes = extrapolate(results, error, max(MAX_STEPS // 8 // counts.sum(), 2))[0]
        values = self.values(points, signal, time)[:, channels]
        return slopes.reshape(len(points), len(channels), *coefficients.shape), values
