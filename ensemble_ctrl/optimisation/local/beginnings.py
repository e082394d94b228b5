"""Which inputs the outer loop descends from, and in what order."""

from collections.abc import Iterator

import numpy as np

from ...numerics.arrays import Array
from ...numerics.bases.piecewise import Piecewise
from ..contradiction import NoInputError
from ..control_problem import OptimalControlProblem
from ..transcription import Transcription
from . import seeds
from .descent import Descent
from .landscape import Landscape
from .objectives import Objective, Squares
from .starts import Start, promising_starts
from .tangent import Tangent

# Members to begin with along one parameter, besides one for every two radians of the response.
FIRST_MEMBERS, MAX_FIRST_MEMBERS = 11, 2000
# How many seeded starts may follow a descent that stalls.
RESTARTS = 4
# A descent that keeps this share of the first error has hardly moved; one that keeps less than the
# second has found a basin that no seeded start is likely to beat.
UNMOVED, DEEP = 0.5, 1e-3
# After this many setbacks there are likely to be other minima, and the guide is worth following.
RUGGED = 4
# It is followed roughly, and the best input's energy is priced at this share of the first misses.
GUIDE_GAP, GUIDE_PENALTY = 3e-2, 0.1


def _plain(unknowns: Array) -> Start:
    return Start(unknowns, np.empty(0), False)


class Beginnings:
    """A given input or the family's own proposals; then rest, the guide, and seeded inputs."""

    origin: Tangent  # the first input, once there is one

    def __init__(
        self, ocp: OptimalControlProblem, transcription: Transcription, landscape: Landscape
    ) -> None:
        self._ocp, self._transcription, self._landscape = ocp, transcription, landscape
        self._given = None if ocp.guess is None else ocp.guess.pieces
        self._from_user = ocp.guess is not None
        self._waiting: list[Start] = []
        self._spare: list[Start] = []  # rest, in case a given start leads nowhere
        self._chosen_for: tuple[float | None] | None = None
        self.guidable = bool(transcription.spec.weights.any())
        self.restarts = 0

    @property
    def next_up(self) -> Start | None:
        return self._waiting[0] if self._waiting else None

    def offer(self, signal: Piecewise) -> None:
        """Begin with the input that is nearest to this one, if the model can follow it."""
        self._given, self._from_user = signal, False

    def choose(self, tol: float | None, present: Array | None) -> bool:
        """Ask the family's search for starts for a new tolerance. Returns whether it has any."""
        if self._chosen_for == (tol,):
            return False
        given, self._chosen_for = present, (tol,)
        if given is None and self._waiting:
            given = self._waiting[0].unknowns
        elif given is None and self._given is not None:
            given = seeds.projected(self._transcription, self._given)
        self._waiting = promising_starts(self._ocp, self._transcription, tol, given)
        # A given or proposed start has a basin of its own.
        self.guidable &= given is None and not self._waiting
        if self._waiting:
            self.restarts = RESTARTS
            return True
        if present is None and given is not None:
            self._waiting = [_plain(given)]
            self._spare = [] if self._landscape.has_members else [_plain(0 * given)]
        return False

    def first(self) -> Tangent:
        """The first input that the model can follow."""
        failure = None
        for start in self._candidates():
            try:
                self.origin = self._open(start)
                return self.origin
            except ValueError as error:
                if self._from_user or isinstance(error, NoInputError):
                    raise
                failure = failure or error
        raise ValueError(
            f"No input was found to start from. {failure} Or pass an initial_guess that every "
            "member can follow."
        ) from failure

    def another(self, aim: Objective, best: Tangent, setbacks: int, most: int) -> Tangent | None:
        """A further input that is worth a descent, with at most `most` seeded ones in all."""
        landscape = self._landscape
        if self._spare and not self._waiting and not aim.met(best):
            self._waiting, self._spare = self._spare, []
        while self._waiting:
            try:
                return self._open(self._waiting.pop(0))
            except ValueError:
                continue
        guidable, self.guidable = self.guidable, False
        if guidable and setbacks >= RUGGED:
            # The first descent was broken off, and goes on afterwards.
            self._waiting = [] if aim.met(best) else [_plain(best.unknowns)]
            return self._guided(best) or self.another(aim, best, setbacks, most)
        # A quick search takes a seeded start only where the linearisation could not move.
        stalled = best.excess or best.error > (UNMOVED if most == 1 else DEEP) * self.origin.error
        if aim.met(best) or not (stalled or (most > 1 and aim.remaining(best.error))):
            return None
        while self.restarts < most and (rest := landscape.tangent(self.origin.unknowns)):
            direction = seeds.wave(self._transcription, self.restarts, landscape.envelope)
            self.restarts += 1
            if start := seeds.stirred(rest, direction, self._nearest_tangent):
                return start
        return None

    def _nearest_tangent(self, unknowns: Array) -> Tangent | None:
        return self._landscape.tangent(self._landscape.nearest_allowed(unknowns))

    def _candidates(self) -> Iterator[Start]:
        while self._waiting:
            yield self._waiting.pop(0)
        yield from map(_plain, seeds.constants(self._transcription, self._landscape.envelope))

    def _open(self, start: Start) -> Tangent:
        landscape, verifier = self._landscape, self._transcription.verifier
        unknowns, box = landscape.nearest_allowed(start.unknowns), verifier.family.parameters
        if len(start.members):
            landscape.add_members(start.members, unknowns)
        elif not landscape.has_members and len(box) == 1 and box.listed is None:
            (edges,), (phase,) = verifier.search.patches
            count = min(FIRST_MEMBERS + int(phase * (len(edges) - 1) / 2), MAX_FIRST_MEMBERS)
            landscape.add_members(box.sample(count), unknowns)
        tangent, landscape.has_members = landscape.linearised(unknowns), True
        return tangent

    def _guided(self, best: Tangent) -> Tangent | None:
        """The input that follows the guide, at a price of energy that suits the best one so far."""
        landscape, usual = self._landscape, self._landscape.misses
        landscape.misses = seeds.guide(self._transcription)
        if here := landscape.tangent(self.origin.unknowns):
            penalty = GUIDE_PENALTY * float(np.sum(here.misses**2)) / best.size**2
            here = Descent().run(here, Squares(landscape, GUIDE_GAP, penalty))
        landscape.misses = usual
        return here and landscape.tangent(here.unknowns)
