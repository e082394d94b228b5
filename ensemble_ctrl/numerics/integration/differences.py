"""Derivatives of a model, and of its steps, by finite differences in one batch."""

import numpy as np

from ..arrays import Array, batches
from ..bases.piecewise import Piecewise
from .paths import Equations, Steps
from .runge_kutta import Tableau

# Rounding is weighed as if it were this much larger: terms that cancel in a model magnify it.
CANCELLATION = 100


def nudges(sizes: Array, values: Array, precision: float) -> Array:
    """Steps for variables that range over `sizes`, and are as large as `values`."""
    sizes = np.where(sizes > 0, sizes, np.where(values > 0, values, 1.0))
    return np.sqrt(CANCELLATION * precision * sizes * np.maximum(sizes, values))


def steps_for(signal: Piecewise, x: Array, precision: float) -> Array:
    """Steps for each state and input, given the states (n, nodes, N) on some paths."""
    u, top, bottom = signal.coefficients, x.max(axis=(1, 2)), x.min(axis=(1, 2))
    swings = np.append(top - bottom, np.abs(u - u[:1]).max(axis=(0, 1)))
    values = np.append(np.maximum(top, -bottom), np.abs(u).max(axis=(0, 1)))
    return nudges(np.maximum(swings, 1e-2 * values), values, precision)


def jacobians(
    equations: Equations, t: Array, x: Array, u: Array, p: Array, deltas: Array
) -> tuple[Array, Array]:
    """The values (rows, B), and their derivatives (B, rows, k) by the first k states and inputs.

    `deltas` (k,) are the steps.
    """
    n, count, joined = len(x), len(deltas) + 1, np.vstack([x, u])
    shifts = np.eye(len(joined), count, k=1) * np.append(0, deltas)
    parts = []
    for part in batches(len(t), 4 * count * len(joined)):
        moved = (joined[:, None, part] + shifts[:, :, None]).reshape(len(joined), -1)
        found = equations(np.tile(t[part], count), moved[:n], moved[n:], np.tile(p[:, part], count))
        parts.append(found.reshape(len(found), count, -1))
    values = np.concatenate(parts, axis=2)
    return values[:, 0], ((values[:, 1:] - values[:, :1]) / deltas[:, None]).transpose(2, 0, 1)


def transitions(
    rates: Equations, method: Tableau, signal: Piecewise, steps: Steps, deltas: Array
) -> tuple[Array, Array]:
    """The steps' ends (n, B), and their derivatives (B, n, k) by the starts and the input's series.

    `deltas` has a step for each state, and unless only those matter, for each input.
    """
    n, m = len(steps.x), signal.channels
    terms = signal.degree + 1 if len(deltas) > n else 0
    deltas = np.concatenate([deltas[:n], np.tile(deltas[n:], terms)])
    count, result = len(deltas) + 1, np.empty((len(steps.t), n, len(deltas)))
    ends = steps.x.copy()
    shifts = np.eye(n, count, k=1) * np.append(0, deltas)
    # Small batches stay in the cache through the model's many temporary arrays.
    for part in batches(len(steps.t), 64 * count * n):
        some = steps[part]
        times, inputs = some.stages(signal, method.c[: len(method.b)])
        moved = inputs[:, :, None].repeat(count, axis=2)
        for j, shape in enumerate(some.shapes(signal, times)[:terms]):
            for i in range(m):
                moved[:, i, 1 + n + j * m + i] += deltas[n + i] * shape
        x = (some.x[:, None] + shifts[:, :, None]).reshape(n, -1)
        wide = Steps(some.t, np.tile(some.h, count), x, np.tile(some.p, count), some.piece)
        change = method.increments(
            rates, wide, np.tile(times, count), moved.reshape(len(times), m, -1)
        ).reshape(n, count, -1)
        result[part] = ((change[:, 1:] - change[:, :1]) / deltas[:, None]).transpose(2, 0, 1)
        ends[:, part] += change[:, 0]
    result[:, range(n), range(n)] += 1
    return ends, result


def eigenvalues(rates: Equations, t: Array, x: Array, u: Array, p: Array, deltas: Array) -> Array:
    """The eigenvalues (B, n) of the derivative by the states; zero where it does not exist."""
    matrices = jacobians(rates, t, x, u, p, deltas[: len(x)])[1]
    matrices[~np.isfinite(matrices).all(axis=(1, 2))] = 0
    return np.linalg.eigvals(matrices).astype(complex)
