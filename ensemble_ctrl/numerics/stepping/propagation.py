"""States of many linear systems under one piecewise polynomial input.

Runs of equal pieces are taken in blocks, which turns most of the work into matrix products.
"""

import numpy as np

from ..arrays import Array, apply, batches
from ..bases.piecewise import Piecewise
from .dynamics import Dynamics, segments

# A trajectory costs one product per input coefficient in a block; this is where the saving in
# Python's overhead ends.
BLOCK_COEFFICIENTS = 24
# A step with fewer entries of Φ than this is nearly all overhead.
FEW_ENTRIES = 128
BUFFERED_MEMBERS = 16


def final_states(dynamics: Dynamics, signal: Piecewise, start: Array) -> Array:
    """The states (N, n) at the signal's end, from `start` (N, n) at its beginning."""
    pieces, n = len(signal.coefficients), start.shape[1]
    drive = signal.coefficients.reshape(pieces, (signal.degree + 1) * signal.channels)
    result = np.empty(start.shape)
    entries = dynamics.work_entries(signal.degree) + n * (drive.shape[1] + 1) * np.sqrt(pieces)
    for members in batches(len(dynamics), entries):
        x = start[members]
        for run, phi, gamma in segments(dynamics[members], signal.edges, signal.degree):
            x = _advance(phi, gamma, drive[run], x)
        result[members] = x
    return result


def _advance(phi: Array, gamma: Array, drive: Array, x: Array) -> Array:
    while len(drive):
        doublings = (len(drive).bit_length() - 1) // 2 if len(drive) > 8 else 0
        block_phi, block_gamma = _block(phi, gamma, doublings)
        blocks = len(drive) >> doublings
        whole, drive = np.split(drive, [blocks << doublings])
        # One product for all members would start BLAS threads, which stall for milliseconds
        # while those of SciPy's own BLAS still spin from the caller's last toolbox call.
        pushes = block_gamma @ np.ascontiguousarray(whole.reshape(blocks, -1).T)
        for push in pushes.transpose(2, 0, 1):
            x = apply(block_phi, x) + push
    return x


def _block(phi: Array, gamma: Array, doublings: int) -> tuple[Array, Array]:
    """Φ^L and [Φ^(L-1) Γ, ..., Φ Γ, Γ] for L = 2**doublings."""
    for _ in range(doublings):
        gamma = np.concatenate([phi @ gamma, gamma], axis=-1)
        phi = phi @ phi
    return phi, gamma


def trajectories(dynamics: Dynamics, signal: Piecewise, start: Array, keep: Array) -> Array:
    """The states (N, len(keep), n) at the signal's edges with the increasing indices `keep`."""
    pieces, n = len(signal.coefficients), start.shape[1]
    drive = signal.coefficients.reshape(pieces, (signal.degree + 1) * signal.channels)
    result = np.empty((len(dynamics), len(keep), n))
    every_edge = np.array_equal(keep, np.arange(pieces + 1))
    for members in batches(len(dynamics), dynamics.work_entries(signal.degree) + n * pieces):
        x = start[members]
        path = result[members] if every_edge else np.empty((len(x), pieces + 1, n))
        path[:, 0] = x
        for run, phi, gamma in segments(dynamics[members], signal.edges, signal.degree):
            _trace(phi, gamma, drive[run], path[:, run.start : run.stop + 1])
        if not every_edge:
            result[members] = path[:, keep]
    return result


def _trace(phi: Array, gamma: Array, drive: Array, path: Array) -> None:
    """Fill `path[:, 1:]` from `path[:, 0]`."""
    count, n, q = gamma.shape
    # Setting up a block costs a power of Φ per step in it, which only many blocks repay.
    length = min(BLOCK_COEFFICIENTS // q, len(drive) // (4 * n))
    blocks = len(drive) // length if length > 1 else 0
    if blocks:
        operator = _block_operator(phi, gamma, length)
        whole = drive[: blocks * length].reshape(blocks, length * q)
        # The recurrence between blocks runs with the members along the contiguous axis.
        last = np.ascontiguousarray(operator[:, :, -n:].transpose(1, 2, 0))
        starts = np.empty((blocks, n, count))
        starts[0] = path[:, 0].T
        starts[1:] = np.tensordot(whole[:-1], last[:-n], axes=1)
        _accumulate(last[-n:], starts)
        filled = path[:, 1 : 1 + blocks * length].reshape(count, blocks, -1)
        # One small buffer, in which only the first states change, stays in the cache.
        known = np.empty((min(count, BUFFERED_MEMBERS), blocks, length * q + n))
        known[:, :, :-n] = whole
        for first in range(0, count, len(known)):
            some = slice(first, first + len(known))
            rows = known[: count - first]
            rows[:, :, -n:] = starts[:, :, some].transpose(2, 0, 1)
            np.matmul(rows, operator[some], out=filled[some])
    done = blocks * length
    path[:, done + 1 :] = drive[done:] @ gamma.swapaxes(1, 2)
    for k in range(done, len(drive)):
        path[:, k + 1] += apply(phi, path[:, k])


def _accumulate(transposed: Array, states: Array) -> None:
    """Turn pushes (K, n, N) into the states of x⁺ = Φ x + push, given Φᵀ as (n, n, N)."""
    if transposed.size > FEW_ENTRIES:
        for k in range(1, len(states)):
            states[k] += np.einsum("jim,jm->im", transposed, states[k - 1])
        return
    # Doubling the reach of each state takes more arithmetic, but only log K steps of Python.
    power, shift, view = transposed.transpose(2, 0, 1), 1, states.transpose(2, 0, 1)
    while shift < len(states):
        view[:, shift:] += np.ascontiguousarray(view[:, :-shift]) @ power
        power, shift = power @ power, 2 * shift


def _block_operator(phi: Array, gamma: Array, length: int) -> Array:
    """The matrices that take a row of (a block's coefficients, its first state) to its states."""
    count, n, q = gamma.shape
    responses = np.empty((count, q + n, length, n))
    responses[:, :q, 0], responses[:, q:, 0] = gamma.swapaxes(1, 2), phi.swapaxes(1, 2)
    transposed = responses[:, q:, 0].copy()
    for k in range(1, length):
        np.matmul(responses[:, :, k - 1], transposed, out=responses[:, :, k])
    operator = np.zeros((count, length * q + n, length, n))
    for k in range(length):
        operator[:, k * q : (k + 1) * q, k:] = responses[:, :q, : length - k]
    operator[:, -n:] = responses[:, q:]
    return operator.reshape(count, length * q + n, length * n)


def reach(dynamics: Dynamics, edges: Array, degree: int, rows: Array) -> tuple[Array, Array]:
    """How `rows @ x(end)` depends on the input's coefficients and on the first state.

    `rows` has shape (N, r, n). Returns arrays of shape (N, r, pieces, degree + 1, m) and (N, r, n).
    """
    count, r, _ = rows.shape
    m = dynamics.b.shape[2]
    forced = np.empty((count, r, len(edges) - 1, degree + 1, m))
    free = np.empty(rows.shape)
    for members in batches(count, dynamics.work_entries(degree)):
        carried = rows[members]
        for run, phi, gamma in segments(dynamics[members], edges, degree, backwards=True):
            pieces = run.stop - run.start
            block = _block(phi, gamma, (pieces - 1).bit_length())[1]
            block = carried @ block[:, :, -pieces * gamma.shape[2] :]
            forced[members, :, run] = block.reshape(len(block), r, pieces, degree + 1, m)
            carried = carried @ np.linalg.matrix_power(phi, pieces)
        free[members] = carried
    return forced, free
