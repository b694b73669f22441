"""The plots of a cycle: its stock over time, and its objective around the optimum."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from invopt.cycles.simulation.check import simulate_result
from invopt.cycles.simulation.equations import Stretch
from invopt.errors import InputError
from invopt.modelling.item_laws import with_decisions
from invopt.modelling.vocabulary import BREAKPOINTS, EVENTS
from invopt.problems.instance import model_of
from invopt.problems.result import Result
from invopt.reports.cycle import order_size
from invopt.reports.plots.axes import BLUE, GREEN, GREY, ORANGE, PINK, RED, legend, prepared
from invopt.reports.text import number, spaced
from invopt.reports.wording import Terms, full_name
from invopt.studies import landscape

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
_DASHES: tuple[Any, ...] = (":", "--", "-.")


def stock_over_time(result: Result, ax: Axes | None = None) -> Axes:
    """Draws the simulator's stock and backlog, phase by phase."""
    given = with_decisions(*model_of(landscape.instance_of(result)), result.values)
    terms = Terms.of_cycles(result)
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
            own_store = stretches[place + 1] if stretch.kind == "rented" else None
            _draw_phase(ax, stretch, own_store, colour)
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
    """A line wherever a law changes, and one at the own store's capacity. Yields the handles."""
    terms, cycles = Terms.of_cycles(result), result.schedule or [{"start": 0, **result.values}]
    end = cycles[-1]["start"] + cycles[-1]["cycle_length"]
    style: dict[str, Any] = {"color": GREY, "linewidth": 1}
    for name, dashes in zip(BREAKPOINTS, _DASHES, strict=True):
        if not (age := given.get(name)):
            continue
        in_each_cycle = [each["start"] + age for each in cycles if age < each["stockout_time"]]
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
    """A mark at each order, and one on the axis at each decided time. Yields the handles."""
    terms, values = Terms.of_cycles(result), result.values
    style: dict[str, Any] = {"color": "black", "markersize": 5, "linestyle": "", "zorder": 5}
    if result.schedule:
        peaks = [(each["start"], each["peak_stock"]) for each in result.schedule]
        label = f"orders of {order_size(result)}"
        yield from ax.plot(*zip(*peaks, strict=True), marker="v", label=label, **style)
        if len(peaks) <= _MOST_LABELLED_ORDERS:
            for each, peak in zip(result.schedule, peaks, strict=True):
                _label_peak(ax, terms.figure("order_quantity", each["order_quantity"]), peak)
        return
    peak = (values.get("production_end", 0), values["peak_stock"])
    ax.plot(*peak, marker="v", **style)
    verb = "Make" if "production_end" in values else "Order"
    # A run can end late in the cycle, where text to its right would leave the plot.
    is_late = peak[0] > 0.6 * values["cycle_length"]
    _label_peak(ax, f"{verb} {order_size(result)}", peak, "right" if is_late else "left")
    times = {name: values[name] for name in EVENTS if name in values}
    if times["stockout_time"] == times["cycle_length"]:
        del times["stockout_time"]
    for name, marker in zip(EVENTS, "^sDPo", strict=True):
        if name in times:
            label = _named(terms, name, times[name])
            yield from ax.plot(times[name], 0, marker=marker, label=label, **style)


def _label_peak(ax: Axes, text: str, peak: tuple[float, float], alignment: str = "left") -> None:
    ax.annotate(
        text,
        peak,
        (-3, 6),
        textcoords="offset points",
        ha=alignment,
        fontsize=9,
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
        zorder=4,
    )


def objective_contours(
    result: Result, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """Over two decisions, or as a curve over the only one that is free."""
    free = landscape.free_decisions(result)
    asked = [name for name in (x, y) if name is not None]
    if not free or not set(asked) <= set(free) or len(set(asked)) < len(asked):
        advice = f"Choose two of {', '.join(free)}." if free else "Free one, or plot its cycles."
        raise InputError(f"contours need decisions that this item leaves free. {advice}")
    spare = (name for name in free if name not in asked)
    names = [name for name in (x or next(spare, None), y or next(spare, None)) if name]
    view = landscape.landscape(result, names, 41 if len(names) == 2 else 161)
    is_curve, terms = len(names) == 1, Terms.of_cycles(result)
    shown = [*names, "objective"][:2]
    title = f"{terms.goal} ({terms.unit('objective')}) around the optimum"
    ax = prepared(ax, full_name(result), title, *map(terms.heading, shown))
    if is_curve:
        ax.plot(view.mesh[0], view.objective, color=BLUE)
        mesh = [view.mesh[0], np.array(ax.get_ylim())]
    else:
        _draw_levels(ax, view, result, [result.values[name] for name in names])
        mesh = view.mesh
    legend(ax, _draw_limits(ax, view, mesh) + _mark_optimum(ax, result, *shown))
    return ax


def _draw_limits(ax: Axes, view: landscape.Landscape, mesh: Sequence[Any]) -> list[Any]:
    """Draws the borders of cases and the constraints that cross the picture, for the legend."""
    handles: list[Any] = []

    def zero_line(values: Any, colour: str, style: str) -> Any:
        if not ((values > 0).any() and (values < 0).any()):
            return None
        surface = np.vstack([values, values]) if values.ndim == 1 else values
        ax.contour(*mesh, surface, [0], colors=colour, linestyles=style, linewidths=1.3)
        return surface

    for (label, values), style in zip(view.borders.items(), cycle(_DASHES), strict=False):
        if zero_line(values, "black", style) is not None:
            handles.append(Line2D([], [], color="black", linestyle=style, label=label))
    for (name, values), colour in zip(
        view.breaches.items(), cycle((RED, PINK, ORANGE)), strict=False
    ):
        if (surface := zero_line(values, colour, "-")) is not None:
            # Washing the picture out first keeps the tint from turning muddy.
            for wash, alpha in (("white", 0.6), (colour, 0.15)):
                ax.contourf(*mesh, surface, [0, np.inf], colors=wash, alpha=alpha)
            handles.append(
                Patch(facecolor=(colour, 0.15), edgecolor=colour, label=f"breaks {spaced(name)}")
            )
    return handles


def _draw_levels(
    ax: Axes, view: landscape.Landscape, result: Result, optimum: Sequence[float]
) -> None:
    """Shaded contour lines of the objective, with their values where these can be read."""
    sign = 1 if result.sense == "maximize" else -1
    top = np.nanmax(sign * view.objective)
    loss = top - sign * view.objective
    # Levels crowd towards the top, where the surface is flat and the reader looks.
    losses = (np.nanquantile(loss, 0.92) or 1) * np.linspace(0, 1, 9)[1:] ** 2.2
    shades = [(BLUE, alpha) for alpha in np.linspace(0.5, 0.03, 9)]
    ax.contourf(*view.mesh, loss, [-1e-300, *losses, np.inf], colors=shades)
    lines = ax.contour(*view.mesh, loss, losses, colors=BLUE, linewidths=0.6)
    digits = int(np.clip(np.log10(abs(top) / losses[-1] + 1) + 3.5, 3, 8))
    labels = {each: number(float(sign * (top - each)), digits) for each in losses}
    low, size = np.min(view.mesh, axis=(1, 2)), np.ptp(view.mesh, axis=(1, 2))
    taken = [(np.array(optimum) - low) / size]
    for text in ax.clabel(lines, fmt=labels, fontsize=7, colors="#112233", inline=False, zorder=4):
        place = (np.array(text.get_position()) - low) / size
        # A label at the edge would be clipped, and one beside another or the star unreadable.
        is_clear = abs(place - 0.5).max() < 0.46 and abs(place - taken).max(axis=1).min() > 0.08
        text.set(
            visible=is_clear, bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5}
        )
        if is_clear:
            taken.append(place)


def _mark_optimum(ax: Axes, result: Result, x: str, y: str) -> list[Line2D]:
    """A star, with lines to the axes and its values for the legend."""
    terms, values = Terms.of_cycles(result), result.values
    stated = [
        f"{terms.label(n)} {terms.amount(n, values[n])}" for n in dict.fromkeys([x, y, "objective"])
    ]
    left, bottom = ax.get_xlim()[0], ax.get_ylim()[0]
    guide = [left, values[x], values[x]], [values[y], values[y], bottom]
    ax.add_artist(Line2D(*guide, color=GREY, linewidth=0.6))
    style: dict[str, Any] = {"color": RED, "markeredgecolor": "white", "markersize": 14}
    label = "optimum: " + ",\n".join(stated)
    return ax.plot(values[x], values[y], "*", label=label, clip_on=False, zorder=5, **style)


def objective_by_cycles(result: Result, ax: Axes | None = None) -> Axes:
    """Solves the item again for some numbers of cycles around the best one."""
    instance, best = landscape.instance_of(result), len(result.schedule)
    if not best:
        raise InputError("only an item with a horizon has a number of cycles. Give it a horizon.")
    spread = np.linspace(max(min(best // 2, best - 3), 1), max(best + 5, 1.6 * best), 11).round()
    counts = sorted({*spread.astype(int).tolist(), best})
    lists = {
        name: None
        for name, value in instance.parameters.items()
        if name in ("cycle_length", "stockout_time") and isinstance(value, list)
    }
    results = landscape.quick_results([instance.changed(cycles=count, **lists) for count in counts])
    terms = Terms.of_cycles(result)
    title = f"{terms.goal} by the number of orders"
    ax = prepared(ax, full_name(result), title, terms.heading("cycles"), terms.heading("objective"))
    values = np.array([each.values["objective"] if each else np.nan for each in results])
    handles = ax.plot(counts, values, "o-", color=BLUE, markersize=4, label="best plan")
    if (missing := np.array(counts)[np.isnan(values)]).size:
        floor = np.full(len(missing), 0.04)
        handles += ax.plot(
            missing, floor, "x", color=GREY, label="infeasible", transform=ax.get_xaxis_transform()
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, handles + _mark_optimum(ax, result, "cycles", "objective"))
    return ax
