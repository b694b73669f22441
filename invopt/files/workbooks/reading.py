"""Opens a workbook of any format, and finds the sheet that holds the items."""

from __future__ import annotations

import io
from zipfile import ZipFile

from invopt.errors import InputError, did_you_mean
from invopt.files.grids import TITLE_ROWS, Grid, Recogniser, check_unpacked_size
from invopt.files.workbooks.sheets import Workbook


def read_workbook(content: bytes, suffix: str, recognise: Recogniser, sheet: str | None) -> Grid:
    try:
        workbook = _open(content, suffix)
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
        raise _unreadable(str(error) or "it is damaged") from None
    return _grid_of_items(grids, recognise)


def _unreadable(cause: str) -> InputError:
    return InputError(
        f"it is not a readable workbook ({cause}). Save it again as xlsx, without a password."
    )


def _open(content: bytes, suffix: str) -> Workbook:
    if suffix == ".xlsb":
        raise InputError(
            "it is a binary workbook (xlsb), in which percentages cannot be told from other "
            "numbers. Save it as xlsx."
        )
    if suffix == ".xls":
        from invopt.files.workbooks.xls import XlsWorkbook

        if "EncryptedPackage".encode("utf-16-le") in content:
            raise _unreadable("it is encrypted")
        return XlsWorkbook(content)
    archive = ZipFile(io.BytesIO(content))
    check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    if suffix == ".ods":
        from invopt.files.workbooks.ods import OdsWorkbook

        return OdsWorkbook(archive)
    from invopt.files.workbooks.xlsx import XlsxWorkbook

    return XlsxWorkbook(content, archive)


def _grid_of_items(grids: dict[str, Grid], recognise: Recogniser) -> Grid:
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
    enough = min(max(scores.values()), 2)
    found = [name for name, score in scores.items() if score >= enough]
    if len(found) > 1:
        raise InputError(f"the sheets {', '.join(found)} could each hold the items. Give --sheet.")
    return grids[found[0]]
