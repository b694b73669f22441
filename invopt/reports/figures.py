"""Plots as files and as parts of a page. No window opens, and no setting stays changed."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.figure import Figure

from invopt.files.writing import atomically
from invopt.reports import charts
from invopt.reports.sensitivity_plots import spider, tornado
from invopt.reports.stock_plot import stock

KINDS: dict[str, Callable[..., Any]] = {
    "stock": stock,
    "costs": charts.costs,
    "contours": charts.contours,
    "cycles": charts.cycles,
}


def figure_of(plot: Callable[..., Any], subject: Any) -> Figure:
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    plot(subject, ax=figure.subplots())
    return figure


def sensitivity_figure(frame: Any) -> Figure:
    figure = Figure(layout="constrained")
    left, right = figure.subplots(1, 2)
    tornado(frame, left)
    spider(frame, right)
    figure.set_size_inches(13, max(4.8, 0.36 * len(left.get_yticks()) + 1.6))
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
