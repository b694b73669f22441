"""Checks a portfolio's suppliers, and the items that name them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from invopt.errors import InputError, did_you_mean, first_few, shown
from invopt.modelling.expressions import names_in, parse_formula
from invopt.problems.dated import period_count
from invopt.problems.dates import checked_weekdays
from invopt.problems.instance import Instance, is_dated, is_number, model_of, supplier_name

_EXAMPLE = "as in [suppliers.farm] with order_cost = 60"
_TERMS = {
    "order_cost": "the cost of one delivery",
    "lead_time": "the time from placing an order until it arrives",
    "delivery_days": 'the weekdays on which it delivers, as in ["Mon", "Thu"]',
    "min_order_value": "the least value of a delivery",
}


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
    if key == "delivery_days":
        return checked_weekdays(value)
    if key == "lead_time" and isinstance(value, str):  # Each item converts it to its time unit.
        return value
    entries = value if isinstance(value, list) and key == "order_cost" else [value]
    if not entries or not all(is_number(each) and each >= 0 for each in entries):
        raise ValueError("is not a number of 0 or more")
    if key == "lead_time" and value % 1:
        raise ValueError("is not a whole number of periods")
    return list(map(float, value)) if entries is value else float(value)


def on_supplier_terms(item: Instance, suppliers: Mapping[str, Any]) -> Instance:
    """A dated item takes its supplier's lead time and days, unless it has its own."""
    terms, own = suppliers.get(item.supplier, {}), item.parameters
    changes = {k: terms[k] for k in ("lead_time", "delivery_days") if k in terms and k not in own}
    if not is_dated(item):
        return item
    if "delivery_days" in terms and "delivery_days" in own:
        if not (days := [day for day in own["delivery_days"] if day in terms["delivery_days"]]):
            raise InputError("delivery_days: its supplier comes on none of these. Change them.")
        changes["delivery_days"] = days
    return item.changed(**changes) if changes else item


def supply_faults(item: Instance, suppliers: Mapping[str, Any]) -> Iterator[str]:
    """Why an item cannot join its supplier's deliveries."""
    if not item.supplier:
        return
    structure, numbers = model_of(item)
    mend = "or give the item no supplier"
    if item.supplier not in suppliers:
        otherwise = f"Add it there with its order_cost, {mend}."
        advice = did_you_mean(item.supplier, suppliers, otherwise)
        yield f"supplier: {shown(item.supplier)} is not under [suppliers]. {advice}"
    terms = suppliers.get(item.supplier, {})
    if is_dated(item):
        fees, count = terms.get("order_cost"), period_count(item.parameters)
        if isinstance(fees, list) and len(fees) < count:
            yield f"its supplier's order_cost: {len(fees)} entries for {count} periods. Add more."
        return
    for key in terms:
        if key != "order_cost" or isinstance(terms[key], list):
            yield f'its supplier\'s {key} is for plans by period. Give formulation = "dated".'
    if structure.has("horizon"):
        yield f"horizon: a supplier's deliveries repeat without end. Leave it out, {mend}."
    elif "cycle_length" not in structure.decisions:
        yield f"supplier: {item.formulation} has no cycle_length to deliver by. Leave it out."
    if structure.has("discount_rate") and numbers.get("discount_rate") != 0:
        yield f"discount_rate: a supplier's deliveries are not discounted. Leave it out, {mend}."
    own = structure.formulation.own
    trees = {**own.formulas, **{f"the law of {k}": parse_formula(text) for k, text in own.laws}}
    for name, tree in trees.items():
        if "cycle_length" in names_in(tree):
            yield f"{name}: it cannot use a cycle_length that a supplier sets. Change it, {mend}."


def supplier_notes(suppliers: Mapping[str, Any], items: Sequence[Instance]) -> list[str]:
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
