"""A portfolio's proved bound: the Lagrangian bound, with each inner minimum proved by intervals.

    net cost ≥ Σ_i (a proved lower bound on c_i + λ·a_i) − λ·b

It holds only if every item is proved. Otherwise the bound here is −∞.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from invopt.cycles.portfolios.heuristic import LagrangianHeuristic
from invopt.cycles.portfolios.joint_nlp import PortfolioPlan
from invopt.cycles.portfolios.lagrangian import DualRound
from invopt.cycles.proofs.claims import Claim
from invopt.cycles.proofs.proving import prove
from invopt.cycles.proofs.results import can_be_proved

_MOST_SEARCHES = 3


class ItemProof(NamedTuple):
    """What goes into an item's result."""

    proof: dict[str, Any]
    warnings: list[str]


class LinkedProof(NamedTuple):
    bound: float
    """On the net cost."""
    items: Sequence[ItemProof]


def prove_linked(search: LagrangianHeuristic, time_limit: float | None) -> LinkedProof:
    """Prove each item at the best multipliers.

    Where a proof finds an item a better policy, the search for the plan goes on with that.
    """
    relaxation, started = search.relaxation, time.monotonic()
    for searches_left in reversed(range(_MOST_SEARCHES)):
        best, plan = relaxation.best, search.plan
        # A supplier's bound rests on its items' costs at sampled cycles, which no proof covers.
        if best is None or plan is None or relaxation.suppliers:
            return LinkedProof(-math.inf, [_item_proof(None) for _ in relaxation.items])
        relaxation.set_multipliers(best.multipliers)
        claims = _claims(best, plan)
        prove(list(claims.values()), time_limit and started + time_limit - time.monotonic())
        better = {
            place: claim.winner
            for place, claim in claims.items()
            if claim.winner and claim.bar < best.item_values[place] - 2 * claim.gap
        }
        if not better or not searches_left:
            break
        trials = [better.get(place, trial) for place, trial in enumerate(best.mix.trials)]
        search.resume_with(best.mix._replace(trials=trials))

    assert best is not None
    items = [_item_proof(claims.get(place)) for place in range(len(relaxation.items))]
    if any(item.proof["status"] == "open" for item in items):
        return LinkedProof(-math.inf, items)
    least_of_items = sum(claim.bar for claim in claims.values())
    return LinkedProof(least_of_items - float(best.multipliers @ relaxation.amounts), items)


def _claims(relaxed: DualRound, plan: PortfolioPlan) -> dict[int, Claim]:
    """For each item that can be proved. Its range of cycles must hold the one in the plan."""
    claims = {}
    for place, (search, trial) in enumerate(zip(relaxed.searches, plan.mix.trials, strict=True)):
        if can_be_proved(search):
            cycle = trial.quantities()["cycle_length"] if trial.case.is_stocked else 0.0
            claims[place] = Claim(search, cycle)
    return claims


def _item_proof(claim: Claim | None) -> ItemProof:
    if claim is None:
        return ItemProof({"status": "open", "bound": None, "longest_cycle": None}, [])
    # An item's own bound includes λ·a, so it says nothing of its objective.
    return ItemProof(claim.as_dict() | {"bound": None}, claim.warnings())
