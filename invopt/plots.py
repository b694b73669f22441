"""Plots of results. Each takes matplotlib axes, or makes its own, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from invopt.analysis import landscape
from invopt.analysis.check import simulate_result
from invopt.analysis.equations import Stretch
from invopt.analysis.presentation import number, objective_name
from invopt.errors import InputError
from invopt.modelling.vocabulary import BREAKPOINTS
from invopt.result import PortfolioResult, Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

__all__ = ["contours", "costs", "cycles", "spider", "stock", "tornado"]

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
_BLUE, _ORANGE, _GREEN, _RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
_PINK, _SKY, _GREY = "#CC79A7", "#56B4E9", "#555555"
_DASHES: tuple[Any, ...] = (":", "--", "-.")
_PHASES = {
    "production": ("stock, while producing", _GREEN),
    "own": ("stock", _BLUE),
    "rented": ("rented store, on top", _ORANGE),
    "shortage": ("backlog", _RED),
    "catch-up": ("backlog, while producing", _PINK),
}


def _text(text: object) -> str:
    """Users' text must not be read as mathematics."""
    return str(text)[:60].replace("$", r"\$")


def _prepared(ax: Axes | None, title: str, x: str = "", y: str = "", name: str = "") -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    ax.set_title(
        f"{_text(name)}: {title[0].lower()}{title[1:]}" if name else title, loc="left", fontsize=11
    )
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(round(float(value), 12), 7)))
    return ax


def _legend(ax: Axes, handles: Sequence[Any]) -> None:
    labels = [_text(handle.get_label()).lstrip("_") for handle in handles]
    ax.legend(handles, labels, frameon=False, fontsize=8.5, loc="upper left", bbox_to_anchor=(1, 1))


def stock(result: Result, ax: Axes | None = None) -> Axes:
    """Stock and backlog over a cycle or the horizon, phase by phase, with the breakpoints."""
    given = landscape.instance_of(result).parameters
    stretches = simulate_result(result).stretches
    title = "Stock over the horizon" if result.schedule else "Stock over one cycle"
    ax = _prepared(ax, title, "time", "units", result.name)
    handles: dict[str, Any] = {}
    for place, stretch in enumerate(stretches):
        if stretch.times[-1] - stretch.times[0] > 1e-7 * result.values["cycle_length"]:
            label, colour = _PHASES[stretch.kind]
            label = "own store" if label == "stock" and "own_capacity" in given else label
            _draw_phase(
                ax, stretch, stretches[place + 1] if stretch.kind == "rented" else None, colour
            )
            handles[label] = Patch(facecolor=(colour, 0.3), edgecolor=colour, label=label)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    ax.margins(x=0.01)

    cycles = result.schedule or [{"start": 0, **result.values}]
    end = cycles[-1]["start"] + cycles[-1]["cycle_length"]
    for name, style in zip(BREAKPOINTS, _DASHES, strict=True):
        ages = [
            c["start"] + given.get(name, 0)
            for c in cycles
            if given.get(name, 0) < c["stockout_time"]
        ]
        for time in [given.get(name, 0)] if name == "ramp_end" else ages:
            if given.get(name) and time < end:
                handles[name] = ax.axvline(
                    time, color=_GREY, linestyle=style, linewidth=1, label=name
                )
    if given.get("own_capacity", np.inf) < 1.5 * result.values["peak_stock"]:
        line = ax.axhline(given["own_capacity"], color=_GREY, linestyle=(0, (8, 3)), linewidth=0.8)
        line.set_label("own_capacity")
        handles["own_capacity"] = line
    if len(handles) > 1:
        _legend(ax, list(handles.values()))
    return ax


def _draw_phase(ax: Axes, stretch: Stretch, beneath: Stretch | None, colour: str) -> None:
    times, levels = np.array(stretch.times), np.array(stretch.levels)
    floor = np.interp(times, beneath.times, beneath.levels) if beneath else np.zeros_like(times)
    top = floor + (-levels if stretch.kind in ("shortage", "catch-up") else levels)
    ax.fill_between(stretch.cycle_start + times, floor, top, color=colour, alpha=0.3, linewidth=0)
    ax.plot(stretch.cycle_start + times, top, color=colour, linewidth=1.6)


def _bars(ax: Axes, amounts: Mapping[str, float]) -> Axes:
    ordered = sorted(amounts.items(), key=lambda pair: pair[1])
    values = [value for _, value in ordered]
    bars = ax.barh(
        range(len(ordered)), values, 0.65, color=[_GREEN if v < 0 else _BLUE for v in values]
    )
    ax.set_yticks(range(len(ordered)), [_text(name) for name, _ in ordered])
    ax.bar_label(bars, [number(value, 4) for value in values], padding=3, fontsize=8.5)
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.spines["left"].set_visible(False)
    ax.tick_params(left=False)
    low, high = min([*values, 0]), max([*values, 0])
    room = 0.14 * (high - low) or 1
    ax.set_xlim(low - room * (low < 0), high + room)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    return ax


def costs(result: Result | PortfolioResult | Sequence[Result], ax: Axes | None = None) -> Axes:
    """The cost breakdown of an item, or of several added up."""
    if isinstance(result, Result):
        if not result.costs:
            raise InputError("there are no costs to draw. Give an optimal result.")
        unit = "over the horizon" if result.schedule else "per time unit"
        ax, amounts = _prepared(ax, "Costs", f"cost {unit}", name=result.name), result.costs
    else:
        ax, amounts = _prepared(ax, "Costs of all items", "cost per time unit"), {}
        for item in result.items if isinstance(result, PortfolioResult) else result:
            per_time = item.values["cost_rate"] / (item.values["cost"] or 1) if item.schedule else 1
            for name, cost in item.costs.items():
                amounts[name] = amounts.get(name, 0) + cost * per_time
    return _bars(ax, {name.replace("_", " "): cost for name, cost in amounts.items()})


def tornado(frame: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The objective's change at each parameter's lowest and highest step, widest first."""
    ax = _prepared(ax, "What moves the objective most", "change in the objective (%)")
    steps = sorted({frame["step"].min(), frame["step"].max()})
    changes = frame.groupby(["parameter", "step"])["change_percent"].first().unstack()[steps]
    changes = changes.loc[changes.abs().max(axis=1).fillna(0).sort_values().index]
    places, bars = np.arange(len(changes)), []
    for step, colour, shift in zip(steps, (_ORANGE, _BLUE), (0.19, -0.19), strict=False):
        values = changes[step].to_numpy()
        bars.append(
            ax.barh(places + shift, np.nan_to_num(values), 0.38, color=colour, label=f"{step:+g} %")
        )
        for place in places[np.isnan(values)]:
            ax.text(0, place + shift, " no optimum", va="center", fontsize=7, color=colour)
    ax.set_yticks(places, [_text(name) for name in changes.index])
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.legend(handles=bars, frameon=False, fontsize=8.5, loc="lower right")
    return ax


def spider(frame: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The objective's change against each parameter's."""
    ax = _prepared(
        ax,
        "How the objective responds",
        "change in the parameter (%)",
        "change in the objective (%)",
    )
    order = (
        frame["change_percent"].abs().groupby(frame["parameter"]).max().sort_values(ascending=False)
    )
    colours, lines = (_BLUE, _ORANGE, _GREEN, _RED, _PINK, _SKY, _GREY), []
    for place, name in enumerate(order.index):
        rows = frame[frame["parameter"] == name]
        points = sorted(
            {0: 0, **dict(zip(rows["step"], rows["change_percent"], strict=True))}.items()
        )
        family, colour = divmod(place, len(colours))
        style: dict[str, Any] = {
            "color": colours[colour],
            "linestyle": ("-", "--", ":")[family % 3],
            "marker": "os^"[family % 3],
        }
        lines += ax.plot(
            *zip(*points, strict=True), markersize=3.5, linewidth=1.3, label=name, **style
        )
    ax.grid(color="#e6e6e6", linewidth=0.6)
    _legend(ax, lines)
    return ax


def contours(
    result: Result, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """The objective over two decisions, with the borders of cases, the constraints and the optimum.

    An item with only one free decision gets a curve.
    """
    free = landscape.free_decisions(result)
    asked = [name for name in (x, y) if name is not None]
    if not free or not set(asked) <= set(free) or len(set(asked)) < len(asked):
        advice = f"Choose two of {', '.join(free)}." if free else "Free one, or plot its cycles."
        raise InputError(f"contours need decisions that this item leaves free. {advice}")
    spare = (name for name in free if name not in asked)
    names = [name for name in (x or next(spare, None), y or next(spare, None)) if name]
    view = landscape.landscape(result, names, 41 if len(names) == 2 else 161)
    is_curve, objective = len(names) == 1, objective_name(result)
    ax = _prepared(
        ax, objective.capitalize(), names[0], objective if is_curve else names[1], result.name
    )
    if is_curve:
        ax.plot(view.mesh[0], view.objective, color=_BLUE)
        mesh = [view.mesh[0], np.array(ax.get_ylim())]
    else:
        _draw_levels(ax, view, result)
        mesh = view.mesh
    best = (result.values[name] for name in [*names, "objective"][:2])
    _legend(ax, _draw_limits(ax, view, mesh) + _mark_optimum(ax, *best))
    return ax


def _draw_limits(ax: Axes, view: landscape.Landscape, mesh: Sequence[Any]) -> list[Any]:
    """The borders of cases and the constraints that fall inside the picture."""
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
        view.breaches.items(), cycle((_RED, _PINK, _ORANGE)), strict=False
    ):
        if (surface := zero_line(values, colour, "-")) is not None:
            # Washing the picture out first keeps the tint from turning muddy.
            for wash, alpha in (("white", 0.6), (colour, 0.15)):
                ax.contourf(*mesh, surface, [0, np.inf], colors=wash, alpha=alpha)
            handles.append(
                Patch(facecolor=(colour, 0.15), edgecolor=colour, label=f"breaks {name}")
            )
    return handles


def _draw_levels(ax: Axes, view: landscape.Landscape, result: Result) -> None:
    sign = 1 if result.sense == "maximize" else -1
    top = np.nanmax(sign * view.objective)
    loss = top - sign * view.objective
    # Levels crowd towards the top, where the surface is flat and the reader looks.
    losses = (np.nanquantile(loss, 0.92) or 1) * np.linspace(0, 1, 9)[1:] ** 2.2
    shades = [(_BLUE, alpha) for alpha in np.linspace(0.5, 0.03, 9)]
    ax.contourf(*view.mesh, loss, [-1e-300, *losses, np.inf], colors=shades)
    lines = ax.contour(*view.mesh, loss, losses, colors=_BLUE, linewidths=0.6)
    digits = int(np.clip(np.log10(abs(top) / losses[-1] + 1) + 3.5, 3, 8))
    labels = {each: number(float(sign * (top - each)), digits) for each in losses}
    ax.clabel(lines, fmt=labels, fontsize=7, colors="#112233")


def _mark_optimum(ax: Axes, x: float, y: float) -> list[Line2D]:
    style: dict[str, Any] = {
        "color": _RED,
        "markeredgecolor": "white",
        "markersize": 14,
        "zorder": 5,
    }
    return ax.plot(x, y, "*", label="optimum", clip_on=False, **style)


def cycles(result: Result, ax: Axes | None = None) -> Axes:
    """The best objective for each number of cycles around the best one."""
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
    objective = objective_name(result)
    ax = _prepared(ax, "The number of orders", "cycles", objective, result.name)
    values = np.array([each.values["objective"] if each else np.nan for each in results])
    handles = ax.plot(counts, values, "o-", color=_BLUE, markersize=4, label="best plan")
    if (missing := np.array(counts)[np.isnan(values)]).size:
        floor = np.full(len(missing), 0.04)
        handles += ax.plot(
            missing, floor, "x", color=_GREY, label="infeasible", transform=ax.get_xaxis_transform()
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(ax, handles + _mark_optimum(ax, best, result.values["objective"]))
    return ax
