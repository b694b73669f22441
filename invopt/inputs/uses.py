"""Decides which column gives which parameter, and reads its values in the plan's time unit."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from invopt.errors import InputError, did_you_mean, shown
from invopt.files.cells import Percent, to_list
from invopt.modelling.declaration import Parameter
from invopt.modelling.parameters import YIELDING
from invopt.modelling.units import TIME_UNITS, Measure, Unit, parse_unit, time_unit_named
from invopt.problems.terms import goods_faults, measure_in, time_unit_of, unit_fault
from invopt.problems.validation import first_misfit
from invopt.tables.columns import NumberReader
from invopt.tables.headers import LABELS, Column, all_parameters, merged, parameter_in, unit_of
from invopt.tables.meanings import flag_for, label_column
from invopt.tables.reading import find_column


@dataclass(eq=False)
class Use:
    """A column as a parameter, a label, or a number for constraints."""

    name: str
    column: Column
    is_guess: bool = False
    """Whether the column may be the user's own, and stays so if it does not fit."""
    unit: Unit = field(default_factory=Unit)
    values: list[Any] = field(default_factory=list)

    @property
    def parameter(self) -> Parameter | None:
        return self.column.parameters.get(self.name)

    def units(self) -> set[Unit]:
        """Of its cells. One without a unit of its own has the column's."""
        kinds = set(map(type, self.values)) - {type(None)}
        own = {v.unit for v in self.values if type(v) is Measure} if Measure in kinds else set()
        return own | ({self.unit} if kinds - {Measure, str} else set())


def find_uses(
    columns: Sequence[Column],
    mapping: Mapping[str, str],
    wanted: Collection[str],
    own_names: Collection[str],
) -> dict[str, Use]:
    """The user's mapping first, then the headings. `own_names` stand under [data]."""
    uses, faults = {}, []
    known = all_parameters(any(column.is_dated for column in columns))
    for name, wish in mapping.items():
        try:
            if name not in known and name not in LABELS and name not in wanted:
                advice = did_you_mean(name, [*known, *LABELS], "Run invopt describe.")
                raise InputError(
                    f"{shown(name)} is no parameter, and no constraint names it. {advice}"
                )
            column, added = find_column(columns, wish)
            if (unit := parse_unit(added)).unknown:
                raise InputError(f'there is no column {shown(wish)}, and "{added}" is no unit.')
            uses[name] = Use(name, column)
            uses[name].unit = merged(unit_of(column, uses[name].parameter), unit)
        except InputError as error:
            faults.append(f"--column {name}: {error}")
    if faults:
        raise InputError(*faults)

    taken = {use.column for use in uses.values()}
    free = [column for column in columns if column not in taken]
    for column in sorted(free, key=lambda column: column.key not in known):
        found = column.key if column.is_known else parameter_in(column.title, column.is_dated)
        found = _dated_meaning(found, column) if column.is_dated else found
        if found and found not in uses and (column.is_known or found not in own_names):
            uses[found] = Use(found, column, is_guess=not column.is_known)
            uses[found].unit = unit_of(column, uses[found].parameter)
    for label in ("name", "sku"):
        if label not in uses and (labelled := label_column(label, free)):
            uses[label] = Use(label, labelled)
    return uses


def _dated_meaning(name: str | None, column: Column) -> str | None:
    """Single numbers are no lists by period, and the value of the stock is not its units."""
    if name in ("demand", "order_quantity"):
        filled = (cell for cell in column.cells if cell is not None)
        if not any(isinstance(to_list(cell, "."), list) for cell in filled):
            return "demand_rate" if name == "demand" else None
    return None if name == "stock" and unit_of(column, None).currency else name


def read_values(uses: dict[str, Use], reader: NumberReader) -> dict[Column, str]:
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
            if use.is_guess:
                _check_fit(use, parameter)
        except InputError as error:
            if not use.is_guess:
                raise error.within(f'column "{use.column.heading}", as {name}') from None
            del uses[name]
            refusals[use.column] = _left_alone(use, str(error))
    while faults := list(goods_faults([(name, use.unit) for name, use in uses.items()])):
        guess = next(
            (use for use in uses.values() if use.is_guess and use.name == faults[0].split()[0]),
            None,
        )
        if guess is None:
            raise InputError(*faults)
        refusals[guess.column] = _left_alone(uses.pop(guess.name), faults[0])
    return refusals


def _keep_percentages(use: Use, reader: NumberReader) -> bool:
    """Whether it has any. Their rows are refused, as leaving the column out would hide the risk."""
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


def _check_fit(use: Use, parameter: Parameter) -> None:
    for unit in use.units():
        if fault := unit_fault(parameter, unit):
            raise InputError(fault)
    values = [getattr(value, "value", value) for value in use.values if value is not None]
    if use.name == "price_elasticity":
        values = [abs(value) if isinstance(value, float) else value for value in values]
    if (place := first_misfit(parameter, values)) is not None:
        cell = [cell for cell in use.column.cells if cell is not None][place]
        raise InputError(f"{shown(cell)} cannot be {parameter.meaning}.")


def _left_alone(use: Use, cause: str) -> str:
    return (
        f'the column "{use.column.title}" is not used as {use.name}, and stays your own: {cause} '
        f"Mend that, or insist with {flag_for(use.name, use.column)}."
    )


def settle_time_unit(
    uses: dict[str, Use], constants: Mapping[str, Any], refusals: dict[Column, str]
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
    uses: Mapping[str, Use], constants: Mapping[str, Any]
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


def convert(use: Use, time_units: Sequence[Any]) -> None:
    """Put the values into each row's time unit. What needs a closer look keeps its unit."""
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
        if type(amount) not in (int, float) or not (unit.periods or amount is not value):
            return value
        scale = factor(unit, str(time_unit))
        return Measure(amount, replace(unit, unknown=())) if scale is None else amount * scale

    use.values = list(map(converted, use.values, time_units))
