"""What a formulation declares, and how formulations are found."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from invopt.errors import InputError, did_you_mean, shown
from invopt.modelling.cases import Case
from invopt.modelling.declaration import Parameter
from invopt.modelling.laws import installed
from invopt.modelling.laws.base import Law
from invopt.modelling.parameters import CATALOGUE, FOR_EVERY_ITEM, FOR_PRICED_ITEMS, optional

if TYPE_CHECKING:
    from invopt.modelling.model import Model
    from invopt.modelling.structure import Structure


@dataclass(frozen=True, eq=False)
class Formulation:
    name: str
    summary: str
    source: str
    parameters: Sequence[Parameter]
    cases: Callable[[Structure], Sequence[Case]]
    build: Callable[[Model], None]
    conventions: Mapping[str, Any] = field(default_factory=dict)
    """The settings of `general` that it takes for granted. The simulator follows them."""
    refusals: Callable[[Mapping[str, Any]], Iterable[str]] = lambda given: ()
    """Faults in a combination of parameters that are each valid alone."""

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        """Its own parameters and decisions, and those that every item may have."""
        declared = {parameter.name: parameter for parameter in self.parameters}
        for name in (*FOR_EVERY_ITEM, *(FOR_PRICED_ITEMS if "price" in declared else ())):
            declared.setdefault(name, optional(name))
        return declared

    def laws_among(self, given: Iterable[str]) -> tuple[type[Law], ...]:
        """Those that these parameters turn on, or that its conventions take for granted."""
        usual = {name: each.default for name, each in CATALOGUE.items()}
        names = {
            *given,
            *self.conventions,
            *(n for n, v in self.defaults.items() if v != usual.get(n, v)),
        }
        return tuple(law for law in installed() if any(p.name in names for p in law.declared()))

    @cached_property
    def features(self) -> dict[str, list[str]]:
        """Words for "any of these parameters", which `needs` may use like a parameter's name."""
        decays = (p.name for law in installed() if law.kind == "decay" for p in law.declared())
        prices = [name for name, parameter in self.declared.items() if parameter.sets_price]
        return {
            "a decay": list(decays),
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
