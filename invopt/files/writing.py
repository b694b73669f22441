"""Writes files whole or not at all, with users' text kept as text."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pydantic_core

from invopt.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FRAME_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".jsonl")
_FORMULA = re.compile(r"[=@\t\r]|[-+](?![0-9.,]*(e[-+]?[0-9]+)?$)")


def check_target(path: Path, suffixes: Collection[str], inputs: Iterable[Path] = ()) -> None:
    """Refuse a bad output path before any work is done."""
    if any(path.exists() and source.exists() and path.samefile(source) for source in inputs):
        raise InputError(
            f"{path}: that is the input, which is never written over. Give another name."
        )
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"{path}: cannot write this format. End the name in {', '.join(suffixes)}."
        )
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise InputError(f"{path}: {cause}. Give a file in a folder that exists.")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if all goes well."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be written ({error.strerror}). Close it, or give another path."
        ) from None
    finally:
        if scratch.exists():
            scratch.unlink()


def to_json(document: Any, indent: int | None = 2) -> str:
    """pydantic's encoder is several times as fast as the standard library's."""
    options: dict[str, Any] = {"inf_nan_mode": "null", "fallback": str, "ensure_ascii": True}
    try:
        return pydantic_core.to_json(document, indent=indent, **options).decode()
    except pydantic_core.PydanticSerializationError:  # Half a surrogate pair, which JSON allows.
        text = json.dumps(document, default=str)
        return json.dumps(json.loads(text, parse_constant=lambda _: None), indent=indent)


def write_text(path: Path, pieces: Iterable[str]) -> None:
    with atomically(path) as scratch, scratch.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(pieces)


def write_frame(path: Path, frame: pd.DataFrame) -> None:
    suffix = path.suffix.lower()
    with atomically(path) as scratch:
        if suffix == ".xlsx":
            _write_workbook(scratch, frame)
        elif suffix == ".parquet":
            _with_one_type_a_column(frame).to_parquet(scratch, index=False)
        elif suffix == ".jsonl":
            with scratch.open("w", encoding="utf-8") as file:
                file.writelines(to_json(record, None) + "\n" for record in frame_records(frame))
        else:
            with scratch.open("w", encoding="utf-8", errors="replace", newline="") as file:
                file.write(csv_text(frame, "\t" if suffix == ".tsv" else ","))


def csv_text(frame: pd.DataFrame, separator: str = ",") -> str:
    """Several times as fast as pandas' writer, which would take a tenth of a long run."""
    import pyarrow

    needs_quotes = re.compile(f'["\r\n{separator}]')

    @cache
    def field(text: str) -> str:
        # A spreadsheet would run text that starts like a formula; a leading ' marks it as text.
        text = f"'{text}" if _FORMULA.match(text) else text
        return '"' + text.replace('"', '""') + '"' if needs_quotes.search(text) else text

    def fields(column: pd.Series) -> list[str]:
        if column.dtype == float:
            return list(pyarrow.array(column).cast(pyarrow.string()).fill_null("").to_pylist())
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
    uniform = frame.copy()
    for name in frame.columns[frame.dtypes == "object"]:
        kinds = set(map(type, frame[name].dropna()))
        if len(kinds) > 1 or kinds & {list, dict, int}:
            uniform[name] = frame[name].map(lambda cell: str(_flat(cell)), na_action="ignore")
    return uniform


def _write_workbook(path: Path, frame: pd.DataFrame) -> None:
    import xlsxwriter

    if len(frame) >= 2**20:
        raise InputError(f"{len(frame):,} rows do not fit a worksheet. Write CSV or Parquet.")
    options = {
        "constant_memory": True,
        "default_date_format": "yyyy-mm-dd",
        "remove_timezone": True,
    }
    with path.open("wb") as file, xlsxwriter.Workbook(file, options) as workbook:
        sheet, bold = workbook.add_worksheet("results"), workbook.add_format({"bold": True})
        sheet.freeze_panes(1, 0)
        for column, title in enumerate(frame.columns):
            sheet.write_string(0, column, str(title), bold)
            sheet.set_column(column, column, max(len(str(title)) + 2, 12))
        for row, record in enumerate(frame_records(frame), 1):
            for column, cell in enumerate(record.values()):
                if isinstance(cell, int | float) or hasattr(cell, "strftime"):
                    sheet.write(row, column, cell)
                elif cell not in (None, ""):
                    sheet.write_string(row, column, str(_flat(cell)))
