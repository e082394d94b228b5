"""Finds the worst member for an input, and writes the report."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ..families.family import Run
from ..numerics.arrays import Array
from ..numerics.memo import Memo
from ..numerics.search.supremum import Supremum
from ..problems.limits import Bounds
from ..problems.specification import Specification
from ..signals.waveform import Waveform
from ..support import checks
from .excursions import Excursions, path_excursions
from .guarantee import can_guarantee, guarantee
from .input_margins import input_margins
from .margin import Margin
from .reference_check import ReferenceCheck, check
from .report import Report, member_tables
from .simulate import default_times
from .time_peaks import TIME_ACCURACY, TimePeaks
from .worst_case import WorstCaseSearch

# Scatter from member to member above this share of the states is not rounding.
ROUGHNESS = 1e-7
# A stand-in is refined while it is off by this share of the error, the tolerance or a limit.
MODEL_ACCURACY = 1e-3
MAX_REFINEMENTS = 4


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The search for one input's worst member."""

    u: Waveform
    window: TimePeaks
    found: Supremum


class Verifier:
    """Verifies inputs for one problem, and asks the plant only once for each member."""

    def __init__(self, spec: Specification, tol: float | None = None) -> None:
        with np.errstate(divide="ignore"):
            tolerances = None if tol is None else tol / spec.weights
        self.spec = spec
        self.family = spec.family.started(Run(spec.start, spec.end, spec.on, tolerances))
        self.search = WorstCaseSearch(self.family, spec.end)
        self.target = Memo(spec.target)
        self.weights = spec.weights_at if spec.weighting is None else Memo(spec.weights_at)
        # How often the family's stand-in has changed; rows taken before that are out of date.
        self.refinements = 0

    def with_horizon(self, horizon: float) -> "Verifier":
        """A verifier for another horizon, which shares what the plant has been asked."""
        other = copy.copy(self)
        other.spec = replace(self.spec, horizon=horizon)
        other.search = WorstCaseSearch(self.family, other.spec.end)
        return other

    def find_worst(self, u: Waveform, floor: float = 0.0) -> WorstCase:
        """Search the family. Errors below `floor` need not be resolved."""
        spec = self.spec
        window = TimePeaks(
            self.family,
            u,
            spec.on,
            (spec.horizon, spec.end),
            lambda points, signals: (
                (signals - self.target(points)[:, None]) * self.weights(points)[:, None]
            ),
            lambda misses: np.sqrt(np.einsum("nct,nct->nt", misses, misses))[:, None],
        )
        if self.family.scatter:
            floor = max(floor, ROUGHNESS / 10 * self._size(u))
        accuracy = TIME_ACCURACY if spec.dwell else 0
        found = self.search.maximise(
            window.evaluate, window.score, u=u, floor=floor, accuracy=accuracy, dense=not spec.dwell
        )
        rough = found.noise > 1e-3 * found.value and found.noise > ROUGHNESS * self._size(u)
        return WorstCase(
            u, window, replace(found, converged=found.converged and window.resolved and not rough)
        )

    def _size(self, u: Waveform) -> float:
        """The size of the weighted signals on their way, for the member at the centre."""
        spec, centre = self.spec, self.spec.family.parameters.centre
        times = default_times(self.family, u, spec.end)
        path = self.family.response(centre, u, times, spec.on)[0]
        return float(np.abs(np.vstack([path, self.target(centre)]) * spec.weights).max())

    def rounding(self, points: Array) -> float:
        """A miss that is as good as none, given how large these members' targets are."""
        return 1e-12 * float(np.abs(self.target(points) * self.spec.weights).max())

    def excursions(self, u: Waveform, bounds: Bounds, most: int = 64) -> list[Excursions]:
        return path_excursions(self.family, self.search, u, bounds, self.spec.end, most)

    def report(self, worst: WorstCase, tol: float | None, bounds: Bounds | None = None) -> Report:
        worst, paths, margins, checked = self._cross_checked(worst, tol, bounds)
        spec, u, found = self.spec, worst.u, worst.found
        box = spec.family.parameters
        points, errors = self._curve(worst)
        member, error = points[errors.argmax()], float(errors.max())
        ceiling, bound = error, None
        if checked is not None:
            member, error, ceiling = checked.points[0], float(checked.scores[0]), checked.ceiling
        if can_guarantee(spec):
            bound = guarantee(spec, u, worst.window.evaluate, self.search.patches[0][0], error)
        # A bound that meets the estimate settles the matter, however the search ended.
        converged = found.converged or (bound is not None and bound <= 1.01 * error)
        reserves = []
        if bounds is not None:
            reserves = input_margins(u, bounds, spec.horizon) + margins
            converged = converged and all(path.converged for path in paths)

        notes = self._notes(worst, tol, bound)
        if tol is not None and error <= tol < ceiling:
            notes.append("The error found is within the tolerance, but not by the model error.")
        if not converged:
            notes.append(
                "The search did not converge, so the true error may be larger. The family varies "
                "too fast, or is noisy or unbounded: narrow theta, or verify it in parts."
            )
            checks.warn(notes[-1])
        verdicts = [margin.holds for margin in reserves]
        if tol is not None:
            verdicts.append(
                ceiling <= tol and found.noise <= tol / 2 if bound is None else bound <= tol
            )
        return Report(
            error=error,
            worst=box.named(member),
            passed=bool(converged and all(verdicts)) if verdicts else None,
            tol=tol,
            bound=bound,
            converged=bool(converged),
            search=self.search.method,
            **member_tables(
                self.search.method,
                box.names,
                points,
                list(spec.channels),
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
            model_error=None if checked is None else checked.difference,
            order=self.family.order,
            notes=tuple(notes),
        )

    def _cross_checked(
        self, worst: WorstCase, tol: float | None, bounds: Bounds | None
    ) -> tuple[WorstCase, list[Excursions], list[Margin], ReferenceCheck | None]:
        """The searches' results and the reference's, once the stand-in is as good as it gets."""
        turn = 0
        while True:
            paths = [] if bounds is None else self.excursions(worst.u, bounds)
            if (reference := self.family.reference()) is None:
                return worst, paths, [path.margin for path in paths], None
            checked, margins, doubtful = check(worst.window, worst.found, reference), [], []
            error = checked.scores[0]
            allowed = MODEL_ACCURACY * max(error, tol or 0) + self.rounding(checked.points)
            if checked.difference > allowed or error <= (tol or 0) < checked.ceiling:
                doubtful.append(checked)
            for path in paths:
                margin, on_path = path.against(reference)
                margins.append(margin)
                if on_path.difference > MODEL_ACCURACY or margin.holds != path.margin.holds:
                    doubtful.append(on_path)
            points = [each.points[each.differences >= each.difference / 10] for each in doubtful]
            if (
                not points
                or (turn := turn + 1) > MAX_REFINEMENTS
                or not self.family.refine(np.unique(np.vstack(points), axis=0))
            ):
                return worst, paths, margins, checked
            self.refinements += 1
            worst = self.find_worst(worst.u)

    def _curve(self, worst: WorstCase) -> tuple[Array, Array]:
        """The members to report, in order, and their errors."""
        box, points, errors = (
            self.spec.family.parameters,
            worst.found.points,
            worst.found.scores,
        )
        if box.listed is not None:
            return points, errors
        order = np.lexsort((-errors, *points.T[::-1]))
        order = order[np.diff(points[order], axis=0, prepend=np.nan).any(axis=1)]
        return points[order], errors[order]

    def _notes(self, worst: WorstCase, tol: float | None, bound: float | None) -> list[str]:
        spec, found, notes = self.spec, worst.found, []
        if not self.family.linear:
            notes.append("These figures are for the nonlinear model.")
        if worst.u.edges[-1] > spec.end * (1 + 1e-9):
            notes.append(f"The input goes on until t = {worst.u.edges[-1]:g}, past the horizon.")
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
