"""A portfolio's bound from proofs of its items, each charged for its share of the limits."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

from invopt.cycles.portfolios.linked import LinkedSearch
from invopt.cycles.proofs.claims import Claim
from invopt.cycles.proofs.proving import prove
from invopt.cycles.proofs.results import can_be_proved

_MOST_SEARCHES = 3


class LinkedProof(NamedTuple):
    bound: float
    """On the net cost; −inf unless every item is proved."""
    items: list[tuple[dict[str, Any], list[str]]]
    """Each one's proof, and its warnings."""


def prove_linked(search: LinkedSearch, time_limit: float | None) -> LinkedProof:
    """Where a proof finds an item a better policy, the search for the plan goes on with that."""
    lagrangian, started = search.lagrangian, time.monotonic()
    unproved = {"status": "open", "bound": None, "longest_cycle": None}
    for searches_left in reversed(range(_MOST_SEARCHES)):
        priced, plan = lagrangian.best, search.plan
        # A supplier's bound rests on its items' costs at sampled cycles, which no proof covers.
        if priced is None or plan is None or lagrangian.suppliers:
            return LinkedProof(-math.inf, [(dict(unproved), []) for _ in lagrangian.items])
        lagrangian.set_charges(priced.charges)
        charged = float(priced.charges @ lagrangian.amounts)
        claims = {
            place: Claim(each, trial.case.is_stocked * trial.quantities()["cycle_length"])
            for place, (each, trial) in enumerate(
                zip(priced.searches, plan.mix.trials, strict=True)
            )
            if can_be_proved(each)
        }
        prove(list(claims.values()), time_limit and started + time_limit - time.monotonic())
        better = {
            p: c.winner
            for p, c in claims.items()
            if c.winner and c.bar < priced.item_values[p] - 2 * c.gap
        }
        if not better or not searches_left:
            break
        trials = [better.get(place, trial) for place, trial in enumerate(priced.mix.trials)]
        search.resume_with(priced.mix._replace(trials=trials))

    # An item's own bound includes its charges, so it says nothing of its objective.
    proofs = {
        place: (claim.as_dict() | {"bound": None}, claim.warnings())
        for place, claim in claims.items()
    }
    items = [proofs.get(place, (dict(unproved), [])) for place in range(len(lagrangian.items))]
    if any(each["status"] == "open" for each, _ in items):
        return LinkedProof(-math.inf, items)
    return LinkedProof(sum(claim.bar for claim in claims.values()) - charged, items)
