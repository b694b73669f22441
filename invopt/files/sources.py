"""Finds the format of a file or of standard input, and gives its bytes to the right reader."""

from __future__ import annotations

import io
import json
import re
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.files.delimited import SEPARATORS, read_csv
from invopt.files.documents import parse_json
from invopt.files.grids import (
    WORKBOOK_SUFFIXES,
    Grid,
    Recogniser,
    check_size,
    check_unpacked_size,
    within_memory,
)
from invopt.files.text import STANDARD_INPUT, beginning, count_lines, decode, lines_of, read_bytes

# An instance has one of these keys at its top level, wherever its other lines stand.
_KEY = r"""["']?(formulation|parameters|items)["']?"""
_TOML = re.compile(rf"^[ \t]*(\[\[? *{_KEY} *[].]|{_KEY}(\.\w+)? *=)", re.MULTILINE)
_YAML = re.compile(rf"^{_KEY} *:(\s|$)", re.MULTILINE)


def read_grid(
    path: Path, recognise: Recogniser, encoding: str | None, sheet: str | None, notes: list[str]
) -> Grid:
    """The content decides the format where it can, because endings lie."""
    return within_memory(lambda: _read_grid(path, recognise, encoding, sheet, notes))


def suffix_of(path: Path) -> str:
    """The ending in lower case; for standard input, the ending that its content shows."""
    if path != STANDARD_INPUT:
        return path.suffix.lower()
    content = within_memory(lambda: read_bytes(path))
    return binary_suffix(content) or _text_suffix(beginning(content))


def _read_grid(
    path: Path, recognise: Recogniser, encoding: str | None, sheet: str | None, notes: list[str]
) -> Grid:
    content = read_bytes(path)
    suffix = binary_suffix(content) or suffix_of(path)
    if suffix in WORKBOOK_SUFFIXES and _is_delimited_text(content):
        notes.append(f"it is text, although its name ends in {suffix}, and was read as CSV.")
    elif suffix in (*WORKBOOK_SUFFIXES, ".xlsb"):
        from invopt.files.workbooks.reading import read_workbook

        return read_workbook(content, suffix, recognise, sheet)
    if sheet is not None:
        raise InputError("it is not a workbook, so it has no sheets. Leave --sheet out.")
    if suffix == ".parquet":
        return _read_parquet(content)
    text = decode(content, encoding, notes)
    del content
    return _read_json_lines(text) if suffix in (".jsonl", ".ndjson") else read_csv(text, recognise)


def _is_delimited_text(content: bytes) -> bool:
    """Many programs export text or a web page under the ending .xls."""
    text = beginning(content).rstrip("\0")
    if text.lstrip().startswith(("<", "MIME-Version:")):
        raise InputError(
            "it is a web page or XML, whatever its ending says. "
            "Open it in a spreadsheet, and save it as xlsx."
        )
    return "\0" not in text and any(separator in text for separator in SEPARATORS)


def binary_suffix(content: bytes) -> str | None:
    if content.startswith(b"PK\x03\x04"):
        # A zip archive lists its members at its end.
        members = content[-1_000_000:]
        if b"xl/workbook.bin" in members:
            return ".xlsb"
        if b"xl/workbook.xml" in members:
            return ".xlsx"
        return ".ods" if b"META-INF/manifest.xml" in members else None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return ".xls"
    return ".parquet" if content.startswith(b"PAR1") and b"\0" in content[-8:] else None


def _text_suffix(text: str) -> str:
    text = text.strip()
    if text.startswith("{"):
        first_line, _, rest = text.partition("\n")
        try:
            keys = json.loads(first_line).keys()
        except (ValueError, RecursionError):
            return ".json"
        return ".jsonl" if rest or not keys & {"parameters", "items"} else ".json"
    if _TOML.search(text):
        return ".toml"
    # "items: 12" may also be a title above a table, which has no other line like it.
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] not in "#-"]
    if _YAML.search(text) and 2 * sum(":" in line for line in lines) > len(lines):
        return ".yaml"
    return ".csv"


def _read_json_lines(text: str) -> Grid:
    records: list[dict[str, Any]] = []
    names: dict[str, Any] = {}
    line_count = count_lines(text)
    for number, line in enumerate(lines_of(text), 1):
        try:
            record = parse_json(line) if line.strip() else {}
            if not isinstance(record, dict):
                raise ValueError("it is not an object")
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", error)
            raise InputError(
                f"line {number}: {cause}. Give one JSON object on each line."
            ) from None
        records.append(record)
        names |= record
        check_size(line_count, len(names) or 1)
    return Grid([list(names), *([record.get(name) for name in names] for record in records)], 0)


def parquet_table(content: bytes) -> Any:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_unpacked_size(sum(group.total_byte_size for group in groups))
        table = file.read(use_threads=False)
        table.validate(full=True)
    except MemoryError:  # Arrow's own is an ArrowException too.
        raise
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"it is not a readable Parquet file ({error}). Write it again.") from None
    return table


def _read_parquet(content: bytes) -> Grid:
    table = parquet_table(content)
    columns = [column.to_pylist() for column in table.columns]
    # pandas writes an empty cell as NaN.
    rows = ([None if cell != cell else cell for cell in row] for row in zip(*columns, strict=True))
    return Grid([table.column_names, *rows], first_number=0)
