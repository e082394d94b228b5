"""The equations R_k u = f_k of the paper, in coordinates where energy is a sum of squares."""

from ..families.linear.theory import linear_family
from ..problems.problem import SteeringProblem, specification_of
from ..verification.verifier import Verifier
from .transcription import Transcription


class MomentEquations:
    """A problem on an orthonormal basis that holds every member's kernel."""

    def __init__(self, problem: SteeringProblem, method: str) -> None:
        spec = specification_of(problem)
        family = linear_family(spec.family, method)
        if problem.dwell:
            raise ValueError(f"{method} aims at one instant. For a problem with a dwell use steer.")
        self.problem, self.verifier = problem, Verifier(spec)
        basis = family.smooth_basis(problem.horizon)
        self.transcription = Transcription(self.verifier, basis)
