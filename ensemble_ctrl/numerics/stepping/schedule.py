"""How to get the states at given times under one input, with few steps of Python.

Times on a regular grid become edges of the input. Others are reached all at once, each from the
start of its piece.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, batches
from ..bases import legendre
from ..bases.piecewise import Piecewise, merge_times, time_rounding
from . import recurrence
from .dynamics import FACTORIALS, SHORT_STEP, TAYLOR_TERMS, Dynamics, common_widths, steps

# A run of equal pieces costs about as much to set up as this many times reached one by one.
TIMES_PER_RUN = 32
# Times share the matrices of a step if on average this many lie equally far into their pieces.
TIMES_PER_OFFSET = 8


@dataclass(frozen=True, eq=False)
class Schedule:
    """Time k lies `offsets[k]` after the edge `keep[origin[k]]` of a signal."""

    signal: Piecewise
    keep: Array
    origin: Array | None = None  # None where the times are those edges themselves
    offsets: Array | None = None

    @classmethod
    def of(cls, signal: Piecewise, times: Array, discrete: bool) -> "Schedule":
        """For increasing times, from time 0."""
        if discrete or len(times) == 1:
            return cls(*signal.through(times))
        own = signal.through(times[-1:])[0]
        slack = time_rounding(own.edges)
        piece = np.searchsorted(own.edges, times + slack, "right") - 1
        offsets = times - own.edges[piece]
        offsets[offsets <= slack] = 0
        if offsets.any() and TIMES_PER_RUN * len(times) >= len(own.edges):
            edges, keep = merge_times(own.edges, times)
            changes = np.count_nonzero(np.abs(np.diff(edges, 2)) > slack)
            if changes <= max(2, len(times) / TIMES_PER_RUN):
                return cls(own.on(edges), keep)
        if not offsets.any():
            return cls(own, piece)
        keep, origin = np.unique(piece, return_inverse=True)
        offsets[offsets > 0] = common_widths(offsets[offsets > 0], slack)
        return cls(own, keep, origin, offsets)

    def __len__(self) -> int:
        return len(self.keep if self.origin is None else self.origin)

    @property
    def duration(self) -> float:
        return float(self.signal.edges[-1] - self.signal.edges[0])

    def states(self, dynamics: Dynamics, start: Array) -> Array:
        """The states (N, times, n), in the axes that the members are given in."""
        found = recurrence.states(dynamics, self.signal, start, self.keep)
        if self.origin is None or self.offsets is None:
            return found
        found, inside = found.take(self.origin, axis=1), np.flatnonzero(self.offsets)
        inside = inside[np.argsort(self.offsets[inside], kind="stable")]
        offsets, pieces = self.offsets[inside], self.keep[self.origin[inside]]
        if TIMES_PER_OFFSET * (1 + np.count_nonzero(np.diff(offsets))) <= len(inside):
            self._step_alike(dynamics, found, inside, pieces, offsets)
            return found
        for part in batches(len(inside), 4 * start.size + (self.signal.degree + 1) ** 2):
            these = inside[part]
            found[:, these] = self._step_each(
                dynamics, found[:, these], pieces[part], offsets[part]
            )
        return found

    def _drive(self, pieces: Array, begins: Array, lengths: Array | float) -> Array:
        """The coefficients (K, degree + 1, m) of the signal on parts of these pieces."""
        signal = self.signal
        if not signal.degree:
            return signal.coefficients[pieces]
        nodes = begins[:, None] + np.multiply.outer(lengths, legendre.gauss(signal.degree + 1)[0])
        shares = nodes / (signal.edges[pieces + 1] - signal.edges[pieces])[:, None]
        values = legendre.values(shares, signal.degree) @ signal.coefficients[pieces]
        return legendre.interpolation(signal.degree) @ values

    def _step_alike(
        self, dynamics: Dynamics, found: Array, inside: Array, pieces: Array, offsets: Array
    ) -> None:
        """Move `found[:, inside]` on by sorted offsets, with one Φ and Γ for each distinct one."""
        distinct, firsts = np.unique(offsets, return_index=True)
        bounds, degree = np.append(firsts, len(offsets)), self.signal.degree
        drive = np.concatenate(
            [
                self._drive(pieces[part], 0 * offsets[part], offsets[part])
                for part in batches(len(pieces), (degree + 1) ** 2)
            ]
        ).reshape(len(pieces), -1)
        for members in batches(len(dynamics), dynamics.work_entries(degree, len(distinct))):
            phis, gammas = steps(dynamics[members], distinct, degree)
            for k, (phi, gamma) in enumerate(zip(phis, gammas, strict=True)):
                own = slice(bounds[k], bounds[k + 1])
                where = members, inside[own]
                found[where] = _stepped(phi, gamma, found[where], drive[own])

    def _step_each(self, dynamics: Dynamics, x: Array, pieces: Array, offsets: Array) -> Array:
        """Move states (N, K, n) on by K offsets: by their binary digits, then by a Taylor series.

        That takes the matrices of one ladder of steps, however many offsets there are.
        """
        degree, left = self.signal.degree, offsets.copy()
        top = np.frexp(offsets.max())[1]
        shortest = np.frexp(SHORT_STEP / dynamics.rate)[1] - 1 if dynamics.rate else top
        widths = np.ldexp(1.0, np.arange(top - 1, shortest - 1, -1))
        moves = []
        for width in widths:
            these = np.flatnonzero(left >= width)
            moves.append((these, self._drive(pieces[these], (offsets - left)[these], width)))
            left[these] -= width
        last = self._drive(pieces, offsets - left, left)
        pushes = left[:, None, None] * (legendre.taylor_moments(TAYLOR_TERMS, degree) @ last)
        for members in batches(len(dynamics), dynamics.work_entries(degree, len(widths))):
            some, y = dynamics[members], x[members]
            if moves:
                ladder = steps(some, widths, degree)
                for (these, drive), phi, gamma in zip(moves, *ladder, strict=True):
                    flat = drive.reshape(len(these), gamma.shape[2])
                    y[:, these] = _stepped(phi, gamma, y[:, these], flat)
            series = np.zeros(y.shape)
            for k in reversed(range(TAYLOR_TERMS)):
                series = _stepped(some.a, some.b, left[:, None] * series, pushes[:, k])
                series += y / FACTORIALS[k]
            x[members] = series
        return x


def _stepped(phi: Array, gamma: Array, x: Array, drive: Array) -> Array:
    """Φ x + Γ c for states (N, K, n) and coefficients (K, q)."""
    result = x @ phi.swapaxes(1, 2)
    result += drive @ gamma.swapaxes(1, 2)
    return result
