"""Eigenvalues and eigenvectors, by the quickest method that a matrix's structure allows.

If D⁻¹ A D is symmetric for a diagonal D, the symmetric solver serves. If A = s A₀ + t I, it has the
eigenvectors of A₀. Each makes a job on rods of 140 to 200 states two to three times as fast
(benchmark `stepping`).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ..arrays import EPS, Array

# Entries this close differ by the rounding of a few products, less than an eigensolver adds.
LAST_BITS = 4 * EPS
# With fewer states, looking for a hidden symmetry takes longer than it saves.
SEARCHED_STATES = 48


def eigenvalues(a: Array) -> Array:
    """Of matrices (N, n, n), as complex numbers (N, n)."""
    if np.array_equal(a, a.swapaxes(1, 2)):
        return np.linalg.eigvalsh(a).astype(complex)
    if a.shape[1] < SEARCHED_STATES:
        return np.linalg.eigvals(a).astype(complex)
    result = np.empty(a.shape[:2], dtype=complex)
    for k, own in enumerate(a):
        found = symmetrised(own)
        result[k] = np.linalg.eigvals(own) if found is None else np.linalg.eigvalsh(found[0])
    return result


class Eigensolver:
    """Eigenvalues and eigenvectors of one matrix after another.

    A parameter that scales or shifts the whole matrix, as a uniform diffusivity does, leaves the
    eigenvectors as they are, so they are found once.
    """

    def __init__(self) -> None:
        self._latest: tuple[Array, bool, Array, Array] | None = None

    def __call__(self, a: Array, symmetric: bool) -> tuple[Array, Array]:
        if self._latest is not None:
            known, was_symmetric, values, vectors = self._latest
            if was_symmetric == symmetric and (relation := scale_and_shift(known, a)):
                return relation[0] * values + relation[1], vectors.copy()
        values, vectors = np.linalg.eigh(a) if symmetric else _general(a)
        self._latest = a.copy(), symmetric, values, vectors
        return values, vectors.copy()


def scale_and_shift(known: Array, a: Array) -> tuple[float, float] | None:
    """The numbers for which a = scale · known + shift · I to the last bits, if there are any."""
    sizes = np.abs(known)
    np.fill_diagonal(sizes, 0)
    largest, least = sizes.argmax(), np.abs(known.diagonal()).argmin()
    if not sizes.flat[largest] or not a.flat[largest]:
        return None
    scale = a.flat[largest] / known.flat[largest]
    difference = a - scale * known
    shift = difference[least, least]
    difference.flat[:: len(a) + 1] -= shift
    sizes = np.abs(a)
    # A shift larger than the matrix would cancel the known eigenvalues' digits.
    fits = abs(shift) <= sizes.max() and (np.abs(difference) <= LAST_BITS * sizes).all()
    return (scale, shift) if fits else None


def _general(a: Array) -> tuple[Array, Array]:
    if (found := symmetrised(a)) is None:
        return np.linalg.eig(a)
    values, vectors = np.linalg.eigh(found[0])
    vectors *= found[1][:, None]
    return values, vectors / np.linalg.norm(vectors, axis=0)


def symmetrised(a: Array) -> tuple[Array, Array] | None:
    """D⁻¹ A D and the diagonal of D, if that can be symmetric, as for unequal heat capacities."""
    if np.array_equal(a, a.T):
        return a, np.ones(len(a))
    if not np.array_equal(np.sign(a), np.sign(a.T)):
        return None
    order, parents = breadth_first_order(sparse.csr_array(a), 0)
    if len(order) < len(a):
        return None
    scales = np.ones(len(a))
    with np.errstate(all="ignore"):
        children = order[1:]
        ratios = np.sqrt(a[children, parents[children]] / a[parents[children], children])
        for child, ratio in zip(children.tolist(), ratios.tolist(), strict=True):
            scales[child] = scales[parents[child]] * ratio
        scaled = a * scales / scales[:, None]
        # Rounding adds up along the paths from the first state.
        agree = np.abs(scaled - scaled.T) <= LAST_BITS * np.sqrt(len(a)) * np.abs(scaled)
    return (scaled, scales) if agree.all() and np.isfinite(scaled).all() else None
