"""What follows today: the calendar of orders, the stock that expires, and the lost sales."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from invopt.problems.dates import WEEKDAYS
from invopt.problems.result import Result
from invopt.reports.dated import tables
from invopt.reports.dated.demand import KindOfDemand
from invopt.reports.dated.plan import OrderBook, is_dated, is_uncertain, lines_of
from invopt.reports.dated.tables import exact_units, in_words
from invopt.reports.document import Document, TextTable, section
from invopt.reports.text import counted, percent

_MOST_CALENDAR_LINES = 40
"""A store with more order lines has only a row for each order, and no table for each item."""
_MOST_SIDE_BY_SIDE, _MOST_PERIODS_SIDE_BY_SIDE = 8, 28


def has_every_line(plan: OrderBook) -> bool:
    """Whether the calendar lists each order line."""
    return not plan.is_store or len(lines_of(plan.orders)) <= _MOST_CALENDAR_LINES


def calendar(demand: KindOfDemand) -> Document:
    plan, title = demand.plan, demand.qualified("Calendar of orders")
    if not plan.orders:
        return section(title, ["There are none."])
    listed = [in_words(plan, "", tables.whole_orders(plan))] if plan.is_store else []
    if has_every_line(plan):
        lines = lines_of(plan.orders)
        for product in plan.products:
            own = [line for line in lines if line.product is product]
            columns = [*tables.dates(own), *tables.amounts(plan, own)]
            listed.append(in_words(plan, product.name if plan.is_store else "", columns))
    value = sum(order.value for order in plan.orders)
    fees = sum(order.fee for order in plan.orders)
    total = counted(len(plan.orders), "order") + plan.for_price(value, fees)
    return section(title, [f"{total}. {demand.limit_of_calendar()}"], listed)


def expiry(demand: KindOfDemand, most_items: int | None = None) -> Document:
    plan = demand.plan
    expired, decayed = plan.total("expired"), plan.total("decayed")
    text = f"{_units(plan, expired)} will expire unsold." if expired else "Nothing will expire."
    if decayed:
        text += f" Decay will take {_units(plan, decayed)}{' more' if expired else ''}."
    sentences = [demand.of_schedule(text)]
    if expired or decayed:
        sentences += demand.cost_of_waste()
    title = demand.qualified(f"Stock that {demand.will} expire")
    return section(title, [" ".join(sentences)], [_losses(plan, "expired", most_items)])


def lost_sales(demand: KindOfDemand, most_items: int | None = None) -> Document:
    plan, text = demand.plan, "All demand will be served."
    if units := plan.total("lost"):
        share = percent(units / plan.total("demand"))
        text = f"{_units(plan, units)} will be missed, which is {share} of demand."
    title = demand.qualified(f"Sales that {demand.will} be lost")
    return section(title, [demand.of_schedule(text)], [_losses(plan, "lost", most_items)])


def _losses(plan: OrderBook, flow: str, most_items: int | None) -> TextTable:
    """By period for one item, and by item for a store."""
    if plan.is_store:
        return tables.with_rest(plan, tables.losses_by_item(plan, flow), most_items, "item")
    return in_words(plan, "", tables.losses_by_period(plan, flow, named=False))


def _units(plan: OrderBook, units: float) -> str:
    return plan.terms.amount("order_quantity", units)


def arrivals_side_by_side(items: Sequence[Result]) -> Document:
    """The deliveries of the dated rows of a short table, with a column for each."""
    planned = {n: each for n, each in enumerate(items, 1) if each.has_plan and is_dated(each)}
    if not planned or len(items) > _MOST_SIDE_BY_SIDE:
        return []
    # Rows may differ in their start or their time unit, and then share no calendar.
    calendars: dict[tuple[str, str], dict[int, Result]] = defaultdict(dict)
    for place, each in planned.items():
        calendars[each.schedule[0]["date"], each.time_unit][place] = each
    title, remarks = "Arrivals, in units", []
    if any(map(is_uncertain, planned.values())):
        title = "Expected arrivals, in units"
        remarks.append("Only today's order is firm. The rest follows if demand is at its mean.")
    if any(not day and unit == "day" for day, unit in calendars):
        remarks.append(
            f"Without start, day 1 is a weekday pattern's first day ({WEEKDAYS[0]} in a table "
            "from fit). Give --set start=DATE for dates."
        )
    if any(len(each.schedule) > _MOST_PERIODS_SIDE_BY_SIDE for each in planned.values()):
        first = f"These are the first {_MOST_PERIODS_SIDE_BY_SIDE} periods."
        remarks.append(f"{first} --json gives them all.")
    listed = [_arrivals(alike, is_alone=len(items) == 1) for alike in calendars.values()]
    return section(title, remarks, listed)


def _arrivals(by_place: dict[int, Result], *, is_alone: bool) -> TextTable:
    longest = OrderBook(max(by_place.values(), key=lambda each: len(each.schedule)))
    columns = [
        {row["period"]: exact_units(row["order_quantity"]) for row in each.schedule}
        for each in by_place.values()
    ]
    names = [each.name or ("Units" if is_alone else f"Item {n}") for n, each in by_place.items()]
    periods = list(longest.moments)[:_MOST_PERIODS_SIDE_BY_SIDE]
    rows = [[longest.when(t), *(column.get(t, "") for column in columns)] for t in periods]
    return TextTable("", ["Arrives", *names], rows, range(1, len(names) + 1))
