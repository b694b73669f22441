"""A replay's HTML report."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from invopt.reports.figures import figure_of, picture
from invopt.reports.pages import filled
from invopt.reports.replay import sections, title_of
from invopt.reports.replay_plots import replay

if TYPE_CHECKING:
    import pandas as pd


def replay_page(days: pd.DataFrame) -> str:
    kinds = ["gain"] * bool(days.attrs["comparison"]) + ["orders"]
    return filled(
        "replay.html",
        title=title_of(days) or "Sales",
        status="replay",
        sections=sections(days),
        plots=[picture(figure_of(partial(replay, kind=kind), days)) for kind in kinds],
        account=days.attrs["account"],
        inputs=[],
    )
