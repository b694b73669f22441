"""Loads a table of products, from a file or a frame.

`read` gives its columns their roles. Then, in order: their numbers are read, the time unit is
settled, the account is written, totals are marked, and all values are put into that time unit.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from invopt.errors import InputError
from invopt.files import cells
from invopt.files.grids import within_memory
from invopt.inputs.items import Context, instance_of
from invopt.inputs.parameters import all_decisions, all_parameters
from invopt.inputs.products.fitted import fitted_columns
from invopt.inputs.products.notes import (
    account_of,
    blanks,
    by_items,
    currency_warnings,
    doubts,
    hint,
    lacking,
    relabelled,
)
from invopt.inputs.products.table import OutputColumn, Table
from invopt.inputs.products.values import (
    UsedColumn,
    convert,
    read_values,
    refuse_without_days,
    settle_time_unit,
    used_columns,
)
from invopt.inputs.schemas import LABELS, ProductSchema, product_schema
from invopt.modelling.expressions import names_in, parse_formula
from invopt.modelling.formulation import find_formulation, formulation_names
from invopt.modelling.parameters import YIELDING
from invopt.modelling.units import TIME_UNITS, Measure, time_unit_named
from invopt.problems.dated import margin_notes, periods_of
from invopt.problems.formulas import Verbatim, is_formula
from invopt.problems.instance import is_dated, model_of
from invopt.problems.kinds import DATED_KIND
from invopt.problems.validation import accepted
from invopt.tables.columns import Column, unit_of
from invopt.tables.headings import KEYS
from invopt.tables.numbers import NumberReader
from invopt.tables.options import Reading
from invopt.tables.reader import read
from invopt.tables.rows import Rows
from invopt.tables.totals import total_rows

if TYPE_CHECKING:
    import pandas as pd


def load_items(
    source: Path | pd.DataFrame,
    reading: Reading,
    context: Context,
    notes: list[str],
    *,
    is_linked: bool = False,
) -> Table:
    """The items of a table. `notes` gets what the user should hear about a file.

    If no row could be solved for want of a column, a file is refused with InputError. A frame is
    refused only if none of its columns means anything; else each of its rows reports the lack.
    A table that `is_linked` becomes a portfolio, whose result shows its items' warnings.
    """
    schema = product_schema(context)
    if isinstance(source, Path):
        table = within_memory(lambda: _Loader(read(source, schema, reading), reading).table(notes))
        table.file = str(source)
        is_refused = True
    else:
        table = _Loader(read(source, schema, reading), reading).table(notes)
        table.account += [note for note in notes if note not in table.warnings]
        is_refused = len(table) > 0 and not table.labels and not table.parameters
    if table.lacks and is_refused:
        raise InputError(table.lacks)
    if table.file and not is_linked and "demand_rate" not in context.given_elsewhere:
        notes += by_items(_row_warnings(table, context))
    return table


def _row_warnings(table: Table, context: Context) -> Iterator[tuple[str, str]]:
    """Names and warnings on likely slips, which are easily missed in a column of the output."""
    if table.kind is not DATED_KIND and not table.fitted:
        return
    rows, wanted = table.product_rows(), set(context.wanted)
    for row, record in zip(rows, table.records(rows), strict=True):
        with suppress(InputError):  # The row itself reports it.
            item = instance_of(record, context.settings, wanted)
            warnings = table.fit_warnings(row, item)
            if is_dated(item):
                warnings += margin_notes(periods_of(*model_of(item), item.parameters))
            yield from ((record.name or record.position, each) for each in warnings)


class _Loader:
    """The values of a table's columns, on their way to a `Table`."""

    def __init__(self, rows: Rows, reading: Reading) -> None:
        """Read the numbers, which drops the guesses that do not fit, and settle the time unit."""
        self.rows, self.schema = rows, cast(ProductSchema, rows.schema)
        self.context = context = self.schema.context
        self.uses = uses = used_columns(rows, self.schema)
        named = {
            c: name for c in rows.columns for name in (c.key, c.title) if name in context.wanted
        }
        numeric = (
            use.column
            for use in uses.values()
            if use.parameter and not (use.is_guess and use.name in YIELDING)
        )
        self.reader = NumberReader({*numeric, *named}, reading.decimal)
        self.refusals = read_values(uses, self.reader)
        self.constants = context.constants(beside=uses)
        self.inferred_time_unit = self._infer_time_unit()
        self.refusals |= refuse_without_days(uses, self.constants, context.given_elsewhere)
        self.labels = _labels(uses, has_suppliers=context.has_suppliers)
        self.data = self._own_numbers(named)
        self.active = {name: use for name, use in uses.items() if name not in context.overrides}
        """The columns that --set does not override."""
        used = {use.column for use in (*self.active.values(), *self.data.values())}
        self.unused = [column for column in rows.columns if column not in used]

    def table(self, notes: list[str]) -> Table:
        rows = self.rows
        table = Table("", rows.row_numbers.tolist(), self.labels, {}, {}, [], rows.faults)
        table.remarks, table.decisions = rows.remarks, self.context.decisions
        table.formulation = self.context.settings.formulation
        table.units = [(name, use.unit) for name, use in self.uses.items() if use.parameter]
        # These two look at the values as they were typed, so they come before the conversion.
        self._give_account(table)
        self._mark_totals(table)
        self._give_values(table)
        table.columns = self._output_columns()
        table.fitted = fitted_columns(self.unused, self.reader)
        rows.notes += blanks(table, self.context.constants(beside=()))
        notes += rows.notes
        return table

    def _infer_time_unit(self) -> str | None:
        if "time_unit" in self.constants or "time_unit" in self.uses:
            return None
        if inferred := settle_time_unit(self.uses, self.constants, self.refusals):
            self.constants["time_unit"] = inferred
            self.rows.notes.append(
                f"time_unit is taken to be {inferred}, also for the numbers without a unit. If "
                "that is wrong, give --set time_unit."
            )
        return inferred

    def _own_numbers(self, named: Mapping[Column, str]) -> dict[str, UsedColumn]:
        """The user's own numbers, under the names by which constraints know them."""
        labels = (*LABELS, *self.labels)
        data = {n: use for n, use in self.uses.items() if not use.parameter and n not in labels}
        for column, name in named.items():
            if name not in self.uses and name not in data and not self.schema.is_exact(column):
                data[name] = UsedColumn(name, column, unit=unit_of(column))
        for use in data.values():
            use.values = self.reader.read(use.column, self.schema.data_kind, use.unit)
        return data

    def _give_account(self, table: Table) -> None:
        """Say which column became what, and warn of those that may have been meant otherwise."""
        schema, context, unused = self.schema, self.context, self.unused
        table.account = [
            *self.rows.account,
            *account_of(self.active, self.data, unused, self.constants),
        ]
        given = {*self.uses, *self.constants, *schema.left_to_user, *context.given_elsewhere}
        hints = (self.refusals.get(column) or hint(column, schema, given) for column in unused)
        table.warnings = [*filter(None, hints), *currency_warnings(self.active)]
        self.rows.notes += table.warnings
        self.rows.notes += doubts(self.active, self.constants, unused, schema)
        self.rows.notes += relabelled(self.uses, context.overrides)

    def _mark_totals(self, table: Table) -> None:
        """Mark the rows that are no products, and note those that only look so."""
        figures = {
            name: use.values
            for name, use in self.uses.items()
            if use.parameter and use.parameter.kind in self.schema.figure_kinds
        }
        others = [values for name, values in figures.items() if name != "demand_rate"]
        totals, products = total_rows(
            self.rows,
            self._label_columns(),
            [figures.get("demand_rate", []), *others],
            self.labels.get("sku", ()),
        )
        headings = self._group_headings(figures)
        table.totals = {*totals, *headings}
        for row, label in headings.items():
            table.faults[row] = f'"{label}" has no figures, so it is taken for a heading.'
        for row, label in totals.items():
            called = f'"{label}"' if label else "it"
            table.faults[row] = (
                f"{called} is a total of other rows, and not ordered. A product has a code."
            )
        for row, label in products.items():
            table.remarks[row] = (
                f'"{label}" is no sum of other rows, so it is planned as a product.'
            )
        for row in list(products)[:10]:
            self.rows.notes.append(f"row {table.row_numbers[row]}: {table.remarks[row]}")

    def _label_columns(self) -> list[list[Any]]:
        """The cells in which a total's label may stand: also a category's, or among numbers."""
        labels = [self.uses[key].column.cells for key in KEYS if key in self.uses]
        for column in self.rows.columns[:3]:
            own = (use.values for use in self.uses.values() if use.column is column)
            values = next(own, column.cells)
            if str in set(map(type, values)):
                labels.append(values)
        return labels

    def _group_headings(self, figures: Mapping[str, list[Any]]) -> dict[int, Any]:
        """The rows that hold nothing but one text, each with that text."""
        columns = self.rows.columns
        if "demand_rate" in self.context.constants(()) or len(columns) <= 2:
            return {}  # A name alone may then be a whole product.
        headings = {}
        for row, demand in enumerate(self.schema.demands(figures, len(self.rows))):
            if type(demand) not in (float, int):
                filled = [c.cells[row] for c in columns if c.cells[row] is not None]
                if len(filled) == 1 and not cells.holds_number(filled[0]):
                    headings[row] = filled[0]
        return headings

    def _give_values(self, table: Table) -> None:
        """Fill in the parameters and the data, in each row's time unit, and say what is lacking."""
        settings, time_units = self.context.settings, self._time_units()
        named = self.labels.get("formulation") or [None] * len(table)
        formulations = [str(each or settings.formulation or "general") for each in named]
        for name, use in self.uses.items():
            if use.parameter:
                convert(use, time_units)
                _keep_texts_verbatim(use)
                table.parameters[name] = _where_accepted(use, formulations)
        for name, use in self.data.items():
            target = table.parameters if name in settings.decisions else table.data
            target[name] = _in_time_unit(use.values, time_units)
        if self.inferred_time_unit:
            table.parameters["time_unit"] = time_units
        given = [*self.constants, *self.context.given_elsewhere]
        if "demand" in settings.own.get("laws", ()):
            given.append("demand_rate")
        table.lacks = lacking(
            set(formulations), self.uses, given, self.unused, self.refusals, self.schema
        )

    def _time_units(self) -> list[Any]:
        """For each row: its own cell, or else the one that holds for the table."""
        stated = self.context.constants(beside=()).get("time_unit", self.inferred_time_unit)
        usual = time_unit_named(stated)
        if "time_unit" in self.active:
            return [own or usual for own in self.active["time_unit"].values]
        return [usual] * len(self.rows)

    def _output_columns(self) -> list[OutputColumn]:
        """The table's columns, and one for each setting, so that the output can be solved again."""
        columns = {column: self._output_column(column) for column in self.rows.columns}
        settings, added = self.context.overrides, []
        if self.inferred_time_unit:
            settings["time_unit"] = self.inferred_time_unit
        for name, value in settings.items():
            is_listed = isinstance(value, list) and name not in all_parameters()
            cell = f"[{'; '.join(map(str, value))}]" if is_listed else value
            constant = OutputColumn(name, [cell] * len(self.rows))
            if name not in self.uses:
                if value is not None:
                    added.append(constant)
            elif name in all_decisions() and columns[self.uses[name].column].typed is None:
                columns[self.uses[name].column] = constant
        return [*columns.values(), *added]

    def _output_column(self, column: Column) -> OutputColumn:
        """A column keeps its heading and its unit, unless it goes by a parameter's own name."""
        own, typed = [use for use in self.uses.values() if use.column is column], column.cells
        if any(use.name in KEYS for use in own):
            typed = [getattr(cell, "shown", cell) for cell in typed]
        unit_text = column.unit_text
        if namesake := next((use for use in own if use.name == column.key), None):
            if namesake.unit != self.schema.unit_of(column, namesake.name):
                # Only a flag gave this unit, and the heading will be read again without the flag.
                unit_text = namesake.unit.text
            elif self.schema.is_exact(column):
                return OutputColumn(column.key, _written(namesake.values or typed))
        if not any(use.parameter and use.parameter.kind in ("number", "times") for use in own):
            return OutputColumn(column.heading, typed, typed)
        # The output has decimal points and no row of units, and must read the same as the input.
        mark = self.reader.mark(column)
        numbers = [c if str(c).endswith("%") else cells.to_measure(c, mark) for c in typed]
        if "%" in unit_text and "%" not in column.title + column.unit_text:
            numbers = [100 * c if type(c) is cells.Percent else c for c in numbers]
        heading = f"{column.heading} ({unit_text})" if unit_text else column.heading
        return OutputColumn(heading, _written(numbers), typed)


def _written(values: list[Any]) -> list[Any]:
    """The values as cells: one that kept its unit becomes text."""
    if Measure not in set(map(type, values)):
        return values
    return [str(value) if type(value) is Measure else value for value in values]


def _in_time_unit(values: list[Any], time_units: Sequence[Any]) -> list[Any]:
    """The user's own numbers, converted. Without a time unit, all cells need the same unit."""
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


def _labels(uses: Mapping[str, UsedColumn], *, has_suppliers: bool) -> dict[str, list[Any]]:
    """The columns of text. An item without a name is called by its code."""
    labels = {key: list(map(cells.to_code, uses[key].column.cells)) for key in KEYS if key in uses}
    if "formulation" in uses:
        labels["formulation"] = list(map(cells.to_choice, uses["formulation"].column.cells))
    if has_suppliers:
        labels["supplier"] = list(map(cells.to_code, uses["supplier"].column.cells))
    if codes := labels.get("sku"):
        labels["name"] = [a or b for a, b in zip(labels.get("name", codes), codes, strict=True)]
    return labels


def _keep_texts_verbatim(use: UsedColumn) -> None:
    """Mark a number's texts as no formulas, unless they name something: 2024-05-01 is no sum."""

    def is_text(value: Any) -> bool:
        return type(value) is str and not (is_formula(value) and names_in(parse_formula(value)))

    is_numeric = use.parameter and use.parameter.kind in ("number", "times")
    if is_numeric and str in set(map(type, use.values)):
        use.values = [Verbatim(value) if is_text(value) else value for value in use.values]


def _where_accepted(use: UsedColumn, formulations: Sequence[str]) -> list[Any]:
    """A column's values. A guess is left out where the formulation has no such parameter."""
    known = set(formulations).intersection(formulation_names())
    without = {name for name in known if use.name not in accepted(find_formulation(name))}
    if not use.is_guess or not without:
        return use.values
    return [None if f in without else v for f, v in zip(formulations, use.values, strict=True)]
