"""Large systems as many small ones: stepping in modal axes.

With A = V Λ V⁻¹ and z = V⁻¹ x, the real block-diagonal Λ splits a member into uncoupled systems of
a few states. A step then costs O(n) rather than O(n²), and a new width O(n) rather than O(n³). The
small systems of all members go through the same recurrence as any other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, apply
from . import propagation, recurrence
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
    """One member in states z: uncoupled blocks, then a dense rest, which is mostly empty."""

    blocks: Dynamics  # K systems of `BLOCK_STATES` states
    rest: Dynamics  # one system
    start: Array  # (K · BLOCK_STATES + rest,)

    @classmethod
    def of(
        cls, a: Array, b: Array, start: Array, dt: float, duration: float, solver: Eigensolver
    ) -> "tuple[Modes, Array] | None":
        """The modes for a run of about this duration, and the matrix from z to x.

        Returns None for a system whose modal axes would cost digits.
        """
        try:
            with np.errstate(all="ignore"):
                found = decompose(a, np.column_stack([b, start]), dt, duration, solver)
        except np.linalg.LinAlgError:
            return None
        if found is None:
            return None
        basis, loads = found
        n, k, count = len(a), basis.pairs, len(a) - len(basis.rest)
        # The last block is filled up with states that nothing drives or reads.
        filler = np.full(-count % BLOCK_STATES, n)
        order = np.r_[np.arange(2 * k).reshape(2, k).T.ravel(), np.arange(2 * k, count), filler]
        spectrum = np.append(basis.spectrum, np.zeros(n + 1 - count))[order]
        spectrum, identity = spectrum.reshape(-1, BLOCK_STATES, 1), np.eye(BLOCK_STATES)
        # The real and imaginary parts of a complex mode are neighbours, and drive each other.
        blocks = spectrum.real * identity + spectrum.imag * identity[np.arange(BLOCK_STATES) ^ 1]
        order = np.append(order, np.arange(count, n))
        loads = np.vstack([loads, np.zeros(loads.shape[1])])[order]
        vectors = basis.vectors.take(order, axis=1, mode="clip")
        vectors[:, order == n] = 0
        driven, cut = loads[:, :-1], BLOCK_STATES * len(blocks)
        return cls(
            Dynamics(blocks, driven[:cut].reshape(len(blocks), BLOCK_STATES, b.shape[1]), dt),
            Dynamics(basis.rest[None], driven[None, cut:], dt),
            loads[:, -1],
        ), vectors


def states(members: Sequence[Modes], schedule: Schedule, rows: Sequence[Array]) -> Array:
    """Each member's `rows` (r, modal states) times its states, shape (N, times, r)."""
    result = np.zeros((len(members), len(schedule), len(rows[0])))
    blocks, start, bounds = _stacked_blocks(members)
    if len(blocks):
        found = schedule.states(blocks, start)
        for k, own in enumerate(np.split(found, bounds)):
            flat = own.swapaxes(0, 1).reshape(len(schedule), -1)
            result[k] = flat @ rows[k][:, : flat.shape[1]].T
    for group, rest, start, readout in _stacked_rests(members, rows):
        result[group] += propagation.states(rest, schedule, start, readout)
    return result


def reach(
    members: Sequence[Modes], edges: Array, degree: int, rows: Sequence[Array]
) -> tuple[Array, Array]:
    """How `rows @ z(end)` depends on the input's coefficients, and its value without any input.

    Returns arrays of shape (N, r, pieces, degree + 1, m) and (N, r).
    """
    blocks, start, bounds = _stacked_blocks(members)
    forced = np.zeros((len(members), len(rows[0]), len(edges) - 1, degree + 1, blocks.b.shape[2]))
    unforced = np.zeros(forced.shape[:2])
    if len(blocks):
        every = np.broadcast_to(np.eye(BLOCK_STATES), blocks.a.shape)
        kernels, free = recurrence.reach(blocks, edges, degree, every)
        parts = zip(np.split(kernels, bounds), np.split(apply(free, start), bounds), strict=True)
        for k, (kernel, end) in enumerate(parts):
            own = rows[k][:, : end.size]
            forced[k] = np.tensordot(own, kernel.reshape(end.size, *forced.shape[2:]), axes=1)
            unforced[k] = own @ end.ravel()
    for group, rest, start, readout in _stacked_rests(members, rows):
        kernels, free = propagation.reach(rest, edges, degree, readout)
        forced[group] += kernels
        unforced[group] += apply(free, start)
    return forced, unforced


def _joined(parts: Sequence[Dynamics]) -> Dynamics:
    a, b = np.concatenate([part.a for part in parts]), np.concatenate([part.b for part in parts])
    return Dynamics(a, b, parts[0].dt)


def _stacked_blocks(members: Sequence[Modes]) -> tuple[Dynamics, Array, Array]:
    """All members' blocks, their first states, and where each member's but the first begin."""
    start = np.concatenate([own.start[: BLOCK_STATES * len(own.blocks)] for own in members])
    bounds = np.cumsum([len(own.blocks) for own in members])[:-1]
    return _joined([own.blocks for own in members]), start.reshape(-1, BLOCK_STATES), bounds


def _stacked_rests(
    members: Sequence[Modes], rows: Sequence[Array]
) -> Iterator[tuple[Array, Dynamics, Array, Array]]:
    """For each size of rest: which members have it, their rests, first states and rows."""
    sizes = np.array([own.rest.a.shape[1] for own in members])
    for size in np.unique(sizes[sizes > 0]):
        group: Array = np.flatnonzero(sizes == size)
        yield (
            group,
            _joined([members[k].rest for k in group]),
            np.array([members[k].start[-size:] for k in group]),
            np.array([rows[k][:, -size:] for k in group]),
        )
