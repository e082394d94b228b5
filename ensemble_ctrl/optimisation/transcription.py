"""A steering problem on a time basis: states and outputs as affine functions of the unknowns."""

import numpy as np

from ..families.linear.theory import linear_theory
from ..numerics.arrays import Array
from ..numerics.bases.piecewise import merge_times
from ..numerics.bases.time_basis import TimeBasis
from ..signals.waveform import Waveform
from ..support import checks
from ..verification.verifier import Verifier

# The rows, their whitened copy, and the workspace of their singular value decomposition.
COPIES = 6
# A point on the way adds pieces to a smooth basis over the time of so many points before it.
NEIGHBOURS = 2


def smooth_basis(verifier: Verifier) -> TimeBasis:
    """A basis that holds the kernels of the end and of each point on the way."""
    theory, spec = linear_theory(verifier.family, "A smooth input"), verifier.spec
    basis = theory.smooth_basis(spec.horizon)
    edges = basis.edges
    times = sorted({point.time for point in spec.via} - {0, spec.horizon})
    for k, time in enumerate(times):
        # Far back, the pieces of the points in between are fine enough.
        own, earliest = (
            theory.smooth_basis(time).edges,
            times[k - NEIGHBOURS] if k >= NEIGHBOURS else 0,
        )
        edges = merge_times(edges, own[own >= earliest])[0]
    return basis if len(edges) == len(basis.edges) else TimeBasis.orthonormal(edges, basis.degree)


class Transcription:
    """The unknowns are the input's deviation from the operating input of the central member."""

    def __init__(self, verifier: Verifier, basis: TimeBasis) -> None:
        self.verifier, self.spec = verifier, verifier.spec
        family = self.spec.family
        self.basis = basis.prolonged(self.spec.dwell) if self.spec.dwell else basis
        self.inputs = family.signals.inputs
        self.root = self.basis.energy_root(len(self.inputs))
        self.centre = basis.constant(family.rest(family.parameters.centre, "inputs")[0])
        # Where the rows are taken, which matters only if the family is not linear.
        self.about = np.zeros(len(self.centre))
        self._counted = [np.flatnonzero(self.spec.weights)]
        self._counted += [goal.channels for goal in verifier.goals[1:]]
        self.width = max(map(len, self._counted))  # of a miss

    def affine(self, points: Array, times: Array, on: str, channels: Array) -> tuple[Array, Array]:
        """Some channels of `points[k]` at `times[k]`: rows (K, r, unknowns) and offsets (K, r)."""
        self.require_room(len(points), len(channels))
        rows, values = self.verifier.family.sensitivities(
            points, times, on, channels, self.basis, self.centre + self.about
        )
        return rows, values - rows @ self.about

    def misses(
        self, points: Array, times: Array | float | None = None, goals: Array | int = 0
    ) -> tuple[Array, Array]:
        """G and f such that G w - f is the weighted miss, at the horizon or at other times.

        `goals` says which of the verifier's goals each miss is from. Zeros pad them to one length.
        """
        spec, every = self.spec, self.verifier.goals
        times = np.broadcast_to(spec.horizon if times is None else times, len(points))
        goals = np.broadcast_to(goals, len(points))
        channels = np.unique(np.concatenate([self._counted[k] for k in np.unique(goals)]))
        rows, offsets = self.affine(points, times, spec.on, channels)
        wanted = np.zeros((len(points), self.width))
        padded = rows if len(every) == 1 else np.zeros((*wanted.shape, rows.shape[2]))
        for k in np.unique(goals):
            own, counted = np.flatnonzero(goals == k), self._counted[k]
            terms = every[k].terms(points[own], times[own, None])
            values, weights = (
                term[:, 0, np.searchsorted(every[k].channels, counted)] for term in terms
            )
            where = np.ix_(own, np.searchsorted(channels, counted))
            wanted[own, : len(counted)] = (values - offsets[where]) * weights
            if padded is rows:
                rows *= weights[..., None]
            else:
                padded[own, : len(counted)] = rows[where] * weights[..., None]
        return padded, wanted

    def require_room(self, moments: int, channels: int = 0) -> None:
        channels = channels or self.width
        checks.fits_in_memory(
            COPIES * moments * channels * len(self.centre),
            f"A design with {moments:,} moments, {channels} channels and {len(self.centre):,} "
            "unknowns",
            "Use fewer moments, a larger dt or a narrower theta, or free channels with weights=.",
        )

    def signal(self, unknowns: Array) -> Waveform:
        return self.total_signal(unknowns + self.centre)

    def total_signal(self, totals: Array) -> Waveform:
        """The input for unknowns that include the operating input."""
        basis, edges = self.basis, self.basis.edges
        if basis.degree > 1:
            return Waveform(basis.signal(totals), self.inputs)
        hold = basis.hold or "zoh"
        samples = (
            totals.reshape(basis.size, -1)
            if basis.hold
            else basis.signal(totals).coefficients[:, 0]
        )
        steps = edges[-1] / edges[1]
        if self.spec.dwell and abs(steps - round(steps)) <= checks.GRID_ROUNDING:
            edges = np.linspace(
                0, edges[-1], round(steps) + 1
            )  # hardware plays the dwell sample by sample
        samples = samples.take(range(len(edges) - (hold == "zoh")), axis=0, mode="clip")
        return Waveform.held(edges, samples, hold, self.inputs)
