"""No command writes over a file that it reads, by whatever name it comes to know it."""

import os
import sys
from pathlib import Path

import pandas as pd
import pytest

import invopt
from invopt.cli import fitting, replaying, solving, table_run
from invopt.errors import InputError
from invopt.files.guard import guarded
from invopt.files.text import read_bytes
from invopt.files.writing import write_text

TERMS = "[parameters]\nshelf_life = 2\nunit_cost = 1\norder_cost = 2\n"
TABLES = 'formulation = "dated"\nforecast = "forecast.csv"\nstock = "stock.csv"\n'
FILES = {
    "item.toml": f'name = "Bun"\n{TABLES}{TERMS}price = 3\n',
    "store.toml": f'items = "products.csv"\n{TABLES}{TERMS}',
    "booked.toml": f'formulation = "dated"\nforecast = "book.xlsx#Forecast"\n{TERMS}price = 3\n',
    "forecast.csv": "name,date,demand\nBun,2027-03-01,6\nBun,2027-03-02,11\n",
    "stock.csv": "name,quantity\nBun,4\n",
    "products.csv": "name,price\nBun,3\n",
    "items.csv": "name,demand_rate,order_cost,unit_cost,price\nBun,10,2,1,3\n",
    "costs.csv": "name,holding_cost\nBun,0.1\n",
    "sales.csv": "name,date,quantity\n"
    + "".join(f"Bun,2027-02-{day:02},{5 + day % 4}\n" for day in range(1, 29)),
}
OF_ONE_ITEM = {
    "item.toml": ["item.toml", "forecast.csv", "stock.csv"],
    "booked.toml": ["book.xlsx"],
}
OF_SEVERAL = {
    "store.toml": ["store.toml", "products.csv", "forecast.csv", "stock.csv"],
    "store.toml --join costs.csv": ["costs.csv"],
    "items.csv --join costs.csv": ["items.csv", "costs.csv"],
    "items.csv --join book.xlsx#Costs": ["book.xlsx"],
}
COMMANDS = {
    "solve {} -o out.csv": OF_ONE_ITEM | OF_SEVERAL,
    "report {} -o out.html": OF_ONE_ITEM | OF_SEVERAL,
    "replay {} --sales sales.csv -o out.csv": OF_ONE_ITEM | OF_SEVERAL,
    "replay item.toml --sales {} -o out.png": {"sales.csv": ["sales.csv"]},
    "replay item.toml --sales {} -o out.xlsx": {"book.xlsx#Sales": ["book.xlsx"]},
    "sensitivity {} -o out.json": OF_ONE_ITEM,
    "sensitivity {} -o fine.csv --plot out.svg": OF_ONE_ITEM,
    "plot {} -o out.png": OF_ONE_ITEM | {"store.toml": OF_SEVERAL["store.toml"]},
    "fit {} -o out.csv": {"sales.csv": ["sales.csv"], "book.xlsx#Sales": ["book.xlsx"]},
}
CLASHES = [
    (command.format(given), victim)
    for command, inputs in COMMANDS.items()
    for given, victims in inputs.items()
    for victim in victims
]


@pytest.fixture(autouse=True)
def folder(cli):
    for name, text in FILES.items():
        Path(name).write_text(text)
    with pd.ExcelWriter("book.xlsx") as book:
        for name in ("costs", "forecast", "sales"):
            pd.read_csv(f"{name}.csv").to_excel(book, sheet_name=name.title(), index=False)


@pytest.fixture
def refusal(cli, monkeypatch):
    """The message of a command that must stop before any work, and leave every file alone."""
    workers = {
        solving: ["attempt", "solve_problem", "sensitivity_frame"],
        fitting: ["table_of"],
        replaying: ["replay_all"],
        table_run: ["solve_rows"],
    }
    for module, names in workers.items():
        for name in names:
            monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail("The work began."))

    def contents():
        return {path: path.read_bytes() for path in Path().iterdir() if path.exists()}

    def run(command):
        before, done = contents(), cli(*command.split())
        assert (done.status, done.out, contents()) == (2, "", before)
        return done.err

    return run


@pytest.mark.parametrize("link", [os.symlink, pytest.param(os.link, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("command", "victim"), CLASHES)
def test_an_output_that_leads_to_an_input_is_refused(refusal, command, victim, link):
    output = command.split()[-1]
    link(victim, output)
    message = refusal(command).splitlines()[-1]
    assert f"never written over as {output}" in message
    assert victim in message


@pytest.mark.parametrize(
    "command",
    [
        "solve store.toml -o stock.csv",
        "sensitivity item.toml -o forecast.csv",
        "replay booked.toml --sales sales.csv -o book.xlsx",
        "fit book.xlsx#Sales -o ./book.xlsx",
    ],
)
def test_an_input_is_refused_under_its_own_name(refusal, command):
    assert "never written over" in refusal(command)


@pytest.mark.parametrize(
    ("command", "source"),
    [
        ("solve - -o items.csv", "items.csv"),
        ("fit - -o sales.csv", "sales.csv"),
        ("replay item.toml --sales - -o sales.csv", "sales.csv"),
        ("sensitivity - -o forecast.csv", "item.toml"),
    ],
)
def test_standard_input_may_be_the_output_in_disguise(refusal, monkeypatch, command, source):
    with Path(source).open() as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        assert "never written over" in refusal(command)


def test_standard_output_is_not_appended_to_an_input(refusal, monkeypatch):
    with Path("sales.csv").open("a") as redirected, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", redirected)
        assert "standard output goes to it too" in refusal("fit sales.csv")


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("victim", ["items.csv", "costs.csv"])
def test_the_journal_spares_the_inputs(refusal, link, victim):
    link(victim, "plan.csv.partial")
    message = refusal("solve items.csv --join costs.csv -o plan.csv")
    assert "plan.csv.partial: it is an input" in message


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize(
    ("command", "second"),
    [
        ("sensitivity item.toml -o out.csv --plot out.png", "out.png"),
        ("solve items.csv --join costs.csv -o out.csv", "out.csv.partial"),
    ],
)
def test_two_outputs_are_not_one_file(refusal, command, second, exists):
    if exists:
        Path("out.csv").write_text("last week's")
    Path(second).symlink_to("out.csv")
    assert f"{second}: it is the same file as the output out.csv" in refusal(command)


def test_an_output_that_a_command_forgot_to_name_is_refused_too():
    with guarded(), pytest.raises(InputError, match="never written over"):
        write_text(Path("stock.csv"), [read_bytes(Path("stock.csv")).decode().upper()])
    assert Path("stock.csv").read_text() == FILES["stock.csv"]


def test_nothing_is_remembered_after_a_command(cli):
    assert cli("fit", "sales.csv", "-o", "sales.csv").status == 2
    assert cli("fit", "sales.csv", "-o", "rates.csv").status == 0
    assert invopt.fit("sales.csv")["demand_rate"][0] == pytest.approx(6.5)
    write_text(Path("sales.csv"), [FILES["sales.csv"]])
    costs = ["--set", "order_cost=2", "--set", "holding_cost=1"]
    assert cli("solve", "rates.csv", *costs, "-o", "sales.csv").status == 0
    assert pd.read_csv("sales.csv")["order_quantity"][0] == pytest.approx(26**0.5)
