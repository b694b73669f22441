"""Costs with waste as a line of its own, and sums over items that share their units."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from invopt.problems.result import Result
from invopt.reports.text import capitalised, spaced
from invopt.reports.wording import Terms, is_dated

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
    """The item's costs, with the waste taken out of the lines that hold it."""
    if not result.waste:
        return CostLines(result.costs)
    within = result.waste["within"]
    others = {
        name: cost - within.get(name, 0)
        for name, cost in result.costs.items()
        if name not in within or abs(cost - within[name]) > NOISE * abs(cost)
    }
    return CostLines(others, result.waste["cost"], result.waste["units"])


def to_rate(item: Result) -> float:
    """The factor that turns the item's costs, waste and saving into amounts per time unit."""
    if is_dated(item):
        return 1 if item.intervals else 1 / len(item.schedule)
    return 1 / sum(cycle["cycle_length"] for cycle in item.schedule) if item.schedule else 1


def added_cost_lines(items: Iterable[Result], *, as_rates: bool = True) -> CostLines:
    """For items that share their units: per time unit, or else over the horizon that they share."""
    others: dict[str, float] = defaultdict(float)
    waste_cost = waste_units = 0.0
    for item in items:
        lines, factor = cost_lines(item), to_rate(item) if as_rates else 1
        for name, cost in lines.others.items():
            others[name] += factor * cost
        waste_cost += factor * lines.waste_cost
        waste_units += factor * lines.waste_units
    return CostLines(dict(others), waste_cost, waste_units)


class AlikeItems(NamedTuple):
    """Items that have a plan and share a time unit and a currency, so that they can be added up."""

    terms: Terms
    items: list[Result]
    places: list[int]
    """Where each stands among all the items, from 1."""


def alike(items: Sequence[Result]) -> list[AlikeItems]:
    """The items that have a plan, in groups that can be added up. The largest comes first."""
    places = defaultdict(list)
    for place, item in enumerate(items, 1):
        if item.has_plan:
            places[item.time_unit, item.currency].append(place)
    groups = []
    for units, members in places.items():
        group = [items[place - 1] for place in members]
        sense = "maximize" if any(item.sense == "maximize" for item in group) else "minimize"
        groups.append(AlikeItems(Terms(*units, sense), group, members))
    return sorted(groups, key=lambda group: -len(group.items))
