"""The paper's three consensus flows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..model import checks
from ..model.eta import LONGEST_FLOW, checked_eta, default_eta
from ..model.moments import Moments
from ..model.problem import SteeringProblem
from ..numerics.agents import Agents
from ..numerics.arrays import Array
from ..numerics.spectral_flow import SpectralFlow
from ..numerics.stepped_flow import SteppedFlow
from ..verification.progress import progress
from .design import Design, UnreachableError
from .moment_equations import MomentEquations

FLOWS = ("gradient", "regularized", "averaging")
MAX_STEPS = 100_000
HISTORY_POINTS = 120
# Stopping this far inside `tol` leaves room for the rounding of the simulation that confirms it.
INSIDE = 0.995


def consensus(
    problem: SteeringProblem,
    moments: int | ArrayLike | Mapping[str, ArrayLike] | Moments,
    flow: str,
    *,
    until: float | None = None,
    tol: float | None = None,
    integrator: str = "spectral",
    eta: Callable[[float], float] | None = None,
    start: int = 0,
) -> Design:
    """Let one agent per moment negotiate a common input, which tends to that of `collocate`.

    With z the agents' mean, and P_i the projection onto the inputs that serve moment i:

    - "gradient": u_i' = z - u_i - mean_k R_k*(R_k u_k - f_k)
    - "regularized": the same with (1 - η(τ)) z in place of z
    - "averaging": u_i' = N (P_i z - u_i)

    The design's ``input`` is z. It also has ``agents``, ``history`` and ``moment_error``.

    Parameters
    ----------
    problem : SteeringProblem
    moments : int, array or Moments
        As for `collocate`.
    flow : {"gradient", "regularized", "averaging"}
    until : float, optional
        The flow time at which to stop.
    tol : float, optional
        Stop when the largest miss at a moment is this small. If `until` comes first, a warning
        says so.
    integrator : {"spectral", "steps"}
        "spectral" gives any flow time at once. "steps" follows the agents' equations and never
        forms the large Gramian, but is as slow as that is ill-conditioned.
    eta : callable, optional
        For "regularized": a smooth function that falls to zero and has an infinite integral. By
        default (1 + τ)^(-1/2).
    start : int
        For "regularized": the moment at whose own input all agents start.

    Raises
    ------
    UnreachableError
        If `tol` is given alone and the flow cannot reach it. Its ``best`` is where it got.
    """
    checks.choice(flow, "flow", FLOWS)
    checks.choice(integrator, "integrator", ("spectral", "steps"))
    if until is None and tol is None:
        raise ValueError(
            "Say when to stop: pass until (a flow time), tol (a miss at the moments), or both."
        )
    until = None if until is None else checks.positive(until, "until", or_zero=True)
    tol = None if tol is None else checks.positive(tol, "tol")
    if until is not None and until > LONGEST_FLOW:
        raise ValueError(
            f"until must be at most {LONGEST_FLOW:g}; the limit of the flow is collocate's input."
        )
    if flow != "regularized" and (eta is not None or start != 0):
        raise ValueError(
            f'eta and start belong to flow="regularized", not to "{flow}". Leave them out.'
        )
    weight = (
        (lambda _: 0.0)
        if flow != "regularized"
        else default_eta
        if eta is None
        else checked_eta(eta)
    )

    equations = MomentEquations(problem, "consensus")
    points = problem.family._moments(moments)._points
    agents = Agents(*equations.transcription.misses(points))
    origins = np.arange(len(points))
    if flow == "regularized":
        if checks.count(start, "start", 0) >= len(points):
            raise ValueError(
                f"start counts the moments from 0 to {len(points) - 1}, so it cannot be {start}."
            )
        origins[:] = start
    if len(singular := origins[agents.singular[origins]]):
        raise ValueError(
            f"The Gramian W_i is singular at {problem.family._parameters.describe(points[singular[0]])}: that "
            "member is not controllable in double precision, and has no input of its own to start "
            "from. Leave it out, free channels with weights=, or use collocate or steer."
        )
    first = agents.moment_inputs()[origins]

    run = _Run(agents, equations.transcription.centre)
    aim = None if tol is None else INSIDE * tol
    if integrator == "spectral":
        run.spectral(SpectralFlow(agents, flow, first, weight), until, aim)
    else:
        run.stepped(SteppedFlow(agents, flow, first, weight), first, until, aim)
    design = equations.design(
        run.inputs.mean(axis=0),
        points,
        f"consensus ({flow}, {integrator})",
        agents=tuple(map(equations.transcription.signal, run.inputs)),
        history=run.history(),
    )
    if tol is not None and design.moment_error is not None and design.moment_error > tol:
        message = (
            f"The {flow} flow has a residual of {design.moment_error:.3g} at flow time "
            f"{run.rows[-1][0]:.3g}, above tol = {tol:g}. {run.outlook}"
        )
        if until is None:
            raise UnreachableError(message, design)
        checks.warn(message)
    return design


@dataclass
class _Run:
    """One flow's course: its history, the agents' last inputs, and what reaching `tol` would take."""

    agents: Agents
    centre: Array
    rows: list[tuple[float, float, float, float]] = field(default_factory=list)
    inputs: Array = field(init=False)
    outlook: str = (
        "Rounding keeps it there, whatever the flow time. Raise tol, or use fewer moments."
    )

    def record(self, tau: float, inputs: Array) -> None:
        mean, self.inputs = inputs.mean(axis=0), inputs
        disagreement = np.linalg.norm(inputs - mean, axis=1).max()
        self.rows.append(
            (tau, self.agents.residual(mean), disagreement, np.sum((mean + self.centre) ** 2))
        )

    def history(self) -> xr.Dataset:
        tau, *columns = np.array(self.rows).T
        names = ("residual", "disagreement", "energy")
        return xr.Dataset(
            {name: ("tau", column) for name, column in zip(names, columns, strict=True)},
            {"tau": tau},
        )

    def spectral(self, flow: SpectralFlow, until: float | None, tol: float | None) -> None:
        early, end = 1e-2 / max(flow.fastest, 1), until
        if tol is not None:
            needed, reached = self._time_needed(flow, early, tol)
            end = needed if until is None else min(until, needed) if reached else until
            if not reached:
                self.outlook = (
                    f"No flow time up to {LONGEST_FLOW:g} reaches it: the moments' equations conflict, "
                    "or eta falls too slowly. Raise tol, or use fewer moments."
                )
            elif end < needed:
                self.outlook = (
                    f"It needs a flow time of {needed:.3g}: raise until, or leave it out."
                )
        assert end is not None
        for tau in [
            0.0,
            *(np.geomspace(min(early, end / 100), end, HISTORY_POINTS) if end else []),
        ]:
            self.record(tau, flow.inputs(tau))

    def _time_needed(self, flow: SpectralFlow, early: float, tol: float) -> tuple[float, bool]:
        """The first flow time with a residual within `tol`, or else with nearly the least."""
        times, residuals = [0.0], [self.agents.residual(flow.mean(0))]
        while residuals[-1] > tol:
            if times[-1] >= LONGEST_FLOW:
                return times[int(np.argmax(np.array(residuals) <= 1.01 * min(residuals)))], False
            times.append(min(max(1.5 * times[-1], early), LONGEST_FLOW))
            residuals.append(self.agents.residual(flow.mean(times[-1])))
        before, after = [0.0, *times][-2:]
        for _ in range(30):
            middle = (before + after) / 2
            before, after = (
                (before, middle)
                if self.agents.residual(flow.mean(middle)) <= tol
                else (middle, after)
            )
        return after, True

    def stepped(
        self, flow: SteppedFlow, first: Array, until: float | None, tol: float | None
    ) -> None:
        reach = MAX_STEPS * flow.longest_step
        if tol is None and until is not None and until > reach:
            raise ValueError(
                f'until = {until:g} takes more than {MAX_STEPS:,} steps; integrator="steps" gets '
                f'as far as {reach:.3g} here. Use integrator="spectral".'
            )
        self.record(0.0, first)
        if until == 0 or (tol is not None and self.rows[0][1] <= tol):
            return
        accuracy = (
            1e-10 if tol is None else float(np.clip(1e-2 * tol / self.rows[0][1], 1e-13, 1e-10))
        )
        end = reach if until is None else min(until, reach)
        with progress("flowing", "steps") as bar:
            for step, (tau, inputs) in enumerate(flow.follow(end, accuracy)):
                bar.update()
                done = tau == end or (
                    tol is not None and self.agents.residual(inputs.mean(axis=0)) <= tol
                )
                if done or tau > 1.05 * self.rows[-1][0]:
                    self.record(tau, inputs)
                    # Slower modes come later, so a forecast beyond reach will only get worse.
                    hopeless = until is None and step > 1000 and self._forecast(tol) > reach
                    if done or hopeless:
                        break
        if tol is not None and self.rows[-1][1] > tol:
            forecast = self._forecast(tol)
            pace = (
                f"needs a flow time of {forecast:.2g} or more"
                if forecast < np.inf
                else "needs an unbounded flow time"
            )
            self.outlook = f'At its present pace it {pace}. integrator="spectral" gets to any flow time at once.'

    def _forecast(self, tol: float | None) -> float:
        """When the residual would reach `tol` if it kept falling at the rate of the last stretch."""
        now, residual = self.rows[-1][:2]
        then, earlier = next(row[:2] for row in reversed(self.rows) if row[0] <= now / 2)
        if tol is None or earlier <= residual:
            return np.inf
        return float(now + (now - then) * np.log(residual / tol) / np.log(earlier / residual))
