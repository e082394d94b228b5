"""What the paper's theory needs of a family, beyond the common protocol."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ...numerics.arrays import Array, apply, batches
from ...numerics.bases.time_basis import TimeBasis
from ...numerics.varying import response
from ...numerics.varying.cells import Cells
from ...signals.waveform import Waveform
from ...support import checks
from ..family import Family, Run
from .crossings import crossings, slanted
from .members import Members

# From points, a basis, rows over the states and times, to what `response.reach` returns.
Reach = Callable[[Array, TimeBasis, Array, Array], tuple[Array, Array, Array]]
# Up to this many states, members with dead times of their own are stepped as dense matrices.
MAX_CELL_STATES = 200
# About what the paper's methods hold for each step of each input, in discrete time.
NUMBERS_PER_STEP = 500


class LinearFamily(Family):
    """A family whose response is affine in the input, so that its sensitivities are exact."""

    linear = True
    # Whether the members' matrices, and so their poles, stay the same over time.
    constant = True
    # Whether a StateSpace describes each member, so that `members` answers.
    plain = True

    @abstractmethod
    def smooth_basis(self, horizon: float, points: Array | None = None) -> TimeBasis:
        """An orthonormal basis that holds the kernels of all members, or of those at `points`."""

    @abstractmethod
    def members(self, points: Array) -> Members:
        """The members' constant matrices; an error that names the way out if they have none."""

    def frozen(self, points: Array, time: float) -> Members:
        """The members' matrices at one time."""
        self.duration(time, "t", or_zero=True)
        return self.members(points)

    @property
    def has_cells(self) -> bool:
        """Whether `cells` and `readout` are a fair way to simulate the members."""
        return self.order is None and len(self.signals.states) <= MAX_CELL_STATES

    def cells(self, points: Array, end: float) -> Cells:
        """The continuous-time state equations from 0 to `end`, as polynomials in time."""
        return Cells.constant(
            self.members(points).matrices[:, : len(self.signals.states)], end or 1
        )

    def readout(self, points: Array, times: Array, on: str) -> Array:
        """[C, D], shape (N, M, channels, n + m), at each member's times (N, M)."""
        c, d = self.members(points).readout(on)
        rows = np.concatenate([c, d[..., : len(self.signals.inputs)]], axis=2)
        return np.broadcast_to(rows[:, None], (*times.shape, *rows.shape[1:]))

    def jumps(self) -> Array:
        """For a started family: when all members' matrices may jump, or turn sharply."""
        return np.empty(0)

    def own_jumps(self, points: Array) -> Array | None:
        """For a started family whose members jump at times of their own: those times (N, K)."""
        return None

    @property
    def slanted_kinks(self) -> bool:  # type: ignore[override]
        return slanted(self.parameters, self.own_jumps)

    def breakpoints(self, u: Waveform) -> Array:
        return np.union1d(u.edges, jumps) if len(jumps := self.jumps()) else u.edges

    def own_breakpoints(self, points: Array, u: Waveform) -> Array | None:
        if (own := self.own_jumps(points)) is None:
            return None
        return np.hstack([np.tile(self.breakpoints(u), (len(points), 1)), own])

    def kinks(self, u: Waveform, times: Array) -> list[Array]:
        passed = np.union1d(self.breakpoints(u), times)
        return crossings(self.parameters, self.own_jumps, passed[passed <= times.max()])

    def kernels_differ(self, horizon: float) -> bool:
        """Whether kernels jump at times of their own, so that no basis holds them all."""
        return False

    def shares_basis(self, horizon: float, points: Array) -> bool:
        """Whether the family's own basis holds these members' kernels."""
        # Outside its range the family may be faster.
        inside = (points >= self.parameters.low) & (points <= self.parameters.high)
        return bool(inside.all()) and not self.kernels_differ(horizon)

    def holding_basis(self, horizon: float, points: Array | None = None) -> TimeBasis:
        """An orthonormal basis for the whole family, which holds these members' kernels exactly."""
        if self.signals.dt:
            steps = round(horizon / self.signals.dt)
            checks.fits_in_memory(
                NUMBERS_PER_STEP * steps * len(self.signals.inputs),
                f"An input of {steps:,} steps",
                "Shorten the horizon, or use a model with a larger dt.",
            )
        if points is None or self.shares_basis(horizon, points):
            return self.smooth_basis(horizon)
        if not self.kernels_differ(horizon):
            points = points[np.concatenate([points.argmin(axis=0), points.argmax(axis=0)])]
        return self.smooth_basis(horizon, np.vstack([self.parameters.sample(7), points]))

    def rows_from(
        self,
        reach: Reach,
        points: Array,
        times: Array,
        on: str,
        channels: Array,
        basis: TimeBasis,
        about: Array,
        lags: Array | None = None,
    ) -> tuple[Array, Array]:
        """The `sensitivities` of a kind that can `reach` each member at its own time."""
        n, rows = len(self.signals.states), np.empty((len(points), len(channels), len(about)))
        sent = times[:, None] - (np.zeros(len(self.signals.inputs)) if lags is None else lags)
        values = np.empty(rows.shape[:2])
        for part in batches(len(points), self.entries + n * len(about)):
            some, now = points[part], times[part]
            readout = self.readout(some, now[:, None], on)[:, 0, channels]
            with np.errstate(over="ignore", invalid="ignore"):
                forced, free, drifted = reach(some, basis, readout[..., :n], now)
                response.feed_through(forced, readout[..., n:], basis.edges, sent[part])
                rows[part] = basis.pull_back(forced)
                values[part] = apply(free, self.start(some)) + drifted + rows[part] @ about
            self.refuse_overflow(some, now.max(), rows[part], values[part])
        return rows, values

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
