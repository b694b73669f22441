"""Items that are planned together, because they share limits or suppliers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from invopt.errors import InputError, did_you_mean, first_few, shown, some_of
from invopt.modelling.expressions import Statement, constant_value, names_in, parse
from invopt.modelling.parameters import DATED
from invopt.modelling.structure import Constraint
from invopt.problems.constraints import list_fault_in, unknown_in_constraint
from invopt.problems.dates import checked_dates, checked_weekdays
from invopt.problems.instance import (
    Constraints,
    Instance,
    is_dated,
    is_number,
    labels_of,
    model_of,
    named_constraints,
    numbers_in,
    rebuilt,
    series_names,
    supplier_name,
)
from invopt.problems.kinds import NO_SUPPLIER, ItemKind, kind_of
from invopt.problems.shared_limits import SharedLimit, names_shared, shared_limits
from invopt.problems.validation import accepted

_EXAMPLE = "as in [suppliers.farm] with order_cost = 60"
_TERMS = {
    "order_cost": "the cost of one delivery",
    "lead_time": "the time from placing an order until it arrives",
    "delivery_days": 'the weekdays on which it delivers, as in ["Mon", "Thu"]',
    **{name: DATED[name].meaning for name in ("order_days", "closed_dates")},
    "min_order_value": "the least value of a delivery",
}


class Portfolio:
    """Items of any formulations, with the summed `profit_rate` or `cost_rate` as objective.

    Args:
        items: The instances, each with its own constraints and discrete choices.
        constraints: One with `sum(...)` is shared. One without holds for each item.
        data: Constants for the constraints. An item's own value comes first. For dated items,
            one may be a list by period.
        name: A label for results.
        suppliers: By name, each with the `order_cost` of one delivery. The items that name a
            supplier are ordered at whole multiples of its one cycle. For dated items it may
            also have `lead_time`, `order_days`, `delivery_days`, `closed_dates` and
            `min_order_value`.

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
                    lists = _lists_in(parse(statement), self.data, members[0])
                    limits += shared_limits(key, parse(statement), known, lists)
                else:
                    for_each[key] = statement
            except InputError as error:
                faults.append(f"constraint {shown(key)}: {error}")
        self._limits = tuple(limits)
        self.suppliers = checked_suppliers(suppliers)

        members = [_with_listed_supplier(item, self.suppliers) for item in members]
        for place, item in enumerate(members):
            label = f"item {place + 1}" + (f" ({item.name})" if item.name else "")
            try:
                members[place] = _on_supplier_terms(self._joined(item, for_each), self.suppliers)
                faults += (f"{label}: {fault}" for fault in self._usage_faults(members[place]))
                faults += (f"{label}: {fault}" for fault in _supply_faults(item, self.suppliers))
            except InputError as error:
                faults += error.within(label).faults
        if faults:
            raise InputError(*some_of(faults))
        self.items = tuple(members)
        _check_one_calendar(members)
        self.is_dated = is_dated(members[0])
        self.notes += _gaps_in_money(members)
        self.notes += _supplier_notes(self.suppliers, members)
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
        self.time_unit = "".join(time_units)
        self.currency = currencies[0] if len(currencies) == 1 else ""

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
        lists = [name for name, value in item.data.items() if numbers_in(value)]
        for limit in self._limits:
            if fault := list_fault_in(sorted(names_shared([limit])), lists):
                yield f'constraint "{limit.name}": {fault}'
            for _, tree in limit.usage:
                unknown = [
                    name
                    for name in names_in(tree)
                    if name not in (*structure.quantities, *series_names(item))
                    and not is_number(known.get(name))
                ]
                for name in unknown:
                    if values := numbers_in(item.data.get(name)):
                        fault = f'data "{name}": {_kind(item).list_fault(values, item.parameters)}'
                    else:
                        fault = unknown_in_constraint(name, structure, [*numbers, *item.data])
                    yield f'constraint "{limit.name}": {fault}'
                if not unknown:
                    constant_value(tree, known)


def _kind(item: Instance) -> ItemKind:
    return kind_of(model_of(item)[0].formulation)


def _lists_in(
    statement: Statement, data: Mapping[str, Any], item: Instance
) -> dict[str, list[float]]:
    """The lists of the data that a shared constraint names. They must suit this item's periods."""
    lists = {name: values for name in statement.names if (values := numbers_in(data.get(name)))}
    for name, values in lists.items():
        if fault := _kind(item).list_fault(values, item.parameters):
            raise InputError(f'data "{name}": {fault}')
    if fault := list_fault_in(statement.names, lists):
        raise InputError(fault)
    return lists


def _check_one_calendar(items: Sequence[Instance]) -> None:
    calendars = {
        _kind(item).calendar(item.parameters): item.name or f"item {place}"
        for place, item in reversed(list(enumerate(items, 1)))
    }
    if len(calendars) > 1:
        found = ", and ".join(
            f"{name} has {calendar}" for calendar, name in list(calendars.items())[:3]
        )
        raise InputError(f"items: {found}. Give all the same formulation, start and periods.")


def _gaps_in_money(items: Sequence[Instance]) -> Iterator[str]:
    """An empty cell is easily missed, and makes goods free or worthless."""
    for name, effect in _kind(items[0]).needed_of_all.items():
        lacking = [
            i.name or f"item {n}" for n, i in enumerate(items, 1) if name not in i.parameters
        ]
        if 0 < len(lacking) < len(items):
            yield f"These alone have no {name}, so they {effect}: {first_few(lacking)}."


def limits_of(portfolio: Portfolio) -> tuple[SharedLimit, ...]:
    """A portfolio's shared constraints as the solver sees them."""
    return portfolio._limits


def checked_suppliers(given: Any) -> dict[str, dict[str, Any]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"suppliers: {shown(given)} is not a table. Give each a name, {_EXAMPLE}.")
    suppliers, faults = {}, list[str]()
    for name, terms in given.items():
        try:
            suppliers[supplier_name(name)] = _checked_terms(name, terms)
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*faults)
    return suppliers


def _checked_terms(name: Any, terms: Any) -> dict[str, Any]:
    place, checked, faults = f"supplier {shown(name)}", dict[str, Any](), []
    if not supplier_name(name):
        faults.append(f"{place}: its name is empty. Give one, {_EXAMPLE}.")
    if not isinstance(terms, Mapping):
        raise InputError(
            f"{place}: {shown(terms)} is not a table. Give its order_cost, {_EXAMPLE}."
        )
    if not terms.keys() & _TERMS:
        faults.append(f"{place}: order_cost is missing. Give {_TERMS['order_cost']}.")
    for key, value in terms.items():
        if key not in _TERMS:
            advice = did_you_mean(key, _TERMS, f"A supplier has {', '.join(_TERMS)}.")
            faults.append(f"{place}: unknown key {shown(key)}. {advice}")
            continue
        try:
            checked[key] = _checked_term(key, value)
        except ValueError as error:
            faults.append(f"{place}, {key}: {shown(value)} {error}. Give {_TERMS[key]}.")
    if faults:
        raise InputError(*faults)
    return checked


def _checked_term(key: str, value: Any) -> Any:
    if key in ("delivery_days", "order_days"):
        return checked_weekdays(value)
    if key == "closed_dates":
        return checked_dates(value)
    if key == "lead_time" and isinstance(value, str):  # Each item converts it to its time unit.
        return value
    entries = value if isinstance(value, list) and key == "order_cost" else [value]
    if not entries or not all(is_number(each) and each >= 0 for each in entries):
        raise ValueError("is not a number of 0 or more")
    if key == "lead_time" and value % 1:
        raise ValueError("is not a whole number of periods")
    return list(map(float, value)) if entries is value else float(value)


def _with_listed_supplier(item: Instance, suppliers: Mapping[str, Any]) -> Instance:
    """The item with its supplier spelled as in the list, whatever its own case and spacing."""
    if not item.supplier or item.supplier in suppliers:
        return item
    words = item.supplier.casefold().split()
    alike = [name for name in suppliers if name.casefold().split() == words]
    return rebuilt(item, supplier=alike[0]) if len(alike) == 1 else item


def _on_supplier_terms(item: Instance, suppliers: Mapping[str, Any]) -> Instance:
    taken = _kind(item).taken_from_supplier(item.parameters, suppliers.get(item.supplier, {}))
    return item.changed(**taken) if taken else item


def _supply_faults(item: Instance, suppliers: Mapping[str, Any]) -> Iterator[str]:
    """Why an item cannot join its supplier's deliveries."""
    if not item.supplier:
        return
    if item.supplier not in suppliers:
        otherwise = f"Add it there with its order_cost, {NO_SUPPLIER}."
        advice = did_you_mean(item.supplier, suppliers, otherwise)
        yield f"supplier: {shown(item.supplier)} is not under [suppliers]. {advice}"
    terms = suppliers.get(item.supplier, {})
    yield from _kind(item).supply_faults(*model_of(item), item.parameters, terms)


def _supplier_notes(suppliers: Mapping[str, Any], items: Sequence[Instance]) -> list[str]:
    named = {item.supplier for item in items}
    if suppliers and named.isdisjoint(suppliers):
        raise InputError(
            "suppliers: no item names one. Give each item its supplier, beside its name or in a "
            "column."
        )
    notes = []
    if unused := [name for name in suppliers if name not in named]:
        notes.append(f"No item names these suppliers, so they never deliver: {first_few(unused)}.")
    if free := [
        name for name in suppliers if name in named and suppliers[name] == {"order_cost": 0}
    ]:
        notes.append(
            f"These suppliers deliver for nothing, so each of their items keeps its own cycle: "
            f"{first_few(free)}."
        )
    return notes
