"""Large systems as many small ones: stepping in modal axes.

With A = V Λ V⁻¹ and z = V⁻¹ x, the real block-diagonal Λ splits a member into uncoupled systems of
a few states. A step then costs O(n) rather than O(n²), and a new width O(n) rather than O(n³). The
small systems of all members go through the same recurrence as any other. That halves the time of a
design on 100 states (benchmark `stepping`).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, apply
from . import recurrence
from .dynamics import Dynamics
from .eigenbasis import decompose
from .eigensolver import Eigensolver
from .schedule import Schedule

# With fewer states, doubling a stack of matrices takes less time than finding each one's modes.
MODAL_STATES = 64
# Modes are stepped so many states together. Single pairs would take a call of BLAS each.
BLOCK_STATES = 8


@dataclass(frozen=True, eq=False)
class Modes:
    """One member in states z: uncoupled blocks."""

    blocks: Dynamics  # K systems of `BLOCK_STATES` states
    start: Array  # (K, BLOCK_STATES)

    @classmethod
    def of(
        cls, a: Array, b: Array, start: Array, dt: float, duration: float, solver: Eigensolver
    ) -> "tuple[Modes, Array] | None":
        """The modes for a run of about this duration, and the matrix from z to x.

        Returns None for a system whose modal axes would cost digits.
        """
        try:
            with np.errstate(all="ignore"):
                basis, loads = decompose(a, np.column_stack([b, start]), dt, duration, solver)
        except np.linalg.LinAlgError:
            return None
        # The real and imaginary parts of a complex mode become neighbours, which drive each other.
        k, identity = basis.pairs, np.eye(BLOCK_STATES)
        order = np.append(np.arange(2 * k).reshape(2, k).T, np.arange(2 * k, len(a)))
        spectrum, loads = _in_blocks(basis.spectrum[order, None]), _in_blocks(loads[order])
        blocks = spectrum.real * identity + spectrum.imag * identity[np.arange(BLOCK_STATES) ^ 1]
        vectors = _in_blocks(basis.vectors.T[order]).reshape(-1, len(a)).T
        return cls(Dynamics(blocks, loads[..., :-1], dt), loads[..., -1]), vectors


def _in_blocks(rows: Array) -> Array:
    """The last block is filled up with states that nothing drives or reads."""
    filled = np.vstack([rows, np.zeros((-len(rows) % BLOCK_STATES, rows.shape[1]))])
    return filled.reshape(-1, BLOCK_STATES, rows.shape[1])


def states(members: Sequence[Modes], schedule: Schedule, rows: Sequence[Array]) -> Array:
    """Each member's `rows` (r, modal states) times its states, shape (N, times, r)."""
    found = np.split(schedule.states(*_joined(members)), len(members))
    result = np.empty((len(members), len(schedule), len(rows[0])))
    for own, readout, signals in zip(found, rows, result, strict=True):
        np.matmul(own.swapaxes(0, 1).reshape(len(schedule), -1), readout.T, out=signals)
    return result


def reach(
    members: Sequence[Modes], edges: Array, degree: int, rows: Sequence[Array]
) -> tuple[Array, Array]:
    """How `rows @ z(end)` depends on the input's coefficients, and its value without any input.

    Returns arrays of shape (N, r, pieces, degree + 1, m) and (N, r).
    """
    (blocks, start), readout = _joined(members), np.array(rows)
    every = np.broadcast_to(np.eye(BLOCK_STATES), blocks.a.shape)
    kernels, free = recurrence.reach(blocks, edges, degree, every)
    count, r, n = readout.shape
    forced = readout @ kernels.reshape(count, n, kernels[0, 0].size)
    unforced = apply(readout, apply(free, start).reshape(count, n))
    return forced.reshape(count, r, *kernels.shape[2:]), unforced


def _joined(members: Sequence[Modes]) -> tuple[Dynamics, Array]:
    """All members' blocks, and their first states."""
    parts = ((own.blocks.a, own.blocks.b, own.start) for own in members)
    a, b, start = map(np.concatenate, zip(*parts, strict=True))
    return Dynamics(a, b, members[0].blocks.dt), start
