"""The plot of stock over time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.patches import Patch

from invopt.cycles.simulation.check import simulate_result
from invopt.cycles.simulation.equations import Stretch
from invopt.errors import InputError
from invopt.modelling.item_laws import with_decisions
from invopt.modelling.vocabulary import BREAKPOINTS, EVENTS
from invopt.problems.instance import model_of
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.axes import BLUE, GREEN, GREY, ORANGE, PINK, RED, legend, prepared
from invopt.reports.dated.age_plot import stock_by_age
from invopt.reports.text import full_name, order_size
from invopt.reports.wording import Terms, is_dated
from invopt.studies.landscape import instance_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PHASES = {
    "production": ("stock, while producing", GREEN),
    "own": ("stock", BLUE),
    "rented": ("rented store, on top", ORANGE),
    "shortage": ("backlog", RED),
    "catch-up": ("backlog, while producing", PINK),
}
_MOST_LABELLED_ORDERS = 10


def stock(result: Result | PortfolioResult, ax: Axes | None = None) -> Axes:
    """Stock and backlog over a cycle or the horizon, with the orders and the breakpoints.

    For a dated plan, of an item or a store, it is the stock by age.
    """
    if is_dated(result):
        return stock_by_age(result, ax)
    if isinstance(result, PortfolioResult):
        raise InputError("only a dated store has a plot of its whole stock. Give one of its items.")
    given, terms = with_decisions(*model_of(instance_of(result)), result.values), Terms.of(result)
    stretches = simulate_result(result).stretches
    title = "stock over the horizon" if result.schedule else "stock over one cycle"
    if "price" in result.values:
        title += f", selling at {terms.amount('price', result.values['price'])}"
    x = f"Time ({terms.unit('cycle_length')})"
    ax = prepared(ax, full_name(result), title, x, "Stock (units)")
    handles: dict[str, Any] = {}
    for place, stretch in enumerate(stretches):
        if stretch.times[-1] - stretch.times[0] > 1e-7 * result.values["cycle_length"]:
            label, colour = _PHASES[stretch.kind]
            label = "own store" if label == "stock" and "own_capacity" in given else label
            _draw_phase(
                ax, stretch, stretches[place + 1] if stretch.kind == "rented" else None, colour
            )
            handles[label] = Patch(facecolor=(colour, 0.3), edgecolor=colour, label=label)
    ax.axhline(0, color=GREY, linewidth=0.8)
    marks = [*_mark_breakpoints(ax, result, given), *_mark_decisions(ax, result)]
    ax.margins(x=0.03, y=0.12)
    legend(ax, [*handles.values(), *marks])
    return ax


def _draw_phase(ax: Axes, stretch: Stretch, beneath: Stretch | None, colour: str) -> None:
    times, levels = np.array(stretch.times), np.array(stretch.levels)
    floor = np.interp(times, beneath.times, beneath.levels) if beneath else np.zeros_like(times)
    top = floor + (-levels if stretch.kind in ("shortage", "catch-up") else levels)
    ax.fill_between(stretch.cycle_start + times, floor, top, color=colour, alpha=0.3, linewidth=0)
    ax.plot(stretch.cycle_start + times, top, color=colour, linewidth=1.6)


def _named(terms: Terms, name: str, value: float) -> str:
    return f"{terms.label(name)}: {terms.amount(name, value)}"


def _mark_breakpoints(ax: Axes, result: Result, given: Mapping[str, Any]) -> Iterator[Any]:
    terms, cycles = Terms.of(result), result.schedule or [{"start": 0, **result.values}]
    end = cycles[-1]["start"] + cycles[-1]["cycle_length"]
    style: dict[str, Any] = {"color": GREY, "linewidth": 1}
    for name, dashes in zip(BREAKPOINTS, (":", "--", "-."), strict=True):
        if not (age := given.get(name)):
            continue
        in_each_cycle = [cycle["start"] + age for cycle in cycles if age < cycle["stockout_time"]]
        lines = [
            ax.axvline(time, linestyle=dashes, label=_named(terms, name, age), **style)
            for time in ([age] if name == "ramp_end" else in_each_cycle)
            if time < end
        ]
        yield from lines[:1]
    if (capacity := given.get("own_capacity", np.inf)) < 1.5 * result.values["peak_stock"]:
        label = _named(terms, "own_capacity", capacity)
        yield ax.axhline(capacity, linestyle=(0, (8, 3)), label=label, **style)


def _mark_decisions(ax: Axes, result: Result) -> Iterator[Any]:
    terms, values = Terms.of(result), result.values
    style: dict[str, Any] = {"color": "black", "markersize": 5, "linestyle": "", "zorder": 5}
    if result.schedule:
        peaks = [(cycle["start"], cycle["peak_stock"]) for cycle in result.schedule]
        texts = [terms.figure("order_quantity", c["order_quantity"]) for c in result.schedule]
        label = f"orders of {order_size(result)}"
        yield from ax.plot(*zip(*peaks, strict=True), marker="v", label=label, **style)
    else:
        peaks = [(values.get("production_end", 0), values["peak_stock"])]
        texts = [f"{'Make' if 'production_end' in values else 'Order'} {order_size(result)}"]
        ax.plot(*peaks[0], marker="v", **style)
        times = {name: values[name] for name in EVENTS if name in values}
        if times["stockout_time"] == times["cycle_length"]:
            del times["stockout_time"]
        for name, marker in zip(EVENTS, "^sDPo", strict=True):
            if name in times:
                label = _named(terms, name, times[name])
                yield from ax.plot(times[name], 0, marker=marker, label=label, **style)
    for text, peak in zip(texts, peaks, strict=True) if len(peaks) <= _MOST_LABELLED_ORDERS else ():
        # A run can end late in the cycle, where text to its right would leave the plot.
        is_late = not result.schedule and peak[0] > 0.6 * values["cycle_length"]
        ax.annotate(
            text,
            peak,
            (-3, 6),
            textcoords="offset points",
            ha="right" if is_late else "left",
            fontsize=9,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
            zorder=4,
        )
