"""The explicit Runge-Kutta method DOP853 of Dormand and Prince, on a batch.

A step is x + h Σ b_j k_j with k_i = f(t + c_i h, x + h Σ a_ij k_j). Other weights on the same
stages estimate its error and interpolate (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, section II.10). The coefficients are SciPy's.

Where f has a kink inside the step, the usual estimate of order 5 changes sign with the kink's
place, and so vanishes by accident. A second one, of order 6, vanishes at other places, and the
larger of the two counts.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import DOP853
from scipy.linalg import null_space

from ..arrays import Array
from .steps import INSET, Equations, Steps

# With weights of this length, the second estimate is negligible where f is smooth, and a step
# across a jump or kink errs by at most 20 times the estimate, mostly by less than it.
KINK_WEIGHT = 30

_A = np.array([np.pad(row, (0, 16 - len(row))) for row in [*DOP853.A, DOP853.B, *DOP853.A_EXTRA]])
_SHARES = np.clip(np.concatenate([DOP853.C, [1], DOP853.C_EXTRA]), INSET, 1 - INSET)


def _sixth_order_estimator() -> Array:
    """Weights on the stages that the step uses, which annihilate all terms up to h⁶."""
    a, c, used = DOP853.A, DOP853.C, DOP853.B != 0
    conditions, weights = np.array([*c ** np.arange(6)[:, None], a @ a @ c**3]), np.zeros(len(c))
    weights[used] = KINK_WEIGHT * null_space(conditions[:, used])[:, 0]
    return weights


def _dense_weights() -> Array:
    """The weights (degree, stages) inside the step, by powers of its share θ from 1 on."""
    whole, first, last = np.pad(DOP853.B, (0, 4)), np.eye(16)[0], np.eye(16)[12]
    # Dormand and Prince nest the interpolant in factors that are θ and 1 - θ in turn.
    factor, dense = Polynomial([1.0]), np.zeros((7, 16))
    for k, weights in enumerate([whole, first - whole, 2 * whole - first - last, *DOP853.D]):
        factor *= Polynomial([1, -1] if k % 2 else [0, 1])
        dense[: k + 1] += np.outer(factor.coef[1:].astype(float), weights)
    return dense


_STEP = np.array([DOP853.B, _sixth_order_estimator(), DOP853.E5[:12], DOP853.E3[:12]])
_DENSE = _dense_weights()


class Explicit:
    def advance(self, rates: Equations, steps: Steps) -> tuple[Array, Array]:
        sums = _weighted_slopes(_STEP, rates, steps)
        estimates = np.abs(sums[1:])
        np.maximum(estimates[0], estimates[1], out=estimates[1])
        return sums[0], estimates[1:]

    def interpolants(self, rates: Equations, steps: Steps) -> Array:
        return _weighted_slopes(_DENSE, rates, steps)


EXPLICIT = Explicit()


def _weighted_slopes(weights: Array, rates: Equations, steps: Steps) -> Array:
    """h Σ w_j k_j, shape (K, n, B), for each of K rows of weights on the first stages."""
    x, shape, stages = steps.x, steps.x.shape, weights.shape[1]
    slopes = np.empty((stages, *shape))
    flat = slopes.reshape(stages, -1)
    for i, (t, u) in enumerate(zip(*steps.stages(_SHARES[:stages]), strict=True)):
        state = x + (_A[i, :i] @ flat[:i]).reshape(shape) if i else x
        np.multiply(rates(t, state, u, steps.p), steps.h, out=slopes[i])
    return (weights @ flat).reshape(-1, *shape)
