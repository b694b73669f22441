"""Solves any number of independent cycle items. A single solve is a batch of one.

`solve_cycles` searches them all in lockstep (`search`, `horizon`), proves the answers if asked to
(`proofs`), turns them into results (`results`) and checks those (`simulation`). It then prices
today's policies (`savings`), and explains the infeasible items (`conflicts`).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

from pyomo.common.gc_manager import PauseGC

from invopt.cycles.conflicts import Question, diagnose
from invopt.cycles.horizon.bound import bounds_of
from invopt.cycles.horizon.one_cycle import first_cycle
from invopt.cycles.horizon.search import ProgrammeSearch
from invopt.cycles.nlp.local_solves import explore, in_lockstep
from invopt.cycles.nlp.trials import Item, Steps, prepare
from invopt.cycles.results import result_of_search
from invopt.cycles.savings import add_savings
from invopt.cycles.search import Search
from invopt.cycles.simulation.check import confirm, needs_simulator
from invopt.engines.interrupts import ShieldedLock
from invopt.errors import InputError
from invopt.modelling.quadrature import LEVELS
from invopt.problems.instance import Instance
from invopt.problems.result import Result

SOLVER_LOCK = ShieldedLock()
"""Neither CasADi's graphs nor Ipopt's linear solver may be used by two threads at once.

The lock also keeps them from losing a Ctrl-C.
"""


def solve_cycles(
    instances: Sequence[Instance],
    *,
    simulate: bool,
    diagnosed: bool = True,
    prove: bool = False,
    time_limit: float | None = None,
) -> list[Result]:
    """A result for each instance, whatever its status. `diagnosed` finds what is in conflict.

    The `time_limit` is for all the proofs together.
    """

    def results_of(searches: Sequence[Search]) -> list[Result]:
        if not prove:
            return list(map(result_of_search, searches))
        from invopt.cycles.proofs.results import proved_results

        return proved_results(searches, time_limit)

    with SOLVER_LOCK, PauseGC():  # Models have millions of nodes, and none of them is garbage.
        searches = search_all(prepare(instances))
        results = [
            _confirmed(search, result, results_of)
            if simulate or needs_simulator(result)
            else result
            for search, result in zip(searches, results_of(searches), strict=True)
        ]
        price_current_policies(results)
        if diagnosed:
            in_lockstep([diagnose(r) for r in results if r.status == "infeasible"], _answer)
    return results


def search_all(
    items: Sequence[Item],
    *,
    least_level: int = 0,
    finish: bool = True,
    thorough: bool = True,
    goal: Callable[[Search], Steps[Search]] = Search.decide,
) -> list[Search]:
    """Run a search for each item, all in lockstep, until it reaches its `goal`."""
    groups = defaultdict(list)
    for item in items:
        if item.structure.has("horizon"):
            groups[id(item.structure)].append(item)
    bounds = {key: bounds_of(group) for key, group in groups.items()}
    try:
        searches = [
            ProgrammeSearch(
                item, least_level, finish, thorough, bound=next(bounds[id(item.structure)])
            )
            if id(item.structure) in bounds
            else Search(item, least_level, finish, thorough)
            for item in items
        ]
        return in_lockstep(list(map(goal, searches)), explore)
    except OverflowError:
        names = {item.instance.name or "the instance" for item in items}
        raise InputError(
            f"{names.pop() if len(names) == 1 else 'one of the items'}: its numbers overflow. "
            "Check that the horizon and all rates are in one time unit."
        ) from None


def price_current_policies(results: Sequence[Result]) -> None:
    """Fill in the saving of each result whose item says how it is ordered today."""
    add_savings(results, lambda today: list(map(result_of_search, search_all(prepare(today)))))


def _confirmed(
    search: Search, result: Result, results_of: Callable[[list[Search]], list[Result]]
) -> Result:
    """Raise the order of the quadrature until the simulator agrees."""
    for tries_left in (2, 1, 0):
        if result.status != "optimal" or confirm(result) or not tries_left:
            break
        assert search.winner is not None
        level = min(search.winner.compiled.level + 1, len(LEVELS) - 1)
        (search,) = search_all([search.item], least_level=level)
        (result,) = results_of([search])
    return result


def _answer(questions: list[Question]) -> list[Search]:
    """Search each question: for the least breach of a loosened rule, or else for any policy."""

    def enough(search: Search) -> Steps[Search]:
        return search.decide() if search.item.structure.loosened else search.find_any()

    items = prepare([q.instance for q in questions], [q.structure for q in questions])
    items = [
        first_cycle(item, item.structure.loosened) if question.is_of_first_cycle else item
        for question, item in zip(questions, items, strict=True)
    ]
    return search_all(items, finish=False, goal=enough)
