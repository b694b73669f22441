"""What every description offers, and the parts that several of them share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from invopt.errors import InputError
from invopt.inputs.results import joined, named_frame, result_frame
from invopt.problems.instance import Instance
from invopt.problems.result import PortfolioResult, Result
from invopt.reports.document import (
    Beside,
    Bullets,
    Document,
    Heading,
    Plot,
    SheetDocument,
    Text,
    TextTable,
    Title,
)
from invopt.reports.text import number, rounded
from invopt.reports.totals import CostBreakdown, ItemRow, cost_lines
from invopt.reports.wording import Terms, expected, full_name

if TYPE_CHECKING:
    import pandas as pd

    from invopt.inputs.products.table import Table

_NO_COSTS = "there are no costs to draw. Give an optimal result."


@dataclass(frozen=True)
class Origin:
    """What a result does not hold of the files that it came from."""

    file_name: str = ""
    account: Sequence[str] = ()
    """How the tables were read."""
    constraints: Mapping[str, Any] = field(default_factory=dict)
    """Those stated for all the items."""
    inputs: Sequence[Mapping[str, Any]] = ()
    """Each item's parameters, for results that come without their instances."""
    table: Table | None = None
    """The table that the items were read from."""
    rows: Sequence[Result] = ()
    """A result for each row of that table, those that hold its totals too."""
    noticed: Sequence[str] = ()
    """What a reader must not miss of the reading, beyond the result's own warnings."""

    def frame_of(self, items: Sequence[Result]) -> pd.DataFrame:
        """A row for each item, beside the table's own columns if there was a table."""
        if self.table:
            return joined(self.table, [result_frame(self.rows)])
        return named_frame(items)


class Description(ABC):
    """One kind of result, in documents of several lengths."""

    @abstractmethod
    def summary(self, most_items: int | None = None) -> Document:
        """For a terminal or a notebook. A portfolio lists at most so many of its items."""

    def screens(self) -> Iterable[Document]:
        """In place of a summary that is too long for a terminal: ever shorter documents."""
        return []

    def details(self) -> Document:
        """What those screens leave out."""
        return []

    def report(self) -> Document:
        """For a page, which has room for plots, details and inputs."""
        return self.summary()

    def sheets(self) -> list[SheetDocument]:
        """For a workbook. If there are none, the workbook holds the frame."""
        return []

    @abstractmethod
    def frame(self) -> pd.DataFrame:
        """The figures at full precision, for other programs."""

    def on_order(self) -> pd.DataFrame:
        """Today's orders as rows of a stock table. Only a dated plan has them."""
        raise NotImplementedError

    def cost_breakdown(self) -> CostBreakdown:
        raise InputError(_NO_COSTS)

    def plot(self, kind: str) -> Plot:
        """What is drawn for one who asks for its "stock", "contours" or "cycles"."""
        if kind == "stock":
            raise InputError(
                "only a dated store has a plot of its whole stock. Give one of its items."
            )
        raise InputError(f"only a single item has a plot of {kind}. Give one item's result.")

    def as_row(self) -> ItemRow:
        """For a list of many items. Only the description of a single item has it."""
        raise NotImplementedError


def cost_breakdown_of(item: Result, terms: Terms) -> CostBreakdown:
    if not item.costs:
        raise InputError(_NO_COSTS)
    title = expected("costs", [item])
    return CostBreakdown(full_name(item), title, terms, cost_lines(item))


def page_title(result: Result | PortfolioResult, origin: Origin) -> Title:
    title = result.name or origin.file_name
    if isinstance(result, Result) and result.sku not in ("", title):
        return Title(title, f"{result.sku} · {result.status}")
    return Title(title, result.status)


def what_was_read(account: Sequence[str]) -> Document:
    return [Heading("What was read"), Bullets(account)] if account else []


def tables_under(heading: str, tables: Sequence[TextTable]) -> Document:
    """Nothing, if none of the tables has a row."""
    return [Heading(heading), Beside(tables)] if any(each.rows for each in tables) else []


def constraints(result: Result | PortfolioResult) -> TextTable:
    """Each constraint's slack and shadow price."""
    terms = Terms.of_cycles(result)
    rows = [
        (
            name,
            "binds" if entry["slack"] == 0 else "",
            rounded(entry["slack"], 3),
            terms.figure("objective", entry["shadow_price"]),
        )
        for name, entry in result.constraints.items()
    ]
    header = ("Constraint", "", "Room left", f"Gain per unit relaxed ({terms.unit('objective')})")
    return TextTable("Constraints", header, rows, [2, 3])


def what_binds(result: Result | PortfolioResult, terms: Terms) -> list[str]:
    """A sentence for each constraint that has a shadow price."""
    change = "raise" if result.sense == "maximize" else "lower"
    return [
        f"{name} binds. Relaxing it by one unit would {change} the {terms.goal} by "
        f"{terms.amount('objective', entry['shadow_price'])}, at the margin."
        for name, entry in result.constraints.items()
        if (entry["shadow_price"] or 0) > 0
    ]


def what_constraints_cost(result: Result | PortfolioResult) -> Document:
    if not result.constraints:
        return []
    binding = what_binds(result, Terms.of_cycles(result))
    return [
        Heading("What the constraints cost"),
        Text(binding or ["No constraint costs anything at the margin."]),
        constraints(result)._replace(title=""),
    ]


def the_check(how: str) -> Document:
    meaning = (
        "Optimal means the best local optimum over all discrete choices and starting points. "
        "What is proved beyond that, if anything, is said at the top."
    )
    return [Heading("The check"), Text([how, meaning])]


def inputs_of(instance: Instance | None) -> Document:
    """What was solved, as it was given."""
    if instance is None:
        return []
    given = {"formulation": instance.formulation, **instance.parameters, **instance.data}
    rows = [(str(name), _as_given(value)) for name, value in given.items()]
    # What stands on the right does not wrap, which a long list must.
    has_lists = any(isinstance(value, list) for value in given.values())
    parameters = TextTable("Parameters and data", (), rows, [] if has_lists else [1])
    return tables_under(
        "Inputs", [parameters, _formulas(instance), as_stated(instance.constraints)]
    )


def as_stated(constraints: Mapping[str, Any]) -> TextTable:
    rows = [
        (name, each if isinstance(each, str) else "a function")
        for name, each in constraints.items()
    ]
    return TextTable("Constraints as stated", (), rows)


def _formulas(instance: Instance) -> TextTable:
    rows = [(f"{kind} law", str(formula)) for kind, formula in instance.laws.items()]
    rows += [(f"cost of {line}", str(formula)) for line, formula in instance.costs.items()]
    for name, stated in instance.decisions.items():
        rows.append(
            (f"decision {name}", ", ".join(f"{key} {each}" for key, each in stated.items()))
        )
    return TextTable("Own laws, costs and decisions", (), rows)


def _as_given(value: Any) -> str:
    if isinstance(value, list):
        return "; ".join(map(_as_given, value))
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_as_given(each)}" for key, each in value.items())
    return number(value, 10)
