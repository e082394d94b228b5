"""Tensor Chebyshev interpolation of vector-valued functions on [-1, 1]^d."""

from functools import lru_cache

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


@lru_cache(maxsize=16)
def _at_nodes(degree: int, count: int) -> Array:
    return polynomials(nodes(degree), count)


def on_nodes(series: Array, degrees: Array, part: slice) -> Array:
    """A series at the `nodes` of these degrees, of which the first axis takes a `part`.

    Returns shape (points, width), in the order of `arrays.cartesian`.
    """
    tables = list(map(_at_nodes, degrees.tolist(), series.shape[:-1]))
    return _evaluated(series, [tables[0][None, part], *(table[None] for table in tables[1:])])[0]


def on_grids(series: Array, axes: list[Array]) -> Array:
    """Evaluate a series on G small grids: `axes[k]` has shape (G, s_k).

    Returns shape (G, s_1 * ... * s_d, width), in the order of `arrays.cartesian`.
    """
    return _evaluated(series, list(map(polynomials, axes, series.shape[:-1])))


def _evaluated(series: Array, tables: list[Array]) -> Array:
    result: Array = series.reshape(1, 1, -1)
    for table in tables:
        result = table[:, None] @ result.reshape(*result.shape[:2], table.shape[2], -1)
        result = result.reshape(len(table), -1, result.shape[-1])
    return result
