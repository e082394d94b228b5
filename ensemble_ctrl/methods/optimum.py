"""From an exchange's attempts to what the user gets: a design, or the reason that there is none."""

from dataclasses import replace

import numpy as np

from ..analysis.diagnosis import diagnose
from ..model.summary import at
from ..verification.inspector import Inspector
from .design import Design, UnreachableError, new_design
from .exchange import MARGIN, Attempt, Exchange
from .grids import Request

# A finer grid is kept while it lowers the error by this factor.
WORTH_REFINING = 0.98
# A limit binds if loosening it by 1 % lowers the error by 0.01 %.
BINDING = 1e-2
# Giving up a tenth of the accuracy is worth it for this much less energy.
WORTHWHILE_SAVING = 100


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
        lower_bound=min(attempt.programme.certificate(attempt.solution)[0], report.error),
    )


def search_grids(
    request: Request, inspector: Inspector, tol: float | None
) -> tuple[Exchange, Attempt]:
    """The least energy within `tol`; failing that, or without a `tol`, the least error."""
    best: tuple[Exchange, Attempt] | None = None
    for basis in request.bases(inspector):
        exchange = Exchange(inspector, basis, request.bounds)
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
        if stalled or attempt.error <= 100 * attempt.solution.floor:
            break
    assert best is not None
    return best


def thrifty(exchange: Exchange, closest: Attempt) -> Attempt:
    """An input with nearly the least error, and none of the energy that its last digits take."""
    noise = 4 * closest.finding.found.noise
    near, relaxed = (exchange.least_energy(slack * closest.error + noise) for slack in (1.01, 1.1))
    near = near or closest
    if relaxed and WORTHWHILE_SAVING * relaxed.finding.u.energy < near.finding.u.energy:
        return relaxed
    return near


def unreachable(
    request: Request, exchange: Exchange, closest: Attempt, method: str, tol: float
) -> UnreachableError:
    bound, intercept, slope = closest.programme.certificate(closest.solution)
    best = as_design(request, exchange, thrifty(exchange, closest), method, tol)
    best = replace(best, lower_bound=min(max(bound, best.lower_bound), best.error))
    basis = exchange.transcription.basis
    grid = f" with dt = {basis.edges[1]:.6g} ({basis.hold})" if basis.hold else ""
    if best.lower_bound > tol:
        lines = [
            f"tol = {tol:g} is impossible: every input{grid} within the limits has an error of at "
            f"least {best.lower_bound:.4g}."
        ]
    else:
        lines = [f"An input{grid} that meets tol = {tol:g} was not found."]
        with np.errstate(over="ignore"):
            needed = (max(intercept - tol, 0) / np.float64(slope)) ** 2 if slope else np.inf
        if needed > 100 * best.energy:
            lines.append(f"Any such input would need an energy above {min(needed, 1e300):.0e}.")
    lines.append(
        f"The best found has an error of {best.error:.4g}, at {at(best.worst)}, with an energy of "
        f"{best.energy:.4g}; it is this exception's .best."
    )
    ways = [f"tol = {_rounded_up(best.error):g}", "a longer horizon", "a narrower theta"]
    if binding := _binding(closest):
        lines.append(f"The limits that bind: {', '.join(binding)}.")
        ways.insert(1, "looser limits")
    elif closest.error <= 100 * closest.solution.floor:
        lines.append("That is about as far as double precision reaches for this problem.")
    elif (diagnosis := diagnose(request.problem.family)).uniformly_controllable is False:
        lines.append(f"The family cannot reach every target: {diagnosis.reasons[0]}")
    if request.dt is not None and request.dt != request.problem.family.dt:
        ways.append("a smaller dt")
    lines.append(f"Try {', '.join(ways)}, or zero weights on channels that do not matter.")
    return UnreachableError(" ".join(lines), best)


def _rounded_up(value: float) -> float:
    unit = 10 ** (np.floor(np.log10(value or 1e-300)) - 1)
    return float(np.ceil(1.01 * value / unit) * unit)


def _binding(attempt: Attempt) -> list[str]:
    """The limits whose loosening would lower the error, the most effective first."""
    allowed, prices, unknowns = (
        attempt.programme.allowed,
        attempt.solution.prices,
        attempt.solution.unknowns,
    )
    if allowed is None or attempt.error <= 100 * attempt.solution.floor:
        return []
    effects = {}
    for name, price in prices.rows.items():
        rows = allowed.rows[name]
        sizes = (
            np.abs(unknowns).max()
            if name in ("start", "end")
            else np.abs(rows.matrix @ unknowns).max()
        )
        effects[name] = np.abs(price).sum() * sizes
    if allowed.ball is not None and prices.ball is not None:
        effects["energy"] = np.linalg.norm(prices.ball) * allowed.ball.radius
    return sorted(
        (name for name in effects if effects[name] > BINDING), key=lambda name: -effects[name]
    )
