"""The design problems on finitely many moments, as well-scaled cone programmes.

The misses G_k w - f_k enter through the leading singular vectors of G alone. Without limits those
modes are the only variables, centred on a Tikhonov solution. With limits the samples are variables
too, and equalities tie the modes to them, so that the cost grows linearly with the samples.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .allowed import Allowed, Prices
from .arrays import EPS, Array
from .conic import ConeProgramme
from .spectrum import Spectrum
from .time_basis import EnergyRoot

# The least error is sought only down to this share of what the input could do to the states. Below
# it lies rounding, or with limits the solver's tolerance on the equalities.
FLOOR = 3e-14
FLOOR_WITH_LIMITS = 1e-12
# Among inputs of nearly least error within limits, this share of the error buys less energy.
THRIFT = 1e-3


@dataclass(frozen=True, eq=False)
class Solution:
    unknowns: Array
    error: float  # the largest miss at a moment
    floor: float  # below which that is not minimised
    multipliers: Array  # (K, r), of the misses, per unit of the objective
    prices: Prices  # of the limits, per unit of the objective


@dataclass(frozen=True, eq=False)
class _Frame:
    """Variables x: misses / level = misses x[first:] + misses0, and L w = energy x + energy0."""

    cones: ConeProgramme
    level: float
    first: int
    misses: Array
    misses0: Array
    energy: Any
    energy0: Array
    scales: Array | None  # with limits, w = scales · x[:first]


class Programme:
    """Misses `rows @ w - wanted`, shape (K, r), for unknowns w that are `allowed`, if that is given."""

    def __init__(
        self, rows: Array, wanted: Array, root: EnergyRoot, allowed: Allowed | None
    ) -> None:
        self.rows, self.wanted, self.root, self.allowed = rows, wanted, root, allowed
        self.spectrum = Spectrum.of(root.whiten(rows.reshape(wanted.size, -1)), wanted.ravel())
        self.size = float(np.linalg.norm(wanted, axis=1).max())
        self._gain = self.spectrum.largest / np.sqrt(len(wanted)) or 1.0

    def unlimited(self) -> "Programme":
        """The same misses without any limits."""
        if self.allowed is None:
            return self
        other = copy.copy(self)
        other.allowed = None
        return other

    def least_energy(self, tol: float) -> Solution | None:
        """The least energy with every miss within `tol`; None if there is no such input."""
        if self.allowed is None and self.size <= tol:
            return self._solution(np.zeros(self.rows.shape[2]), 0 * self.wanted, Prices({}))
        if np.linalg.norm(self.spectrum.beyond) > tol * np.sqrt(len(self.wanted)):
            return None
        damping = self._damping(tol)
        frame = self._frame(tol, damping)
        weight = (damping / tol) ** 2 if frame.scales is None else self._norm_guess(damping) ** -2
        return self._solve(frame, weight, "within")

    def least_error(self, hint: float = 0.0) -> Solution | None:
        """The least largest miss, expected near `hint`; None if the limits allow no input."""
        if self.allowed is None:
            damping = FLOOR * self._gain
            modes = self.spectrum.tikhonov(damping)
            level = self._largest(self.spectrum.residual(modes)) + damping * np.linalg.norm(modes)
            level = max(level, FLOOR * self.size) or 1.0
            return self._solve(self._frame(level, damping), (damping / level) ** 2, "largest")
        level = hint or 1e-3 * self.size or 1.0
        reach = self._reach()
        for _ in range(6):
            weight = max((FLOOR_WITH_LIMITS * self._gain / level) ** 2, THRIFT / reach**2)
            solution = self._solve(self._frame(level, self._damping(level)), weight, "largest")
            if solution is None:
                return None
            # The solver's tolerances are relative to the level, so it has to be about right.
            found = max(solution.error + solution.floor, FLOOR_WITH_LIMITS * self.size) or level
            if 1e-3 < found / level < 1e3:
                break
            level = max(found, 1e-4 * level)
        return solution

    def least_squares(self, penalty: float) -> Solution | None:
        """The least sum of squared misses plus `penalty` times the energy."""
        damping = np.sqrt(penalty)
        modes = self.spectrum.tikhonov(damping)
        if self.allowed is None:
            unknowns = self.root.solve(modes @ self.spectrum.right)
            return self._solution(unknowns, 0 * self.wanted, Prices({}))
        level = np.hypot(
            np.linalg.norm(self.spectrum.residual(modes)), damping * np.linalg.norm(modes)
        )
        level = max(level, 1e-4 * np.linalg.norm(self.wanted)) or 1.0
        return self._solve(self._frame(level, damping), penalty / level**2, "squares")

    def _largest(self, residuals: Array) -> Any:
        shaped = residuals.reshape(*residuals.shape[:-1], *self.wanted.shape)
        return np.linalg.norm(shaped, axis=-1).max(axis=-1)

    def _damping(self, level: float) -> float:
        """The strongest damping whose Tikhonov solution misses by `level`, or by nearly the least."""
        dampings = (self.spectrum.largest or 1.0) * np.logspace(0, -15, 61)
        misses = self._largest(self.spectrum.residual(self.spectrum.tikhonov(dampings)))
        return float(dampings[np.argmax(misses <= max(level, 1.2 * misses.min()))])

    def _reach(self) -> float:
        """A bound on ‖L w‖ within the limits."""
        assert self.allowed is not None
        corner, ball = (
            np.maximum(np.abs(self.allowed.low), np.abs(self.allowed.high)),
            self.allowed.ball,
        )
        in_box = (
            np.linalg.norm(abs(self.root.matrix) @ corner) if np.isfinite(corner).all() else np.inf
        )
        in_ball = np.inf if ball is None else ball.radius + np.linalg.norm(ball.offset)
        return float(min(in_box, in_ball)) or 1 / self._gain

    def _norm_guess(self, damping: float) -> float:
        """About how large ‖L w‖ will be within the limits."""
        assert self.allowed is not None
        forced = np.linalg.norm(self.root.matrix @ np.clip(0, self.allowed.low, self.allowed.high))
        guess = max(float(np.linalg.norm(self.spectrum.tikhonov(damping))), float(forced))
        return min(guess or 1 / self._gain, self._reach())

    def _frame(self, level: float, damping: float) -> _Frame:
        spectrum = self.spectrum
        # One spare variable at the end stands for the largest miss.
        if self.allowed is None:
            centre = spectrum.tikhonov(damping)
            steps = level / np.hypot(spectrum.values, damping)
            cones = ConeProgramme(len(steps) + 1)
            misses = spectrum.left * (spectrum.values * steps / level)
            energy = cones.widened(sparse.diags_array(steps))
            return _Frame(
                cones, level, 0, misses, spectrum.residual(centre) / level, energy, centre, None
            )

        norm, count = self._norm_guess(damping), self.rows.shape[2]
        typical = norm / np.linalg.norm(self.root.matrix @ np.ones(count))
        widest = np.maximum(np.abs(self.allowed.low), np.abs(self.allowed.high))
        scales = np.clip(widest, 1e-3 * typical, typical)
        # A mode that even a far larger input would hardly excite is left to the verifier.
        felt = spectrum.values * min(1e4 * norm, self._reach()) > 1e-5 * level
        cones = ConeProgramme(count + int(felt.sum()) + 1)
        ties = (
            (spectrum.right[felt] @ self.root.matrix)
            * scales
            * (spectrum.values[felt, None] / level)
        )
        sizes = np.maximum(np.linalg.norm(ties, axis=1), 1) ** 0.5
        cones.zero(
            np.hstack([ties, -np.eye(len(ties))]) / sizes[:, None],
            -spectrum.loads[felt] / level / sizes,
        )
        beyond = spectrum.beyond + spectrum.left[:, ~felt] @ spectrum.loads[~felt]
        energy = cones.widened(self.root.matrix @ sparse.diags_array(scales))
        return _Frame(
            cones,
            level,
            count,
            spectrum.left[:, felt],
            -beyond / level,
            energy,
            np.zeros(count),
            scales,
        )

    def _solve(self, frame: _Frame, weight: float, aim: str) -> Solution | None:
        """Minimise `weight` times the energy with the misses "within" the level, or plus the
        "largest" miss, or plus their "squares"."""
        cones, (count, r) = frame.cones, self.wanted.shape
        quadratic = 2 * weight * (frame.energy.T @ frame.energy)
        linear = 2 * weight * (frame.energy.T @ frame.energy0)
        diagonal = np.zeros(cones.size)
        if aim == "squares":
            # The singular vectors are orthonormal, and orthogonal to what lies beyond them.
            diagonal[frame.first :] = 2
        else:
            block = np.zeros((count, r + 1, frame.misses.shape[1] + 1))
            block[:, 1:, :-1] = frame.misses.reshape(count, r, frame.misses.shape[1])
            offset = np.insert(frame.misses0.reshape(count, r), 0, aim == "within", axis=1)
            if aim == "largest":
                block[:, 0, -1] = linear[-1] = 1
            else:
                diagonal[-1] = 1
            where = cones.norms(
                cones.widened(block.reshape(offset.size, -1), frame.first), offset.ravel(), r + 1
            )
        imposed = None
        if self.allowed is not None and frame.scales is not None:
            imposed = self.allowed.impose(cones, frame.scales)
        solved = cones.solve(quadratic + sparse.diags_array(diagonal), linear)
        if solved is None:
            return None

        x, multipliers = solved
        energy = frame.energy @ x + frame.energy0
        objective = weight * energy @ energy + (x[-1] if aim == "largest" else 0)
        if aim == "squares":
            objective += np.sum((frame.misses @ x[frame.first : -1] + frame.misses0) ** 2)
        per_unit = 1 / max(objective, 1e-12)
        of_misses = 0 * self.wanted
        if aim != "squares":
            of_misses = multipliers[where].reshape(count, r + 1)[:, 1:] * per_unit / frame.level
        if imposed is None:
            return self._solution(
                self.root.solve(energy @ self.spectrum.right), of_misses, Prices({})
            )
        return self._solution(
            frame.scales * x[: frame.first], of_misses, imposed.prices(multipliers).scaled(per_unit)
        )

    def _solution(self, unknowns: Array, multipliers: Array, prices: Prices) -> Solution:
        error = float(np.linalg.norm(self.rows @ unknowns - self.wanted, axis=1).max())
        share = FLOOR if self.allowed is None else FLOOR_WITH_LIMITS
        floor = share * self._gain * float(np.linalg.norm(self.root.matrix @ unknowns))
        return Solution(unknowns, error, floor, multipliers, prices)

    def certificate(self, solution: Solution) -> tuple[float, float, float]:
        """What the multipliers prove, whatever the solver thought of them.

        For any λ_k with Σ‖λ_k‖ = 1, the error of w is at least Σ⟨λ_k, f_k - G_k w⟩. Returns a lower
        bound on the error of every allowed input, and (a, b) such that it is at least a - b ‖L w‖.
        """
        total = np.linalg.norm(solution.multipliers, axis=1).sum()
        if not total > 0:
            return 0.0, 0.0, np.inf
        shares = solution.multipliers / total
        direction = np.tensordot(shares, self.rows, axes=2)
        # The rows themselves are known only to rounding.
        blur = 64 * EPS * np.tensordot(np.abs(shares), np.abs(self.rows), axes=2)
        value = float(
            np.sum(shares * self.wanted) - 64 * EPS * np.sum(np.abs(shares * self.wanted))
        )
        bound = 0.0
        if self.allowed is not None:
            prices = solution.prices.scaled(1 / total)
            # The box's own support is exact, and usually better than its multipliers.
            unboxed = Prices(
                {k: v for k, v in prices.rows.items() if k != "amplitude"}, prices.ball
            )
            blurred = np.linalg.norm(self.root.whiten(blur[None])) * self._reach()
            for choice in (unboxed, prices):
                used, leftover = self.allowed.support(direction, choice)
                if np.isfinite(blurred):
                    bound = max(bound, value - used - self.allowed.extent(leftover) - blurred)
            value, direction = value - used, leftover
        slope = np.linalg.norm(self.root.whiten(np.array([direction, blur])), axis=1).sum()
        return float(bound), value, float(slope)
