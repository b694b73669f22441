"""The one table of flags: each one's type, spelling, help and default."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

NO_OPTIMUM, UNUSABLE = 1, 2
"""Exit statuses."""


def output_option(help_text: str) -> Any:
    return Option("-o", "--output", metavar="OUT", help=help_text)


def _for_reading(*spellings: str, **keywords: Any) -> Any:
    return Option(*spellings, rich_help_panel="Reading files", **keywords)


def _seconds(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise BadParameter(f"{value:g} is no time. Give seconds, above 0.")
    return value


@dataclass(frozen=True)
class Flags:
    """What a command was given. The flags that it does not take keep their defaults."""

    # What to solve
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="An instance, a portfolio or a table; - is standard input."),
    ] = Path()
    sales: Annotated[
        Path | None,
        Argument(metavar="SALES", help="A row for each sale or day; - is standard input."),
    ] = None
    name: Annotated[str | None, Argument(help="Lists them all if left out.")] = None
    formulation: Annotated[
        str | None, Option(metavar="NAME", help="For the file, or for the rows that name none.")
    ] = None
    sets: Annotated[
        list[str] | None,
        Option(
            "--set", metavar="NAME=VALUE", help="Such as 840/week or 0.25/365; NAME= leaves it out."
        ),
    ] = None
    constraints: Annotated[
        list[str] | None,
        Option("--constraint", metavar="EXPR", help='Add one, as in "shelf: peak_stock <= 400".'),
    ] = None

    # How to solve it
    workers: Annotated[
        int, Option(min=1, metavar="N", help="Local processes for a table or a dated store.")
    ] = 1
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Solve a table or a dated store on this Dask scheduler."),
    ] = None
    verify: Annotated[bool, Option("--verify", help="Simulate every item, however many.")] = False
    time_limit: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            callback=_seconds,
            help="For a dated plan or a proof: search for this long.",
        ),
    ] = None
    prove: Annotated[
        bool | None,
        Option(
            "--prove/--no-prove", help="Prove that no policy is better. Usual for a single item."
        ),
    ] = None
    resume: Annotated[bool, Option("--resume", help="Go on with a table after Ctrl-C.")] = False

    # What a sensitivity analysis changes
    parameters: Annotated[
        str | None, Option(metavar="A,B", help="What to change; all parameters if left out.")
    ] = None
    steps: Annotated[str, Option(help="The changes, in percent.")] = "-50,-25,25,50"
    together: Annotated[bool, Option("--together", help="Change them all at once.")] = False

    # What to forecast
    periods: Annotated[
        int, Option(min=1, metavar="N", help="The days, weeks or months after the last record.")
    ] = 14
    events: Annotated[
        Path | None,
        Option(metavar="FILE", help="Holidays, promotions and closures, past and coming."),
    ] = None

    # What to write
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False
    output: Annotated[
        Path | None, output_option("JSON, CSV, TSV, xlsx, Parquet or JSON Lines.")
    ] = None
    details: Annotated[
        bool, Option("--details", help="Of a dated plan: also the calendar, losses and costs.")
    ] = False
    on_order: Annotated[
        Path | None, Option(metavar="OUT", help="Write today's orders as rows of a stock table.")
    ] = None
    plot: Annotated[Path | None, Option(metavar="OUT", help="Tornado and spider charts.")] = None
    kind: Annotated[str, Option(help="stock, costs, contours or cycles.")] = "stock"

    # How to read files
    columns: Annotated[
        list[str] | None,
        _for_reading(
            "--column",
            metavar="NAME=HEADER",
            help="Take a parameter from the column with this heading or number.",
        ),
    ] = None
    joins: Annotated[
        list[Path] | None, _for_reading("--join", metavar="FILE", help="Add this table's columns.")
    ] = None
    keys: Annotated[
        list[str] | None, _for_reading("--on", metavar="HEADER", help="The key of --join.")
    ] = None
    where: Annotated[
        list[str] | None,
        _for_reading(
            metavar="HEADER=VALUE", help="Keep these rows, in each table with the column."
        ),
    ] = None
    time_zone: Annotated[
        str | None, _for_reading(metavar="NAME", help="The shop's, for timestamps in UTC.")
    ] = None
    encoding: Annotated[str | None, _for_reading(help="Such as cp1252.")] = None
    sheet: Annotated[str | None, _for_reading(help="The sheet with the items.")] = None
    decimal: Annotated[str | None, _for_reading(help='The decimal mark: "." or ",".')] = None
    repeated_columns: Annotated[
        str | None, _for_reading(metavar="first|last", help="Which of two to use.")
    ] = None
    date_order: Annotated[
        str | None, _for_reading(metavar="day-first|month-first", help="What 03/04/2027 is.")
    ] = None
