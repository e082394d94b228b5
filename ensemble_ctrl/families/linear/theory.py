"""What the paper's theory needs of a family, beyond the common protocol."""

from abc import abstractmethod

import numpy as np

from ...numerics.arrays import Array
from ...numerics.bases.time_basis import TimeBasis
from ...support import checks
from ..family import Family, Run
from .members import Members


class LinearFamily(Family):
    """A family whose response is affine in the input, so that its sensitivities are exact."""

    linear = True
    # Whether the members' matrices, and so their poles, stay the same over time.
    constant = True

    @abstractmethod
    def smooth_basis(self, horizon: float, points: Array | None = None) -> TimeBasis:
        """An orthonormal basis that holds the kernels of all members, or of those at `points`."""

    @abstractmethod
    def members(self, points: Array) -> Members:
        """The members' constant matrices; an error that names the way out if they have none."""

    def polynomial(self) -> Members | None:
        """The matrices' coefficients by powers of the parameter, if they are known to be all."""
        return None

    def kernels(self, points: Array, basis: TimeBasis) -> Array:
        """The reachability operator (N, n, unknowns) on a basis that ends at the horizon."""
        n, size = len(self.signals.states), basis.size * len(self.signals.inputs)
        checks.fits_in_memory(
            3 * len(points) * n * size, f"The kernels of {len(points):,} members", "Use fewer."
        )
        horizon = float(basis.edges[-1])
        family = self.started(Run(self.initial_states(None), horizon))
        times = np.full(len(points), horizon)
        return family.sensitivities(points, times, "states", np.arange(n), basis, np.zeros(size))[0]


def linear_family(family: Family, what: str) -> LinearFamily:
    """The family, if the linear theory applies to it."""
    if not isinstance(family, LinearFamily):
        raise TypeError(
            f"{what} is for linear families, and this one is not linear. Use steer, verify and "
            "simulate on it, or linearise the model with Ensemble.from_nlsys."
        )
    return family
