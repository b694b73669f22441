"""Finds the format of a file or of standard input, and gives its bytes to the right reader."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from invopt.errors import InputError
from invopt.files.documents import parse_json
from invopt.files.grids import MOST_UNPACKED_BYTES, TITLE_ROWS, Grid, Recogniser, check_size
from invopt.files.text import STANDARD_INPUT, beginning, decode, read_bytes

# An instance has one of these keys at its top level, wherever its other lines stand.
_KEY = r"""["']?(formulation|parameters|items)["']?"""
_TOML = re.compile(rf"^[ \t]*(\[\[? *{_KEY} *[].]|{_KEY}(\.\w+)? *=)", re.MULTILINE)
_YAML = re.compile(rf"^{_KEY} *:(\s|$)", re.MULTILINE)


def read_grid(
    path: Path, recognise: Recogniser, encoding: str | None, sheet: str | None, notes: list[str]
) -> Grid:
    suffix, content = suffix_of(path), read_bytes(path)
    if suffix in (".xlsx", ".xlsm"):
        from invopt.files.workbooks import read_workbook

        return read_workbook(content, recognise, sheet)
    if sheet is not None:
        raise InputError("it is not a workbook, so it has no sheets. Leave --sheet out.")
    if suffix == ".parquet":
        return _read_parquet(content)
    text = decode(content, encoding, notes)
    return _read_json_lines(text) if suffix in (".jsonl", ".ndjson") else _read_csv(text, recognise)


def suffix_of(path: Path) -> str:
    """The ending in lower case; for standard input, the ending that its content shows."""
    if path != STANDARD_INPUT:
        return path.suffix.lower()
    content = read_bytes(path)
    return _binary_suffix(content) or _text_suffix(beginning(content))


def _binary_suffix(content: bytes) -> str | None:
    if content.startswith(b"PK\x03\x04"):
        # A zip archive lists its members at its end.
        members = content[-1_000_000:]
        if b"xl/workbook.bin" in members:
            return ".xlsb"
        return ".ods" if b"META-INF/manifest.xml" in members else ".xlsx"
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


def _read_csv(text: str, recognise: Recogniser) -> Grid:
    def reader(source: str, separator: str, strict: bool = False) -> Any:
        lines = io.StringIO(source, newline="")
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)

    def known_names(separator: str) -> int:
        top = zip(range(TITLE_ROWS), reader(text[:100_000], separator), strict=False)
        return max(recognise(row) for _, row in top)

    separator = max(",;\t|", key=known_names)
    # A space after a closing quote is harmless; a quote that never closes would swallow rows.
    source = re.sub(f'" +(?={re.escape(separator)}|\r|\n|$)', '"', text)
    rows: list[Sequence[Any]] = []
    try:
        rows.extend(reader(source, separator, strict=True))
    except csv.Error as error:
        raise InputError(
            f"row {len(rows) + 1} cannot be read ({error}). Check that its quotes close."
        ) from None
    return Grid(rows, separator=separator)


def _read_json_lines(text: str) -> Grid:
    records: list[dict[str, Any]] = []
    for number, line in enumerate(re.split("\r\n?|\n", text), 1):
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
    names = list({name: None for record in records for name in record})
    check_size(len(records), len(names))
    return Grid([names, *([record.get(name) for name in names] for record in records)], 0)


def _read_parquet(content: bytes) -> Grid:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        if sum(group.total_byte_size for group in groups) > MOST_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to more than {MOST_UNPACKED_BYTES // 10**6} MB. Split it."
            )
        table = file.read()
        columns = [column.to_pylist() for column in table.columns]
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"it is not a readable Parquet file ({error}). Write it again.") from None
    # pandas writes an empty cell as NaN.
    rows = ([None if cell != cell else cell for cell in row] for row in zip(*columns, strict=True))
    return Grid([table.column_names, *rows], first_number=0)
