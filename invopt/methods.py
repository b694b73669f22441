"""The one place where a problem meets its method.

The first entry of `METHODS` that accepts a problem solves it. Each imports its solver only when it
is used, so that a cycle does not wait for the daily wing to load.

A new method for one item also needs an entry in the tables of `embedding/blocks.py` and
`studies/sensitivity.py`, which say how such an item is embedded and varied.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from invopt.problems.dated import is_uncertain
from invopt.problems.instance import Instance, is_dated
from invopt.problems.kinds import CYCLE_KIND, DATED_KIND
from invopt.problems.portfolio import Portfolio
from invopt.problems.result import PortfolioResult, Result

if TYPE_CHECKING:
    from invopt.inputs.products.table import Table

Problem: TypeAlias = Instance | Portfolio


Runner: TypeAlias = Callable[[Callable[[Any], Any], Iterator[Any], int], Iterable[Any]]
"""Does the work for so many jobs, in any order."""


def _run_here(work: Callable[[Any], Any], jobs: Iterator[Any], count: int) -> Iterable[Any]:
    return map(work, jobs)


@dataclass(frozen=True)
class Budget:
    """How much work a solve may take, and where."""

    simulate: bool = False
    """Check every cycle with the simulator, also in a batch or a large portfolio."""
    prove: bool = False
    diagnose: bool = True
    """Find out which constraints of an infeasible cycle conflict."""
    time_limit: float | None = None
    """Seconds for all the problems together."""
    run: Runner = _run_here
    at_once: int = 1
    """How many jobs `run` does at the same time."""


@dataclass(frozen=True)
class Method:
    """A way to solve one kind of problem, and what its callers need to know of it."""

    name: str
    accepts: Callable[[Any], bool]
    solve: Callable[[Sequence[Any], Budget], Sequence[Any]]
    """A result for each problem, whatever its status."""
    time_limit_bounds: Literal["search", "proof", "nothing"]
    """What a budget's time limit cuts short."""
    is_batched: bool = False
    """Whether many problems are solved much faster together than in turn."""
    shares_out: bool = False
    """Whether it splits one problem into jobs for the budget's `run`."""
    has_plots: bool = True
    """Whether its result can be drawn as a whole, and not only item by item."""


def _in_turn(
    solve: Callable[[Any, Budget], Any],
) -> Callable[[Sequence[Any], Budget], Sequence[Any]]:
    """One problem after another, each with an equal share of the time."""

    def solve_each(problems: Sequence[Any], budget: Budget) -> list[Any]:
        if budget.time_limit is not None:
            budget = replace(budget, time_limit=budget.time_limit / len(problems))
        return [solve(problem, budget) for problem in problems]

    return solve_each


def _cycles(items: Sequence[Instance], budget: Budget) -> list[Result]:
    from invopt.cycles.solve import solve_cycles

    return solve_cycles(
        items,
        simulate=budget.simulate,
        diagnosed=budget.diagnose,
        prove=budget.prove,
        time_limit=budget.time_limit,
    )


def _linked_cycles(portfolio: Portfolio, budget: Budget) -> PortfolioResult:
    from invopt.cycles.portfolios.solve import solve_portfolio

    return solve_portfolio(
        portfolio, verify=budget.simulate, prove=budget.prove, time_limit=budget.time_limit
    )


def _plan(item: Instance, budget: Budget) -> Result:
    from invopt.daily.plans.store import solve_item

    return solve_item(item, budget.time_limit)


def _store_plan(store: Portfolio, budget: Budget) -> PortfolioResult:
    from invopt.daily.plans.store import solve_store

    return solve_store(store, budget.time_limit, budget.run, budget.at_once)


def _rules(items: Sequence[Instance], _: Budget) -> list[Result]:
    from invopt.daily.plans.items import ItemGroup
    from invopt.daily.rules.results import solve_groups

    return [each.result.results[0] for each in solve_groups([ItemGroup([item]) for item in items])]


def _store_rules(store: Portfolio, budget: Budget) -> PortfolioResult:
    from invopt.daily.plans.store import plan_groups
    from invopt.daily.rules.stores import solve_with_rules

    plan = partial(
        plan_groups, store, time_limit=budget.time_limit, run=budget.run, at_once=budget.at_once
    )
    return solve_with_rules(store, plan, budget.run)


def _item(test: Callable[[Instance], bool]) -> Callable[[Problem], bool]:
    return lambda problem: isinstance(problem, Instance) and test(problem)


def _with_item(test: Callable[[Instance], bool]) -> Callable[[Problem], bool]:
    return lambda problem: isinstance(problem, Portfolio) and any(map(test, problem.items))


def _has_uncertain_demand(item: Instance) -> bool:
    return is_dated(item) and is_uncertain(item.parameters)


REORDER_RULE = Method(
    "reorder rule", _item(_has_uncertain_demand), _rules, "nothing", is_batched=True
)
DATED_PLAN = Method("dated plan", _item(is_dated), _in_turn(_plan), "search")
CYCLE = Method(
    "cycle", lambda problem: isinstance(problem, Instance), _cycles, "proof", is_batched=True
)
METHODS = (
    REORDER_RULE,
    DATED_PLAN,
    CYCLE,
    Method(
        "store of reorder rules",
        _with_item(_has_uncertain_demand),
        _in_turn(_store_rules),
        "nothing",
        shares_out=True,
    ),
    Method("store plan", _with_item(is_dated), _in_turn(_store_plan), "search", shares_out=True),
    Method(
        "portfolio",
        lambda problem: isinstance(problem, Portfolio),
        _in_turn(_linked_cycles),
        "proof",
        has_plots=False,
    ),
)


def method_for(problem: Problem) -> Method:
    return next(method for method in METHODS if method.accepts(problem))


def method_for_rows(table: Table) -> Method:
    """The method by which a table's work is shared out, before any row is an instance.

    Each row is still solved by its own.
    """
    return {CYCLE_KIND: CYCLE, DATED_KIND: DATED_PLAN}[table.kind]


def time_limit_bounds_for_rows(table: Table, given: Container[str], *, prove: bool) -> str:
    """What a time limit cuts short in a table whose rows have the `given` parameters."""
    bounds = method_for_rows(table).time_limit_bounds
    if (bounds == "search" or prove) and is_uncertain(given):
        return REORDER_RULE.time_limit_bounds
    return bounds


def solve_all(problems: Sequence[Problem], budget: Budget | None = None) -> list[Any]:
    """A result for each problem, whatever its status. Those of one method go to it together."""
    budget = budget or Budget()
    places: dict[str, list[int]] = defaultdict(list)
    for place, problem in enumerate(problems):
        places[method_for(problem).name].append(place)
    results: dict[int, Any] = {}
    for method in METHODS:
        if own := places.get(method.name):
            seconds = budget.time_limit and budget.time_limit * len(own) / len(problems)
            solved = method.solve([problems[p] for p in own], replace(budget, time_limit=seconds))
            results.update(zip(own, solved, strict=True))
    return [results[place] for place in range(len(problems))]
