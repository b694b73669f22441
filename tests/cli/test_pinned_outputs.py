"""What a person sees of every example, against the copies in pinned/.

After a change that is meant to show, run this file with `--repin` and read the diff. A page is
pinned without its pictures and versions, and help as its words: those come from other packages.
"""

import re
import shutil
from pathlib import Path

import openpyxl
import pytest
from helpers import ROOT

import invopt
from invopt.files.examples import examples

pytestmark = pytest.mark.slow

PINNED = Path(__file__).parent / "pinned"
COMMANDS = "solve fit replay sensitivity plot report reproduce describe example"
SOLVED = {name: [f"{name}.toml"] for name in examples() if not name.endswith(".csv")} | {
    "groceries": ["groceries.csv"],
    "short_table": ["deli.csv"],
    "suppliers": ["suppliers.toml"],
    "uncertain_store": ["uncertain_store.toml"],
    "infeasible": ["yoghurt.toml", "--set", "max_peak_stock=5", "--set", "min_order_quantity=9"],
    "dated_infeasible": [
        "dated_bread.toml",
        "--set",
        "max_peak_stock=5",
        "--set",
        "min_fill_rate=1",
    ],
}
REPLAY = ["replay", "bread.toml", "--sales", "till.csv"]
PRINTED = {
    "fit": ["fit", "till.csv"],
    "replay": REPLAY,
    "sensitivity": ["sensitivity", "yoghurt.toml"],
    "reproduce": ["reproduce", "trade_credit"],
    "describe": ["describe", "general"],
    "describe_dated": ["describe", "dated"],
    "example": ["example"],
}


@pytest.fixture
def compare(request, tmp_path):
    """Lays the inputs out, and gives the function that compares a text with its pinned copy."""
    shutil.copytree(ROOT / "instances", tmp_path, dirs_exist_ok=True)
    for name in ("deli.csv", "suppliers.toml", "uncertain_store.toml"):
        shutil.copy(ROOT / "tests" / "released" / "e39a472" / name, tmp_path)
    sales = (f"2027-03-{day:02},Bread,{14 + day * day % 11}\n" for day in range(1, 32))
    (tmp_path / "till.csv").write_text("date,name,quantity\n" + "".join(sales))
    (tmp_path / "bread.toml").write_text(
        'formulation = "dated"\nname = "Bread"\n'
        "[parameters]\nshelf_life = 1\nunit_cost = 1\nprice = 2.5\n"
    )

    def check(name, text):
        text = re.sub(r"-?\d(\.\d+)?e-(0[7-9]|[1-9]\d+|[7-9]\b)", "~0", text)  # Solvers' noise.
        if request.config.getoption("--repin"):
            (PINNED / name).write_text(text, encoding="utf-8")
        assert text == (PINNED / name).read_text(encoding="utf-8")

    return check


def printed(run):
    lines = f"{run.out}--- messages\n{run.err}--- exit status {run.status}\n".splitlines()
    return "".join(f"{line.rstrip()}\n" for line in lines)


def page(html):
    html = re.sub(r"<(svg|style|footer)\b.*?</\1>", r"<\1/>", html, flags=re.DOTALL)
    html = re.sub(r'"data:[^"]*"', '"data:"', html)
    return "".join(f"{line.strip()}\n" for line in html.splitlines() if line.strip())


def workbook(path):
    def shown(cell):
        value = f"{cell.value:.6g}" if isinstance(cell.value, float) else str(cell.value)
        form = "" if cell.number_format == "General" else f" [{cell.number_format}]"
        return "" if cell.value is None else ("*" if cell.font.b else "") + value + form

    lines = []
    for sheet in openpyxl.load_workbook(path):
        lines.append(f"=== {sheet.title}")
        lines += [" | ".join(map(shown, row)).rstrip(" |") for row in sheet.iter_rows()]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("name", SOLVED)
def test_terminal(name, cli, compare):
    compare(f"{name}.terminal.txt", printed(cli("solve", *SOLVED[name])))


@pytest.mark.parametrize("name", SOLVED)
def test_page(name, cli, compare):
    cli("report", *SOLVED[name], "-o", "out.html")
    compare(f"{name}.page.txt", page(Path("out.html").read_text(encoding="utf-8")))


@pytest.mark.parametrize("name", SOLVED)
def test_workbook(name, cli, compare):
    cli("solve", *SOLVED[name], "-o", "out.xlsx")
    compare(f"{name}.workbook.txt", workbook("out.xlsx"))


@pytest.mark.parametrize(
    "name", ["yoghurt", "season", "suppliers", "dated_milk", "dated_bread", "dated_store"]
)
def test_notebook(name, cli, compare):
    compare(f"{name}.notebook.txt", page(invopt.solve(invopt.load(f"{name}.toml"))._repr_html_()))


@pytest.mark.parametrize("name", PRINTED)
def test_other_commands(name, cli, compare):
    compare(f"{name}.terminal.txt", printed(cli(*PRINTED[name])))


def test_replay_page(cli, compare):
    cli(*REPLAY, "-o", "out.html")
    compare("replay.page.txt", page(Path("out.html").read_text(encoding="utf-8")))


@pytest.mark.parametrize("command", ["", *COMMANDS.split()])
def test_help(command, cli, compare, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 200)
    lines = re.sub(r"\x1b\[[\d;]*m|[─│╭╮╰╯]", "", cli(*command.split(), "--help").out).splitlines()
    words = (" ".join(line.split()) for line in lines)
    compare(f"{command or 'invopt'}.help.txt", "".join(f"{line}\n" for line in words if line))
