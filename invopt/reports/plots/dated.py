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
from invopt.reports.dated.demand import KindOfDemand, demand_of
from invopt.reports.dated.plan import OrderBook
from invopt.reports.plots.axes import GREY, ORANGE, PINK, legend, prepared
from invopt.reports.text import capitalised, counted, number
from invopt.reports.wording import full_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BANDS, _MOST_TICKS, _MOST_SEPARATE_PERIODS = 6, 5, 62


def stock_by_age(result: Result | PortfolioResult, ax: Axes | None = None) -> Axes:
    """The shelf once each period's deliveries are in. Below the axis, what expires or is missed."""
    plan = OrderBook(result)
    if not plan.has_ages:
        raise InputError("a result file does not hold the stock's ages. Solve the item again.")
    kind, title = demand_of(plan), "stock by age"
    if plan.is_store:
        title += f", all {len(plan.products):,} items"
    x = "" if plan.has_dates else capitalised(plan.period_noun)
    ax = prepared(ax, full_name(result), kind.qualified(title), x, "Stock after deliveries (units)")
    edges = np.arange(plan.last_period + 1) + 0.5
    top, handles = _draw_ages(ax, plan, edges)
    handles += _draw_losses(ax, plan, edges)
    if plan.last_period <= _MOST_SEPARATE_PERIODS:
        ax.vlines(edges, 0, 1, "white", linewidth=1.2, transform=ax.get_xaxis_transform())
    demand = _added(plan, "demand")
    line = ax.stairs(demand, edges, baseline=None, color="black", label=kind.label, zorder=3)
    handles += [line, *_mark_deliveries(ax, kind, top)]
    ax.axhline(0, color=GREY, linewidth=0.8)
    height = max(top.max(), demand.max()) or 1
    depth = (_added(plan, "expired") + _added(plan, "lost")).max()
    ax.set(xlim=edges[[0, -1]], ylim=(-depth - 0.03 * height, 1.1 * height))
    ax.yaxis.set_major_formatter(lambda value, _: number(abs(round(float(value), 12)), 7))
    _name_periods(ax, plan)
    legend(ax, handles)
    return ax


def _draw_ages(ax: Axes, plan: OrderBook, edges: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Stacks the bands of ages, the oldest lowest. Returns their top and their handles."""
    bands = list(_bands(plan, _ages(plan)))
    colours = colormaps["Blues"](np.linspace(0.28, 0.95, max(len(bands), 2)))
    top, handles = np.zeros(plan.last_period), list[Any]()
    for (label, units), colour in reversed(list(zip(bands, colours, strict=False))):
        floor, top = top, top + units
        handles.insert(0, ax.stairs(top, edges, baseline=floor, fill=True, fc=colour, label=label))
    return top, handles


def _added(plan: OrderBook, flow: str) -> np.ndarray:
    """The units of all the items, by period."""
    every = [product.by_period(flow) for product in plan.products]
    return np.array([sum(each.get(period, 0.0) for each in every) for period in plan.moments])


def _ages(plan: OrderBook) -> dict[int, np.ndarray]:
    """The units of each age, by period."""
    ages: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(plan.last_period))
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


def _bands(plan: OrderBook, ages: dict[int, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each band of ages, freshest first, with its label and its units by period.

    The few units that are far older than the rest share the last band.
    """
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


def _draw_losses(ax: Axes, plan: OrderBook, edges: np.ndarray) -> Iterator[Any]:
    floor = np.zeros(plan.last_period)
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


def _mark_deliveries(ax: Axes, kind: KindOfDemand, top: np.ndarray) -> Iterator[Any]:
    plan = kind.plan
    ordered, earlier = _added(plan, "order_quantity") > 0, _added(plan, "arriving") > 0
    earlier[0] = False  # That is the stock on hand.
    step, style = 0.035 * top.max(), {"marker": "v", "color": "black"}
    label, periods = kind.firm_deliveries()
    if (firm := np.isin(list(plan.moments), periods)).any():
        yield _marks(ax, firm, top + step, label=label, **style)
    if (later := ordered & ~firm).any():
        faint = style | {"color": "darkgrey"}
        yield _marks(ax, later, top + step, label="expected delivery", **faint)
    if earlier.any():
        heights = top + np.where(ordered, 2 * step, step)
        yield _marks(ax, earlier, heights, label="already on order", mfc="white", **style)


def _marks(ax: Axes, where: np.ndarray, heights: np.ndarray, **style: Any) -> Any:
    size = 6 if len(where) <= _MOST_SEPARATE_PERIODS else 4
    style |= {"linestyle": "", "markersize": size, "markeredgewidth": 0.6, "zorder": 4}
    return ax.plot(where.nonzero()[0] + 1, heights[where], **style)[0]


def _name_periods(ax: Axes, plan: OrderBook) -> None:
    step = math.ceil(plan.last_period / _MOST_TICKS)
    if plan.period_noun == "day" and step > 3:  # The same weekday each time.
        step = 7 * math.ceil(step / 7)
    periods = list(plan.moments)[::step]
    labels = [plan.when(t).replace(" ", "\n") if plan.has_dates else str(t) for t in periods]
    ax.set_xticks(periods, labels, fontsize=8.5)
