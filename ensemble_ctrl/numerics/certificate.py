"""What a solution's multipliers prove, whatever the solver thought of them.

For any λ_k with Σ‖λ_k‖ = 1, the error of an input w is at least Σ⟨λ_k, f_k - G_k w⟩.
"""

from dataclasses import dataclass

import numpy as np

from .allowed import Prices
from .arrays import EPS
from .programme import Programme, Solution

# G and f are themselves known only to about this share.
BLUR = 64 * EPS


@dataclass(frozen=True)
class Certificate:
    """Every allowed w has an error of at least `bound`, and at least intercept - slope ‖L w‖."""

    bound: float = 0.0
    intercept: float = 0.0
    slope: float = np.inf

    def energy_needed(self, error: float) -> float:
        return float(min(max(self.intercept - error, 0) / (self.slope or 1e-300), 1e150) ** 2)


def certify(programme: Programme, solution: Solution) -> Certificate:
    total = np.linalg.norm(solution.multipliers, axis=1).sum()
    if not total > 0:
        return Certificate()
    shares, allowed = solution.multipliers / total, programme.allowed

    def length(direction: np.ndarray) -> float:
        return float(np.linalg.norm(programme.root.whiten(direction[None])))

    direction = np.tensordot(shares, programme.rows, axes=2)
    blur = BLUR * length(np.tensordot(np.abs(shares), np.abs(programme.rows), axes=2))
    terms = shares * programme.wanted
    value = float(terms.sum() - BLUR * np.abs(terms).sum())
    if allowed is None:
        return Certificate(0.0, value, length(direction) + blur)

    prices, bound = solution.prices.scaled(1 / total), 0.0
    # The box's own support is exact, and usually better than its multipliers.
    unboxed = Prices({k: v for k, v in prices.rows.items() if k != "amplitude"}, prices.ball)
    for choice in (unboxed, prices):
        used, leftover = allowed.support(direction, choice)
        if np.isfinite(allowed.reach):
            bound = max(bound, value - used - allowed.extent(leftover) - blur * allowed.reach)
    return Certificate(float(bound), value - used, length(leftover) + blur)
