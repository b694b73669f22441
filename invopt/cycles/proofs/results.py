"""Proves finished searches, and puts what is proved into their results."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from invopt.cycles.horizon.count_search import HorizonSearch
from invopt.cycles.proofs.claims import Claim
from invopt.cycles.proofs.proving import prove
from invopt.cycles.results import result_of_search
from invopt.cycles.search import Search
from invopt.engines.status import Termination
from invopt.numerics import CLEARLY
from invopt.problems.result import Result
from invopt.problems.solution import sign_of
from invopt.problems.validation import MOST_CYCLES


def proved_results(searches: Sequence[Search], time_limit: float | None) -> list[Result]:
    """The searches' results, each with its `proof`."""
    claims = {id(s): Claim(s) for s in searches if can_be_proved(s) or _seems_infeasible(s)}
    prove(list(claims.values()), time_limit)
    results = list(map(result_of_search, searches))
    for search, result in zip(searches, results, strict=True):
        if not result.has_plan:
            continue
        if isinstance(search, HorizonSearch):
            result.proof = _over_horizon(search)
            continue
        claim = claims[id(search)]
        result.proof = claim.as_dict()
        result.warnings += claim.warnings()
    return results


def can_be_proved(search: Search) -> bool:
    """Whether it has a winner, in a repeating cycle."""
    return search.winner is not None and not isinstance(search, HorizonSearch)


def _seems_infeasible(search: Search) -> bool:
    """Whether it found no policy. The boxes are then searched for one that the starts missed."""
    is_lacking = search.winner is None and not search.in_state(Termination.UNBOUNDED)
    return is_lacking and not isinstance(search, HorizonSearch)


def _over_horizon(search: HorizonSearch) -> dict[str, Any]:
    """An open proof from the bound on each number of orders: intervals would be too slow."""
    bound, least, winner = search.bound, math.inf, search.winner
    assert winner is not None
    for cycles in range(1, MOST_CYCLES):
        if not -math.inf < bound.beyond(cycles) < least:
            break
        least = min(least, bound.at(cycles))
    least = min(least, bound.beyond(cycles), math.inf if winner.case.is_stocked else winner.value)
    is_known = -math.inf < least <= winner.value + CLEARLY * (winner.size + abs(winner.value))
    sign = sign_of(search.item.instance)
    horizon = search.item.numbers["horizon"]
    return {"status": "open", "bound": sign * least if is_known else None, "longest_cycle": horizon}
