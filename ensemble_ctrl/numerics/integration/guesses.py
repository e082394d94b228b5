"""Guesses at members' paths, from the known paths of others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..bases.piecewise import Piecewise
from . import runge_kutta
from .paths import Equations, Paths

# Gaussians this many spacings wide interpolate a smooth family to about six digits.
KERNEL_WIDTH = 3.5
RIDGE = 1e-13
# Interpolation that magnifies the known paths by more than this is extrapolation.
MAX_MAGNIFICATION = 30


@dataclass(frozen=True, eq=False)
class Known:
    paths: Paths
    method: runge_kutta.Tableau
    # (S, N, n, n): each step's end by its start.
    slopes: Array | None = None

    def under(self, signal: Piecewise) -> bool:
        """Whether these paths are those under that input."""
        own = self.paths.signal.coefficients[: len(signal.coefficients)]
        return bool(np.array_equal(own, signal.coefficients))

    def change(self, signal: Piecewise) -> float:
        """By what share of its size that input differs from ours; 1 if its pieces do."""
        own, other = self.paths.signal.coefficients[: len(signal.coefficients)], signal.coefficients
        if own.shape != other.shape or len(self.paths.t) == 1:
            return 1.0
        return float(np.abs(own - other).mean() / (np.abs(other).mean() + 1e-300))

    def gaps(self, p: Array) -> Array:
        """The distances (N, known) to other members, as shares of the parameters' ranges."""
        ranges = np.ptp(np.hstack([self.paths.p, p]), axis=1) + 1e-300
        return np.asarray(cdist(p.T / ranges, self.paths.p.T / ranges))

    def guess(self, rates: Equations, signal: Piecewise, t: Array, p: Array) -> "Known":
        """Paths of the members `p` through the nodes `t`, with slopes if the nodes are ours."""
        paths, slopes = self.paths, None
        if len(paths.t) >= len(t) and (paths.t[: len(t)] == t[:, None]).all():
            x, slopes = paths.x[:, : len(t)], self.slopes
        else:
            times = np.minimum(t, paths.t[-1, 0])
            x = runge_kutta.sample(rates, self.method, paths, times).transpose(2, 1, 0)
        slopes = None if slopes is None else slopes[: len(t) - 1]
        if not np.array_equal(p, paths.p):
            weights = self._weights(p)
            x = x @ weights.T
            if slopes is not None:
                mixed = weights @ slopes.reshape(*slopes.shape[:2], -1)
                slopes = mixed.reshape(len(slopes), -1, *slopes.shape[2:])
        guessed = Paths(signal, p, np.tile(t[:, None], p.shape[1]), np.array(x, order="C"))
        return Known(guessed, self.method, slopes)

    @cached_property
    def distinct(self) -> Array:
        """The indices of the members, without those that all but repeat another."""
        p = self.paths.p
        return np.unique(np.round(p / (np.ptp(p, axis=1)[:, None] + 1e-300), 3).T, True, axis=0)[1]

    def _weights(self, p: Array) -> Array:
        """The weights (N, known) that interpolate, or that pick the nearest where that is safer."""
        gaps, used = self.gaps(p), self.distinct
        nearest = np.eye(gaps.shape[1])[gaps.argmin(axis=1)]
        ranges = np.ptp(np.hstack([self.paths.p, p]), axis=1) + 1e-300
        own = self.paths.p.T[used] / ranges
        # The widest hole between the members decides how far each has to reach.
        between = cdist(own, own)
        spacing = np.sort(between, axis=1)[:, min(1, len(used) - 1)].max()
        width = KERNEL_WIDTH * max(spacing, 1 / len(used) ** (1 / len(p)))
        kernel = np.exp(-((between / width) ** 2)) + RIDGE * np.eye(len(used))
        weights = np.zeros(gaps.shape)
        weights[:, used] = np.linalg.solve(kernel, np.exp(-((gaps.T[used] / width) ** 2))).T
        weights += (1 - weights.sum(axis=1, keepdims=True)) * nearest
        safe = (np.abs(weights).sum(axis=1) < MAX_MAGNIFICATION) & (gaps.min(axis=1) > 0)
        return np.where(safe[:, None], weights, nearest)
