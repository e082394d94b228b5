"""A steering problem on a time basis: states and outputs as affine functions of the unknowns."""

import numpy as np

from ..numerics.arrays import Array, apply, batches
from ..numerics.bases.time_basis import TimeBasis
from ..signals.input_signal import InputSignal
from ..support import checks
from ..verification.verifier import Verifier

# The rows, their whitened copy, and the workspace of their singular value decomposition.
COPIES = 6


class Transcription:
    """The unknowns are the input's deviation from the operating input of the central member."""

    def __init__(self, verifier: Verifier, basis: TimeBasis) -> None:
        self.verifier, self.problem = verifier, verifier.problem
        family = self.problem.family
        self.basis = basis.prolonged(self.problem.dwell) if self.problem.dwell else basis
        self.inputs = family._signals.inputs
        self.root = self.basis.energy_root(len(self.inputs))
        self.centre = basis.constant(family._source.rest(family._parameters.centre, "inputs")[0])

    def affine(self, points: Array, time: float, kind: str, channels: Array) -> tuple[Array, Array]:
        """Some "states" or "outputs" at one time: rows (N, r, unknowns) and offsets (N, r)."""
        simulator, m = self.verifier.simulator, len(self.inputs)
        self.require_room(len(points), len(channels))
        rows = np.empty((len(points), len(channels), len(self.centre)))
        offsets = np.empty(rows.shape[:2])
        family = self.problem.family
        for part in batches(
            len(points), family._entries + len(family.state_labels) * len(self.centre)
        ):
            members = simulator.members(points[part])
            c, d = (matrix[:, channels] for matrix in members.readout(kind))
            with np.errstate(over="ignore", invalid="ignore"):
                forced, free = self.basis.readout(members.dynamics, time, c, d)
                rows[part] = self.basis.pull_back(forced[..., :m])
                offsets[part] = (
                    apply(free, simulator.start(points[part])) + rows[part] @ self.centre
                )
                offsets[part] += forced[..., 0, m:].sum(axis=(2, 3))
            family._refuse_overflow(points[part], time, rows[part], offsets[part])
        return rows, offsets

    def misses(self, points: Array, time: float | None = None) -> tuple[Array, Array]:
        """G and f such that G w - f is the weighted miss, at the horizon or at another time."""
        problem = self.problem
        counted = np.flatnonzero(problem._weights)
        rows, offsets = self.affine(
            points, problem.horizon if time is None else time, problem.on, counted
        )
        weights = problem._weights[counted]
        rows *= weights[:, None]
        return rows, (self.verifier.target(points)[:, counted] - offsets) * weights

    def require_room(self, moments: int, channels: int = 0) -> None:
        channels = channels or int(np.count_nonzero(self.problem._weights))
        checks.fits_in_memory(
            COPIES * moments * channels * len(self.centre),
            f"A design with {moments:,} moments, {channels} channels and {len(self.centre):,} "
            "unknowns",
            "Use fewer moments, a larger dt or a narrower theta, or free channels with weights=.",
        )

    def signal(self, unknowns: Array) -> InputSignal:
        return self.total_signal(unknowns + self.centre)

    def total_signal(self, totals: Array) -> InputSignal:
        """The input for unknowns that include the operating input."""
        basis, edges = self.basis, self.basis.edges
        if basis.degree > 1:
            return InputSignal._of(basis.signal(totals), self.inputs)
        hold = basis.hold or "zoh"
        samples = (
            totals.reshape(basis.size, -1)
            if basis.hold
            else basis.signal(totals).coefficients[:, 0]
        )
        steps = edges[-1] / edges[1]
        if self.problem.dwell and abs(steps - round(steps)) <= checks.GRID_ROUNDING:
            edges = np.linspace(
                0, edges[-1], round(steps) + 1
            )  # hardware plays the dwell sample by sample
        samples = samples.take(range(len(edges) - (hold == "zoh")), axis=0, mode="clip")
        return InputSignal._held(edges, samples, hold, self.inputs)
