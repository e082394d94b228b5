"""The equations R_k u = f_k of the paper, in coordinates where energy is a sum of squares."""

from typing import Any

import numpy as np

from ..model import checks
from ..model.problem import SteeringProblem
from ..numerics.arrays import Array
from ..verification.inspector import Inspector
from .design import Design, new_design
from .transcription import Transcription


class MomentEquations:
    """A problem on an orthonormal basis that holds every member's kernel."""

    def __init__(self, problem: SteeringProblem, method: str) -> None:
        checks.instance(problem, SteeringProblem, "problem")
        if problem.dwell:
            raise ValueError(f"{method} aims at one instant. For a problem with a dwell use steer.")
        self.problem, self.inspector = problem, Inspector(problem)
        basis = problem.family._resolving_basis(problem.horizon)
        self.transcription = Transcription(self.inspector, basis)

    def design(self, unknowns: Array, points: Array, method: str, **more: Any) -> Design:
        """The verified design, with its simulated miss at the moments."""
        u = self.transcription.signal(unknowns)
        finding = self.inspector.find_worst(u)
        at_moments = finding.watch.score(finding.watch.evaluate(points))
        report = self.inspector.report(finding, None)
        return new_design(
            self.problem, u, report, method, points, moment_error=float(np.max(at_moments)), **more
        )
