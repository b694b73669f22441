"""The flags that several commands share, and what they mean."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from invopt.errors import InputError, shown
from invopt.files import cells
from invopt.files.headers import all_parameters
from invopt.files.records import Settings

_FILES = "Reading files"

File = Annotated[Path, Argument(metavar="FILE", help="An instance, a portfolio or a table.")]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter or limit; NAME= leaves it out."),
]
Constraints = Annotated[
    list[str] | None,
    Option("--constraint", metavar="EXPR", help='Add one, as in "shelf: peak_stock <= 400".'),
]
Formulation = Annotated[
    str | None, Option(metavar="NAME", help="For the file, or for the rows that name none.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Workers = Annotated[int, Option(min=1, metavar="N", help="Local processes for a table.")]
Verify = Annotated[bool, Option("--verify", help="Simulate every item, however many.")]
Encoding = Annotated[str | None, Option(help="Such as cp1252.", rich_help_panel=_FILES)]
Sheet = Annotated[str | None, Option(help="The sheet with the items.", rich_help_panel=_FILES)]
Decimal = Annotated[
    str | None, Option(help='The decimal mark: "." or ",".', rich_help_panel=_FILES)
]
Repeated = Annotated[
    str | None, Option(metavar="first|last", help="Which of two to use.", rich_help_panel=_FILES)
]


def settings_of(
    formulation: str | None, sets: Sequence[str] | None, constraints: Sequence[str] | None
) -> Settings:
    values, named = {}, dict[str, str]()
    for each in sets or ():
        name, equals, text = (part.strip() for part in each.partition("="))
        if not equals or not name:
            raise InputError(f"--set {shown(each)} is not NAME=VALUE. Write it like price=600.")
        values[name] = _value(name, text) if text else None
    for each in constraints or ():
        labelled = re.fullmatch(r"\s*(\w+)\s*:(.*)", each, re.DOTALL)
        name, text = (labelled[1], labelled[2].strip()) if labelled else (each, each)
        if named.setdefault(name, text) != text:
            raise InputError(f'--constraint: two are called "{name}". Rename one.')
    return Settings(formulation, values, named)


def _value(name: str, text: str) -> Any:
    kind = all_parameters()[name].kind if name in all_parameters() else "number"
    if kind == "flag":
        return cells.to_flag(text)
    if kind in ("choice", "breaks"):
        return text
    if kind == "numbers" or (kind == "times" and text.startswith("[")):
        return cells.to_list(f"[{text.strip('[]')}]", ".")
    return text if "," in text else cells.to_number(text, ".", insist=True)
