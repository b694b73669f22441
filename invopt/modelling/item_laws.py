"""The laws that hold for one item, with each kind combined into one."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any

from invopt.modelling.algebra import Expr, product, total
from invopt.modelling.expressions import as_function, names_in
from invopt.modelling.laws import BUILT_IN, CostLaw, DecayLaw, DemandLaw, PatienceLaw
from invopt.modelling.laws.base import Law
from invopt.modelling.laws.costs import Order
from invopt.modelling.laws.formulas import TIMES, TYPED, Formula, margins
from invopt.modelling.quadrature import Instant
from invopt.modelling.structure import Structure


class _Several:
    parts: Any

    def is_rough(self) -> bool:
        return any(part.is_rough() for part in self.parts)


class _Demands(_Several, DemandLaw):
    parts: Any = ()

    def __call__(self, at: Instant) -> Expr:
        return product(*(part(at) for part in self.parts))

    def per_stock(self) -> Expr:
        return total(part.per_stock() for part in self.parts)

    def limits(self, end: Instant, may_end: bool) -> Iterable[Any]:
        return (limit for part in self.parts for limit in part.limits(end, may_end))


class _Hazards(_Several, DecayLaw):
    parts: Any = ()

    def hazard(self, age: Expr) -> Expr:
        return total(part.hazard(age) for part in self.parts)

    def exposure(self, age: Expr) -> Expr | None:
        return total(part.exposure(age) for part in self.parts) if self.has_closed_form() else None

    def has_closed_form(self) -> bool:
        return all(part.has_closed_form() for part in self.parts)


class _Shares(_Several, PatienceLaw):
    parts: Any = ()

    def __call__(self, wait: Expr) -> Expr:
        return product(*(part(wait) for part in self.parts))

    def is_steady(self) -> bool:
        return not self.parts


class Laws:
    """`number` gives each parameter's value: a Pyomo object, a number, or a column of items."""

    def __init__(
        self,
        structure: Structure,
        number: Callable[[str], Expr],
        price: Expr,
        cycle_length: Expr | None = None,
        *,
        rented: bool = False,
    ) -> None:
        self.structure, self.number, self.price, self.is_rented = structure, number, price, rented
        self.cycle_length, start = cycle_length, self.value_of("decay_start")
        laws = [law.of(self.value_of) for law in structure.laws if rented or not law.is_rented]
        for kind, text in structure.formulation.own.laws:
            formula = Formula(text, self._named, knows_cycle=cycle_length is not None)
            shared = {"start": start} if kind == "decay" and start is not None else {}
            laws.append(TYPED[kind](formula, **shared))
        replaced = {law.kind for law in laws if law.is_rented}
        self.all: list[Law] = [law for law in laws if law.is_rented or law.kind not in replaced]
        self.costs = [law for law in self.all if isinstance(law, CostLaw)]
        self.demand: DemandLaw = self._combined(DemandLaw, _Demands)
        self.patience: PatienceLaw = self._combined(PatienceLaw, _Shares)
        self.decay: DecayLaw = self._combined(
            DecayLaw, _Hazards, start=0 if start is None else start
        )

    def _combined(self, kind: type, several: type, **shared: Expr) -> Any:
        parts = [law for law in self.all if isinstance(law, kind)]
        return parts[0] if len(parts) == 1 else several(parts, **shared)

    def _named(self, name: str) -> Expr:
        """What a name in a formula stands for."""
        if name == "pi" and name not in self.structure.numbers:
            return math.pi
        special = {"price": self.price, "cycle_length": self.cycle_length}
        return special[name] if name in special else self.number(name)

    def value_of(self, name: str) -> Expr | None:
        if name == "price":
            return self.price
        if name in self.structure.numbers and self.structure.has(name):
            return self.number(name)
        return self.structure.settings.get(name)

    @cached_property
    def rented(self) -> Laws:
        """Those of the rented store."""
        return Laws(self.structure, self.number, self.price, self.cycle_length, rented=True)

    def order(self, quantity: Expr, stockout: Instant, unit_cost: Expr | None = None) -> Order:
        """Without a `unit_cost`, the order is at the list price."""
        unit_cost = self.value_of("unit_cost") if unit_cost is None else unit_cost
        unit_cost = 0 if unit_cost is None else unit_cost
        value = self.price if self.value_of("stock_valued_at") == "price" else unit_cost
        return Order(self.price, unit_cost, value, quantity, stockout)

    def lines(self, flow: str) -> Iterator[tuple[str, Callable[..., Expr]]]:
        """For each law that prices this flow: its line of the breakdown, and that method."""
        for law in self.costs:
            if law.prices(flow):
                is_rent = self.is_rented and law.line == "holding"
                yield "rented_holding" if is_rent else law.line, getattr(law, flow)

    def cost(self, flow: str, *arguments: Any) -> Expr:
        """What all the laws together charge."""
        return total(method(*arguments) for _, method in self.lines(flow))


def with_decisions(
    structure: Structure, numbers: Mapping[str, Any], decided: Mapping[str, Any]
) -> Mapping[str, Any]:
    """An item's numbers, at these values of its own decisions. Those that it fixes stay."""
    own = structure.formulation.own
    if not own.decisions:
        return numbers
    known = {"pi": math.pi, **{each.name: decided[each.name] for each in own.decisions}, **numbers}
    for name in (name for name in own.formulas if name in own.decided):
        known[name] = as_function(own.formulas[name], known.__getitem__, ())({})
    return known


def sampled_margins(structure: Structure, text: str) -> list[ast.expr]:
    """A formula's margins that only data and the age decide. Sampling finds where they end."""
    others = structure.varying | ({"time"} if structure.has("horizon") else set())
    every = ((each, set(names_in(each))) for each in margins(text, structure.unsure))
    return [each for each, names in every if names & TIMES and not names & others]


def ends_by_sampling(law: Law) -> bool:
    """Whether it is another package's law that may turn negative at an age that data decide."""
    is_priced = any(each.metadata.get("name") == "price" for each in fields(law))  # type: ignore[arg-type]
    is_foreign = type(law) not in BUILT_IN and not hasattr(law, "formula")
    return is_foreign and law.kind in ("demand", "decay", "patience") and not is_priced
