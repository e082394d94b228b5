"""Matrix products with more digits than a float holds, for residuals that nearly cancel.

Each factor is cut into slices so short that their products, sums included, are exact (Ozaki, Ogita,
Oishi and Rump, "Error-free transformations of matrix multiplication by using fast routines of
matrix multiplication and its applications"). The work stays in ordinary matrix products.
"""

import numpy as np

from ..arrays import Array

MANTISSA_BITS = 53


def product_terms(left: Array, right: Array) -> Array:
    """Three terms, largest first, whose sum is `left @ right` to about 28 digits."""
    bits = (MANTISSA_BITS - (2 * left.shape[-1]).bit_length()) // 2
    high, middle, low = _slices(left, bits, axis=-1)
    first, second, third = _slices(right, bits, axis=-2)
    rest = high @ third + middle @ (second + third) + low @ right
    return np.stack([high @ first, high @ second + middle @ first, rest])


def residual(wanted: Array, left: Array, right: Array) -> Array:
    """The sum of three terms `wanted`, less `left @ right`."""
    high, middle, low = wanted - product_terms(left, right)
    return (high + middle) + low


def _slices(matrix: Array, bits: int, axis: int) -> tuple[Array, Array, Array]:
    exponents = np.frexp(np.abs(matrix).max(axis=axis, keepdims=True))[1]
    # Adding and taking away this number rounds to multiples of its last bit.
    shift = np.ldexp(0.75, exponents + MANTISSA_BITS - bits)
    high = (matrix + shift) - shift
    rest, shift = matrix - high, np.ldexp(shift, -bits)
    middle = (rest + shift) - shift
    return high, middle, rest - middle
