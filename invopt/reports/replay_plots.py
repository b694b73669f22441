"""The plots of a replay."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from invopt.errors import InputError
from invopt.reports.axes import BLUE, GREEN, GREY, ORANGE, legend, prepared
from invopt.reports.replay import WAYS, money_heading
from invopt.reports.wording import capitalised
from invopt.studies.replay.walk import PREFIXES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_COLOURS = {"rule": BLUE, "habit": ORANGE, "actual": GREEN}
_PERIODS_SHOWN = 42


def replay(days: pd.DataFrame, ax: Axes | None = None, *, kind: str = "gain") -> Axes:
    """What `invopt.replay` returns, or some of its rows. Several products are added up.

    Args:
        kind: "gain", for the running total of the money gained over the habit; or "orders", for
            the deliveries beside the sales in the last 42 periods.
    """
    if "comparison" not in getattr(days, "attrs", ()) or not len(days):
        raise InputError("there is no replay to draw. Give what invopt.replay returns.")
    if kind not in ("gain", "orders"):
        raise InputError(f'kind: "{kind}" is no plot of a replay. Choose gain or orders.')
    names, has_dates = days["name"].unique(), days["date"].notna().all()
    name = names[0] if len(names) == 1 else f"{len(names):,} products"
    ways = [w for w, p in PREFIXES.items() if f"{p}cost" in days and days[f"{p}cost"].notna().all()]
    draw = _gain if kind == "gain" else _orders
    ax = draw(days, "date" if has_dates else "period", ways, name, ax)
    if has_dates:
        locator = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
        labels = ConciseDateFormatter(locator, show_offset=False)  # type: ignore[no-untyped-call]
        ax.xaxis.set(major_locator=locator, major_formatter=labels)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _gain(days: pd.DataFrame, time: str, ways: list[str], name: str, ax: Axes | None) -> Axes:
    goal, rows = days.attrs["goal"], days[days["compared"]]
    title = "profit gained over the habit" if goal == "profit" else "cost saved against the habit"
    ax = prepared(ax, name, title, capitalised(time), f"{money_heading(days.attrs)}, running total")
    handles: list[Any] = []
    for way in ways:
        gain = rows[PREFIXES[way] + goal] - rows[f"habit_{goal}"]
        total = (gain if goal == "profit" else -gain).groupby(rows[time]).sum().cumsum()
        handles += ax.plot(total.index, total.to_numpy(), color=_COLOURS[way], label=WAYS[way])
    legend(ax, handles)
    return ax


def _orders(days: pd.DataFrame, time: str, ways: list[str], name: str, ax: Axes | None) -> Axes:
    columns = {way: f"{PREFIXES[way]}order_quantity" for way in ways}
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


def replay_figure(days: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 8.4), layout="constrained")
    for kind, ax in zip(("gain", "orders"), figure.subplots(2), strict=True):
        replay(days, ax, kind=kind)
    return figure
