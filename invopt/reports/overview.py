"""What stands out among many items: their totals, who wastes most, and who uses a shared limit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from invopt.errors import first_few
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.text import TextTable, naming, tabulated
from invopt.reports.totals import NOISE, Group, added_cost_lines, alike, to_rate
from invopt.reports.wording import Terms, counted, percent, rounded

_LEADERS = 10


def _items(count: int) -> str:
    return counted(f"{count:,}", "item")


def _waste_and_saving(group: Group) -> str:
    terms, text = group.terms, ""
    lines = added_cost_lines(group.items)
    if lines.waste_units:
        units = terms.amount("waste_units", lines.waste_units)
        text += f" Waste is {units}, and costs {terms.amount('waste_cost', lines.waste_cost)}."
    if compared := [item for item in group.items if item.current]:
        saving = sum(item.current["saving"] * to_rate(item) for item in compared)
        size = sum(abs(item.current["objective"]) * to_rate(item) for item in compared)
        today = f"today's policy for {_items(len(compared))}"
        amount = terms.amount("saving", abs(saving))
        if abs(saving) <= NOISE * size:
            text += f" The plan is as good as {today}."
        elif saving > 0:
            text += f" Against {today}, the plan saves {amount}."
        else:
            text += f" The plan is {amount} worse than {today}, which breaks a limit."
    return text


def table_totals(items: Sequence[Result]) -> list[str]:
    """Sentences for each group of items that can be added up."""
    sentences = []
    for group in alike(items):
        terms, profit = group.terms, sum(item.values["profit_rate"] for item in group.items)
        total = terms.amount("objective", profit if terms.goal == "profit" else -profit)
        goal = "expected " * any(item.intervals for item in group.items) + terms.goal
        sentences.append(
            f"The {goal} of {_items(len(group.items))} is {total}.{_waste_and_saving(group)}"
        )
    return sentences


def portfolio_summary(result: PortfolioResult) -> str:
    if result.objective is None:
        return result.message
    terms = Terms.of(result)
    total = terms.amount("objective", result.objective)
    text = f"The {terms.goal} of {_items(len(result.items))} is {total}."
    if result.suppliers:
        deliveries = sum(each["cost_rate"] for each in result.suppliers.values())
        text += f" That counts {terms.amount('cost_rate', deliveries)} for deliveries."
    if result.bound is not None:
        text += f" The bound on any plan is {terms.amount('objective', result.bound)}."
    left_out = [
        item.name or item.sku or f"item {place}"
        for place, item in enumerate(result.items, 1)
        if not item.values["orders_per_time"]
    ]
    text += f" Not stocked: {first_few(left_out)}." * bool(left_out)
    return text + "".join(map(_waste_and_saving, alike(result.items)))


def deliveries(result: PortfolioResult) -> TextTable:
    """How often each supplier comes, and what that costs."""
    joining = Counter(i.delivery["supplier"] for i in result.items if i.delivery.get("every"))
    texts = {
        "Supplier": list(result.suppliers),
        "Items": [f"{joining[name]:,}" for name in result.suppliers],
    }
    rows = [(Terms.of(result), each) for each in result.suppliers.values()]
    return tabulated("Deliveries", texts, rows, ("cycle_length", "cost_rate"))


def wasters(group: Group) -> TextTable:
    """The items whose waste costs most."""
    rates = {
        place: {
            "waste_cost": item.waste["cost"] * to_rate(item),
            "waste_units": item.waste["units"] * to_rate(item),
            "spoiled_fraction": item.values["spoiled_fraction"],
        }
        for place, item in zip(group.places, group.items, strict=True)
        if item.waste
    }
    by_place = dict(zip(group.places, group.items, strict=True))
    leaders = sorted(rates, key=lambda place: tuple(rates[place].values()), reverse=True)[:_LEADERS]
    return tabulated(
        "Largest wasters",
        naming([(place, by_place[place]) for place in leaders]),
        [(group.terms, rates[place]) for place in leaders],
        ("waste_cost", "waste_units", "spoiled_fraction"),
    )


def limit_users(result: PortfolioResult, limit: str) -> TextTable:
    """The items that use most of a shared limit, then the rest, then all."""
    users = [(place, item) for place, item in enumerate(result.items, 1) if item.usage.get(limit)]
    users.sort(key=lambda pair: -abs(pair[1].usage[limit]))
    amounts = [item.usage[limit] for _, item in users]
    total, texts = sum(amounts), naming(users[:_LEADERS])
    lines = list(zip(zip(*texts.values(), strict=True), amounts, strict=False))
    blanks = [""] * (len(texts) - 1)
    if rest := amounts[_LEADERS:]:
        lines.append(((counted(f"{len(rest):,}", "other item"), *blanks), sum(rest)))
    if users:
        lines.append((("Total", *blanks), total))
    # Where some items give and others take, a share of the balance means nothing.
    has_shares = len({amount > 0 for amount in amounts}) == 1
    rows = [
        (*names, rounded(amount, 3), percent(amount / total) if has_shares else "")
        for names, amount in lines
    ]
    header = (*texts, "Uses", "Share" * has_shares)
    return TextTable(f"Who uses {limit}", header, rows, [len(texts), len(texts) + 1])
