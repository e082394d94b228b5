"""Lowering the cost of an input that meets its tolerance, and keeping it so.

The programme's step is a projected gradient, blind to the model's curvature, which a quasi-Newton
method learns on the way. A step strays from the tolerance, and is led back before it is judged.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array
from ...numerics.cones.programme import Solution
from .descent import CONTRACTION, MAX_CORRECTIONS, MAX_STEPS, WINDOW, correcting
from .objectives import SHORTEST, WorstMiss
from .secants import Secants
from .tangent import Tangent

# The last of the way back is taken on trust once it is shorter than this share of the step.
TRUSTED_DETOUR = 0.3


@dataclass(frozen=True, eq=False)
class _Place:
    """An input that meets the goal according to a linearisation nearby."""

    tangent: Tangent
    unknowns: Array
    cost: float

    @property
    def certain(self) -> bool:
        return self.unknowns is self.tangent.unknowns


def economise(here: Tangent, aim: WorstMiss, negligible: float) -> tuple[Tangent, Solution | None]:
    """A cheaper input, but for a `negligible` share, and the last programme's solution."""
    landscape, secants = aim.landscape, Secants(here.root)
    place = safe = _Place(here, here.unknowns, landscape.cost(here.unknowns))
    costs, reach, caution = [place.cost], np.inf, 0.0
    solution, moved = None, True
    for _ in range(MAX_STEPS):
        if moved:
            if (solution := aim.cheapest(place.tangent, aim.goal, caution)) is None:
                break
            plain, saving = (
                solution.unknowns - place.unknowns,
                place.cost - landscape.cost(solution.unknowns),
            )
            secants.learn(place.unknowns, plain)
        step, plain_length = secants.step(plain), secants.length(plain)
        stretch = max(secants.inner(step, plain) / (plain_length**2 or 1), 1)
        share = min(reach / (secants.length(step) or 1), 1)
        slow = len(costs) > WINDOW and costs[-1 - WINDOW] - place.cost < 2 * negligible * place.cost
        if slow or saving * stretch * min(10 * share, 1) <= negligible * place.cost:
            break
        length = share * secants.length(step)
        found, effort = _led_back(aim, place.unknowns + share * step, length)
        if moved := found is not None and found.cost < place.cost:
            assert found is not None
            place, reach = found, length * (3, 1.7, 1.2, 0.8)[min(effort, 3)]
        else:
            if not secants and share < 0.3:
                # Other costs than the energy do not curve, so their plain steps have no measure.
                caution, moved = 3 * caution + 1, True
            if not place.certain:
                place, moved = _made_certain(aim, place, safe), True
            secants.forget(moved)
            reach = length / 3
        safe = place if place.certain else safe
        costs.append(place.cost)
    return _made_certain(aim, place, safe).tangent, solution


def _led_back(
    aim: WorstMiss, unknowns: Array, length: float, trusted: float = TRUSTED_DETOUR
) -> tuple[_Place | None, int]:
    """A place near these unknowns, if there is one, and how many corrections that took."""
    before, cost = np.inf, aim.landscape.cost
    for count in range(MAX_CORRECTIONS + 1):
        if (trial := aim.landscape.tangent(unknowns)) is None:
            break
        if aim.met(trial):
            return _Place(trial, trial.unknowns, cost(trial.unknowns)), count
        short = max(trial.error - aim.goal, 0) + aim.goal * trial.excess
        back = aim.cheapest(trial, aim.goal, SHORTEST)
        detour = np.inf if back is None else trial.distance(back.unknowns) / length
        if back is not None and detour <= trusted:
            return _Place(trial, back.unknowns, cost(back.unknowns)), count
        if short > before:
            break
        if detour > 2 * TRUSTED_DETOUR:
            back = aim.damped(trial, correcting(short, length), 1.0, aim.goal)
        if back is None:
            break
        unknowns, before = back.unknowns, (CONTRACTION if count else 1) * short
    return None, count


def _made_certain(aim: WorstMiss, place: _Place, safe: _Place) -> _Place:
    """The place itself if the model bears it out, or one next to it, or else the safe one."""
    if place.certain:
        return place
    detour = place.tangent.distance(place.unknowns)
    found = _led_back(aim, place.unknowns, 3 * detour / TRUSTED_DETOUR + 1e-300, 0.0)[0]
    return found if found is not None and found.cost < safe.cost else safe
