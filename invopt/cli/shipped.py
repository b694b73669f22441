"""The commands that show what comes with the package: reproduce, describe and example."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from invopt.cli.flags import Flags
from invopt.files.examples import example_path, examples, summary_of
from invopt.files.writing import to_json
from invopt.modelling.formulation import find_formulation, formulation_names
from invopt.problems.result import FORMAT
from invopt.reports import declarations, terminal
from invopt.reports.document import Document, Note, TextTable, Title
from invopt.reports.text import number


def reproduce(flags: Flags) -> None:
    from invopt.audit.verdicts import TOLERANCES, audit

    papers = audit(flags.formulation)
    if flags.as_json:
        print(to_json({"format": FORMAT, "tolerances": TOLERANCES, "papers": papers}))
    else:
        terminal.show([block for paper in papers for block in _audit_of(paper)])


def _audit_of(paper: Mapping[str, Any]) -> Document:
    header = ("row", "printed", "yields", "optimum", "proof", "verdict", "reason")
    rows = [
        [number(row[name], 7 if name in ("yields", "optimum") else 6) for name in header]
        for row in paper["rows"]
    ]
    counts = ", ".join(f"{count} {verdict}" for verdict, count in paper["verdicts"].items())
    return [
        Title(f"{paper['formulation']}: {paper['citation']}."),
        TextTable("Rows", header, rows, numeric=(1, 2, 3)),
        Note([f"{counts}.", ""]),
    ]


def describe(flags: Flags) -> None:
    if flags.formulation is None:
        rows = [(name, find_formulation(name).summary) for name in formulation_names()]
        terminal.show([TextTable("Formulations", (), rows)])
    else:
        terminal.show(declarations.of_formulation(find_formulation(flags.formulation)))


def example(flags: Flags) -> None:
    if flags.name is None:
        rows = [(name, summary_of(path)) for name, path in examples().items()]
        terminal.show([TextTable("Examples", (), rows)])
    else:
        print(example_path(flags.name).read_text(encoding="utf-8"), end="")
