"""Tensor Chebyshev interpolation of vector-valued functions on [-1, 1]^d."""

import numpy as np
from scipy.fft import dct

from ..arrays import Array


def nodes(degree: int) -> Array:
    """The degree + 1 Chebyshev extrema, increasing. Doubling the degree keeps them, bit for bit."""
    return np.sin(np.pi * (np.arange(-degree, degree + 1, 2) / (2 * degree)))


def gap(degree: Array | int) -> Array:
    """The widest gap between the `nodes` of an even degree, as a share of their interval."""
    return np.sin(np.pi / np.asarray(degree)) / 2


def spread(unit: Array, low: Array | float, high: Array | float) -> Array:
    """Map [-1, 1] to [low, high], hitting both ends exactly and never leaving the interval."""
    return np.clip(low * ((1 - unit) / 2) + high * ((1 + unit) / 2), low, high)


def coefficients(samples: Array) -> Array:
    """Chebyshev coefficients from samples (n_1, ..., n_d, width) at the `nodes`."""
    for axis in range(samples.ndim - 1):
        samples = dct(np.flip(samples, axis), type=1, axis=axis) / (samples.shape[axis] - 1)
        np.moveaxis(samples, axis, 0)[[0, -1]] /= 2
    return samples


def polynomials(unit: Array, count: int) -> Array:
    """T_0 .. T_(count - 1) at the given points, along a new last axis."""
    return np.cos(np.arccos(np.clip(unit, -1, 1))[..., None] * np.arange(count))


def on_grids(series: Array, axes: list[Array]) -> Array:
    """Evaluate a series on G small grids: `axes[k]` has shape (G, s_k).

    Returns shape (G, s_1 * ... * s_d, width), in the order of `arrays.cartesian`.
    """
    grids = len(axes[0])
    result: Array = series.reshape(1, 1, -1)
    for count, unit in zip(series.shape[:-1], axes, strict=True):
        result = result.reshape(*result.shape[:2], count, -1)
        result = polynomials(unit, count)[:, None] @ result
        result = result.reshape(grids, -1, result.shape[-1])
    return result
