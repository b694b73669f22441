"""Outputs can be solved again: what goes into one, and what is taken from one."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from invopt.files.cells import Percent, to_measure, to_number
from invopt.inputs.tables import Passed
from invopt.inputs.uses import Use
from invopt.modelling.units import Measure
from invopt.modelling.vocabulary import HORIZON_TOTALS, QUANTITIES
from invopt.tables.columns import NumberReader
from invopt.tables.headers import Column, all_parameters, parameter_in, unit_of
from invopt.tables.layout import Sheet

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
_SIGNS = {
    "objective",
    "orders_per_time",
    "cost_rate",
    "profit_rate",
    "spoiled_fraction",
    "fill_rate",
}
_OF_PLANS = ("order_today", "arrivals", "orders")
_PRICE_LAWS = ("price_slope", "price_elasticity", "price_points")


@cache
def decisions() -> tuple[str, ...]:
    return tuple(name for name, each in all_parameters().items() if each.role == "decision")


def output_columns(
    sheet: Sheet, uses: Mapping[str, Use], reader: NumberReader, settings: Mapping[str, Any]
) -> list[Passed]:
    """The sheet's columns, and one for each of the settings that hold for all its rows."""
    columns = {column: _passed(column, uses, reader) for column in sheet.columns}
    added = []
    for name, value in settings.items():
        is_listed = isinstance(value, list) and name not in all_parameters()
        cell = f"[{'; '.join(map(str, value))}]" if is_listed else value
        constant = Passed(name, [cell] * len(sheet.row_numbers))
        if name not in uses:
            added += [constant] * (value is not None)
        elif name in decisions() and columns[uses[name].column].typed is None:
            columns[uses[name].column] = constant
    return [*columns.values(), *added]


def _passed(column: Column, uses: Mapping[str, Use], reader: NumberReader) -> Passed:
    """A column keeps its heading and its unit, unless it goes by a parameter's own name."""
    own, typed = [use for use in uses.values() if use.column is column], column.cells
    if any(use.name in ("name", "sku") for use in own):
        typed = [getattr(cell, "shown", cell) for cell in typed]
    # A unit that only a flag gave must stay with a heading that would be read without the flag.
    stated = [
        u.unit for u in own if u.name == column.key and u.unit != unit_of(column, u.parameter)
    ]
    unit_text = stated[0].text if stated else column.unit_text
    if column.is_known and not stated and any(use.name == column.key for use in own):
        return Passed(column.key, _written(uses[column.key].values or typed))
    if not any(use.parameter and use.parameter.kind in ("number", "times") for use in own):
        return Passed(column.heading, typed, typed)
    # The output has decimal points and no row of units, and must read the same as the input.
    mark = reader.mark(column)
    numbers = [c if str(c).endswith("%") else to_measure(c, mark) for c in typed]
    if "%" in unit_text and "%" not in column.title + column.unit_text:
        numbers = [100 * c if type(c) is Percent else c for c in numbers]
    heading = column.heading + f" ({unit_text})" * bool(unit_text)
    return Passed(heading, _written(numbers), typed)


def _written(values: list[Any]) -> list[Any]:
    if Measure not in set(map(type, values)):
        return values
    return [str(value) if type(value) is Measure else value for value in values]


def _is_result(title: str) -> bool:
    others = ("status", "case", "message", "warnings", FIXED, *FIGURES, *HORIZON_TOTALS)
    is_named = title.removeprefix("planned_") in (*QUANTITIES, *decisions(), *others)
    return is_named or bool(re.fullmatch(r"(slack|shadow_price)\[.*\]", title, re.DOTALL))


def drop_results(
    sheet: Sheet,
    decided: Collection[str],
    given: Collection[str],
    defaults: Collection[str],
    notes: list[str],
) -> None:
    """If the sheet is an earlier output, leave only its inputs. `given` are set or mapped."""
    by_title = {column.title: column for column in sheet.columns}
    has_status = {"status", "objective"} <= by_title.keys()
    if not (FIXED in by_title or len(_SIGNS & by_title.keys()) > (1 if has_status else 3)):
        return
    # The user's own columns all stand before the status.
    start = by_title["status"].number if "status" in by_title else 0
    of_rules = {*OF_RULES, *(f"planned_{title}" for title in OF_RULES)}
    of_plans = {*_OF_PLANS, *(of_rules if "objective_low" in by_title else ())}
    results = {
        c.title: c
        for c in sheet.columns
        if c.number >= start
        and (_is_result(c.title) or c.title in decided or (c.is_dated and c.title in of_plans))
    }
    inputs = [column for column in sheet.columns if results.get(column.title) is not column]
    inputs = [
        replace(column, title=column.title.removeprefix("input_"))
        if column.title.removeprefix("input_") in results
        else column
        for column in inputs
    ]
    chosen, others = [], {*given, *(parameter_in(column.title) for column in inputs)}
    for name in decided:
        if name in results and name in others - set(given):
            notes.append(f"{name} comes from your own column for it, not from the earlier result.")
        if name not in results or name in others:
            continue
        cells = results[name].cells
        kept = [
            cell if is_fixed else None
            for cell, is_fixed in zip(
                cells, _fixed(name, results, {*others, *defaults}), strict=True
            )
        ]
        chosen += [name] * (kept != cells)
        if any(cell is not None for cell in kept):
            inputs.append(replace(results[name], cells=kept))
    sheet.columns = inputs
    if chosen:
        notes.append(
            f"it is an earlier plan, so these are chosen again: {', '.join(chosen)}. To keep a "
            f"row's value, put its name in the column {FIXED}."
        )


def _fixed(name: str, results: Mapping[str, Column], others: Collection[str | None]) -> list[bool]:
    """For each row, whether the decision was the user's. `others` are the parameters given."""
    values = results[name].cells
    if name == "price" and not set(others) & set(_PRICE_LAWS):
        return [True] * len(values)
    if FIXED in results:
        return [name in re.findall(r"\w+", str(each).lower()) for each in results[FIXED].cells]
    # Without that column, a price in whole cents was typed, unless a list or a limit gave it.
    was_free = name == "price" and not any("price" in t for t in results if t.startswith("slack"))
    prices = [to_number(cell, ".") for cell in values]
    return [
        was_free
        and "price_points" not in others
        and isinstance(p, int | float)
        and p == round(p, 2)
        for p in prices
    ]
