"""A dated result as orders to place, and as what becomes of the stock."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

from invopt.modelling.period_dates import PeriodDates
from invopt.numerics import FEASIBLE
from invopt.problems.dates import WEEKDAYS
from invopt.problems.instance import is_dated as is_dated_instance
from invopt.problems.result import PortfolioResult, Result, late_order
from invopt.reports.text import cents, counted
from invopt.reports.wording import Terms, items_of

SOME_TIME_AFTER = 10**9
"""The period of an arrival after the plan, where a result file does not say which it is."""


def is_dated(result: Result | PortfolioResult) -> bool:
    """Whether it is a plan by period. A result from a file has only its formulation's name."""
    return any(
        is_dated_instance(item.instance) if item.instance else item.formulation == "dated"
        for item in items_of(result)[:1]
    )


def is_uncertain(result: Result | PortfolioResult) -> bool:
    """Whether a reorder rule sizes some of its orders. Its money is then for one period."""
    return any(item.intervals for item in items_of(result))


def terms_of(result: Result | PortfolioResult) -> Terms:
    if result.has_plan and is_uncertain(result):
        return Terms(_period_noun(result), result.currency, result.sense)
    return Terms(result.time_unit, result.currency, result.sense, has_horizon=True)


def to_rate(item: Result) -> float:
    """The factor that turns a planned item's costs and waste into amounts for one period."""
    return 1 if is_uncertain(item) else 1 / len(item.schedule)


def _period_noun(result: Result | PortfolioResult) -> str:
    """What a period is called, such as "week"."""
    return result.time_unit or ("day" if items_of(result)[0].schedule[0]["date"] else "period")


@dataclass(frozen=True, eq=False)
class Product:
    """One item of the plan."""

    place: int
    """Among the items, from 1."""
    result: Result

    @property
    def name(self) -> str:
        return self.result.name or self.result.sku or f"item {self.place}"

    @property
    def supplier(self) -> str:
        instance = self.result.instance
        return instance.supplier if instance else str(self.result.delivery.get("supplier", ""))

    @property
    def is_uncertain(self) -> bool:
        return is_uncertain(self.result)

    @property
    def late_rows(self) -> list[dict[str, Any]]:
        """Today's orders that arrive after the last period, as rows of the schedule."""
        if rows := self.result.delivery.get("after_plan"):
            return list(rows)
        if units := late_order(self.result):
            row = {"period": SOME_TIME_AFTER, "order_by": 1}
            return [row | {"order_quantity": units, "order_value": 0.0}]
        return []

    @property
    def order_rows(self) -> list[dict[str, Any]]:
        """The rows in which an order arrives."""
        return [row for row in (*self.result.schedule, *self.late_rows) if row["order_quantity"]]

    def by_period(self, flow: str) -> dict[int, float]:
        """A column of the schedule, in the periods where it is more than the solver's noise.

        The flow may also be `decayed`, which is what spoils before its date.
        """
        amounts = {}
        for row in self.result.schedule:
            units = row["spoiled"] - row["expired"] if flow == "decayed" else row[flow]
            if units > FEASIBLE * max(row["peak_stock"], row["demand"]):
                amounts[row["period"]] = units
        return amounts

    def total(self, flow: str) -> float:
        return sum(self.by_period(flow).values())


class Cover(NamedTuple):
    """What a buyer checks one of today's lines against, in units.

    The sales, waste and missed sales are the schedule's, from today up to the item's next delivery
    after that line's own. If the plan has none, they run to its end.
    """

    on_hand: float
    on_order: float
    sales: float
    waste: float
    missed: float
    next_delivery: int


class OrderLine(NamedTuple):
    """One item on one order. `placed` and `arrives` are periods."""

    product: Product
    placed: int
    arrives: int
    packs: int | None
    units: float
    value: float
    unit_price: float


class SupplierOrder(NamedTuple):
    """What is ordered from a supplier in one period, for one delivery."""

    placed: int
    supplier: str
    arrives: int
    lines: list[OrderLine]
    fee: float
    """The cost of the delivery, if this is the first order for it."""

    @property
    def value(self) -> float:
        return sum(line.value for line in self.lines)


def lines_of(orders: Iterable[SupplierOrder]) -> list[OrderLine]:
    return [line for order in orders for line in order.lines]


def _as_invoiced(value: float) -> float:
    """In cents, so that a total is the sum of the lines shown; unless cents would blur it."""
    return round(value, 2) if value >= 0.1 else value


class OrderBook:
    """The orders and the calendar of a dated result that has a plan."""

    def __init__(self, result: Result | PortfolioResult) -> None:
        self.result, self.terms = result, terms_of(result)
        items = items_of(result)
        self.products = [Product(*each) for each in enumerate(items, 1)]
        self.suppliers = result.suppliers if isinstance(result, PortfolioResult) else {}
        self.moments: dict[int, date | int] = {
            row["period"]: date.fromisoformat(row["date"]) if row["date"] else row["period"]
            for row in items[0].schedule
        }
        """Each period's date, or else its number."""
        self.has_dates = isinstance(self.moments[1], date)
        self.has_suppliers = any(product.supplier for product in self.products)
        self.period_noun = _period_noun(result)
        self.last_period = len(self.moments)

    @property
    def is_store(self) -> bool:
        return len(self.products) > 1

    @property
    def has_ages(self) -> bool:
        """The stock's ages are simulated from the instances, which a result file leaves out."""
        return all(product.result.instance for product in self.products)

    @property
    def span(self) -> str:
        """Such as "14 days"."""
        return counted(self.last_period, self.period_noun)

    def worth(self, value: float) -> str:
        """Such as "52.80 EUR"."""
        return f"{cents(value)} {self.terms.currency}".rstrip()

    def for_price(self, value: float, fee: float) -> str:
        """Such as " for 33.00 EUR plus 5.00 EUR for delivery"."""
        text = f" for {self.worth(value)}" if value else ""
        return f"{text} plus {self.worth(fee)} for delivery" if fee else text

    def period_of(self, moment: str | int) -> int:
        """Of a date as a result writes it, or of a period's number."""
        if isinstance(moment, str) and isinstance(first := self.moments[1], date):
            return PeriodDates(first, self.period_noun).period_of(date.fromisoformat(moment))
        return int(moment)

    def moment(self, period: int) -> date | int | None:
        """The period's date, or else its number; also for a period after the plan."""
        if period == SOME_TIME_AFTER:
            return None
        if not isinstance(first := self.moments[1], date):
            return period
        return PeriodDates(first, self.period_noun).first_day(period)

    def when(self, period: int) -> str:
        """Such as "Mon 2027-01-04", or "week 3"."""
        if (moment := self.moment(period)) is None:
            return f"after {self.when(self.last_period)}"
        if isinstance(moment, date):
            return f"{WEEKDAYS[moment.weekday()]} {moment}"
        return f"{self.period_noun} {period}"

    def on(self, period: int) -> str:
        """Such as "on Mon 2027-01-04", or "in week 3"."""
        if period == SOME_TIME_AFTER:
            return self.when(period)
        preposition = "on" if self.has_dates or self.period_noun == "day" else "in"
        return f"{preposition} {self.when(period)}"

    @property
    def now(self) -> str:
        return "today" if self.period_noun == "day" else "now"

    @cached_property
    def orders(self) -> list[SupplierOrder]:
        """All the orders, sorted by the period in which they are placed."""
        grouped = defaultdict(list)
        for product in self.products:
            for row in product.order_rows:
                line = _line(product, self.period_of(row["order_by"]), row)
                grouped[line.placed, product.supplier, line.arrives].append(line)
        unpaid = {
            (name, delivery["period"]): delivery["cost"]
            for name, supplier in self.suppliers.items()
            for delivery in supplier["deliveries"]
        }
        return [
            SupplierOrder(*key, grouped[key], unpaid.pop(key[1:], 0.0)) for key in sorted(grouped)
        ]

    @property
    def todays_orders(self) -> list[SupplierOrder]:
        return [order for order in self.orders if order.placed == 1]

    @cached_property
    def by_supplier(self) -> dict[str, list[SupplierOrder]]:
        """Each supplier that an item names, even one that gets no order. "" stands for none."""
        names = sorted({product.supplier for product in self.products})
        orders: dict[str, list[SupplierOrder]] = {name: [] for name in names}
        for order in self.orders:
            orders[order.supplier].append(order)
        return orders

    def total(self, flow: str) -> float:
        return sum(product.total(flow) for product in self.products)

    def cover_of(self, product: Product, arrives: int = 0) -> Cover:
        """Of today's line that `arrives` then, or of an item without one.

        What is on order includes today's lines of the same item that arrive earlier.
        """
        rows = product.order_rows
        on_hand, on_order = self._stock_of(product)
        on_order += sum(row["order_quantity"] for row in rows if row["period"] < arrives)
        later = (row["period"] for row in rows if row["period"] > arrives)
        until = min(later, default=SOME_TIME_AFTER)
        sales, waste, missed = (
            sum(units for period, units in product.by_period(flow).items() if period < until)
            for flow in ("sold", "spoiled", "lost")
        )
        return Cover(on_hand, on_order, sales, waste, missed, until)

    def _stock_of(self, product: Product) -> tuple[float, float]:
        """The units on hand and on order. What arrives today is not yet on the shelf."""
        first, *later = (row["arriving"] for row in product.result.schedule)
        if (instance := product.result.instance) is None:  # A result file cannot tell them apart.
            return first, sum(later)
        lots = [lot for lot in instance.parameters.get("stock", ()) if "arrives" in lot]
        arrivals = [(self.period_of(lot["arrives"]), lot["quantity"]) for lot in lots]
        due = min(sum(units for period, units in arrivals if period == 1), first)
        beyond = sum(units for period, units in arrivals if period > self.last_period)
        return round(first - due, 9), due + sum(later) + beyond


def _line(product: Product, placed: int, row: Mapping[str, Any]) -> OrderLine:
    units, value = row["order_quantity"], row["order_value"]
    return OrderLine(
        product, placed, row["period"], row.get("packs"), units, _as_invoiced(value), value / units
    )
