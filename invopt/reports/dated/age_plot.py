"""The plot of a dated plan's stock by age."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps

from invopt.daily.plans.items import DatedItem
from invopt.errors import InputError
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.axes import GREY, ORANGE, PINK, legend, prepared
from invopt.reports.dated.plan import Plan
from invopt.reports.dated.sections import at_the_mean
from invopt.reports.text import full_name, number
from invopt.reports.wording import capitalised, counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BANDS, _MOST_TICKS, _MOST_SEPARATE_PERIODS = 6, 5, 62


def stock_by_age(result: Result | PortfolioResult, ax: Axes | None = None) -> Axes:
    """The shelf once each period's deliveries are in. Below the axis, what expires or is missed."""
    plan = drawable(result)
    if not has_ages(plan):
        raise InputError("a result file does not hold the stock's ages. Solve the item again.")
    name = full_name(result) if isinstance(result, Result) else result.name
    title = "stock by age" + f", all {len(plan.products):,} items" * (len(plan.products) > 1)
    title = at_the_mean(plan, title)
    x = "" if plan.has_dates else capitalised(plan.period_noun)
    ax = prepared(ax, name, title, x, "Stock after deliveries (units)")
    edges, ages = np.arange(len(plan.moments) + 1) + 0.5, _ages(plan)
    bands = list(_bands(plan, ages))
    colours = colormaps["Blues"](np.linspace(0.28, 0.95, max(len(bands), 2)))
    top, handles = np.zeros(len(plan.moments)), list[Any]()
    for (label, units), colour in reversed(list(zip(bands, colours, strict=False))):
        floor, top = top, top + units
        handles.insert(0, ax.stairs(top, edges, baseline=floor, fill=True, fc=colour, label=label))
    handles += _draw_losses(ax, plan, edges)
    if len(plan.moments) <= _MOST_SEPARATE_PERIODS:
        ax.vlines(edges, 0, 1, "white", linewidth=1.2, transform=ax.get_xaxis_transform())
    demand = _added(plan, "demand")
    label = "mean demand" if plan.is_uncertain else "demand"
    handles.append(ax.stairs(demand, edges, baseline=None, color="black", label=label, zorder=3))
    handles += _mark_deliveries(ax, plan, top)
    ax.axhline(0, color=GREY, linewidth=0.8)
    highest, lowest = (
        max(top.max(), demand.max()) or 1,
        _added(plan, "expired") + _added(plan, "lost"),
    )
    ax.set(xlim=edges[[0, -1]], ylim=(-lowest.max() - 0.03 * highest, 1.1 * highest))
    ax.yaxis.set_major_formatter(lambda value, _: number(abs(round(float(value), 12)), 7))
    _name_periods(ax, plan)
    legend(ax, handles)
    return ax


def drawable(result: Result | PortfolioResult) -> Plan:
    if not result.has_plan:
        raise InputError(f"there is no plan to draw, as the result is {result.status}.")
    return Plan(result)


def has_ages(plan: Plan) -> bool:
    return all(product.result.instance for product in plan.products)


def _added(plan: Plan, flow: str) -> np.ndarray:
    every = [product.by_period(flow) for product in plan.products]
    return np.array([sum(each.get(period, 0.0) for each in every) for period in plan.moments])


def _ages(plan: Plan) -> dict[int, np.ndarray]:
    """The units of each age, by period."""
    ages: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(plan.moments)))
    for product in plan.products:
        assert product.result.instance is not None
        item, rows = DatedItem.of(product.result.instance), product.result.schedule
        # In a host, the demand that was met is the host's, and not the instance's own.
        demand = {row["period"]: row["demand"] for row in rows}
        item = replace(item, periods=replace(item.periods, demand=demand))
        days = item.follow({row["period"]: row["order_quantity"] for row in rows}).days
        for period, shelf in days.ages.items():
            for age, units in shelf.items():
                ages[age][period - 1] += units
    return ages


def _bands(plan: Plan, ages: dict[int, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Freshest first. The few units that are far older than the rest share the last band."""
    if not ages:
        return
    ordered = sorted(ages)
    held = np.cumsum([ages[age].sum() for age in ordered])
    usual = ordered[int(np.searchsorted(held, 0.95 * held[-1]))]
    width = math.ceil((usual + 1) / _MOST_BANDS)
    members = defaultdict(list)
    for age in ordered:
        members[min(age // width, _MOST_BANDS - 1)].append(age)
    for band in members.values():
        span = " to ".join(map(str, dict.fromkeys((band[0], band[-1]))))
        label = "fresh" if span == "0" else f"{counted(span, plan.period_noun)} old"
        yield label, np.sum([ages[age] for age in band], axis=0)


def _draw_losses(ax: Axes, plan: Plan, edges: np.ndarray) -> Iterator[Any]:
    floor = np.zeros(len(plan.moments))
    for flow, words, colour, marker in (
        ("expired", "expires", ORANGE, "o"),
        ("lost", "lost sales", PINK, "X"),
    ):
        if (units := _added(plan, flow)).any():
            ax.stairs(floor - units, edges, baseline=floor, fill=True, fc=colour)
            floor = floor - units
            # A mark keeps a small loss in sight beside a large stock.
            label = f"{words}: {plan.terms.amount('order_quantity', units.sum())}"
            yield _marks(
                ax, units > 0, floor, marker=marker, color=colour, mec="white", label=label
            )


def _mark_deliveries(ax: Axes, plan: Plan, top: np.ndarray) -> Iterator[Any]:
    ordered, earlier = _added(plan, "order_quantity") > 0, _added(plan, "arriving") > 0
    earlier[0] = False  # That is the stock on hand.
    step, style = 0.035 * top.max(), {"marker": "v", "color": "black"}
    if plan.is_uncertain:
        firm = np.isin(list(plan.moments), [order.arrives for order in plan.todays_orders])
        if firm.any():
            yield _marks(ax, firm, top + step, label=f"ordered {plan.now}", **style)
        if (later := ordered & ~firm).any():
            faint = style | {"color": "darkgrey"}
            yield _marks(ax, later, top + step, label="expected delivery", **faint)
    elif ordered.any():
        yield _marks(ax, ordered, top + step, label="delivery", **style)
    if earlier.any():
        heights = top + step * (1 + ordered)
        yield _marks(ax, earlier, heights, label="already on order", mfc="white", **style)


def _marks(ax: Axes, where: np.ndarray, heights: np.ndarray, **style: Any) -> Any:
    size = 6 if len(where) <= _MOST_SEPARATE_PERIODS else 4
    style |= {"linestyle": "", "markersize": size, "markeredgewidth": 0.6, "zorder": 4}
    return ax.plot(where.nonzero()[0] + 1, heights[where], **style)[0]


def _name_periods(ax: Axes, plan: Plan) -> None:
    step = math.ceil(len(plan.moments) / _MOST_TICKS)
    if plan.period_noun == "day" and step > 3:  # The same weekday each time.
        step = 7 * math.ceil(step / 7)
    periods = list(plan.moments)[::step]
    labels = [plan.when(t).replace(" ", "\n") if plan.has_dates else str(t) for t in periods]
    ax.set_xticks(periods, labels, fontsize=8.5)
