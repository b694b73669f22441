"""Renders a document as a self-contained HTML page, or as a notebook's output.

templates/blocks.html has the markup of each block, and escapes all its text.
"""

from __future__ import annotations

import platform
import re
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, FileSystemLoader

from invopt.engines.ipopt import ipopt_build
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.descriptions import describe
from invopt.reports.document import Document, ItemList, Plot, TextTable, Title
from invopt.reports.text import DATE
from invopt.version import VERSION

if TYPE_CHECKING:
    from invopt.reports.plots.figures import Picture

_ITEMS_IN_NOTEBOOK = 60
_UNBROKEN = re.compile(rf"{DATE.pattern}|\S+")


def page(document: Document) -> str:
    title = next((block for block in document if isinstance(block, Title)), Title(""))
    items = next((block for block in document if isinstance(block, ItemList)), None)
    template = _templates().get_template("page.html")
    return template.render(document=document, title=title, items=items, versions=_versions())


def notebook_html(result: Result | PortfolioResult) -> str:
    """What a result shows in Jupyter: the same summary as on a terminal."""
    document = describe(result).summary(_ITEMS_IN_NOTEBOOK)
    blocks = _templates().get_template("blocks.html").render(document=document, in_notebook=True)
    # The classes keep MathJax from taking text between two dollar signs for a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{blocks}</div>\n'


@cache
def _templates() -> Environment:
    loader = FileSystemLoader(Path(__file__).parent / "templates")
    templates = Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    templates.filters["kind"] = lambda block: type(block).__name__
    templates.filters["drawn"] = _drawn
    templates.filters["split_at_dates"] = re.compile(f"({DATE.pattern})").split
    templates.filters["width"] = _least_width
    return templates


def _least_width(table: TextTable) -> int:
    """In characters, with all that can wrap wrapped, and with the cells' padding."""
    width = 0
    for place, cells in enumerate(zip(*table.rows, strict=True)):
        parts = list(cells) if place in table.numeric else _UNBROKEN.findall("\n".join(cells))
        parts += table.header[place].split() if table.header else []
        width += 2 + max(map(len, parts), default=0)
    return width


def _drawn(plot: Plot) -> Picture:
    from invopt.reports.plots.figures import DRAWINGS, figure_of, picture

    return picture(figure_of(DRAWINGS[plot.kind], plot.subject))


def _versions() -> dict[str, str]:
    versions = {"invopt": VERSION, "Ipopt": ipopt_build().version}
    versions |= {name: version(name) for name in ("Pyomo", "CasADi", "SciPy", "NumPy")}
    return versions | {"Python": platform.python_version()}
