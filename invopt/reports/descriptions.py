"""The one place where a result meets its description.

The first entry of `DESCRIPTIONS` that accepts a result describes it, so neither the commands nor
the renderers nor the plots ask what kind of result they have. A list of items asks each item's own
description for its row.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from invopt.inputs.results import result_from_dict
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.common import Description, Origin
from invopt.reports.cycle import CycleDescription
from invopt.reports.dated.description import NoPlanDescription, PlanDescription
from invopt.reports.dated.plan import is_dated
from invopt.reports.items import PortfolioDescription, TableDescription
from invopt.reports.studies import ReplayDescription, SensitivityDescription
from invopt.reports.totals import ItemRow

if TYPE_CHECKING:
    import pandas as pd


def _is_dated(subject: Any) -> bool:
    return isinstance(subject, Result | PortfolioResult) and is_dated(subject)


DESCRIPTIONS: tuple[tuple[Callable[[Any], bool], Callable[[Any, Origin], Description]], ...] = (
    (lambda subject: _is_dated(subject) and subject.has_plan, PlanDescription),
    (_is_dated, NoPlanDescription),
    (lambda subject: isinstance(subject, Result), CycleDescription),
    (
        lambda subject: isinstance(subject, PortfolioResult),
        lambda result, origin: PortfolioDescription(result, rows_of(result.items), origin),
    ),
    (
        lambda subject: "comparison" in getattr(subject, "attrs", ()),
        lambda days, _: ReplayDescription(days),
    ),
    (
        lambda subject: "base" in getattr(subject, "attrs", ()),
        lambda steps, _: SensitivityDescription(steps, base_of(steps)),
    ),
    (
        lambda subject: isinstance(subject, Iterable),
        lambda items, origin: TableDescription(rows_of(items), origin),
    ),
)


def describe(subject: Any, origin: Origin | None = None) -> Description:
    """For a result, the results of a table's rows, or the frame of a replay or a sensitivity."""
    for accepts, description in DESCRIPTIONS:
        if accepts(subject):
            return description(subject, origin or Origin())
    raise TypeError(f"A {type(subject).__name__} is not a result.")


def rows_of(items: Iterable[Result]) -> list[ItemRow]:
    rows, origin = [], Origin()
    for item in items:
        if not isinstance(item, Result):
            raise TypeError(f"A {type(item).__name__} is not an item's result.")
        rows.append(describe(item, origin).as_row())
    return rows


def base_of(steps: pd.DataFrame) -> ItemRow:
    """The base case of a sensitivity analysis."""
    return describe(result_from_dict(steps.attrs["base"])).as_row()
