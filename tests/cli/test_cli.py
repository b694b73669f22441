import json
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from helpers import SINGLE_EXAMPLES, shipped
from pytest import approx

import invopt
from invopt.cli.commands import COMMANDS
from invopt.cli.flags import Flags
from invopt.files.examples import example_path
from invopt.modelling.formulation import formulation_names


def test_the_terminal_shows_the_policy_first(cli):
    run = cli("solve", example_path("variable_cycle"), "--set", "max_price=12")
    places = [
        run.out.index(part) for part in ("Place 4 orders", "Policy", "Costs", "Case:", "Schedule")
    ]
    assert (run.status, run.err, places) == (0, "", sorted(places))


def test_a_name_cut_in_the_middle_of_an_emoji_survives_json(cli):
    parameters = {"demand_rate": 1300, "order_cost": 8, "holding_cost": 0.225}
    Path("cut.json").write_text(json.dumps({"name": "kiwi \ud83e", "parameters": parameters}))
    assert json.loads(cli("solve", "cut.json", "--json").out)["name"] == "kiwi \ud83e"


def test_json_is_the_result(cli):
    run = cli("solve", example_path("delayed_decay"), "--json")
    document = json.loads(run.out)
    assert document == invopt.solve(shipped("delayed_decay"), prove=True).to_dict()
    assert document.keys() >= {
        "format", "name", "formulation", "status", "message", "warnings", "sense", "objective",
        "case", "values", "costs", "constraints", "candidates",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("name", "flags", "key", "value"),
    [
        ("delayed_decay", ["--set", "price=600"], "price", 600),
        ("delayed_decay", ["--set", "price_points=579,599"], "price", 599),
        ("delayed_decay", ["--set", "min_fill_rate=95%"], "fill_rate", 0.95),
        ("delayed_decay", ["--constraint", "shelf: peak_stock <= room", "--set", "room=9"], "peak_stock", 9),
        ("delayed_decay", ["--formulation", "general"], "objective", 73578.07615),
        ("variable_cycle", ["--set", "charge_all_units=true", "--set", "cycles=3"], "objective", 1527.147253),
        ("variable_cycle", ["--set", "backorder_cost="], "objective", 1811.827131),
        ("cold_room", ["--set", "unit_volume=0.005"], "peak_stock", 300),
    ],
)  # fmt: skip
def test_flags(cli, name, flags, key, value):
    assert json.loads(cli("solve", example_path(name), "--json", *flags).out)["values"][
        key
    ] == approx(value)


def test_no_optimum_is_status_1(cli):
    run = cli("solve", example_path("production"), "--set", "order_cost=0", "--json")
    assert (run.status, json.loads(run.out)["status"]) == (1, "unbounded")


@pytest.mark.parametrize(
    "flags",
    [["--set", "price"], ["--set", "price=1,5"], ["--set", "prize=5"], ["--constraint", "x <"], ["-o", "no/a.json"],
     ["-o", "a.doc"], ["--resume"], ["--workers", "0"], ["--nonsense"], ["--formulation", "x"], ["--encoding", "x"]],
)  # fmt: skip
def test_a_bad_call_is_status_2(cli, flags):
    run = cli("solve", example_path("delayed_decay"), *flags)
    assert (run.status, run.out) == (2, "")
    assert run.err


def test_users_text_is_not_markup(cli):
    Path("a.json").write_text(
        json.dumps({"name": "[/b]\x1b[2J", "parameters": dict(shipped("yoghurt").parameters)})
    )
    assert cli("solve", "a.json").out.startswith("[/b]?[2J")


@pytest.mark.parametrize("name", formulation_names())
def test_describe(cli, name):
    assert name in cli("describe").out
    assert all(
        word in cli("describe", name).out
        for word in ("demand_rate", "units/time", "fill_rate", "Cases")
    )


def test_every_example_prints_as_a_file_that_loads(cli):
    listing = cli("example").out
    for name in SINGLE_EXAMPLES:
        Path("a.toml").write_text(cli("example", name).out, encoding="utf-8")
        assert name in listing
        assert invopt.load("a.toml") == shipped(name)
    assert 'Did you mean "yoghurt"' in cli("example", "yogurt").err


def test_every_flag_belongs_to_a_command():
    taken = {name for command in COMMANDS for name in command.flags.split()}
    assert taken == {field.name for field in fields(Flags)}


def test_version(cli):
    assert cli("--version").out == f"invopt {invopt.__version__}\n"


@pytest.mark.slow
def test_a_single_solve_imports_neither_matplotlib_nor_pandas():
    code = "import invopt, sys; invopt.solve(invopt.load(sys.argv[1])); print(*sys.modules)"
    modules = subprocess.check_output(
        [sys.executable, "-c", code, example_path("yoghurt")], text=True
    )
    assert not {"matplotlib", "pandas"} & set(modules.split())


@pytest.mark.slow
def test_the_commands_load_no_command_module_until_one_runs():
    code = "import invopt.cli, sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {f"invopt.cli.{command.module}" for command in COMMANDS} & set(modules)
    assert not {"invopt.api", "invopt.reports", "matplotlib", "pandas"} & set(modules)


def test_a_row_without_a_plan_is_told_with_its_place_once(cli):
    Path("items.csv").write_text(
        "name,demand_rate,order_cost,holding_cost,max_peak_stock,min_order_quantity\n"
        "Brie,-5,8,0.2,,\nFeta,100,8,0.2,5,9\n"
    )
    *_, invalid, infeasible, _ = cli("solve", "items.csv").err.splitlines()
    assert invalid.startswith("items.csv, row 2 (Brie), demand_rate")
    assert infeasible.startswith("items.csv, row 3 (Feta): ")
    assert invalid.count("items.csv") == infeasible.count("items.csv") == 1


@pytest.mark.parametrize("rows", ["Bread,-1", "Bread,-1\nBun,-2", "Cake,1"])
def test_a_replay_that_fails_names_its_file_once_in_each_fault(cli, rows):
    sales = (f"2027-03-{day:02},{name},9\n" for day in range(1, 29) for name in ("Bread", "Bun"))
    Path("till.csv").write_text("date,name,quantity\n" + "".join(sales))
    Path("items.csv").write_text(f"name,unit_cost\n{rows}\n")
    run = cli("replay", "items.csv", "--sales", "till.csv", "--set", "price=3")
    faults = run.err.splitlines()[-len(rows.splitlines()) :]
    assert run.status == 2 and [fault.count("items.csv") for fault in faults] == [1] * len(faults)


def test_a_portfolio_of_cycles_is_not_drawn(cli):
    item = "[[items]]\n[items.parameters]\ndemand_rate = 9\norder_cost = 8\nholding_cost = 1\n"
    Path("two.toml").write_text(item * 2)
    assert "takes one item" in cli("plot", "two.toml", "-o", "two.png").err


def test_every_command_that_reads_a_file_picks_rows_and_takes_a_time_zone():
    for command in COMMANDS:
        flags = set(command.flags.split())
        assert (flags >= {"where", "time_zone"}) == bool(flags & {"file", "sales"})


def test_where_picks_the_rows_of_a_table_of_items(cli):
    Path("items.csv").write_text(
        "name,Shop,demand_rate,order_cost,holding_cost\nBrie,N,100,8,1\nBrie,S,400,8,1\n"
    )
    (item,) = json.loads(cli("solve", "items.csv", "--where", "Shop=S", "--json").out)["items"]
    assert item["values"]["order_quantity"] == approx(80)
    (item,) = invopt.load("items.csv", where={"Shop": "N"}).items
    assert item.parameters["demand_rate"] == 100
    assert cli("solve", "items.csv", "--where", "Shoop=S").status == 2
