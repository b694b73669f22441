"""From a file or a frame to a table of items: its layout, its joins, and what each column means."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.files import cells
from invopt.files.grids import grid_of_frame, within_memory
from invopt.files.sources import read_grid
from invopt.inputs.account import account_of, currency_warnings, doubts, lacking, relabelled
from invopt.inputs.plans import decisions, drop_results, output_columns
from invopt.inputs.records import Settings
from invopt.inputs.tables import Table
from invopt.inputs.uses import Use, convert, find_uses, read_values, settle_time_unit
from invopt.modelling.expressions import names_in, parse_formula
from invopt.modelling.formulation import find_formulation, formulation_names
from invopt.modelling.parameters import OF_CHANCE, YIELDING
from invopt.modelling.units import TIME_UNITS, Measure, time_unit_named
from invopt.problems.formulas import Verbatim, is_formula
from invopt.problems.validation import accepted
from invopt.tables.columns import NumberReader
from invopt.tables.headers import LABELS, Column, names_dated, unit_of
from invopt.tables.joining import join
from invopt.tables.layout import Headings, Sheet, settle_repeats, sheet_of
from invopt.tables.meanings import hint
from invopt.tables.reading import Reading, find_column, split_sheet
from invopt.tables.totals import total_rows


@dataclass(frozen=True)
class Context:
    """What is known about a table's items from outside it."""

    settings: Settings
    wanted: Collection[str]
    """The names that constraints use."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    own_names: Collection[str] = ()
    """Those under [data]."""
    has_suppliers: bool = False
    """Without [suppliers], a column called supplier is the user's own."""
    given_elsewhere: Collection[str] = ()
    """The parameters that other tables give."""

    @property
    def overrides(self) -> dict[str, Any]:
        values = self.settings.values.items()
        return {
            k: v
            for k, v in values
            if k in (*self.settings.parameters, *self.settings.decisions)
            and k not in self.own_names
        }

    @property
    def decisions(self) -> tuple[str, ...]:
        return (*decisions(), *self.settings.own.get("decisions", ()))

    def constants(self, beside: Collection[str]) -> dict[str, Any]:
        """The parameters that hold for every row, beside those of the table's columns."""
        merged = {k: v for k, v in self.defaults.items() if k not in beside} | self.overrides
        return {name: value for name, value in merged.items() if value is not None}


def read_table(path: Path, reading: Reading, context: Context, notes: list[str]) -> Table:
    """Raises InputError also where no row could be solved for want of a column."""
    return within_memory(lambda: _read_table(path, reading, context, notes))


def _read_table(path: Path, reading: Reading, context: Context, notes: list[str]) -> Table:
    reading = replace(reading, is_dated=context.settings.is_dated)
    sheet = _read_sheet(path, reading, notes)
    reading, context = _by_formulation_column(sheet, reading, context)
    drop_results(
        sheet, context.decisions, {*context.overrides, *reading.columns}, context.defaults, notes
    )
    settle_repeats(sheet, reading)
    for other, key in reading.joins:
        file, name = split_sheet(other)
        own_notes: list[str] = []
        try:
            joined = _read_sheet(file, replace(reading, sheet=name), own_notes)
            settle_repeats(joined, reading)
            notes += (f"{other}: {note}" for note in own_notes)
            join(sheet, joined, str(other), key, reading.repeated_columns, notes)
        except InputError as error:
            raise error.within(f"--join {other}") from None
    table = _table_of(sheet, reading, context, notes, f"{path}, ")
    if table.lacks:
        raise InputError(table.lacks)
    return table


def table_of_frame(frame: Any, reading: Reading, context: Context) -> Table:
    notes: list[str] = []
    reading = replace(reading, is_dated=context.settings.is_dated)
    sheet = sheet_of(grid_of_frame(frame), reading, notes, is_frame=True)
    reading, context = _by_formulation_column(sheet, reading, context)
    drop_results(sheet, context.decisions, {*context.overrides, *reading.columns}, (), notes)
    settle_repeats(sheet, reading)
    table = _table_of(sheet, reading, context, notes, "")
    if table.lacks and not table.labels and not table.parameters and len(table):
        raise InputError(table.lacks)
    table.account += [note for note in notes if note not in table.warnings]
    return table


def _by_formulation_column(
    sheet: Sheet, reading: Reading, context: Context
) -> tuple[Reading, Context]:
    """A table in which every row names the formulation dated is read as a dated one."""
    named = next((column.cells for column in sheet.columns if column.key == "formulation"), [])
    if not named or not all(names_dated(cells.to_choice(cell)) for cell in named):
        return reading, context
    sheet.columns = [replace(column, is_dated=True) for column in sheet.columns]
    settings = context.settings.under(cells.to_choice(named[0]))
    return replace(reading, is_dated=True), replace(context, settings=settings)


def _read_sheet(path: Path, reading: Reading, notes: list[str]) -> Sheet:
    grid = read_grid(path, Headings(reading), reading.encoding, reading.sheet, notes)
    return sheet_of(grid, reading, notes)


def _table_of(
    sheet: Sheet, reading: Reading, context: Context, notes: list[str], source: str
) -> Table:
    # These would change the kind of plan, so a constraint's own number must not become one.
    own = set(OF_CHANCE).intersection(context.wanted) - {*context.defaults, *reading.columns}
    context = replace(context, own_names={*context.own_names, *own})
    left_out = {name for name, value in context.overrides.items() if value is None}
    mapping, wanted = _with_supplier(sheet, reading, context)
    uses = find_uses(sheet.columns, mapping, wanted, {*context.own_names, *left_out})
    named = {c: name for c in sheet.columns for name in (c.key, c.title) if name in context.wanted}
    numeric = (
        u.column for u in uses.values() if u.parameter and not (u.is_guess and u.name in YIELDING)
    )
    reader = NumberReader({*numeric, *named}, reading.decimal)
    refusals = read_values(uses, reader)
    constants = context.constants(beside=uses)
    inferred = None
    if "time_unit" not in constants and "time_unit" not in uses:
        inferred = settle_time_unit(uses, constants, refusals)
    if inferred:
        constants["time_unit"] = inferred
        notes.append(
            f"time_unit is taken to be {inferred}, also for the numbers without a unit. If that "
            "is wrong, give --set time_unit."
        )

    table = Table(source, sheet.row_numbers, _labels(uses), {}, {}, [], sheet.faults, sheet.remarks)
    table.is_dated = reading.is_dated
    table.units = [(name, use.unit) for name, use in uses.items() if use.parameter]
    if context.has_suppliers:
        table.labels["supplier"] = list(map(cells.to_code, uses["supplier"].column.cells))
    data = _data_uses(named, uses, reader, (*LABELS, *table.labels))
    active = {name: use for name, use in uses.items() if name not in context.overrides}
    used = {use.column for use in (*active.values(), *data.values())}
    unused = [column for column in sheet.columns if column not in used]
    table.account = list(account_of(active, data, unused, constants))
    given = {*uses, *constants, *context.own_names, *left_out, *context.given_elsewhere}
    hints = (refusals.get(column) or hint(column, given) for column in unused)
    table.warnings = [*filter(None, hints), *currency_warnings(active)]
    notes += [*table.warnings, *doubts(active, constants, context.wanted, unused)]
    notes += relabelled(uses, context.overrides)
    notes += _mark_totals(
        table, sheet, uses, needs_demand="demand_rate" not in context.constants(())
    )

    time_units = [time_unit_named(context.constants(beside=()).get("time_unit", inferred))] * len(
        table
    )
    if "time_unit" in active:
        time_units = [a or b for a, b in zip(active["time_unit"].values, time_units, strict=True)]
    formulations = table.labels.get("formulation") or [None] * len(table)
    formulations = [str(each or context.settings.formulation or "general") for each in formulations]
    for name, use in uses.items():
        if use.parameter:
            convert(use, time_units)
            table.parameters[name] = _where_accepted(use, formulations)
    typed_law = ["demand_rate"] * ("demand" in context.settings.own.get("laws", ()))
    table.lacks = lacking(
        set(formulations),
        uses,
        [*constants, *typed_law, *context.given_elsewhere],
        unused,
        refusals,
    )
    for name, use in data.items():
        values = _in_time_unit(use.values, time_units)
        (table.parameters if name in context.settings.decisions else table.data)[name] = values
    table.decisions = context.decisions
    if inferred:
        table.parameters["time_unit"] = time_units
    settings = context.overrides | ({"time_unit": inferred} if inferred else {})
    table.columns = output_columns(sheet, uses, reader, settings)
    return table


def _with_supplier(
    sheet: Sheet, reading: Reading, context: Context
) -> tuple[Mapping[str, str], Collection[str]]:
    """The user's mapping and the wanted names, with the supplier's column if there is to be one."""
    if not context.has_suppliers:
        if "supplier" in reading.columns and "supplier" not in context.wanted:
            raise InputError(
                "--column supplier: no supplier is described. Name this table as the items of a "
                "file with [suppliers.NAME] and its order_cost."
            )
        return reading.columns, context.wanted
    if "supplier" not in reading.columns:
        try:
            find_column(sheet.columns, "supplier")
        except InputError:
            raise InputError(
                "[suppliers] is given, but no column says whose each item is. Call one supplier, "
                "or name it with --column supplier=HEADER."
            ) from None
    return {"supplier": "supplier", **reading.columns}, {*context.wanted, "supplier"}


def _data_uses(
    named: Mapping[Column, str],
    uses: Mapping[str, Use],
    reader: NumberReader,
    labels: Collection[str],
) -> dict[str, Use]:
    """The user's own numbers, under the names by which constraints know them."""
    data = {name: use for name, use in uses.items() if not use.parameter and name not in labels}
    for column, name in named.items():
        if name not in uses and name not in data and not column.is_known:
            data[name] = Use(name, column, unit=unit_of(column, None))
    for use in data.values():
        values = reader.read(use.column, "number", use.unit)
        use.values = values
    return data


def _in_time_unit(values: list[Any], time_units: Sequence[Any]) -> list[Any]:
    """The user's own numbers. Without a time unit, cells with units must all have the same."""
    if Measure not in set(map(type, values)):
        return values
    kinds = {
        value.unit.periods if type(value) is Measure else ()
        for value in values
        if value is not None
    }

    def plain(value: Measure, time_unit: Any) -> float | str:
        if time_unit in TIME_UNITS:
            return value.value * value.unit.factor(time_unit)
        return value.value if len(kinds) == 1 else str(value)

    return [
        plain(v, unit) if type(v) is Measure else v
        for v, unit in zip(values, time_units, strict=True)
    ]


def _labels(uses: Mapping[str, Use]) -> dict[str, list[Any]]:
    """An item without a name is called by its code."""
    labels: dict[str, list[Any]] = {
        label: list(map(read, uses[label].column.cells))
        for label, read in zip(LABELS, (cells.to_code, cells.to_code, cells.to_choice), strict=True)
        if label in uses
    }
    if codes := labels.get("sku"):
        labels["name"] = [a or b for a, b in zip(labels.get("name", codes), codes, strict=True)]
    return labels


def _mark_totals(
    table: Table, sheet: Sheet, uses: Mapping[str, Use], *, needs_demand: bool
) -> list[str]:
    """Mark the rows that are no products, and return notes on those that only look so."""
    naming = [uses[label].column for label in ("name", "sku") if label in uses]
    labels = [column.cells for column in naming]
    for column in sheet.columns[:3]:  # A label may stand in a category's column, or among numbers.
        read = next((use.values for use in uses.values() if use.column is column), column.cells)
        if str in set(map(type, read)):
            labels.append(read)
    kinds = ("number", "times", "lots") if table.is_dated else ("number",)
    numbers = {n: u.values for n, u in uses.items() if u.parameter and u.parameter.kind in kinds}
    totals, products = total_rows(labels, numbers, table.labels.get("sku", ()), sheet)
    table.totals = set(totals)
    absent = [None] * len(table) if table.is_dated and len(numbers) > 1 else []
    demands = numbers.get("demand_rate", absent) if needs_demand and len(sheet.columns) > 2 else ()
    for row in (row for row, demand in enumerate(demands) if type(demand) not in (float, int)):
        filled = [column.cells[row] for column in sheet.columns if column.cells[row] is not None]
        if len(filled) == 1 and not cells.holds_number(filled[0]) and row not in totals:
            table.faults[row] = f'"{filled[0]}" has no figures, so it is taken for a heading.'
            table.totals.add(row)
    for row, label in totals.items():
        called = f'"{label}"' if label else "it"
        table.faults[row] = (
            f"{called} is a total of other rows, and not ordered. A product has a code."
        )
    for row, label in products.items():
        table.remarks[row] = f'"{label}" is no sum of other rows, so it is planned as a product.'
    return [f"row {table.row_numbers[row]}: {table.remarks[row]}" for row in products][:10]


def _names_something(text: str) -> bool:
    """A cell may hold a formula of other names, but "2024-05-01" is no subtraction."""
    return is_formula(text) and bool(names_in(parse_formula(text)))


def _where_accepted(use: Use, formulations: Sequence[str]) -> list[Any]:
    """A column that may be the user's own is so in the rows that have no such parameter."""
    if (
        use.parameter
        and use.parameter.kind in ("number", "times")
        and str in set(map(type, use.values))
    ):
        use.values = [
            Verbatim(v) if type(v) is str and not _names_something(v) else v for v in use.values
        ]
    known = set(formulations).intersection(formulation_names())
    without = {name for name in known if use.name not in accepted(find_formulation(name))}
    if not use.is_guess or not without:
        return use.values
    return [None if f in without else v for f, v in zip(formulations, use.values, strict=True)]
