"""The description of a dated plan, in the order in which a buyer needs it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest
from typing import TYPE_CHECKING

from invopt.errors import InputError
from invopt.problems.dates import WEEKDAYS
from invopt.problems.result import PortfolioResult, Result
from invopt.reports import common
from invopt.reports.common import Description, Origin
from invopt.reports.dated import exports, tables
from invopt.reports.dated.demand import KindOfDemand, demand_of
from invopt.reports.dated.plan import (
    OrderBook,
    Product,
    SupplierOrder,
    is_dated,
    is_uncertain,
    lines_of,
    terms_of,
    to_rate,
)
from invopt.reports.dated.tables import PlanColumn, exact_units, in_cells, in_words, list_sheet
from invopt.reports.document import (
    Beside,
    Document,
    FlagHint,
    Folded,
    Heading,
    LeadText,
    Note,
    Plot,
    SheetDocument,
    Text,
    TextTable,
    Title,
    caveats,
    in_one_piece,
    section,
)
from invopt.reports.text import capitalised, counted, percent, rounded
from invopt.reports.totals import CostBreakdown, ItemRow
from invopt.reports.wording import expected, full_name, items_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_CALENDAR_LINES = 40
"""A store with more order lines has only a row for each order, and no table for each item."""
_LOSSES_IN_SUMMARY, _LOSSES_IN_REPORT = 10, 15
"""How many items are named among those whose stock expires, or whose sales are lost."""
_MOST_ITEM_PLOTS = 6
_MOST_SIDE_BY_SIDE, _MOST_PERIODS_SIDE_BY_SIDE = 8, 28


@dataclass
class _DatedDescription(Description):
    """Of one item or of a store, with a plan or without."""

    result: Result | PortfolioResult
    origin: Origin

    def plot(self, kind: str) -> Plot:
        if kind != "stock":
            raise InputError(f"a dated plan has no plot of {kind}. Choose stock or costs.")
        if not self.result.has_plan:
            raise self._nothing_to_draw()
        return Plot("stock by age", self.result)

    def as_row(self) -> ItemRow:
        (item,) = items_of(self.result)
        # Its largest order must not be taken for the one to place.
        values = {name: value for name, value in item.values.items() if name != "order_quantity"}
        factor = to_rate(item) if item.has_plan else 1
        return ItemRow(item, terms_of(item), values, factor, self.what_to_order)

    def what_to_order(self) -> list[str]:
        return []

    def _title(self) -> Title:
        return Title(full_name(self.result) or "Dated plan", self.result.status)

    def _nothing_to_draw(self) -> InputError:
        return InputError(f"there is no plan to draw, as the result is {self.result.status}.")


class PlanDescription(_DatedDescription):
    @cached_property
    def plan(self) -> OrderBook:
        return OrderBook(self.result)

    @cached_property
    def demand(self) -> KindOfDemand:
        return demand_of(self.plan)

    def summary(self, most_items: int | None = None) -> Document:
        document = [self._title(), *self._today(), *self._after_today(_LOSSES_IN_SUMMARY)]
        if not self._calendar_has_every_line():
            hint = "For every order line, and a sheet for each supplier, write a file with -o"
            document.append(FlagHint(f"{hint} plan.xlsx."))
        return document + caveats(self._warnings())

    def report(self) -> Document:
        instance = self.result.instance if isinstance(self.result, Result) else None
        return [
            common.page_title(self.result, self.origin),
            *self._today(self._warnings()),
            *self._after_today(_LOSSES_IN_REPORT),
            *self._plots(),
            *self._details(),
            *common.what_was_read(self.origin.account),
            *common.inputs_of(instance),
        ]

    def sheets(self) -> list[SheetDocument]:
        """The buyer's own, then one to send to each supplier."""
        plan = self.plan
        due = tables.order_lines(plan, lines_of(plan.todays_orders))
        every_line = tables.order_lines(plan, lines_of(plan.orders))
        items: Document = [Heading(self.demand.qualified("Items, in units"))]
        return [
            list_sheet(plan, capitalised(plan.now), self._today(), due),
            *self.demand.own_sheets(),
            list_sheet(plan, "Calendar", self._calendar(), every_line),
            list_sheet(plan, "Expiring", self._expiry(), tables.losses_by_period(plan, "expired")),
            list_sheet(plan, "Lost sales", self._lost(), tables.losses_by_period(plan, "lost")),
            self._summary_sheet(),
            list_sheet(plan, "Items", items, self._item_totals()),
            *exports.supplier_sheets(plan),
        ]

    def frame(self) -> pd.DataFrame:
        return exports.schedule_frame(self.plan, with_rules=self.demand.has_rules)

    def cost_breakdown(self) -> CostBreakdown:
        result = self.result
        if isinstance(result, Result):
            return common.cost_breakdown_of(result, self.plan.terms)
        title = expected(f"costs of {counted(len(result.items), 'item')}", result.items)
        return CostBreakdown(result.name, title, self.plan.terms, self.demand.cost_lines())

    # What to order today

    def _today(self, warnings: Sequence[str] = ()) -> Document:
        plan = self.plan
        lines = [self._lines_of(order) for order in plan.todays_orders] if plan.is_store else []
        return [
            Heading(f"To order {plan.now}, {plan.when(1)}"),
            LeadText(self.what_to_order()),
            *caveats(warnings),
            Beside(in_one_piece(lines, most_rows=None)),  # Today's orders are never cut short.
        ]

    def _lines_of(self, order: SupplierOrder) -> TextTable:
        plan = self.plan
        if order.supplier:
            title = f"From {order.supplier}, to arrive"
        elif plan.has_suppliers:
            title = f"{capitalised(tables.NO_SUPPLIER)}, to arrive"
        else:
            title = "To arrive"
        products = [line.product for line in order.lines]
        columns = [*tables.names(products), *tables.amounts(plan, order.lines)]
        return in_words(plan, f"{title} {plan.on(order.arrives)}", columns)

    def what_to_order(self) -> list[str]:
        """Today's orders, then the next order of each supplier that gets none today."""
        plan, due = self.plan, self.plan.todays_orders
        if not plan.orders:
            return self.demand.no_orders_at_all()
        paragraphs = [self._order_now(order) for order in due] or [f"Order nothing {plan.now}."]
        if len(due) > 1 and (value := sum(order.value + order.fee for order in due)):
            paragraphs.append(f"Together that is {plan.worth(value)}.")
        for supplier, orders in plan.by_supplier.items():
            if not orders:
                paragraphs.append(self.demand.no_order(self._whose(supplier)))
            elif orders[0].placed > 1:
                text = self._next_order(orders)
                if due:
                    text = f"Nothing{self._whose(supplier)} is due {plan.now}. {text}"
                paragraphs.append(text)
        return paragraphs

    def _order_now(self, order: SupplierOrder) -> str:
        plan, text = self.plan, f"Order {self._order_in_words(order)}."
        if not order.supplier:
            return text
        # Items with shorter lead times join later, and count towards a minimum order value.
        joining = [
            each
            for each in plan.by_supplier[order.supplier]
            if each.arrives == order.arrives and each.placed > 1
        ]
        if joining:
            more = counted(len(lines_of(joining)), "more item")
            worth = plan.worth(sum(each.value for each in joining))
            text += f" That delivery also brings {more} for {worth}, to be ordered later."
        if order.arrives > plan.last_period:
            text += " That is after the plan, so no cost or least value of the delivery is counted."
        return text

    def _next_order(self, orders: Sequence[SupplierOrder]) -> str:
        period = orders[0].placed
        what = "; ".join(self._order_in_words(each) for each in orders if each.placed == period)
        return f"The next order {self.demand.is_due} {self.plan.on(period)}: {what}."

    def _order_in_words(self, order: SupplierOrder) -> str:
        """Such as "4 packs (48 units) from farm for 52.80 EUR, to arrive on Wed 2027-01-06"."""
        first, *others = order.lines
        if others:
            text = f"{len(order.lines):,} items"
        else:
            text = counted(exact_units(first.units), "unit")
            if first.packs:
                text = f"{counted(first.packs, 'pack')} ({text})"
            if self.plan.is_store:
                text += f" of {first.product.name}"
        text += self._whose(order.supplier) + self._price(order.value, order.fee)
        return f"{text}, to arrive {self.plan.on(order.arrives)}"

    def _whose(self, supplier: str) -> str:
        if supplier:
            return f" from {supplier}"
        return f" with {tables.NO_SUPPLIER}" if self.plan.has_suppliers else ""

    def _price(self, value: float, fee: float) -> str:
        """Such as " for 33.00 EUR plus 5.00 EUR for delivery"."""
        text = f" for {self.plan.worth(value)}" if value else ""
        return f"{text} plus {self.plan.worth(fee)} for delivery" if fee else text

    # The schedule

    def _after_today(self, most_losses: int) -> Document:
        schedule = [*self._calendar(), *self._expiry(most_losses), *self._lost(most_losses)]
        return self.demand.after_today(schedule, self._accounts_in_words(), self._limits())

    def _calendar_has_every_line(self) -> bool:
        return not self.plan.is_store or len(lines_of(self.plan.orders)) <= _MOST_CALENDAR_LINES

    def _calendar(self) -> Document:
        plan, title = self.plan, self.demand.qualified("Calendar of orders")
        if not plan.orders:
            return section(title, ["There are none."])
        listed = [in_words(plan, "", tables.whole_orders(plan))] if plan.is_store else []
        if self._calendar_has_every_line():
            lines = lines_of(plan.orders)
            for product in plan.products:
                own = [line for line in lines if line.product is product]
                columns = [*tables.dates(own), *tables.amounts(plan, own)]
                listed.append(in_words(plan, product.name if plan.is_store else "", columns))
        value = sum(order.value for order in plan.orders)
        fees = sum(order.fee for order in plan.orders)
        total = counted(len(plan.orders), "order") + self._price(value, fees)
        return section(title, [f"{total}. {self.demand.limit_of_calendar()}"], listed)

    def _expiry(self, most_items: int | None = None) -> Document:
        expired, decayed = self.plan.total("expired"), self.plan.total("decayed")
        text = f"{self._units(expired)} will expire unsold." if expired else "Nothing will expire."
        if decayed:
            text += f" Decay will take {self._units(decayed)}{' more' if expired else ''}."
        sentences = [self.demand.of_schedule(text)]
        if expired or decayed:
            sentences += self.demand.cost_of_waste()
        title = self.demand.qualified(f"Stock that {self.demand.will} expire")
        return section(title, [" ".join(sentences)], [self._losses("expired", most_items)])

    def _lost(self, most_items: int | None = None) -> Document:
        text = "All demand will be served."
        if units := self.plan.total("lost"):
            share = percent(units / self.plan.total("demand"))
            text = f"{self._units(units)} will be missed, which is {share} of demand."
        title = self.demand.qualified(f"Sales that {self.demand.will} be lost")
        return section(title, [self.demand.of_schedule(text)], [self._losses("lost", most_items)])

    def _losses(self, flow: str, most_items: int | None) -> TextTable:
        """By period for one item. For a store by item, with one row for all beyond the most."""
        plan = self.plan
        if not plan.is_store:
            return in_words(plan, "", tables.losses_by_period(plan, flow, named=False))
        columns = tables.losses_by_item(plan, flow)
        table = in_words(plan, "", columns)
        if most_items is None or len(table.rows) <= most_items + 1:
            return table
        rest = [f"{len(table.rows) - most_items:,} other items"]
        for _, kind, cells in columns[1:]:
            units = sum(cells[most_items:]) if kind == "units" else None
            rest.append(plan.terms.figure("order_quantity", units))
        return table._replace(rows=[*table.rows[:most_items], rest])

    def _units(self, units: float) -> str:
        return self.plan.terms.amount("order_quantity", units)

    # Money and limits

    def accounts(self) -> list[tuple[str, float]]:
        """The cost lines and their total; then, if there is a price, revenue and profit."""
        lines = self.demand.cost_lines().labelled(self.plan.terms)
        if any("purchasing" in item.waste.get("within", ()) for item in items_of(self.result)):
            # Otherwise a buyer would expect it to be the value of the orders.
            labels = {"Purchasing": "Purchasing, without waste"}
            lines = [(labels.get(label, label), cost) for label, cost in lines]
        cost = sum(cost for _, cost in lines)
        lines.append(("Total cost", cost))
        if self.plan.terms.goal == "profit":
            revenue = self.demand.revenue()
            lines += [("Revenue", revenue), ("Profit", revenue - cost)]
        return lines

    def _accounts_in_words(self) -> TextTable:
        terms = self.plan.terms
        title = "Costs and revenue" if terms.goal == "profit" else "Costs"
        rows = [(label, terms.figure("cost", amount)) for label, amount in self.accounts()]
        return TextTable(f"{title} ({terms.unit('cost')})", (), rows, [1])

    def _limits(self) -> TextTable:
        """The plan's own, then its items' by name. The room is the tightest period's slack."""
        rows = [
            (name, "binds" if each["slack"] == 0 else "", rounded(each["slack"], 3))
            for name, each in self.result.constraints.items()
        ]
        slacks = defaultdict(list)
        if isinstance(self.result, PortfolioResult):
            for item in self.result.items:
                for name, each in item.constraints.items():
                    slacks[name].append(each["slack"])
        for name, rooms in slacks.items():
            binds = f"binds for {rooms.count(0):,} of {len(rooms):,}" if 0 in rooms else ""
            rows.append((f"{name} (per item)", binds, rounded(min(rooms), 3)))
        return TextTable("Limits", ("Constraint", "", "Least room left"), rows, [2])

    def _summary_sheet(self) -> SheetDocument:
        labels, amounts = zip(*self.accounts(), strict=True)
        heading, limits = capitalised(self.plan.terms.unit("cost")), self._limits()
        accounts = [PlanColumn("Line", "text", labels), PlanColumn(heading, "money", amounts)]
        blocks: Document = [
            Heading(f"{self.result.name or 'Plan'}: {self.result.status}"),
            Text(self.demand.verdict()),
            in_cells(self.plan, accounts),
            limits,
            Note(self.demand.notes_on(limits)),
            *caveats(self._warnings()),
        ]
        return SheetDocument("Summary", blocks)

    def _warnings(self) -> list[str]:
        warnings = list(self.result.warnings)
        lines = lines_of(self.plan.orders)
        if any(line.packs is None and round(line.units, 6) % 1 for line in lines):
            warnings.append(
                "Some orders are for parts of a unit. If you can buy only whole units or packs, "
                "give order_multiple."
            )
        return warnings

    # What only a page has room for

    def _plots(self) -> Document:
        plan = self.plan
        plots: Document = [self.plot("stock")] if plan.has_ages else []
        if any(item.costs for item in items_of(self.result)):
            plots.append(Plot("costs", self.result))
        if plan.is_store and plan.has_ages:
            shown = self._items_to_plot()
            if 0 < len(shown) < len(plan.products):
                which = "the dearest waste, the most lost sales and the largest cost"
                plots.append(Text([f"These are the items with {which}."]))
            plots += [Plot("stock by age", each.result) for each in shown]
        return [Heading("Plots"), *plots] if plots else []

    def _items_to_plot(self) -> list[Product]:
        """In turn, the items with the dearest waste, the most lost sales and the largest cost."""
        products = self.plan.products
        if len(products) <= _MOST_ITEM_PLOTS:
            return products
        measures = (
            {each: each.result.waste.get("cost", 0) * to_rate(each.result) for each in products},
            {each: each.result.values["lost_fraction"] * each.total("demand") for each in products},
            {each: each.result.values["cost_rate"] for each in products},
        )
        rankings = [sorted(filter(m.get, m), key=m.__getitem__, reverse=True) for m in measures]
        in_turn = filter(None, chain(*zip_longest(*rankings)))
        return list(dict.fromkeys(in_turn))[:_MOST_ITEM_PLOTS]

    def _details(self) -> Document:
        plan = self.plan
        if plan.is_store:
            lines = [] if self._calendar_has_every_line() else lines_of(plan.orders)
            details = {
                "Every order line": tables.order_lines(plan, lines),
                "All stock that will expire": tables.losses_by_period(plan, "expired"),
                "All lost sales": tables.losses_by_period(plan, "lost"),
                "Every item, in units": self._item_totals(),
            }
        else:
            columns = tables.units_by_period(plan, plan.products[0])
            details = {f"Each {plan.period_noun}, in units": columns}
        folded = [
            Folded(in_words(plan, self.demand.qualified(title), columns), not plan.is_store)
            for title, columns in details.items()
        ]
        return [Heading("Details"), Text([self.demand.source_of_details]), *folded]

    def _item_totals(self) -> list[PlanColumn]:
        return [*tables.units_by_item(self.plan), *self.demand.money_by_item()]


class NoPlanDescription(_DatedDescription):
    """A dated result without a plan. It still fills its files, so no old order stays behind."""

    def summary(self, most_items: int | None = None) -> Document:
        return [self._title(), *self._why()]

    def report(self) -> Document:
        title = common.page_title(self.result, self.origin)
        return [title, *self._why(), *common.what_was_read(self.origin.account)]

    def sheets(self) -> list[SheetDocument]:
        heading = Heading(f"No plan: {self.result.status}")
        return [SheetDocument("Summary", [heading, Text([self.result.message])])]

    def frame(self) -> pd.DataFrame:
        return exports.empty_schedule_frame()

    def cost_breakdown(self) -> CostBreakdown:
        if isinstance(self.result, Result):
            return common.cost_breakdown_of(self.result, terms_of(self.result))
        raise self._nothing_to_draw()

    def _why(self) -> Document:
        return [LeadText([self.result.message]), *caveats(self.result.warnings)]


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
