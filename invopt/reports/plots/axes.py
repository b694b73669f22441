"""What all plots share: colours, titles, axes and legends."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.ticker import FuncFormatter

from invopt.reports.text import capitalised, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PINK, SKY, GREY = "#CC79A7", "#56B4E9", "#555555"


def plain(text: str, width: int = 60, lines: int = 1) -> str:
    """Users' text, cut so that it does not crowd out the plot, and not read as mathematics."""
    rows = [row for part in text.splitlines() for row in textwrap.wrap(part, width)]
    kept = "\n".join(rows[:lines])
    if len(rows) > lines:
        kept += "…"
    return kept.replace("$", r"\$")


def prepared(ax: Axes | None, name: str, title: str, x: str, y: str = "") -> Axes:
    """Axes whose title names the item."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(7, 4.6), layout="constrained")
    title = f"{plain(name)}: {plain(title)}" if name else capitalised(plain(title))
    ax.set_title(title, loc="left", fontsize=11, wrap=True)
    ax.set(xlabel=plain(x, lines=2), ylabel=plain(y, 36, 2))
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(round(float(value), 12), 7)))
    return ax


def legend(ax: Axes, handles: Sequence[Any]) -> None:
    """A legend below the plot, where it hides nothing and leaves a phone the full width."""
    if not handles:
        return
    columns = 1 if any("\n" in handle.get_label() for handle in handles) else 2
    labels = [plain(handle.get_label(), 56 // columns, 4).lstrip("_") for handle in handles]
    label_lines = ax.get_xlabel().count("\n") + 1
    ax.legend(
        handles,
        labels,
        frameon=False,
        fontsize=8.5,
        ncols=columns,
        columnspacing=1,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=2.8 + 1.4 * label_lines,  # In font sizes: past the ticks and the label.
    )


def bar_rows(ax: Axes, labels: Sequence[str], values: Sequence[float]) -> None:
    """Name the rows of horizontal bars, and leave room for the numbers at their ends."""
    ax.set_yticks(range(len(labels)), [plain(label, 24, 3) for label in labels])
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.spines["left"].set_visible(False)
    ax.tick_params(left=False)
    low, high = min([*values, 0]), max([*values, 0])
    room = 0.3 * (high - low) or 1
    ax.set_xlim(low - room if low < 0 else 0, high + room)
    ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
