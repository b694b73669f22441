"""Reads the values of a table's parameters, and puts them into the plan's time unit.

A column whose role was only guessed from its heading is on probation. If a value or a unit does not
fit the parameter, the column goes back to being the user's own, with a warning: a *refusal*.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from invopt.errors import InputError, shown
from invopt.files.cells import Percent
from invopt.inputs.parameters import all_parameters
from invopt.inputs.schemas import ProductSchema
from invopt.modelling.declaration import Parameter
from invopt.modelling.parameters import YIELDING
from invopt.modelling.units import TIME_UNITS, Measure, Unit, parse_unit, time_unit_named
from invopt.problems.dates import WORKING_DAYS, working_days_in
from invopt.problems.terms import goods_faults, measure_in, time_unit_of, unit_fault
from invopt.problems.validation import first_misfit
from invopt.tables.columns import Column, flag_for, merged
from invopt.tables.headings import KEYS
from invopt.tables.numbers import NumberReader
from invopt.tables.rows import Rows


@dataclass(eq=False)
class UsedColumn:
    """A column as a parameter, a label, or a number for constraints."""

    name: str
    column: Column
    parameter: Parameter | None = None
    is_guess: bool = False
    """Whether the column may be the user's own, and stays so if it does not fit."""
    unit: Unit = field(default_factory=Unit)
    values: list[Any] = field(default_factory=list)

    def units(self) -> set[Unit]:
        """The units of its cells. One without a unit of its own has the column's."""
        kinds = set(map(type, self.values)) - {type(None)}
        own = {v.unit for v in self.values if type(v) is Measure} if Measure in kinds else set()
        return own | ({self.unit} if kinds - {Measure, str} else set())


def used_columns(rows: Rows, schema: ProductSchema) -> dict[str, UsedColumn]:
    """The columns that have a role, with their units and as yet no values.

    The mapped ones come first, then those under a parameter's bare name, then the others.
    """
    uses = {}
    for name, added in rows.matches.mapped.items():
        unit = merged(schema.unit_of(rows.roles[name], name), added)
        uses[name] = UsedColumn(name, rows.roles[name], schema.parameters.get(name), unit=unit)
    by_heading = {column: name for name, column in rows.roles.items() if name not in uses}
    for column in sorted(rows.columns, key=lambda column: column.key not in schema.parameters):
        if column not in by_heading:
            continue
        name, is_guess = by_heading[column], not schema.is_exact(column)
        if name in KEYS and is_guess:
            uses[name] = UsedColumn(name, column)
        else:
            unit = schema.unit_of(column, name)
            uses[name] = UsedColumn(name, column, schema.parameters.get(name), is_guess, unit)
    return uses


def read_values(uses: dict[str, UsedColumn], reader: NumberReader) -> dict[Column, str]:
    """Fill in the values. Returns a warning for each guess that did not fit, and was dropped."""
    refusals = {}
    for name, use in list(uses.items()):
        if (parameter := use.parameter) is None:
            continue
        try:
            if name == "demand_sd" and _keep_percentages(use, reader):
                continue
            if fault := unit_fault(parameter, use.unit):
                raise InputError(fault)
            use.values = reader.read(use.column, parameter.kind, use.unit)
            if name == "time_unit":
                use.values = [cell and (time_unit_named(cell) or cell) for cell in use.column.cells]
            if parameter.is_several:  # Read as one date, a text ends at its first time of day.
                pairs = zip(use.column.cells, use.values, strict=True)
                use.values = [c if isinstance(c, str) and ":" in c else v for c, v in pairs]
            if parameter.takes_working_days:
                _mark_working_days(use)
            if use.is_guess:
                _check_fit(use, parameter)
        except InputError as error:
            if not use.is_guess:
                raise error.within(f'column "{use.column.heading}", as {name}') from None
            del uses[name]
            refusals[use.column] = _left_alone(use, str(error))
    return refusals | _refuse_other_goods(uses)


def _mark_working_days(use: UsedColumn) -> None:
    """Under a heading like "Lead time (working days)", 2 is "2 working days"."""
    if re.search(WORKING_DAYS, f"{use.column.title} {use.unit.text}".lower()):
        use.values = [f"{v:g} working days" if type(v) in (int, float) else v for v in use.values]
        use.unit = Unit()


def refuse_without_days(
    uses: dict[str, UsedColumn], constants: Mapping[str, Any], elsewhere: Collection[str]
) -> dict[Column, str]:
    """Drop the guesses that need a calendar of days, if the plan has none."""
    has_start = "start" in (*uses, *constants) or "demand" in elsewhere  # A forecast has dates.
    if has_start and time_unit_named(constants.get("time_unit", "day")) == "day":
        return {}
    guesses = [use for use in uses.values() if use.is_guess and use.parameter]
    return {
        use.column: _left_alone(uses.pop(use.name), "it needs start, and periods of one day.")
        for use in guesses
        if use.name in ("order_days", "closed_dates") or any(map(working_days_in, use.values))
    }


def _refuse_other_goods(uses: dict[str, UsedColumn]) -> dict[Column, str]:
    """Drop the guesses that count in other goods than the rest, such as cases beside kilograms."""
    refusals = {}
    while faults := list(goods_faults([(name, use.unit) for name, use in uses.items()])):
        odd_one = uses[faults[0].about]
        if not odd_one.is_guess:
            raise InputError(*faults)
        refusals[odd_one.column] = _left_alone(uses.pop(odd_one.name), faults[0])
    return refusals


def _keep_percentages(use: UsedColumn, reader: NumberReader) -> bool:
    """Read a standard deviation that has percentages. False if it has none.

    They stay marked, so that their rows are refused: to leave the column out would hide the risk.
    """
    marks = [use.unit.is_percent or type(c) is Percent or "%" in str(c) for c in use.column.cells]
    if not any(marks):
        return False

    def marked(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(marked, value))
        amount = value.value if isinstance(value, Measure) else value
        return Measure(amount, parse_unit("%")) if isinstance(amount, int | float) else value

    values = reader.read(use.column, "times", use.unit)
    use.values = [marked(v) if is_marked else v for v, is_marked in zip(values, marks, strict=True)]
    return True


def _check_fit(use: UsedColumn, parameter: Parameter) -> None:
    """Raise InputError for the first unit or value that the parameter cannot have."""
    for unit in use.units():
        if fault := unit_fault(parameter, unit):
            raise InputError(fault)
    values = [getattr(value, "value", value) for value in use.values if value is not None]
    if use.name == "price_elasticity":
        values = [abs(value) if isinstance(value, float) else value for value in values]
    if use.name == "min_remaining_life":  # Shops also give it as a share of the shelf life.
        values = [None if isinstance(value, float) and 0 < value < 1 else value for value in values]
    if (place := first_misfit(parameter, values)) is not None:
        cell = [cell for cell in use.column.cells if cell is not None][place]
        raise InputError(f"{shown(cell)} cannot be {parameter.meaning}.")


def _left_alone(use: UsedColumn, cause: str) -> str:
    return (
        f'the column "{use.column.title}" is not used as {use.name}, and stays your own: {cause} '
        f"Mend that, or insist with {flag_for(use.name, use.column)}."
    )


def settle_time_unit(
    uses: dict[str, UsedColumn], constants: Mapping[str, Any], refusals: dict[Column, str]
) -> str | None:
    """The time unit that the table's units settle, where none is given."""
    try:
        return time_unit_of(*_stated_units(uses, constants))
    except InputError:
        # A shelf life in weeks does not stop a table that is whole without it.
        timed = [use for use in uses.values() if any(unit.periods for unit in use.units())]
        is_optional = all(use.is_guess and use.name in YIELDING for use in timed)
        if not is_optional or any(unit.periods for _, unit in _stated_units({}, constants)[0]):
            raise
        for use in timed:
            refusals[use.column] = (
                f'the column "{use.column.title}" is not used as {use.name}, because time_unit is '
                "missing. Say what the other numbers are in, as with --set time_unit=day."
            )
            del uses[use.name]
        return None


def _stated_units(
    uses: Mapping[str, UsedColumn], constants: Mapping[str, Any]
) -> tuple[list[tuple[str, Unit]], list[str]]:
    """The units of time among the parameters, and the times and rates that have none."""
    units = {name: sorted(use.units(), key=str) for name, use in uses.items() if use.parameter}
    for name, value in constants.items():
        measure = measure_in(value) if isinstance(value, str) else value
        units[name] = [measure.unit if isinstance(measure, Measure) else Unit()]
    stated = [
        (name, unit)
        for name, each in units.items()
        if name in all_parameters() and all_parameters()[name].time_power
        for unit in each
        if not unit_fault(all_parameters()[name], unit)
    ]
    return stated, [name for name, unit in stated if not unit.periods]


def convert(use: UsedColumn, time_units: Sequence[Any]) -> None:
    """Put the values into each row's time unit. What no factor converts keeps its unit."""
    parameter = use.parameter
    if parameter is None or not (use.unit.periods or Measure in set(map(type, use.values))):
        return

    @cache
    def factor(unit: Unit, time_unit: Any) -> float | None:
        is_simple = unit.goods == use.unit.goods and "shape" not in parameter.unit
        if is_simple and not unit_fault(parameter, unit) and time_unit in TIME_UNITS:
            return unit.factor(time_unit)
        return None

    def converted(value: Any, time_unit: Any) -> Any:
        if isinstance(value, list):
            return [converted(each, time_unit) for each in value]
        amount, unit = (value.value, value.unit) if type(value) is Measure else (value, use.unit)
        if type(amount) not in (int, float) or not (unit.periods or type(value) is Measure):
            return value
        scale = factor(unit, str(time_unit))
        return Measure(amount, replace(unit, unknown=())) if scale is None else amount * scale

    use.values = list(map(converted, use.values, time_units))
