"""Prints for a planner. Results go to standard output, and messages to standard error."""

from __future__ import annotations

import re
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from invopt.cli.layout import fitted
from invopt.problems.result import PortfolioResult, Result
from invopt.reports import overview, proofs, text
from invopt.reports.dated import sections
from invopt.reports.dated.arrivals import expected_arrivals
from invopt.reports.dated.plan import Plan
from invopt.reports.text import TextTable
from invopt.reports.wording import Terms

MOST_ROWS, _MOST_LOSSES = 300, 10
_NARROWEST_NAME = len("Mon 2027-01-04")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def _plain(text: str, style: str = "") -> Text:
    """Users' text is neither Rich's markup nor the terminal's."""
    return Text(_CONTROL.sub("?", text), style)


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 200, highlight=False)


def say(text: str, style: str = "") -> None:
    _console().print(_plain(text, style), soft_wrap=True)


def tell(message: str) -> None:
    print(_CONTROL.sub("?", message), file=sys.stderr, flush=True)


def _in_one_piece(grid: TextTable, width: int) -> list[TextTable]:
    """Long names take several lines, so that an order's figures stay in one row if they can."""
    for most in range(width, _NARROWEST_NAME - 1, -1):
        cut = [[cell[:most] for cell in row] for row in grid.rows]
        if len(parts := fitted(grid._replace(rows=cut), width)) == 1:
            rows = [[textwrap.fill(cell, most) for cell in row] for row in grid.rows]
            return [parts[0]._replace(rows=rows)]
    return fitted(grid, width)


def show(
    grid: TextTable,
    most_rows: int = MOST_ROWS,
    fit: Callable[[TextTable, int], list[TextTable]] = fitted,
) -> None:
    if not grid.rows:
        return
    console = _console()
    for part in fit(grid._replace(rows=grid.rows[:most_rows]), console.width):
        with console.capture() as capture:
            title = part.title if grid.title else ""
            console.print(_plain(f"\n{title}".rstrip(), "bold"), _table(part), sep="\n")
        print("\n".join(line.rstrip() for line in capture.get().splitlines()))
    if len(grid.rows) > most_rows:
        say(f" And {len(grid.rows) - most_rows:,} more. Write them all to a file with -o.")


def _table(grid: TextTable) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_header=bool(grid.header), show_edge=False)
    for place in range(len(grid.rows[0])):
        is_number = place in grid.numeric
        table.add_column(
            _plain(grid.header[place]) if grid.header else "",
            justify="right" if is_number else "left",
            no_wrap=place == 0 and len(grid.rows[0]) > 1,
            overflow="fold",
        )
    for row in grid.rows:
        table.add_row(*map(_plain, row))
    return table


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        say(f"\nWarning: {warning}", "yellow")


def show_result(result: Result) -> None:
    name = text.full_name(result)
    title = f"{name} ({result.formulation})" if name else result.formulation
    say(f"{title}: {result.status}", "bold")
    say("\n".join([text.recommendation(result), *proofs.of_item(result)]))
    if not result.has_plan or not result.values["orders_per_time"]:
        show(text.candidates(result))
        return
    for part in (text.policy, text.costs, text.outcomes):
        show(part(result))
    show(text.constraints(result))
    say(f"\nCase: {result.case}. {text.check(result)}")
    show(text.schedule(result))
    _warn(result.warnings)


def show_items(results: Sequence[Result]) -> None:
    """A table's rows, and their totals."""
    show(text.items(results))
    if any(each.intervals for each in results):
        say("\nA row with a safety stock has long-run expectations. -o gives their intervals.")
    if section := expected_arrivals(results):
        show_section(section, MOST_ROWS)
    for sentences in (*overview.table_totals(results), *proofs.of_items(results)):
        say(f"\n{sentences}")


def show_portfolio(result: PortfolioResult, *, with_items: bool) -> None:
    say(f"{result.name or 'Portfolio'}: {result.status}", "bold")
    say("\n".join([overview.portfolio_summary(result), *proofs.of_portfolio(result)]))
    show(text.constraints(result))
    show(overview.deliveries(result))
    if with_items and any(item.values for item in result.items):
        show(text.items(result.items))
    _warn(result.warnings)


def show_section(section: sections.Section, most_rows: int | None) -> None:
    say(f"\n{section.title}", "bold underline")
    for sentences in section.sentences:
        say(sentences)
    for grid in section.tables:
        show(grid, most_rows or len(grid.rows), _in_one_piece)
    if section.notes:
        say("\n" + "\n".join(section.notes))


def show_dated(result: Result | PortfolioResult) -> None:
    name = text.full_name(result) if isinstance(result, Result) else result.name
    say(f"{name or 'Dated plan'}: {result.status}", "bold")
    if not result.has_plan:
        say(result.message)
        _warn(result.warnings)
        return
    plan = Plan(result)
    for place, section in enumerate(sections.sections(plan, _MOST_LOSSES)):
        show_section(section, MOST_ROWS if place else None)  # Today's orders are never cut short.
    if not sections.is_calendar_by_line(plan):
        say(
            "\nFor every order line, and a sheet for each supplier, write a file with -o plan.xlsx."
        )
    _warn(sections.warnings(plan))


def show_sensitivity(base: Mapping[str, Any], rows: Sequence[Mapping[str, Any]]) -> None:
    terms = Terms.of_document(base)
    objective = terms.amount("objective", base["objective"])
    goal = "expected " * ("intervals" in base) + terms.goal
    say(f"In the base case ({base['case']}), the {goal} is {objective}.")
    if "intervals" in base:
        say("Each change gets its own rule. What the base rule would lose there is not worked out.")
        rows = [{name: cell for name, cell in row.items() if name != "regret"} for row in rows]
    show(text.sensitivity(base, rows))
    for row in rows:
        if row["message"]:
            status = "" if row["status"] == "optimal" else f"{row['status']}. "
            say(f"{row['parameter']} {row['step']:+g} %: {status}{row['message']}")


def show_audit(papers: Sequence[Mapping[str, Any]]) -> None:
    for paper in papers:
        say(f"{paper['formulation']}: {paper['citation']}.", "bold")
        names = ("row", "printed", "yields", "optimum", "proof", "verdict", "reason")
        rows = [
            {**row, **{name: text.number(row[name], 7) for name in ("yields", "optimum")}}
            for row in paper["rows"]
        ]
        show(text.of_records("Rows", rows, names)._replace(numeric=(1, 2, 3)))
        counts = ", ".join(f"{count} {verdict}" for verdict, count in paper["verdicts"].items())
        say(f"\n{counts}.\n")
