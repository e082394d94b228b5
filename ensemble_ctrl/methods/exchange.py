"""The loop behind every optimising method.

Solve on a few moments; simulate the result on the whole family; add moments and cuts where it falls
short; repeat until it does not.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..model.input_signal import InputSignal
from ..model.limits import Bounds
from ..numerics.allowed import Allowed
from ..numerics.arrays import Array
from ..numerics.programme import Programme, Solution
from ..numerics.time_basis import TimeBasis
from ..verification.inspector import Finding, Inspector
from ..verification.margins import input_margins
from ..verification.progress import progress
from .input_limits import InputLimits
from .path_cuts import PathCuts
from .transcription import Transcription

MAX_ROUNDS = 80
# The moments are held to this share less than the tolerance, which leaves room for the members
# between them. It also is how close to the least error a search for that ends.
MARGIN = 2e-3
# After this many rounds the margin widens, trading a percent of energy for an end.
PATIENT_ROUNDS = 8
WIDEST_MARGIN = 2e-2
FIRST_MOMENTS = {1: 17, 2: 25, 3: 27}  # by the number of parameters
NEW_MOMENTS = 200


class NoInputError(ValueError):
    """The limits allow no input, whatever the target."""


@dataclass(frozen=True, eq=False)
class Attempt:
    """A simulated input that keeps the limits, and the programme that it came from."""

    finding: Finding
    programme: Programme
    solution: Solution
    moments: Array

    @property
    def error(self) -> float:
        return self.finding.found.value


class Exchange:
    """One problem on one time basis. The moments and cuts gathered serve every later call."""

    def __init__(self, inspector: Inspector, basis: TimeBasis, bounds: Bounds) -> None:
        self.inspector, self.bounds = inspector, bounds
        self.transcription = Transcription(inspector, basis)
        self._cuts = PathCuts(self.transcription, bounds)
        self._limits = (
            InputLimits(self.transcription, bounds, bounds.kinds) if bounds.kinds else None
        )
        if self._limits is not None and self._limits.contradictory:
            raise self.contradiction()
        self._blocks: list[tuple[Array, Array, Array]] = []  # points, G and f
        self._known: set[tuple[float, ...]] = set()

    def least_energy(self, tol: float, margin: float = MARGIN) -> Attempt | None:
        """The least energy with an error of at most `tol`; None if none is found."""
        for turn in self._rounds():
            solved = self._solve(lambda programme: programme.least_energy(tol * (1 - margin)))
            if solved is None:
                return None
            attempt, safe = self._try(*solved, floor=1e-3 * margin * tol)
            found = attempt.finding.found
            if found.noise > tol / 2 or (not found.converged and turn > 2 and attempt.error > tol):
                return None
            if safe and attempt.error + found.uncertainty <= tol * (1 - margin / 8):
                return attempt
            added = self._add_peaks(attempt.finding, tol * (1 - margin))
            # Where the solver or rounding misses the moments themselves, more of them do not help.
            slip = max(attempt.solution.error / tol - (1 - margin), found.noise / tol)
            if slip > margin / 2 or (safe and not added):
                margin = max(2 * margin, min(2 * slip, 10 * margin))
            elif turn >= PATIENT_ROUNDS and safe:
                margin = max(margin, min(1.5 * margin, WIDEST_MARGIN))
            if margin > 0.75:
                break
        return None

    def least_error(self) -> Attempt:
        """The least error within the limits."""
        best, hint, gap = None, None, MARGIN
        for turn in self._rounds():
            solved = self._solve(lambda programme: programme.least_error(hint))
            if solved is None:
                break
            attempt, safe = self._try(*solved, floor=1e-2 * solved[1].floor)
            found, solution = attempt.finding.found, attempt.solution
            hint = float(np.sqrt((solution.error + solution.floor) * attempt.error))
            if safe and (best is None or attempt.error < best.error):
                best = attempt
            settled = attempt.error <= (1 + gap) * solution.error + solution.floor + 4 * found.noise
            added = self._add_peaks(attempt.finding, solution.error)
            if safe and (settled or not added or not found.converged):
                break
            if turn >= PATIENT_ROUNDS:
                gap = min(1.2 * gap, WIDEST_MARGIN / 2)
        if best is None:
            raise self.contradiction()
        return best

    def least_squares(
        self, rows: Array, wanted: Array, penalty: float
    ) -> tuple[InputSignal, Solution]:
        """The least ‖rows w - wanted‖² + penalty · energy within the limits."""
        for _ in range(MAX_ROUNDS):
            solved = self._solve(lambda programme: programme.least_squares(penalty), rows, wanted)
            if solved is None:
                break
            u, safe = self._play(solved[1])
            if safe:
                return u, solved[1]
        raise self.contradiction()

    def programme(self) -> Programme:
        """The programme on the moments so far."""
        if not self._blocks:
            self._add_first_moments()
        rows, wanted = (np.concatenate([block[k] for block in self._blocks]) for k in (1, 2))
        return Programme(rows, wanted, self.transcription.root, self._allowed())

    def _rounds(self) -> Iterator[int]:
        with progress("designing", "rounds") as bar:
            for turn in range(MAX_ROUNDS):
                yield turn
                bar.update()

    def _allowed(self) -> Allowed | None:
        return None if self._limits is None else self._limits.allowed(self._cuts.rows)

    def _solve(
        self, aim: Callable[[Programme], Solution | None], *misses: Array
    ) -> tuple[Programme, Solution] | None:
        root = self.transcription.root
        programme = (
            Programme(misses[0], misses[1], root, self._allowed()) if misses else self.programme()
        )
        while True:
            solution = aim(programme)
            if not self._cuts.relax(None if solution is None else solution.prices):
                return None if solution is None else (programme, solution)
            programme.allowed = self._allowed()

    def _play(self, solution: Solution) -> tuple[InputSignal, bool]:
        """The solution's input, and whether it keeps the limits."""
        if self._limits is None:
            return self.transcription.signal(solution.unknowns), True
        u = self.transcription.total_signal(self._limits.enforce(solution.unknowns))
        kept = all(
            margin.holds for margin in input_margins(u, self.bounds, self.inspector.problem.horizon)
        )
        return u, self._cuts.keeps(u) and kept

    def _try(self, programme: Programme, solution: Solution, floor: float) -> tuple[Attempt, bool]:
        u, safe = self._play(solution)
        moments = np.unique(np.concatenate([block[0] for block in self._blocks]), axis=0)
        return Attempt(self.inspector.find_worst(u, floor), programme, solution, moments), safe

    def _add_first_moments(self) -> None:
        problem, explorer = self.inspector.problem, self.inspector.explorer
        box = problem.family._parameters
        count = FIRST_MOMENTS.get(len(box), 32)
        if len(box) == 1 and box.listed is None:
            # Two moments in each turn of the response, or the first rounds only discover them.
            (edges,), (phase,) = explorer.patches
            count += int(min(phase * (len(edges) - 1) / 2, 2000))
        points = box.sample(count)
        for time in problem._window(5):
            self._add(points, np.full(len(points), time))

    def _add_peaks(self, finding: Finding, above: float) -> bool:
        found = finding.found
        peaks = found.peaks[found.scores[found.peaks] > above]
        if not len(peaks):
            return False
        summits = finding.watch.summits(found.points[peaks], above, NEW_MOMENTS)
        return self._add(summits.points, summits.times)

    def _add(self, points: Array, times: Array) -> bool:
        """Add those of these moments that are new. Returns whether there were any."""
        keys = list(map(tuple, np.column_stack([points, times]).tolist()))
        new = np.array([key not in self._known for key in keys])
        self._known.update(keys)
        self.transcription.require_room(
            len(self._known), np.count_nonzero(self.inspector.problem._weights)
        )
        for time in np.unique(times[new]):
            these = points[new & (times == time)]
            self._blocks.append((these, *self.transcription.misses(these, time)))
        return bool(new.any())

    def contradiction(self) -> NoInputError:
        """The error for limits that no input keeps, naming as few of them as still conflict."""
        kinds = self.bounds.kinds
        if not self._conflict(kinds):
            return NoInputError(
                f"No input was found that keeps the limits ({', '.join(kinds)}), though none was "
                "proven impossible. They leave almost no room: loosen one a little, or change dt."
            )
        for kind in self.bounds.kinds:
            if self._conflict(others := [other for other in kinds if other != kind]):
                kinds = others
        against = "contradict each other" if len(kinds) > 1 else "contradicts the problem"
        start = ", check that initial_state lies within them" * bool(
            {"states", "outputs"} & set(kinds)
        )
        return NoInputError(
            f"The limit{'s' * (len(kinds) > 1)} on {' and '.join(kinds)} {against}: no input with "
            f"dt = {self.transcription.basis.edges[1]:g} over a horizon of "
            f"{self.inspector.problem.horizon:g} can comply, whatever the target. Loosen them{start}, "
            "or change the horizon."
        )

    def _conflict(self, kinds: list[str]) -> bool:
        limits = InputLimits(self.transcription, self.bounds, kinds)
        if limits.contradictory or not kinds:
            return limits.contradictory
        allowed = limits.allowed({k: rows for k, rows in self._cuts.rows.items() if k in kinds})
        return allowed.empty()
