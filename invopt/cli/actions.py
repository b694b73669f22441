"""What each command does."""

from __future__ import annotations

import gc
from pathlib import Path

import typer

from invopt.api import attempt
from invopt.api import solve as solve_problem
from invopt.cli import dated_output, terminal
from invopt.cli.options import NO_OPTIMUM
from invopt.cli.running import connected, progress
from invopt.cli.table_run import (
    NOT_FOR_RULES,
    ONLY_FOR_DATED,
    TableRun,
    tell_account,
    tell_what_was_read,
)
from invopt.errors import InputError
from invopt.files.examples import example_path, examples, summary_of
from invopt.files.writing import (
    FRAME_SUFFIXES,
    PAGE_SUFFIXES,
    PICTURE_SUFFIXES,
    check_target,
    frame_records,
    to_json,
    write_frame,
    write_text,
)
from invopt.inputs.instances import Loaded, is_table, read_problem
from invopt.inputs.records import Settings, is_shared
from invopt.inputs.results import SOLVED, joined, named_frame, result_frame
from invopt.methods import method_for
from invopt.modelling.formulation import find_formulation, formulation_names
from invopt.problems.instance import Instance, is_dated
from invopt.problems.portfolio import Portfolio, limits_of
from invopt.problems.result import FORMAT, PortfolioResult, Result
from invopt.reports import description, text
from invopt.studies.sensitivity import sensitivity as sensitivity_frame
from invopt.tables.reading import Reading

gc.freeze()  # The libraries' own objects never need scanning, now or at exit.

_RESULT_SUFFIXES = (".json", *FRAME_SUFFIXES)


def _read(file: Path, settings: Settings, reading: Reading) -> Loaded:
    loaded = read_problem(file, settings, reading)
    tell_what_was_read(loaded.table_path or file, loaded.table, loaded.notes)
    for each in loaded.listings:
        tell_account(each.source, len(each.rows), each.account)
        tell_what_was_read(Path(each.source), None, list(dict.fromkeys(each.notes)))
    return loaded


def _read_one(file: Path, settings: Settings, encoding: str | None) -> Instance:
    return _only_item(file, _read(file, settings, Reading(encoding)).problem)


def _only_item(file: Path, problem: object) -> Instance:
    if not isinstance(problem, Instance):
        raise InputError(
            f"{file}: this command takes one item, not several. Give an instance file."
        )
    return problem


def _are_rows_independent(file: Path, settings: Settings) -> bool:
    return is_table(file) and not any(map(is_shared, settings.constraints.values()))


def _finish(result: Result | PortfolioResult) -> None:
    if not result.has_plan:
        raise typer.Exit(NO_OPTIMUM)


def _attempt(
    problem: Instance | Portfolio,
    *,
    verify: bool,
    time_limit: float | None,
    prove: bool | None,
    workers: int = 1,
    scheduler: str | None = None,
) -> Result | PortfolioResult:
    prove = isinstance(problem, Instance) if prove is None else prove
    method = method_for(problem)
    if time_limit is not None and method.time_limit_bounds == "proof" and not prove:
        terminal.tell(ONLY_FOR_DATED)
    if time_limit is not None and method.time_limit_bounds == "nothing":
        terminal.tell(NOT_FOR_RULES)
    if not (method.shares_out and isinstance(problem, Portfolio)):
        return attempt(problem, verify=verify, time_limit=time_limit, prove=prove)
    if limits_of(problem) and (workers > 1 or scheduler):
        terminal.tell("A shared limit links all the items, so one worker plans them all.")
    with connected(scheduler) as client, progress(len(problem.items)) as advance:
        return attempt(
            problem, time_limit=time_limit, workers=workers, client=client, advance=advance
        )


def _is_dated(problem: Instance | Portfolio) -> bool:
    return problem.is_dated if isinstance(problem, Portfolio) else is_dated(problem)


def solve(
    file: Path,
    settings: Settings,
    reading: Reading,
    output: Path | None,
    *,
    as_json: bool,
    workers: int,
    scheduler: str | None,
    verify: bool,
    resume: bool,
    time_limit: float | None,
    prove: bool | None,
) -> None:
    check_target(output, _RESULT_SUFFIXES)
    if resume and output is None:
        raise InputError("--resume goes on from the rows kept beside the output. Give the same -o.")
    if _are_rows_independent(file, settings):
        run = TableRun(file, settings, reading, workers, scheduler, verify, time_limit, bool(prove))
        raise typer.Exit(0 if run.solve(output, as_json=as_json, resume=resume) else NO_OPTIMUM)

    loaded = _read(file, settings, reading)
    if method_for(loaded.problem).shares_out:
        if resume:
            terminal.tell("--resume serves unlinked tables; this is solved from the start.")
    elif workers > 1 or scheduler or resume:
        terminal.tell(
            "--workers, --scheduler and --resume serve unlinked tables; this is solved here."
        )
    result = _attempt(
        loaded.problem,
        verify=verify,
        time_limit=time_limit,
        prove=prove,
        workers=workers,
        scheduler=scheduler,
    )
    items = loaded.by_row(result.items) if isinstance(result, PortfolioResult) else [result]
    if output and output.suffix.lower() == ".json":
        write_text(output, [to_json(result.to_dict()), "\n"])
    elif output and _is_dated(loaded.problem):
        dated_output.write(output, result)
    elif output:
        table = loaded.table
        write_frame(output, joined(table, [result_frame(items)]) if table else named_frame(items))
    if as_json:
        print(to_json(result.to_dict()))
    elif _is_dated(loaded.problem):
        terminal.show_dated(result)
    elif isinstance(result, PortfolioResult):
        terminal.show_portfolio(result, with_items=output is None)
    else:
        terminal.show_result(result)
    _finish(result)


def sensitivity(
    file: Path,
    settings: Settings,
    encoding: str | None,
    parameters: str | None,
    steps: str,
    output: Path | None,
    plot: Path | None,
    *,
    together: bool,
    as_json: bool,
) -> None:
    check_target(output, _RESULT_SUFFIXES)
    check_target(plot, PICTURE_SUFFIXES)
    try:
        percentages = [float(step.strip().rstrip("%")) for step in steps.split(",")]
    except ValueError:
        raise InputError(
            f'--steps: "{steps}" cannot be read. Write it like -50,-25,25,50.'
        ) from None
    instance = _read_one(file, settings, encoding)
    names = None if parameters is None else [name.strip() for name in parameters.split(",")]
    frame = sensitivity_frame(instance, names, percentages, together)
    records = list(frame_records(frame))
    document = to_json({"format": FORMAT, "base": frame.attrs["base"], "rows": records})
    if output and output.suffix.lower() == ".json":
        write_text(output, [document, "\n"])
    elif output:
        write_frame(output, frame)
    if plot:
        from invopt.reports.figures import save, sensitivity_figure

        save(sensitivity_figure(frame), plot)
    if as_json:
        print(document)
    else:
        terminal.show_sensitivity(frame.attrs["base"], records)
    if not frame["status"].isin(SOLVED).all():
        raise typer.Exit(NO_OPTIMUM)


def plot(file: Path, settings: Settings, encoding: str | None, kind: str, output: Path) -> None:
    from invopt.reports.figures import KINDS, figure_of, save

    check_target(output, PICTURE_SUFFIXES)
    if kind not in KINDS:
        raise InputError(f'--kind: "{kind}" is no plot. Choose from {", ".join(KINDS)}.')
    problem = _read(file, settings, Reading(encoding)).problem
    if not getattr(problem, "is_dated", False):
        problem = _only_item(file, problem)
    save(figure_of(KINDS[kind], solve_problem(problem, prove=True)), output)


def report(
    file: Path,
    settings: Settings,
    reading: Reading,
    output: Path,
    workers: int,
    *,
    verify: bool,
    time_limit: float | None,
    prove: bool | None,
) -> None:
    from invopt.reports.pages import item_page, items_page

    check_target(output, PAGE_SUFFIXES)
    if _are_rows_independent(file, settings) and not settings.is_dated:
        run = TableRun(
            file,
            settings,
            reading,
            workers,
            verify=verify,
            time_limit=time_limit,
            prove=bool(prove),
        )
        table = run.read()
        items, account = run.results(table), [*table.account, *run.notes]
        inputs = [
            record.parameters | dict(settings.values) for record in table.records(range(len(table)))
        ]
        page = items_page(file.name, items, inputs, settings.constraints, account=account)
    else:
        loaded = _read(file, settings, reading)
        problem, account = loaded.problem, loaded.account
        result = _attempt(
            problem, verify=verify, time_limit=time_limit, prove=prove, workers=workers
        )
        if _is_dated(problem):
            items = result.items if isinstance(result, PortfolioResult) else [result]
            loaded.by_row(items)
            page = dated_output.page(result.name or file.name, result, account)
        elif isinstance(result, Result):
            items, page = [result], item_page(result.name or file.name, result)
        else:
            items, inputs = (
                result.items,
                [{**i.instance.parameters, **i.instance.data} for i in result.items if i.instance],
            )
            loaded.by_row(items)
            title = result.name or file.name
            page = items_page(title, items, inputs, problem.constraints, result, account=account)
    write_text(output, [page])
    terminal.tell(f"Wrote {output}. {text.status_count(item.status for item in items)}")
    for item in items:
        _finish(item)


def reproduce(formulation: str | None, *, as_json: bool) -> None:
    from invopt.audit.verdicts import TOLERANCES, audit

    papers = audit(formulation)
    if as_json:
        print(to_json({"format": FORMAT, "tolerances": TOLERANCES, "papers": papers}))
    else:
        terminal.show_audit(papers)


def describe(formulation: str | None) -> None:
    if formulation is None:
        rows = [(name, find_formulation(name).summary) for name in formulation_names()]
        terminal.show(text.TextTable("Formulations", (), rows))
        return
    found = find_formulation(formulation)
    terminal.say(f"{found.name}: {found.summary}", "bold")
    terminal.say(f"Source: {found.source}.")
    for part in (description.parameters, description.quantities, description.cases):
        terminal.show(part(found))


def example(name: str | None) -> None:
    if name is None:
        rows = [(key, summary_of(path)) for key, path in examples().items()]
        terminal.show(text.TextTable("Examples", (), rows))
    else:
        print(example_path(name).read_text(encoding="utf-8"), end="")
