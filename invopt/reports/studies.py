"""The descriptions of a sensitivity analysis and of a replay, from the frames that they return."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from invopt.files.writing import frame_records
from invopt.reports.common import Description, what_was_read
from invopt.reports.document import (
    Document,
    Heading,
    LeadText,
    Note,
    Plot,
    Text,
    TextTable,
    Title,
    caveats,
    in_one_piece,
)
from invopt.reports.text import capitalised, cents, counted, percent, spaced, with_unit
from invopt.reports.totals import NOISE, ItemRow
from invopt.reports.wording import Terms, tabulated

if TYPE_CHECKING:
    import pandas as pd

WAYS = {"rule": "the rule", "habit": "the habit", "actual": "your orders"}
"""The ways of ordering that a replay compares."""

_MOST_PRODUCTS = 20
_HOW_REPLAYED = (
    "All start with an empty shelf on the first day of the records, and meet the recorded sales as "
    "their demand. The comparison begins when the habit's first own order can arrive. Goods are "
    "charged when they are sold or spoil, so stock that is left at the end is neither a cost nor "
    "waste."
)


class SensitivityDescription(Description):
    def __init__(self, steps: pd.DataFrame, base: ItemRow) -> None:
        self.steps, self.base, self.terms = steps, base.result, base.terms
        assert self.base.objective is not None
        self._objective = self.base.objective

    def summary(self, most_items: int | None = None) -> Document:
        case, goal = self.base.case, self.terms.goal
        objective = self.terms.amount("objective", self._objective)
        hidden = ["parameter", "step", "case", "message", "status", "value"]
        if self.base.intervals:
            hidden.append("regret")
            lead = [
                f"In the base case ({case}), the expected {goal} is {objective}.",
                "Each change gets its own rule. "
                "What the base rule would lose there is not worked out.",
            ]
        else:
            lead = [f"In the base case ({case}), the {goal} is {objective}."]
        records = list(frame_records(self.steps))
        remarks = [_remark(record) for record in records if record["message"]]
        names = [name for name in self.steps.columns if name not in hidden]
        return [LeadText(lead), self._table(records, names), Text(remarks)]

    def frame(self) -> pd.DataFrame:
        return self.steps

    def _table(self, records: Sequence[Mapping[str, Any]], names: Sequence[str]) -> TextTable:
        texts = {"If": [f"{spaced(each['parameter'])} {each['step']:+g} %" for each in records]}
        if any(each["case"] != self.base.case for each in records):
            texts["Case"] = [each["case"] for each in records]
        noise = {"regret": NOISE * abs(self._objective), "change_percent": 100 * NOISE}
        rows = []
        for record in records:
            values = dict(record)
            for name, least in noise.items():
                if values.get(name) is not None and abs(values[name]) < least:
                    values[name] = 0.0
            rows.append((self.terms, values))
        return tabulated("Sensitivity", texts, rows, names, finer=1)


def _remark(record: Mapping[str, Any]) -> str:
    status = "" if record["status"] == "optimal" else f"{record['status']}. "
    return f"{record['parameter']} {record['step']:+g} %: {status}{record['message']}"


class ReplayDescription(Description):
    def __init__(self, days: pd.DataFrame) -> None:
        self.days, self.about = days, days.attrs
        self.goal: str = self.about["goal"]
        self.totals: Mapping[str, Any] = self.about["comparison"]
        """For each way of ordering, its totals over all products."""
        names = list(self.about["items"])
        self.name = names[0] if len(names) == 1 else counted(len(names), "product")

    def summary(self, most_items: int | None = None) -> Document:
        return [
            Title(f"Replay of {self.name or 'the sales'}"),
            *self._comparison(),
            Note(self.about["notes"]),
            *self._each_product(),
        ]

    def report(self) -> Document:
        kinds = ["gain", "orders"] if self.totals else ["orders"]
        return [
            Title(self.name or "Sales", "replay"),
            *self._comparison(),
            *caveats(self.about["notes"]),
            *(Plot(kind, self.days) for kind in kinds),
            *self._each_product(),
            Heading("How it was replayed"),
            Text([_HOW_REPLAYED]),
            *what_was_read(self.about["account"]),
        ]

    def frame(self) -> pd.DataFrame:
        bare = self.days.copy(deep=False)
        bare.attrs = {}  # pandas would copy them at every step.
        return bare

    def _comparison(self) -> Document:
        if not self.totals:
            return [Heading("Comparison")]
        lead = LeadText([self._verdict(), *self._doubt(), self._what_the_habit_is()])
        return [Heading("Comparison"), lead, *in_one_piece([self._table_of_totals()])]

    def _each_product(self) -> Document:
        document: Document = []
        if len(self.about["items"]) > 1 and self.totals:
            document.append(Heading("Each product"))
            document += in_one_piece([self._table_of_products()], _MOST_PRODUCTS)
        if faults := self.about["not_replayed"]:
            document.append(Heading("Not replayed"))
            document.append(Text([f"{name}: {why}" for name, why in faults.items()]))
        return document

    def _excess(self, totals: Mapping[str, Any], other: str) -> float:
        """By how much the rule's profit or cost is above that of another way."""
        return float(totals["rule"][self.goal] - totals[other][self.goal])

    def _verdict(self) -> str:
        span = counted(self.totals["rule"]["periods"], self.about["time_unit"] or "period")
        dates = self.days["date"][self.days["compared"]].dropna()
        if len(dates):
            span += f" from {dates.min()} to {dates.max()}"
        verb = {"profit": "earned", "cost": "cost"}[self.goal]
        gaps = [self._against(way) for way in list(self.totals)[1:]]
        return f"Over {span}, the rule would have {verb} {', and '.join(gaps)}."

    def _against(self, way: str) -> str:
        """Such as "28.50 EUR (5.2 %) more than the habit"."""
        excess, base = round(self._excess(self.totals, way), 2), self.totals[way][self.goal]
        if not excess:
            return f"the same as {WAYS[way]}"
        amount = f"{_money(abs(excess))} {self.about['currency']}".rstrip()
        if base > 0:
            amount += f" ({percent(abs(excess) / base)})"
        return f"{amount} {'more' if excess > 0 else 'less'} than {WAYS[way]}"

    def _doubt(self) -> list[str]:
        """The intervals of the gains."""
        ranges = [
            f"{_money(gain['low'])} to {_money(gain['high'])} over {WAYS[way]}"
            for way, gain in self.about.get("gain", {}).items()
            if gain["low"] is not None
        ]
        if not ranges:
            return ["That is too short a time to tell a gain from chance."]
        return [f"Allowing for chance (95 %), its gain is {', and '.join(ranges)}."]

    def _what_the_habit_is(self) -> str:
        when = "on the same days last week"
        if self.about["time_unit"] in ("hour", "week", "month", "year"):
            when = f"in the last {self.about['time_unit']}"
        return f"The habit orders what sold {when}. Each order uses only the records before it."

    def _table_of_totals(self) -> TextTable:
        header = ["", money_heading(self.about), "Waste (units)", "Share spoiled", "Demand served"]
        names = [self.goal, "waste_units", "spoiled_fraction", "fill_rate"]
        if any(each["stock_left"] for each in self.totals.values()):
            header.append("Left (units)")
            names.append("stock_left")
        rows = [
            [capitalised(WAYS[way]), *(_figure(each, name) for name in names)]
            for way, each in self.totals.items()
        ]
        return TextTable("", header, rows, range(1, len(header)))

    def _table_of_products(self) -> TextTable:
        """The largest differences from the habit come first."""
        items = {name: totals for name, totals in self.about["items"].items() if totals}
        ranked = sorted(items, key=lambda name: -abs(self._excess(items[name], "habit")))
        ways = [way for way in WAYS if any(way in totals for totals in items.values())]
        labels = {self.goal: capitalised(self.goal), "waste_units": "Waste", "fill_rate": "Served"}
        columns = [(way, name) for name in labels for way in ways]
        header = [f"{labels[name]}, {'yours' if way == 'actual' else way}" for way, name in columns]
        rows = [
            [item, *(_figure(items[item].get(way), name) for way, name in columns)]
            for item in ranked
        ]
        title = "By the difference between the rule and the habit"
        return TextTable(title, ["Item", *header], rows, range(1, len(header) + 1))


def money_heading(about: Mapping[str, Any]) -> str:
    """Such as "Profit (EUR)", from a replay's `attrs`."""
    return with_unit(capitalised(about["goal"]), about["currency"])


def _money(amount: float) -> str:
    return cents(round(amount, 2))


def _figure(totals: Mapping[str, float] | None, name: str) -> str:
    """One of the totals of a way of ordering. Empty for a way that a product lacks."""
    if totals is None:
        return ""
    if name in ("profit", "cost"):
        return _money(totals[name])
    if name in ("spoiled_fraction", "fill_rate"):
        return percent(totals[name])
    return Terms().figure("order_quantity", totals[name])
