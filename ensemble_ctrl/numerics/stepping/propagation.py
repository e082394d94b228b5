"""States of many linear systems under one piecewise polynomial input, and rows that give them.

Each member is stepped in axes in which its powers keep their digits.
"""

import numpy as np

from ..arrays import Array
from . import recurrence
from .conditioning import split
from .dynamics import Dynamics
from .schedule import Schedule


def states(
    dynamics: Dynamics, schedule: Schedule, start: Array, rows: Array | None = None
) -> Array:
    """The states (N, times, n) at a schedule's times.

    With `rows` (N, r, n), their products with the states instead. Those keep their digits even
    where they are small differences of huge states.
    """
    result = np.empty((len(dynamics), len(schedule), (start if rows is None else rows).shape[1]))
    for members, axes in split(dynamics, schedule.duration):
        every = len(members) == len(dynamics)
        readout = None if rows is None else rows[members]
        if axes is None:
            own, first = dynamics if every else dynamics[members], start[members]
        else:
            own, first = axes.dynamics, axes.inward(start[members, :, None])[..., 0]
            readout = axes.matrix if readout is None else axes.rows(readout)
        found = schedule.states(own, first)
        if readout is not None:
            found = found @ readout.swapaxes(1, 2)
        if every:
            return found
        result[members] = found
    return result


def reach(dynamics: Dynamics, edges: Array, degree: int, rows: Array) -> tuple[Array, Array]:
    """How `rows @ x(end)` depends on the input's coefficients and on the first state.

    `rows` has shape (N, r, n). Returns arrays of shape (N, r, pieces, degree + 1, m) and (N, r, n).
    """
    forced = np.empty((*rows.shape[:2], len(edges) - 1, degree + 1, dynamics.b.shape[2]))
    free = np.empty(rows.shape)
    for members, axes in split(dynamics, edges[-1] - edges[0]):
        if axes is not None:
            own = axes.rows(rows[members])
            forced[members], carried = recurrence.reach(axes.dynamics, edges, degree, own)
            free[members] = carried @ axes.inverse
        elif len(members) == len(dynamics):
            return recurrence.reach(dynamics, edges, degree, rows)
        else:
            own = rows[members]
            forced[members], free[members] = recurrence.reach(dynamics[members], edges, degree, own)
    return forced, free


def transitions(dynamics: Dynamics, duration: float) -> Array:
    """Φ (N, n, n) over a duration."""
    identity = np.broadcast_to(np.eye(dynamics.a.shape[1]), dynamics.a.shape)
    return reach(dynamics, np.array([0, duration]), 0, identity)[1]
