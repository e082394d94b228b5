"""Chooses the cells of time on which a quantity is followed, from a few members as probes."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...numerics.arrays import Array, batches
from ...numerics.bases import time_grid
from ...numerics.bases.piecewise import merge_times, time_rounding
from ...numerics.bases.time_grid import RADIANS_PER_CELL, Cells
from .quantity import Quantity

LEAST_CELLS = 32
# A mode that rings is followed throughout if that takes no more cells; else while it lasts.
RINGING_CELLS = 2**12
# Cells times channels, beyond which no cell is halved again.
MAX_SAMPLES = 2**18
# The most cells that follow the transients after one breakpoint, and after all.
MAX_TRANSIENT_CELLS = (2**17, 2**22)
# Longer windows are refused: in steps of discrete time, and in cells for a mode that rings on.
MAX_STEPS = 10**7
MAX_RINGING_CELLS = 10**8
# A transient counts from this share of the quantity's size. Slow modes may take the quantity off a
# cell's parabola by the second share, over the whole cell.
FAINTEST_TRANSIENT, SLOW_DEPARTURE = 1e-6, 3e-3
# Only cells this near a probe's top, as a share of the size, have to be accurate.
NEAR_TOP = 0.05
# A search takes more cells than this in groups, and about so many groups.
MANY_CELLS, GROUPS = 2**10, 2**7
# Up to here it takes the cells themselves where groups would give a poor picture.
AFFORDABLE_CELLS = 2**14
# Beyond this many cells, the accuracy is measured on the highest alone.
MEASURED_CELLS = 2**12


def steps(begin: float, end: float, dt: float) -> Cells:
    """The instants of discrete time."""
    if (count := round((end - begin) / dt)) > MAX_STEPS:
        raise ValueError(
            f"Following every member from t = {begin:g} to {end:g} takes {count:,} steps, and the "
            f"limit is {MAX_STEPS:,}. Shorten the dwell or the horizon."
        )
    return Cells(np.arange(round(begin / dt), round(end / dt) + 1)[None] * dt)


def widest(poles: Array, span: float) -> float:
    """The widest cell that follows the modes which ring throughout."""
    rates = np.abs(poles.imag[np.abs(poles.imag) > -poles.real]) / RADIANS_PER_CELL
    return span / max(span * rates[span * rates <= RINGING_CELLS].max(initial=0), LEAST_CELLS)


def graded(quantity: Quantity, marks: Array, poles: Array, probes: Array) -> tuple[Cells, bool]:
    """Cells from the first to the last of `marks` that end at these and at every breakpoint.

    They are graded after each breakpoint that starts a fast transient. Also returns whether there
    was room for all those.
    """
    edges, index = merge_times(quantity.family.breakpoints(quantity.u), marks)
    edges = edges[index[0] : index[-1] + 1] if quantity.clock is None else quantity.clock.edges
    lengths, width = np.diff(edges), widest(poles, marks[-1] - marks[0])
    counts = np.maximum(np.ceil(lengths / width * (1 - 1e-9)), 1).astype(int)
    counts *= 1 + quantity.u.pieces.degree // 4
    cuts, widths, complete = time_grid.cuts(edges, counts), lengths / counts, True

    slack = 64 * time_rounding(edges)
    ages, rungs = time_grid.transient_octaves(poles, widths.max(), slack, lengths.max())
    if rungs.sum() > 2 * MAX_RINGING_CELLS:
        raise ValueError(
            f"The family rings too often between t = {marks[0]:g} and {marks[-1]:g}: following it "
            f"takes about {rungs.sum():.0e} steps, and the limit is {MAX_RINGING_CELLS:.0e}. "
            "Shorten the dwell or the horizon, or drop the fastest modes from the model."
        )
    if len(rungs):
        strengths = _transients(quantity, edges[:-1], widths, ages[1:], probes)
        coarsening = max(rungs.sum() / MAX_TRANSIENT_CELLS[0], 1)
        offsets = time_grid.cuts(ages, np.ceil(rungs / coarsening).astype(int))[1:]
        started = np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths)]
        counts = np.searchsorted(offsets, lengths[started] - slack)
        room = np.cumsum(counts) <= MAX_TRANSIENT_CELLS[1]
        complete = not len(started) or (coarsening == 1 and bool(room.all()))
        which, rung = time_grid.ranks(counts[room])
        if len(which):
            cuts = merge_times(cuts, edges[started[which]] + offsets[rung])[0]
    # The window's two instants count as cells too: there a held input has values of its own.
    cells = Cells.between(np.concatenate([cuts[:1], cuts, cuts[-1:]]))
    # A path's break that was searched for may miss a breakpoint by a sliver, which has no inside.
    return cells[np.pad(np.diff(cuts) > slack / 2, 1, constant_values=True)], complete


def _transients(
    quantity: Quantity, starts: Array, widths: Array, ages: Array, probes: Array
) -> Array:
    """How far the probes leave the parabola of the cell after each breakpoint, if that matters."""
    # No round multiple of a time constant, so that no period of a mode is hit twice.
    ages = np.sqrt(2) * ages[::2]
    departures, size = np.zeros((len(starts), len(ages))), 0.0
    for part in batches(len(starts), len(probes) * (len(ages) + 3)):
        cell, rung = np.nonzero(ages < widths[part, None] / 2)
        whole = Cells.spanning(starts[part], starts[part] + widths[part])
        early = starts[part][cell] + ages[rung]
        times, index = np.unique(
            np.append(whole.inside(quantity.rounding), early), return_inverse=True
        )
        values = quantity.values(probes, Cells(times[None]))[:, :, 0].take(index, axis=2)
        samples = values[..., : whole.rows.size].reshape(*values.shape[:2], 3, -1)
        expected = time_grid.parabola(samples[..., cell], ages[rung] / widths[part][cell])
        departures[part][cell, rung] = np.abs(values[..., whole.rows.size :] - expected).max((0, 1))
        size = max(size, quantity.size(np.abs(values).max()))
    allowed = size * (FAINTEST_TRANSIENT + SLOW_DEPARTURE * ages / widths[:, None]) + quantity.floor
    return np.where((departures > allowed).any(axis=1), departures.max(axis=1), 0)


def halved(
    quantity: Quantity, cells: Cells, probes: Array, accuracy: float, most: float
) -> tuple[Cells, float, float]:
    """Halve the cells, to `most` at most, until the probes follow parabolas near their tops.

    Returns the cells, by how much the probes still depart, and the size of their values.
    """
    while True:
        halves = cells.split(2)
        values = quantity.values(probes, halves)
        samples = quantity.samples(values)
        size = quantity.size(np.abs(values).max(), samples.max())
        early, late = samples[..., ::2], samples[..., 1::2]
        whole = np.stack([early[:, :, 0], early[:, :, 2], late[:, :, 2]], axis=2)
        quarters = np.stack([early[:, :, 1], late[:, :, 1]])
        expected = np.stack([time_grid.parabola(whole, share) for share in (0.25, 0.75)])
        tops = np.maximum(whole.max(axis=2), np.maximum(quarters, expected).max(axis=0))
        departures = np.abs(quarters - expected).max(axis=0)
        near = tops + departures >= samples.max(axis=(1, 2, 3))[:, None, None] - NEAR_TOP * size
        error = float(departures[near].max())
        wanted = max(accuracy * size, quantity.floor)
        room = min(most, MAX_SAMPLES / values.shape[1]) / len(cells)
        if error <= wanted or room < 2:
            return cells, error, size
        # Halving a cell divides the parabola's error by eight. Cells in which no probe comes near
        # needing that, nor in their neighbours, stay whole.
        own = np.minimum(2 * maximum_filter1d(departures.max(axis=(0, 1)), 3), error)
        halvings = np.ceil(np.log2(np.maximum(own / (wanted or error), 1)) / 3)
        if error <= 8 * wanted or room < 4:
            return (
                cells.split(np.where(halvings > 0, 2, 1)),
                max(error / 8, own[halvings == 0].max(initial=0)),
                size,
            )
        # Go to one halving short of what that predicts, and measure again.
        cells = cells.split(2 ** np.clip(halvings - 1, 0, min(np.log2(room) - 1, 3)).astype(int))


@dataclass(frozen=True, eq=False)
class Groups:
    """Many cells, and a few that stand for them in a search."""

    cells: Cells
    firsts: Array  # the index of each group's first cell
    # One cell for each group; then, if there are twice as many, its cell where the probes peak.
    outline: Cells
    slack: Array  # by how much the outline may be off in each group
    size: float  # of the probes' values

    @classmethod
    def single(cls, cells: Cells, error: float = 0.0, size: float = 0.0) -> "Groups":
        return cls(cells, np.arange(len(cells)), cells, np.full(len(cells), 2 * error), size)

    def members(self, chosen: Array) -> tuple[Cells, Array]:
        """The cells of some groups, and the group of each."""
        owner = np.repeat(np.arange(len(self.firsts)), np.diff(self.firsts, append=len(self.cells)))
        return self.cells[chosen[owner]], owner[chosen[owner]]


def grouped(
    quantity: Quantity,
    cells: Cells,
    probes: Array,
    width: float,
    accuracy: float,
    most: float = np.inf,
    count: int = GROUPS,
) -> Groups:
    """Where cells are many, about `count` groups, none wider than `width`. Otherwise the cells
    themselves, `halved` to this accuracy."""
    if len(cells) > MANY_CELLS:
        firsts = _group_starts(quantity, cells, width, count)
        if 4 * len(firsts) <= len(cells):
            groups, useful = _outlined(quantity, cells, firsts, probes)
            if useful or len(cells) > AFFORDABLE_CELLS:
                return groups
    if cells.instants:
        return Groups.single(cells)
    return Groups.single(*halved(quantity, cells, probes, accuracy, most))


def _outlined(
    quantity: Quantity, cells: Cells, firsts: Array, probes: Array
) -> tuple[Groups, bool]:
    """The groups, and whether their outline shows the probes' tops well enough."""
    heights, size = quantity.heights(probes, cells)
    below = (heights.max(axis=1, keepdims=True) - heights).min(axis=0)
    error = 0.0
    if not cells.instants:
        top = np.sort(np.argpartition(below, min(MEASURED_CELLS, len(cells) - 1))[:MEASURED_CELLS])
        error = halved(quantity, cells[top[below[top] <= NEAR_TOP * size]], probes, 0, 0)[1]

    owner = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(cells)))
    peaks = np.minimum.reduceat(below, firsts)[owner] == below
    peaks = np.flatnonzero(peaks)[np.unique(owner[peaks], return_index=True)[1]]
    merged = Cells.spanning(cells.rows[0, firsts], cells.rows[-1, np.append(firsts[1:], 0) - 1])
    spikes = np.broadcast_to(cells.rows[:, peaks], (3, len(firsts)))
    rows = np.hstack([merged.rows, spikes])
    if dt := float(quantity.family.signals.dt):
        rows = np.round(rows / dt) * dt
    outline = Cells(rows, exact=bool(dt))
    seen = quantity.heights(probes, outline)[0].reshape(len(probes), 2, -1).max(axis=1)
    gaps = np.abs(seen - np.maximum.reduceat(heights, firsts, axis=1)).max(axis=0)
    groups = Groups(cells, firsts, outline, 2 * (maximum_filter1d(gaps, 3) + error), size)
    return groups, bool(gaps[np.minimum.reduceat(below, firsts) <= gaps].max() <= NEAR_TOP * size)


def _group_starts(quantity: Quantity, cells: Cells, width: float, count: int) -> Array:
    starts, dt = cells.rows[0], float(quantity.family.signals.dt)
    ends = starts + dt if cells.instants else cells.rows[-1]
    width = min(width, (ends - starts).sum() / count)
    # A group does not begin within a transient, and its times then share their steps.
    breakpoints = np.append(0, quantity.family.breakpoints(quantity.u))
    latest = breakpoints[np.searchsorted(breakpoints, starts + time_rounding(ends), "right") - 1]
    bins = np.floor(np.where(starts - latest < width, latest, starts) / width)
    return np.flatnonzero(np.append(True, (np.diff(bins) > 0) | (starts[1:] > ends[:-1] + dt / 2)))
