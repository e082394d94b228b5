"""The reachability operator R: its reproducing kernel and its singular values."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..families.ensemble import Ensemble, family_of
from ..families.linear.theory import linear_family
from ..families.parameters import Parameters
from ..numerics.arrays import Array
from ..numerics.spectrum import RANK_CUTOFF
from ..problems.distribution import Distribution
from ..support import checks

# Points (N, d) to the kernels K(θ) in one orthonormal basis, shape (N, n, size).
Kernels = Callable[[Array], Array]

MAX_RULE_ROWS = 40_000


class Reachability:
    """R u (θ) = kernels(θ) @ u, for inputs u in an orthonormal basis."""

    def __init__(self, family: Ensemble, horizon: float, points: Array | None = None) -> None:
        self.family = linear_family(family_of(family), "The reachability operator")
        self.horizon = self.family.duration(horizon)
        self.basis = self.family.smooth_basis(self.horizon, points)

    def kernels(self, points: Array) -> Array:
        return self.family.kernels(points, self.basis)


def reproducing_kernel(
    family: Ensemble,
    horizon: float,
    theta: ArrayLike | Mapping[str, ArrayLike],
    theta_tilde: ArrayLike | Mapping[str, ArrayLike],
) -> xr.DataArray:
    """Q(θ, θ̃) = ∫₀ᵀ e^(A(θ)s) B(θ) B(θ̃)ᵀ e^(A(θ̃)ᵀs) ds, or the sum in discrete time.

    `theta` and `theta_tilde` list members as in `simulate`. The result has the dimensions
    (theta, theta_tilde, channel, channel_tilde).
    """
    box, names = family_of(family).parameters, family.state_labels
    first, second = box.points(theta, "theta"), box.points(theta_tilde, "theta_tilde")
    checks.fits_in_memory(
        2 * len(first) * len(second) * len(names) ** 2, "The kernel", "Use fewer values."
    )
    both = np.vstack([first, second])
    # The values may lie outside the family's range, where it may be faster.
    extremes = both[np.concatenate([both.argmin(axis=0), both.argmax(axis=0)])]
    operator = Reachability(family, horizon, np.vstack([box.sample(7), extremes]))
    values = np.einsum(
        "ais,bjs->abij", operator.kernels(first), operator.kernels(second), optimize=True
    )
    coords = box.coordinates(first) | {"channel": names, "channel_tilde": names}
    coords |= {
        f"{name}_tilde": ("theta_tilde", each[1]) for name, each in box.coordinates(second).items()
    }
    dimensions = ("theta", "theta_tilde", "channel", "channel_tilde")
    return xr.DataArray(values * (float(family.dt) or 1), coords, dimensions, name="kernel")


def singular_values(family: Ensemble, horizon: float) -> xr.DataArray:
    """The singular values of R from L²(0, T) to L²(P), largest first, down to rounding.

    Their decay shows how ill-posed steering is: a target's share along a value of 1e-6 takes an
    input a million times its size.
    """
    operator = Reachability(family, horizon)
    values = settled_rule(family_of(family).parameters, operator.kernels)[2]
    return xr.DataArray(values, {"index": np.arange(1, len(values) + 1)}, "index", "singular_value")


def settled_rule(box: Parameters, kernels: Kernels) -> tuple[Array, Array, Array]:
    """A rule over the parameters that finer ones agree with: points, weights, singular values."""
    law, fineness, before = Distribution(None, box), 0, None
    while True:
        points, shares = law.rule(fineness)
        rows = kernels(points) * np.sqrt(shares * box.measure)[:, None, None]
        values = np.linalg.svd(rows.reshape(-1, rows.shape[2]), compute_uv=False)
        values = values[values > RANK_CUTOFF * values[0]]
        settled = box.listed is not None or not len(values)
        if before is not None:
            change = np.abs(values - np.pad(before, (0, len(values)))[: len(values)])
            settled |= bool((change <= 1e-6 * values + 1e-12 * values[0]).all())
        if not settled and 2 * rows[..., 0].size > MAX_RULE_ROWS:
            checks.warn(
                f"The singular values had not settled at {len(points):,} members, so the small "
                "ones are approximate. Narrow theta, or use fewer parameters."
            )
        elif not settled:
            before, fineness = values, fineness + 1
            continue
        return points, shares * box.measure, values
