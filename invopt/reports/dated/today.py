"""Today's order: in sentences, in lines that can be checked by eye, and on one screen."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, islice

from invopt.reports.dated import tables
from invopt.reports.dated.demand import KindOfDemand
from invopt.reports.dated.plan import SOME_TIME_AFTER, SupplierOrder, lines_of
from invopt.reports.dated.tables import PlanColumn, exact_units, in_words
from invopt.reports.document import (
    Beside,
    Document,
    Heading,
    LeadText,
    Note,
    SheetDocument,
    Stacked,
    Text,
    TextTable,
    caveats,
    in_one_piece,
)
from invopt.reports.text import capitalised, cents, counted

_MOST_ON_A_SCREEN = 100
"""No terminal has more lines, so a longer list is not even tried."""
_SLIGHT = 0.05
"""Waste or missed sales below this share of a line's sales are not worth a word on the screen."""
_LONGEST_WARNING = 230
"""In characters, on a screen that is short of room: about three lines."""
_MOST_LISTED = ((60, 30), (30, 12), (20, 6), (12, 6), (12, 3), (8, 3), (5, 3), (3, 3), (3, 2))
"""How many suppliers and how many warnings are shown, on ever lower screens."""


class Today:
    """What to order in the plan's first period."""

    def __init__(self, demand: KindOfDemand) -> None:
        self.demand, self.plan = demand, demand.plan
        self.orders = self.plan.todays_orders
        self.lines = lines_of(self.orders)
        self.covers = [self.plan.cover_of(line.product, line.arrives) for line in self.lines]
        self.heading = Heading(f"To order {self.plan.now}, {self.plan.when(1)}")

    def in_full(self, warnings: Sequence[str]) -> Document:
        """For a page: every line with every column."""
        plan = self.plan
        columns = [*self._names(), *tables.amounts(plan, self.lines), *tables.cover(self.covers)]
        listed = Beside(in_one_piece(self._split(columns, self._title), most_rows=None))
        words: Document = [self.heading, LeadText(self.sentences()), *caveats(warnings)]
        return [*words, listed, Note(self._key())]

    def every_line(self) -> Document:
        """For a terminal, however many there are."""
        listed = Stacked(self._split(self._narrow_columns(self._names()), self._title))
        return [self.heading, LeadText(self.sentences()), listed, Text(self._key())]

    def sheet(self, warnings: Sequence[str]) -> SheetDocument:
        plan = self.plan
        words = [self.heading, Text([*self.sentences(), *self._key()]), *caveats(warnings)]
        _placed_today, *columns = tables.order_lines(plan, self.lines)
        columns += tables.cover(self.covers)
        return tables.list_sheet(plan, capitalised(plan.now), words, columns)

    def screens(self, warnings: Sequence[str]) -> Iterator[Document]:
        """Ever shorter versions: with each line, with a row for each supplier, and with a few.

        A store's lines give way to its warnings. One item's never do.
        """
        is_summed = self.plan.is_store and bool(self.orders)
        short = list(map(_shortened, warnings))
        if len(self.lines) <= _MOST_ON_A_SCREEN:
            yield from ([*self._by_line(), *caveats(each)] for each in (warnings, short))
        for most_suppliers, most_warnings in _MOST_LISTED:
            orders = self._by_supplier(most_suppliers) if is_summed else self._by_line()
            yield [*orders, *_first_of(short, most_warnings)]

    # Tables

    def _title(self, order: SupplierOrder) -> str:
        whose = self._whose(order.supplier).lstrip()
        arrival = f"to arrive {self.plan.on(order.arrives)}"
        return capitalised(f"{whose}, {arrival}" if whose else arrival)

    def _names(self) -> list[PlanColumn]:
        return tables.names([line.product for line in self.lines]) if self.plan.is_store else []

    def _narrow_columns(self, names: Sequence[PlanColumn]) -> list[PlanColumn]:
        """Those that fit 80 characters."""
        return [
            *names,
            *tables.unless_empty("Packs", "count", [line.packs for line in self.lines]),
            PlanColumn("Units", "ordered", [line.units for line in self.lines]),
            *tables.cover(self.covers, with_losses=False),
        ]

    def _split(
        self, columns: Sequence[PlanColumn], title: Callable[[SupplierOrder], str]
    ) -> list[TextTable]:
        """The columns of all the lines, as a table for each order."""
        whole = in_words(self.plan, "", columns)
        rows = iter(whole.rows)
        return [
            whole._replace(title=title(order), rows=list(islice(rows, len(order.lines))))
            for order in self.orders
        ]

    def _by_line(self) -> Document:
        if not self.orders:
            return [self.heading, LeadText(self._nothing())]
        products, names = {line.product for line in self.lines}, self._names()
        if len({each.name for each in products}) == len(products):
            names = names[:1]  # No code is needed to tell them apart.
        columns = self._narrow_columns(names)
        notes = Text([" ".join([*self._together(), *self._key(), *self._losses()])])
        if len(self.orders) > 1:
            return [self.heading, Stacked(self._split(columns, self._caption)), notes]
        order = LeadText([self._order_now(self.orders[0])])
        return [self.heading, order, Stacked([in_words(self.plan, "", columns)]), notes]

    def _losses(self) -> Iterator[str]:
        """In words, since a screen has no room for their columns."""
        covers = dict(zip((line.product for line in self.lines), self.covers, strict=True))
        for product in self.plan.products:  # One that gets no line today may run out too.
            if product not in covers and product.order_rows:
                covers[product] = self.plan.cover_of(product)._replace(waste=0)
        for name, label in (("missed", "Missed sales"), ("waste", "Waste")):
            units = {each: getattr(cover, name) for each, cover in covers.items()}
            listed = [
                self.plan.terms.amount("order_quantity", units[each])
                + (f" of {each.name}" if self.plan.is_store else "")
                for each in sorted(units, key=lambda each: -units[each])
                if units[each] > _SLIGHT * covers[each].sales
            ]
            if listed:
                yield f"{label} by then: {_some_of(listed, 2, 'more item')}."

    def _caption(self, order: SupplierOrder) -> str:
        fee = f" + {cents(order.fee)} delivery" if order.fee else ""
        price = f": {self.plan.worth(order.value)}{fee}" if order.value or fee else ""
        return self._title(order) + price

    def _by_supplier(self, most: int) -> Document:
        """A row for each of those with the dearest orders, and one for all the others."""
        plan = self.plan
        groups = [list(own) for _, own in groupby(self.orders, key=lambda order: order.supplier)]
        groups.sort(key=lambda own: -sum(order.value for order in own))
        arrives = "Arrives" if len(groups) == len(self.orders) else "First arrival"
        columns = [
            PlanColumn(
                "Supplier", "text", [own[0].supplier or tables.NO_SUPPLIER for own in groups]
            ),
            PlanColumn(arrives, "period", [own[0].arrives for own in groups]),
            PlanColumn("Lines", "units", [len(lines_of(own)) for own in groups]),
            *tables.money(plan, "Value", [sum(each.value for each in own) for own in groups]),
            *tables.money(plan, "Delivery", [sum(each.fee for each in own) for own in groups]),
        ]
        table = tables.with_rest(plan, columns, most, "supplier")
        hint = f"--details and -o plan.xlsx list the {counted(len(self.lines), 'line')}."
        return [self.heading, Stacked([table]), Text([" ".join([*self._together(), hint])])]

    def _key(self) -> list[str]:
        """How to read the columns that check an order."""
        plan = self.plan
        if not self.lines:
            return []
        key = f"Sales count from {plan.now} until the delivery after the one that you order"
        if any(each.next_delivery == SOME_TIME_AFTER for each in self.covers):
            key += f". If that is after the plan, they end with {plan.when(plan.last_period)}"
        if max(Counter(line.product for line in self.lines).values()) > 1:
            key += f". On order includes what you order {plan.now} for an earlier delivery"
        return [f"{key}."]

    # Sentences

    def sentences(self) -> list[str]:
        """Today's orders, then the next order of each supplier that gets none today."""
        plan = self.plan
        if not plan.orders:
            return self.demand.no_orders_at_all()
        paragraphs = [self._order_now(order) for order in self.orders]
        paragraphs += self._together() if self.orders else [f"Order nothing {plan.now}."]
        for supplier, orders in plan.by_supplier.items():
            if not orders:
                paragraphs.append(self.demand.no_order(self._whose(supplier)))
            elif orders[0].placed > 1:
                text = self._next_order(orders)
                if self.orders:
                    text = f"Nothing{self._whose(supplier)} is due {plan.now}. {text}"
                paragraphs.append(text)
        return paragraphs

    def _nothing(self) -> list[str]:
        """For a day without orders: the next one, whoever gets it."""
        if not self.plan.orders:
            return self.demand.no_orders_at_all()
        return [f"Order nothing {self.plan.now}.", self._next_order(self.plan.orders)]

    def _together(self) -> list[str]:
        value = sum(order.value + order.fee for order in self.orders)
        is_sum = value and len(self.orders) > 1
        return [f"Together that is {self.plan.worth(value)}."] if is_sum else []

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
            text += (
                f" That delivery {self.demand.will} also bring {more} for {worth}, "
                "to be ordered later."
            )
        if order.arrives > plan.last_period:
            text += " That is after the plan, so any fee for the delivery comes on top."
        return text

    def _next_order(self, orders: Sequence[SupplierOrder]) -> str:
        period = orders[0].placed
        due = [self._order_in_words(each) for each in orders if each.placed == period]
        what = _some_of(due, 3, "more order")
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
        text += self._whose(order.supplier) + self.plan.for_price(order.value, order.fee)
        return f"{text}, to arrive {self.plan.on(order.arrives)}"

    def _whose(self, supplier: str) -> str:
        if supplier:
            return f" from {supplier}"
        return f" with {tables.NO_SUPPLIER}" if self.plan.has_suppliers else ""


def _some_of(parts: Sequence[str], most: int, rest: str) -> str:
    more = [f"and {counted(len(parts) - most, rest)}"] if len(parts) > most else []
    return "; ".join([*parts[:most], *more])


def _shortened(warning: str) -> str:
    """A long one is mostly a list of names, after the cause and before their count or the mend."""
    if len(warning) <= _LONGEST_WARNING:
        return warning
    start, end = warning[: _LONGEST_WARNING // 2], warning[-_LONGEST_WARNING // 3 :]
    return f"{start.rsplit(' ', 1)[0]} [more with --details] {end.split(' ', 1)[-1]}"


def _first_of(warnings: Sequence[str], most: int) -> Document:
    if len(warnings) <= most:
        return caveats(warnings)
    rest = counted(len(warnings) - most, "more warning")
    return [*caveats(warnings[:most]), Text([f"And {rest}; --details lists them all."])]
