"""One piece of work for each benchmark, through the public names alone, so any release can run it.

`workloads.py NAME FOLDER` prints the processor seconds of one. See released.py.
"""

import os
import subprocess
import sys
import time
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import invopt

WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6])
STOCK = {"order_cost": 50, "holding_cost": 0.02, "spoilage_cost": 2, "decay_rate": 0.03}
WORKLOADS = {}


def workload(prepare):
    """`prepare` is not timed. It returns the function that is."""
    WORKLOADS[prepare.__name__] = prepare
    return prepare


def example(name):
    return str(files("invopt_instances") / name)


def command(*words):
    line = [sys.executable, "-P", "-m", "invopt", *words]
    return lambda: subprocess.run(line, check=True, capture_output=True)


def catalogue(count):
    given, draw = invopt.load(example("delayed_decay.toml")).parameters, np.random.default_rng(0)
    columns = {name: value * 1.5 ** draw.uniform(-1, 1, count) for name, value in given.items()}
    return pd.DataFrame({"formulation": "delayed_decay", **columns})


def solving(problems):
    return lambda: [invopt.solve(each) for each in problems]


def dated_grocery(seed, **changes):
    draw = np.random.default_rng(seed)
    given = {"unit_cost": 2, "price": draw.uniform(2.6, 3.8), "holding_cost": 0.01}
    given |= {"order_multiple": 6, "shelf_life": int(draw.integers(4, 10)), "order_cost": 10}
    demand = draw.uniform(8, 50) * np.resize(WEEK, 28) * draw.uniform(0.85, 1.15, 28)
    return given | {"demand": demand.round(1).tolist()} | changes


@workload
def one_item():
    return command("solve", example("delayed_decay.toml"))


@workload
def report():
    return command("report", example("yoghurt.toml"), "-o", "report.html")


@workload
def table():
    items = catalogue(10_000)
    return lambda: invopt.solve_table(items)


@workload
def csv_to_csv():
    catalogue(10_000).to_csv("items.csv", index=False)
    return command("solve", "items.csv", "-o", "plan.csv")


@workload
def csv_to_xlsx():
    catalogue(10_000).to_csv("items.csv", index=False)
    return command("solve", "items.csv", "-o", "plan.xlsx")


@workload
def proofs():
    groceries = pd.concat([pd.read_csv(example("groceries.csv"))] * 5, ignore_index=True)
    return lambda: invopt.solve_table(groceries, prove=True)


@workload
def portfolio():
    store = invopt.load(example("grocery_store.toml"))
    limits = store.constraints | {"cold_room": "sum(unit_volume * peak_stock) <= 12000"}
    return solving([invopt.Portfolio(store.items, limits)])


@workload
def suppliers():
    rows = [item.parameters for item in invopt.load(example("grocery_store.toml")).items]
    items = [invopt.Instance("general", row, supplier=n % 4 + 1) for n, row in enumerate(rows)]
    fees = {n: {"order_cost": 40 * n} for n in (1, 2, 3, 4)}
    return solving([invopt.Portfolio(items, suppliers=fees)])


@workload
def horizons():
    year = {"demand_rate": 20, "demand_slope": 0.05, "order_cost": 50, "unit_cost": 4}
    year |= {"holding_cost": 0.02, "decay_rate": 0.01, "horizon": 365}
    extras = ({}, {"shelf_life": 7}, {"order_multiple": 12}, {"unit_cost_breaks": "240: 3.95"})
    many = invopt.load(example("variable_cycle.toml")).changed(order_cost=0.00471)
    return solving([*(invopt.Instance("general", year | each) for each in extras), many])


@workload
def host():
    rows = catalogue(8).drop(columns="formulation").to_dict("records")

    def run():
        model = pyo.ConcreteModel()
        items = [invopt.Instance("delayed_decay", row) for row in rows]
        model.item = pyo.Block(range(len(items)), rule=lambda _, i: invopt.block(items[i]))
        model.profit = pyo.Objective(expr=sum(model.item[:].profit_rate), sense=pyo.maximize)
        model.space = pyo.Constraint(expr=sum(model.item[:].peak_stock) <= 2000)
        pyo.assert_optimal_termination(pyo.SolverFactory("invopt").solve(model))

    return run


@workload
def linear_blocks():
    def run():
        model = pyo.ConcreteModel()
        model.flow = pyo.Var(bounds=(0, 400))
        for fee in range(20, 100, 5):
            item = invopt.Instance("general", STOCK | {"demand_rate": 60, "order_cost": fee})
            invopt.linear_block(item, demand_rate=model.flow)

    return run


@workload
def dated_plans():
    items = [invopt.Instance("dated", dated_grocery(seed)) for seed in range(12)]
    rows = (dated_grocery(seed, order_cost=1) for seed in range(10))
    store = [invopt.Instance("dated", row, supplier="farm") for row in rows]
    return solving([*items, invopt.Portfolio(store, suppliers={"farm": {"order_cost": 20}})])


@workload
def rules():
    chance = {"demand_distribution": "poisson", "lead_time": 1, "order_cost": 0}
    return solving([invopt.Instance("dated", dated_grocery(seed, **chance)) for seed in range(8)])


@workload
def fit_by_day():
    days = pd.date_range("2024-01-01", periods=1000).strftime("%Y-%m-%d")
    sold = np.random.default_rng(0).poisson(20, 10**6)
    names = np.tile([f"product {n}" for n in range(1000)], 1000)
    sales = pd.DataFrame({"date": days.repeat(1000), "name": names, "quantity": sold})
    sales.to_csv("sales.csv", index=False)
    return lambda: [invopt.fit("sales.csv") for _ in range(3)]


@workload
def fit_till_log():
    draw = np.random.default_rng(0)
    times = pd.to_datetime(np.sort(draw.integers(17 * 10**8, 173 * 10**7, 10**6)), unit="s")
    names = np.array([f"product {n}" for n in range(200)])[draw.integers(200, size=10**6)]
    pd.DataFrame({"date": times, "name": names, "quantity": 1}).to_csv("till.csv", index=False)
    return lambda: [invopt.fit("till.csv") for _ in range(3)]


def processor_seconds():
    """With those of the commands that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


if __name__ == "__main__":
    os.chdir(Path(sys.argv[2]))
    invopt.solve_table(catalogue(3).assign(formulation="general"))  # Imports do not count.
    work = WORKLOADS[sys.argv[1]]()
    start = processor_seconds()
    work()
    print(processor_seconds() - start)
