"""Cells in time, fine enough that a parabola through each gives a trajectory's peaks."""

import numpy as np

from .arrays import Array


def cells(edges: Array, width: float, least: int = 1) -> Array:
    """Cut each piece into equal cells no wider than `width`: their (start, middle, end), (C, 3)."""
    widths = np.diff(edges)
    counts = least * np.maximum(np.ceil(widths / width * (1 - 1e-9)), 1).astype(int)
    piece = np.repeat(np.arange(len(widths)), counts)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = edges[piece] + widths[piece] * (within / counts[piece])
    ends = np.append(starts[1:], edges[-1])
    return np.stack([starts, (starts + ends) / 2, ends], axis=1)


def cell_peaks(samples: Array) -> tuple[Array, Array]:
    """The highest value in each cell and its share of the cell, from samples (..., 3) or (..., 1)."""
    if samples.shape[-1] == 1:
        return samples[..., 0], np.zeros(samples.shape[:-1])
    start, middle, end = samples[..., 0], samples[..., 1], samples[..., 2]
    bend, rise = 2 * middle - start - end, end - start
    heights, shares = np.maximum(start, end), (rise > 0).astype(float)
    inner = np.abs(rise) < 2 * bend
    offset = rise[inner] / (4 * bend[inner])
    heights[inner], shares[inner] = middle[inner] + offset * rise[inner] / 2, 0.5 + offset
    return heights, shares
