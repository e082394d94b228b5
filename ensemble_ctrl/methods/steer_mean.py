"""Least mean-square error."""

from functools import partial
from typing import Any

import numpy as np

from ..families.ensemble import family_of
from ..numerics.arrays import Array, batches
from ..numerics.bases import legendre
from ..optimisation.control_problem import OptimalControlProblem
from ..optimisation.optimum import exchange_for
from ..optimisation.transcription import Transcription
from ..problems.distribution import Distribution
from ..problems.limits import Limits
from ..problems.problem import SteeringProblem
from ..results.assembly import new_design
from ..results.design import Design
from ..support import checks
from ..verification.verifier import Verifier

# The rule over the parameters is refined until the next one changes the cost by less than this.
AGREEMENT = 1e-5
SAMPLED_AGREEMENT = 1e-2
MAX_RULE_MEMBERS = 40_000


def steer_mean(
    problem: SteeringProblem,
    penalty: float,
    limits: Limits | None = None,
    *,
    dt: float | None = None,
    hold: str = "foh",
    distribution: Any = None,
    initial_guess: Any = None,
) -> Design:
    """The input with the least E‖miss‖² + penalty · energy.

    The design's ``rms_error`` is the root of that mean; its ``error`` is still the worst case.

    Parameters
    ----------
    problem : SteeringProblem
        With a dwell, the mean is over that window too.
    penalty : float
        The price of energy. Zero suits only limits that bound the input's size.
    limits, dt, hold, initial_guess
        As for `steer`. Limits on states and outputs hold for every member, however unlikely.
    distribution : scipy.stats distribution or mapping of parameter name to one, optional
        Independent distributions, cut off at the family's ranges. Uniform by default. The members
        of a finite family are weighted by its density, or by a list of probabilities.
    """
    ocp = OptimalControlProblem.of(problem, limits, dt, hold, initial_guess=initial_guess)
    penalty = checks.positive(penalty, "penalty", or_zero=True)
    verifier = Verifier(ocp.spec)
    law = Distribution(distribution, family_of(problem.family).parameters)
    exchange = exchange_for(ocp, verifier, next(ocp.bases(verifier)))
    times, shares = _window_rule(verifier)
    adaptive = verifier.search.method == "adaptive"

    fineness, (points, weights) = 0, law.rule(0)
    while True:
        exchange.transcription.require_room(len(points) * len(times))
        equations = partial(_equations, exchange.transcription, points, weights, times, shares)
        u, solution = exchange.least_squares(equations, penalty)
        rows, wanted = equations()
        assumed = np.sum((rows @ solution.unknowns - wanted) ** 2)

        finer, finer_weights = law.rule(fineness := fineness + 1)
        mean = 0.0
        for part in batches(len(finer), len(times) * len(ocp.spec.channels)):
            misses = verifier.family.response(finer[part], u, times, problem.on)
            misses = (misses - verifier.target(finer[part])[:, None]) * verifier.weights(
                finer[part]
            )[:, None]
            mean += finer_weights[part] @ np.sum(misses**2, axis=2) @ shares
        cost = mean + penalty * np.sum(
            (exchange.transcription.root.matrix @ solution.unknowns) ** 2
        )
        floor = solution.floor + verifier.rounding(points)
        rounding = floor * (np.sqrt(mean) + floor)
        if abs(mean - assumed) <= (AGREEMENT if adaptive else SAMPLED_AGREEMENT) * cost + rounding:
            break
        if len(finer) > MAX_RULE_MEMBERS or len(finer) == len(points):
            checks.warn(
                "The mean over theta did not settle: two rules differ by "
                f"{abs(mean - assumed) / cost:.1e} of the cost. The input may not be the best, "
                "and rms_error is that uncertain."
            )
            break
        points, weights = finer, finer_weights

    report = verifier.report(verifier.find_worst(u), None, ocp.bounds if ocp.bounds.kinds else None)
    return new_design(
        problem, u, report, "steer_mean", None, limits=limits, rms_error=float(np.sqrt(mean))
    )


def _equations(
    transcription: Transcription, points: Array, weights: Array, times: Array, shares: Array
) -> tuple[Array, Array]:
    """G and f for which ‖G w - f‖² is the mean squared miss."""
    pairs = np.tile(points, (len(times), 1)), np.repeat(times, len(points))
    rows, wanted = transcription.misses(*pairs)
    roots = np.sqrt(np.outer(shares, weights)).reshape(-1, 1)
    return rows * roots[..., None], wanted * roots


def _window_rule(verifier: Verifier) -> tuple[Array, Array]:
    """Times and weights that average over the dwell."""
    spec = verifier.spec
    if not spec.dwell or spec.family.signals.dt:
        times = spec.window(np.iinfo(int).max)
        return times, np.full(len(times), 1 / len(times))
    nodes, weights = legendre.gauss(12 + int(verifier.family.frequency(spec.end) * spec.dwell))
    return spec.horizon + spec.dwell * nodes, weights
