"""The shortest horizon."""

from typing import Any

import numpy as np

from ..optimisation.contradiction import NoInputError
from ..optimisation.control_problem import OptimalControlProblem
from ..optimisation.exchange import Exchange, Iterate
from ..optimisation.optimum import exchange_for
from ..problems.limits import Limits
from ..problems.problem import SteeringProblem
from ..results.assembly import confirmed
from ..results.design import Design
from ..support import checks
from ..support.progress import progress
from ..verification.verifier import Verifier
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
    initial_guess: Any = None,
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
    tol, limits, dt, hold, initial_guess
        As for `steer`. In continuous time there must be limits, or a `dt`.
    """
    ocp = OptimalControlProblem.of(problem, limits, dt, hold, initial_guess=initial_guess)
    tol = checks.positive(tol, "tol")
    if not ocp.bounds.kinds and ocp.dt is None:
        raise ValueError(
            "limits is empty, and without limits an ever larger input is ever faster. Pass, for "
            "instance, Limits(amplitude=...)."
        )
    whole = Verifier(ocp.spec, tol)
    steps = None if ocp.dt is None else round(problem.horizon / ocp.dt)

    def on_grid(share: float) -> float:
        return share if steps is None else float(np.ceil(share * steps - 1e-9)) / steps

    with progress("shortening", "horizons") as bar:

        def iterate_at(share: float) -> tuple[Exchange, Iterate] | None:
            verifier = whole.with_horizon(share * problem.horizon)
            bar.update()
            try:
                exchange = exchange_for(ocp, verifier, next(ocp.bases(verifier)))
            except NoInputError:
                return None  # too short even to get from the first value to the last
            iterate = exchange.least_cost(tol)
            return None if iterate is None else (exchange, iterate)

        failed = 0.0
        for share in sorted({on_grid((k + 1) / SCANNED_HORIZONS) for k in range(SCANNED_HORIZONS)}):
            if found := iterate_at(share):
                break
            failed = share
        else:
            # The full horizon gets every means that steer has, and explains a failure.
            return steer_on(ocp, whole, tol, "steer_fastest")

        while steps is not None or (share - failed > PRECISION * share and share > SHORTEST):
            middle = on_grid((failed + share) / 2)
            if middle >= share:
                break
            if shorter := iterate_at(middle):
                share, found = middle, shorter
            else:
                failed = middle
    return confirmed(ocp, *found, "steer_fastest", tol)
