"""The highest value that something takes over a window of time, member by member."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..families.family import Family, Readings
from ..numerics.arrays import Array, batches
from ..numerics.bases import time_grid
from ..numerics.bases.piecewise import merge_times, time_rounding
from ..numerics.memo import Memo
from ..signals.waveform import Waveform
from ..support import checks

# Cells are halved until their peaks move less than this, relative to the signal's size.
TIME_ACCURACY = 1e-6
# Cells times channels, beyond which no cell is halved again.
MAX_SAMPLES = 2**17
# About how many trajectories a search holds at once.
HELD_TRAJECTORIES = 300
RADIANS_PER_CELL = 0.5
LEAST_CELLS = 32


@dataclass(frozen=True, eq=False)
class Peaks:
    """Local maxima over time, as parallel arrays."""

    points: Array
    times: Array
    fields: Array
    heights: Array


class TimePeaks:
    """Follows the members' "states" or "outputs" over a window, which may be one instant.

    `transform(points, signals)` gives values (N, times, width) that are smooth in the parameters.
    `field(values)` turns values (N, width, times) into the quantities (N, fields, times) whose
    maxima are wanted.
    """

    def __init__(
        self,
        family: Family,
        u: Waveform,
        kind: str,
        window: tuple[float, float],
        transform: Callable[[Array, Array], Array],
        field: Callable[[Array], Array],
    ) -> None:
        self._family, self._u, self._kind = family, u, kind
        self._transform, self._field = transform, field
        self.resolved = True
        begin, end = window
        dt, opening = float(family.signals.dt), np.array([begin])
        # The signals as the window opens, which a report asks for again after the search.
        self.first = Memo(lambda points: family.response(points, u, opening, kind)[:, 0])
        if begin == end:
            self._use(np.array([[end]]))
        elif dt:
            self._use(np.arange(round(begin / dt), round(end / dt) + 1)[:, None] * dt)
        else:
            self._resolve(begin, end)

    def of(self, family: Family) -> "TimePeaks":
        """The same window, at the same times, on another family."""
        other = copy.copy(self)
        other._family, opening = family, self._times[:1]
        other.first = Memo(
            lambda points: family.response(points, self._u, opening, self._kind)[:, 0]
        )
        return other

    def distance(self, values: Array, others: Array) -> Array:
        """How far apart two sets of values of the same members come at any time."""
        gaps = (values - others).reshape(len(values), -1, self._inside.size)
        return np.linalg.norm(gaps, axis=1).max(axis=1)

    def _use(self, cells: Array) -> None:
        """Keep the cells' times as rows: starts, middles and ends, or just the instants."""
        self._inside = cells.T.copy()
        self._times, self._index = np.unique(self._inside.ravel(), return_inverse=True)
        if cells.shape[1] == 3:
            # An input may jump at the end of a cell; just inside, it has the cell's own value.
            inset = np.minimum(4 * time_rounding(self._times), (cells[:, 2] - cells[:, 0]) / 4)
            self._inside += np.outer([1, 0, -1], inset)

    def _resolve(self, begin: float, end: float) -> None:
        edges, (first, last) = merge_times(
            self._family.breakpoints(self._u), np.array([begin, end])
        )
        edges = edges[first : last + 1]
        probes = self._family.parameters.sample(8)
        wanted = max(
            self._family.frequency(end, self._u) * (end - begin) / RADIANS_PER_CELL, LEAST_CELLS
        )
        width = (end - begin) / min(wanted, MAX_SAMPLES)
        # The window's two instants count as cells too: there a held input has values of its own.
        instants = np.array([[begin] * 3, [end] * 3])
        least, coarse = 1 + self._u.pieces.degree // 4, None
        while True:
            cells = time_grid.cells(edges, width, least)
            checks.fits_in_memory(
                3 * len(cells) * HELD_TRAJECTORIES,
                f"Following the family through {len(cells):,} cells of time",
                "Resample the input with a larger dt, or check a shorter horizon.",
            )
            self._use(np.vstack([instants[:1], cells, instants[1:]]))
            values = self.evaluate(probes)
            peaks = self._peaks(values)[0][:, :, 1:-1]
            if coarse is not None:
                fine = peaks.reshape(*coarse.shape, 2).max(axis=-1)
                top, size = fine.max(axis=(1, 2), keepdims=True), np.abs(values).max()
                change = np.abs(fine - coarse)[np.maximum(fine, coarse) >= top - 0.05 * size]
                # Halving a cell divides the parabola's error by eight.
                error = change.max() / 8
                # On a long grid a hundred times less will do, since the summits are simulated
                # anyway.
                enough = TIME_ACCURACY * (1 if values.shape[1] < MAX_SAMPLES / 2 else 100)
                if error <= enough * size or values.shape[1] > 3 * MAX_SAMPLES:
                    self.resolved = wanted <= MAX_SAMPLES and error <= 1e-3 * size
                    return
            least, coarse = 2 * least, peaks

    def _values(self, points: Array, times: Array, index: Array, inside: Array) -> Array:
        """The values (N, width, len(index)) at `times[index]`, with the input of `inside`."""
        signals = self._family.response(points, self._u, times, self._kind, Readings(index, inside))
        return np.ascontiguousarray(self._transform(points, signals).swapaxes(1, 2))

    def evaluate(self, points: Array) -> Array:
        """Each member's values in all cells, flat."""
        if self._inside.size == 1:
            return self._transform(points, self.first(points)[:, None])[:, 0]
        family = self._family
        entries = self._index.size * len(family.signals.states) + family.entries
        parts = [
            self._values(points[part], self._times, self._index, self._inside.ravel())
            for part in batches(len(points), entries)
        ]
        return np.concatenate(parts).reshape(len(points), -1)

    def _samples(self, values: Array) -> Array:
        """The fields, shape (N, fields, samples in a cell, cells)."""
        fields = self._field(values.reshape(len(values), -1, self._inside.size))
        return fields.reshape(len(values), -1, *self._inside.shape)

    def _peaks(self, values: Array) -> tuple[Array, Array]:
        return time_grid.cell_peaks(self._samples(values))

    def score(self, values: Array) -> Array:
        """Each member's highest field."""
        # Small batches keep the many passes over them in the cache.
        parts = batches(len(values), 64 * values.shape[1])
        return np.concatenate([self._peaks(values[part])[0].max(axis=(1, 2)) for part in parts])

    def summits(self, points: Array, above: float, most: int) -> Peaks:
        """The highest local maxima in time that exceed `above`, and always the very highest.

        A parabola only proposes the time; each height is simulated there.
        """
        samples = self._samples(self.evaluate(points))
        peaks, shares = time_grid.cell_peaks(samples)
        padded = np.pad(peaks, ((0, 0), (0, 0), (1, 1)), constant_values=-np.inf)
        wanted = (peaks >= padded[..., :-2]) & (peaks > padded[..., 2:]) & (peaks > above)
        wanted.flat[[peaks.argmax(), samples.max(axis=2).argmax()]] = True
        # Where the members move alike, one of them speaks for all.
        wanted &= np.abs(np.diff(peaks, axis=0, prepend=np.inf)) > 1e-12 * np.abs(peaks)
        found = np.argwhere(wanted)
        member, field, cell = found[np.argsort(-peaks[wanted], kind="stable")[:most]].T
        times = self._inside[samples[member, field, :, cell].argmax(axis=1), cell]
        heights = samples[member, field, :, cell].max(axis=1)
        for k in np.unique(member[peaks[member, field, cell] > heights]):
            own = np.flatnonzero(member == k)
            starts, ends = self._inside[0, cell[own]], self._inside[-1, cell[own]]
            vertices = starts + (ends - starts) * shares[k, field[own], cell[own]]
            distinct, index = np.unique(vertices, return_inverse=True)
            exact = self._field(self._values(points[k : k + 1], distinct, index, vertices))
            exact = exact[0, field[own], np.arange(len(own))]
            times[own] = np.where(exact > heights[own], vertices, times[own])
            heights[own] = np.maximum(exact, heights[own])
        order = np.argsort(-heights, kind="stable")
        return Peaks(points[member[order]], times[order], field[order], heights[order])
