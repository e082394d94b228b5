"""The equations R_k u = f_k of the paper, in coordinates where energy is a sum of squares."""

from typing import Any

import numpy as np

from ..numerics.arrays import Array
from ..problems.problem import SteeringProblem
from ..results.design import Design, new_design
from ..support import checks
from ..verification.verifier import Verifier
from .transcription import Transcription


class MomentEquations:
    """A problem on an orthonormal basis that holds every member's kernel."""

    def __init__(self, problem: SteeringProblem, method: str) -> None:
        checks.instance(problem, SteeringProblem, "problem")
        if problem.dwell:
            raise ValueError(f"{method} aims at one instant. For a problem with a dwell use steer.")
        self.problem, self.verifier = problem, Verifier(problem)
        basis = problem.family._resolving_basis(problem.horizon)
        self.transcription = Transcription(self.verifier, basis)

    def design(self, unknowns: Array, points: Array, method: str, **more: Any) -> Design:
        """The verified design, with its simulated miss at the moments."""
        u = self.transcription.signal(unknowns)
        worst = self.verifier.find_worst(u)
        at_moments = worst.window.score(worst.window.evaluate(points))
        report = self.verifier.report(worst, None)
        return new_design(
            self.problem, u, report, method, points, moment_error=float(np.max(at_moments)), **more
        )
