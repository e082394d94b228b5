"""Exact rotations of many spins under a held field, as Cayley-Klein pairs.

The pair (a, b) stands for the matrix [[a, -b̄], [b, ā]] of SU(2), and a vector for its transverse
part x + iy and its z. In step k, spin n turns about the vector

    widths[k] · (gains[n] · ux[k], gains[n] · uy[k], offsets[n]).

Arrays have the steps along their first axis and the spins along their second. Steps are multiplied
pairwise, level by level, so K of them take log₂ K passes of NumPy rather than K.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array

Pair = tuple[Array, Array]

# Steps times spins in one block, whose work arrays then stay in a cache of about 1 MB.
BLOCK = 2**14
# With fewer spins than this in a block, NumPy spends its time on starting rows.
LEAST_SPINS = 32
# Added to a squared angle, so that sin θ / θ needs no case for zero. Single precision holds it.
TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Spins:
    offsets: Array  # (N,)
    gains: Array  # (N,)

    def blocks(self, steps: int) -> Iterator[tuple[slice, "Spins"]]:
        count = len(self.offsets)
        most = max(BLOCK * 8 // self.offsets.itemsize // max(steps, 1), LEAST_SPINS)
        size = -(-count // -(-count // most))
        for first in range(0, count, size):
            part = slice(first, first + size)
            yield part, Spins(self.offsets[part], self.gains[part])


class Steps:
    """The rotation of each spin in each step, in the precision of the arguments.

    `widths` has shape (K,), and `samples` (K, 2).
    """

    def __init__(self, spins: Spins, widths: Array, samples: Array) -> None:
        self._gains, self._widths = spins.gains, widths
        # Half the rotation vector is (gains · field, z).
        self._field = (samples[:, 0] + 1j * samples[:, 1]) * (widths / 2)
        self._z = np.multiply.outer(widths / 2, spins.offsets)
        squares = np.multiply.outer(np.abs(self._field) ** 2, spins.gains**2)
        squares += self._z**2
        squares += TINY
        angles = np.sqrt(squares)
        self._squares, self._cosine, self._sinc = squares, np.cos(angles), np.sin(angles)
        self._sinc /= angles
        a = np.empty(angles.shape, self._field.dtype)
        a.real = self._cosine
        np.multiply(self._sinc, -self._z, out=a.imag)
        b = (self._sinc * spins.gains).astype(a.dtype)
        b *= -1j * self._field[:, None]
        # Each level holds the products of neighbours in the level before it.
        self._levels = [(a, b)]
        while len(a) > 1:
            a, b = _paired(a, b)
            self._levels.append((a, b))

    @property
    def total(self) -> Pair:
        """The rotation over all steps, (N,)."""
        a, b = self._levels[-1]
        return a[0], b[0]

    def before(self, start: Pair | None = None) -> Pair:
        """The rotation (K, N) up to the beginning of each step, following the rotation `start`."""
        total = self._levels[-1][0]
        a, b = (np.ones_like(total), np.zeros_like(total)) if start is None else start
        a, b = a.reshape(1, -1), b.reshape(1, -1)
        for own_a, own_b in self._levels[-2::-1]:
            pairs = len(own_a) // 2
            finer_a, finer_b = np.empty_like(own_a), np.empty_like(own_b)
            finer_a[::2], finer_b[::2] = a, b
            first = own_a[: 2 * pairs : 2], own_b[: 2 * pairs : 2]
            compose(first, (a[:pairs], b[:pairs]), (finer_a[1::2], finer_b[1::2]))
            a, b = finer_a, finer_b
        return a, b

    def slopes(self, torques: Array) -> Array:
        """The derivatives (N, K, 2) of `torques` · φ, where φ is a small turn added at the end."""
        across, along = self._means(torques)
        along *= self._field[:, None] * self._gains
        across += along
        across *= np.multiply.outer(self._widths, self._gains)
        return across.view(self._z.dtype).reshape(*across.shape, 2).swapaxes(0, 1)

    def gradient(self, torques: Array) -> Array:
        """The sum (K, 2) of `slopes` over the spins."""
        across, along = self._means(torques)
        gains = self._gains.astype(across.dtype)
        total = (across @ gains + self._field * (along @ gains**2)) * self._widths
        return total.view(self._z.dtype).reshape(-1, 2)

    def _means(self, torques: Array) -> Pair:
        """Carry `torques` (N, 3) back along the run, and average them over each step.

        The transverse part of that mean is the first result plus gains · field times the second.
        """
        a, b = self.before(compose(inverse(self.total), _spinor(torques, self._field.dtype)))
        across = a.conj()
        z = (across * a).real - (b.conj() * b).real
        across *= b
        across += across
        sinc = self._sinc
        parallel = (across * self._field.conj()[:, None]).real * self._gains
        parallel += self._z * z
        parallel *= 1 - sinc * self._cosine
        along = np.empty_like(across)
        np.divide(parallel, self._squares, out=along.real)
        z *= sinc
        np.multiply(z, -sinc, out=along.imag)
        across *= self._levels[0][0].conj()
        across *= sinc
        return across, along


def compose(later: Pair, earlier: Pair, out: Pair | tuple[None, None] = (None, None)) -> Pair:
    """One rotation after another."""
    a = np.multiply(later[0], earlier[0], out=out[0])
    b = np.multiply(later[1], earlier[0], out=out[1])
    work = later[1].conj() * earlier[1]
    a -= work
    np.multiply(later[0].conj(), earlier[1], out=work)
    b += work
    return a, b


def inverse(pair: Pair) -> Pair:
    return pair[0].conj(), -pair[1]


def _paired(a: Array, b: Array) -> Pair:
    """The products of steps 0 and 1, 2 and 3, and so on; an odd one at the end stays as it is."""
    pairs, odd = divmod(len(a), 2)
    earlier, later = ((a[k : 2 * pairs : 2], b[k : 2 * pairs : 2]) for k in (0, 1))
    if not odd:
        return compose(later, earlier)
    both = np.empty((2, pairs + 1, a.shape[1]), a.dtype)
    compose(later, earlier, (both[0, :-1], both[1, :-1]))
    both[0, -1], both[1, -1] = a[-1], b[-1]
    return both[0], both[1]


def _spinor(vectors: Array, kind: np.dtype) -> Pair:
    """A multiple of a rotation that takes (0, 0, 1) to each of the vectors (N, 3)."""
    across, z = vectors[:, 0] + 1j * vectors[:, 1], vectors[:, 2]
    # Dividing by the larger of the two entries loses nothing at either pole.
    larger = np.sqrt((np.hypot(np.abs(across), z) + np.abs(z)) / 2)
    smaller = across / np.where(larger > 0, 2 * larger, 1)
    north = z >= 0
    a, b = np.where(north, larger, smaller.conj()), np.where(north, smaller, larger)
    return a.astype(kind), b.astype(kind)


def path(spins: Spins, widths: Array, samples: Array, keep: Array) -> Array:
    """The pairs (2, len(keep), N) after each of the increasing numbers of steps in `keep`."""
    result = np.empty((2, len(keep), len(spins.offsets)), dtype=complex)
    result[0], result[1] = 1, 0
    # Long runs go in stretches, so that time and memory stay in proportion to their length.
    stretch = BLOCK // min(len(spins.offsets), LEAST_SPINS)
    for part, some in spins.blocks(min(len(widths), stretch)):
        so_far = np.ones(len(some.gains), dtype=complex), np.zeros(len(some.gains), dtype=complex)
        for first in range(0, len(widths), stretch):
            span = slice(first, min(first + stretch, len(widths)))
            steps = Steps(some, widths[span], samples[span])
            inside = slice(*np.searchsorted(keep, [span.start, span.stop]))
            if inside.stop > inside.start:
                result[:, inside, part] = [
                    own[keep[inside] - first] for own in steps.before(so_far)
                ]
            so_far = compose(steps.total, so_far)
        result[:, np.searchsorted(keep, len(widths)) :, part] = np.array(so_far)[:, None]
    return result


def turn(pair: Pair | Array, vectors: Array) -> Array:
    """The vectors (..., 3) after these rotations (...)."""
    a, b = pair[0].conj(), pair[1]
    across, z = vectors[..., 0] + 1j * vectors[..., 1], vectors[..., 2]
    kept, swapped = a * across + b * z, a * z - b * across.conj()
    result = np.empty((*kept.shape, 3))
    turned = a * kept + b * swapped
    result[..., 0], result[..., 1] = turned.real, turned.imag
    result[..., 2] = (a.conj() * swapped - b.conj() * kept).real
    return result


def from_quaternion(quaternion: Array) -> Pair:
    """The pair for (x, y, z, w), as SciPy orders them."""
    x, y, z, w = quaternion
    return np.array(w - 1j * z), np.array(y - 1j * x)


def rotation_vector(pair: Pair | Array, signs: Array | float | None = None) -> Array:
    """Axis times angle (..., 3).

    A pair and its negative are one rotation, and by default the angle is the lesser, at most π.
    Given `signs`, it is that of the pair times them, up to 2π.
    """
    a, b = pair[0], pair[1]
    signs = np.where(a.real < 0, -1, 1) if signs is None else signs
    axis = np.stack([-b.imag, b.real, -a.imag], axis=-1).astype(float)
    sine = np.sqrt(np.einsum("...c,...c->...", axis, axis) + TINY)
    return axis * (2 * signs * np.arctan2(sine, signs * a.real) / sine)[..., None]


def torques_for(vectors: Array, weights: Array) -> Array:
    """The torques (N, 3) with which a small turn changes `weights` · the rotation `vectors`."""
    squares = np.einsum("nc,nc->n", vectors, vectors)[:, None] + TINY
    half = np.sqrt(squares) / 2
    share = half / np.tan(half)
    parallel = np.einsum("nc,nc->n", vectors, weights)[:, None] * (1 - share) / squares
    return share * weights + parallel * vectors + cross(vectors, weights) / 2


def cross(left: Array, right: Array) -> Array:
    """As `np.cross` for (N, 3), at a fraction of its overhead."""
    after, before = [1, 2, 0], [2, 0, 1]
    return left[:, after] * right[:, before] - left[:, before] * right[:, after]
