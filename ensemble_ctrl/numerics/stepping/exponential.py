"""Scaling and squaring for stacks of matrices: the one kernel of every exact step.

exp(M) = exp(M / 2^s)^(2^s), with a Taylor series for the scaled matrix (Moler and Van Loan,
"Nineteen dubious ways to compute the exponential of a matrix", method 3). Both parts work on
exp(M) - I, in which the slow modes of a stiff system keep their digits beside the identity.

SciPy's `expm` returns neither that difference nor the squares on the way, and on stacks of small
matrices it is several times slower (benchmark `stepping`).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import factorial

from ..arrays import Array

Product = Callable[[Array, Array], Array]

# With ‖M‖ <= 1/4, the first term left out is 0.25**13 / 13! = 2e-18.
SHORT_STEP = 0.25
TAYLOR_TERMS = 13
FACTORIALS = factorial(np.arange(TAYLOR_TERMS))


def squarings(norm: float) -> int:
    """How often a matrix of this norm has to be halved for `taylor`."""
    return int(np.ceil(np.log2(max(norm / SHORT_STEP, 1))))


def taylor(matrices: Array, product: Product = np.matmul) -> Array:
    """exp(M) - I for ‖M‖ <= `SHORT_STEP`, by Horner's rule in M³ (Paterson and Stockmeyer)."""
    powers = np.empty((3, *matrices.shape))
    powers[0] = matrices
    powers[1] = product(matrices, matrices)
    powers[2] = product(powers[1], matrices)
    weights = 1 / FACTORIALS[1:].reshape(-1, 3)
    *others, growth = (weights @ powers.reshape(3, -1)).reshape(len(weights), *matrices.shape)
    for terms in reversed(others):
        growth = terms + product(powers[2], growth)
    return growth


def squared(growth: Array, product: Product = np.matmul) -> Array:
    """exp(2 M) - I from exp(M) - I."""
    return product(growth, growth) + 2 * growth
