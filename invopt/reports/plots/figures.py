"""The plots by name, and as files and pictures. No window opens, and no setting stays changed."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from matplotlib import rc_context
from matplotlib.figure import Figure

from invopt.files.replacing import atomically
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.descriptions import describe
from invopt.reports.plots.axes import BLUE, GREEN, RED, bar_rows, prepared
from invopt.reports.plots.cycles import objective_by_cycles, objective_contours, stock_over_time
from invopt.reports.plots.dated import stock_by_age
from invopt.reports.plots.studies import replay, spider, tornado

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def stock(result: Result | PortfolioResult, ax: Axes | None = None) -> Axes:
    """Stock and backlog over a cycle or the horizon, with the orders and the breakpoints.

    For a dated plan, of an item or a store, it is the stock by age.
    """
    return _draw("stock", result, ax=ax)


def contours(
    result: Result, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """The objective over two decisions, with the borders of cases, the constraints and the optimum.

    An item with only one free decision gets a curve.
    """
    return _draw("contours", result, x=x, y=y, ax=ax)


def cycles(result: Result, ax: Axes | None = None) -> Axes:
    """The best objective for each number of cycles around the best one."""
    return _draw("cycles", result, ax=ax)


def _draw(kind: str, result: Result | PortfolioResult, **options: Any) -> Axes:
    """The result's description says which drawing that is, or why it has none."""
    plot = describe(result).plot(kind)
    return DRAWINGS[plot.kind](plot.subject, **options)


def costs(result: Result | PortfolioResult | Sequence[Result], ax: Axes | None = None) -> Axes:
    """The cost breakdown of an item, or of several added up. Waste has a bar of its own."""
    name, title, terms, lines = describe(result).cost_breakdown()
    ax = prepared(ax, name, title, terms.heading("cost"))
    colours = [GREEN if cost < 0 else BLUE for cost in lines.others.values()] + [RED]
    rows = sorted(zip(lines.labelled(terms), colours, strict=False), key=lambda row: row[0][1])
    amounts = [cost for (_, cost), _ in rows]
    bars = ax.barh(range(len(rows)), amounts, 0.65, color=[colour for _, colour in rows])
    ax.bar_label(bars, [terms.figure("cost", cost) for cost in amounts], padding=3, fontsize=8.5)
    bar_rows(ax, [label.replace(" (", "\n(") for (label, _), _ in rows], amounts)
    return ax


OF_RESULTS: dict[str, Callable[..., Axes]] = {
    "stock": stock,
    "costs": costs,
    "contours": contours,
    "cycles": cycles,
}
"""What `invopt plot --kind` chooses from."""
DRAWINGS: dict[str, Callable[..., Axes]] = {
    "stock": stock_over_time,
    "stock by age": stock_by_age,
    "costs": costs,
    "contours": objective_contours,
    "cycles": objective_by_cycles,
    "gain": partial(replay, kind="gain"),
    "orders": partial(replay, kind="orders"),
}
"""What a document's `Plot` may name."""


def figure_of(draw: Callable[..., Axes], subject: Any) -> Figure:
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    draw(subject, ax=figure.subplots())
    return figure


def sensitivity_figure(frame: pd.DataFrame) -> Figure:
    figure = Figure(layout="constrained")
    left, right = figure.subplots(1, 2)
    tornado(frame, left)
    spider(frame, right)
    figure.set_size_inches(13, max(4.8, 0.36 * len(left.get_yticks()) + 1.6))
    return figure


def replay_figure(days: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 8.4), layout="constrained")
    for kind, ax in zip(("gain", "orders"), figure.subplots(2), strict=True):
        replay(days, ax, kind=kind)
    return figure


def _render(figure: Figure, target: Any, kind: str) -> None:
    # Type 42 is TrueType. Journals refuse matplotlib's Type 3, and savefig has no option for it.
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks.
        figure.savefig(target, format=kind, dpi=160)


def save(figure: Figure, path: Path) -> None:
    with atomically(path) as scratch:
        _render(figure, scratch, path.suffix[1:].lower())


def _data_url(figure: Figure) -> str:
    """As an image, nothing in a plot can touch the page around it."""
    buffer = io.BytesIO()
    _render(figure, buffer, "svg")
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


class Picture(NamedTuple):
    """A plot for a page. A phone gets the narrow one, whose text stays legible."""

    title: str
    wide: str
    narrow: str


def picture(figure: Figure) -> Picture:
    wide = _data_url(figure)
    figure.set_size_inches(4.6, 4.8)
    return Picture(figure.axes[0].get_title("left"), wide, _data_url(figure))
