"""The charts of costs, of the objective around an optimum, and of the number of cycles."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from invopt.errors import InputError
from invopt.problems.result import PortfolioResult, Result
from invopt.reports import totals
from invopt.reports.axes import BLUE, GREEN, GREY, ORANGE, PINK, RED, bar_rows, legend, prepared
from invopt.reports.dated import money
from invopt.reports.dated.age_plot import drawable
from invopt.reports.text import full_name, number
from invopt.reports.wording import Terms, counted, is_dated, is_uncertain, spaced
from invopt.studies import landscape

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_DASHES: tuple[Any, ...] = (":", "--", "-.")


def costs(result: Result | PortfolioResult | Sequence[Result], ax: Axes | None = None) -> Axes:
    """The cost breakdown of an item, or of several added up. Waste has a bar of its own."""
    if isinstance(result, Result):
        if not result.costs:
            raise InputError("there are no costs to draw. Give an optimal result.")
        name, title = full_name(result), "costs"
        terms, lines = Terms.of(result), totals.cost_lines(result)
    elif isinstance(result, PortfolioResult) and is_dated(result):
        name, title = result.name, f"costs of {counted(f'{len(result.items):,}', 'item')}"
        terms, lines = Terms.of(result), money.cost_lines(drawable(result))
    else:
        name, items = (
            (result.name, result.items) if isinstance(result, PortfolioResult) else ("", result)
        )
        groups = totals.alike(list(items)) or [totals.Group(Terms(), [], [])]
        if len(groups) > 1:
            raise InputError(
                "these items differ in time_unit or currency, so their costs cannot be added up. "
                "Give items that share both."
            )
        title = f"costs of {counted(f'{len(groups[0].items):,}', 'item')}"
        terms, lines = groups[0].terms, totals.added_cost_lines(groups[0].items)
        suppliers = result.suppliers if isinstance(result, PortfolioResult) else {}
        if deliveries := sum(each["cost_rate"] for each in suppliers.values()):
            lines.others["deliveries"] = lines.others.get("deliveries", 0) + deliveries
    every = [result] if isinstance(result, Result | PortfolioResult) else result
    title = "expected " * any(map(is_uncertain, every)) + title
    ax = prepared(ax, name, title, terms.heading("cost"))
    colours = [GREEN if cost < 0 else BLUE for cost in lines.others.values()] + [RED]
    rows = sorted(zip(lines.labelled(terms), colours, strict=False), key=lambda row: row[0][1])
    amounts = [cost for (_, cost), _ in rows]
    bars = ax.barh(range(len(rows)), amounts, 0.65, color=[colour for _, colour in rows])
    ax.bar_label(bars, [terms.figure("cost", cost) for cost in amounts], padding=3, fontsize=8.5)
    bar_rows(ax, [label.replace(" (", "\n(") for (label, _), _ in rows], amounts)
    return ax


def _refuse_dated(result: Result, kind: str) -> None:
    if is_dated(result):
        raise InputError(f"a dated plan has no plot of {kind}. Choose stock or costs.")


def contours(
    result: Result, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """The objective over two decisions, with the borders of cases, the constraints and the optimum.

    An item with only one free decision gets a curve.
    """
    _refuse_dated(result, "contours")
    free = landscape.free_decisions(result)
    asked = [name for name in (x, y) if name is not None]
    if not free or not set(asked) <= set(free) or len(set(asked)) < len(asked):
        advice = f"Choose two of {', '.join(free)}." if free else "Free one, or plot its cycles."
        raise InputError(f"contours need decisions that this item leaves free. {advice}")
    spare = (name for name in free if name not in asked)
    names = [name for name in (x or next(spare, None), y or next(spare, None)) if name]
    view = landscape.landscape(result, names, 41 if len(names) == 2 else 161)
    is_curve, terms = len(names) == 1, Terms.of(result)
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
    terms, values = Terms.of(result), result.values
    stated = [
        f"{terms.label(n)} {terms.amount(n, values[n])}" for n in dict.fromkeys([x, y, "objective"])
    ]
    left, bottom = ax.get_xlim()[0], ax.get_ylim()[0]
    guide = [left, values[x], values[x]], [values[y], values[y], bottom]
    ax.add_artist(Line2D(*guide, color=GREY, linewidth=0.6))
    style: dict[str, Any] = {"color": RED, "markeredgecolor": "white", "markersize": 14}
    label = "optimum: " + ",\n".join(stated)
    return ax.plot(values[x], values[y], "*", label=label, clip_on=False, zorder=5, **style)


def cycles(result: Result, ax: Axes | None = None) -> Axes:
    """The best objective for each number of cycles around the best one."""
    _refuse_dated(result, "cycles")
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
    terms = Terms.of(result)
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
