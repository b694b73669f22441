"""Finds the format of a file or of standard input, and gives its bytes to the right reader.

Endings lie, so the content decides where it can: a binary format by its signature, and a text on
standard input by its first lines. Of a workbook, the sheet with known headings is read.
"""

from __future__ import annotations

import io
import json
import re
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from invopt.errors import Fault, InputError, did_you_mean
from invopt.files.delimited import SEPARATORS, read_csv
from invopt.files.documents import parse_json
from invopt.files.grids import (
    TITLE_ROWS,
    WORKBOOK_SUFFIXES,
    Grid,
    Recogniser,
    check_size,
    check_unpacked_size,
    within_memory,
)
from invopt.files.text import STANDARD_INPUT, beginning, count_lines, decode, lines_of, read_bytes
from invopt.files.workbooks.sheets import Workbook

# An instance has one of these keys at its top level, wherever its other lines stand.
_KEY = r"""["']?(formulation|parameters|items)["']?"""
_TOML = re.compile(rf"^[ \t]*(\[\[? *{_KEY} *[].]|{_KEY}(\.\w+)? *=)", re.MULTILINE)
_YAML = re.compile(rf"^{_KEY} *:(\s|$)", re.MULTILINE)


def read_grid(
    path: Path, recognise: Recogniser, encoding: str | None, sheet: str | None, notes: list[str]
) -> Grid:
    """The cells of a table file of any format. Guesses are added to the `notes`."""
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
        return _read_workbook(content, suffix, recognise, sheet)
    if sheet is not None:
        raise InputError("it is not a workbook, so it has no sheets. Leave --sheet out.")
    if suffix == ".parquet":
        return _read_parquet(content)
    text = decode(content, encoding, notes)
    del content  # It may be hundreds of megabytes.
    return _read_json_lines(text) if suffix in (".jsonl", ".ndjson") else read_csv(text, recognise)


def _is_delimited_text(content: bytes) -> bool:
    """Whether a supposed workbook is CSV. Many programs export text or HTML as .xls."""
    text = beginning(content).rstrip("\0")
    if text.lstrip().startswith(("<", "MIME-Version:")):
        raise InputError(
            "it is a web page or XML, whatever its ending says. "
            "Open it in a spreadsheet, and save it as xlsx."
        )
    return "\0" not in text and any(separator in text for separator in SEPARATORS)


def binary_suffix(content: bytes) -> str | None:
    """The ending of the binary format whose signature the content has, if any."""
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
    """The ending of the format that a text looks like."""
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


def _read_workbook(content: bytes, suffix: str, recognise: Recogniser, sheet: str | None) -> Grid:
    """The named sheet, or else the visible one that holds the items."""
    try:
        workbook = _open_workbook(content, suffix)
        names = workbook.is_visible
        if sheet is not None and sheet not in names:
            advice = did_you_mean(sheet, names, f"It has: {', '.join(names)}.")
            raise InputError(f'it has no sheet "{sheet}". {advice}')
        chosen = [name for name in names if names[name]] if sheet is None else [sheet]
        grids = {name: workbook.sheet(name).grid() for name in chosen}
    except (InputError, MemoryError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    # A damaged file fails in any way in these libraries, and calamine's panic is no Exception.
    except BaseException as error:
        raise _unreadable_workbook(str(error) or "it is damaged") from None
    return _grid_of_items(grids, recognise)


def _unreadable_workbook(cause: str) -> InputError:
    return InputError(
        f"it is not a readable workbook ({cause}). Save it again as xlsx, without a password."
    )


def _open_workbook(content: bytes, suffix: str) -> Workbook:
    """The reader for this format. Each is imported only when it is needed."""
    if suffix == ".xlsb":
        raise InputError(
            "it is a binary workbook (xlsb), in which percentages cannot be told from other "
            "numbers. Save it as xlsx."
        )
    if suffix == ".xls":
        from invopt.files.workbooks.xls import XlsWorkbook

        if "EncryptedPackage".encode("utf-16-le") in content:
            raise _unreadable_workbook("it is encrypted")
        return XlsWorkbook(content)
    archive = ZipFile(io.BytesIO(content))
    check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    if suffix == ".ods":
        from invopt.files.workbooks.ods import OdsWorkbook

        return OdsWorkbook(archive)
    from invopt.files.workbooks.xlsx import XlsxWorkbook

    return XlsxWorkbook(content, archive)


def _grid_of_items(grids: dict[str, Grid], recognise: Recogniser) -> Grid:
    """The one sheet that has known headings."""
    scores = {
        name: max(map(recognise, grid.rows[:TITLE_ROWS]))
        for name, grid in grids.items()
        if any(cell != "" for row in grid.rows for cell in row)
    }
    if not scores:
        raise InputError(
            f"there is nothing in {', '.join(grids) or 'any visible sheet'}. "
            "Fill it in, or name another sheet with --sheet."
        )
    # Two known headings make a candidate, or fewer if no sheet has two.
    enough = min(max(scores.values()), 2)
    found = [name for name, score in scores.items() if score >= enough]
    if len(found) > 1:
        names = ", ".join(found)
        cause = f"the sheets {names} could each hold the items."
        raise InputError(Fault(cause, "Give --sheet.", about=names, code="several sheets"))
    return grids[found[0]]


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
    """A Parquet file as an Arrow table. Its size is checked before it is unpacked."""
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
