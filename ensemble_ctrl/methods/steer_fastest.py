"""The shortest horizon."""

import numpy as np

from ..model import checks
from ..model.limits import Limits
from ..model.problem import SteeringProblem
from ..verification.inspector import Inspector
from ..verification.progress import progress
from .contradiction import NoInputError
from .design import Design
from .exchange import Attempt, Exchange
from .grids import Request
from .optimum import confirmed
from .steer import steer_on

SCANNED_HORIZONS = 24
# Without a dt, bisection ends at this share of the horizon.
PRECISION = 1e-3
# A target that is met this early needs no move at all.
SHORTEST = 1e-6


def steer_fastest(
    problem: SteeringProblem,
    tol: float,
    limits: Limits,
    *,
    dt: float | None = None,
    hold: str = "foh",
) -> Design:
    """The shortest horizon, up to ``problem.horizon``, at which `steer` succeeds.

    A target may be reachable at one horizon and not at a longer one. So 24 evenly spaced horizons
    are tried from the shortest up, and the step before the first success is bisected. The design
    meets `tol` and the limits, and a horizon shorter by one `dt`, or by 0.1 %, was tried and
    failed. A window of success narrower than the scan's spacing may be missed.

    Parameters
    ----------
    problem : SteeringProblem
        Its horizon is the longest to try. The design's ``problem`` has the one that was found.
    tol, limits, dt, hold
        As for `steer`. In continuous time there must be limits, or a `dt`.
    """
    request, tol = Request.of(problem, limits, dt, hold), checks.positive(tol, "tol")
    if not request.bounds.kinds and request.dt is None:
        raise ValueError(
            "limits is empty, and without limits an ever larger input is ever faster. Pass, for "
            "instance, Limits(amplitude=...)."
        )
    whole = Inspector(problem)
    steps = None if request.dt is None else round(problem.horizon / request.dt)

    def on_grid(share: float) -> float:
        return share if steps is None else float(np.ceil(share * steps - 1e-9)) / steps

    with progress("shortening", "horizons") as bar:

        def attempt_at(share: float) -> tuple[Exchange, Attempt] | None:
            inspector = whole.with_horizon(share * problem.horizon)
            bar.update()
            try:
                exchange = Exchange(inspector, next(request.bases(inspector)), request.bounds)
            except NoInputError:
                return None  # too short even to get from the first value to the last
            attempt = exchange.least_energy(tol)
            return None if attempt is None else (exchange, attempt)

        failed = 0.0
        for share in sorted({on_grid((k + 1) / SCANNED_HORIZONS) for k in range(SCANNED_HORIZONS)}):
            if found := attempt_at(share):
                break
            failed = share
        else:
            # The full horizon gets every means that steer has, and explains a failure.
            return steer_on(request, whole, tol, "steer_fastest")

        while steps is not None or (share - failed > PRECISION * share and share > SHORTEST):
            middle = on_grid((failed + share) / 2)
            if middle >= share:
                break
            if shorter := attempt_at(middle):
                share, found = middle, shorter
            else:
                failed = middle
    return confirmed(request, *found, "steer_fastest", tol)
