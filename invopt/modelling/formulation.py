"""A formulation: its declarations and the function that builds its model; and finding one."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, cached_property, lru_cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, ClassVar

from invopt.errors import InputError, did_you_mean, shown
from invopt.modelling.cases import Case
from invopt.modelling.declaration import Parameter, Range
from invopt.modelling.expressions import names_in, parse_formula
from invopt.modelling.laws import installed
from invopt.modelling.laws.base import Law
from invopt.modelling.own import Own
from invopt.modelling.parameters import (
    CATALOGUE,
    FOR_EVERY_ITEM,
    FOR_PRICED_ITEMS,
    YIELDING,
    optional,
)
from invopt.modelling.periods import Periods
from invopt.modelling.vocabulary import BY_PERIOD, HORIZON_TOTALS, OF_DATED_PLAN, QUANTITIES


@dataclass(frozen=True, eq=False)
class Formulation:
    """One paper's model. docs/architecture.md shows how to add one."""

    name: str
    summary: str
    source: str
    parameters: Sequence[Parameter]
    cases: Callable[[Any], Sequence[Case]]
    """From an item's `Structure`, the cases to enumerate."""
    build: Callable[[Any], None]
    """Fills the `Model` of one case with its phases and costs."""
    conventions: Mapping[str, Any] = field(default_factory=dict)
    """The settings of `general` that it takes for granted. The simulator follows them."""
    refusals: Callable[[Mapping[str, Any]], Iterable[str]] = lambda given: ()
    """Faults in a combination of parameters that are each valid alone."""
    takes_laws: bool = False
    """Whether it builds on whatever laws the item has, formulas too."""
    own: Own = field(default_factory=Own)

    is_dated: ClassVar[bool] = False

    def with_own(self, own: Own) -> Formulation:
        """With the user's own decisions and formulas."""
        return _with_own(self, own) if own else self

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        """Its own parameters and decisions, and those that every item may have."""
        declared = {parameter.name: parameter for parameter in self.parameters}
        for name in (*FOR_EVERY_ITEM, *(FOR_PRICED_ITEMS if "price" in declared else ())):
            declared.setdefault(name, optional(name))
        return declared

    @cached_property
    def yielding(self) -> frozenset[str]:
        """The parameters' names that the user's own data may take instead."""
        return YIELDING

    def laws_among(self, given: Iterable[str]) -> tuple[type[Law], ...]:
        """The laws that these parameters turn on, or that its conventions take for granted."""
        usual = {name: each.default for name, each in CATALOGUE.items()}
        names = {
            *given,
            *self.conventions,
            *(n for n, v in self.defaults.items() if v != usual.get(n, v)),
        }
        laws = (law for law in installed() if law.is_rented or law.kind not in dict(self.own.laws))
        return tuple(law for law in laws if any(p.name in names for p in law.declared()))

    def features_of(self, given: Collection[str]) -> list[str]:
        """The `features` that these parameters, or the user's own laws, turn on."""
        typed = dict(self.own.laws)
        implied = {"a decay"} if "decay" in typed else set()
        if "demand" in typed and "price" in names_in(parse_formula(typed["demand"])):
            implied |= {"a price", "a response to price"}
        return [w for w, names in self.features.items() if w in implied or set(names) & set(given)]

    @cached_property
    def features(self) -> dict[str, list[str]]:
        """Words for "any of these parameters", which `needs` may use like a parameter's name."""
        prices = [name for name, parameter in self.declared.items() if parameter.sets_price]
        return {
            "a decay": self.decay_parameters,
            "a response to price": prices,
            "a price": ["price", "price_points", *prices],
        }

    @cached_property
    def defaults(self) -> dict[str, Any]:
        return {
            parameter.name: parameter.default
            for parameter in self.parameters
            if parameter.role == "optional" and parameter.default is not None
        }

    @cached_property
    def decay_parameters(self) -> list[str]:
        return [p.name for law in installed() if law.kind == "decay" for p in law.declared()]

    @cached_property
    def limitable(self) -> tuple[str, ...]:
        """The names that take a `min_` or `max_` limit."""
        decisions = [name for name, each in self.declared.items() if each.role == "decision"]
        totals = HORIZON_TOTALS if "horizon" in self.declared else {}
        return (*decisions, *self.quantities, *totals)

    @cached_property
    def quantities(self) -> tuple[str, ...]:
        """Those that each of its results has, beside the decisions."""
        return tuple(name for name in QUANTITIES if name != "price")

    @property
    def quantity_meanings(self) -> Mapping[str, str]:
        """What each quantity means, for its documentation."""
        return QUANTITIES | (HORIZON_TOTALS if "horizon" in self.declared else {})

    def meaning_of(self, parameter: Parameter) -> str:
        """What one of its parameters means, for its documentation."""
        return parameter.meaning


@dataclass(frozen=True, eq=False)
class DatedFormulation(Formulation):
    """A linear program over periods, which has no cycle and no cases."""

    is_dated: ClassVar[bool] = True
    cases: Callable[[Any], Sequence[Case]] = lambda _: ()
    build: Callable[[Any], None] = lambda _: None
    takes_laws: bool = True
    _: KW_ONLY
    build_periods: Callable[[Any, Periods], None]
    serve_in_turn: Callable[[Any, Periods], None]

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        return {parameter.name: parameter for parameter in self.parameters}

    @cached_property
    def yielding(self) -> frozenset[str]:
        return YIELDING | {"price_elasticity"}

    @cached_property
    def decay_parameters(self) -> list[str]:
        return [name for name in super().decay_parameters if name in self.declared]

    @cached_property
    def quantities(self) -> tuple[str, ...]:
        return (*BY_PERIOD, *OF_DATED_PLAN)

    @property
    def quantity_meanings(self) -> Mapping[str, str]:
        by_period = {name: f"in each period: {meaning}" for name, meaning in BY_PERIOD.items()}
        return by_period | OF_DATED_PLAN

    def meaning_of(self, parameter: Parameter) -> str:
        if parameter.kind == "times":
            return f"{parameter.meaning}; one number, or a list by period"
        if parameter.takes_working_days:
            return f'{parameter.meaning}; a number, or like "2 working days"'
        return parameter.meaning


@lru_cache(maxsize=1024)
def _with_own(base: Formulation, own: Own) -> Formulation:
    replaced = {p.name for law in installed() if law.kind in dict(own.laws) for p in law.declared()}
    parameters = [
        replace(p, role="optional") if p.name in replaced and p.role == "required" else p
        for p in base.parameters
    ]
    for name, low, high, *_ in own.decisions:
        meaning = f"a value from {low:g} to {high:g}"
        parameters.append(Parameter(name, "", meaning, Range(low, high), None, role="decision"))
    return replace(base, parameters=parameters, own=own)


@cache
def _installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="invopt.formulations")}


def formulation_names() -> list[str]:
    return sorted(_installed())


def find_formulation(name: object) -> Formulation:
    if not isinstance(name, str) or name not in _installed():
        names = formulation_names()
        advice = did_you_mean(name, names, f"Choose from {', '.join(names)}.")
        raise InputError(f"unknown formulation {shown(name)}. {advice}")
    return _load(name)


@cache
def _load(name: str) -> Formulation:
    formulation: Formulation = _installed()[name].load()
    return formulation
