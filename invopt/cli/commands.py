"""The commands and their flags. Each imports what it needs, so that --help is quick."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from invopt.cli import options
from invopt.cli.options import NO_OPTIMUM, UNUSABLE
from invopt.errors import InputError, SolveError
from invopt.files.guard import guarded
from invopt.version import VERSION

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _output(help_text: str) -> Any:
    return Option("-o", "--output", metavar="OUT", help=help_text)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"invopt {VERSION}")
        raise typer.Exit


@app.callback()
def _invopt(
    context: typer.Context,
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """How much to order or make, how often, and at what price, for stock that spoils."""
    context.with_resource(guarded())


@app.command()
def solve(
    file: options.File,
    sets: options.Sets = None,
    constraints: options.Constraints = None,
    as_json: options.Json = False,
    output: Annotated[Path | None, _output("JSON, CSV, TSV, xlsx, Parquet or JSON Lines.")] = None,
    formulation: options.Formulation = None,
    workers: options.Workers = 1,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Solve a table or a dated store on this Dask scheduler."),
    ] = None,
    verify: options.Verify = False,
    time_limit: options.TimeLimit = None,
    prove: options.Prove = None,
    resume: Annotated[bool, Option("--resume", help="Go on with a table after Ctrl-C.")] = False,
    columns: options.Columns = None,
    joins: options.Joins = None,
    keys: options.Keys = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    repeated_columns: options.Repeated = None,
) -> None:
    """Find the best policy for an item, for each row of a table, or for a portfolio."""
    from invopt.cli import actions, flags

    settings = flags.settings_of(formulation, sets, constraints)
    reading = flags.reading_of(columns, joins, keys, encoding, sheet, decimal, repeated_columns)
    actions.solve(
        file,
        settings,
        reading,
        output,
        as_json=as_json,
        workers=workers,
        scheduler=scheduler,
        verify=verify,
        resume=resume,
        time_limit=time_limit,
        prove=prove,
    )


@app.command()
def fit(
    sales: Annotated[
        Path, Argument(metavar="SALES", help="A row for each sale or day; - is standard input.")
    ],
    as_json: options.Json = False,
    output: Annotated[Path | None, _output("JSON, CSV, TSV, xlsx, Parquet or JSON Lines.")] = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
) -> None:
    """Estimate each product's demand from sales records, as a table that solve takes."""
    from invopt.cli import fitting, flags

    reading = flags.reading_of(columns, None, None, encoding, sheet, decimal, None)
    fitting.fit(sales, reading, date_order, output, as_json=as_json)


@app.command()
def replay(
    file: options.File,
    sales: Annotated[
        Path, Option("--sales", metavar="SALES", help="The records, as for fit; see Reading files.")
    ],
    sets: options.Sets = None,
    as_json: options.Json = False,
    output: Annotated[Path | None, _output("A table, JSON, PNG, SVG, PDF or HTML.")] = None,
    formulation: options.Formulation = None,
    workers: options.Workers = 1,
    columns: options.Columns = None,
    joins: options.Joins = None,
    keys: options.Keys = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    repeated_columns: options.Repeated = None,
    date_order: options.DateOrder = None,
) -> None:
    """Show what the reorder rule would have earned on your sales, beside a plain habit."""
    from invopt.cli import flags, replaying

    settings = flags.settings_of(formulation, sets, None)
    reading = flags.reading_of(columns, joins, keys, encoding, sheet, decimal, repeated_columns)
    replaying.replay(
        file, sales, settings, reading, date_order, output, as_json=as_json, workers=workers
    )


@app.command()
def sensitivity(
    file: options.File,
    parameters: Annotated[
        str | None, Option(metavar="A,B", help="What to change; all parameters if left out.")
    ] = None,
    steps: Annotated[str, Option(help="The changes, in percent.")] = "-50,-25,25,50",
    together: Annotated[bool, Option("--together", help="Change them all at once.")] = False,
    as_json: options.Json = False,
    output: Annotated[Path | None, _output("JSON, CSV, TSV, xlsx, Parquet or JSON Lines.")] = None,
    plot: Annotated[Path | None, Option(metavar="OUT", help="Tornado and spider charts.")] = None,
    sets: options.Sets = None,
    constraints: options.Constraints = None,
    formulation: options.Formulation = None,
    encoding: options.Encoding = None,
) -> None:
    """Change parameters by percentages, and solve again."""
    from invopt.cli import actions, flags

    settings = flags.settings_of(formulation, sets, constraints)
    actions.sensitivity(
        file,
        settings,
        encoding,
        parameters,
        steps,
        output,
        plot,
        together=together,
        as_json=as_json,
    )


@app.command()
def plot(
    file: options.File,
    output: Annotated[Path, _output("PNG, SVG or PDF.")],
    kind: Annotated[str, Option(help="stock, costs, contours or cycles.")] = "stock",
    sets: options.Sets = None,
    constraints: options.Constraints = None,
    formulation: options.Formulation = None,
    encoding: options.Encoding = None,
) -> None:
    """Draw one item's best policy."""
    from invopt.cli import actions, flags

    settings = flags.settings_of(formulation, sets, constraints)
    actions.plot(file, settings, encoding, kind, output)


@app.command()
def report(
    file: options.File,
    output: Annotated[Path, _output("The HTML page to write.")],
    sets: options.Sets = None,
    constraints: options.Constraints = None,
    formulation: options.Formulation = None,
    workers: options.Workers = 1,
    verify: options.Verify = False,
    time_limit: options.TimeLimit = None,
    prove: options.Prove = None,
    columns: options.Columns = None,
    joins: options.Joins = None,
    keys: options.Keys = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    repeated_columns: options.Repeated = None,
) -> None:
    """Write one self-contained page that explains the answer."""
    from invopt.cli import actions, flags

    settings = flags.settings_of(formulation, sets, constraints)
    reading = flags.reading_of(columns, joins, keys, encoding, sheet, decimal, repeated_columns)
    actions.report(
        file, settings, reading, output, workers, verify=verify, time_limit=time_limit, prove=prove
    )


@app.command()
def reproduce(
    formulation: Annotated[str | None, Argument(help="One paper; all five if left out.")] = None,
    as_json: options.Json = False,
) -> None:
    """Audit the papers' numerical examples and tables."""
    from invopt.cli import actions

    actions.reproduce(formulation, as_json=as_json)


@app.command()
def describe(
    formulation: Annotated[str | None, Argument(help="Lists them all if left out.")] = None,
) -> None:
    """A formulation's parameters, symbols, units, quantities and cases."""
    from invopt.cli import actions

    actions.describe(formulation)


@app.command()
def example(
    name: Annotated[str | None, Argument(help="Lists them all if left out.")] = None,
) -> None:
    """List the shipped instances, or print one to start from."""
    from invopt.cli import actions

    actions.example(name)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # A pipe on Windows cannot hold the papers' symbols.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        try:
            app(prog_name="invopt")
        finally:
            sys.stdout.flush()
    except InputError as error:
        _stop(str(error), UNUSABLE)
    except SolveError as error:
        _stop(str(error), NO_OPTIMUM)
    except MemoryError:
        _stop("There is not enough memory for this file. Split it.", UNUSABLE)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EFBIG):
            raise
        with contextlib.suppress(OSError):  # Or Python would try to write the rest at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno != errno.EPIPE:
            _stop(f"The output cannot be written ({error.strerror}). Make room for it.", UNUSABLE)


def _stop(message: str, status: int) -> None:
    from invopt.cli import terminal

    terminal.tell(message)
    sys.exit(status)
