"""What reorder rules earn, serve and waste in the long run, with the simulation's error."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from invopt.problems.result import Result
from invopt.reports.dated import money, tables
from invopt.reports.dated.plan import Plan, Product
from invopt.reports.dated.tables import Column, Kind
from invopt.reports.text import TextTable
from invopt.reports.totals import NOISE, to_rate
from invopt.reports.wording import counted

_METHODS = {
    "newsvendor": "The rule comes from the newsvendor's formula",
    "value iteration": "The rule comes from value iteration",
}
_KNOWN = "known demand"


class Estimate(NamedTuple):
    value: float
    error: float = 0.0
    """Half the width of the 95 % interval; 0 if the value is exact."""


def _estimate(item: Result, name: str) -> Estimate | None:
    """For one period, also where demand is known and the item's own figure is a total."""
    if name == "waste_units":
        value = item.waste.get("units", 0.0) * to_rate(item)
    elif (value := item.values.get(name)) is None:
        return None
    low, high = item.intervals.get(name, (value, value))
    return Estimate(value, (high - low) / 2 * (high - low > NOISE * max(abs(value), 1)))


def _figures(plan: Plan) -> list[tuple[str, str, Kind]]:
    """The name, the heading and the kind of each figure that a buyer is shown."""
    terms, goal = plan.terms, f"{plan.terms.goal}_rate"
    return [
        ("safety_stock", "Safety stock (units)", "units"),
        (goal, terms.heading(goal), "money"),
        ("fill_rate", "Fill rate", "share"),
        ("waste_units", terms.heading("waste_units"), "units"),
    ]


def _in_words(plan: Plan, name: str, estimate: Estimate | None) -> str:
    """Such as "11.69 ± 0.03". The error is rounded up, at the value's last digit."""
    if estimate is None:
        return ""
    value, error = estimate
    if not error:
        return plan.terms.figure(name, value, finer=name in ("safety_stock", "waste_units"))
    scale, sign = (100, " %") if name == "fill_rate" else (1, "")
    value, error = scale * value, scale * error
    places = min(max(-math.floor(math.log10(error)), 0), 3)
    if name in ("profit_rate", "cost_rate") and abs(value) < 10_000:
        places = max(places, 2)
    error = math.ceil(error * 10**places) / 10**places
    return f"{round(value, places) + 0:,.{places}f} ± {error:,.{places}f}{sign}"


def _method(product: Product) -> str:
    return str(product.result.case) if product.is_uncertain else _KNOWN


def table(plan: Plan) -> TextTable:
    figures, products = _figures(plan), plan.products
    cells = [
        [_in_words(plan, name, _estimate(each.result, name)) for name, _, _ in figures]
        for each in products
    ]
    headings = [heading for _, heading, _ in figures]
    if len(products) == 1:
        return TextTable("", (), list(zip(headings, cells[0], strict=True)), [1])
    names = tables.in_words(plan, "", tables.names(products))
    rows = [(*a, *b, _method(c)) for a, b, c in zip(names.rows, cells, products, strict=True)]
    first = len(names.header)
    return TextTable(
        "", [*names.header, *headings, "Method"], rows, range(first, first + len(figures))
    )


def columns(plan: Plan) -> list[Column]:
    """The same table in numbers. Each error has a column after its figure."""
    found = tables.names(plan.products)
    for name, heading, kind in _figures(plan):
        estimates = [_estimate(each.result, name) for each in plan.products]
        found.append(Column(heading, kind, [each.value if each else None for each in estimates]))
        errors = [each.error if each and each.error else None for each in estimates]
        found += [Column(f"± {heading}", "share" if kind == "share" else "units", errors)] * any(
            errors
        )
    return [*found, Column("Method", "text", list(map(_method, plan.products)))]


def _errors(plan: Plan, name: str) -> list[float]:
    return [each.error for p in plan.products if (each := _estimate(p.result, name))]


def objective_in_words(plan: Plan) -> str:
    """Items may share their random numbers, so their errors are added in full."""
    terms, count, goal = plan.terms, len(plan.products), f"{plan.terms.goal}_rate"
    assert plan.result.objective is not None
    figure = _in_words(plan, goal, Estimate(plan.result.objective, sum(_errors(plan, goal))))
    whose = f" of {count:,} items" * (count > 1)
    return f"The expected {terms.goal}{whose} is {figure} {terms.unit(goal)}, in the long run."


def _how_found(plan: Plan) -> str:
    result, methods = plan.result, Counter(_method(p) for p in plan.products if p.is_uncertain)
    if len(plan.products) > 1:
        found = ", ".join(f"{count:,} {_by(method)}" for method, count in methods.items())
        best = "No rules are better." if result.status == "optimal" else result.message
        return f"The rules: {found}. {best}"
    lead = _METHODS.get(_method(plan.products[0]))
    if result.status == "optimal":
        return f"{lead}, and no rule is better."
    own = plan.products[0].result.message
    return " ".join(filter(None, [lead and f"{lead}.", own or result.message]))


def _by(method: str) -> str:
    return f"by {method}" if method in _METHODS else method


def sentences(plan: Plan) -> Iterator[str]:
    yield objective_in_words(plan)
    span = counted(f"{len(plan.moments):,}", plan.period_noun)
    planned = []
    if known := sum(not each.is_uncertain for each in plan.products):
        planned.append(f"{counted(f'{known:,}', 'item')} with known demand")
    if fees := money.delivery_cost(plan):
        planned.append(f"deliveries ({plan.terms.amount('cost', fees)})")
    if planned:
        yield f"For {' and for '.join(planned)}, that takes the plan's average over {span}."
    yield _how_found(plan)


def notes(plan: Plan) -> Iterator[str]:
    """What the table's terms mean."""
    stocks = [each.result.values.get("safety_stock", 0) for each in plan.products]
    yield (
        f"Safety stock is what is expected beyond demand in the last {plan.period_noun} before a "
        f"delivery{'; below 0, running out is cheaper' * (min(stocks) < 0)}. "
        "The fill rate is the share of demand that is served."
    )
    if money.delivery_cost(plan):
        yield f"An item's own {plan.terms.goal} leaves out its supplier's deliveries."
    if any(any(_errors(plan, name)) for name, _, _ in _figures(plan)):
        yield (
            "± gives the simulation's 95 % interval, if demand is as you describe it. "
            "A figure without one is exact, or never varied in the simulation."
        )
