"""All that a dated plan's outputs say differently under a known and an uncertain demand.

With a known demand, the schedule is what will happen, and money is a total over the plan. With an
uncertain one, a reorder rule sizes the orders: only today's is firm, the schedule is what would
follow at the mean demand, and money is an expectation for one period: in the long run, or on
average over the periods of a forecast that is not steady.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from invopt.problems.result import Result
from invopt.reports.dated import tables
from invopt.reports.dated.plan import OrderBook, Product, is_uncertain, to_rate
from invopt.reports.dated.tables import CellKind, PlanColumn
from invopt.reports.document import Document, SheetDocument, TextTable, section
from invopt.reports.text import counted, percent
from invopt.reports.totals import NOISE, CostLines, added_cost_lines

_LONG_RUN = "in the long run"
_EXACT_METHODS = {
    "newsvendor": "The rule comes from the newsvendor's formula",
    "value iteration": "The rule comes from value iteration",
}


def demand_of(plan: OrderBook) -> KindOfDemand:
    """A store's demand is uncertain if that of any of its items is."""
    return UncertainDemand(plan) if is_uncertain(plan.result) else KnownDemand(plan)


class KindOfDemand(ABC):
    """What the description and the plots ask, so that they need not know which kind it is."""

    label: ClassVar[str]
    """What a plot calls the demand."""
    will: ClassVar[str]
    """The verb for what the schedule holds."""
    is_due: ClassVar[str]
    """The verb for a later order."""
    source_of_details: ClassVar[str]
    has_rules: ClassVar[bool]
    """Whether money is per period, and a table for programs has the rules' expected figures."""

    def __init__(self, plan: OrderBook) -> None:
        self.plan = plan

    def delivery_cost(self) -> float:
        name = "cost_rate" if self.has_rules else "cost"
        return sum(supplier[name] for supplier in self.plan.suppliers.values())

    def cost_lines(self) -> CostLines:
        """The items' costs added up, with the suppliers' charges."""
        items = (each.result for each in self.plan.products)
        lines = added_cost_lines((item, to_rate(item) if self.has_rules else 1) for item in items)
        if fees := self.delivery_cost():
            lines.others["deliveries"] = fees
        return lines

    def revenue(self) -> float:
        name = "revenue_rate" if self.has_rules else "revenue"
        return sum(each.result.values[name] for each in self.plan.products)

    @abstractmethod
    def qualified(self, title: str) -> str:
        """The title of anything that comes from the schedule."""

    @abstractmethod
    def after_today(self, schedule: Document, accounts: TextTable, limits: TextTable) -> Document:
        """The sections of the schedule and those of the money, in their order."""

    @abstractmethod
    def headline(self) -> str:
        """The objective, in a sentence."""

    @abstractmethod
    def verdict(self) -> list[str]:
        """The objective, and how far from the best it can be."""

    @abstractmethod
    def notes_on(self, limits: TextTable) -> list[str]:
        """What a reader must know of the room that the limits leave."""

    @abstractmethod
    def no_orders_at_all(self) -> list[str]: ...

    @abstractmethod
    def no_order(self, whose: str) -> str:
        """`whose` is such as " from farm"."""

    @abstractmethod
    def limit_of_calendar(self) -> str:
        """How far the calendar of orders can be relied on."""

    @abstractmethod
    def of_schedule(self, text: str) -> str:
        """A statement of what "will" happen, made no surer than it is."""

    @abstractmethod
    def cost_of_waste(self) -> list[str]:
        """What the schedule's waste costs, if that is known."""

    @abstractmethod
    def money_by_item(self) -> list[PlanColumn]:
        """The money that goes with each item's units over the plan."""

    @abstractmethod
    def own_sheets(self) -> list[SheetDocument]: ...

    @abstractmethod
    def firm_deliveries(self) -> tuple[str, list[int]]:
        """What a plot calls the deliveries that are not merely expected, and their periods."""


class KnownDemand(KindOfDemand):
    label, will, is_due, has_rules = "demand", "will", "is", False
    source_of_details = (
        "The figures come from a simulation that follows the orders through each period, "
        "with demand as forecast."
    )

    def qualified(self, title: str) -> str:
        return title

    def after_today(self, schedule: Document, accounts: TextTable, limits: TextTable) -> Document:
        return [*schedule, *section("Summary", self.verdict(), [accounts, limits])]

    def headline(self) -> str:
        plan = self.plan
        return f"The {_goal_of_all(plan)} is {self._total(plan.result.objective)} over {plan.span}."

    def verdict(self) -> list[str]:
        return [self.headline(), self._bound()]

    def notes_on(self, limits: TextTable) -> list[str]:
        return []

    def no_orders_at_all(self) -> list[str]:
        return ["The plan orders nothing at all."]

    def no_order(self, whose: str) -> str:
        return f"The plan has no order{whose}."

    def limit_of_calendar(self) -> str:
        return f"No demand after {self.plan.when(self.plan.last_period)} is planned for."

    def of_schedule(self, text: str) -> str:
        return text

    def cost_of_waste(self) -> list[str]:
        plan, booked = self.plan, self.cost_lines().waste_cost
        paid = sum(each.result.waste.get("paid_already", 0) for each in plan.products)
        if not paid:
            return [f"That waste costs {plan.worth(booked)}."] if booked > 0 else []
        part = f"Of that, {plan.worth(paid)}" if booked else "All of that"
        return [
            f"That waste costs {plan.worth(booked + paid)}.",
            f"{part} is for stock that is paid already, and so is not in the plan's cost.",
        ]

    def money_by_item(self) -> list[PlanColumn]:
        plan, items = self.plan, [each.result for each in self.plan.products]
        return [
            *tables.money(plan, "Waste", [item.waste.get("cost", 0.0) for item in items]),
            *tables.money(plan, "Cost", [item.values["cost"] for item in items]),
            *tables.money(plan, "Revenue", [item.values["revenue"] for item in items]),
        ]

    def own_sheets(self) -> list[SheetDocument]:
        return []

    def firm_deliveries(self) -> tuple[str, list[int]]:
        products = self.plan.products
        return "delivery", [t for each in products for t in each.by_period("order_quantity")]

    def _total(self, amount: float | None) -> str:
        terms = self.plan.terms
        return f"{terms.figure('objective', amount)} {terms.currency}".rstrip()

    def _bound(self) -> str:
        result = self.plan.result
        bound = result.proof.get("bound") if isinstance(result, Result) else result.bound
        if bound is None or result.objective is None or not math.isfinite(bound):
            return "There is no bound on how much better another plan could be."
        beyond = "earns more" if self.plan.terms.goal == "profit" else "costs less"
        claim = f"No plan {beyond} than {self._total(bound)}"
        if result.status == "optimal":
            return f"{claim}, so this one is optimal, to within 0.01 %."
        gap = abs(bound - result.objective)
        most = self._total(gap)
        if result.objective:
            most += f" ({percent(gap / abs(result.objective))})"
        return (
            f"{claim}, so this one is within {most} of the best; "
            "a longer time limit may narrow that."
        )


class UncertainDemand(KindOfDemand):
    label, will, is_due, has_rules = "mean demand", "would", "is expected", True
    source_of_details = (
        "These figures come from a simulation that follows the orders through each period, "
        "with demand at its mean."
    )

    def qualified(self, title: str) -> str:
        return f"{title}, at the mean demand"

    def after_today(self, schedule: Document, accounts: TextTable, limits: TextTable) -> Document:
        title = f"Where the expected {self.plan.terms.goal} comes from"
        money = section(title, [], [accounts, limits], self.notes_on(limits))
        return [*self._what_to_expect(), *money, *schedule]

    def headline(self) -> str:
        plan, name = self.plan, f"{self.plan.terms.goal}_rate"
        assert plan.result.objective is not None
        # Items may share their random numbers, so their errors are added in full.
        estimate = _Estimate(plan.result.objective, sum(self._errors(name)))
        amount = f"{self._in_words(name, estimate)} {plan.terms.unit(name)}"
        span, *others = self._spans()
        basis = "each item over its own span" if others else span
        return f"The expected {_goal_of_all(plan)} is {amount}, {basis}."

    def verdict(self) -> list[str]:
        plan, paragraphs = self.plan, [self.headline()]
        for span, count in self._spans().items():
            if span != _LONG_RUN:
                whose = f" of {counted(count, 'item')}" if plan.is_store else ""
                paragraphs.append(
                    f"The forecast{whose} is not steady, so those figures are averages {span}, "
                    "starting from the stock that you have."
                )
        if known := sum("periods" not in each.result.check for each in plan.products):
            which = f"{counted(known, 'item')} with known demand"
            paragraphs.append(f"For {which}, that takes the plan's average over {plan.span}.")
        if fees := self.delivery_cost():
            paragraphs.append(f"It counts {plan.terms.amount('cost', fees)} for deliveries.")
        return [*paragraphs, self._how_found()]

    def notes_on(self, limits: TextTable) -> list[str]:
        room = "For uncertain demand, the room is an average's, or else at the mean demand."
        return [room] if limits.rows else []

    def no_orders_at_all(self) -> list[str]:
        return [f"Order nothing {self.plan.now}.", self.no_order("")]

    def no_order(self, whose: str) -> str:
        return f"No order{whose} is expected to arrive by {self.plan.when(self.plan.last_period)}."

    def limit_of_calendar(self) -> str:
        now, period = self.plan.now, self.plan.period_noun
        return (
            f"Only what is ordered {now} is firm. The rest is what would follow if every {period} "
            f"brought its mean demand: solve again with each {period}'s stock."
        )

    def of_schedule(self, text: str) -> str:
        text = text[0].lower() + text[1:].replace(" will ", " would ")
        return f'Over {self.plan.span}, {text} "What to expect" allows for chance; this does not.'

    def cost_of_waste(self) -> list[str]:
        return []  # A rule's money is an average, and no total of the schedule's units.

    def money_by_item(self) -> list[PlanColumn]:
        return []

    def own_sheets(self) -> list[SheetDocument]:
        return [tables.list_sheet(self.plan, "Expected", self._what_to_expect(), self._columns())]

    def firm_deliveries(self) -> tuple[str, list[int]]:
        return f"ordered {self.plan.now}", [order.arrives for order in self.plan.todays_orders]

    def _what_to_expect(self) -> Document:
        return section("What to expect", self.verdict(), [self._table()], self._definitions())

    def _spans(self) -> Counter[str]:
        """What the rules' figures are averages over, and for how many items."""
        return Counter(self._span(each) for each in self.plan.products if each.is_uncertain)

    def _span(self, product: Product) -> str:
        if "over" not in product.result.check:
            return _LONG_RUN if product.is_uncertain else "over the plan"
        first, last = map(self.plan.when, product.result.check["over"])
        return f"from {first} to {last}"

    def _how_found(self) -> str:
        result, products = self.plan.result, self.plan.products
        if self.plan.is_store:
            methods = Counter(_method(each) for each in products if each.is_uncertain)
            found = ", ".join(
                f"{count:,} by {method}" if method in _EXACT_METHODS else f"{count:,} {method}"
                for method, count in methods.items()
            )
            best = "No rules are better." if result.status == "optimal" else result.message
            return f"The rules: {found}. {best}"
        source = _EXACT_METHODS.get(_method(products[0]))
        if result.status == "optimal":
            return f"{source}, and no rule is better."
        message = products[0].result.message or result.message
        return f"{source}. {message}".rstrip() if source else message

    def _figures(self) -> list[tuple[str, str, CellKind]]:
        """The name, the heading and the kind of each expected figure that a buyer is shown."""
        terms = self.plan.terms
        goal = f"{terms.goal}_rate"
        return [
            ("safety_stock", "Safety stock (units)", "units"),
            (goal, terms.heading(goal), "money"),
            ("fill_rate", "Fill rate", "share"),
            ("waste_units", terms.heading("waste_units"), "units"),
        ]

    def _table(self) -> TextTable:
        figures, products = self._figures(), self.plan.products
        headings = [heading for _, heading, _ in figures]
        cells = [
            [self._in_words(name, _estimate(each.result, name)) for name, _, _ in figures]
            for each in products
        ]
        if not self.plan.is_store:
            return TextTable("", (), list(zip(headings, cells[0], strict=True)), [1])
        names = tables.in_words(self.plan, "", tables.names(products))
        sources = tables.in_words(self.plan, "", self._sources())
        rows = [
            (*name, *own, *source)
            for name, own, source in zip(names.rows, cells, sources.rows, strict=True)
        ]
        numeric = range(len(names.header), len(names.header) + len(figures))
        return TextTable("", [*names.header, *headings, *sources.header], rows, numeric)

    def _sources(self) -> list[PlanColumn]:
        """Each item's method; and what its figures are averages over, where the items differ."""
        products = self.plan.products
        columns = [PlanColumn("Method", "text", [_method(each) for each in products])]
        if len(self._spans()) > 1:
            columns.append(PlanColumn("Average", "text", [self._span(each) for each in products]))
        return columns

    def _columns(self) -> list[PlanColumn]:
        """The same table in numbers. Each error has a column after its figure."""
        products = self.plan.products
        columns = tables.names(products)
        for name, heading, kind in self._figures():
            estimates = [_estimate(each.result, name) for each in products]
            values = [each.value if each else None for each in estimates]
            errors = [each.error if each and each.error else None for each in estimates]
            error_kind: CellKind = "share" if kind == "share" else "units"
            columns.append(PlanColumn(heading, kind, values))
            columns += tables.unless_empty(f"± {heading}", error_kind, errors)
        return [*columns, *self._sources()]

    def _definitions(self) -> list[str]:
        """What the table's terms mean."""
        plan = self.plan
        safety_stock = (
            f"Safety stock is what is expected beyond demand in the last {plan.period_noun} "
            "before a delivery"
        )
        if any(each.result.values.get("safety_stock", 0) < 0 for each in plan.products):
            safety_stock += "; below 0, running out is cheaper"
        notes = [f"{safety_stock}. The fill rate is the share of demand that is served."]
        if self.delivery_cost():
            notes.append(f"An item's own {plan.terms.goal} leaves out its supplier's deliveries.")
        if any(any(self._errors(name)) for name, _, _ in self._figures()):
            notes.append(
                "± gives the simulation's 95 % interval, if demand is as you describe it. "
                "A figure without one is exact, or never varied in the simulation."
            )
        return notes

    def _errors(self, name: str) -> Sequence[float]:
        estimates = (_estimate(each.result, name) for each in self.plan.products)
        return [each.error for each in estimates if each]

    def _in_words(self, name: str, estimate: _Estimate | None) -> str:
        """Such as "11.69 ± 0.03". The error is rounded up, at the value's last digit."""
        if estimate is None:
            return ""
        value, error = estimate
        if not error:
            finer = 1 if name in ("safety_stock", "waste_units") else 0
            return self.plan.terms.figure(name, value, finer)
        scale, sign = (100, " %") if name == "fill_rate" else (1, "")
        value, error = scale * value, scale * error
        places = min(max(-math.floor(math.log10(error)), 0), 3)
        if name in ("profit_rate", "cost_rate") and abs(value) < 10_000:
            places = max(places, 2)
        error = math.ceil(error * 10**places) / 10**places
        value = round(value, places) + 0  # Adding 0 takes the sign off -0.0.
        return f"{value:,.{places}f} ± {error:,.{places}f}{sign}"


class _Estimate(NamedTuple):
    value: float
    error: float
    """Half the width of the 95 % confidence interval; 0 if the value is exact."""


def _estimate(item: Result, name: str) -> _Estimate | None:
    """A figure for one period, also where demand is known and the item's own is a total."""
    if name == "waste_units":
        value = item.waste.get("units", 0.0) * to_rate(item)
    elif (value := item.values.get(name)) is None:
        return None
    low, high = item.intervals.get(name, (value, value))
    has_width = high - low > NOISE * max(abs(value), 1)
    return _Estimate(value, (high - low) / 2 if has_width else 0.0)


def _method(product: Product) -> str:
    return str(product.result.case) if product.is_uncertain else "known demand"


def _goal_of_all(plan: OrderBook) -> str:
    """Such as "profit of 12 items"."""
    goal = plan.terms.goal
    return f"{goal} of {len(plan.products):,} items" if plan.is_store else goal
