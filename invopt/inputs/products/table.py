"""A table of items: one row each, with its parameters and the user's own columns."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from invopt.inputs.items import Record
from invopt.inputs.products.fitted import fit_warnings
from invopt.modelling.units import Unit
from invopt.problems.instance import Instance
from invopt.problems.kinds import ItemKind, kind_named
from invopt.problems.result import Result


class OutputColumn(NamedTuple):
    """A column of the input, as the output repeats it."""

    heading: str
    cells: list[Any]
    typed: list[Any] | None = None
    """For one of the user's own columns, the cells as they were typed."""


@dataclass
class Table:
    """Each list of cells has an entry for each row. An empty cell is None."""

    file: str
    """Empty for a frame."""
    row_numbers: list[int]
    labels: dict[str, list[Any]]
    """Any of "name", "sku", "formulation" and "supplier"."""
    parameters: dict[str, list[Any]]
    data: dict[str, list[Any]]
    """The user's own columns that constraints name, with their numbers read."""
    columns: list[OutputColumn]
    faults: dict[int, str] = field(default_factory=dict)
    remarks: dict[int, str] = field(default_factory=dict)
    """Warnings about single rows."""
    totals: set[int] = field(default_factory=set)
    """The rows that add up others, or only head them. Each has a fault that says so."""
    warnings: list[str] = field(default_factory=list)
    """About the whole table. Every row's result repeats them."""
    account: list[str] = field(default_factory=list)
    decisions: Collection[str] = ()
    lacks: str = ""
    """A message, if no row can be solved for want of a column."""
    formulation: Any = None
    """The one that it was read under."""
    units: list[tuple[str, Unit]] = field(default_factory=list)
    """Of the parameters' columns."""
    fitted: dict[str, list[Any]] = field(default_factory=dict)
    """What `fit` says of the records behind each row."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def kind(self) -> ItemKind:
        return kind_named(self.formulation)

    def product_rows(self) -> list[int]:
        """The places of the rows that are neither totals nor headings."""
        return [row for row in range(len(self)) if row not in self.totals]

    def part(self, rows: Sequence[int]) -> Table:
        """Some of the rows, with what solving them takes."""

        def taken(columns: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
            return {key: [cells[row] for row in rows] for key, cells in columns.items()}

        def renumbered(texts: Mapping[int, str]) -> dict[int, str]:
            return {place: texts[row] for place, row in enumerate(rows) if row in texts}

        own = taken({column.heading: column.typed for column in self.columns if column.typed})
        return replace(
            self,
            row_numbers=[self.row_numbers[row] for row in rows],
            labels=taken(self.labels),
            parameters=taken(self.parameters),
            data=taken(self.data),
            fitted=taken(self.fitted),
            columns=[OutputColumn(heading, [], typed) for heading, typed in own.items()],
            faults=renumbered(self.faults),
            remarks=renumbered(self.remarks),
        )

    def records(self, rows: Iterable[int]) -> Iterator[Record]:
        """The items of these rows, one at a time."""
        names, formulations = self.labels.get("name"), self.labels.get("formulation")
        parameters, suppliers = self.parameters.items(), self.labels.get("supplier")
        for row in rows:
            name, position = names[row] if names else "", f"row {self.row_numbers[row]}"
            yield Record(
                position=f"{position} ({name})" if name else position,
                name=name,
                formulation=formulations[row] if formulations else None,
                parameters={key: each[row] for key, each in parameters if each[row] is not None},
                data={key: each[row] for key, each in self.data.items() if each[row] is not None},
                supplier=suppliers[row] if suppliers else None,
                fault=self.faults.get(row, ""),
                file=self.file,
            )

    def fit_warnings(self, row: int, item: Instance, price: float | None = None) -> list[str]:
        """Where a row's item, or the `price` chosen for it, is far from what was fitted."""
        cells = {key: each[row] for key, each in self.fitted.items()}
        return fit_warnings(cells, item, price) if cells else []

    def annotate(self, result: Result, row: int, *, with_data: bool = True) -> None:
        """Give a row's result its code, its remarks and the user's own cells."""
        if "sku" in self.labels:
            result.sku = self.labels["sku"][row]
        if row in self.remarks:
            result.warnings.append(self.remarks[row])
        if result.instance:
            result.warnings += self.fit_warnings(row, result.instance, result.values.get("price"))
        if with_data:
            result.data = {each.heading: each.typed[row] for each in self.columns if each.typed}
