"""What every law has: its parameters, and the little that the search must know of it.

A law's expressions are plain arithmetic. The model fills them with Pyomo objects, the simulator
with numbers, and the search with arrays that hold many items at once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self, dataclass_transform

from invopt.modelling.algebra import Expr
from invopt.modelling.declaration import Parameter, groups


def parameter(name: str, unit: str, meaning: str, *, needs: str = "", **details: Any) -> Any:
    """A field that users give under this name. Giving any of a law's own turns the law on."""
    declared = Parameter(name, unit, meaning, needs=groups(needs), **details)
    return field(default=declared.default, metadata={"name": name, "declared": declared})


def borrowed(name: str, *, default: Any = 0) -> Any:
    """A field that takes the price, or a parameter that is declared elsewhere."""
    return field(default=default, metadata={"name": name})


@dataclass_transform(frozen_default=True)
class Law:
    kind: ClassVar[str]
    is_rented: ClassVar[bool] = False
    """Whether it holds in the rented store only, in place of the other laws of its kind."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    @classmethod
    def declared(cls) -> list[Parameter]:
        own = fields(cls) if cls is not Law else ()  # type: ignore[arg-type]
        return [each.metadata["declared"] for each in own if "declared" in each.metadata]

    @classmethod
    def of(cls, value_of: Callable[[str], Any]) -> Self:
        """`value_of` gives None for what was left out."""
        values = {f.name: value_of(f.metadata["name"]) for f in fields(cls)}  # type: ignore[arg-type]
        return cls(**{name: value for name, value in values.items() if value is not None})

    @classmethod
    def has_checks(cls) -> bool:
        """Whether it has a `faults` or a `may_end` of its own. Long tables skip the others."""
        own = (vars(each) for each in cls.__mro__ if each is not Law)
        return any("faults" in each or "may_end" in each for each in own)

    @classmethod
    def faults(cls, given: Mapping[str, Any]) -> Iterable[str]:
        """Among parameters that are each valid alone."""
        return ()

    @classmethod
    def may_end(cls, given: Mapping[str, Any]) -> bool:
        """Whether, with these numbers, it may turn negative and so limit a cycle."""
        return False

    def oldest_age(self) -> Expr | None:
        """The age beyond which it does not hold; for patience, the longest wait."""
        return None

    def is_rough(self) -> bool:
        """Whether it starts like a root of the age, so that integrals need more nodes there."""
        return False

    def is_wavy(self) -> bool:
        """Whether it rises and falls, so that many cycle lengths are each a local optimum."""
        return False

    def why_unbounded(self, decision: str, is_priced: bool) -> str:
        """The reason, if this law is why "price" or "cycle_length" grows without end."""
        return ""
