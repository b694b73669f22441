"""A dated plan's HTML report."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, zip_longest

from invopt.problems.result import PortfolioResult, Result
from invopt.reports import charts
from invopt.reports.dated import sections, tables
from invopt.reports.dated.age_plot import has_ages, stock_by_age
from invopt.reports.dated.plan import Plan, Product, lines_of
from invopt.reports.dated.tables import in_words
from invopt.reports.figures import Picture, figure_of, picture
from invopt.reports.pages import filled, inputs_of
from invopt.reports.text import TextTable
from invopt.reports.totals import to_rate

_MOST_ITEM_PLOTS, _MOST_LOSSES = 6, 15


def dated_page(title: str, result: Result | PortfolioResult, account: Sequence[str] = ()) -> str:
    heading = {"title": title, "status": result.status, "account": account}
    if isinstance(result, Result) and result.sku != title:
        heading["sku"] = result.sku
    if not result.has_plan:
        return filled("dated.html", message=result.message, warnings=result.warnings, **heading)
    plan = Plan(result)
    instance = result.instance if isinstance(result, Result) else None
    shown = _telling(plan) if len(plan.products) > 1 and has_ages(plan) else []
    return filled(
        "dated.html",
        is_uncertain=plan.is_uncertain,
        sections=sections.sections(plan, _MOST_LOSSES),
        warnings=sections.warnings(plan),
        plots=_plots(plan),
        item_plots=[picture(figure_of(stock_by_age, each.result)) for each in shown],
        is_selection=len(shown) < len(plan.products),
        details=[
            each._replace(title=sections.at_the_mean(plan, each.title)) for each in _details(plan)
        ],
        inputs=inputs_of(instance) if instance else [],
        **heading,
    )


def _plots(plan: Plan) -> list[Picture]:
    has_costs = any(each.result.costs for each in plan.products)
    plots = [*[stock_by_age] * has_ages(plan), *[charts.costs] * has_costs]
    return [picture(figure_of(plot, plan.result)) for plot in plots]


def _telling(plan: Plan) -> list[Product]:
    """In turn, the items with the dearest waste, the most lost sales and the largest cost."""
    if len(plan.products) <= _MOST_ITEM_PLOTS:
        return plan.products
    measures = (
        {each: each.result.waste.get("cost", 0) * to_rate(each.result) for each in plan.products},
        {
            each: each.result.values["lost_fraction"] * each.total("demand")
            for each in plan.products
        },
        {each: each.result.values["cost_rate"] for each in plan.products},
    )
    ranks = [sorted(filter(m.get, m), key=m.__getitem__, reverse=True) for m in measures]
    return list(dict.fromkeys(filter(None, chain(*zip_longest(*ranks)))))[:_MOST_ITEM_PLOTS]


def _details(plan: Plan) -> list[TextTable]:
    if len(plan.products) == 1:
        title = f"Each {plan.period_noun}, in units"
        return [in_words(plan, title, tables.period_by_period(plan, plan.products[0]))]
    lines = [] if sections.is_calendar_by_line(plan) else lines_of(plan.orders)
    return [
        in_words(plan, "Every order line", tables.order_lines(plan, lines)),
        in_words(plan, "All stock that will expire", tables.losses_by_period(plan, "expired")),
        in_words(plan, "All lost sales", tables.losses_by_period(plan, "lost")),
        in_words(plan, "Every item, in units", tables.item_totals(plan)),
    ]
