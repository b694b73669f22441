"""Checks a portfolio's suppliers, and the items that name them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from invopt.errors import InputError, did_you_mean, first_few, shown
from invopt.modelling.expressions import names_in, parse_formula
from invopt.problems.instance import Instance, is_number, model_of, supplier_name

_EXAMPLE = "as in [suppliers.farm] with order_cost = 60"


def checked_suppliers(given: Any) -> dict[str, dict[str, float]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"suppliers: {shown(given)} is not a table. Give each a name, {_EXAMPLE}.")
    faults = [fault for name, terms in given.items() for fault in _term_faults(name, terms)]
    if faults:
        raise InputError(*faults)
    return {
        supplier_name(name): {"order_cost": float(terms["order_cost"])}
        for name, terms in given.items()
    }


def _term_faults(name: Any, terms: Any) -> Iterator[str]:
    place = f"supplier {shown(name)}"
    if not supplier_name(name):
        yield f"{place}: its name is empty. Give one, {_EXAMPLE}."
    if not isinstance(terms, Mapping):
        yield f"{place}: {shown(terms)} is not a table. Give its order_cost, {_EXAMPLE}."
        return
    for key in terms:
        if key != "order_cost":
            advice = did_you_mean(key, ["order_cost"], "A supplier has only an order_cost.")
            yield f"{place}: unknown key {shown(key)}. {advice}"
    if "order_cost" not in terms:
        yield f"{place}: order_cost is missing. Give the cost of one delivery."
    elif not is_number(cost := terms["order_cost"]) or cost < 0:
        yield (
            f"{place}, order_cost: {shown(cost)} is not a number of 0 or more. "
            "Give the cost of one delivery."
        )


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
    if free := [name for name in suppliers if name in named and not suppliers[name]["order_cost"]]:
        notes.append(
            f"These suppliers deliver for nothing, so each of their items keeps its own cycle: "
            f"{first_few(free)}."
        )
    return notes
