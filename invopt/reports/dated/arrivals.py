"""The deliveries of a short table of dated items, side by side."""

from __future__ import annotations

from collections.abc import Sequence

from invopt.problems.dates import WEEKDAYS
from invopt.problems.result import Result
from invopt.reports.dated.plan import Plan
from invopt.reports.dated.sections import Section
from invopt.reports.dated.tables import exact_units
from invopt.reports.text import TextTable
from invopt.reports.wording import is_dated, is_uncertain

_MOST_ITEMS, _MOST_PERIODS = 8, 28


def expected_arrivals(results: Sequence[Result]) -> Section | None:
    planned = {n: each for n, each in enumerate(results, 1) if each.has_plan and is_dated(each)}
    if not planned or len(results) > _MOST_ITEMS:
        return None
    # Rows may differ in their start or their time unit, and then share no calendar.
    calendars: dict[tuple[str, str], dict[int, Result]] = {}
    for place, each in planned.items():
        calendars.setdefault((each.schedule[0]["date"], each.time_unit), {})[place] = each
    grids = [_side_by_side(alike, is_alone=len(results) == 1) for alike in calendars.values()]
    sentences = []
    if is_expected := any(map(is_uncertain, planned.values())):
        sentences.append("Only today's order is firm. The rest follows if demand is at its mean.")
    if any(not day and unit == "day" for day, unit in calendars):
        sentences.append(
            f"Without start, day 1 is a weekday pattern's first day ({WEEKDAYS[0]} in a table "
            "from fit). Give --set start=DATE for dates."
        )
    if any(len(each.schedule) > _MOST_PERIODS for each in planned.values()):
        sentences.append(f"These are the first {_MOST_PERIODS} periods. --json gives them all.")
    return Section(
        f"{'Expected arrivals' if is_expected else 'Arrivals'}, in units", sentences, grids
    )


def _side_by_side(results: dict[int, Result], *, is_alone: bool) -> TextTable:
    plan = Plan(max(results.values(), key=lambda each: len(each.schedule)))
    columns = [
        {row["period"]: exact_units(row["order_quantity"]) for row in each.schedule}
        for each in results.values()
    ]
    names = [e.name or ("Units" if is_alone else f"Item {n}") for n, e in results.items()]
    periods = list(plan.moments)[:_MOST_PERIODS]
    rows = [[plan.when(t), *(column.get(t, "") for column in columns)] for t in periods]
    return TextTable("", ["Arrives", *names], rows, range(1, len(names) + 1))
