"""The best attempt over the grids that a request allows, and the design made from it."""

from contextlib import suppress

from ..model import checks
from ..numerics.certificate import certify
from ..numerics.time_basis import TimeBasis
from ..verification.inspector import Inspector
from .contradiction import NoInputError
from .design import Design, new_design
from .exchange import MARGIN, Attempt, Exchange
from .grids import Request

# A finer grid is kept while it lowers the error by this factor.
WORTH_REFINING = 0.98
# A rehearsal only has to find the peaks roughly.
REHEARSAL_GAP = 2e-2


def as_design(
    request: Request, exchange: Exchange, attempt: Attempt, method: str, tol: float | None
) -> Design:
    bounds = request.bounds if request.bounds.kinds else None
    report = exchange.inspector.report(attempt.finding, tol, bounds)
    return new_design(
        exchange.inspector.problem,
        attempt.finding.u,
        report,
        method,
        attempt.moments,
        limits=request.limits,
        lower_bound=certify(attempt.programme, attempt.solution).bound,
    )


def confirmed(
    request: Request, exchange: Exchange, attempt: Attempt, method: str, tol: float
) -> Design:
    """The design of an attempt that meets `tol`, with a warning unless its report passes."""
    design = as_design(request, exchange, attempt, method, tol)
    bound = design.report.bound
    if bound is not None and bound > tol:
        # Make room for the bound's allowance for rounding.
        room = tol - 2 * (bound - design.error)
        if room > tol / 4 and (tighter := exchange.least_energy(room)):
            design = as_design(request, exchange, tighter, method, tol)
    if not design.report.passed and design.report.converged:
        checks.warn(
            f"The design is not confirmed. {' '.join(design.report.notes)} Try a larger tol."
        )
    return design


def search_grids(
    request: Request, inspector: Inspector, tol: float | None
) -> tuple[Exchange, Attempt]:
    """The least energy within `tol`; failing that, or without a `tol`, the least error."""
    best: tuple[Exchange, Attempt] | None = None
    for basis in request.bases(inspector):
        exchange = _prepared(request, inspector, basis, tol, best and best[0])
        if tol is not None and (attempt := exchange.least_energy(tol)):
            return exchange, attempt
        attempt = exchange.least_error()
        if tol is not None and attempt.error <= tol:
            # The tolerance is so near the least error that the usual margin did not fit between.
            margin = min(MARGIN, (1 - attempt.error / tol) / 2)
            return exchange, exchange.least_energy(tol, margin) or attempt
        stalled = best is not None and attempt.error > WORTH_REFINING * best[1].error
        if best is None or attempt.error < best[1].error:
            best = exchange, attempt
        # With limits on the path a finer grid is slow, and only worth it for a near miss.
        on_path = {"states", "outputs"} & set(request.bounds.kinds)
        if stalled or attempt.at_floor or (on_path and attempt.error > 2 * (tol or 0)):
            break
    assert best is not None
    return best


def _prepared(
    request: Request,
    inspector: Inspector,
    basis: TimeBasis,
    tol: float | None,
    earlier: Exchange | None,
) -> Exchange:
    """An exchange that knows the moments of an earlier one, or of a rehearsal on a coarse grid."""
    exchange = Exchange(inspector, basis, request.bounds)
    if earlier is None and (coarse := request.rehearsal(basis, inspector)):
        with suppress(NoInputError):
            earlier = _prepared(request, inspector, coarse, tol, None)
            if tol is None or not earlier.least_energy(tol):
                earlier.least_error(REHEARSAL_GAP)
    if earlier is not None:
        exchange.inherit(earlier)
    return exchange
