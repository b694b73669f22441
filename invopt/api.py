"""The calls that go from a file or a table to results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from pyomo.common.gc_manager import PauseGC

from invopt.bulk.executor import Executor, shared_out
from invopt.bulk.rows import solve_rows
from invopt.errors import InputError, SolveError, shown
from invopt.inputs.instances import read_problem
from invopt.inputs.items import Context, Settings, check_settings, own_tables
from invopt.inputs.products.reader import load_items
from invopt.inputs.results import joined
from invopt.methods import Budget, solve_all
from invopt.problems.dated import is_uncertain
from invopt.problems.instance import Constraints, Instance, is_number, named_constraints
from invopt.problems.portfolio import Portfolio
from invopt.problems.result import PortfolioResult, Result
from invopt.tables.options import Reading, column_mapping, row_filter

if TYPE_CHECKING:
    import pandas as pd

    from invopt.daily.rules.rule import ReorderRule


def load(
    path: str | Path,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    where: Mapping[str, Any] | None = None,
    time_zone: str | None = None,
) -> Instance | Portfolio:
    """Read a TOML, JSON or YAML file. A file with `items`, or a table, gives a Portfolio.

    The keywords settle what a file leaves open, like the flags of the same names. `columns`
    gives a parameter's column by its heading or its number. `where` keeps the rows with these
    values, as in {"Store": "North"}, in every table that has such a column. `time_zone` is the
    shop's, such as "Europe/Paris", for timestamps in UTC.

    Raises:
        InputError: With the place, the cause and the mend of every fault.
    """
    reading = _reading(encoding, sheet, decimal, columns, where, time_zone)
    return read_problem(Path(path), Settings(), reading).problem


@overload
def solve(
    problem: Instance,
    *,
    verify: bool = ...,
    time_limit: float | None = ...,
    workers: int = ...,
    client: Any = ...,
    prove: bool = ...,
) -> Result: ...
@overload
def solve(
    problem: Portfolio,
    *,
    verify: bool = ...,
    time_limit: float | None = ...,
    workers: int = ...,
    client: Any = ...,
    prove: bool = ...,
) -> PortfolioResult: ...
def solve(
    problem: Instance | Portfolio,
    *,
    verify: bool = False,
    time_limit: float | None = None,
    workers: int = 1,
    client: Any = None,
    prove: bool = False,
) -> Result | PortfolioResult:
    """The best policy, confirmed by a check.

    >>> eoq = Instance(parameters={"demand_rate": 1300, "order_cost": 8, "holding_cost": 0.225})
    >>> round(solve(eoq).values["order_quantity"], 2)
    304.05

    Args:
        problem: One item, or items that share limits.
        verify: Simulate every item of a large portfolio. A single item is always simulated.
        time_limit: For a dated plan or a proof, the seconds to spend in place of a fixed effort.
        workers: For a dated store, the local processes among which its suppliers are shared out.
        client: A `distributed.Client`, to run those on its cluster instead.
        prove: Try to prove that no policy is better, and say in the result's `proof` how far.

    Raises:
        SolveError: If there is no plan. Its `result` says why.
    """
    result = attempt(
        problem, verify=verify, time_limit=time_limit, workers=workers, client=client, prove=prove
    )
    if not result.has_plan:
        raise SolveError(result)
    return result


def attempt(
    problem: Instance | Portfolio,
    *,
    verify: bool = False,
    time_limit: float | None = None,
    workers: int = 1,
    client: Any = None,
    prove: bool = False,
    advance: Callable[[int], None] = lambda _: None,
) -> Result | PortfolioResult:
    """The result, whatever its status. `advance` counts a dated store's finished items."""
    if not isinstance(problem, Instance | Portfolio):
        raise InputError(f"cannot solve a {type(problem).__name__}. Give what invopt.load returns.")
    if time_limit is not None and not (is_number(time_limit) and time_limit > 0):
        raise InputError(f"time_limit: {shown(time_limit)} is no time. Give seconds, above 0.")
    _check_workers(workers)
    is_single = isinstance(problem, Instance)
    budget = Budget(simulate=verify or is_single, prove=prove, time_limit=time_limit)
    budget = shared_out(budget, workers, client, advance)
    result: Result | PortfolioResult = solve_all([problem], budget)[0]
    if is_single:
        result.warnings[:0] = problem.notes
    return result


def reorder_rule(item: Instance) -> ReorderRule:
    """The rule that sizes the orders of a dated item with uncertain demand.

    >>> bread = {"demand_rate": 20, "demand_distribution": "poisson", "shelf_life": 1}
    >>> reorder_rule(Instance("dated", bread | {"unit_cost": 1, "price": 3})).order([], [])
    22.0

    Raises:
        SolveError: If there is no rule. Its `result` says why.
    """
    from invopt.daily.plans.items import ItemGroup
    from invopt.daily.rules.results import solve_groups
    from invopt.daily.rules.rule import ReorderRule

    if not (isinstance(item, Instance) and is_uncertain(item.parameters)):
        raise InputError(
            'a reorder rule is for one item with formulation = "dated" and an uncertain demand. '
            "Give it demand_sd or demand_distribution."
        )
    ((solved, rule),) = solve_groups([ItemGroup([item])])
    if rule is None:
        raise SolveError(solved.results[0])
    return ReorderRule(rule)


def fit(
    sales: pd.DataFrame | str | Path,
    columns: Mapping[str, str | int] | None = None,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    where: Mapping[str, Any] | None = None,
    time_zone: str | None = None,
) -> pd.DataFrame:
    """Estimate each product's demand from sales records, as a table that `solve_table` takes.

    Args:
        sales: A row for each sale, or for each product and period; or the path of such a table.
        columns: For any of name, sku, date, quantity, price, stock, spoiled and sold_out, its
            column's heading, or its number from 1.
        encoding, sheet, decimal, where, time_zone: As for `load`.
        date_order: "day first" or "month first", where no date says what 03/04/2027 is.

    Returns:
        A row for each product. Each estimate has its 95 % interval under `_low` and `_high`, and
        `notes` has the reason for each empty cell. `attrs["account"]` says what was read.

    Raises:
        InputError: If the records cannot be read.
    """
    from invopt.daily.demand.estimates import table_of
    from invopt.inputs.sales.reader import read_sales

    reading = _reading(encoding, sheet, decimal, columns, where, time_zone)
    return table_of(read_sales(sales, reading, date_order))


def forecast(
    sales: pd.DataFrame | str | Path,
    columns: Mapping[str, str | int] | None = None,
    *,
    periods: int = 14,
    events: pd.DataFrame | str | Path | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    where: Mapping[str, Any] | None = None,
    time_zone: str | None = None,
) -> pd.DataFrame:
    """Forecast each product's demand from sales records, as a table that a dated store takes.

    Args:
        sales, columns, encoding, sheet, decimal, date_order, where, time_zone: As for `fit`.
        periods: How many, from the one after the last record on.
        events: Holidays, promotions, closures and events of your own, past and coming. The table
            has a `date` and an `event`, and perhaps a `last_date` and a product's `name`.

    Returns:
        A row for each product and period, with `name` and `sku` as far as the records have them,
        `date`, `demand` and `demand_sd`. `attrs["account"]` says what was read, and
        `attrs["warnings"]` what may mislead.

    Raises:
        InputError: If the records or the events cannot be read.
    """
    from invopt.daily.demand.forecast import forecast_table
    from invopt.inputs.events import read_events, split_reading
    from invopt.inputs.sales.reader import read_sales

    reading = _reading(encoding, sheet, decimal, columns, where, time_zone)
    reading, event_columns = split_reading(reading)
    records = read_sales(sales, reading, date_order)
    known, notes = read_events(events, records, reading, date_order, event_columns)
    table = forecast_table(records, periods, known)
    table.attrs["warnings"][:0] = notes
    return table


def replay(
    item: Instance | Portfolio | Mapping[str, Any] | str | Path,
    sales: pd.DataFrame | str | Path | None = None,
    columns: Mapping[str, str | int] | None = None,
    *,
    events: pd.DataFrame | str | Path | None = None,
    workers: int = 1,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    where: Mapping[str, Any] | None = None,
    time_zone: str | None = None,
) -> pd.DataFrame:
    """What the reorder rule would have ordered, each time from the records before it.

    Args:
        item: One dated item or several, or their file, or one's parameters. The last two may
            leave the demand out.
        sales, columns, encoding, sheet, decimal, date_order, where, time_zone: As for `fit`.
            A store's file may name its own `sales`.
        events: As for `forecast`. Otherwise those of the store's file.
        workers: The local processes among which the products are shared out.

    Returns:
        A dated schedule with a row for each product and period. `attrs["comparison"]` has the
        profit or cost, waste and fill rate of the "rule", the "habit" and the "actual" orders.

    Raises:
        InputError, SolveError: If no item can be replayed. Else see `attrs["not_replayed"]`.
    """
    from invopt.studies.replay.comparison import replay_all
    from invopt.studies.replay.sources import read_sources

    _check_workers(workers)
    reading = _reading(encoding, sheet, decimal, columns, where, time_zone)
    items, records, known, _ = read_sources(item, sales, events, Settings(), reading, date_order)
    run = partial(Executor(workers).map, count=len(items.entries))
    return replay_all(items, records, run, known)


def _reading(
    encoding: str | None,
    sheet: str | None,
    decimal: str | None,
    columns: Any,
    where: Any,
    time_zone: str | None,
) -> Reading:
    mapping, rows = column_mapping(columns), row_filter(where)
    return Reading(encoding, sheet, decimal, columns=mapping, where=rows, time_zone=time_zone)


def _check_workers(workers: Any) -> None:
    if not isinstance(workers, Integral):
        raise InputError(f"workers: {shown(workers)} is no whole number. Give 1 or more.")
    if workers < 1:
        raise InputError(f"workers: {workers} is too few. Give 1 or more.")


def solve_table(
    frame: pd.DataFrame,
    formulation: str | None = None,
    workers: int = 1,
    *,
    client: Any = None,
    parameters: Mapping[str, Any] | None = None,
    constraints: Constraints | None = None,
    verify: bool = False,
    decimal: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    decisions: Mapping[str, Mapping[str, Any]] | None = None,
    laws: Mapping[str, str] | None = None,
    costs: Mapping[str, str] | None = None,
    prove: bool = False,
) -> pd.DataFrame:
    """Solve one item for each row. A bad row gets the status "invalid"; the rest are solved.

    Args:
        frame: Parameters by name, optional `name` and `formulation` columns, and any others.
        formulation: For the rows that name none; `general` if left out.
        workers: The number of local processes.
        client: A `distributed.Client`, to run on its cluster instead.
        parameters: Set in every row.
        constraints: Hold for every row.
        verify: Run the simulator on every row.
        decimal: "." or ",", for numbers that are text.
        columns: For a parameter, its column's heading, or its number from 1.
        decisions, laws, costs: As for an Instance. Their formulas may use the frame's columns.
        prove: Try to prove each row's optimum.

    Returns:
        The frame's rows and index, with `status`, `objective` and the quantities as columns.
        `attrs["account"]` says what was read.
    """
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"cannot solve a {type(frame).__name__} as a table. Give a DataFrame.")
    _check_workers(workers)
    own = own_tables({"decisions": decisions, "laws": laws, "costs": costs})
    settings = Settings(formulation, parameters or {}, named_constraints(constraints), own)
    check_settings(settings)
    wanted = settings.wanted
    if any(map(callable, settings.constraints.values())):  # A function may name any column.
        wanted |= {str(name) for name in frame.select_dtypes("number")}
    with PauseGC():
        reading = Reading(decimal=decimal, columns=column_mapping(columns))
        table = load_items(frame, reading, Context(settings, wanted), [])
    chunks = solve_rows(
        table,
        range(len(table)),
        settings,
        verify=verify,
        workers=workers,
        client=client,
        prove=prove,
    )
    plan = joined(table, [chunk.frame for chunk in chunks]).set_axis(frame.index)
    plan.attrs["account"] = table.account
    return plan
