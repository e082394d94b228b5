"""Least worst-case error within limits."""

from ..model.limits import Limits
from ..model.problem import SteeringProblem
from ..verification.inspector import Inspector
from .design import Design
from .grids import Request
from .optimum import as_design, search_grids


def steer_closest(
    problem: SteeringProblem, limits: Limits | None, *, dt: float | None = None, hold: str = "foh"
) -> Design:
    """The input with the least worst-case error within the limits.

    It minimises max_k ‖R_k u - f_k‖, adding moments until the whole family agrees. The design's
    ``lower_bound`` shows how close to the optimum that is.

    Parameters
    ----------
    problem : SteeringProblem
    limits : Limits
        Unless they bound the input's size, the last digits of the error may take a huge input.
    dt, hold
        As for `steer`.
    """
    request = Request.of(problem, limits, dt, hold)
    return as_design(
        request, *search_grids(request, Inspector(problem), None), "steer_closest", None
    )
