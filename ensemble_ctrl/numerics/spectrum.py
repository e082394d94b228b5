"""A linear equation G z = f in its singular basis, where regularising it is a matter of scaling.

With G = U S Vᵀ, the coordinates of z along V are its *modes*, and those of f along U its *loads*.
Tikhonov's solution has the modes `loads · s / (s² + damping²)`. The SVD is randomised: the row
space comes from Gaussian mixtures of the rows, added in blocks until the last are rounding.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import svd

from .arrays import EPS, Array
from .threads import all_threads

# Singular values below this share of the largest are rounding.
RANK_CUTOFF = 8 * EPS
# A miss above this share of the right-hand side is no longer rounding.
MISSED = 1e-8
FIRST_SKETCH = 48
# About how many times the shorter side exceeds the rank.
USUAL_RANK_RATIO = 5
# With this many mixtures beyond the rank, the chance of missing a direction is negligible.
SPARE_MIXTURES = 12


def singular_system(matrix: Array) -> tuple[Array, Array, Array]:
    """U, s and Vᵀ, without the part that is rounding."""
    with all_threads(matrix.size * min(matrix.shape) / USUAL_RANK_RATIO):
        return _sketched_system(matrix)


def _sketched_system(matrix: Array) -> tuple[Array, Array, Array]:
    # Reachability matrices have low rank, so a few random mixtures of the rows span them all.
    random, span, size, largest = np.random.default_rng(0), matrix[:0], FIRST_SKETCH, 0.0
    while 2 * (len(span) + size) <= min(matrix.shape):
        mixtures = random.standard_normal((size, len(matrix))) @ matrix
        for _ in range(2 * bool(len(span))):
            mixtures -= mixtures @ span.T @ span
        block, triangle = np.linalg.qr(mixtures.T)
        strengths = np.linalg.svd(triangle, compute_uv=False) / np.sqrt(size)
        if len(span):
            # The columns that were only rounding have yet to be made orthogonal to the span.
            block = np.linalg.qr(block - span.T @ (span @ block))[0]
        span, largest = np.vstack([span, block.T]), largest or strengths[0]
        if strengths[-SPARE_MIXTURES] <= RANK_CUTOFF * largest:
            left, values, right = _full_system(matrix @ span.T)
            return left, values, right @ span
        size = max(FIRST_SKETCH, len(span) // 4)
    return _full_system(matrix)


def _full_system(matrix: Array) -> tuple[Array, Array, Array]:
    # LAPACK is several times faster on a tall matrix than on a wide one.
    wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if wide else matrix
    try:
        left, values, right = np.linalg.svd(tall, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = svd(tall, full_matrices=False, lapack_driver="gesvd")
    if wide:
        left, right = right.T, left.T
    rank = int((values > RANK_CUTOFF * values[0]).sum())
    return left[:, :rank], values[:rank], right[:rank]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """G = left · diag(values) · right, and f = left · loads + beyond."""

    left: Array
    values: Array
    right: Array
    loads: Array
    beyond: Array

    @classmethod
    def of(cls, matrix: Array, wanted: Array) -> "Spectrum":
        left, values, right = singular_system(matrix)
        loads = left.T @ wanted
        return cls(left, values, right, loads, wanted - left @ loads)

    def loaded(self, wanted: Array) -> "Spectrum":
        """The same matrix with another right-hand side."""
        loads = self.left.T @ wanted
        return replace(self, loads=loads, beyond=wanted - self.left @ loads)

    @property
    def largest(self) -> float:
        return float(self.values.max(initial=0))

    def tikhonov(self, damping: float | Array) -> Array:
        """The modes that minimise ‖G z - f‖² + damping² ‖z‖², along the last axis."""
        return self.loads * self.values / (self.values**2 + np.asarray(damping)[..., None] ** 2)

    def residual(self, modes: Array) -> Array:
        """G z - f for these modes, along the last axis."""
        return (modes * self.values - self.loads) @ self.left.T - self.beyond

    def residual_norm(self, modes: Array) -> Array:
        """The length of the `residual`, without forming it."""
        within = np.linalg.norm(modes * self.values - self.loads, axis=-1)
        return np.hypot(within, np.linalg.norm(self.beyond))


def equilibrated(matrix: Array) -> tuple[Array, Array]:
    """Rows scaled to length 1, so that their units do not matter, and their former lengths."""
    norms = np.linalg.norm(matrix, axis=-1)
    norms[norms == 0] = 1
    return matrix / norms[..., None], norms


def least_norm(matrix: Array, wanted: Array, accuracy: float = 0.0) -> Array:
    """The shortest z with matrix z = wanted, as nearly as the matrix's `accuracy` allows."""
    matrix, norms = equilibrated(matrix)
    spectrum = Spectrum.of(matrix, wanted / norms)
    trusted = spectrum.values > accuracy * spectrum.largest
    return spectrum.tikhonov(0)[trusted] @ spectrum.right[trusted]
