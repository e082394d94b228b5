"""Several seeded starts, for families whose local minima are severe."""

from dataclasses import dataclass

from ...numerics.arrays import Array
from ..control_problem import OptimalControlProblem
from ..transcription import Transcription


@dataclass(frozen=True, eq=False)
class Start:
    unknowns: Array  # the deviation from the transcription's centre
    members: Array  # those that shaped it
    settled: bool  # whether it is a local minimum of the worst error within all limits already


def promising_starts(
    ocp: OptimalControlProblem, transcription: Transcription, tol: float | None
) -> list[Start]:
    """The best first; none where one start will do."""
    return []
