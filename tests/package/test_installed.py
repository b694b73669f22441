"""An installed copy is whole, and can do one job with each library that it requires."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from installed_copy import ENVIRONMENT, ROOT, SOURCES, files_in, run_python, run_shell

pytestmark = [pytest.mark.slow, pytest.mark.installed]

# Without decay, an order is sqrt(2 * order_cost * demand_rate / holding_cost).
ITEMS = {"sku": ["Brie", "Gruyère"], "demand_rate": [100, 400], "order_cost": 8, "holding_cost": 1}
ORDERS = [40, 80]


@pytest.mark.skipif(not ENVIRONMENT, reason="The tests' own copy is the checkout.")
@pytest.mark.parametrize("package", SOURCES)
def test_the_copy_has_exactly_the_files_of_the_checkout(package, tmp_path):
    folder = Path(run_python(f"import {package}; print({package}.__path__[0])", tmp_path).strip())
    assert folder.resolve().is_relative_to(Path(ENVIRONMENT).resolve())
    assert files_in(folder) == files_in(ROOT / SOURCES[package])


def test_every_module_and_public_name_imports(tmp_path):
    modules = [
        f"{package}/{file}".removesuffix(".py").removesuffix("/__init__").replace("/", ".")
        for package, source in SOURCES.items()
        for file in sorted(files_in(ROOT / source))
        if file.endswith(".py") and file != "__main__.py"
    ]
    imports = "".join(f"import {module}\n" for module in modules)
    code = f"{imports}from invopt import *\nprint(callable(invopt.plots.stock))"
    assert run_python(code, tmp_path) == "True\n"


@pytest.mark.parametrize(
    ("suffix", "write", "read"),
    [
        ("csv", pd.DataFrame.to_csv, pd.read_csv),
        ("xlsx", pd.DataFrame.to_excel, pd.read_excel),
        ("parquet", pd.DataFrame.to_parquet, pd.read_parquet),
    ],
    ids=["csv", "xlsx", "parquet"],
)
def test_a_table_is_read_solved_and_written(suffix, write, read, tmp_path):
    write(pd.DataFrame(ITEMS), tmp_path / f"items.{suffix}", index=False)
    run_shell(f"invopt solve items.{suffix} -o plan.{suffix}", tmp_path)
    plan = read(tmp_path / f"plan.{suffix}")
    assert list(plan["sku"]) == ITEMS["sku"]
    assert list(plan["order_quantity"]) == pytest.approx(ORDERS)


def test_an_old_code_page_is_read_and_casadi_solves_on_workers(tmp_path):
    pd.DataFrame(ITEMS).to_csv(tmp_path / "items.csv", index=False, encoding="cp1252")
    run_shell("INVOPT_IPOPT=casadi invopt solve items.csv --workers 2 -o plan.csv", tmp_path)
    plan = pd.read_csv(tmp_path / "plan.csv")
    assert list(plan["sku"]) == ITEMS["sku"]
    assert list(plan["order_quantity"]) == pytest.approx(ORDERS)


def test_a_table_is_solved_on_dask(tmp_path):
    probe = "from importlib.util import find_spec; print(find_spec('distributed'))"
    if run_python(probe, tmp_path) == "None\n":
        pytest.skip("The copy was installed without the extra.")
    code = f"""
import distributed, invopt, pandas
if __name__ == "__main__":
    with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        invopt.solve_table(pandas.DataFrame({ITEMS}), client=client).to_csv("plan.csv")
"""
    run_python(code, tmp_path)
    assert list(pd.read_csv(tmp_path / "plan.csv")["order_quantity"]) == pytest.approx(ORDERS)


def test_the_commands_describe_themselves(tmp_path):
    assert "sensitivity" in run_shell("invopt --help", tmp_path)
    assert "--workers" in run_shell("invopt solve --help", tmp_path)


def test_a_store_is_planned(tmp_path):
    commands = """
for name in dated_store.toml dated_products.csv dated_forecast.csv dated_stock.csv; do
    invopt example $name > $name
done
invopt solve dated_store.toml -o plan.json
"""
    run_shell(commands, tmp_path)
    assert json.loads((tmp_path / "plan.json").read_text("utf-8"))["status"] == "optimal"


def test_a_report_has_its_answer_and_plots(tmp_path):
    run_shell(
        "invopt example delayed_decay > item.toml; invopt report item.toml -o item.html", tmp_path
    )
    page = (tmp_path / "item.html").read_text("utf-8")
    assert "73,578" in page
    assert re.search("<svg|data:image/", page)


@pytest.mark.parametrize("factory", ["pyomo.environ", "pyomo.contrib.solver.common.factory"])
def test_a_host_solves_a_cycle_and_a_dated_plan(factory, tmp_path):
    code = f"""
import invopt
import pyomo.environ as pyo
from {factory} import SolverFactory

def best_cost(solver, formulation, **parameters):
    model = pyo.ConcreteModel()
    model.item = invopt.block(invopt.Instance(formulation, parameters))
    model.goal = pyo.Objective(expr=model.item.objective)
    SolverFactory(solver).solve(model)
    return invopt.result_of(model.item).objective

print(best_cost("invopt", "general", demand_rate=100, order_cost=8, holding_cost=1))
print(best_cost("highs", "dated", demand=[10, 10, 50], order_cost=30, holding_cost=1))
"""
    costs = map(float, run_python(code, tmp_path).split())
    # The dated plan orders in the first and the third period, and holds 10 units for one.
    assert list(costs) == pytest.approx([40, 2 * 30 + 10])
