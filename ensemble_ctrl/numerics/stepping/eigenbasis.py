"""One large system in its modal axes, where a step costs a few products for each state.

Finding the axes is cubic, like one ladder of doublings, but then serves every input and grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..arrays import Array
from . import precise
from .eigensolver import Eigensolver

# The modes' shares of a state may cancel by this factor, which leaves eleven digits.
MAX_CANCELLATION = 2e4
# An eigenvalue is found to ε ‖A‖. It is corrected where that is this many times what matters to it.
COARSE = 1e5
# A correction leaves an error of about its own square.
LAST_CORRECTION = 1e-6
MAX_CORRECTIONS = 3
# What two modes too close to tell apart may pass to each other in their lifetime.
MAX_LEAK = 1e-9
# Eigenvectors with a larger cosine, and nearly one eigenvalue, belong to a Jordan block.
PARALLEL = 1 - 1e-6
NEARBY = 1e-2


@dataclass(eq=False)
class Eigenbasis:
    """A V = V diag(blocks, rest), in real numbers.

    The columns of V are the real parts of the complex modes, their imaginary parts, the real modes,
    and a basis of the modes that have no eigenvectors of their own, such as a rigid body's.
    """

    vectors: Array
    values: Array  # one for each complex pair, then the real ones
    pairs: int
    rest: Array

    @property
    def spectrum(self) -> Array:
        """The eigenvalue of each column outside the rest, in complex axes."""
        return np.insert(self.values, self.pairs, self.values[: self.pairs].conj())

    def complex_columns(self, columns: Array) -> Array:
        """The eigenvectors that go with `values`."""
        k = self.pairs
        result = columns[:, k : k + len(self.values)].astype(complex)
        result[:, :k] = columns[:, :k] + 1j * columns[:, k : 2 * k]
        return result

    def to_complex(self, rows: Array) -> Array:
        """Coordinates along V as coordinates along the complex eigenvectors."""
        k, result = self.pairs, rows.astype(complex)
        real, imaginary = rows[:k] / 2, 0.5j * rows[k : 2 * k]
        result[:k], result[k : 2 * k] = real - imaginary, real + imaginary
        return result

    def to_real(self, rows: Array) -> Array:
        """The inverse of `to_complex`."""
        k = self.pairs
        plus, minus = rows[:k], rows[k : 2 * k]
        return np.concatenate([plus + minus, 1j * (plus - minus), rows[2 * k :]])


def decompose(
    a: Array, drives: Array, dt: float, duration: float, solver: Eigensolver
) -> tuple[Eigenbasis, Array] | None:
    """The modal axes of `a`, and in them the columns `drives` that set it moving.

    Returns None where those axes would cost digits.
    """
    symmetric = np.array_equal(a, a.T)
    if symmetric:
        values, vectors = solver(a, symmetric)
        basis, scales = Eigenbasis(vectors, values.astype(complex), 0, np.empty((0, 0))), 1.0
        loads, cancellation = vectors.T @ drives, 1.0
    else:
        a, _, _, scales, _ = lapack.dgebal(a, scale=1)
        scales = scales[:, None]
        drives, basis = drives / scales, _eigenbasis(a, solver, (dt or 1) / duration)
        loads = np.linalg.solve(basis.vectors, drives)
        cancellation = _cancellation(basis, loads, dt, duration)
        if not cancellation <= MAX_CANCELLATION:
            return None
    span = duration / (dt or 1)
    size = cancellation * np.abs(a).sum(axis=1).max()
    chosen = np.flatnonzero(
        size > COARSE * (1 / _lives(basis.values, dt, span) + np.abs(basis.values))
    )
    if len(chosen) or len(basis.rest):
        for turn in range(MAX_CORRECTIONS):
            change = _correct(a, basis, chosen, dt, span, symmetric and not turn)
            if change <= LAST_CORRECTION:
                break
        else:
            return None
        if symmetric and not turn:
            loads = basis.vectors.T @ drives
            loads += basis.vectors.T @ (drives - basis.vectors @ loads)
        else:
            loads = np.linalg.solve(basis.vectors, drives)
    basis.vectors *= scales
    return basis, loads


def _lives(values: Array, dt: float, span: float) -> Array:
    """For how long, or for how many samples, each mode acts."""
    return 1 / np.maximum(1 - np.abs(values) if dt else -values.real, 1 / span)


def _eigenbasis(a: Array, solver: Eigensolver, slowest: float) -> Eigenbasis:
    values, vectors = (part.astype(complex) for part in solver(a, symmetric=False))
    near = np.abs(values[:, None] - values) <= NEARBY * np.abs(values) + slowest
    np.fill_diagonal(near, False)
    crowded, tied = np.flatnonzero(near.any(axis=0)), np.zeros(len(a), dtype=bool)
    cosines = np.abs(vectors[:, crowded].conj().T @ vectors[:, crowded])
    tied[crowded] = ((cosines > PARALLEL) & near[np.ix_(crowded, crowded)]).any(axis=0)
    span, rest = np.empty((len(a), 0)), np.empty((0, 0))
    if 2 * tied.sum() > len(a):
        raise np.linalg.LinAlgError("Most modes have no eigenvectors, as in a delay line.")
    if tied.any():
        # Other modes with the same eigenvalue cannot be parted from the block.
        tied |= (np.abs(values[:, None] - values[tied]) <= NEARBY * slowest).any(axis=1)
        triangle, rotation, count = linalg.schur(
            a, sort=lambda real, imaginary: tied[np.abs(values - complex(real, imaginary)).argmin()]
        )
        if count != tied.sum():
            raise np.linalg.LinAlgError("A cluster of eigenvalues has no clear border.")
        span, rest = rotation[:, :count], triangle[:count, :count].copy()
    upper, real = ~tied & (values.imag > 0), ~tied & (values.imag == 0)
    columns = np.hstack(
        [vectors[:, upper].real, vectors[:, upper].imag, vectors[:, real].real, span]
    )
    return Eigenbasis(columns, np.append(values[upper], values[real]), int(upper.sum()), rest)


def _cancellation(basis: Eigenbasis, loads: Array, dt: float, duration: float) -> float:
    """By what factor the modes' shares of a state exceed the state, over the run's time scales."""
    spectrum, r = basis.spectrum, len(basis.rest)
    fastest = 1 if dt else np.abs(spectrum).max(initial=0)
    slowest = (dt or 1) / duration
    rates = np.geomspace(slowest, max(fastest, slowest), 8) * (1 + 1j) + bool(dt)
    loads = loads[:, loads.any(axis=0)]
    shares = basis.to_complex(loads)[:, None].repeat(len(rates), axis=1)
    shares[: len(spectrum)] /= (rates - spectrum[:, None])[:, :, None]
    if r:
        shifted = rates[:, None, None] * np.eye(r) - basis.rest
        shares[-r:] = np.linalg.solve(shifted, loads[None, -r:]).swapaxes(0, 1)
    flat = basis.to_real(shares).reshape(len(loads), -1)
    terms = (np.abs(basis.vectors) @ np.abs(flat)).reshape(shares.shape).max(axis=1)
    sums = np.abs(_times(basis.vectors, flat)).reshape(shares.shape).max(axis=1)
    # A state that the drive hardly reaches is measured against the others.
    sums = np.maximum(sums, 1e-3 * np.median(sums, axis=0))
    return float(np.divide(terms, sums, out=np.ones(sums.shape), where=sums != 0).max(initial=1))


def _correct(
    a: Array, basis: Eigenbasis, chosen: Array, dt: float, span: float, orthogonal: bool
) -> float:
    """One Newton step on the chosen modes and the rest. Returns how far their vectors moved."""
    k, r, vectors, spectrum = basis.pairs, len(basis.rest), basis.vectors, basis.spectrum
    count, values = len(spectrum), basis.values[chosen]
    paired = chosen[chosen < k]
    own = np.where(chosen < k, chosen, chosen + k)
    columns = np.concatenate([own, paired + k, np.arange(count, count + r)])
    # A V - V T for those columns, where only A V cancels beyond the mode's own size.
    high, middle, low = precise.product_terms(a, vectors[:, columns])
    moved = basis.complex_columns(vectors)[:, chosen] * values
    wanted = np.hstack([moved.real, moved[:, : len(paired)].imag, vectors[:, count:] @ basis.rest])
    residual = ((high + middle) - wanted) + low
    errors = vectors.T @ residual if orthogonal else np.linalg.solve(vectors, residual)
    of_rest = basis.to_complex(errors[:, len(columns) - r :])
    of_modes = errors[:, : len(chosen)].astype(complex)
    of_modes[:, : len(paired)] += 1j * errors[:, len(chosen) : len(columns) - r]
    of_modes = basis.to_complex(of_modes)

    diagonal = own, np.arange(len(chosen))
    shifts, of_modes[diagonal] = of_modes[diagonal], 0
    gaps = values - spectrum[:, None]
    apart = np.abs(of_modes[:count]) < 1e-2 * np.abs(gaps)
    if (np.abs(of_modes[:count]) * _lives(values, dt, span) > MAX_LEAK)[~apart].any():
        raise np.linalg.LinAlgError("Two modes are coupled, and too close to part.")
    turns = np.zeros(of_modes.shape, dtype=complex)
    np.divide(of_modes[:count], gaps, out=turns[:count], where=apart)
    tilts = np.zeros(of_rest.shape, dtype=complex)
    if r:
        resolvents = values[:, None, None] * np.eye(r) - basis.rest
        turns[count:] = np.linalg.solve(resolvents, of_modes[count:].T[:, :, None])[:, :, 0].T
        resolvents = basis.rest.T - spectrum[:, None, None] * np.eye(r)
        tilts[:count] = np.linalg.solve(resolvents, of_rest[:count, :, None])[:, :, 0]
        basis.rest += of_rest[count:].real
    turns = basis.to_real(turns)
    steps = np.hstack([turns.real, turns[:, : len(paired)].imag, basis.to_real(tilts).real])
    vectors[:, columns] += vectors @ steps
    basis.values[chosen] += np.where(chosen < k, shifts, shifts.real)
    return float(np.abs(steps).max())


def _times(real: Array, other: Array) -> Array:
    """A real matrix times a complex one, without making the first complex."""
    return (real @ np.ascontiguousarray(other).view(float)).view(complex)
