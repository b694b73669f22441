"""What differs between a cycle and a dated item when it is read, is made, or joins a portfolio.

The readers, `Instance` and `Portfolio` take these from `kind_of(formulation)`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from invopt.modelling.declaration import Parameter
from invopt.modelling.expressions import names_in, parse_formula
from invopt.modelling.formulation import Formulation, find_formulation, formulation_names
from invopt.modelling.parameters import YIELDING
from invopt.modelling.structure import SHELF_LIFE, Rule, Structure
from invopt.problems.calendars import supplier_calendar, with_plain_lead_time
from invopt.problems.constraints import keeps_shelf_life
from invopt.problems.dated import (
    LIMITS_BY_PERIOD,
    SERIES,
    dated_faults,
    is_uncertain,
    length_fault,
    period_count,
    uncertain_faults,
)
from invopt.problems.validation import accepted

Given = Mapping[str, Any]
"""An item's parameters, or a supplier's terms."""

NO_SUPPLIER = "or give the item no supplier"


class ItemKind:
    """Each step does nothing unless a kind says otherwise."""

    needed_of_all: Mapping[str, str] = {}
    """Parameters that a portfolio's items should all have or all lack, with the effect of a gap."""
    repeated_in_results: tuple[str, ...] = ()
    """Parameters that its results only repeat. In a table they stay inputs."""
    is_reported_as_store = False
    """Whether a table's rows are solved together for a page, which has the orders by supplier."""
    needs_demand = True

    @cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        """What any installed formulation of this kind accepts. Other names are the user's own."""
        installed = map(find_formulation, formulation_names())
        own = (accepted(formulation) for formulation in installed if kind_of(formulation) is self)
        return {name: parameter for names in own for name, parameter in names.items()}

    def required_parameters(self, formulation: Formulation, given: Collection[str]) -> list[str]:
        """Those that an item must have, if it has the `given` ones."""
        return [each.name for each in formulation.parameters if each.role == "required"]

    def implied_parameters(self, formulation: Formulation, given: Given) -> Given:
        return {}

    def implied_rules(self, given: Given, rules: Sequence[Rule]) -> list[Rule]:
        return []

    def parameter_faults(self, formulation: Formulation, given: Given) -> Iterable[str]:
        """Among parameters that are each valid alone."""
        return ()

    def rule_faults(self, given: Given, rules: Sequence[Rule]) -> Iterable[str]:
        return ()

    def in_structure(self, given: Given) -> Given:
        """The parameters that shape its model, or are numbers in it."""
        return given

    def series_names(self, given: Given) -> list[str]:
        """The data that its constraints may name, and that differ by period."""
        return []

    def list_fault(self, values: Sequence[float], given: Given) -> str:
        """Why a list of the user's own cannot be its numbers by period. Empty if it can."""
        return 'a list by period is for a dated plan. Give one number, or formulation = "dated".'

    def calendar(self, given: Given) -> str:
        """In words. The items of a portfolio must agree on it."""
        raise NotImplementedError

    def taken_from_supplier(self, given: Given, terms: Given) -> Given:
        """The parameters that its supplier's terms change."""
        return {}

    def supply_faults(
        self, structure: Structure, numbers: Given, given: Given, terms: Given
    ) -> Iterable[str]:
        """Why it cannot join the deliveries of a supplier with these terms."""
        return ()


class _CycleKind(ItemKind):
    def implied_parameters(self, formulation: Formulation, given: Given) -> Given:
        """Lost sales need no backorder_cost where nobody waits."""
        if "backorder_cost" in given or given.get("backlog_fraction") or not formulation.takes_laws:
            return {}
        if given.get("lost_sale_cost") or "backlog_fraction" in given:
            return {"backorder_cost": 0.0, "backlog_fraction": 0.0}
        return {}

    def implied_rules(self, given: Given, rules: Sequence[Rule]) -> list[Rule]:
        # Stated twice, a limit would have no shadow price.
        if "shelf_life" in given and not any(map(keeps_shelf_life, rules)):
            return [SHELF_LIFE]
        return []

    def calendar(self, given: Given) -> str:
        return "cycles"

    def supply_faults(
        self, structure: Structure, numbers: Given, given: Given, terms: Given
    ) -> Iterator[str]:
        formulation, mend = structure.formulation, NO_SUPPLIER
        for key in terms:
            if key != "order_cost" or isinstance(terms[key], list):
                yield f'its supplier\'s {key} is for plans by period. Give formulation = "dated".'
        if structure.has("horizon"):
            yield f"horizon: a supplier's deliveries repeat without end. Leave it out, {mend}."
        elif "cycle_length" not in structure.decisions:
            yield f"supplier: {formulation.name} has no cycle_length to deliver by. Leave it out."
        if structure.has("discount_rate") and numbers.get("discount_rate") != 0:
            yield (
                f"discount_rate: a supplier's deliveries are not discounted. Leave it out, {mend}."
            )
        laws = {f"the law of {kind}": parse_formula(text) for kind, text in formulation.own.laws}
        for name, tree in (formulation.own.formulas | laws).items():
            if "cycle_length" in names_in(tree):
                yield (
                    f"{name}: it cannot use a cycle_length that a supplier sets. Change it, {mend}."
                )


class _DatedKind(ItemKind):
    needed_of_all: Mapping[str, str] = {"unit_cost": "cost nothing", "price": "earn nothing"}
    repeated_in_results = ("periods",)
    is_reported_as_store = True
    needs_demand = False

    @cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        """Also a cycle's, so that they are refused, apart from those that may be a user's data."""
        of_cycles = {n: each for n, each in CYCLE_KIND.parameters.items() if n not in YIELDING}
        return {**of_cycles, **super().parameters}

    def required_parameters(self, formulation: Formulation, given: Collection[str]) -> list[str]:
        if "demand" in given:
            return []
        return ["demand_rate"] if is_uncertain(given) else ["demand_rate", "periods"]

    def parameter_faults(self, formulation: Formulation, given: Given) -> Iterable[str]:
        return dated_faults(formulation, given)

    def rule_faults(self, given: Given, rules: Sequence[Rule]) -> Iterable[str]:
        return uncertain_faults(with_plain_lead_time(given), rules)

    def in_structure(self, given: Given) -> Given:
        plain = with_plain_lead_time(given)
        return {k: v for k, v in plain.items() if not isinstance(v, list) and k != "start"}

    def series_names(self, given: Given) -> list[str]:
        names = (*SERIES, *LIMITS_BY_PERIOD)
        return ["demand", *(name for name in names if isinstance(given.get(name), list))]

    def list_fault(self, values: Sequence[float], given: Given) -> str:
        return length_fault(values, given)

    def calendar(self, given: Given) -> str:
        return f"{period_count(given)} periods from {given.get('start', 'no date')}"

    def taken_from_supplier(self, given: Given, terms: Given) -> Given:
        return supplier_calendar(given, terms)

    def supply_faults(
        self, structure: Structure, numbers: Given, given: Given, terms: Given
    ) -> Iterator[str]:
        fees, count = terms.get("order_cost"), period_count(given)
        if isinstance(fees, list) and len(fees) < count:
            yield f"its supplier's order_cost: {len(fees)} entries for {count} periods. Add more."


CYCLE_KIND, DATED_KIND = _CycleKind(), _DatedKind()


def kind_of(formulation: Formulation) -> ItemKind:
    return DATED_KIND if formulation.is_dated else CYCLE_KIND


def kind_named(formulation: Any) -> ItemKind:
    """The kind for a name as a user gave it. Without a known one, items are read as cycles."""
    if formulation in formulation_names():
        return kind_of(find_formulation(formulation))
    return CYCLE_KIND
