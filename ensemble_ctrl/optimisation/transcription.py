"""A steering problem on a time basis: states and outputs as affine functions of the unknowns."""

import numpy as np

from ..numerics.arrays import Array
from ..numerics.bases.time_basis import TimeBasis
from ..signals.waveform import Waveform
from ..support import checks
from ..verification.verifier import Verifier

# The rows, their whitened copy, and the workspace of their singular value decomposition.
COPIES = 6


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

    def affine(self, points: Array, times: Array, on: str, channels: Array) -> tuple[Array, Array]:
        """Some channels of `points[k]` at `times[k]`: rows (K, r, unknowns) and offsets (K, r)."""
        self.require_room(len(points), len(channels))
        rows, values = self.verifier.family.sensitivities(
            points, times, on, channels, self.basis, self.centre + self.about
        )
        return rows, values - rows @ self.about

    def misses(self, points: Array, times: Array | float | None = None) -> tuple[Array, Array]:
        """G and f such that G w - f is the weighted miss, at the horizon or at other times."""
        spec = self.spec
        counted = np.flatnonzero(spec.weights)
        times = np.broadcast_to(spec.horizon if times is None else times, len(points))
        rows, offsets = self.affine(points, times, spec.on, counted)
        weights = self.verifier.weights(points)[:, counted]
        rows *= weights[..., None]
        return rows, (self.verifier.target(points)[:, counted] - offsets) * weights

    def require_room(self, moments: int, channels: int = 0) -> None:
        channels = channels or int(np.count_nonzero(self.spec.weights))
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
