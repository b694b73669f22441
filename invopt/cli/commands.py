"""The commands, and their exit statuses."""

from __future__ import annotations

import contextlib
import gc
import os
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from invopt.analysis import description, presentation
from invopt.analysis.sensitivity import STEPS
from invopt.analysis.sensitivity import sensitivity as sensitivity_frame
from invopt.api import attempt
from invopt.api import solve as solve_problem
from invopt.cli import options, terminal
from invopt.cli.table_run import TableRun
from invopt.errors import InputError, SolveError
from invopt.files.examples import example_path, examples, summary_of
from invopt.files.instances import Loaded, is_table, read_problem
from invopt.files.records import Settings, is_shared
from invopt.files.results import joined, named_frame, result_frame
from invopt.files.tables import Reading
from invopt.files.writing import (
    FRAME_SUFFIXES,
    check_target,
    frame_records,
    to_json,
    write_frame,
    write_text,
)
from invopt.instance import Instance
from invopt.modelling.formulation import find_formulation, formulation_names
from invopt.result import FORMAT, PortfolioResult, Result
from invopt.version import VERSION

NO_OPTIMUM, UNUSABLE = 1, 2
_RESULT_SUFFIXES = (".json", *FRAME_SUFFIXES)
_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _output(help_text: str) -> Any:
    return Option("-o", "--output", metavar="OUT", help=help_text)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"invopt {VERSION}")
        raise typer.Exit


@app.callback()
def _invopt(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """How much to order or make, how often, and at what price, for stock that spoils."""


def _check_output(output: Path | None, suffixes: Collection[str], *inputs: Path | None) -> None:
    if output is not None:
        check_target(output, suffixes, filter(None, inputs))


def _read(file: Path, settings: Settings, reading: Reading) -> Loaded:
    loaded = read_problem(file, settings, reading)
    for note in loaded.notes:
        terminal.tell(f"{loaded.table_path or file}: {note}")
    return loaded


def _read_one(file: Path, settings: Settings, encoding: str | None) -> Instance:
    problem = _read(file, settings, Reading(encoding)).problem
    if not isinstance(problem, Instance):
        raise InputError(
            f"{file}: this command takes one item, not several. Give an instance file."
        )
    return problem


def _are_rows_independent(file: Path, settings: Settings) -> bool:
    return is_table(file) and not any(map(is_shared, settings.constraints.values()))


def _finish(result: Result | PortfolioResult) -> None:
    if result.status != "optimal":
        raise typer.Exit(NO_OPTIMUM)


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
        str | None, Option(metavar="ADDRESS", help="Solve a table on this Dask scheduler.")
    ] = None,
    verify: options.Verify = False,
    resume: Annotated[bool, Option("--resume", help="Go on with a table after Ctrl-C.")] = False,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    repeated_columns: options.Repeated = None,
) -> None:
    """Find the best policy for an item, for each row of a table, or for a portfolio."""
    settings = options.settings_of(formulation, sets, constraints)
    reading = Reading(encoding, sheet, decimal, repeated_columns)
    _check_output(output, _RESULT_SUFFIXES, file)
    if resume and output is None:
        raise InputError("--resume goes on from the rows kept beside the output. Give the same -o.")
    if _are_rows_independent(file, settings):
        run = TableRun(file, settings, reading, workers, scheduler, verify)
        raise typer.Exit(0 if run.solve(output, as_json=as_json, resume=resume) else NO_OPTIMUM)

    loaded = _read(file, settings, reading)
    _check_output(output, _RESULT_SUFFIXES, loaded.table_path)
    if workers > 1 or scheduler or resume:
        terminal.tell(
            "--workers, --scheduler and --resume serve unlinked tables; this is solved here."
        )
    result = attempt(loaded.problem, verify=verify)
    items = result.items if isinstance(result, PortfolioResult) else [result]
    for row, item in enumerate(items if loaded.table else ()):
        item.data = loaded.table.own_cells(row)  # type: ignore[union-attr]
    if output and output.suffix.lower() == ".json":
        write_text(output, [to_json(result.to_dict()), "\n"])
    elif output:
        table = loaded.table
        write_frame(output, joined(table, [result_frame(items)]) if table else named_frame(items))
    if as_json:
        print(to_json(result.to_dict()))
    elif isinstance(result, PortfolioResult):
        terminal.show_portfolio(result, with_items=output is None)
    else:
        terminal.show_result(result)
    _finish(result)


@app.command()
def sensitivity(
    file: options.File,
    parameters: Annotated[
        str | None, Option(metavar="A,B", help="What to change; all parameters if left out.")
    ] = None,
    steps: Annotated[str, Option(help="The changes, in percent.")] = ",".join(map(str, STEPS)),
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
    _check_output(output, _RESULT_SUFFIXES, file)
    _check_output(plot, _PICTURE_SUFFIXES, file)
    try:
        percentages = [float(step.strip().rstrip("%")) for step in steps.split(",")]
    except ValueError:
        raise InputError(
            f'--steps: "{steps}" cannot be read. Write it like -50,-25,25,50.'
        ) from None
    instance = _read_one(file, options.settings_of(formulation, sets, constraints), encoding)
    names = None if parameters is None else [name.strip() for name in parameters.split(",")]
    frame = sensitivity_frame(instance, names, percentages, together)
    records = list(frame_records(frame))
    document = to_json({"format": FORMAT, "base": frame.attrs["base"], "rows": records})
    if output and output.suffix.lower() == ".json":
        write_text(output, [document, "\n"])
    elif output:
        write_frame(output, frame)
    if plot:
        from invopt.analysis.figures import save, sensitivity_figure

        save(sensitivity_figure(frame), plot)
    if as_json:
        print(document)
    else:
        terminal.show_sensitivity(frame.attrs["base"], records)
    if (frame["status"] != "optimal").any():
        raise typer.Exit(NO_OPTIMUM)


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
    from invopt.analysis.figures import KINDS, figure_of, save

    _check_output(output, _PICTURE_SUFFIXES, file)
    if kind not in KINDS:
        raise InputError(f'--kind: "{kind}" is no plot. Choose from {", ".join(KINDS)}.')
    instance = _read_one(file, options.settings_of(formulation, sets, constraints), encoding)
    save(figure_of(KINDS[kind], solve_problem(instance)), output)


@app.command()
def report(
    file: options.File,
    output: Annotated[Path, _output("The HTML page to write.")],
    sets: options.Sets = None,
    constraints: options.Constraints = None,
    formulation: options.Formulation = None,
    workers: options.Workers = 1,
    verify: options.Verify = False,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    repeated_columns: options.Repeated = None,
) -> None:
    """Write one self-contained page that explains the answer."""
    from invopt.analysis.report import item_page, items_page

    settings = options.settings_of(formulation, sets, constraints)
    reading = Reading(encoding, sheet, decimal, repeated_columns)
    _check_output(output, (".html", ".htm"), file)
    if _are_rows_independent(file, settings):
        run = TableRun(file, settings, reading, workers, verify=verify)
        table = run.read()
        items = run.results(table)
        inputs = [
            record.parameters | dict(settings.values) for record in table.records(range(len(table)))
        ]
        page = items_page(file.name, items, inputs, settings.constraints)
    else:
        problem = _read(file, settings, reading).problem
        result = attempt(problem, verify=verify)
        if isinstance(result, Result):
            items, page = [result], item_page(result.name or file.name, result)
        else:
            items, inputs = (
                result.items,
                [{**i.instance.parameters, **i.instance.data} for i in result.items if i.instance],
            )
            page = items_page(result.name or file.name, items, inputs, problem.constraints, result)
    write_text(output, [page])
    terminal.tell(f"Wrote {output}. {presentation.status_count(item.status for item in items)}")
    for item in items:
        _finish(item)


@app.command()
def reproduce(
    formulation: Annotated[str | None, Argument(help="One paper; all five if left out.")] = None,
    as_json: options.Json = False,
) -> None:
    """Audit the papers' numerical examples and tables."""
    from invopt.analysis.audit import TOLERANCES, audit

    papers = audit(formulation)
    if as_json:
        print(to_json({"format": FORMAT, "tolerances": TOLERANCES, "papers": papers}))
    else:
        terminal.show_audit(papers)


@app.command()
def describe(
    formulation: Annotated[str | None, Argument(help="Lists them all if left out.")] = None,
) -> None:
    """A formulation's parameters, symbols, units, quantities and cases."""
    if formulation is None:
        rows = [(name, find_formulation(name).summary) for name in formulation_names()]
        terminal.show(presentation.Grid("Formulations", (), rows))
        return
    found = find_formulation(formulation)
    terminal.say(f"{found.name}: {found.summary}", "bold")
    terminal.say(f"Source: {found.source}.")
    for part in (description.parameters, description.quantities, description.cases):
        terminal.show(part(found))


@app.command()
def example(
    name: Annotated[str | None, Argument(help="Lists them all if left out.")] = None,
) -> None:
    """List the shipped instances, or print one to start from."""
    if name is None:
        rows = [(key, summary_of(path)) for key, path in examples().items()]
        terminal.show(presentation.Grid("Examples", (), rows))
    else:
        print(example_path(name).read_text(encoding="utf-8"), end="")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # A pipe on Windows cannot hold the papers' symbols.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    gc.freeze()  # The libraries' own objects never need scanning, now or at exit.
    try:
        app(prog_name="invopt")
    except InputError as error:
        terminal.tell(str(error))
        sys.exit(UNUSABLE)
    except SolveError as error:
        terminal.tell(str(error))
        sys.exit(NO_OPTIMUM)
    except BrokenPipeError:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
