"""Steps for stiff members: the Radau IIA method with seven stages, on a batch.

The changes Z_i at the stages are those of a polynomial P of degree 7 that meets the equation there:
Σ d_ij Z_j = h f(t + c_i h, x + Z_i). In the eigenvectors of D = (d_ij), with eigenvalues μ, the
simplified Newton iteration needs only the n by n matrices (μ - h J)⁻¹, where J = ∂f/∂x. One call of
the model serves all stages. The error is the defect h f(x + P) - P' at the start and in the middle,
damped by such a matrix, so it holds for P between the stages too (Hairer and Wanner, Solving
Ordinary Differential Equations II, section IV.8).

SciPy's implicit solvers would give all members one step size, and have no dense output that many
members could keep.
"""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.special import roots_jacobi

from ..arrays import Array, batches
from . import differences
from .runge_kutta import EXPLICIT
from .steps import INSET, Equations, Steps

STAGES = 7
# Newton's method ends once its correction is this share of the allowed error. What is left after
# the most iterations counts as error, and so shortens the step.
CONVERGED, MAX_ITERATIONS = 0.1, 10
# Steps of up to this many time constants are explicit: well within the stable 6, and far cheaper.
EXPLICIT_REACH = 4.0

_NODES = np.append((roots_jacobi(STAGES - 1, 1, 0)[0] + 1) / 2, 1)
_CHECKS = np.array([0, (_NODES[2] + _NODES[3]) / 2])
_SHARES = np.clip(np.append(_NODES, _CHECKS), INSET, 1 - INSET)
# From the Z_j to P and to P' at the stages, then at the checks; and to P's coefficients.
_LAGRANGE = BarycentricInterpolator(
    np.append(0, _NODES), np.eye(STAGES + 1, STAGES, k=-1), rng=np.random.default_rng(0)
)
_VALUES = _LAGRANGE(np.append(_NODES, _CHECKS))
_SLOPES = _LAGRANGE.derivative(np.append(_NODES, _CHECKS))
_POWERS = np.linalg.inv(_NODES[:, None] ** np.arange(1, STAGES + 1))


def _eigensystem() -> tuple[Array, Array, Array]:
    """D's real eigenvalue, one of each conjugate pair, and the maps to and from their modes."""
    values, vectors = np.linalg.eig(_SLOPES[:STAGES])
    kept = np.argsort(values.imag)[STAGES // 2 :]
    twice = np.where(values[kept].imag > 0, 2, 1)
    return values[kept], np.linalg.inv(vectors)[kept], vectors[:, kept] * twice


_EIGENVALUES, _TO_MODES, _FROM_MODES = _eigensystem()


class Switching:
    """Takes each step by Radau's method if an explicit one would be unstable, and else by DOP853.

    Every breakpoint of the input starts a fast transient, and explicit steps follow that best.
    """

    def advance(self, rates: Equations, steps: Steps) -> tuple[Array, Array]:
        change, estimates = np.empty(steps.x.shape), np.zeros((2, *steps.x.shape))
        for own, jacobians in _sorted(rates, steps):
            if jacobians is None:
                change[:, own], estimates[..., own] = EXPLICIT.advance(rates, steps[own])
            else:
                stages, estimates[0][:, own] = _collocated(rates, steps[own], jacobians)
                change[:, own] = stages[-1]
        return change, estimates

    def interpolants(self, rates: Equations, steps: Steps) -> Array:
        series = np.empty((STAGES, *steps.x.shape))
        for own, jacobians in _sorted(rates, steps):
            if jacobians is None:
                series[..., own] = EXPLICIT.interpolants(rates, steps[own])
            else:
                series[..., own] = _mixed(_POWERS, _collocated(rates, steps[own], jacobians)[0])
        return series


STIFF = Switching()


def scaled_jacobians(rates: Equations, steps: Steps) -> Array:
    """h J at the start of each step, shape (B, n, n); zero where it does not exist."""
    (t,), (u,) = steps.stages(np.full(1, INSET))
    deltas = rates.precision**0.5 * np.abs(steps.x) + steps.allowed
    slopes = differences.jacobians(rates, t, steps.x, u, steps.p, deltas)[1]
    return np.where(np.isfinite(slopes), slopes, 0) * steps.h[:, None, None]


def _sorted(rates: Equations, steps: Steps) -> Iterator[tuple[Array, Array | None]]:
    """Batches of steps: the mild ones, and the stiff ones with their h J."""
    for part in batches(len(steps.t), 4 * STAGES * len(steps.x) ** 2):
        jacobians = scaled_jacobians(rates, steps[part])
        # The sums of the eigenvalues and of their squares tell the largest well enough.
        first, second = np.einsum("bii->b", jacobians), np.einsum("bij,bji->b", *[jacobians] * 2)
        stiff = np.maximum(first**2, np.abs(second)) > EXPLICIT_REACH**2
        if not stiff.all():
            yield part.start + np.flatnonzero(~stiff), None
        if stiff.any():
            yield part.start + np.flatnonzero(stiff), jacobians[stiff]


def _collocated(rates: Equations, steps: Steps, jacobians: Array) -> tuple[Array, Array]:
    """The changes Z (stages, n, B), and the error (n, B)."""
    n, count = steps.x.shape
    stages = np.zeros((STAGES, n, count))
    try:
        inverses = np.linalg.inv(_EIGENVALUES[:, None, None, None] * np.eye(n) - jacobians)
    except np.linalg.LinAlgError:  # μ is lost in the rounding of h J, so the step has to be shorter
        return stages, np.full((n, count), np.inf)
    inverses = np.ascontiguousarray(inverses.transpose(0, 2, 3, 1))
    times, inputs = steps.stages(_SHARES)
    t, u, p = times.ravel(), np.hstack(list(inputs)), np.tile(steps.p, len(times))
    for _ in range(MAX_ITERATIONS):
        x = (steps.x + _mixed(_VALUES, stages)).swapaxes(0, 1).reshape(n, -1)
        slopes = rates(t, x, u, p).reshape(n, -1, count).swapaxes(0, 1)
        defects = steps.h * slopes - _mixed(_SLOPES, stages)
        modes = np.einsum("kijb,kjb->kib", inverses, _mixed(_TO_MODES, defects[:STAGES]))
        correction = _mixed(_FROM_MODES, modes).real
        stages += correction
        left = np.abs(correction).max(axis=0)
        if not (left > CONVERGED * steps.allowed).any():
            break
    errors = np.einsum("ijb,kjb->kib", inverses[0].real, defects[STAGES:])
    return stages, np.abs(errors).max(axis=0) + left


def _mixed(weights: Array, arrays: Array) -> Array:
    """Weighted sums along the first axis."""
    return (weights @ arrays.reshape(len(arrays), -1)).reshape(-1, *arrays.shape[1:])
