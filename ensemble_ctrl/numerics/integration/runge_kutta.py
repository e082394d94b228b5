"""The explicit Runge-Kutta pairs of Dormand and Prince, on a batch, with SciPy's coefficients.

A step is x + h Σ b_j k_j with k_i = f(t + c_i h, x + h Σ a_ij k_j). Other weights on the same
stages estimate its error and interpolate (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, sections II.5 and II.6).
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import DOP853, RK45

from ..arrays import Array
from .steps import INSET, Equations, Steps

# Order 8 costs twice as much. It pays once order 5 takes this many times the fewest steps possible.
WASTEFUL = 1.5


@dataclass(frozen=True, eq=False)
class Explicit:
    a: Array
    b: Array  # the step needs only the first len(b) stages
    c: Array
    order: int
    estimators: Array  # (1 or 2, stages): the weights of the error estimates
    dense: Array  # (stages, degree): the weights inside the step, by powers of its share from 1 on

    def advance(self, rates: Equations, steps: Steps) -> tuple[Array, Array]:
        slopes = self._slopes(rates, steps, self.estimators.shape[1])
        change = (self.b @ slopes[: len(self.b)]).reshape(steps.x.shape)
        return change, np.abs(self.estimators @ slopes).reshape(-1, *steps.x.shape)

    def interpolants(self, rates: Equations, steps: Steps) -> Array:
        return (self.dense.T @ self._slopes(rates, steps, len(self.c))).reshape(-1, *steps.x.shape)

    def _slopes(self, rates: Equations, steps: Steps, stages: int) -> Array:
        """h k_j, shape (stages, n · B)."""
        x, shape = steps.x, steps.x.shape
        slopes = np.empty((stages, *shape))
        flat = slopes.reshape(stages, -1)
        for i, (t, u) in enumerate(zip(*steps.stages(self.c[:stages]), strict=True)):
            state = x + (self.a[i, :i] @ flat[:i]).reshape(shape) if i else x
            np.multiply(rates(t, state, u, steps.p), steps.h, out=slopes[i])
        return flat


def _method(rows: list[Array], b: Array, c: Array, order: int, *weights: Array) -> Explicit:
    a = np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])
    return Explicit(a, b, np.clip(c, INSET, 1 - INSET), order, *weights)


def _eighth() -> Explicit:
    rows = [*DOP853.A, DOP853.B, *DOP853.A_EXTRA]
    whole, first, last = np.pad(DOP853.B, (0, 4)), np.eye(16)[0], np.eye(16)[12]
    # Dormand and Prince nest the interpolant in factors that are θ and 1 - θ in turn.
    factor, dense = Polynomial([1.0]), np.zeros((16, 7))
    for k, weights in enumerate([whole, first - whole, 2 * whole - first - last, *DOP853.D]):
        factor *= Polynomial([1, -1] if k % 2 else [0, 1])
        dense[:, : k + 1] += np.outer(weights, factor.coef[1:].astype(float))
    c = np.concatenate([DOP853.C, [1], DOP853.C_EXTRA])
    return _method(rows, DOP853.B, c, 8, np.array([DOP853.E5, DOP853.E3])[:, :12], dense)


FIFTH = _method([*RK45.A, RK45.B], RK45.B, np.append(RK45.C, 1), 5, RK45.E[None], RK45.P)
EIGHTH = _eighth()
