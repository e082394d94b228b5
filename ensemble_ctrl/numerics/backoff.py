"""How far inside a limit its cuts are placed.

A limit that holds at every member, time or frequency is imposed at finitely many of them, the cuts.
Between two cuts a solution bulges out a little, so each cut is moved inside the limit by a share b
of its size: the backoff. With the multipliers λ per unit of the objective, that costs the share
Σ λ b of the objective, to first order. A backoff starts wide, since that saves rounds, and shrinks
in proportion whenever this cost exceeds a budget.
"""

BACKOFF = 1e-3
# The share of the objective that the backoffs of one kind of limit may cost.
BUDGET = 3e-3
# A backoff shrinks to this share of what the budget buys, so that it need not shrink every round.
RESERVE = 0.7


def affordable(leverage: float, budget: float = BUDGET) -> float:
    """The backoff to take where a backoff b costs the share `leverage` · b of the objective."""
    return RESERVE * budget / leverage


def reviewed(backoff: float, cost: float, least: float, budget: float = BUDGET) -> float:
    """The backoff to go on with after one that has had this `cost`; never below `least`."""
    return max(affordable(cost / backoff, budget), least) if cost > budget else backoff
