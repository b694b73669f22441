"""Writes files whole or not at all, with users' text kept as text."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pydantic_core

from invopt.errors import InputError
from invopt.files.guard import note_output
from invopt.files.replacing import atomically, writable_target

if TYPE_CHECKING:
    import pandas as pd

FRAME_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".jsonl")
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
PAGE_SUFFIXES = (".html", ".htm")
_ARROW_EXPONENT_FROM = 1e10
_FORMULA = re.compile(r"[=@\t\r]|[-+](?![0-9.,]*(e[-+]?[0-9]+)?$)")


def check_target(path: Path | None, suffixes: Collection[str]) -> None:
    """Refuse a bad output path before any work is done, and later any input that is this file."""
    if path is None:
        return
    writable_target(path)
    note_output(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"{path}: cannot write this format. End the name in {', '.join(suffixes)}."
        )


def to_json(document: Any, indent: int | None = 2) -> str:
    """With null for NaN and infinity. pydantic is several times as fast as the standard library."""
    options: dict[str, Any] = {"inf_nan_mode": "null", "fallback": str, "ensure_ascii": True}
    try:
        return pydantic_core.to_json(document, indent=indent, **options).decode()
    except pydantic_core.PydanticSerializationError:  # Half a surrogate pair, which JSON allows.
        text = json.dumps(document, default=str)
        return json.dumps(json.loads(text, parse_constant=lambda _: None), indent=indent)


def write_text(path: Path, pieces: Iterable[str]) -> None:
    with atomically(path) as scratch, scratch.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(pieces)


def write_frame(path: Path, frame: pd.DataFrame, *, is_input: bool = False) -> None:
    """In the format that the name ends in, which is one of `FRAME_SUFFIXES`.

    `is_input` says that invopt will read it again, and must find its names as they were.
    """
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        from invopt.files.workbooks.writing import data_sheet, write_workbook

        write_workbook(path, [data_sheet(frame, path)])
        return
    with atomically(path) as scratch:
        if suffix == ".parquet":
            # Written by Python, whose errors keep their cause.
            scratch.write_bytes(_with_one_type_a_column(frame).to_parquet(index=False))
        elif suffix == ".jsonl":
            with scratch.open("w", encoding="utf-8") as file:
                file.writelines(to_json(record, None) + "\n" for record in frame_records(frame))
        else:
            with scratch.open("w", encoding="utf-8", errors="replace", newline="") as file:
                # A reader would take a ' for part of a name, but skips a space.
                separator, text_mark = "\t" if suffix == ".tsv" else ",", " " if is_input else "'"
                file.write(csv_text(frame, separator, text_mark))


def csv_text(frame: pd.DataFrame, separator: str = ",", text_mark: str = "'") -> str:
    """The frame as CSV. pandas' writer is several times as slow: a tenth of a long run."""
    import pyarrow

    from invopt.files.workbooks.sheet_columns import EXACT_FLOATS

    needs_quotes = re.compile(f'["\r\n{separator}]|^ ')

    @cache
    def field(text: str) -> str:
        # A spreadsheet would run text that starts like a formula, so a mark goes before it.
        text = text_mark + text if _FORMULA.match(text) else text
        return '"' + text.replace('"', '""') + '"' if needs_quotes.search(text) else text

    def fields(column: pd.Series) -> list[str]:
        if column.dtype == float:
            texts = list(pyarrow.array(column).cast(pyarrow.string()).fill_null("").to_pylist())
            # Arrow gives a long whole number an exponent, which spoils a code.
            values = column.to_numpy()
            is_long = (abs(values) >= _ARROW_EXPONENT_FROM) & (abs(values) < EXACT_FLOATS)
            for row in is_long.nonzero()[0]:
                texts[row] = str(values[row]).removesuffix(".0")
            return texts
        cells = zip(column.tolist(), column.isna().tolist(), strict=True)
        return ["" if is_empty else field(str(_flat(cell))) for cell, is_empty in cells]

    columns = [[field(str(name)), *fields(frame[name])] for name in frame]
    return "\n".join(map(separator.join, zip(*columns, strict=True))) + "\n"


def frame_records(frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """The rows, with None for what is missing."""
    for first in range(0, len(frame), 5000):
        part = frame.iloc[first : first + 5000].replace([float("inf"), -float("inf")], None)
        yield from part.astype(object).where(part.notna(), None).to_dict("records")


def _flat(cell: Any) -> Any:
    return "; ".join(map(str, cell)) if isinstance(cell, list) else cell


def _with_one_type_a_column(frame: pd.DataFrame) -> pd.DataFrame:
    """Parquet has no column of mixed types, so such a column becomes text."""
    uniform = frame.copy()
    for name in frame.columns[frame.dtypes == "object"]:
        kinds = set(map(type, frame[name].dropna()))
        if len(kinds) > 1 or kinds & {list, dict, int}:
            uniform[name] = frame[name].map(lambda cell: str(_flat(cell)), na_action="ignore")
    return uniform
