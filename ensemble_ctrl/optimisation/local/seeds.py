"""Inputs to start from: a given one on the design's basis, and seeded ones of a fitting size."""

from collections.abc import Callable, Iterator

import numpy as np

from ...numerics.arrays import Array
from ...numerics.bases import legendre
from ...numerics.bases.piecewise import Piecewise, merge_times
from ..transcription import Transcription
from .tangent import Tangent

# A seeded input is a sum of this many slow cosines, or twice as many with each further seed.
FIRST_WAVES = 4
# It is scaled until it moves the members by between these shares of their error.
STIRRED = (0.2, 1.5)
MAX_SCALINGS = 24
# A guide is followed at this many times. Its share of the way is this power of that of the time.
GUIDED_TIMES, HASTE = 13, 0.3


def projected(transcription: Transcription, signal: Piecewise) -> Array:
    """The unknowns whose input is nearest to a signal, in the mean square."""
    basis, root = transcription.basis, transcription.root
    edges = merge_times(basis.edges, signal.edges[signal.edges < basis.edges[-1]])[0]
    edges, degree = edges[edges >= 0], max(basis.degree, signal.degree)
    nodes, weights = legendre.gauss(degree + 1)
    times = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    values = signal(times) * np.outer(np.diff(edges), weights).reshape(-1, 1)
    piece, share, _ = basis.signal(transcription.centre).locate(times)
    moments = np.zeros((len(basis.edges) - 1, basis.degree + 1, signal.channels))
    np.add.at(moments, piece, legendre.values(share, basis.degree)[..., None] * values[:, None])
    return root.solve(root.whiten(basis.pull_back(moments[None]))[0]) - transcription.centre


def wave(transcription: Transcription, seed: int, box: tuple[Array, Array] | None) -> Array:
    """The unknowns of a slow random input of size about 1, the same for the same seed.

    It keeps to one sign where the `box` of the samples does, and with every third seed.
    """
    edges, waves = transcription.basis.edges, FIRST_WAVES * 2 ** (seed % 3)
    amplitudes = np.random.default_rng(seed).standard_normal((waves, len(transcription.inputs)))

    def cosines(times: Array) -> Array:
        return np.cos(np.outer(times, np.arange(waves)) * np.pi / edges[-1]) @ amplitudes

    unknowns = projected(transcription, Piecewise.interpolate(cosines, edges, 1))
    values = (unknowns + transcription.centre).reshape(transcription.basis.size, -1)
    signs = np.full(values.shape[1], float(seed % 3 == 2))
    if box is not None:
        low, high = (side - transcription.centre.reshape(side.shape) for side in box)
        signs = np.where((low >= 0).all(axis=0), 1, np.where((high <= 0).all(axis=0), -1, signs))
    # A tank that is to be filled must not run dry on the way.
    return np.ravel(values + 2 * signs * np.abs(values).max(axis=0)) / np.sqrt(waves / 2)


def stirred(
    here: Tangent, direction: Array, tangent: Callable[[Array], Tangent | None]
) -> Tangent | None:
    """An input along `direction` that moves the members by about their error, in any units."""
    slope = np.linalg.norm(here.rows @ direction, axis=1).max()
    norm = np.linalg.norm(here.root.matrix @ direction)
    scale = min(here.error / slope / 2 if slope else np.inf, 10 * here.size / norm)
    low, high, found, before, stride = 0.0, np.inf, None, -1.0, 3.0
    for _ in range(MAX_SCALINGS):
        trial = tangent(here.unknowns + scale * direction)
        moved = (
            np.inf if trial is None else np.linalg.norm(trial.misses - here.misses, axis=1).max()
        )
        if moved > STIRRED[1] * here.error:
            high = scale
        else:
            found, low = trial, scale
            # Limits, or the model's own saturation, may keep any input from moving them further.
            if moved >= STIRRED[0] * here.error or 0 < moved < 1.1 * before:
                break
            before = moved
        if high < 1.5 * low:
            break
        # The scale may be off by any power of ten, so the strides grow until it is bracketed.
        bracketed, stride = low > 0 and high < np.inf, min(stride**1.5, 1e8)
        scale = np.sqrt(low * high) if bracketed else scale * stride if low else scale / stride
    return found


def guide(transcription: Transcription) -> Callable[[], tuple[Array, Array]]:
    """The equations of a few members that head straight for the target, and get near it early.

    An input that tries to follow them leads into another basin than one that minds the end alone,
    and a far cheaper one where the model would otherwise be caught on a limit cycle.
    """
    spec = transcription.spec
    members, times = spec.family.parameters.sample(3), spec.spread(0, spec.horizon, GUIDED_TIMES)
    points, left = np.tile(members, (len(times), 1)), 1 - (times / spec.horizon) ** HASTE

    def misses() -> tuple[Array, Array]:
        rows, wanted = transcription.misses(points, times.repeat(len(members)))
        first = (rows @ transcription.about - wanted)[: len(members)]
        return rows, wanted + np.concatenate(left[:, None, None] * first)

    return misses


def constants(transcription: Transcription, box: tuple[Array, Array] | None) -> Iterator[Array]:
    """No input, then steady ones of all sizes, for a model that cannot be left alone."""
    yield np.zeros(len(transcription.centre))
    if box is not None and np.isfinite(box).all():
        for share in (0.5, 0.25, 0.75, 0, 1):
            yield (box[0] + share * (box[1] - box[0])).ravel() - transcription.centre
    count = len(transcription.inputs)
    for decade in (0, 1, -1, 2, -2, 3, -3, 6, -6):
        for size in (1, 3):
            for signs in (np.ones(count), *np.eye(count)[: count * (count > 1)]):
                for sign in (1, -1):
                    yield transcription.basis.constant(sign * size * 10.0**decade * signs)
