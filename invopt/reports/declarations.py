"""A formulation's declarations as tables, for `invopt describe` and the docs."""

from __future__ import annotations

from invopt.modelling.declaration import Parameter
from invopt.modelling.formulation import Formulation
from invopt.modelling.structure import Structure
from invopt.reports.document import Document, Text, TextTable, Title

_FORMS = {
    "flag": "true, false",
    "breaks": "text",
    "label": "text",
    "date": "a date",
    "weekdays": "Mon to Sun",
    "lots": "a number, or lots",
}


def of_formulation(formulation: Formulation) -> Document:
    return [
        Title(f"{formulation.name}: {formulation.summary}"),
        Text([f"Source: {formulation.source}."]),
        parameters(formulation),
        quantities(formulation),
        cases(formulation),
    ]


def _range(parameter: Parameter) -> str:
    if parameter.kind == "date" and parameter.is_several:
        return "dates"
    if parameter.kind in _FORMS:
        return _FORMS[parameter.kind]
    return ", ".join(parameter.choices) or str(parameter.range)


def _default(parameter: Parameter) -> str:
    if parameter.role != "optional":
        return "required" if parameter.role == "required" else "decided"
    if parameter.name.startswith("rented_"):
        return "as in the own store"
    return "none" if parameter.default is None else str(parameter.default).lower()


def parameters(formulation: Formulation) -> TextTable:
    rows = [
        (
            each.name,
            each.symbol,
            each.unit,
            _range(each),
            _default(each),
            formulation.meaning_of(each),
        )
        for each in formulation.declared.values()
    ]
    header = ("name", "symbol", "unit", "range", "if left out", "meaning")
    if not any(row[1] for row in rows):
        return TextTable("Parameters", header[:1] + header[2:], [row[:1] + row[2:] for row in rows])
    return TextTable("Parameters", header, rows)


def quantities(formulation: Formulation) -> TextTable:
    meanings = formulation.quantity_meanings.items()
    rows = [row for row in meanings if row[0] != "price" or "price" in formulation.declared]
    return TextTable("Quantities, each with a min_ and a max_ limit", ("name", "meaning"), rows)


def cases(formulation: Formulation) -> TextTable:
    required = [each.name for each in formulation.parameters if each.role == "required"]
    if "horizon" in required:
        names = ["1 cycle, 2 cycles and so on"]
    elif formulation.name == "general":
        names = ["one for each order of the breakpoints given, and for each cost tier"]
    else:
        structures = (
            Structure(formulation, frozenset(given), (), (), frozenset(), ())
            for given in (required, formulation.declared)
        )
        names = list({case.name: None for structure in structures for case in structure.cases})
    return TextTable("Cases", (), [(name,) for name in names or ["one case"]])
