"""The description of a dated plan, in the order in which a buyer needs it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest
from typing import TYPE_CHECKING

from invopt.errors import InputError
from invopt.problems.result import PortfolioResult, Result
from invopt.reports import common
from invopt.reports.common import Description, Origin
from invopt.reports.dated import exports, schedule, tables
from invopt.reports.dated.demand import KindOfDemand, demand_of
from invopt.reports.dated.plan import (
    OrderBook,
    Product,
    lines_of,
    terms_of,
    to_rate,
)
from invopt.reports.dated.tables import PlanColumn, in_cells, in_words, list_sheet
from invopt.reports.dated.today import Today
from invopt.reports.dated.warnings import Warnings
from invopt.reports.document import (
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
)
from invopt.reports.text import capitalised, counted, rounded
from invopt.reports.totals import CostBreakdown, ItemRow
from invopt.reports.wording import expected, full_name, items_of

if TYPE_CHECKING:
    import pandas as pd

_LOSSES_IN_SUMMARY, _LOSSES_IN_REPORT = 10, 15
"""How many items are named among those whose stock expires, or whose sales are lost."""
_MOST_ITEM_PLOTS = 6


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

    @cached_property
    def today(self) -> Today:
        return Today(self.demand)

    @cached_property
    def warnings(self) -> Warnings:
        return Warnings(self.plan, self.origin.noticed)

    def what_to_order(self) -> list[str]:
        return self.today.sentences()

    def screens(self) -> Iterator[Document]:
        hint = "--details gives the calendar, expiry, lost sales and costs."
        top: Document = [self._title(), Text([self.demand.headline(), hint])]
        return ([*top, *rest] for rest in self.today.screens(self.warnings.condensed()))

    def details(self) -> Document:
        document = self._after_today(_LOSSES_IN_SUMMARY)
        if not schedule.has_every_line(self.plan):
            document.append(FlagHint("For every later line, write a file with -o plan.xlsx."))
        # The screen has all that one item's order has.
        if self.plan.is_store:
            document += self.today.every_line()
        if every := self.warnings.every():
            document += [Heading("Every warning"), *caveats(every)]
        return document

    def summary(self, most_items: int | None = None) -> Document:
        today = self.today.in_full(self.warnings.condensed())
        return [self._title(), *today, *self._after_today(_LOSSES_IN_SUMMARY)]

    def report(self) -> Document:
        instance = self.result.instance if isinstance(self.result, Result) else None
        return [
            common.page_title(self.result, self.origin),
            *self.today.in_full(self.warnings.condensed()),
            *self._after_today(_LOSSES_IN_REPORT),
            *self._plots(),
            *self._folded_tables(),
            *common.what_was_read(self.origin.account),
            *common.inputs_of(instance),
        ]

    def sheets(self) -> list[SheetDocument]:
        """The buyer's own, then one to send to each supplier."""
        plan, demand = self.plan, self.demand
        every_line = tables.order_lines(plan, lines_of(plan.orders))
        expired, lost = (tables.losses_by_period(plan, flow) for flow in ("expired", "lost"))
        items: Document = [Heading(demand.qualified("Items, in units"))]
        return [
            self.today.sheet(self.warnings.condensed()),
            *demand.own_sheets(),
            list_sheet(plan, "Calendar", schedule.calendar(demand), every_line),
            list_sheet(plan, "Expiring", schedule.expiry(demand), expired),
            list_sheet(plan, "Lost sales", schedule.lost_sales(demand), lost),
            self._summary_sheet(),
            list_sheet(plan, "Items", items, self._item_totals()),
            *exports.stock_sheets(plan),
            *exports.supplier_sheets(plan),
        ]

    def frame(self) -> pd.DataFrame:
        return exports.schedule_frame(self.plan, with_rules=self.demand.has_rules)

    def on_order(self) -> pd.DataFrame:
        return exports.stock_frame(self.plan)

    def cost_breakdown(self) -> CostBreakdown:
        result = self.result
        if isinstance(result, Result):
            return common.cost_breakdown_of(result, self.plan.terms)
        title = expected(f"costs of {counted(len(result.items), 'item')}", result.items)
        return CostBreakdown(result.name, title, self.plan.terms, self.demand.cost_lines())

    def _after_today(self, most_losses: int) -> Document:
        demand = self.demand
        sections = [*schedule.calendar(demand), *schedule.expiry(demand, most_losses)]
        sections += schedule.lost_sales(demand, most_losses)
        return demand.after_today(sections, self._accounts_in_words(), self._limits())

    # Money and limits

    def accounts(self) -> list[tuple[str, float]]:
        """The cost lines and their total; then, if there is a price, revenue and profit."""
        lines = self.demand.cost_lines().labelled(self.plan.terms)
        if any("purchasing" in item.waste.get("within", ()) for item in items_of(self.result)):
            # Otherwise a buyer would expect it to be the value of the orders.
            labels = {"Purchasing": "Purchasing, without waste"}
            lines = [(labels.get(label, label), cost) for label, cost in lines]
        if any("paid_already" in item.waste for item in items_of(self.result)):
            waste, amount = lines[-1]
            lines[-1] = f"{waste}, less what is paid already", amount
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
            *caveats(self.warnings.every()),
        ]
        return SheetDocument("Summary", blocks)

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

    def _folded_tables(self) -> Document:
        plan = self.plan
        if plan.is_store:
            lines = [] if schedule.has_every_line(plan) else lines_of(plan.orders)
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
        if (every := self.warnings.every()) != self.warnings.condensed():
            folded.append(Folded(TextTable("Every warning", (), [[each] for each in every]), False))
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

    def on_order(self) -> pd.DataFrame:
        return exports.empty_stock_frame()

    def cost_breakdown(self) -> CostBreakdown:
        if isinstance(self.result, Result):
            return common.cost_breakdown_of(self.result, terms_of(self.result))
        raise self._nothing_to_draw()

    def _why(self) -> Document:
        return [LeadText([self.result.message]), *caveats(self.result.warnings)]
