"""Items that are planned together, because they share limits or deliveries."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from invopt.errors import InputError, first_few, shown, some_of
from invopt.modelling.expressions import constant_value, names_in, parse
from invopt.modelling.structure import Constraint
from invopt.problems.dated import period_count
from invopt.problems.instance import (
    Constraints,
    Instance,
    is_dated,
    is_number,
    labels_of,
    model_of,
    named_constraints,
    rebuilt,
    series_names,
    unknown_in_constraint,
)
from invopt.problems.shared_limits import SharedLimit, shared_limits
from invopt.problems.suppliers import (
    checked_suppliers,
    on_supplier_terms,
    supplier_notes,
    supply_faults,
)
from invopt.problems.validation import accepted


class Portfolio:
    """Items of any formulations, with the summed `profit_rate` or `cost_rate` as objective.

    Args:
        items: The instances, each with its own constraints and discrete choices.
        constraints: One with `sum(...)` is shared. One without holds for each item.
        data: Constants for the constraints. An item's own value comes first.
        name: A label for results.
        suppliers: By name, each with the `order_cost` of one delivery. The items that name a
            supplier are ordered at whole multiples of its one cycle. For dated items it may
            also have `lead_time`, `delivery_days` and `min_order_value`.

    Raises:
        InputError: With every fault that was found.
    """

    def __init__(
        self,
        items: Iterable[Instance],
        constraints: Constraints | None = None,
        data: Mapping[str, Any] | None = None,
        name: str = "",
        *,
        suppliers: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        self.name, self.data = name, dict(data or {})
        self.notes: list[str] = []
        """What was noticed in reading its file. The result's warnings repeat them."""
        self.constraints = named_constraints(constraints)
        members = list(items)
        if not members or not all(isinstance(item, Instance) for item in members):
            raise InputError("items: a portfolio needs a list of one or more instances.")
        known = {key: float(value) for key, value in self.data.items() if is_number(value)}
        limits: list[SharedLimit] = []
        for_each, faults = {}, []
        for key, statement in self.constraints.items():
            try:
                if isinstance(statement, str) and parse(statement).is_shared:
                    limits += shared_limits(key, parse(statement), known)
                else:
                    for_each[key] = statement
            except InputError as error:
                faults.append(f"constraint {shown(key)}: {error}")
        self._limits = tuple(limits)
        self.suppliers = checked_suppliers(suppliers)

        for place, item in enumerate(members):
            label = f"item {place + 1}" + (f" ({item.name})" if item.name else "")
            try:
                members[place] = on_supplier_terms(self._joined(item, for_each), self.suppliers)
                faults += (f"{label}: {fault}" for fault in self._usage_faults(members[place]))
                faults += (f"{label}: {fault}" for fault in supply_faults(item, self.suppliers))
            except InputError as error:
                faults += error.within(label).faults
        if faults:
            raise InputError(*some_of(faults))
        self.items = tuple(members)
        self.is_dated = _are_dated(members)
        self.notes += _gaps_in_money(members) if self.is_dated else []
        self.notes += supplier_notes(self.suppliers, members)
        time_units, currencies = (
            sorted(set(labels) - {""}) for labels in zip(*map(labels_of, members), strict=True)
        )
        if len(time_units) > 1:
            raise InputError(
                f"time_unit: the items are planned by the {' and the '.join(time_units)}, so their "
                "costs cannot be added. Give them one time_unit, and each number its own unit."
            )
        if len(currencies) > 1:
            self.notes.append(f"{' and '.join(currencies)} are added as if they were one currency.")
        self.time_unit, self.currency = (
            "".join(time_units),
            "".join(currencies * (len(currencies) == 1)),
        )

    def __repr__(self) -> str:
        return f"<Portfolio {self.name!r}: {len(self.items)} items, {self.constraints}>"

    def _joined(self, item: Instance, constraints: Mapping[str, Constraint]) -> Instance:
        """The item with the constraints and data that are meant for every item."""
        formulation = model_of(item)[0].formulation
        data = {
            key: value
            for key, value in self.data.items()
            if key
            not in (item.parameters if key in formulation.yielding else accepted(formulation))
        }
        if not constraints and not data.keys() - item.data.keys():
            return item
        merged = dict(item.constraints)
        for key, statement in constraints.items():
            is_taken = merged.get(key, statement) != statement
            merged[f"{key} (every item)" if is_taken else key] = statement
        return rebuilt(item, constraints=merged, data=data | dict(item.data))

    def _usage_faults(self, item: Instance) -> Iterator[str]:
        structure, numbers = model_of(item)
        known = structure.formulation.defaults | numbers
        for limit in self._limits:
            for _, tree in limit.usage:
                unknown = [
                    name
                    for name in names_in(tree)
                    if name not in (*structure.quantities, *series_names(item))
                    and not is_number(known.get(name))
                ]
                for name in unknown:
                    yield f'constraint "{limit.name}": {unknown_in_constraint(name, item)}'
                if not unknown:
                    constant_value(tree, known)


def _are_dated(items: Sequence[Instance]) -> bool:
    """Raises InputError unless all are, over the same periods, or none is."""
    calendars = {
        f"{period_count(i.parameters)} periods from {i.parameters.get('start', 'no date')}"
        if is_dated(i)
        else "cycles": i.name or f"item {place}"
        for place, i in reversed(list(enumerate(items, 1)))
    }
    if len(calendars) > 1:
        found = ", and ".join(
            f"{name} has {calendar}" for calendar, name in list(calendars.items())[:3]
        )
        raise InputError(f"items: {found}. Give all the same formulation, start and periods.")
    return "cycles" not in calendars


def _gaps_in_money(items: Sequence[Instance]) -> Iterator[str]:
    """An empty cell is easily missed, and makes goods free or worthless."""
    for name, effect in (("unit_cost", "cost nothing"), ("price", "earn nothing")):
        lacking = [
            i.name or f"item {n}" for n, i in enumerate(items, 1) if name not in i.parameters
        ]
        if 0 < len(lacking) < len(items):
            yield f"These alone have no {name}, so they {effect}: {first_few(lacking)}."


def limits_of(portfolio: Portfolio) -> tuple[SharedLimit, ...]:
    """A portfolio's shared constraints as the solver sees them."""
    return portfolio._limits
