"""The flags and exit statuses that several commands share."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

NO_OPTIMUM, UNUSABLE = 1, 2
"""Exit statuses."""

_FILES = "Reading files"


def _seconds(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise BadParameter(f"{value:g} is no time. Give seconds, above 0.")
    return value


File = Annotated[
    Path, Argument(metavar="FILE", help="An instance, a portfolio or a table; - is standard input.")
]
Sets = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="NAME=VALUE", help="Such as 840/week or 0.25/365; NAME= leaves it out."
    ),
]
Constraints = Annotated[
    list[str] | None,
    Option("--constraint", metavar="EXPR", help='Add one, as in "shelf: peak_stock <= 400".'),
]
Formulation = Annotated[
    str | None, Option(metavar="NAME", help="For the file, or for the rows that name none.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Workers = Annotated[
    int, Option(min=1, metavar="N", help="Local processes for a table or a dated store.")
]
TimeLimit = Annotated[
    float | None,
    Option(
        metavar="SECONDS",
        callback=_seconds,
        help="For a dated plan or a proof: search for this long.",
    ),
]
Prove = Annotated[
    bool | None,
    Option("--prove/--no-prove", help="Prove that no policy is better. Usual for a single item."),
]
Verify = Annotated[bool, Option("--verify", help="Simulate every item, however many.")]
Encoding = Annotated[str | None, Option(help="Such as cp1252.", rich_help_panel=_FILES)]
Sheet = Annotated[str | None, Option(help="The sheet with the items.", rich_help_panel=_FILES)]
Decimal = Annotated[
    str | None, Option(help='The decimal mark: "." or ",".', rich_help_panel=_FILES)
]
DateOrder = Annotated[
    str | None,
    Option(metavar="day-first|month-first", help="What 03/04/2027 is.", rich_help_panel=_FILES),
]
Repeated = Annotated[
    str | None, Option(metavar="first|last", help="Which of two to use.", rich_help_panel=_FILES)
]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="NAME=HEADER",
        help="Take a parameter from the column with this heading or number.",
        rich_help_panel=_FILES,
    ),
]
Joins = Annotated[
    list[Path] | None,
    Option("--join", metavar="FILE", help="Add this table's columns.", rich_help_panel=_FILES),
]
Keys = Annotated[
    list[str] | None,
    Option("--on", metavar="HEADER", help="The key of --join.", rich_help_panel=_FILES),
]
