"""The convex set of inputs that limits allow, and how far it reaches in a given direction."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import EPS, Array
from ..bases.time_basis import EnergyRoot
from .conic import ConeProgramme


@dataclass(frozen=True, eq=False)
class Rows:
    """low <= matrix w <= high. A solution aims to stay `backoff` inside."""

    matrix: sparse.csr_array
    low: Array
    high: Array
    backoff: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Ball:
    """‖L w + offset‖ <= radius, where ‖L w‖² is the energy."""

    offset: Array
    radius: float
    backoff: float = 0.0


@dataclass(frozen=True, eq=False)
class Allowed:
    """Named constraints on the unknowns w, and a box that they imply, which may be infinite."""

    root: EnergyRoot
    rows: dict[str, Rows]
    ball: Ball | None
    low: Array
    high: Array

    @cached_property
    def reach(self) -> float:
        """A bound on ‖L w‖ over the set."""
        corner, ball = np.maximum(-self.low, self.high), self.ball
        in_box = (
            np.linalg.norm(abs(self.root.matrix) @ corner) if np.isfinite(corner).all() else np.inf
        )
        in_ball = np.inf if ball is None else ball.radius + np.linalg.norm(ball.offset)
        return float(min(in_box, in_ball))

    def about(self, origin: Array) -> "Allowed":
        """The same set, for the step from `origin`."""
        rows = {}
        for name, old in self.rows.items():
            there = old.matrix @ origin
            rows[name] = replace(old, low=old.low - there, high=old.high - there)
        ball = self.ball and replace(self.ball, offset=self.ball.offset + self.root.matrix @ origin)
        return replace(self, rows=rows, ball=ball, low=self.low - origin, high=self.high - origin)

    def contains(self, unknowns: Array) -> bool:
        for rows in self.rows.values():
            values = rows.matrix @ unknowns
            if (np.minimum(values - rows.low, rows.high - values) < rows.backoff).any():
                return False
        ball = self.ball
        return ball is None or bool(
            np.linalg.norm(self.root.matrix @ unknowns + ball.offset) <= ball.radius - ball.backoff
        )

    def no_prices(self) -> "Prices":
        return Prices({name: np.zeros(len(rows.low)) for name, rows in self.rows.items()})

    def impose(self, programme: ConeProgramme, scales: Array) -> "Imposed":
        """Constrain a programme whose first variables are w / scales."""
        stretch, places = sparse.diags_array(scales), []
        for name, rows in self.rows.items():
            matrix, fixed = rows.matrix @ stretch, rows.low == rows.high
            norms = np.sqrt(matrix.power(2).sum(axis=1))
            for sign, bound, chosen, add in (
                (1, rows.high, fixed, programme.zero),
                (1, rows.high - rows.backoff, ~fixed, programme.nonnegative),
                (-1, rows.low + rows.backoff, ~fixed, programme.nonnegative),
            ):
                index = np.flatnonzero(chosen & np.isfinite(bound))
                # A distant bound would loosen the solver's relative tolerances.
                sizes = np.maximum(norms[index], np.abs(bound[index]))
                factors = sign / np.where(sizes > 0, sizes, 1)
                where = add(-sparse.diags_array(factors) @ matrix[index], factors * bound[index])
                places.append((name, index, factors, where))
        cone = None
        if self.ball is not None:
            radius = self.ball.radius - self.ball.backoff
            matrix = sparse.vstack([sparse.csr_array((1, len(scales))), self.root.matrix @ stretch])
            cone = programme.norms(
                matrix / radius, np.append(1, self.ball.offset / radius), len(scales) + 1
            )
        return Imposed(self, places, cone)

    def empty(self) -> bool:
        """Whether the constraints contradict each other."""
        needs = [0.0]
        for rows in self.rows.values():
            gaps, norms = np.abs(np.clip(0, rows.low, rows.high)), abs(rows.matrix).sum(axis=1)
            needs.append((gaps[norms > 0] / norms[norms > 0]).max(initial=0))
        programme = ConeProgramme(len(self.low))
        programme.nonnegative(
            sparse.csr_array((1, len(self.low))), np.ones(1)
        )  # so that there is a row
        self.impose(programme, np.full(len(self.low), max(needs) or 1.0))
        return (
            programme.solve(sparse.csr_array((len(self.low),) * 2), 0 * self.root.bands[-1]) is None
        )

    def support(self, direction: Array, prices: "Prices") -> tuple[float, Array]:
        """For any multipliers: direction · w <= bound + leftover · w on the set."""
        bound = 0.0
        for name, price in prices.rows.items():
            rows = self.rows[name]
            bound += _box_support(price, rows.low, rows.high)
            direction = direction - rows.matrix.T @ price
        if self.ball is not None and prices.ball is not None:
            bound += self._ball_support(prices.ball)
            direction = direction - self.root.matrix.T @ prices.ball
        return bound, direction

    def extent(self, direction: Array) -> float:
        """An upper bound on direction · w over the set, from its box or its ball."""
        in_box = _box_support(direction, self.low, self.high)
        if self.ball is None:
            return in_box
        return min(in_box, self._ball_support(self.root.whiten(direction[None])[0]))

    def _ball_support(self, direction: Array) -> float:
        assert self.ball is not None
        return float(self.ball.radius * np.linalg.norm(direction) - direction @ self.ball.offset)


def _box_support(direction: Array, low: Array, high: Array) -> float:
    corner = np.where(direction > 0, high, np.where(direction < 0, low, 0))
    return float(direction @ corner + 8 * EPS * np.abs(direction) @ np.abs(corner))


@dataclass(frozen=True, eq=False)
class Prices:
    """Multipliers of the constraints: positive at an upper bound, negative at a lower one."""

    rows: dict[str, Array]
    ball: Array | None = None

    def scaled(self, factor: float) -> "Prices":
        rows = {name: factor * price for name, price in self.rows.items()}
        return Prices(rows, None if self.ball is None else factor * self.ball)


@dataclass(frozen=True, eq=False)
class Imposed:
    """Where a set's constraints stand in a programme."""

    allowed: Allowed
    places: list[tuple[str, Array, Array, slice]]
    cone: slice | None

    def prices(self, multipliers: Array) -> Prices:
        rows = self.allowed.no_prices().rows
        for name, index, factors, where in self.places:
            rows[name][index] += factors * multipliers[where]
        if (ball := self.allowed.ball) is None:
            return Prices(rows)
        return Prices(rows, -multipliers[self.cone][1:] / (ball.radius - ball.backoff))
