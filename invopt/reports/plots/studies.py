"""The plots of a sensitivity analysis (tornado and spider charts), and those of a replay."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from invopt.errors import InputError
from invopt.reports.descriptions import base_of
from invopt.reports.plots.axes import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    SKY,
    bar_rows,
    legend,
    prepared,
)
from invopt.reports.studies import WAYS, money_heading
from invopt.reports.text import capitalised, counted, spaced
from invopt.reports.totals import NOISE
from invopt.reports.wording import Terms

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_LINE_STYLES = tuple(zip((BLUE, ORANGE, GREEN, RED, PINK, SKY), "os^vDP", strict=True))
_LEAST_BAR, _LEAST_LINE = 0.005, 0.02
"""Below these shares of the largest change, a bar is invisible and a line lies on the axis."""
_COLOURS = {"rule": BLUE, "habit": ORANGE, "actual": GREEN}
_PERIODS_SHOWN = 42


def tornado(frame: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The objective's change at each parameter's lowest and highest step, widest first."""
    name, terms = _base(frame)
    steps = sorted({frame["step"].min(), frame["step"].max()})
    changes = _changes(frame)[steps]
    without_optimum = changes.index[changes.isna().any(axis=1)]
    names = list(dict.fromkeys([*_influential(changes, _LEAST_BAR), *without_optimum]))[::-1]
    x = f"Change in {terms.goal} (%){_left_out(len(changes) - len(names))}"
    ax = prepared(ax, name, f"what moves the {terms.goal} most", x)
    changes, handles = changes.loc[names], []
    for step, colour, shift in zip(steps, (ORANGE, BLUE), (0.2, -0.2), strict=False):
        values, label = changes[step].to_numpy(), f"parameter {step:+g} %"
        places = np.arange(len(names)) + shift
        bars = ax.barh(places, np.nan_to_num(values), 0.4, color=colour, label=label)
        figures = [terms.figure("change_percent", round(v, 6)) or "no optimum" for v in values]
        ax.bar_label(bars, figures, padding=3, fontsize=7.5)
        handles.append(bars)
    labels = [capitalised(spaced(each)) for each in names]
    bar_rows(ax, labels, changes.fillna(0).to_numpy().ravel().tolist())
    legend(ax, handles if names else [])
    return ax


def spider(frame: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The objective's change against each parameter's, for the six that move it most."""
    name, terms = _base(frame)
    changes = _changes(frame)
    names = _influential(changes, _LEAST_LINE)[: len(_LINE_STYLES)]
    x = f"Change in the parameter (%){_left_out(len(changes) - len(names))}"
    ax = prepared(ax, name, f"how the {terms.goal} responds", x, f"Change in {terms.goal} (%)")
    lines = []
    for parameter, (colour, marker) in zip(names, _LINE_STYLES, strict=False):
        steps, values = zip(*sorted({0: 0, **changes.loc[parameter]}.items()), strict=True)
        label = spaced(parameter)
        lines += ax.plot(steps, values, color=colour, marker=marker, markersize=4, label=label)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    legend(ax, lines)
    return ax


def _base(frame: pd.DataFrame) -> tuple[str, Terms]:
    if "base" not in frame.attrs:  # A table that was read from a file has none.
        return "", Terms()
    base = base_of(frame)
    return base.result.name, base.terms


def _influential(changes: pd.DataFrame, least_share: float) -> pd.Index:
    """The parameters that move the objective visibly, most first."""
    reach = changes.abs().max(axis=1).sort_values(ascending=False, kind="stable")
    return reach.index[reach > max(100 * NOISE, least_share * reach.max())]


def _changes(frame: pd.DataFrame) -> pd.DataFrame:
    """The objective's change in percent: a row for each parameter, a column for each step."""
    return frame.groupby(["parameter", "step"])["change_percent"].first().unstack().astype(float)


def _left_out(count: int) -> str:
    return f"\nNot shown: {counted(count, 'parameter')} with less effect" if count else ""


def replay(days: pd.DataFrame, ax: Axes | None = None, *, kind: str = "gain") -> Axes:
    """What `invopt.replay` returns, or some of its rows. Several products are added up.

    Args:
        kind: "gain", for the running total of the money gained over the habit; or "orders", for
            the deliveries beside the sales in the last 42 periods.
    """
    from invopt.studies.replay.backtest import PREFIXES

    if "comparison" not in getattr(days, "attrs", ()) or not len(days):
        raise InputError("there is no replay to draw. Give what invopt.replay returns.")
    if kind not in ("gain", "orders"):
        raise InputError(f'kind: "{kind}" is no plot of a replay. Choose gain or orders.')
    names, has_dates = days["name"].unique(), days["date"].notna().all()
    name = names[0] if len(names) == 1 else f"{len(names):,} products"
    ways = {  # The prefix of the columns of each way of ordering that all the rows have.
        way: prefix
        for way, prefix in PREFIXES.items()
        if f"{prefix}cost" in days and days[f"{prefix}cost"].notna().all()
    }
    draw = _gain if kind == "gain" else _orders
    ax = draw(days, "date" if has_dates else "period", ways, name, ax)
    if has_dates:
        locator = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
        labels = ConciseDateFormatter(locator, show_offset=False)  # type: ignore[no-untyped-call]
        ax.xaxis.set(major_locator=locator, major_formatter=labels)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _gain(days: pd.DataFrame, time: str, ways: dict[str, str], name: str, ax: Axes | None) -> Axes:
    goal, rows = days.attrs["goal"], days[days["compared"]]
    title = "profit gained over the habit" if goal == "profit" else "cost saved against the habit"
    ax = prepared(ax, name, title, capitalised(time), f"{money_heading(days.attrs)}, running total")
    handles: list[Any] = []
    for way, prefix in ways.items():
        gain = rows[prefix + goal] - rows[f"habit_{goal}"]
        total = (gain if goal == "profit" else -gain).groupby(rows[time]).sum().cumsum()
        handles += ax.plot(total.index, total.to_numpy(), color=_COLOURS[way], label=WAYS[way])
    legend(ax, handles)
    return ax


def _orders(
    days: pd.DataFrame, time: str, ways: dict[str, str], name: str, ax: Axes | None
) -> Axes:
    columns = {way: f"{prefix}order_quantity" for way, prefix in ways.items()}
    rows = days.groupby(time)[["demand", *columns.values()]].sum().tail(_PERIODS_SHOWN)
    ax = prepared(ax, name, "the latest sales and deliveries", capitalised(time), "Units")
    style: dict[str, Any] = {"color": GREY, "alpha": 0.2, "linewidth": 0, "step": "mid"}
    handles: list[Any] = [ax.fill_between(rows.index, rows["demand"], label="sales", **style)]
    for way, column in columns.items():
        style = {"color": _COLOURS[way], "linewidth": 1.8 if way == "rule" else 1}
        handles += ax.step(rows.index, rows[column], where="mid", label=WAYS[way], **style)
    ax.set_ylim(bottom=0)
    legend(ax, handles)
    return ax
