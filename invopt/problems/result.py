"""What a solve returns. docs/formats.md describes each field."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from invopt.problems.instance import Instance

FORMAT = 1

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "invalid", "failed"]

_ONLY_IF_FILLED = frozenset([
    "schedule", "conflict", "data", "sku", "time_unit", "currency", "waste", "current", "usage",
    "delivery", "suppliers", "proof", "intervals",
])  # fmt: skip


class _Answer:
    __slots__ = ()

    @property
    def has_plan(self: Any) -> bool:
        """Whether its status is `optimal` or `feasible`."""
        return self.status in ("optimal", "feasible")

    def to_dict(self: Any) -> dict[str, Any]:
        """Plain data, as in `invopt solve --json`."""
        return deepcopy(as_json_data(self))


def show_in_notebooks_with(html: Callable[[Any], str]) -> None:
    """Reports lie in a higher layer, so the package hands theirs in."""
    _Answer._repr_html_ = html  # type: ignore[attr-defined]


@dataclass(slots=True)
class Result(_Answer):
    """One item's policy, or the reason why it has none."""

    name: str
    formulation: str
    status: Status
    message: str = ""
    warnings: list[str] = field(default_factory=list)
    sense: str | None = None
    objective: float | None = None
    case: str | None = None
    values: dict[str, float] = field(default_factory=dict)
    costs: dict[str, float] = field(default_factory=dict)
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    candidates: list[dict[str, Any]] = field(default_factory=list)
    schedule: list[dict[str, Any]] = field(default_factory=list)
    check: dict[str, Any] = field(default_factory=dict)
    conflict: dict[str, float | None] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    """For a row of a table, the user's own columns."""
    instance: Instance | None = field(default=None, repr=False, compare=False)
    """What was solved. Result files leave it out."""
    sku: str = ""
    time_unit: str = ""
    currency: str = ""
    waste: dict[str, Any] = field(default_factory=dict)
    """Its `units` and `cost`. `within` has its part of each cost line, and `paid_already` the
    rest, which is that of a dated plan's `stock`."""
    current: dict[str, float] = field(default_factory=dict)
    """Today's `cycle_length`, `order_quantity` and `objective`, and the `saving` against them."""
    usage: dict[str, float] = field(default_factory=dict)
    """In a portfolio, what the item uses of each shared limit."""
    delivery: dict[str, Any] = field(default_factory=dict)
    """Its `supplier`, and that it joins `every` so many deliveries; 0 if it is not stocked."""
    proof: dict[str, Any] = field(default_factory=dict)
    """The `bound` on any policy, its `status` ("proved" or "open"), and its `longest_cycle`."""
    intervals: dict[str, list[float]] = field(default_factory=dict)
    """Where demand is uncertain, the 95 % interval of each expected figure."""


def late_order(result: Result) -> float:
    """The units of today's orders that arrive after the last period, and so are in no schedule."""
    if "after_plan" in result.delivery:
        return float(sum(row["order_quantity"] for row in result.delivery["after_plan"]))
    if not result.intervals:
        return 0.0
    # A result file may lack those rows. Today's order is then a single one, listed or not.
    today = result.schedule[0]["date"] or 1
    is_listed = any(row["order_by"] == today for row in result.schedule)
    return 0.0 if is_listed else result.values["order_today"]


@dataclass(slots=True)
class PortfolioResult(_Answer):
    """The policies of items that share limits or deliveries."""

    name: str
    status: Status
    message: str = ""
    warnings: list[str] = field(default_factory=list)
    sense: str | None = None
    objective: float | None = None
    bound: float | None = None
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    items: list[Result] = field(default_factory=list, repr=False)
    time_unit: str = ""
    currency: str = ""
    suppliers: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each one's `cycle_length`, `orders_per_time` and `cost_rate`; all 0 if it never delivers.

    In a dated plan, its `deliveries` and their `cost` take the place of the cycle.
    """
    proof: dict[str, Any] = field(default_factory=dict)
    """If one was asked for: the `bound` that rests on proved items, and its `status`."""


def as_json_data(result: Result | PortfolioResult) -> dict[str, Any]:
    """The fields of a result file. It shares the result's lists and dictionaries."""
    document: dict[str, Any] = {"format": FORMAT}
    for name in result.__dataclass_fields__:
        value = getattr(result, name)
        if name != "instance" and (value or name not in _ONLY_IF_FILLED):
            document[name] = [as_json_data(item) for item in value] if name == "items" else value
    return document
