"""Costs with waste as a line of its own, and sums over items that share their units."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from invopt.problems.result import Result
from invopt.reports.text import capitalised, spaced
from invopt.reports.wording import Terms

NOISE = 1e-8
"""A difference below this share of what it comes from is the solver's, and no real amount."""


class CostLines(NamedTuple):
    """The costs without what is wasted, and the waste. Together they are the whole cost."""

    others: dict[str, float]
    waste_cost: float = 0
    waste_units: float = 0

    def labelled(self, terms: Terms) -> list[tuple[str, float]]:
        """Each line's label and amount. Waste comes last, if there is any."""
        lines = [(capitalised(spaced(name)), cost) for name, cost in self.others.items()]
        if self.waste_units:
            units = terms.amount("waste_units", self.waste_units)
            lines.append((f"Waste ({units})", self.waste_cost))
        return lines


class CostBreakdown(NamedTuple):
    """What the plot of costs draws. `name` says whose they are."""

    name: str
    title: str
    terms: Terms
    lines: CostLines


def cost_lines(result: Result) -> CostLines:
    """The item's costs, with the waste taken out of the lines that hold it.

    Stock that was paid for before the plan is in none of them.
    """
    if not result.waste:
        return CostLines(result.costs)
    within = result.waste["within"]
    others = {
        name: cost - within.get(name, 0)
        for name, cost in result.costs.items()
        if name not in within or abs(cost - within[name]) > NOISE * abs(cost)
    }
    booked = result.waste["cost"] - result.waste.get("paid_already", 0)
    return CostLines(others, booked, result.waste["units"])


def added_cost_lines(items_and_factors: Iterable[tuple[Result, float]]) -> CostLines:
    """The sum of each item's lines times its factor, which brings them all to one span of time."""
    others: dict[str, float] = defaultdict(float)
    waste_cost = waste_units = 0.0
    for item, factor in items_and_factors:
        lines = cost_lines(item)
        for name, cost in lines.others.items():
            others[name] += factor * cost
        waste_cost += factor * lines.waste_cost
        waste_units += factor * lines.waste_units
    return CostLines(dict(others), waste_cost, waste_units)


class ItemRow(NamedTuple):
    """One item among many. Its own description fills this in, so a list may mix kinds."""

    result: Result
    terms: Terms
    values: Mapping[str, float]
    """Those of its values that may stand beside other items'."""
    to_rate: float
    """The factor that turns its costs, waste and saving into amounts per time unit."""
    what_to_order: Callable[[], list[str]]
    """In sentences, if it has a plan. They are slow to make, and only a page has them."""


class AlikeItems(NamedTuple):
    """Items that have a plan and share a time unit and a currency, so that they can be added up."""

    terms: Terms
    rows: dict[int, ItemRow]
    """By where each stands among all the items, from 1."""

    @property
    def items(self) -> list[Result]:
        return [row.result for row in self.rows.values()]

    def cost_lines(self) -> CostLines:
        """Per time unit."""
        return added_cost_lines((row.result, row.to_rate) for row in self.rows.values())


def alike(rows: Sequence[ItemRow]) -> list[AlikeItems]:
    """The items that have a plan, in groups that can be added up. The largest comes first."""
    by_units: dict[tuple[str, str], dict[int, ItemRow]] = defaultdict(dict)
    for place, row in enumerate(rows, 1):
        if row.result.has_plan:
            by_units[row.result.time_unit, row.result.currency][place] = row
    groups = []
    for units, members in by_units.items():
        has_profit = any(row.result.sense == "maximize" for row in members.values())
        groups.append(AlikeItems(Terms(*units, "maximize" if has_profit else "minimize"), members))
    return sorted(groups, key=lambda group: -len(group.rows))
