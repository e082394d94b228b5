"""Finds the worst member for an input, and writes the report."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Array
from ..numerics.memo import Memo
from ..numerics.search.supremum import Supremum
from ..problems.limits import Bounds
from ..problems.problem import SteeringProblem
from ..signals.input_signal import InputSignal
from ..support import checks
from . import margins
from .guarantee import can_guarantee, guarantee
from .report import Report, member_tables
from .simulate import default_times
from .simulator import Simulator
from .time_peaks import TIME_ACCURACY, TimePeaks
from .worst_case import WorstCaseSearch

# Scatter from member to member above this share of the states is not rounding.
ROUGHNESS = 1e-7


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The search for one input's worst member."""

    u: InputSignal
    window: TimePeaks
    found: Supremum


class Verifier:
    """Verifies inputs for one problem, and asks the plant only once for each member."""

    def __init__(self, problem: SteeringProblem, nonlinear: bool = False) -> None:
        self.problem = problem
        self.simulator = Simulator(
            problem.family, problem._start, nonlinear=nonlinear, remember=True
        )
        self.search = WorstCaseSearch(self.simulator, problem._end)
        self.target = Memo(problem._target)

    def with_horizon(self, horizon: float) -> "Verifier":
        """A verifier for another horizon, which shares what the plant has been asked."""
        other = copy.copy(self)
        other.problem = self.problem._with_horizon(horizon)
        other.search = WorstCaseSearch(self.simulator, other.problem._end)
        return other

    def find_worst(self, u: InputSignal, floor: float = 0.0) -> WorstCase:
        """Search the family. Errors below `floor` need not be resolved."""
        problem = self.problem
        window = TimePeaks(
            self.simulator,
            u,
            problem.on,
            (problem.horizon, problem._end),
            lambda points, signals: (signals - self.target(points)[:, None]) * problem._weights,
            lambda misses: np.sqrt(np.einsum("nct,nct->nt", misses, misses))[:, None],
        )
        if self.simulator.model:
            floor = max(floor, ROUGHNESS / 10 * self._size(u))
        accuracy = TIME_ACCURACY if problem.dwell else 0
        found = self.search.maximise(
            window.evaluate, window.score, floor=floor, accuracy=accuracy, dense=not problem.dwell
        )
        rough = found.noise > 1e-3 * found.value and found.noise > ROUGHNESS * self._size(u)
        return WorstCase(
            u, window, replace(found, converged=found.converged and window.resolved and not rough)
        )

    def _size(self, u: InputSignal) -> float:
        """The size of the weighted signals on their way, for the member at the centre."""
        problem, centre = self.problem, self.problem.family._parameters.centre
        times = default_times(self.simulator, u, problem._end)
        path = self.simulator.signals(centre, u, times, problem.on)[0]
        return float(np.abs(np.vstack([path, self.target(centre)]) * problem._weights).max())

    def rounding(self, points: Array) -> float:
        """A miss that is as good as none, given how large these members' targets are."""
        return 1e-12 * float(np.abs(self.target(points) * self.problem._weights).max())

    def excursions(
        self, u: InputSignal, bounds: Bounds, most: int = 64
    ) -> list[margins.Excursions]:
        return margins.path_excursions(
            self.simulator, self.search, u, bounds, self.problem._end, most
        )

    def report(self, worst: WorstCase, tol: float | None, bounds: Bounds | None = None) -> Report:
        problem, u, found = self.problem, worst.u, worst.found
        box = problem.family._parameters
        points, errors = self._curve(worst)
        worst, error = points[errors.argmax()], float(errors.max())
        bound = None
        if can_guarantee(problem):
            bound = guarantee(problem, u, worst.window.evaluate, self.search.patches[0][0], error)
        # A bound that meets the estimate settles the matter, however the search ended.
        converged = found.converged or (bound is not None and bound <= 1.01 * error)
        reserves = []
        if bounds is not None:
            paths = self.excursions(u, bounds)
            reserves = margins.input_margins(u, bounds, problem.horizon) + [
                path.margin for path in paths
            ]
            converged = converged and all(path.converged for path in paths)

        notes = self._notes(worst, tol, bound)
        if not converged:
            notes.append(
                "The search did not converge, so the true error may be larger. The family varies "
                "too fast, or is noisy or unbounded: narrow theta, or verify it in parts."
            )
            checks.warn(notes[-1])
        verdicts = [margin.holds for margin in reserves]
        if tol is not None:
            verdicts.append(
                error <= tol and found.noise <= tol / 2 if bound is None else bound <= tol
            )
        return Report(
            error=error,
            worst=box.named(worst),
            passed=bool(converged and all(verdicts)) if verdicts else None,
            tol=tol,
            bound=bound,
            converged=bool(converged),
            search=self.search.method,
            **member_tables(
                self.search.method,
                box.names,
                points,
                list(problem._channels),
                errors,
                worst.window.first(points),
                self.target(points),
            ),
            # A first or last value that is met has no margin to speak of, so it comes last.
            margins=tuple(
                sorted(
                    reserves,
                    key=lambda m: (m.holds, m.holds and m.limit in ("start", "end"), m.relative),
                )
            ),
            notes=tuple(notes),
        )

    def _curve(self, worst: WorstCase) -> tuple[Array, Array]:
        """The members to report, in order, and their errors."""
        box, points, errors = (
            self.problem.family._parameters,
            worst.found.points,
            worst.found.scores,
        )
        if box.listed is not None:
            return points, errors
        order = np.lexsort((-errors, *points.T[::-1]))
        order = order[np.diff(points[order], axis=0, prepend=np.nan).any(axis=1)]
        return points[order], errors[order]

    def _notes(self, worst: WorstCase, tol: float | None, bound: float | None) -> list[str]:
        problem, found, notes = self.problem, worst.found, []
        if self.simulator.model:
            notes.append("These figures are for the nonlinear model.")
        if worst.u._pieces.edges[-1] > problem._end * (1 + 1e-9):
            notes.append(
                f"The input goes on until t = {worst.u._pieces.edges[-1]:g}, past the horizon."
            )
        if tol is not None and found.value <= tol:
            if bound is not None and bound > tol:
                notes.append(
                    "The error found is within the tolerance, but the guaranteed bound is not."
                )
            elif found.noise > tol / 2:
                notes.append(
                    f"Rounding, about {found.noise:.1g} here, is too large to confirm the "
                    "tolerance."
                )
        return notes
