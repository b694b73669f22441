"""An earlier output as input: its results are dropped, but for the decisions that the user gave."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from invopt.files.cells import to_number
from invopt.inputs.items import Context
from invopt.inputs.parameters import all_decisions, parameter_in
from invopt.modelling.vocabulary import HORIZON_TOTALS, QUANTITIES
from invopt.tables.columns import Column

FIXED = "fixed_decisions"
"""The output's column that lists the decisions which were given and not chosen."""
FIGURES = (
    "packs", "written_off", "reorder_point", "waste_units", "waste_cost", "saving", "joins_every",
    "delivery_cycle", "proof_status", "proof_bound", "proof_longest_cycle",
)  # fmt: skip
"""Result columns that leave their name to a user's column of the same name."""
ESTIMATED = ("safety_stock", "objective", "cost_rate", "profit_rate", "fill_rate", "waste_units")
"""The figures of a reorder rule whose intervals have columns."""
OF_RULES = ("basis", "safety_stock", *(f"{n}_{end}" for n in ESTIMATED for end in ("low", "high")))
"""The columns that uncertain demand adds. Like FIGURES, they leave their name to a user's."""
_SIGNS_OF_OUTPUT = {
    "objective",
    "orders_per_time",
    "cost_rate",
    "profit_rate",
    "spoiled_fraction",
    "fill_rate",
}
"""Headings that give an output away, even without its column of fixed decisions."""
_OF_PLANS = ("order_today", "arrivals", "orders")
_PRICE_LAWS = ("price_slope", "price_elasticity", "price_points")


def drop_results(
    columns: list[Column],
    context: Context,
    mapped: Collection[str],
    further: Collection[str],
    notes: list[str],
) -> list[Column]:
    """The inputs among a table's columns: all of them, unless it is an earlier output.

    `mapped` are the roles of --column, and `further` the headings of results beyond the usual.
    """
    results = _result_columns(columns, {*context.decisions, *further})
    inputs = [
        _with_own_title(column, results)
        for column in columns
        if results.get(column.title) is not column
    ]
    given = {*context.overrides, *mapped}
    stated = {*given, *(parameter_in(column.title) for column in inputs)}
    chosen_again = []
    for name in context.decisions:
        if name not in results or name in given:
            continue
        if name in stated:
            notes.append(f"{name} comes from your own column for it, not from the earlier result.")
            continue
        cells, fixed = results[name].cells, _fixed(name, results, {*stated, *context.defaults})
        kept = [cell if is_fixed else None for cell, is_fixed in zip(cells, fixed, strict=True)]
        if kept != cells:
            chosen_again.append(name)
        if any(cell is not None for cell in kept):
            inputs.append(replace(results[name], cells=kept))
    if chosen_again:
        notes.append(
            f"it is an earlier plan, so these are chosen again: {', '.join(chosen_again)}. To keep "
            f"a row's value, put its name in the column {FIXED}."
        )
    return inputs


def schedule_columns(columns: Sequence[Column]) -> set[str]:
    """The headings that dated plans add to an output with these columns."""
    if not any(column.title == "objective_low" for column in columns):
        return set(_OF_PLANS)
    return {*_OF_PLANS, *OF_RULES, *(f"planned_{title}" for title in OF_RULES)}


def _result_columns(columns: Sequence[Column], further: Collection[str]) -> dict[str, Column]:
    """The columns that an earlier run wrote, by title."""
    by_title = {column.title: column for column in columns}
    fewest_signs = 2 if {"status", "objective"} <= by_title.keys() else 4
    if FIXED not in by_title and len(_SIGNS_OF_OUTPUT & by_title.keys()) < fewest_signs:
        return {}
    # The user's own columns all stand before the status.
    start = by_title["status"].number if "status" in by_title else 0
    later = (column for column in columns if column.number >= start)
    return {c.title: c for c in later if _is_result(c.title) or c.title in further}


def _is_result(title: str) -> bool:
    others = ("status", "case", "message", "warnings", FIXED, *FIGURES, *HORIZON_TOTALS)
    is_named = title.removeprefix("planned_") in (*QUANTITIES, *all_decisions(), *others)
    return is_named or bool(re.fullmatch(r"(slack|shadow_price)\[.*\]", title, re.DOTALL))


def _with_own_title(column: Column, results: Collection[str]) -> Column:
    """An input without the prefix that kept it apart from a result of the same name."""
    title = column.title.removeprefix("input_")
    return replace(column, title=title) if title in results else column


def _fixed(name: str, results: Mapping[str, Column], others: Collection[str | None]) -> list[bool]:
    """For each row, whether the decision was the user's. `others` are the parameters given."""
    values = results[name].cells
    if name == "price" and not set(others) & set(_PRICE_LAWS):
        return [True] * len(values)
    if FIXED in results:
        return [name in re.findall(r"\w+", str(each).lower()) for each in results[FIXED].cells]
    # Without that column, a price in whole cents was typed, unless a list or a limit gave it.
    has_limit = any("price" in title for title in results if title.startswith("slack"))
    if name != "price" or has_limit or "price_points" in others:
        return [False] * len(values)
    prices = (to_number(cell, ".") for cell in values)
    return [isinstance(price, int | float) and price == round(price, 2) for price in prices]
