"""A dated plan as worksheets: the buyer's own, then one to send to each supplier."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from invopt.files.workbooks.forms import Field, Heading, Part, Sheet, Table
from invopt.files.workbooks.number_formats import NumberFormat, for_measures
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.dated import expected, money, sections, tables
from invopt.reports.dated.plan import Order, Plan, lines_of
from invopt.reports.dated.tables import Column
from invopt.reports.wording import capitalised

_WEEKDAY_AND_DATE = NumberFormat("ddd yyyy-mm-dd", 14)


def sheets(result: Result | PortfolioResult) -> list[Sheet]:
    if not result.has_plan:
        return [Sheet("Summary", [Heading(f"No plan: {result.status}"), result.message])]
    plan = Plan(result)
    due = tables.order_lines(plan, lines_of(plan.todays_orders))
    items = Heading(sections.at_the_mean(plan, "Items, in units"))
    own = [
        _sheet(plan, capitalised(plan.now), sections.today(plan), due),
        _sheet(
            plan,
            "Calendar",
            sections.calendar(plan),
            tables.order_lines(plan, lines_of(plan.orders)),
        ),
        _sheet(plan, "Expiring", sections.expiring(plan), tables.losses_by_period(plan, "expired")),
        _sheet(plan, "Lost sales", sections.lost(plan), tables.losses_by_period(plan, "lost")),
        Sheet("Summary", list(_summary(plan))),
        Sheet("Items", [items, _table(plan, tables.item_totals(plan))], True),
    ]
    if plan.is_uncertain:
        own.insert(1, _sheet(plan, "Expected", sections.outlook(plan), expected.columns(plan)))
    # A result file may not say who supplies an item, and no sheet may mix suppliers.
    if plan.suppliers and not plan.has_suppliers:
        return own
    unnamed = capitalised(tables.NO_SUPPLIER) if plan.has_suppliers else "Order"
    return own + [
        Sheet(name or unnamed, list(_for_supplier(plan, name, orders)))
        for name, orders in plan.by_supplier.items()
        if orders
    ]


def _sheet(plan: Plan, name: str, section: sections.Section, columns: Sequence[Column]) -> Sheet:
    words = [*section.sentences, *section.notes]
    return Sheet(name, [Heading(section.title), *words, _table(plan, columns)], True)


def _table(plan: Plan, columns: Sequence[Column]) -> Table:
    return Table([_field(plan, column) for column in columns])


def _field(plan: Plan, column: Column) -> Field:
    heading, kind, cells = column
    if kind == "text":
        return Field(heading, cells)
    if kind == "period" and plan.has_dates:
        return Field(heading, [plan.moment(period) for period in cells], _WEEKDAY_AND_DATE)
    if kind == "period":
        cells = list(map(plan.moment, cells))
    if kind == "period" and heading != capitalised(plan.period_noun):
        heading += f" ({plan.period_noun})"
    numbers = [cell for cell in cells if cell is not None]
    if kind == "money":
        return Field(heading, cells, _money_format(numbers))
    shown = for_measures(numbers, is_share=kind == "share")
    if kind == "ordered" and "." in shown.code:  # With every decimal that the other outputs give.
        decimals = max(len(tables.exact_units(each).partition(".")[2]) for each in numbers)
        shown = NumberFormat("#,##0." + "0" * max(decimals, 1), shown.width + decimals)
    return Field(heading, cells, shown)


def _money_format(values: Sequence[float]) -> NumberFormat:
    return NumberFormat("#,##0.00", len(f"-{sum(map(abs, values)):,.2f}"))


def _summary(plan: Plan) -> Iterator[Part]:
    yield Heading(f"{plan.result.name or 'Plan'}: {plan.result.status}")
    summary = sections.summary(plan)
    yield from expected.sentences(plan) if plan.is_uncertain else summary.sentences
    labels, amounts = zip(*money.accounts(plan), strict=True)
    heading = capitalised(plan.terms.unit("cost"))
    yield Table([Field("Line", labels), Field(heading, amounts, _money_format(amounts))])
    if (limits := sections.limits(plan)).rows:
        yield Table(list(map(Field, limits.header, zip(*limits.rows, strict=True))))
    yield from summary.notes
    yield from (f"Warning: {each}" for each in sections.warnings(plan))


def _for_supplier(plan: Plan, name: str, orders: Sequence[Order]) -> Iterator[Part]:
    """Only its own lines. Today's order stands apart, lest the later ones be taken as firm."""
    yield Heading(f"Order to {name}" if name else "Order")
    due = [order for order in orders if order.placed == 1]
    if due:
        yield f"Ordered {plan.on(1)}. Please deliver:"
        yield _lines_to_send(plan, due)
    else:
        yield f"Nothing is ordered {plan.on(1)}."
    if later := orders[len(due) :]:
        yield Heading("Planned, not yet ordered")
        yield "For your planning only. These may change."
        yield _lines_to_send(plan, later)


def _lines_to_send(plan: Plan, orders: Sequence[Order]) -> Table:
    lines = lines_of(orders)
    # Both of a supplier's tables get the columns that either needs, so that they line up.
    every = lines_of(plan.by_supplier[orders[0].supplier])
    first = every.index(lines[0])
    columns = [
        *tables.dates(every),
        *tables.names([line.product for line in every]),
        *tables.amounts(plan, every),
    ]
    fields = [_field(plan, column) for column in columns]
    fields = [each._replace(cells=each.cells[first : first + len(lines)]) for each in fields]
    if columns[-1].kind != "money":
        return Table(fields, (), repeats_headings=first == 0)
    value = sum(order.value for order in orders)
    totals = [("Total", value)]
    if fees := sum(order.fee for order in orders):
        totals = [("Goods", value), ("Delivery", fees), ("Total", value + fees)]
    return Table(fields, totals, repeats_headings=first == 0)
