"""A primal-dual interior-point method whose Newton steps use the programme's structure.

It takes Mehrotra's predictor and corrector steps on the homogeneous embedding

    P x + q τ = Aᵀ z,    A x + b τ = s,    κ + q·x + b·z + x·P x / τ = 0,

in which τ > 0 scales a solution and κ > 0 marks a proof that there is none. The embedding
is that of Clarabel (Goulart and Chen, 2024), with the scaling of Nesterov and Todd.

It stays beside Clarabel for programmes with many dense rows, which it eliminates by dense algebra.
The benchmark `solvers` shows whole designs with a path or a quiet band to be two to three times as
fast by it.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .newton import NewtonSystem

MAX_ITERATIONS = 80
# Objectives are scaled to about 1 and needed to three digits; constraints keep their eight.
ABSOLUTE_GAP, RELATIVE_GAP, FEASIBILITY = 1e-7, 1e-6, 1e-8
# Where rounding ends the progress, a point within this factor of the tolerances still serves.
NEARLY = 100
STALLED_ITERATIONS = 5
# Variables are scaled to about 1, so a proof that all solutions exceed this shows there are none.
BEYOND_REACH = 1e7
# Where rounding spoils that proof, τ still vanishes beside κ (Andersen and Andersen, 2000).
VANISHED = 1e-10
# The share of the way to the cones' boundary that a step goes.
STEP_SHARE = 0.99
# Steps are checked against their equations once a residual has fallen to this share.
ROUNDING_SHOWS = 1e-5


class StalledError(ArithmeticError):
    """The method reached neither a solution nor a proof that there is none."""


@dataclass(frozen=True, eq=False)
class _Point:
    x: Array
    s: Array
    z: Array
    tau: float = 1.0
    kappa: float = 1.0


def minimise(system: NewtonSystem, linear: Array) -> tuple[Array, Array] | None:
    """The variables and the multipliers, or None if the constraints cannot be met."""
    best, distance, since = None, np.inf, 0
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            point = _first_point(system, linear)
            for _ in range(MAX_ITERATIONS):
                residuals = _Residuals(system, linear, point)
                if residuals.infeasible:
                    return None
                since += 1
                if residuals.distance < distance:
                    best, distance, since = point, residuals.distance, 0
                if distance <= 1 or (since >= STALLED_ITERATIONS and distance <= NEARLY):
                    break
                point = _step(system, linear, point, residuals)
    except (FloatingPointError, np.linalg.LinAlgError):
        pass  # rounding has taken the point to the boundary
    if best is None or distance > NEARLY:
        raise StalledError
    multipliers = np.empty(len(best.z))
    multipliers[system.order] = best.z / best.tau
    return best.x / best.tau, multipliers


class _Residuals:
    """How far a point is from the three equations, and from being an answer."""

    def __init__(self, system: NewtonSystem, linear: Array, point: _Point) -> None:
        x, s, z, tau = point.x, point.s, point.z, point.tau
        self.curved, pulled = system.quadratic @ x, system.adjoint(z)
        self.dual = self.curved + linear * tau - pulled
        self.primal = system.times(x) + system.offset * tau - s
        square, value, proof = x @ self.curved / tau, linear @ x, system.offset @ z
        self.gap = point.kappa + value + proof + square
        self.infeasible = np.sqrt(pulled @ pulled) * BEYOND_REACH < -proof or (
            proof < 0 and tau < VANISHED * point.kappa
        )

        primal_size = max(tau, np.abs(x).max(), np.abs(s).max())
        dual_size = max(tau, np.abs(z).max(), np.abs(self.curved).max())
        primal, dual = np.abs(self.primal).max(), np.abs(self.dual).max()
        gap = max(abs(value + proof + square), s @ z / tau)
        self.distance = max(
            primal / primal_size / FEASIBILITY,
            dual / dual_size / FEASIBILITY,
            gap / max(ABSOLUTE_GAP * tau, RELATIVE_GAP * abs(value + square / 2)),
        )
        # A step need only be accurate beside the residuals that it is to remove.
        self.slack = None
        if min(dual / dual_size, primal / primal_size) < ROUNDING_SHOWS:
            self.slack = (
                1e-2 * max(dual, 10 * FEASIBILITY * dual_size),
                1e-2 * max(primal, 10 * FEASIBILITY * primal_size),
            )


def _first_point(system: NewtonSystem, linear: Array) -> _Point:
    """The least-squares point, moved into the cones."""
    for _, cone in system.cones:
        cone.rescale(cone.unit, cone.unit)
    system.factor()
    (x,), (z,), _ = system.refined(-linear[None], -system.offset[None], None)
    s = np.zeros(len(z))
    for rows, cone in system.cones:
        s[rows] = -z[rows]
        for vector in (s[rows], z[rows]):
            vector += max(1 - 1.1 * cone.depth(vector), 0) * cone.unit
    return _Point(x, s, z)


def _step(system: NewtonSystem, linear: Array, point: _Point, residuals: _Residuals) -> _Point:
    x, s, z, tau, kappa = point.x, point.s, point.z, point.tau, point.kappa
    cones, scaled = system.cones, np.zeros(len(s))
    for rows, cone in cones:
        scaled[rows] = cone.rescale(s[rows], z[rows])
    system.factor()
    mean = (s @ z + tau * kappa) / (sum(cone.degree for _, cone in cones) + 1)

    # The response to τ is the point itself plus a small part, and only that part is solved for.
    top, bottom = -residuals.dual, -residuals.primal
    xs, zs, ws = system.refined(
        np.array([top, top]), np.array([bottom - s, bottom - 2 * s]), residuals.slack
    )
    x_tau, z_tau, w_tau = (x + xs[1]) / tau, (z + zs[1]) / tau, (scaled + ws[1]) / tau
    stiffness = kappa / tau + xs[1] @ (system.quadratic @ xs[1]) / tau**2 + w_tau @ w_tau
    slope = linear + 2 * residuals.curved / tau

    def completed(
        dx: Array, dz: Array, dw: Array, total: Array, share: float, product: float
    ) -> tuple[float, float, Array, float]:
        """The changes of τ, of κ and of the scaled (s, z), and one over the longest step."""
        d_tau = share * residuals.gap + product / tau + slope @ dx + system.offset @ dz
        d_tau /= stiffness
        d_kappa = (product - kappa * d_tau) / tau
        dw = dw + d_tau * w_tau
        pair = np.array([total - dw, dw])
        nearest = [cone.approach(pair[:, rows]) for rows, cone in cones]
        return d_tau, d_kappa, pair, max(-d_tau / tau, -d_kappa / kappa, *nearest)

    d_tau, d_kappa, pair, approach = completed(xs[0], zs[0], ws[0], -scaled, 1, -tau * kappa)
    centring = (1 - 1 / max(approach, 1)) ** 3
    share, total = 1 - centring, -scaled
    bottom = share * bottom
    for rows, cone in cones:
        total[rows] += cone.correction(pair[0, rows], pair[1, rows], centring * mean)
        bottom[rows] += cone.times(total[rows])
    (dx,), (dz,), (dw,) = system.refined(share * top[None], bottom[None], residuals.slack)
    product = centring * mean - tau * kappa - d_tau * d_kappa
    d_tau, d_kappa, pair, approach = completed(dx, dz, dw, total, share, product)

    length, ds = STEP_SHARE / max(approach, STEP_SHARE), np.zeros(len(s))
    for rows, cone in cones:
        ds[rows] = cone.times(pair[0, rows])
    return _Point(
        x + length * (dx + d_tau * x_tau),
        s + length * ds,
        z + length * (dz + d_tau * z_tau),
        tau + length * d_tau,
        kappa + length * d_kappa,
    )
