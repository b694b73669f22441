"""Files are replaced with care, and a workbook holds and shows what it should."""

import datetime
import errno
import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest

from invopt.errors import InputError
from invopt.files.replacing import atomically
from invopt.files.writing import FRAME_SUFFIXES, check_target, write_frame, write_text


@pytest.fixture(autouse=True)
def empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def sheet_of(**columns):
    write_frame(Path("plan.xlsx"), pd.DataFrame(columns))
    return openpyxl.load_workbook("plan.xlsx").active


@pytest.mark.parametrize("suffix", FRAME_SUFFIXES)
def test_a_new_file_follows_the_umask_and_an_old_one_keeps_its_mode(suffix):
    path, frame = Path(f"plan{suffix}"), pd.DataFrame({"a": [1]})
    before = os.umask(0o027)
    try:
        write_frame(path, frame)
        assert mode(path) == 0o640
        path.chmod(0o664)
        os.utime(path, (0, 0))
        write_frame(path, frame)
    finally:
        os.umask(before)
    assert (mode(path), list(Path().iterdir())) == (0o664, [path])
    assert path.stat().st_mtime > 0


@pytest.mark.skipif(os.geteuid() != 0, reason="Only the superuser may give a file away.")
def test_an_old_file_keeps_its_owner_and_group():
    path = Path("plan.json")
    path.touch()
    os.chown(path, 1234, 5678)
    write_text(path, ["new"])
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


@pytest.mark.parametrize("is_dangling", [False, True])
def test_a_link_is_written_through(is_dangling):
    link, target = Path("plan.csv"), Path("archive/week")
    target.parent.mkdir()
    link.symlink_to(target)
    if not is_dangling:
        target.write_text("old")
    write_frame(link, pd.DataFrame({"a": [1]}))
    assert (link.readlink(), target.read_text()) == (target, "a\n1\n")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: path.touch(0o444), "it is read-only. Make it writable"),
        (lambda path: path.symlink_to("gone/a.csv"), "there is no folder .*gone"),
        (lambda path: path.symlink_to(path), "symbolic links"),
        (os.mkfifo, "a device or a pipe"),
        (Path.mkdir, "it is a folder"),
    ],
)
def test_an_unfit_target_is_refused_early_and_late(make, words):
    path = Path("plan.csv")
    make(path)
    before = path.lstat().st_ino
    with pytest.raises(InputError, match=f"^plan.csv: .*{words}"):
        check_target(path, FRAME_SUFFIXES)
    with pytest.raises(InputError, match=words):
        write_text(path, ["new"])
    assert (path.lstat().st_ino, list(Path().iterdir())) == (before, [path])


def test_a_full_disk_is_named_even_under_a_librarys_own_error():
    with (
        pytest.raises(InputError, match=r"^a.csv: .*\(the disk is full\). Free some space"),
        atomically(Path("a.csv")),
    ):
        try:
            raise OSError(errno.ENOSPC, "No space left on device")
        finally:
            raise AttributeError("while tidying up")


WRITES_UNDER_LIMITS = """
import gc, resource, sys, numpy, pandas
from pathlib import Path
from invopt.errors import InputError
from invopt.files.writing import write_frame
for rows, limit in [(3000, 0), (3000, 9000), (30, 100)]:
    frame = pandas.DataFrame({"a": numpy.random.default_rng(0).random(rows)})
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for name in sys.argv[1:]:
        try:
            write_frame(Path(name), frame)
        except InputError as error:
            print(error)
        gc.collect()
"""


@pytest.mark.slow
def test_a_failed_write_is_one_message_and_leaves_the_old_file(tmp_path):
    names = [f"plan{suffix}" for suffix in FRAME_SUFFIXES]
    for name in names:
        Path(name).write_text("old")
    done = subprocess.run(
        # Development mode shows files that were left open, or that fail when collected.
        [sys.executable, "-B", "-X", "dev", "-c", WRITES_UNDER_LIMITS, *names],
        env={**os.environ, "TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    fault = (
        "it cannot be written (it would pass the limit on a file's size). "
        "Raise the limit (ulimit -f), or give a path on another disk."
    )
    assert done.stderr == ""
    assert done.stdout.splitlines() == [f"{name}: {fault}" for name in names] * 3
    assert {path.name: path.read_text() for path in Path().iterdir()} == dict.fromkeys(names, "old")


READERS = {
    ".csv": lambda path: pd.read_csv(path, dtype=str, na_filter=False)["code"].tolist(),
    ".jsonl": lambda path: [json.loads(line)["code"] for line in path.read_text().splitlines()],
    ".parquet": lambda path: pyarrow.parquet.read_table(path)["code"].to_pylist(),
    ".xlsx": lambda path: [cell.value for cell in openpyxl.load_workbook(path).active["A"][1:]],
}


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize(
    ("code", "dtype"),
    [
        (123456789012345679, "Int64"),
        (2**64 - 1, "UInt64"),
        (10**24 + 1, object),
        (10**10, float),
        (4006381333931, float),
        (1234567890123457, float),
    ],
)
def test_a_long_code_keeps_its_digits_beside_an_empty_cell(suffix, code, dtype):
    path = Path(f"plan{suffix}")
    write_frame(path, pd.DataFrame({"code": pd.Series([code, None], dtype=dtype), "n": 1}))
    written, empty = READERS[suffix](path)
    assert written in (code, str(code))
    assert empty in (None, "")


def test_codes_are_shown_with_every_digit():
    codes = pd.Series([10**15 - 1, 10**15, 1234.5, 12345678.12345, "007"], dtype=object)
    assert [(cell.value, cell.number_format) for cell in sheet_of(code=codes)["A"][1:]] == [
        (999999999999999, "0"),
        ("1000000000000000", "General"),
        (1234.5, "General"),
        (12345678.12345, "0.00000"),
        ("007", "General"),
    ]


@pytest.mark.parametrize(
    ("heading", "values", "shown"),
    [
        ("fill_rate", [0.97312, 1.0], "0.0%"),
        ("spoiled_fraction", [0.0002, 0.4, 0.5], "0.00%"),
        ("cost_rate", [12345.678, 0.1 + 0.2], "#,##0.00"),
        ("cost_rate", [0.004, 80.1, 1234.5], "#,##0.000"),
        ("cycle_length", [0.012345, 0.023456], "#,##0.0000"),
        ("order_quantity", [1200.0, 24.0], "#,##0"),
        ("slack[room]", [1e-9, 12.345], "#,##0.00"),
    ],
)
def test_results_are_formatted_and_keep_every_bit(heading, values, shown):
    column = sheet_of(status="optimal", **{heading: values})["B"]
    assert [cell.value for cell in column] == [heading, *values]
    assert {cell.number_format for cell in column[1:]} == {shown}


def test_the_sheet_is_laid_out_for_reading():
    sheet = sheet_of(name=["Brie de Meaux, half a wheel"], status="optimal", cost=[-123456789.125])
    assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("B2", "A1:C2")
    assert sheet.column_dimensions["A"].width > len("Brie de Meaux, half a wheel")
    assert sheet.column_dimensions["C"].width > len("-123,456,789.13")


def test_other_cells_keep_their_kind():
    kept = ["=1+1", "{=A1}", "http://localhost", "12", True, datetime.datetime(2027, 1, 4, 6, 30)]
    changed = {datetime.date(1850, 1, 2): "1850-01-02", "half \ud83d": "half ?", float("inf"): None}
    cells = sheet_of(note=pd.Series([*kept, *changed], dtype=object), n=1)["A"][1:]
    assert [cell.value for cell in cells] == [*kept, *changed.values()]
    assert "".join(cell.data_type for cell in cells) == "ssssbdssn"


def test_long_text_goes_on_in_further_columns():
    long = "🧀" * 20_000 + "x" * 30_000
    header, first, second = sheet_of(note=[long, "short"], n=[1, 2]).values
    assert header == ("note", "note (part 2)", "note (part 3)", "n")
    assert "".join(first[:3]) == long
    assert second == ("short", None, None, 2)


def test_a_heading_that_no_cell_holds_is_refused():
    with pytest.raises(InputError, match=r"^plan.xlsx, row 1, column 2: .*32,767"):
        sheet_of(a=[1], **{"x" * 40_000: [1]})


def test_a_formatted_plan_is_read_back_as_it_was(cli):
    Path("items.csv").write_text(
        "name,ean,demand_rate,order_cost,unit_cost,holding_cost,decay_rate\n"
        "Brie,123456789012345679,1200,40,2.5,0.004,0.02\nFeta,,80,25,1.25,0.03,0.1\n"
    )
    assert cli("solve", "items.csv", "-o", "plan.xlsx").status == 0
    assert cli("solve", "plan.xlsx", "-o", "again.csv").status == 0
    first = pd.read_excel("plan.xlsx", engine="openpyxl")
    again = pd.read_csv("again.csv", dtype={"ean": str})
    assert again["ean"][0] == "123456789012345679"
    assert list(again["objective"]) == pytest.approx(list(first["objective"]))
