"""Targets of the form f = R R* g, whose least-energy input is known: R* g."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..families.ensemble import Ensemble
from ..families.profile import Batched, Profile
from ..numerics.arrays import Array, batches
from ..numerics.stepping.propagation import final_states
from ..problems.distribution import Distribution
from ..problems.problem import SteeringProblem
from ..signals.input_signal import InputSignal
from ..support import checks
from .operator import Reachability

AGREEMENT = 1e-12
MAX_RULE_MEMBERS = 20_000


@dataclass(frozen=True, kw_only=True)
class SourceProblem:
    """A problem with a known answer.

    Attributes
    ----------
    problem : SteeringProblem
        From rest to f = R R* g.
    input : InputSignal
        R* g, the input of least energy that reaches f exactly.
    source_norm : float
        The L² norm of g over the parameters.
    """

    problem: SteeringProblem
    input: InputSignal
    source_norm: float


def source_problem(family: Ensemble, horizon: float, source: Any) -> SourceProblem:
    """The problem whose target is f = R R* g, with R* g = ∫ B(θ)ᵀ e^(A(θ)ᵀ(T - s)) g(θ) dθ.

    `source` is g: a vector over the states, in any of the forms of a target.
    """
    operator, box = Reachability(family, horizon), family._parameters
    names = family._signals.states
    g = Profile(source, box, names, "source", lambda points: np.zeros((len(points), len(names))))
    law, fineness, before = Distribution(None, box), 0, None
    size = operator.basis.size * len(family.input_labels)
    while True:
        points, shares = law.rule(fineness)
        values = g(points)
        weighted = values * (shares * box.measure)[:, None]
        unknowns, magnitude = np.zeros(size), 0.0
        for part in batches(len(points), len(names) * size):
            terms = np.einsum("kn,kns->ks", weighted[part], operator.kernels(points[part]))
            unknowns, magnitude = (
                unknowns + terms.sum(axis=0),
                magnitude + np.linalg.norm(terms, axis=1).sum(),
            )
        change = np.inf if before is None else np.linalg.norm(unknowns - before)
        if change <= AGREEMENT * magnitude:
            break
        if len(points) > MAX_RULE_MEMBERS and before is not None:
            checks.warn(
                f"The integral over theta settled only to {change / magnitude:.0e}; source is not "
                "smooth enough for more."
            )
            break
        before, fineness = unknowns, fineness + 1

    rest = family._source.rest
    pieces = operator.basis.signal(unknowns).shifted(rest(box.centre, "inputs")[0])

    def reached(at: Array) -> Array:
        members = family._members(at)
        return final_states(members.dynamics, members.forcing(pieces), rest(at, "states"))

    return SourceProblem(
        problem=SteeringProblem(family, Batched(reached), horizon),
        input=InputSignal._of(pieces, family._signals.inputs),
        source_norm=float(np.sqrt(np.sum(weighted * values))),
    )
