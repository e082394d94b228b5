"""The equations R_k u = f_k of the paper, in coordinates where energy is a sum of squares."""

from typing import Any

from ...families.ensemble import moments_of
from ...families.linear.theory import linear_theory
from ...families.moments import points_of
from ...problems.problem import SteeringProblem, specification_of
from ...verification.verifier import Verifier
from ..transcription import Transcription


class MomentEquations:
    """A problem on an orthonormal basis that holds the members' kernels, above all the moments'."""

    def __init__(self, problem: SteeringProblem, method: str, moments: Any = None) -> None:
        spec = specification_of(problem)
        linear_theory(spec.family, method)
        if not spec.one_instant or spec.has_ranges or spec.asks_nothing:
            raise ValueError(
                f"{method} aims at one instant, and at one value in each channel. For a problem "
                "with a dwell, via, track, ranges or no target use steer."
            )
        points = None if moments is None else points_of(moments_of(problem.family, moments))
        self.problem, self.verifier = problem, Verifier(spec)
        self.theory = linear_theory(self.verifier.family, method)
        basis = self.theory.holding_basis(problem.horizon, points)
        self.transcription = Transcription(self.verifier, basis)
