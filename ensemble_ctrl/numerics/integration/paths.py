"""Members of a nonlinear system under one input, and the steps that they take.

Members lie along the last axis of every array here, as they do in a call of the model.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..arrays import Array
from ..bases import legendre
from ..bases.piecewise import Piecewise

# A state that hardly moves is still known only to rounding, so this share of it counts as a swing.
OFFSET_SHARE = 1e-4


class Equations(Protocol):
    """A function of time (B,), states (n, B), inputs (m, B) and parameters (d, B)."""

    # Whether it depends on time, and whether it is slow unless all columns share one time.
    timed: bool
    one_time: bool
    # The relative rounding error of its values.
    precision: float

    @property
    def singly(self) -> bool:
        """Whether each column costs a call of its own."""

    def __call__(self, t: Array, x: Array, u: Array, p: Array) -> Array:
        """The values (rows, B); NaN where there are none."""


class IntegrationError(ArithmeticError):
    """A member could not be followed."""

    def __init__(self, point: Array, time: float, reason: str) -> None:
        super().__init__(point, time, reason)
        self.point, self.time, self.reason = point, time, reason


@dataclass(frozen=True, eq=False)
class Steps:
    """B independent steps, each within one piece of the input."""

    t: Array  # (B,)
    h: Array  # (B,)
    x: Array  # (n, B)
    p: Array  # (d, B)
    piece: Array  # (B,)

    def __getitem__(self, index: Any) -> "Steps":
        t, h, x, p, piece = self.t, self.h, self.x, self.p, self.piece
        return Steps(t[index], h[index], x[:, index], p[:, index], piece[index])

    def stages(self, signal: Piecewise, shares: Array) -> tuple[Array, Array]:
        """The times (s, B) and the inputs (s, m, B) at these shares of each step."""
        times = self.t + shares[:, None] * self.h
        series = signal.coefficients[self.piece].transpose(1, 2, 0)
        if not signal.degree:
            return times, series.repeat(len(shares), axis=0)
        if signal.degree == 1:
            left, right = signal.edges[self.piece], signal.edges[self.piece + 1]
            slope = series[1] * (2 / (right - left))
            first = series[0] - series[1] + slope * (self.t - left)
            return times, first + shares[:, None, None] * (slope * self.h)
        return times, np.einsum("jsb,jmb->smb", self.shapes(signal, times), series)

    def shapes(self, signal: Piecewise, times: Array) -> Array:
        """The Legendre polynomials (terms, s, B) of each step's piece, at times (s, B)."""
        left = signal.edges[self.piece]
        shares = (times - left) / (signal.edges[self.piece + 1] - left)
        if signal.degree > 1:
            return np.moveaxis(legendre.values(shares, signal.degree), -1, 0)
        return np.array([np.ones(shares.shape), 2 * shares - 1][: signal.degree + 1])


@dataclass(frozen=True, eq=False)
class Paths:
    """N members' states at nodes of their own. One with fewer nodes repeats its last."""

    signal: Piecewise
    p: Array  # (d, N)
    t: Array  # (S + 1, N)
    x: Array  # (n, S + 1, N)

    def members(self, index: Any) -> "Paths":
        t = self.t[:, index]
        nodes = max(int((t < t[-1]).sum(axis=0).max()), 1) + 1
        return replace(self, p=self.p[:, index], t=t[:nodes], x=self.x[:, :nodes, index])

    @cached_property
    def pieces(self) -> Array:
        """The piece (S + 1, N) of the input that starts at each node, or holds it."""
        return np.searchsorted(self.signal.edges[1:-1], self.t, "right")

    @cached_property
    def steps(self) -> Steps:
        """All steps, flat, with the members running fastest."""
        return Steps(
            self.t[:-1].ravel(),
            np.diff(self.t, axis=0).ravel(),
            self.x[:, :-1].reshape(len(self.x), -1),
            np.tile(self.p, len(self.t) - 1),
            self.pieces[:-1].ravel(),
        )

    def steps_from(self, node: Array, member: Array, until: Array) -> Steps:
        """The steps of these members from these nodes to the times `until`."""
        t = self.t[node, member]
        return Steps(
            t, until - t, self.x[:, node, member], self.p[:, member], self.pieces[node, member]
        )

    def nodes_before(self, times: Array) -> Array:
        """Each member's last node (len(times), N) at or before each time."""
        if (self.t == self.t[:, :1]).all():
            shared = np.searchsorted(self.t[:, 0], times, "right") - 1
            return np.broadcast_to(shared[:, None], (len(times), self.t.shape[1]))
        return np.array([np.searchsorted(own, times, "right") - 1 for own in self.t.T]).T

    @cached_property
    def swings(self) -> Array:
        """How far each state (n, N) gets from its start."""
        return np.abs(self.x - self.x[:, :1]).max(axis=1) + OFFSET_SHARE * np.abs(self.x[:, 0])


def without_idle_nodes(paths: Paths) -> Paths:
    """The same paths without the nodes that repeat the one before, as after a rejected step."""
    idle = np.diff(paths.t, axis=0, prepend=-np.inf) == 0
    busy = ~idle.all(axis=1)
    busy[-1] |= busy.sum() == 1
    t, x, idle = paths.t[busy], paths.x[:, busy], idle[busy]
    if idle.any():
        counts = (~idle).sum(axis=0)
        order = np.argsort(idle, axis=0, kind="stable")[: max(counts.max(), 2)]
        order[np.arange(len(order))[:, None] >= counts] = len(t) - 1
        t, x = np.take_along_axis(t, order, axis=0), np.take_along_axis(x, order[None], axis=1)
    return replace(paths, t=t, x=x)
