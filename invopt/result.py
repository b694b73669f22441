"""What a solve returns. docs/formats.md describes each field."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from invopt.instance import Instance

FORMAT = 1

Status = Literal["optimal", "infeasible", "unbounded", "invalid", "failed"]


@dataclass(slots=True)
class Result:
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
    schedule: list[dict[str, float]] = field(default_factory=list)
    check: dict[str, Any] = field(default_factory=dict)
    conflict: dict[str, float | None] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    """For a row of a table, the user's own columns."""
    instance: Instance | None = field(default=None, repr=False, compare=False)
    """What was solved. Result files leave it out."""

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as in `invopt solve --json`."""
        return _as_dict(self, omit_if_empty=("schedule", "conflict", "data"))

    def _repr_html_(self) -> str:
        from invopt.analysis.report import notebook_html

        return notebook_html(self)


@dataclass(slots=True)
class PortfolioResult:
    """The policies of items that share limits."""

    name: str
    status: Status
    message: str = ""
    warnings: list[str] = field(default_factory=list)
    sense: str | None = None
    objective: float | None = None
    bound: float | None = None
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    items: list[Result] = field(default_factory=list, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as in `invopt solve --json`."""
        return _as_dict(self)

    def _repr_html_(self) -> str:
        from invopt.analysis.report import notebook_html

        return notebook_html(self)


def _as_dict(
    result: Result | PortfolioResult, omit_if_empty: tuple[str, ...] = ()
) -> dict[str, Any]:
    plain = {"format": FORMAT}
    for name in result.__dataclass_fields__:
        value = getattr(result, name)
        if name != "instance" and (value or name not in omit_if_empty):
            plain[name] = _copied(value)
    return plain


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_copied(each) for each in value]
    return value.to_dict() if isinstance(value, Result) else value
