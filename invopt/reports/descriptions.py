"""The one place where a result meets its description.

The first entry of `DESCRIPTIONS` that accepts a result describes it, so neither the commands nor
the renderers ask what kind of result they have.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from invopt.problems.result import PortfolioResult, Result
from invopt.reports.common import Description, Origin
from invopt.reports.cycle import CycleDescription
from invopt.reports.dated.description import NoPlanDescription, PlanDescription
from invopt.reports.items import PortfolioDescription, TableDescription
from invopt.reports.studies import ReplayDescription, SensitivityDescription
from invopt.reports.wording import is_dated


def _is_dated(subject: Any) -> bool:
    return isinstance(subject, Result | PortfolioResult) and is_dated(subject)


DESCRIPTIONS: tuple[tuple[Callable[[Any], bool], Callable[[Any, Origin], Description]], ...] = (
    (lambda subject: _is_dated(subject) and subject.has_plan, PlanDescription),
    (_is_dated, NoPlanDescription),
    (lambda subject: isinstance(subject, Result), CycleDescription),
    (lambda subject: isinstance(subject, PortfolioResult), PortfolioDescription),
    (lambda subject: "comparison" in getattr(subject, "attrs", ()), ReplayDescription),
    (lambda subject: "base" in getattr(subject, "attrs", ()), SensitivityDescription),
    (lambda subject: isinstance(subject, Iterable), TableDescription),
)


def describe(subject: Any, origin: Origin | None = None) -> Description:
    """For a result, the results of a table's rows, or the frame of a replay or a sensitivity."""
    for accepts, description in DESCRIPTIONS:
        if accepts(subject):
            return description(subject, origin or Origin())
    raise TypeError(f"A {type(subject).__name__} is not a result.")
