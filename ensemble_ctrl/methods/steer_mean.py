"""Least mean-square error."""

from functools import partial
from typing import Any

import numpy as np

from ..families.ensemble import family_of
from ..numerics.arrays import BATCH_ENTRIES, Array, batches
from ..numerics.bases import legendre, time_grid
from ..numerics.bases.piecewise import merge_times
from ..numerics.threads import on_one_thread
from ..optimisation.control_problem import OptimalControlProblem
from ..optimisation.exchange import Exchange
from ..optimisation.optimum import exchange_for
from ..optimisation.transcription import Transcription
from ..problems.distribution import Distribution
from ..problems.limits import Limits
from ..problems.problem import SteeringProblem
from ..results.assembly import MAX_REDESIGNS, new_design
from ..results.design import Design
from ..signals.waveform import Waveform
from ..support import checks
from ..support.progress import shows_progress
from ..verification.verifier import Verifier

# The rule over the parameters is refined until the next one changes the cost by less than this.
AGREEMENT = 1e-5
SAMPLED_AGREEMENT = 1e-2
# Along a path each doubling costs as many times more as there are samples.
PATH_AGREEMENT = 1e-3
# A rule in time has at most so many nodes, in panels of at most so many radians.
MAX_TIMES, PANEL_RADIANS = 1_000_000, 200
MAX_RULE_MEMBERS = 40_000
MAX_FINENESS = 4
# The rule over a path stops at its breakpoints, unless they are more than this.
MAX_PATH_BREAKPOINTS = 1000

TimeRules = dict[int, tuple[Array, Array]]


@on_one_thread
@shows_progress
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
        With a dwell, the mean is over that window too. The end, each point of ``via`` and the
        mean over the path of ``track`` then count alike.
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
    bounds = ocp.bounds if ocp.bounds.kinds else None
    for _ in range(MAX_REDESIGNS):
        refinements = verifier.refinements
        u, mean = _least_mean(exchange, law, penalty)
        report = verifier.report(verifier.find_worst(u), None, bounds)
        if verifier.refinements == refinements:
            break
    return new_design(
        problem, u, report, "steer_mean", None, limits=limits, rms_error=float(np.sqrt(mean))
    )


def _least_mean(exchange: Exchange, law: Distribution, penalty: float) -> tuple[Waveform, float]:
    """The best input on a rule that the next one confirms, and its mean squared miss."""
    transcription, verifier = exchange.transcription, exchange.verifier
    spec, sampled = verifier.spec, verifier.search.method != "adaptive"
    agreement = AGREEMENT if spec.track is None else PATH_AGREEMENT
    fineness, (points, weights), rules = 0, law.rule(0), _time_rules(transcription, 0)
    while True:
        equations = partial(_equations, transcription, points, weights, rules)
        u, solution = exchange.least_squares(equations, penalty)
        rows, wanted = equations()
        assumed = np.sum((rows @ solution.unknowns - wanted) ** 2)

        finer, finer_weights = law.rule(fineness := fineness + 1)
        rules, mean = _time_rules(transcription, fineness), 0.0
        for index, (times, shares) in rules.items():
            for part in batches(len(finer), len(times) * len(spec.channels)):
                signals = verifier.family.response(finer[part], u, times, spec.on)
                misses = verifier.goals[index].misses(finer[part], times[None], signals)
                mean += finer_weights[part] @ np.sum(misses**2, axis=2) @ shares
        cost = mean + penalty * np.sum((transcription.root.matrix @ solution.unknowns) ** 2)
        floor = solution.floor + verifier.rounding(points)
        rounding = floor * (np.sqrt(mean) + floor)
        if abs(mean - assumed) <= (SAMPLED_AGREEMENT if sampled else agreement) * cost + rounding:
            return u, mean
        # A finite family has no finer rule, but a path has in time.
        if len(finer) > MAX_RULE_MEMBERS or (len(finer) == len(points) and fineness > MAX_FINENESS):
            checks.warn(
                "The mean did not settle: two rules differ by "
                f"{abs(mean - assumed) / cost:.1e} of the cost. The input may not be the best, "
                "and rms_error is that uncertain."
            )
            return u, mean
        points, weights = finer, finer_weights


def _equations(
    transcription: Transcription, points: Array, weights: Array, rules: TimeRules
) -> tuple[Array, Array]:
    """G and f for which ‖G w - f‖² is the mean squared miss."""
    unknowns, blocks = len(transcription.centre), []
    for index, (times, shares) in rules.items():
        pairs = np.tile(points, (len(times), 1)), np.repeat(times, len(points))
        roots = np.sqrt(np.outer(shares, weights)).reshape(-1, 1, 1)
        # Each batch has to bring in many more equations than a factorisation leaves.
        channels = len(transcription.verifier.goals[index].channels)
        for part in batches(len(roots), channels * min(unknowns, BATCH_ENTRIES / (4 * unknowns))):
            rows, wanted = transcription.misses(pairs[0][part], pairs[1][part], index)
            block = (np.dstack([rows, wanted]) * roots[part]).reshape(-1, unknowns + 1)
            blocks.append(block[block.any(axis=1)] if block.any() else block[:1])
            if sum(map(len, blocks)) > 3 * unknowns:
                blocks = [np.linalg.qr(np.vstack(blocks), mode="r")]
    system = np.vstack(blocks)
    return system[:, None, :-1], system[:, -1:]


def _time_rules(transcription: Transcription, fineness: int) -> TimeRules:
    """Times and weights by goal. The end with its dwell, each point and the path count alike."""
    spec, verifier, rules = transcription.spec, transcription.verifier, {}
    for index, goal in enumerate(verifier.goals):
        begin, end = goal.times[[0, -1]]
        if goal.stage == "end" and not spec.weights.any():
            continue
        if not goal.span:
            rules[index] = goal.times, np.ones(len(goal.times))
        elif spec.family.signals.dt:
            _refuse_long((end - begin) / spec.family.signals.dt)
            times = spec.spread(begin, end, MAX_TIMES + 1)
            rules[index] = times, np.full(len(times), 1 / len(times))
        else:
            edges, count = goal.times, 12
            if goal.stage == "path":
                edges = transcription.basis.edges
                edges, count = edges[edges <= end * (1 + 1e-12)], transcription.basis.degree + 3
                if len(goal.times) <= MAX_PATH_BREAKPOINTS:
                    edges = merge_times(edges, goal.times)[0]
                count += fineness
            frequency = verifier.family.frequency(spec.end)
            _refuse_long(frequency * (end - begin))
            if frequency:
                edges = np.append(
                    time_grid.cells(edges, PANEL_RADIANS / frequency)[:, 0], edges[-1]
                )
            widths = np.diff(edges)[:, None]
            nodes, shares = legendre.gauss(count + int(frequency * widths.max()))
            rules[index] = (
                (edges[:-1, None] + widths * nodes).ravel(),
                (widths * shares).ravel() / (end - begin),
            )
    total = sum(shares.sum() for _, shares in rules.values())
    return {index: (times, shares / total) for index, (times, shares) in rules.items()}


def _refuse_long(count: float) -> None:
    if count > MAX_TIMES:
        raise ValueError(
            f"The mean over the dwell or the path takes {count:,.0f} times, and the limit is "
            f"{MAX_TIMES:,}. Shorten it."
        )
