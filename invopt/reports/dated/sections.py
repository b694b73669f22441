"""A dated plan in words and tables of text, in the order in which a buyer needs it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from invopt.problems.result import PortfolioResult
from invopt.reports.dated import expected, money, tables
from invopt.reports.dated.plan import Order, Plan, lines_of
from invopt.reports.dated.tables import cents, exact_units, in_words
from invopt.reports.text import TextTable
from invopt.reports.wording import capitalised, counted, percent, rounded

_MOST_CALENDAR_LINES = 40
"""A store with more order lines has only a row for each order, and no table for each item."""


class Section(NamedTuple):
    title: str
    sentences: Sequence[str]
    tables: Sequence[TextTable]
    notes: Sequence[str] = ()
    """They follow the tables."""


def sections(plan: Plan, most_losses: int | None = None) -> list[Section]:
    """The tables of expiring stock and of lost sales stop after `most_losses` items."""
    schedule = [calendar(plan), expiring(plan, most_losses), lost(plan, most_losses)]
    if plan.is_uncertain:
        return [today(plan), outlook(plan), summary(plan), *schedule]
    return [today(plan), *schedule, summary(plan)]


def at_the_mean(plan: Plan, title: str) -> str:
    """The title of anything that comes from the schedule."""
    return title + ", at the mean demand" * plan.is_uncertain


def outlook(plan: Plan) -> Section:
    sentences, notes = list(expected.sentences(plan)), list(expected.notes(plan))
    return Section("What to expect", sentences, [expected.table(plan)], notes)


def _worth(plan: Plan, value: float) -> str:
    return f"{cents(value)} {plan.terms.currency}".rstrip()


def _units(plan: Plan, units: float) -> str:
    return plan.terms.amount("order_quantity", units)


def _order_in_words(plan: Plan, order: Order) -> str:
    """Such as "4 packs (48 units) from farm for 52.80 EUR, to arrive on Wed 2027-01-06"."""
    first, *others = order.lines
    text = counted(exact_units(first.units), "unit")
    if first.packs:
        text = f"{counted(f'{first.packs:,}', 'pack')} ({text})"
    if len(plan.products) > 1:
        text = f"{len(order.lines):,} items" if others else f"{text} of {first.product.name}"
    if plan.has_suppliers:
        text += f" from {order.supplier}" if order.supplier else f" with {tables.NO_SUPPLIER}"
    text += f" for {_worth(plan, order.value)}" * bool(order.value)
    text += f" plus {_worth(plan, order.fee)} for delivery" * bool(order.fee)
    return f"{text}, to arrive {plan.on(order.arrives)}"


def _todays_sentences(plan: Plan) -> Iterator[str]:
    due = plan.todays_orders
    for order in due:
        text = f"Order {_order_in_words(plan, order)}."
        # Items with shorter lead times join later, and count towards a minimum order value.
        joining = [
            each
            for each in plan.by_supplier[order.supplier]
            if order.supplier and each.arrives == order.arrives and each.placed > 1
        ]
        if joining:
            more = counted(f"{len(lines_of(joining)):,}", "more item")
            worth = _worth(plan, sum(each.value for each in joining))
            text += f" That delivery also brings {more} for {worth}, to be ordered later."
        if order.supplier and order.arrives > len(plan.moments):
            text += " That is after the plan, so no cost or least value of the delivery is counted."
        yield text
    if len(due) > 1 and (value := sum(order.value + order.fee for order in due)):
        yield f"Together that is {_worth(plan, value)}."
    last = plan.when(len(plan.moments))
    if not due and (plan.orders or plan.is_uncertain):
        yield f"Order nothing {plan.now}."
    if not plan.orders:
        none = f"No order is expected to arrive by {last}."
        yield none if plan.is_uncertain else "The plan orders nothing at all."
    idle = {n: o for n, o in plan.by_supplier.items() if not o or o[0].placed > 1}
    for name, orders in idle.items() if plan.orders else ():
        whose = f" from {name}" if name else f" with {tables.NO_SUPPLIER}" * plan.has_suppliers
        if not orders and plan.is_uncertain:
            yield f"No order{whose} is expected to arrive by {last}."
        elif not orders:
            yield f"The plan has no order{whose}."
        else:
            lead = f"Nothing{whose} is due {plan.now}. " * bool(due)
            first = [each for each in orders if each.placed == orders[0].placed]
            what = "; ".join(_order_in_words(plan, each) for each in first)
            verb = "is expected" if plan.is_uncertain else "is"
            yield f"{lead}The next order {verb} {plan.on(first[0].placed)}: {what}."


def today(plan: Plan) -> Section:
    grids = []
    for order in plan.todays_orders if len(plan.products) > 1 else ():
        whose = f"From {order.supplier}" if order.supplier else capitalised(tables.NO_SUPPLIER)
        title = f"{whose}, to arrive" if plan.has_suppliers else "To arrive"
        products = [line.product for line in order.lines]
        columns = [*tables.names(products), *tables.amounts(plan, order.lines)]
        grids.append(in_words(plan, f"{title} {plan.on(order.arrives)}", columns))
    return Section(f"To order {plan.now}, {plan.when(1)}", list(_todays_sentences(plan)), grids)


def is_calendar_by_line(plan: Plan) -> bool:
    return len(plan.products) == 1 or len(lines_of(plan.orders)) <= _MOST_CALENDAR_LINES


def calendar(plan: Plan) -> Section:
    lines, title = lines_of(plan.orders), at_the_mean(plan, "Calendar of orders")
    if not lines:
        return Section(title, ["There are none."], [])
    is_store = len(plan.products) > 1
    grids = [in_words(plan, "", tables.whole_orders(plan, plan.orders))] * is_store
    for product in plan.products if is_calendar_by_line(plan) else ():
        own = [line for line in lines if line.product is product]
        columns = [*tables.dates(own), *tables.amounts(plan, own)]
        grids.append(in_words(plan, product.name * is_store, columns))
    text = counted(f"{len(plan.orders):,}", "order")
    if value := sum(order.value for order in plan.orders):
        text += f" for {_worth(plan, value)}"
    if fees := sum(order.fee for order in plan.orders):
        text += f" plus {_worth(plan, fees)} for delivery"
    ending = f"No demand after {plan.when(len(plan.moments))} is planned for."
    if plan.is_uncertain:
        ending = (
            f"Only what is ordered {plan.now} is firm. The rest is what would follow if every "
            f"{plan.period_noun} brought its mean demand: solve again with each "
            f"{plan.period_noun}'s stock."
        )
    return Section(title, [f"{text}. {ending}"], grids)


def _losses(plan: Plan, flow: str, most: int | None) -> TextTable:
    if len(plan.products) == 1:
        return in_words(plan, "", tables.losses_by_period(plan, flow, named=False))
    columns = tables.losses_by_item(plan, flow)
    grid = in_words(plan, "", columns)
    if most is None or len(grid.rows) <= most + 1:
        return grid
    rest = [
        plan.terms.figure("order_quantity", sum(each.cells[most:])) if each.kind == "units" else ""
        for each in columns[1:]
    ]
    return grid._replace(
        rows=[*grid.rows[:most], [f"{len(grid.rows) - most:,} other items", *rest]]
    )


def _if_at_the_mean(plan: Plan, text: str) -> str:
    span = counted(f"{len(plan.moments):,}", plan.period_noun)
    text = text[0].lower() + text[1:].replace(" will ", " would ")
    return f'Over {span}, {text} "What to expect" allows for chance; this does not.'


def expiring(plan: Plan, most: int | None = None) -> Section:
    expired, decayed = plan.total("expired"), plan.total("decayed")
    text = f"{_units(plan, expired)} will expire unsold." if expired else "Nothing will expire."
    text += f" Decay will take {_units(plan, decayed)}{' more' * bool(expired)}." * bool(decayed)
    if plan.is_uncertain:
        text = _if_at_the_mean(plan, text)
    elif (expired or decayed) and (cost := money.cost_lines(plan).waste_cost) > 0:
        text += f" That waste costs {_worth(plan, cost)}."
    title = at_the_mean(plan, f"Stock that {'would' if plan.is_uncertain else 'will'} expire")
    return Section(title, [text], [_losses(plan, "expired", most)])


def lost(plan: Plan, most: int | None = None) -> Section:
    text = "All demand will be served."
    if units := plan.total("lost"):
        share = percent(units / plan.total("demand"))
        text = f"{_units(plan, units)} will be missed, which is {share} of demand."
    text = _if_at_the_mean(plan, text) if plan.is_uncertain else text
    title = at_the_mean(plan, f"Sales that {'would' if plan.is_uncertain else 'will'} be lost")
    return Section(title, [text], [_losses(plan, "lost", most)])


def limits(plan: Plan) -> TextTable:
    """The shared ones, then the items' own by name. The room is that of the tightest period."""
    slacks = {name: [each["slack"]] for name, each in plan.result.constraints.items()}
    own = defaultdict(list)
    for product in plan.products if isinstance(plan.result, PortfolioResult) else ():
        for name, each in product.result.constraints.items():
            own[f"{name} (per item)"].append(each["slack"])
    rows = []
    for name, rooms in (slacks | own).items():
        binds = f"binds for {rooms.count(0):,} of {len(rooms):,}" if name in own else "binds"
        rows.append((name, binds * (0 in rooms), rounded(min(rooms), 3)))
    return TextTable("Limits", ("Constraint", "", "Least room left"), rows, [2])


def summary(plan: Plan) -> Section:
    terms = plan.terms
    title = "Costs and revenue" if terms.goal == "profit" else "Costs"
    rows = [(label, terms.figure("cost", amount)) for label, amount in money.accounts(plan)]
    grids = [TextTable(f"{title} ({terms.unit('cost')})", (), rows, [1]), limits(plan)]
    if not plan.is_uncertain:
        words = [money.objective_in_words(plan), money.bound_in_words(plan)]
        return Section("Summary", words, grids)
    room = "For uncertain demand, the room is a long-run average's, or else at the mean demand."
    return Section(
        f"Where the expected {terms.goal} comes from", [], grids, [room] * bool(grids[1].rows)
    )


def warnings(plan: Plan) -> list[str]:
    notes = list(plan.result.warnings)
    if any(line.packs is None and round(line.units, 6) % 1 for line in lines_of(plan.orders)):
        notes.append(
            "Some orders are for parts of a unit. If you can buy only whole units or packs, "
            "give order_multiple."
        )
    return notes
