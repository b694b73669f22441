"""Self-contained HTML pages, and tables for notebooks."""

from __future__ import annotations

import platform
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader

from invopt.analysis import presentation
from invopt.analysis.presentation import Grid, number
from invopt.result import PortfolioResult, Result
from invopt.version import VERSION

_NOTEBOOK_ROWS = 60


@cache
def _templates() -> Environment:
    loader = FileSystemLoader(Path(__file__).parent)
    return Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def _page(**parts: Any) -> str:
    import cyipopt

    versions = {"invopt": VERSION, "Ipopt": ".".join(map(str, cyipopt.IPOPT_VERSION))}
    versions |= {name: version(name) for name in ("Pyomo", "CasADi", "SciPy", "NumPy")}
    versions["Python"] = platform.python_version()
    return _templates().get_template("report.html").render(versions=versions, **parts)


def _what_binds(result: Result | PortfolioResult) -> list[str]:
    change = "raise" if result.sense == "maximize" else "lower"
    return [
        f"{name} binds. Relaxing it would {change} the {presentation.objective_name(result)} by "
        f"{number(entry['shadow_price'], 4)} per unit, at the margin."
        for name, entry in result.constraints.items()
        if entry["shadow_price"] > 0
    ]


def _stated(constraints: Mapping[str, Any]) -> Grid:
    rows = [
        (name, each if isinstance(each, str) else "a function")
        for name, each in constraints.items()
    ]
    return Grid("Constraints as stated", (), rows)


def item_page(title: str, result: Result) -> str:
    from invopt.analysis.figures import KINDS, data_url, figure_of
    from invopt.analysis.landscape import free_decisions

    instance = result.instance
    assert instance is not None
    summary, plots, details, check = [], {}, [], ""
    if result.status == "optimal":
        summary = [part(result) for part in (presentation.policy, presentation.costs)]
        kinds = ["stock", "costs"] + ["contours"] * bool(free_decisions(result))
        kinds += ["cycles"] * bool(result.schedule)
        plots = {kind: data_url(figure_of(KINDS[kind], result)) for kind in kinds}
        details = [presentation.outcomes(result), presentation.schedule(result)]
        check = f"The case is: {result.case}. {presentation.check(result)}"
    given = {"formulation": instance.formulation, **instance.parameters, **instance.data}
    inputs = Grid(
        "Parameters and data", (), [(str(k), number(v, 10)) for k, v in given.items()], [1]
    )
    return _page(
        title=title,
        status=result.status,
        recommendation=presentation.recommendation(result),
        warnings=result.warnings,
        summary=summary,
        plots=plots,
        binding=_what_binds(result),
        constraints=presentation.constraints(result),
        details=[*details, presentation.candidates(result)],
        check=check,
        inputs=[inputs, _stated(instance.constraints)],
    )


def items_page(
    title: str,
    items: Sequence[Result],
    inputs: Sequence[Mapping[str, Any]],
    constraints: Mapping[str, Any],
    portfolio: PortfolioResult | None = None,
    *,
    account: Sequence[str] = (),
) -> str:
    from invopt import plots
    from invopt.analysis.figures import data_url, figure_of

    solved = [item for item in items if item.status == "optimal"]
    words = presentation.status_count(item.status for item in items)
    if portfolio is not None:
        words = presentation.portfolio_summary(portfolio)
    elif solved:
        profit = sum(item.values["profit_rate"] for item in solved)
        kind = "profit" if any("price" in item.values for item in solved) else "cost"
        total = number(profit if kind == "profit" else -profit, 7)
        words += f" The optimal ones together have a {kind} per time unit of {total}."
    methods = Counter(item.check["method"] for item in solved)
    worst = max((item.check["deviation"] for item in solved), default=0)
    check = " ".join(
        f"{count:,} items were checked by {method}." for method, count in methods.items()
    )
    grid = presentation.items(items)
    return _page(
        title=title,
        status=portfolio.status if portfolio else "",
        recommendation=f"{words} Order each item as listed below." if solved else words,
        warnings=portfolio.warnings if portfolio else [],
        plots={"costs": data_url(figure_of(plots.costs, solved))} if solved else {},
        binding=_what_binds(portfolio) if portfolio else [],
        constraints=presentation.constraints(portfolio) if portfolio else None,
        account=account,
        items=grid,
        item_data=[
            [row, _notes(item, given)]
            for row, item, given in zip(grid.rows, items, inputs, strict=True)
        ],
        check=f"{check} The largest deviation is {max(worst, 1e-15):.0e}." if solved else "",
        inputs=[_stated(constraints)],
    )


def _notes(item: Result, given: Mapping[str, Any]) -> list[str]:
    """What an item's row opens to."""
    tried = "; ".join(
        f"{choice}: {ending} {value}".strip()
        for choice, ending, value in presentation.candidates(item).rows
    )
    stated = ", ".join(f"{name} = {number(value, 10)}" for name, value in given.items())
    return [
        presentation.recommendation(item),
        *item.warnings,
        *_what_binds(item),
        *([f"Candidates: {tried}."] if tried else []),
        f"Inputs ({item.formulation}): {stated}.",
    ]


def notebook_html(result: Result | PortfolioResult) -> str:
    if isinstance(result, PortfolioResult):
        words, grids = (
            presentation.portfolio_summary(result),
            [presentation.items(result.items[:_NOTEBOOK_ROWS])],
        )
    elif result.status == "optimal":
        words = presentation.recommendation(result)
        grids = [
            part(result)
            for part in (presentation.policy, presentation.costs, presentation.schedule)
        ]
    else:
        words, grids = result.message, [presentation.candidates(result)]
    parts: Any = _templates().get_template("parts.html").module
    return str(parts.notebook(result, words, [presentation.constraints(result), *grids]))
