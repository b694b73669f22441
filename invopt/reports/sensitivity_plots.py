"""The tornado and the spider chart of a sensitivity table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from invopt.reports.axes import BLUE, GREEN, ORANGE, PINK, RED, SKY, bar_rows, legend, prepared
from invopt.reports.totals import NOISE
from invopt.reports.wording import Terms, capitalised, counted, spaced

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_LINE_STYLES = tuple(zip((BLUE, ORANGE, GREEN, RED, PINK, SKY), "os^vDP", strict=True))
_LEAST_BAR, _LEAST_LINE = 0.005, 0.02
"""Below these shares of the largest change, a bar is invisible and a line lies on the axis."""


def _base(frame: pd.DataFrame) -> tuple[str, Terms]:
    base = frame.attrs.get("base", {})  # A table that was read from a file has none.
    return base.get("name", ""), Terms.of_document(base)


def _telling(changes: pd.DataFrame, least_share: float) -> pd.Index:
    """The parameters that move the objective visibly, most first."""
    reach = changes.abs().max(axis=1).sort_values(ascending=False, kind="stable")
    return reach.index[reach > max(100 * NOISE, least_share * reach.max())]


def _changes(frame: pd.DataFrame) -> pd.DataFrame:
    """The objective's change in percent: a row for each parameter, a column for each step."""
    return frame.groupby(["parameter", "step"])["change_percent"].first().unstack().astype(float)


def _left_out(count: int) -> str:
    return f"\nNot shown: {counted(str(count), 'parameter')} with less effect" if count else ""


def tornado(frame: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The objective's change at each parameter's lowest and highest step, widest first."""
    name, terms = _base(frame)
    steps = sorted({frame["step"].min(), frame["step"].max()})
    changes = _changes(frame)[steps]
    without_optimum = changes.index[changes.isna().any(axis=1)]
    names = list(dict.fromkeys([*_telling(changes, _LEAST_BAR), *without_optimum]))[::-1]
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
    names = _telling(changes, _LEAST_LINE)[: len(_LINE_STYLES)]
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
