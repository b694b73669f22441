"""A replay in words and tables of text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from invopt.reports.dated.sections import Section
from invopt.reports.text import TextTable
from invopt.reports.wording import Terms, capitalised, counted, percent, rounded

if TYPE_CHECKING:
    import pandas as pd

WAYS = {"rule": "the rule", "habit": "the habit", "actual": "your orders"}
_TERMS = Terms()


def title_of(days: pd.DataFrame) -> str:
    names = list(days.attrs["items"])
    return names[0] if len(names) == 1 else counted(f"{len(names):,}", "product")


def money_heading(about: Mapping[str, Any]) -> str:
    return capitalised(about["goal"]) + f" ({about['currency']})" * bool(about["currency"])


def _money(amount: float) -> str:
    return rounded(round(amount, 2), 2, 2, padded=True)


def sections(days: pd.DataFrame) -> list[Section]:
    about = days.attrs
    found = [Section("Comparison", list(_sentences(days)), [_total(about)], about["notes"])]
    if len(about["items"]) > 1 and about["comparison"]:
        found.append(Section("Each product", [], [_products(about)]))
    if faults := about["not_replayed"]:
        found.append(Section("Not replayed", [f"{n}: {why}" for n, why in faults.items()], []))
    return found


def _gain(about: Mapping[str, Any], ways: Mapping[str, Any], other: str) -> float:
    return float(ways["rule"][about["goal"]] - ways[other][about["goal"]])


def _sentences(days: pd.DataFrame) -> Iterator[str]:
    about = days.attrs
    if not (ways := about["comparison"]):
        return
    noun, verb = about["time_unit"] or "period", {"profit": "earned", "cost": "cost"}[about["goal"]]
    dates = days["date"][days["compared"]].dropna()
    span = counted(f"{ways['rule']['periods']:,}", noun)
    span += f" from {dates.min()} to {dates.max()}" if len(dates) else ""
    gaps = []
    for way in list(ways)[1:]:
        gain, base = round(_gain(about, ways, way), 2), ways[way][about["goal"]]
        amount = f"{_money(abs(gain))} {about['currency']}".rstrip()
        amount += f" ({percent(abs(gain) / base)})" if base > 0 else ""
        words = f"{amount} {'more' if gain > 0 else 'less'} than" if gain else "the same as"
        gaps.append(f"{words} {WAYS[way]}")
    yield f"Over {span}, the rule would have {verb} {', and '.join(gaps)}."
    last = f"in the last {noun}" if noun in ("hour", "week", "month", "year") else ""
    yield (
        f"The habit orders what sold {last or 'on the same days last week'}. "
        "Each order uses only the records before it."
    )


def _total(about: Mapping[str, Any]) -> TextTable:
    ways = about["comparison"]
    header = ["", money_heading(about), "Waste (units)", "Share spoiled", "Demand served"]
    header += ["Left (units)"] * any(each["stock_left"] for each in ways.values())
    rows = [
        [
            capitalised(WAYS[way]),
            _money(each[about["goal"]]),
            _TERMS.figure("waste_units", each["waste_units"]),
            percent(each["spoiled_fraction"]),
            percent(each["fill_rate"]),
            _TERMS.figure("peak_stock", each["stock_left"]),
        ][: len(header)]
        for way, each in ways.items()
    ]
    return TextTable("", header, rows, range(1, len(header)))


def _products(about: Mapping[str, Any]) -> TextTable:
    """The largest differences from the habit come first."""
    items = {name: ways for name, ways in about["items"].items() if ways}
    names = sorted(items, key=lambda name: -abs(_gain(about, items[name], "habit")))
    shown = [way for way in WAYS if any(way in ways for ways in items.values())]
    figures = {about["goal"]: capitalised(about["goal"]), "waste_units": "Waste"}
    figures["fill_rate"] = "Served"

    def cell(ways: Mapping[str, Any], way: str, name: str) -> str:
        if way not in ways:
            return ""
        value = ways[way][name]
        return _money(value) if name == about["goal"] else _TERMS.figure(name, value)

    columns = [(way, name) for name in figures for way in shown]
    header = [f"{figures[name]}, {'yours' if way == 'actual' else way}" for way, name in columns]
    rows = [[name, *(cell(items[name], *column) for column in columns)] for name in names]
    title = "By the difference between the rule and the habit"
    return TextTable(title, ["Item", *header], rows, range(1, len(header) + 1))
