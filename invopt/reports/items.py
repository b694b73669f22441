"""The descriptions of many items: the rows of a table, each solved alone, and a portfolio.

A table's rows may be cycles and dated plans, side by side and in different units.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from invopt.errors import InputError, first_few
from invopt.problems.result import PortfolioResult, Result
from invopt.reports import common, cycle, proofs
from invopt.reports.common import Description, Origin
from invopt.reports.dated.schedule import arrivals_side_by_side
from invopt.reports.document import (
    Beside,
    Document,
    FlagHint,
    Heading,
    ItemList,
    LeadText,
    Note,
    Plot,
    TextTable,
    Title,
    caveats,
)
from invopt.reports.text import counted, number, percent, rounded
from invopt.reports.totals import NOISE, AlikeItems, CostBreakdown, ItemRow, alike
from invopt.reports.wording import Terms, expected, tabulated

if TYPE_CHECKING:
    import pandas as pd

_ITEM_COLUMNS = (
    "packs", "order_quantity", "order_today", "safety_stock", "cycle_length", "reorder_point",
    "price", "cost", "profit", "fill_rate", "spoiled_fraction", "waste_units", "waste_cost",
    "saving",
)  # fmt: skip
_LEADERS = 10
"""How many of the largest wasters are named, and of the largest users of a limit."""
_MOST_COST_PLOTS = 4
"""Each mix of time unit and currency has its own plot, and plots are slow."""


class TableDescription(Description):
    def __init__(self, rows: Sequence[ItemRow], origin: Origin) -> None:
        self.rows, self.origin = rows, origin
        self.items = [row.result for row in rows]

    def summary(self, most_items: int | None = None) -> Document:
        document: Document = [item_table(self.rows)]
        if any(item.intervals for item in self.items):
            hint = "A row with a safety stock has expected averages. -o gives their intervals."
            document.append(FlagHint(hint))
        document += arrivals_side_by_side(self.items)
        return document + [Note([paragraph]) for paragraph in self._totals()]

    def report(self) -> Document:
        groups = alike(self.rows)
        return [
            Title(self.origin.file_name),
            LeadText([status_count(item.status for item in self.items), *self._totals()]),
            *common.what_was_read(self.origin.account),
            *_cost_plots([group.items for group in groups]),
            *common.tables_under("Waste", [wasters(group) for group in groups]),
            *_every_item(self.rows, self.origin),
        ]

    def frame(self) -> pd.DataFrame:
        return self.origin.frame_of(self.items)

    def cost_breakdown(self) -> CostBreakdown:
        return _added_costs("", self.rows)

    def _totals(self) -> list[str]:
        return [*table_totals(self.rows), *proofs.of_items(self.items)]


@dataclass
class PortfolioDescription(Description):
    result: PortfolioResult
    rows: Sequence[ItemRow]
    origin: Origin

    def summary(self, most_items: int | None = None) -> Document:
        result = self.result
        return [
            Title(result.name or "Portfolio", result.status),
            self._lead(),
            common.constraints(result),
            deliveries(result),
            item_table(self.rows[:most_items]),
            *caveats(result.warnings),
        ]

    def report(self) -> Document:
        result, groups = self.result, alike(self.rows)
        # Only a plot of the whole portfolio has the suppliers' deliveries.
        is_whole = result.suppliers and len(groups) == 1
        return [
            common.page_title(result, self.origin),
            self._lead(),
            *caveats(result.warnings),
            Beside([deliveries(result)]),
            *common.what_was_read(self.origin.account),
            *_cost_plots([result] if is_whole else [group.items for group in groups]),
            *common.tables_under("Waste", [wasters(group) for group in groups]),
            *common.what_constraints_cost(result),
            Beside([limit_users(result, name) for name in result.constraints]),
            *_every_item(self.rows, self.origin),
        ]

    def frame(self) -> pd.DataFrame:
        return self.origin.frame_of(self.result.items)

    def cost_breakdown(self) -> CostBreakdown:
        breakdown = _added_costs(self.result.name, self.rows)
        if fees := _delivery_cost(self.result):
            others = breakdown.lines.others
            others["deliveries"] = others.get("deliveries", 0) + fees
        return breakdown

    def _lead(self) -> LeadText:
        totals = _portfolio_totals(self.result, self.rows)
        return LeadText([totals, *proofs.of_portfolio(self.result)])


def status_count(statuses: Iterable[str]) -> str:
    """A sentence such as "3 items: 2 optimal, 1 invalid"."""
    counts = Counter(statuses)
    parts = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    return f"{counted(counts.total(), 'item')}: {parts}."


def table_totals(rows: Sequence[ItemRow]) -> list[str]:
    """A paragraph for each group of items that can be added up."""
    paragraphs = []
    for group in alike(rows):
        terms, profit = group.terms, sum(item.values["profit_rate"] for item in group.items)
        total = terms.amount("objective", profit if terms.goal == "profit" else -profit)
        goal = expected(terms.goal, group.items)
        money = f"The {goal} of {counted(len(group.rows), 'item')} is {total}."
        paragraphs.append(" ".join([money, *_waste_and_saving(group)]))
    return paragraphs


def _portfolio_totals(result: PortfolioResult, rows: Sequence[ItemRow]) -> str:
    if result.objective is None:
        return result.message
    terms = Terms.of_cycles(result)
    total = terms.amount("objective", result.objective)
    sentences = [f"The {terms.goal} of {counted(len(result.items), 'item')} is {total}."]
    if result.suppliers:
        fees = terms.amount("cost_rate", _delivery_cost(result))
        sentences.append(f"That counts {fees} for deliveries.")
    if result.bound is not None:
        sentences.append(f"The bound on any plan is {terms.amount('objective', result.bound)}.")
    left_out = [
        item.name or item.sku or f"item {place}"
        for place, item in enumerate(result.items, 1)
        if not item.values["orders_per_time"]
    ]
    if left_out:
        sentences.append(f"Not stocked: {first_few(left_out)}.")
    for group in alike(rows):
        sentences += _waste_and_saving(group)
    return " ".join(sentences)


def _delivery_cost(result: PortfolioResult) -> float:
    return sum(supplier["cost_rate"] for supplier in result.suppliers.values())


def _waste_and_saving(group: AlikeItems) -> list[str]:
    terms, sentences = group.terms, []
    lines = group.cost_lines()
    if lines.waste_units:
        units = terms.amount("waste_units", lines.waste_units)
        cost = terms.amount("waste_cost", lines.waste_cost)
        sentences.append(f"Waste is {units}, and costs {cost}.")
    if compared := [row for row in group.rows.values() if row.result.current]:
        saving = sum(row.result.current["saving"] * row.to_rate for row in compared)
        size = sum(abs(row.result.current["objective"]) * row.to_rate for row in compared)
        today = f"today's policy for {counted(len(compared), 'item')}"
        amount = terms.amount("saving", abs(saving))
        if abs(saving) <= NOISE * size:
            sentences.append(f"The plan is as good as {today}.")
        elif saving > 0:
            sentences.append(f"Against {today}, the plan saves {amount}.")
        else:
            sentences.append(f"The plan is {amount} worse than {today}, which breaks a limit.")
    return sentences


def _added_costs(name: str, rows: Sequence[ItemRow]) -> CostBreakdown:
    group, *others = alike(rows) or [AlikeItems(Terms(), {})]
    if others:
        raise InputError(
            "these items differ in time_unit or currency, so their costs cannot be added up. "
            "Give items that share both."
        )
    title = expected(f"costs of {counted(len(group.rows), 'item')}", group.items)
    return CostBreakdown(name, title, group.terms, group.cost_lines())


def _cost_plots(subjects: Sequence[object]) -> Document:
    if not subjects:
        return []
    return [Heading("Plots"), *(Plot("costs", each) for each in subjects[:_MOST_COST_PLOTS])]


def item_table(rows: Sequence[ItemRow]) -> TextTable:
    """A row for each item, with the columns that say something about some of them."""
    items = [row.result for row in rows]
    texts = _names(list(enumerate(items, 1)))
    if any(each.status != "optimal" for each in items):
        texts["Status"] = [each.status for each in items]
    if any("supplier" in each.delivery for each in items):
        texts["Supplier"] = [each.delivery.get("supplier", "") for each in items]
    if any("every" in each.delivery for each in items):
        texts["Joins"] = [_joins(each.delivery.get("every")) for each in items]
    says_something = {
        "fill_rate": any(each.values.get("fill_rate", 1) < 1 - NOISE for each in items),
        "spoiled_fraction": any(each.values.get("spoiled_fraction") for each in items),
    }
    names = [name for name in _ITEM_COLUMNS if says_something.get(name, True)]
    return tabulated("Items", texts, [(row.terms, _figures(row)) for row in rows], names)


def _names(places_and_items: Sequence[tuple[int, Result]]) -> dict[str, list[str]]:
    """The columns that say which item a row is. One without a name goes by its place."""
    columns = {"Item": [item.name or item.sku or str(place) for place, item in places_and_items]}
    skus = [item.sku for _, item in places_and_items]
    if any(sku and sku != name for sku, name in zip(skus, columns["Item"], strict=True)):
        columns["SKU"] = skus
    return columns


def _joins(every: int | None) -> str:
    """Which of its supplier's deliveries an item joins."""
    return {None: "", 0: "none", 1: "each delivery"}.get(every, f"1 in {every}")


def _figures(row: ItemRow) -> dict[str, Any]:
    item = row.result
    values: dict[str, Any] = {name: value for name, value in row.values.items() if name != "cost"}
    if item.has_plan:
        values[row.terms.goal] = item.objective
        if item.waste:
            values |= {"waste_units": item.waste["units"], "waste_cost": item.waste["cost"]}
        if item.current:
            values["saving"] = cycle.saving_of(item)
    return values


def deliveries(result: PortfolioResult) -> TextTable:
    """How often each supplier comes, and what that costs."""
    joining = Counter(i.delivery["supplier"] for i in result.items if i.delivery.get("every"))
    texts = {
        "Supplier": list(result.suppliers),
        "Items": [f"{joining[name]:,}" for name in result.suppliers],
    }
    rows = [(Terms.of_cycles(result), each) for each in result.suppliers.values()]
    return tabulated("Deliveries", texts, rows, ("cycle_length", "cost_rate"))


def wasters(group: AlikeItems) -> TextTable:
    """The items whose waste costs most."""
    rates = {
        place: {
            "waste_cost": row.result.waste["cost"] * row.to_rate,
            "waste_units": row.result.waste["units"] * row.to_rate,
            "spoiled_fraction": row.values["spoiled_fraction"],
        }
        for place, row in group.rows.items()
        if row.result.waste
    }
    leaders = sorted(rates, key=lambda place: tuple(rates[place].values()), reverse=True)[:_LEADERS]
    return tabulated(
        "Largest wasters",
        _names([(place, group.rows[place].result) for place in leaders]),
        [(group.terms, rates[place]) for place in leaders],
        ("waste_cost", "waste_units", "spoiled_fraction"),
    )


def limit_users(result: PortfolioResult, limit: str) -> TextTable:
    """The items that use most of a shared limit, then the rest, then all."""
    users = [(place, item) for place, item in enumerate(result.items, 1) if item.usage.get(limit)]
    users.sort(key=lambda pair: -abs(pair[1].usage[limit]))
    amounts = [item.usage[limit] for _, item in users]
    total, texts = sum(amounts), _names(users[:_LEADERS])
    lines = list(zip(zip(*texts.values(), strict=True), amounts, strict=False))
    blanks = [""] * (len(texts) - 1)
    if rest := amounts[_LEADERS:]:
        lines.append(((counted(len(rest), "other item"), *blanks), sum(rest)))
    if users:
        lines.append((("Total", *blanks), total))
    # Where some items give and others take, a share of the balance means nothing.
    has_shares = len({amount > 0 for amount in amounts}) == 1
    rows = [
        (*names, rounded(amount, 3), percent(amount / total) if has_shares else "")
        for names, amount in lines
    ]
    header = (*texts, "Uses", "Share" if has_shares else "")
    return TextTable(f"Who uses {limit}", header, rows, [len(texts), len(texts) + 1])


def _every_item(rows: Sequence[ItemRow], origin: Origin) -> Document:
    """The end of a page: the list of items, how they were checked, and their constraints."""
    items = [row.result for row in rows]
    inputs = origin.inputs or [_inputs(item) for item in items]
    listing = ItemList(
        item_table(rows),
        faults=["" if item.has_plan else item.message for item in items],
        notes=["\n".join(_notes(row, given)) for row, given in zip(rows, inputs, strict=True)],
    )
    return [
        listing,
        *_how_checked([item for item in items if item.has_plan]),
        *common.tables_under("Inputs", [common.as_stated(origin.constraints)]),
    ]


def _inputs(item: Result) -> Mapping[str, Any]:
    return {**item.instance.parameters, **item.instance.data} if item.instance else {}


def _notes(row: ItemRow, given: Mapping[str, Any]) -> list[str]:
    """What an item's row opens to."""
    item = row.result
    orders = row.what_to_order() if item.has_plan else []
    notes = [*orders, *item.warnings, *common.what_binds(item, row.terms)]
    if tried := cycle.candidates(item).rows:
        endings = (f"{choice}: {ending} {value}".strip() for choice, ending, value in tried)
        notes.append(f"Candidates: {'; '.join(endings)}.")
    stated = ", ".join(f"{name} = {number(value, 10)}" for name, value in given.items())
    return [*notes, f"Inputs ({item.formulation}): {stated}."]


def _how_checked(solved: Sequence[Result]) -> Document:
    if not solved:
        return []
    methods = Counter(item.check["method"] for item in solved)
    sentences = [f"Checked by {name}: {counted(count, 'item')}." for name, count in methods.items()]
    if deviations := [item.check["deviation"] for item in solved if "deviation" in item.check]:
        sentences.append(f"The largest deviation is {max(*deviations, 1e-15):.0e}.")
    return common.the_check(" ".join(sentences))
