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

from invopt.engines.ipopt import ipopt_build
from invopt.problems.instance import Instance
from invopt.problems.result import PortfolioResult, Result
from invopt.reports import overview, proofs, text
from invopt.reports.dated.plan import Plan
from invopt.reports.dated.sections import sections, today, warnings
from invopt.reports.text import TextTable, number
from invopt.reports.totals import alike
from invopt.reports.wording import Terms, counted, is_dated
from invopt.version import VERSION

_NOTEBOOK_ROWS, _NOTEBOOK_LOSSES = 60, 10
_MOST_COST_PLOTS = 4
"""Each mix of time unit and currency has its own plot, and plots are slow."""


@cache
def _templates() -> Environment:
    loader = FileSystemLoader(Path(__file__).parent)
    return Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def filled(template: str, **parts: Any) -> str:
    versions = {"invopt": VERSION, "Ipopt": ipopt_build().version}
    versions |= {name: version(name) for name in ("Pyomo", "CasADi", "SciPy", "NumPy")}
    versions["Python"] = platform.python_version()
    return _templates().get_template(template).render(versions=versions, **parts)


def _what_binds(result: Result | PortfolioResult) -> list[str]:
    terms, change = Terms.of(result), "raise" if result.sense == "maximize" else "lower"
    return [
        f"{name} binds. Relaxing it by one unit would {change} the {terms.goal} by "
        f"{terms.amount('objective', entry['shadow_price'])}, at the margin."
        for name, entry in result.constraints.items()
        if (entry["shadow_price"] or 0) > 0
    ]


def _stated(constraints: Mapping[str, Any]) -> TextTable:
    rows = [
        (name, each if isinstance(each, str) else "a function")
        for name, each in constraints.items()
    ]
    return TextTable("Constraints as stated", (), rows)


def _formulas(instance: Instance) -> TextTable:
    rows = [(f"{kind} law", str(formula)) for kind, formula in instance.laws.items()]
    rows += [(f"cost of {line}", str(formula)) for line, formula in instance.costs.items()]
    for name, stated in instance.decisions.items():
        rows.append(
            (f"decision {name}", ", ".join(f"{key} {each}" for key, each in stated.items()))
        )
    return TextTable("Own laws, costs and decisions", (), rows)


def inputs_of(instance: Instance) -> list[TextTable]:
    given = {"formulation": instance.formulation, **instance.parameters, **instance.data}
    rows = [(str(name), _as_given(value)) for name, value in given.items()]
    # What stands on the right does not wrap, which a long list must.
    has_lists = any(isinstance(value, list) for value in given.values())
    parameters = TextTable("Parameters and data", (), rows, [] if has_lists else [1])
    return [parameters, _formulas(instance), _stated(instance.constraints)]


def _as_given(value: Any) -> str:
    if isinstance(value, list):
        return "; ".join(map(_as_given, value))
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_as_given(each)}" for key, each in value.items())
    return number(value, 10)


def item_page(title: str, result: Result) -> str:
    from invopt.reports.figures import KINDS, figure_of, picture
    from invopt.studies.landscape import free_decisions

    instance = result.instance
    assert instance is not None
    summary, plots, details, check = [], [], [], ""
    if result.has_plan and result.values["orders_per_time"]:
        parts = (text.policy, text.costs, text.schedule)
        summary = [part(result) for part in parts]
        kinds = ["stock", "costs"] + ["contours"] * bool(free_decisions(result))
        kinds += ["cycles"] * bool(result.schedule)
        plots = [picture(figure_of(KINDS[kind], result)) for kind in kinds]
        details = [text.outcomes(result)]
        check = f"The case is: {result.case}. {text.check(result)}"
    return filled(
        "report.html",
        title=title,
        sku=result.sku if result.sku != title else "",
        status=result.status,
        lead=[text.recommendation(result), *proofs.of_item(result)],
        warnings=result.warnings,
        summary=summary,
        plots=plots,
        binding=_what_binds(result),
        constraints=text.constraints(result),
        details=[*details, text.candidates(result)],
        check=check,
        inputs=inputs_of(instance),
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
    from invopt.reports import charts
    from invopt.reports.figures import figure_of, picture

    solved = [item for item in items if item.has_plan]
    groups = alike(items)
    is_whole = bool(portfolio and portfolio.suppliers) and len(groups) == 1
    if portfolio is None:
        lead = [text.status_count(item.status for item in items)]
        lead += [*overview.table_totals(items), *proofs.of_items(items)]
    else:
        lead = [overview.portfolio_summary(portfolio), *proofs.of_portfolio(portfolio)]
    methods = Counter(item.check["method"] for item in solved)
    worst = max((item.check["deviation"] for item in solved if not is_dated(item)), default=None)
    check = " ".join(
        f"Checked by {method}: {counted(f'{count:,}', 'item')}."
        for method, count in methods.items()
    )
    if worst is not None:
        check += f" The largest deviation is {max(worst, 1e-15):.0e}."
    return filled(
        "report.html",
        title=title,
        status=portfolio.status if portfolio else "",
        lead=lead,
        warnings=portfolio.warnings if portfolio else [],
        plots=[
            picture(figure_of(charts.costs, portfolio if is_whole else group.items))
            for group in groups[:_MOST_COST_PLOTS]
        ],
        summary=[overview.deliveries(portfolio)] if portfolio else [],
        wasters=[overview.wasters(group) for group in groups],
        limit_users=[overview.limit_users(portfolio, name) for name in portfolio.constraints]
        if portfolio
        else [],
        binding=_what_binds(portfolio) if portfolio else [],
        constraints=text.constraints(portfolio) if portfolio else None,
        account=account,
        items=text.items(items),
        faults=[item.message if not item.has_plan else "" for item in items],
        notes=["\n".join(_notes(item, given)) for item, given in zip(items, inputs, strict=True)],
        check=check,
        inputs=[_stated(constraints)],
    )


def _notes(item: Result, given: Mapping[str, Any]) -> list[str]:
    """What an item's row opens to."""
    tried = "; ".join(
        f"{choice}: {ending} {value}".strip()
        for choice, ending, value in text.candidates(item).rows
    )
    stated = ", ".join(f"{name} = {number(value, 10)}" for name, value in given.items())
    advice: Sequence[str] = []
    if item.has_plan:
        advice = today(Plan(item)).sentences if is_dated(item) else [text.recommendation(item)]
    return [
        *advice,
        *item.warnings,
        *_what_binds(item),
        *([f"Candidates: {tried}."] if tried else []),
        f"Inputs ({item.formulation}): {stated}.",
    ]


def notebook_html(result: Result | PortfolioResult) -> str:
    parts: Any = _templates().get_template("parts.html").module
    if is_dated(result):
        if not result.has_plan:
            return str(parts.dated_notebook(result, [], result.warnings))
        plan = Plan(result)
        return str(parts.dated_notebook(result, sections(plan, _NOTEBOOK_LOSSES), warnings(plan)))
    if isinstance(result, PortfolioResult):
        words, grids = (
            overview.portfolio_summary(result),
            [overview.deliveries(result), text.items(result.items[:_NOTEBOOK_ROWS])],
        )
    elif result.has_plan:
        words = text.recommendation(result)
        grids = [part(result) for part in (text.policy, text.costs, text.schedule)]
    else:
        words, grids = result.message, [text.candidates(result)]
    return str(parts.notebook(result, words, [text.constraints(result), *grids]))
