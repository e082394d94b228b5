"""Explicit Runge-Kutta steps on a batch, with the coefficients of SciPy's solvers."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import DOP853, RK45

from ..arrays import Array, batches
from ..bases.piecewise import Piecewise, time_rounding
from .paths import Equations, Paths, Steps

# Stages at a step's ends lie this far inside it, for models that switch at a breakpoint.
INSET = 1e-12


@dataclass(frozen=True, eq=False)
class Tableau:
    """Stage i is taken at the share `c[i]` of the step, at x + h Σ a[i, j] k_j."""

    a: Array
    b: Array  # the step needs only the first len(b) stages
    c: Array
    order: int  # the power of h in the error estimate
    estimators: Array  # (1 or 2, stages): the error, and a cruder one that calibrates it
    dense: Array  # (stages, powers): the weights inside the step, by powers of its share from 1 on

    def slopes(self, rates: Equations, steps: Steps, times: Array, inputs: Array) -> Array:
        """h k_j, shape (stages, n · B), for as many stages as there are times."""
        x, shape = steps.x, steps.x.shape
        slopes = np.empty((len(times), *shape))
        flat = slopes.reshape(len(times), -1)
        for i, (t, u) in enumerate(zip(times, inputs, strict=True)):
            state = x + (self.a[i, :i] @ flat[:i]).reshape(shape) if i else x
            np.multiply(rates(t, state, u, steps.p), steps.h, out=slopes[i])
        return flat

    def increments(self, rates: Equations, steps: Steps, times: Array, inputs: Array) -> Array:
        """By how much the states (n, B) change."""
        return (self.b @ self.slopes(rates, steps, times, inputs)).reshape(steps.x.shape)

    def ends(self, rates: Equations, signal: Piecewise, steps: Steps) -> Array:
        """The states (n, B) after the steps."""
        return steps.x + self.increments(rates, steps, *steps.stages(signal, self.c[: len(self.b)]))

    def advance(self, rates: Equations, signal: Piecewise, steps: Steps) -> tuple[Array, Array]:
        """The states (n, B) after the steps, and the estimates (1 or 2, n, B) of their errors."""
        slopes = self.slopes(rates, steps, *steps.stages(signal, self.c[: len(self.estimators.T)]))
        change = (self.b @ slopes[: len(self.b)]).reshape(steps.x.shape)
        return steps.x + change, np.abs(self.estimators @ slopes).reshape(-1, *steps.x.shape)


def scaled_errors(estimates: Array, allowed: Array) -> Array:
    """Each state's error (n, B) as a share of what is allowed."""
    shares = estimates / allowed
    if len(shares) == 1:
        return shares[0]
    fine, crude = shares.max(axis=1)
    return shares[0] * (fine / (np.hypot(fine, 0.1 * crude) + 1e-300))


def _tableau(rows: list[Array], b: Array, c: Array, order: int, *weights: Array) -> Tableau:
    a = np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])
    return Tableau(a, b, np.clip(c, INSET, 1 - INSET), order, *weights)


def _eighth() -> Tableau:
    rows = [*DOP853.A, DOP853.B, *DOP853.A_EXTRA]
    whole, first, last = np.pad(DOP853.B, (0, 4)), np.eye(16)[0], np.eye(16)[12]
    # Dormand and Prince nest the interpolant in factors that are θ and 1 - θ in turn.
    factor, dense = Polynomial([1.0]), np.zeros((16, 7))
    for k, weights in enumerate([whole, first - whole, 2 * whole - first - last, *DOP853.D]):
        factor *= Polynomial([1, -1] if k % 2 else [0, 1])
        dense[:, : k + 1] += np.outer(weights, factor.coef[1:].astype(float))
    c = np.concatenate([DOP853.C, [1], DOP853.C_EXTRA])
    return _tableau(rows, DOP853.B, c, 8, np.array([DOP853.E5, DOP853.E3])[:, :12], dense)


_CLASSICAL = [np.array(row) for row in ([0], [0.5], [0, 0.5], [0, 0, 1])]
# The classical method serves for derivatives alone, so it has no estimate and no interpolant.
FOURTH = _tableau(
    _CLASSICAL, np.array([1, 2, 2, 1]) / 6, np.array([0, 0.5, 0.5, 1]), 4, *np.zeros((2, 0, 4))
)
FIFTH = _tableau([*RK45.A, RK45.B], RK45.B, np.append(RK45.C, 1), 5, RK45.E[None], RK45.P)
EIGHTH = _eighth()


def sample(rates: Equations, method: Tableau, paths: Paths, times: Array) -> Array:
    """The states (N, len(times), n), by the method's interpolant between the nodes."""
    slack, count = time_rounding(paths.signal.edges), paths.t.shape[1]
    nodes, members = paths.nodes_before(times + slack), np.arange(count)
    states = paths.x.transpose(1, 2, 0)[nodes, members]
    beyond = times[:, None] - paths.t[nodes, members]
    inside = np.flatnonzero(beyond > slack)
    owners = (nodes * count + members).ravel()[inside]
    flat, n = states.reshape(-1, len(paths.x)), len(paths.x)
    for part in batches(len(inside), 16 * n):
        needed, which = np.unique(owners[part], return_inverse=True)
        steps = paths.steps[needed]
        slopes = method.slopes(rates, steps, *steps.stages(paths.signal, method.c))
        series = (method.dense.T @ slopes).reshape(-1, n, len(needed))
        shares, change = beyond.ravel()[inside[part]] / steps.h[which], np.zeros((n, len(which)))
        for term in series[::-1]:
            change += term.take(which, axis=1)
            change *= shares
        flat[inside[part]] += change.T
    return flat.reshape(states.shape).swapaxes(0, 1)
