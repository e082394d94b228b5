"""The best iterate over the grids that a problem allows."""

from contextlib import suppress

from ..numerics.bases.time_basis import TimeBasis
from ..verification.verifier import Verifier
from .contradiction import NoInputError
from .control_problem import OptimalControlProblem
from .exchange import MARGIN, Exchange, Iterate
from .local.outer_loop import OuterLoop

# A finer grid is kept while it lowers the error by this factor.
WORTH_REFINING = 0.98
# A rehearsal only has to find the peaks roughly.
REHEARSAL_GAP = 2e-2


def exchange_for(ocp: OptimalControlProblem, verifier: Verifier, basis: TimeBasis) -> Exchange:
    """The loop that suits the family."""
    return (Exchange if verifier.family.linear else OuterLoop)(ocp, verifier, basis)


def search_grids(
    ocp: OptimalControlProblem, verifier: Verifier, tol: float | None
) -> tuple[Exchange, Iterate]:
    """The least energy within `tol`; failing that, or without a `tol`, the least error."""
    best: tuple[Exchange, Iterate] | None = None
    for basis in ocp.bases(verifier):
        exchange = _prepared(ocp, verifier, basis, tol, best and best[0])
        if tol is not None and (iterate := exchange.least_cost(tol)):
            return exchange, iterate
        iterate = exchange.least_error()
        if tol is not None and iterate.error <= tol:
            # The tolerance is so near the least error that the usual margin did not fit between.
            margin = min(MARGIN, (1 - iterate.error / tol) / 2)
            return exchange, exchange.least_cost(tol, margin) or iterate
        stalled = best is not None and iterate.error > WORTH_REFINING * best[1].error
        if best is None or iterate.error < best[1].error:
            best = exchange, iterate
        # With limits on the path a finer grid is slow, and only worth it for a near miss.
        on_path = {"states", "outputs"} & set(ocp.bounds.kinds)
        if stalled or iterate.at_floor or (on_path and iterate.error > 2 * (tol or 0)):
            break
    assert best is not None
    return best


def _prepared(
    ocp: OptimalControlProblem,
    verifier: Verifier,
    basis: TimeBasis,
    tol: float | None,
    earlier: Exchange | None,
) -> Exchange:
    """An exchange that knows the moments of an earlier one, or of a rehearsal on a coarse grid."""
    exchange = exchange_for(ocp, verifier, basis)
    if earlier is None and (coarse := ocp.rehearsal(basis, verifier)):
        with suppress(NoInputError):
            earlier = _prepared(ocp, verifier, coarse, tol, None)
            if tol is None or not earlier.least_cost(tol):
                earlier.least_error(REHEARSAL_GAP)
    if earlier is not None:
        exchange.inherit(earlier)
    return exchange
