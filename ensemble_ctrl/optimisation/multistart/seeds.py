"""Seeded inputs of the kinds from which good pulses are found."""

import numpy as np

from ...numerics.arrays import Array

# Measured on broadband pulses: inversions come from sweeps, and short excitations from slow
# waves. A long pulse needs every frequency from the start, and a weak start leads nowhere.
KINDS = ("sweep", "noise", "sweep", "waves", "sweep")
# The range of a sweep's largest frequency, in half widths of the family's band.
SWEEPS = (0.5, 4.0)


def seeded(numbers: range, size: int, inputs: int, resonances: Array, band: float) -> Array:
    """Samples (len(numbers), size, inputs) of magnitude up to about 1, each the same every time.

    `resonances` are the central member's frequencies, and `band` is how far the others' lie from
    those, both in radians per horizon.
    """
    times = (np.arange(size) + 0.5) / size - 0.5
    shapes = [_start(number, times, (inputs + 1) // 2, resonances, band) for number in numbers]
    # Two inputs share a shape, in quadrature, as those of a pulse do.
    return np.ascontiguousarray(shapes).view(float)[..., :inputs]


def _start(number: int, times: Array, count: int, resonances: Array, band: float) -> Array:
    rng, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]

    def noise(rows: int) -> Array:
        return rng.standard_normal((rows, 2 * count)).view(complex) / np.sqrt(2)

    if kind == "sweep":
        rates = (
            band
            * np.exp(rng.uniform(np.log(SWEEPS[0]), np.log(SWEEPS[1]), count))
            * rng.choice([-1, 1], count)
        )
        phases = rates * (times[:, None] - rng.normal(0, 0.2, count)) ** 2
        shape = rng.uniform(0.4, 0.9) * np.exp(1j * (phases + rng.uniform(0, 2 * np.pi, count)))
        shape += rng.uniform(0.1, 0.4) * noise(len(times))
    elif kind == "waves":
        waves = min(int(band * rng.uniform(0.4, 1.0)) + 3, len(times))
        cosines = np.cos(np.outer(times + 0.5, np.arange(waves)) * np.pi)
        shape = rng.uniform(0.4, 0.9) * cosines @ noise(waves) / np.sqrt(waves / 2)
    else:
        shape = rng.uniform(0.3, 0.7) * noise(len(times))
    # An input acts at a member's own frequencies, or at their differences.
    first, second = rng.choice(resonances, (2, count))
    carriers = first - second * (rng.uniform(size=count) < 0.3)
    shape = shape * np.exp(1j * np.outer(times, carriers))
    # The turns of several drives add up, and a start that is too strong ends in a costly optimum.
    return shape / np.maximum(np.abs(shape) / 0.95, 1) / count
