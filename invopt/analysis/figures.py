"""Plots as files and as parts of a page. No window or global state is involved."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from invopt import plots
from invopt.files.writing import atomically

KINDS: dict[str, Callable[..., Any]] = {
    "stock": plots.stock,
    "costs": plots.costs,
    "contours": plots.contours,
    "cycles": plots.cycles,
}


def figure_of(plot: Callable[..., Any], subject: Any) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    plot(subject, ax=figure.subplots())
    return figure


def sensitivity_figure(frame: Any) -> Figure:
    height = max(4.2, 0.3 * frame["parameter"].nunique() + 1)
    figure = Figure(figsize=(13, height), layout="constrained")
    left, right = figure.subplots(1, 2)
    plots.tornado(frame, left)
    plots.spider(frame, right)
    return figure


def _render(figure: Figure, target: Any, kind: str) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks.
        figure.savefig(target, format=kind, dpi=160)


def save(figure: Figure, path: Path) -> None:
    with atomically(path) as scratch:
        _render(figure, scratch, path.suffix[1:].lower())


def data_url(figure: Figure) -> str:
    """As an image, nothing in a plot can touch the page around it."""
    buffer = io.BytesIO()
    _render(figure, buffer, "svg")
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
