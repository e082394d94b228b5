"""Cells in time, fine enough that a parabola through each gives a trajectory's peaks."""

import numpy as np

from ..arrays import Array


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
    """Each cell's highest value and its share of the cell, from samples (..., 3 or 1, C)."""
    if samples.shape[-2] == 1:
        return samples[..., 0, :], np.zeros(samples[..., 0, :].shape)
    start, middle, end = np.moveaxis(samples, -2, 0)
    bend, rise = 4 * middle - 2 * (start + end), end - start
    # Where the parabola has no top inside the cell, this puts the offset at the higher end.
    offset = rise / (2 * np.maximum(bend, np.abs(rise) + 1e-300))
    return np.maximum(middle + offset * (rise - bend * offset), start), offset + 0.5
