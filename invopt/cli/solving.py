"""The commands that solve the problem in a file: solve, report, plot and sensitivity."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import typer

from invopt.api import attempt
from invopt.api import solve as solve_problem
from invopt.cli.flags import NO_OPTIMUM, Flags
from invopt.cli.output import RESULT_SUFFIXES, write_description, write_result
from invopt.cli.running import (
    connected,
    progress,
    tell,
    tell_account,
    tell_if_time_limit_is_idle,
    tell_what_was_read,
)
from invopt.cli.settings import reading_of, settings_of
from invopt.cli.table_run import TableRun
from invopt.errors import InputError
from invopt.files.writing import (
    FRAME_SUFFIXES,
    PAGE_SUFFIXES,
    PICTURE_SUFFIXES,
    check_target,
    frame_records,
    to_json,
    write_frame,
)
from invopt.inputs.instances import Loaded, is_table, read_problem
from invopt.inputs.items import Settings, is_shared
from invopt.inputs.results import SOLVED
from invopt.methods import method_for
from invopt.problems.instance import Instance, is_dated
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import FORMAT, PortfolioResult, Result
from invopt.reports import terminal
from invopt.reports.common import Origin
from invopt.reports.descriptions import describe
from invopt.reports.items import status_count
from invopt.reports.wording import items_of
from invopt.studies.sensitivity import sensitivity as sensitivity_frame
from invopt.tables.options import Reading

_ASSUMPTION = re.compile(": (Not in it|No column|Without a|It takes the place)")
"""Marks a line of the account that tells what was assumed, where a table has a gap or a clash."""


def solve(flags: Flags) -> None:
    settings, reading, output = settings_of(flags), reading_of(flags), flags.output
    check_target(output, RESULT_SUFFIXES)
    check_target(flags.on_order, FRAME_SUFFIXES)
    if flags.resume and output is None:
        raise InputError("--resume goes on from the rows kept beside the output. Give the same -o.")
    if _are_rows_independent(flags.file, settings):
        if flags.on_order:
            raise _has_no_stock_rows(flags.file)
        raise typer.Exit(0 if TableRun(flags, settings, reading).solve() else NO_OPTIMUM)

    loaded = _read(flags.file, settings, reading)
    first = loaded.problem if isinstance(loaded.problem, Instance) else loaded.problem.items[0]
    if flags.on_order and not is_dated(first):
        raise _has_no_stock_rows(flags.file)
    if method_for(loaded.problem).shares_out:
        if flags.resume:
            tell("--resume serves unlinked tables; this is solved from the start.")
    elif flags.workers > 1 or flags.scheduler or flags.resume:
        tell("--workers, --scheduler and --resume serve unlinked tables; this is solved here.")
    result, origin = _solved(loaded, flags)
    description = describe(result, origin)
    if output:
        write_result(output, description, result.to_dict)
    if flags.on_order:
        write_frame(flags.on_order, description.on_order(), is_input=True)
    if flags.as_json:
        print(to_json(result.to_dict()))
    elif screens := description.screens():
        if flags.details:
            terminal.show(description.details())
            print()
        terminal.show_on_one_screen(screens)
    else:
        lists_items = not output and any(item.values for item in items_of(result))
        terminal.show(description.summary(most_items=None if lists_items else 0))
    if not result.has_plan:
        raise typer.Exit(NO_OPTIMUM)


def report(flags: Flags) -> None:
    settings, reading, output = settings_of(flags), reading_of(flags), flags.output
    assert output is not None
    check_target(output, PAGE_SUFFIXES)
    if _are_rows_independent(flags.file, settings) and not settings.kind.is_reported_as_store:
        items, origin = TableRun(flags, settings, reading).results()
        description = describe(items, origin)
    else:
        result, origin = _solved(_read(flags.file, settings, reading), flags)
        items, description = items_of(result), describe(result, origin)
    write_description(output, description)
    tell(f"Wrote {output}. {status_count(item.status for item in items)}")
    if not all(item.has_plan for item in items):
        raise typer.Exit(NO_OPTIMUM)


def plot(flags: Flags) -> None:
    from invopt.reports.plots.figures import OF_RESULTS, figure_of, save

    settings, kind, output = settings_of(flags), flags.kind, flags.output
    assert output is not None
    check_target(output, PICTURE_SUFFIXES)
    if kind not in OF_RESULTS:
        raise InputError(f'--kind: "{kind}" is no plot. Choose from {", ".join(OF_RESULTS)}.')
    problem = _read(flags.file, settings, reading_of(flags)).problem
    if not method_for(problem).has_plots:
        raise _not_one_item(flags.file)
    save(figure_of(OF_RESULTS[kind], solve_problem(problem, prove=True)), output)


def sensitivity(flags: Flags) -> None:
    settings = settings_of(flags)
    check_target(flags.output, RESULT_SUFFIXES)
    check_target(flags.plot, PICTURE_SUFFIXES)
    percentages = _percentages(flags.steps)
    instance = _read(flags.file, settings, reading_of(flags)).problem
    if not isinstance(instance, Instance):
        raise _not_one_item(flags.file)
    names = None
    if flags.parameters is not None:
        names = [name.strip() for name in flags.parameters.split(",")]
    frame = sensitivity_frame(instance, names, percentages, flags.together)

    def data() -> dict[str, Any]:
        return {"format": FORMAT, "base": frame.attrs["base"], "rows": list(frame_records(frame))}

    if flags.output:
        write_result(flags.output, describe(frame), data)
    if flags.plot:
        from invopt.reports.plots.figures import save, sensitivity_figure

        save(sensitivity_figure(frame), flags.plot)
    if flags.as_json:
        print(to_json(data()))
    else:
        terminal.show(describe(frame).summary())
    if not frame["status"].isin(SOLVED).all():
        raise typer.Exit(NO_OPTIMUM)


def _percentages(steps: str) -> list[float]:
    try:
        return [float(step.strip().rstrip("%")) for step in steps.split(",")]
    except ValueError:
        raise InputError(
            f'--steps: "{steps}" cannot be read. Write it like -50,-25,25,50.'
        ) from None


def _not_one_item(file: Path) -> InputError:
    return InputError(f"{file}: this command takes one item, not several. Give an instance file.")


def _has_no_stock_rows(file: Path) -> InputError:
    return InputError(
        f"--on-order: {file} is no dated item or store. Give a file with formulation = "
        '"dated", which may name a table as its items, or leave the flag out.'
    )


def _are_rows_independent(file: Path, settings: Settings) -> bool:
    return is_table(file) and not any(map(is_shared, settings.constraints.values()))


def _read(file: Path, settings: Settings, reading: Reading) -> Loaded:
    """Read the problem, and say how its tables were read."""
    loaded = read_problem(file, settings, reading)
    tell_what_was_read(loaded.table_path or file, loaded.table, loaded.notes)
    for each in loaded.forecast_and_stock:
        tell_account(each.source, len(each.rows), each.account)
        tell_what_was_read(Path(each.source), None, list(dict.fromkeys(each.notes)))
    return loaded


def _solved(loaded: Loaded, flags: Flags) -> tuple[Result | PortfolioResult, Origin]:
    """The result, whatever its status. Its items take their SKUs and own cells from the table."""
    result = _attempt(loaded.problem, flags)
    rows = loaded.by_row(items_of(result))
    noticed = [*loaded.notes, *filter(_ASSUMPTION.search, loaded.account)]
    return result, Origin(
        flags.file.name,
        loaded.account,
        loaded.problem.constraints,
        table=loaded.table,
        rows=rows,
        noticed=noticed,
    )


def _attempt(problem: Instance | Portfolio, flags: Flags) -> Result | PortfolioResult:
    method, time_limit = method_for(problem), flags.time_limit
    prove = isinstance(problem, Instance) if flags.prove is None else flags.prove
    tell_if_time_limit_is_idle(time_limit, method.time_limit_bounds, prove=prove)
    if not (method.shares_out and isinstance(problem, Portfolio)):
        return attempt(problem, verify=flags.verify, time_limit=time_limit, prove=prove)
    if limits_of(problem) and (flags.workers > 1 or flags.scheduler):
        tell("A shared limit links all the items, so one worker plans them all.")
    with connected(flags.scheduler) as client, progress(len(problem.items)) as advance:
        return attempt(
            problem, time_limit=time_limit, workers=flags.workers, client=client, advance=advance
        )
