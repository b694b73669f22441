"""The user's own laws, decisions and costs, as formulas and as classes."""

import json
import math
import pickle
import random
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
import random_items
from helpers import EOQ, gain, general, host_of, outcome, shipped, slow_after
from pytest import approx

import invopt
from invopt import Instance
from invopt.files.examples import example_path

ITEM = {"demand_rate": 100, "order_cost": 50, "unit_cost": 4, "holding_cost": 0.02}
COSTS = {name: value for name, value in ITEM.items() if name != "demand_rate"}


def typed(parameters):
    """The same item with each of its laws as a formula of data."""
    p, laws, data = dict(parameters), {}, {}

    def take(name, otherwise=0):
        data[f"x_{name}"] = p.pop(name, otherwise)
        return f"x_{name}"

    if "demand_per_stock" not in p and "ramp_end" not in p:
        demand = take("demand_rate")
        for name, term in (
            ("demand_slope", "+ {} * time"),
            ("demand_curvature", "+ {} * time^2"),
            ("price_slope", "- {} * price"),
        ):
            demand += term.format(take(name)) if name in p else ""
        demand = f"({demand})"
        for name, factor in (
            ("price_elasticity", " * price^-{}"),
            ("demand_growth", " * exp({} * time)"),
        ):
            demand += factor.format(take(name)) if name in p else ""
        laws["demand"] = demand
    age = "(age - decay_start)" if "decay_start" in p else "age"
    terms = {"decay_rate": "{}", "decay_slope": "{} * " + age}
    hazards = [term.format(take(name)) for name, term in terms.items() if name in p]
    if "weibull_scale" in p:
        shape = take("weibull_shape", 1)
        hazards.append(f"{take('weibull_scale')} * {shape} * {age}^({shape} - 1)")
    laws |= {"decay": " + ".join(hazards)} if hazards else {}
    laws["holding"] = f"{take('holding_cost')} + {take('holding_cost_slope')} * age"
    if "backorder_cost" in p:
        form = "{} / (1 + {} * wait)" if p.pop("backlog_law", "") else "{} * exp(-{} * wait)"
        laws["patience"] = form.format(take("backlog_fraction", 1), take("impatience"))
    return Instance("general", p, data=data, laws=laws)


@pytest.mark.parametrize("seed", slow_after(2, range(24)))
def test_built_in_laws_typed_as_formulas_give_the_same_optimum(seed):
    parameters = random_items.general(random.Random(seed))
    parameters |= {"cycles": 3} if "horizon" in parameters else {}
    assert invopt.solve(typed(parameters)).objective == approx(
        invopt.solve(general(**parameters)).objective, rel=1e-7
    )


@pytest.mark.parametrize("shape", [0.4, 0.8, 1.5, 6])
@pytest.mark.parametrize(
    "extra",
    slow_after(
        1,
        [
            {},
            {"decay_start": 1},
            {"production_rate": 400},
            {"own_capacity": 150, "demand_per_stock": 0.01},
        ],
    ),
)
def test_a_steep_law_is_refined_until_it_is_right(shape, extra):
    parameters = ITEM | extra | {"weibull_scale": 0.03, "weibull_shape": shape}
    assert invopt.solve(typed(parameters)).objective == approx(
        invopt.solve(general(**parameters)).objective, rel=1e-7
    )


@pytest.mark.parametrize(
    ("keywords", "objective", "values"),
    [
        # doi:10.1016/j.dss.2020.113308.
        ({"parameters": {"order_cost": 50, "spoilage_cost": 10, "decay_rate": "theta", "demand_rate": "100 - 25 * theta", "holding_cost": "8 + 13 * (1 - theta)^2"}, "decisions": {"theta": {"min": 0, "max": 1}}}, 376.3542526, {"theta": 0.7531188}),
        # doi:10.1016/j.ijpe.2011.03.024
        ({"parameters": {"demand_rate": 60000, "order_cost": 200, "holding_cost": 0.36}, "costs": {"carbon": "0.2 * (450 * orders_per_time + average_stock - 8000)"}}, 2814.521492, {"order_quantity": 7883.074}),
        ({"parameters": {"order_cost": 60, "unit_cost": 3, "holding_cost": 0.02}, "laws": {"demand": "900 * exp(-0.4 * price) * (1 - age / 14)", "decay": "1 / (15 - age)"}}, 181.1952906, {"price": 5.708056}),
        ({"parameters": COSTS | {"horizon": 60, "decay_rate": 0.01}, "laws": {"demand": "20 + 15 * sin(2 * pi * time / 60)"}}, 5437.140272, {"cycles": 6}),
    ],
)  # fmt: skip
def test_known_optima(keywords, objective, values):
    result = invopt.solve(Instance(**keywords))
    assert (result.objective, result.warnings) == (approx(objective, rel=1e-8), [])
    assert {name: result.values[name] for name in values} == approx(values, rel=1e-5)


@pytest.mark.parametrize(
    "stated",
    [
        {"min": 1, "max": 10, "integer": True},
        {"min": 1, "max": 900, "integer": True},
        {"values": [9, 1, 2, 3, 4, 5]},
    ],
)
@pytest.mark.parametrize(
    "extra", slow_after(1, [{}, {"order_multiple": 25}, {"horizon": 30, "cycles": 4}])
)
def test_a_discrete_decision_is_the_best_of_its_values(stated, extra):
    base = shipped("advertising", **extra)
    costs = {"advertising": "28 * adverts * cycles"} if "horizon" in extra else base.costs
    item = Instance(parameters=base.parameters, decisions={"adverts": stated}, costs=costs)
    best = max(
        (invopt.solve(item.changed(adverts=n)) for n in range(1, 6)), key=lambda r: r.objective
    )
    result = invopt.solve(item)
    assert (result.values["adverts"], result.objective) == (
        best.values["adverts"],
        approx(best.objective),
    )


def test_starts_lie_across_a_decisions_range():
    costs = {"wells": "-3 * exp(-((x - 45) / 9)^2) - 5 * exp(-((x - 85) / 6)^2)"}
    item = Instance(parameters=EOQ, decisions={"x": {"min": 0, "max": 100}}, costs=costs)
    assert invopt.solve(item).values["x"] == approx(85, abs=0.01)


def test_an_own_decision_is_a_quantity_like_any_other():
    free = invopt.solve(shipped("cooling"))
    limited = invopt.solve(shipped("cooling", {"budget": "2 * cooling <= 6"}))
    assert free.values["cooling"] > limited.values["cooling"] == approx(3)
    assert limited.costs["cooling"] == approx(3)
    for changes in ({"cooling": 3}, {"max_cooling": 3}):
        assert invopt.solve(shipped("cooling", **changes)).objective == approx(limited.objective)
    assert outcome(shipped("cooling", min_cooling=45)).conflict == approx({"min_cooling": 5})
    assert pickle.loads(pickle.dumps(shipped("cooling"))) == shipped("cooling")


def test_a_decision_may_move_a_breakpoint_or_a_limit():
    def item(**changes):
        parameters = ITEM | {
            "decay_rate": 0.1,
            "decay_start": "1 + film",
            "shelf_life": "2.5 + film",
        }
        return Instance(
            parameters=parameters | changes,
            decisions={"film": {"min": 0, "max": 9}},
            costs={"film": "film^2"},
        )

    best = invopt.solve(item())
    film = best.values["film"]
    plain = general(**ITEM, decay_rate=0.1, decay_start=1 + film, shelf_life=2.5 + film)
    assert invopt.solve(plain).objective + film**2 == approx(best.objective)
    assert all(gain(best, invopt.solve(item(film=film + step))) > 0 for step in (-0.1, 0.1))


@pytest.mark.parametrize(
    ("laws", "length"),
    [
        ({"demand": "100 * (1 - age / 2)"}, 2),
        ({"demand": "100 * sqrt(2 - age)"}, 2),
        ({"demand": "60 + 100 * cos(age)"}, math.acos(-0.6)),
        ({"demand": "100 * (2 - age) * (3 - age)"}, 2),
        ({"demand": "100", "decay": "0.001 * (1.5 - age)"}, 1.5),
        ({"demand": "100", "decay": "0.001 * log(2.5 - age)"}, 1.5),
    ],
)
def test_the_cycle_ends_where_a_law_turns_negative_or_undefined(laws, length):
    result = invopt.solve(Instance(parameters=COSTS, laws=laws))
    assert result.values["cycle_length"] == approx(length, rel=1e-6)
    assert len(result.warnings) == 1


def test_where_a_law_ends_may_depend_on_a_decision():
    item = Instance(
        parameters=COSTS,
        laws={"demand": "100 - 50 * age / life"},
        decisions={"life": {"min": 1, "max": 2}},
    )
    assert invopt.solve(item).values["cycle_length"] == approx(4)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"laws": {"decay": "__import__('os')"}}, 'law "decay": .* is not allowed'),
        ({"laws": {"decay": "1" + "+1" * 1500}}, "characters"),
        ({"laws": {"decay": "-" * 200 + "1"}}, "nests"),
        ({"laws": {"decay": "0.1 * agee"}}, 'Did you mean "age"'),
        ({"laws": {"decay": "0.1 * time"}}, 'cannot use "time"'),
        ({"laws": {"decay": "0.1 * price"}}, 'cannot use "price"'),
        ({"laws": {"decay": "age - 1"}}, "is negative from the age 0"),
        ({"laws": {"decay": "log(age - 1)"}}, "is undefined"),
        ({"laws": {"decay": "9^9^9"}}, "is undefined"),
        ({"laws": {"decay": "0.01 / age"}}, "integral is infinite"),
        ({"laws": {"decay": "lambda * age"}}, "reserved word"),
        ({"laws": {"rot": "1"}}, "no such law"),
        ({"laws": {"demand": "5"}}, "demand_rate has no effect"),
        ({"laws": {"patience": "1"}, "parameters": {"backorder_cost": 1, "impatience": 1}}, "impatience has no effect"),
        ({"laws": {"patience": "1 + wait"}, "parameters": {"backorder_cost": 1}}, "above 1"),
        ({"laws": {"demand": "demand_rate - 9 * time"}, "parameters": {"horizon": 20}}, "at time 11.12, inside the horizon"),
        ({"laws": {"decay": "age"}, "formulation": "production"}, 'Give "general"'),
        ({"parameters": {"decay_rate": "2 * decay_slope", "decay_slope": "decay_rate / 2"}}, "circular"),
        ({"parameters": {"decay_rate": "1 - x"}, "decisions": {"x": {"min": 0, "max": 2}}}, "not ≥ 0 at x = 1.6"),
        ({"parameters": {"decay_rate": "1 / x"}, "decisions": {"x": {"min": 0, "max": 2}}}, "undefined at x = 0"),
        ({"parameters": {"horizon": "x"}, "decisions": {"x": {"min": 1, "max": 2}}}, "depends on a decision"),
        ({"parameters": {"decay_rate": "exp(1"}}, "decay_rate: .* cannot be read"),
        ({"decisions": {"x": {"min": 0, "max": 2}}}, "no effect"),
        ({"decisions": {"x": {"min": 0}}}, "not both finite"),
        ({"decisions": {"price": {"min": 0, "max": 1}}}, "taken"),
        ({"decisions": {"x": {"values": [1, 2]}}, "costs": {"x": "x"}, "parameters": {"x": 1.5}}, "not among"),
        ({"costs": {"tax": "0.2 * profit_rate"}}, "circular"),
        ({"costs": {"tax": "log(-1)"}}, "undefined"),
    ],
)  # fmt: skip
def test_a_bad_formula_is_refused_with_its_place_and_cause(keywords, words):
    with pytest.raises(invopt.InputError, match=words):
        Instance(**keywords | {"parameters": ITEM | keywords.get("parameters", {})})


def test_columns_are_the_data_of_a_files_formulas(cli):
    Path("a.csv").write_text(
        "name,demand_rate,Warmth,cooling,age\na,150,0.08,,old\nb,150,0.03,2,new\n"
    )
    text = (
        example_path("cooling")
        .read_text()
        .replace('"0.08 *', '"warmth *')
        .replace("demand_rate = 150", "")
    )
    Path("a.toml").write_text('items = "a.csv"\n' + text)
    assert cli("solve", "a.toml", "-o", "b.csv").status == 0
    plan = pd.read_csv("b.csv")
    assert list(plan["cooling"]) == approx([invopt.solve(shipped("cooling")).values["cooling"], 2])
    plan.assign(demand_rate=600).to_csv("a.csv", index=False)
    first, second = json.loads(cli("solve", "a.toml", "--json").out)["items"]
    assert (first["values"]["cooling"] > plan["cooling"][0] + 1, second["values"]["cooling"]) == (
        True,
        2,
    )


def test_a_cell_is_never_taken_for_arithmetic():
    plan = invopt.solve_table(
        pd.DataFrame(ITEM | {"decay_start": ["5-2", "1/2"], "decay_rate": 0.1})
    )
    assert list(plan["status"]) == ["invalid", "invalid"]


def test_formulas_in_a_portfolio():
    items = [shipped("cooling"), shipped("advertising"), shipped("freshness")]
    free = invopt.solve(invopt.Portfolio(items))
    room = 0.7 * sum(item.values["peak_stock"] for item in free.items)
    result = invopt.solve(invopt.Portfolio(items, {"space": f"sum(peak_stock) <= {room}"}))
    assert sum(item.values["peak_stock"] for item in result.items) == approx(room)
    assert result.objective == approx(result.bound, rel=1e-3)
    assert result.objective < free.objective


def test_a_host_may_decide_a_formulas_data_and_limit_its_decisions():
    model = pyo.ConcreteModel()
    model.life = pyo.Var(bounds=(4, 30))
    model.juice = invopt.block(shipped("freshness"), life=model.life)
    model.goal = pyo.Objective(expr=model.juice.profit_rate - 2 * model.life, sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("invopt").solve(model))
    base = shipped("freshness")
    own = Instance(
        parameters=base.parameters,
        laws=base.laws,
        decisions={"life": {"min": 4, "max": 30}},
        costs={"film": "2 * life"},
    )
    assert pyo.value(model.goal) == approx(invopt.solve(own).objective)

    listed = Instance(
        parameters=shipped("cooling").parameters,
        decisions={"cooling": {"values": [0, 4, 9]}},
        costs={"cooling": "cooling"},
    )
    model = host_of(listed)
    model.cap = pyo.Constraint(expr=model.item.cooling <= 5)
    pyo.assert_optimal_termination(pyo.SolverFactory("invopt").solve(model))
    assert invopt.result_of(model.item).objective == approx(
        invopt.solve(listed.changed(cooling=4)).objective
    )


def test_an_own_cost_over_a_horizon_is_a_total_and_turns_the_bound_off():
    season = ITEM | {"horizon": 30}
    result = invopt.solve(
        Instance(parameters=season, costs={"fee": "20 * cycles", "room": "0.1 * peak_stock"})
    )
    best = min(70 * m + (0.02 * 3000 * 15 + 300) / m for m in range(1, 12))
    assert result.objective == approx(best + 12000)
    assert "No bound" in result.warnings[0]


@pytest.mark.slow
def test_sensitivity_and_the_report_know_formulas(cli):
    frame = invopt.sensitivity(shipped("freshness"), steps=[20]).set_index("parameter")
    base = shipped("freshness")
    longer = Instance(parameters=base.parameters, data={"life": 12}, laws=base.laws)
    assert frame["objective"]["life"] == approx(invopt.solve(longer).objective)
    frame = invopt.sensitivity(shipped("cooling"), ["decay_rate"], [50])
    assert frame["cooling"][0] > frame.attrs["base"]["values"]["cooling"]
    assert frame["regret"][0] > 0
    assert cli("report", example_path("cooling"), "-o", "a.html").status == 0
    assert "0.08 * exp(-cooling / 6)" in Path("a.html").read_text(encoding="utf-8")


OUTSIDE = """
from invopt.modelling.algebra import exp, log
from invopt.modelling.laws import CostLaw, DecayLaw, DemandLaw, PatienceLaw, parameter

class Expiry(DecayLaw):
    life: float = parameter("expiry_age", "time", "the expiry age", default=None)
    error: float = parameter("expiry_error", "", "a slip in the closed form")
    def hazard(self, age):
        return 1 / (1 + self.life - age)
    def exposure(self, age):
        return (1 + self.error) * log((1 + self.life) / (1 + self.life - age))
    def oldest_age(self):
        return self.life

class Launch(DemandLaw):
    pace: float = parameter("launch_pace", "1/time", "how fast sales pick up")
    def __call__(self, at):
        return 1 - 0.8 * exp(-self.pace * at.calendar)

class Loyalty(PatienceLaw):
    doubt: float = parameter("doubt", "1/time", "how fast customers leave")
    def __call__(self, wait):
        return 1 / (1 + self.doubt * wait) ** 2

class Rebate(CostLaw):
    line = "rebate"
    rate: float = parameter("rebate", "money/unit/time", "what a supplier pays for stock on show")
    def held(self, at, order):
        return -self.rate
"""
CHECKS = """
import json, sys, invopt
from invopt.cycles.horizon.bound import bounds_of
from invopt.cycles.nlp.trials import prepare

item = invopt.Instance(parameters=json.loads(sys.argv[1]))
best, (bound,) = invopt.solve(item), bounds_of(prepare([item]))
others = [invopt.solve(item.changed(cycles=len(best.schedule) + step)) for step in (-2, 0, 3)]
try:
    wrong = invopt.solve(item.changed(expiry_error=0.01, cycles=1)).status
except invopt.SolveError as error:
    wrong = error.result.status
bounds = [[bound.at(len(each.schedule)), each.objective] for each in others]
print(json.dumps([best.to_dict(), bounds, wrong]))
"""


def test_laws_from_another_package_are_solved_checked_and_bounded(tmp_path):
    (tmp_path / "outside.py").write_text(OUTSIDE)
    (metadata := tmp_path / "outside-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: outside\nVersion: 1\n")
    points = "".join(f"{n} = outside:{n}\n" for n in ("Expiry", "Launch", "Loyalty", "Rebate"))
    (metadata / "entry_points.txt").write_text("[invopt.laws]\n" + points)
    shared = ITEM | {"horizon": 12, "backorder_cost": 0.5, "lost_sale_cost": 6}
    own = {"expiry_age": 20, "launch_pace": 2, "doubt": 0.1, "rebate": 0.015}
    command = [sys.executable, "-c", CHECKS, json.dumps(shared | own)]
    result, bounds, wrong = json.loads(subprocess.check_output(command, cwd=tmp_path))

    laws = {
        "demand": "demand_rate * (1 - 0.8 * exp(-2 * time))",
        "decay": "1 / (21 - age)",
        "patience": "(1 + wait / 10)^-2",
    }
    expected = invopt.solve(Instance(parameters=shared | {"holding_cost": 0.005}, laws=laws))
    assert result["objective"] == approx(expected.objective, rel=1e-8)
    assert (result["check"]["method"], result["warnings"], wrong) == ("simulation", [], "failed")
    assert result["costs"]["rebate"] == approx(-0.75 * result["costs"]["holding"])
    assert all(0.9 * cost < bound <= cost for bound, cost in bounds)


@pytest.mark.parametrize(
    ("order_cost", "holding_cost", "objective"), [(500, 0.01, 331.23), (100, 0.002, 306.25)]
)
def test_the_best_of_many_valleys(order_cost, holding_cost, objective):
    parameters = {"order_cost": order_cost, "holding_cost": holding_cost, "unit_cost": 3}
    result = invopt.solve(
        Instance(parameters=parameters, laws={"demand": "100 + 50 * sin(2 * pi * time / 7)"})
    )
    assert result.objective == approx(objective, abs=0.005)


@pytest.mark.parametrize("index", [2, 4])
def test_a_power_pattern_of_demand(index):
    laws = {"demand": f"100 / {index} * (age / cycle_length)^(1 / {index} - 1)"}
    result = invopt.solve(Instance(parameters={"order_cost": 60, "holding_cost": 0.02}, laws=laws))
    assert (result.objective, result.warnings) == (approx(2 * (60 * 2 / (index + 1)) ** 0.5), [])


def test_an_optimum_far_down_a_generous_range():
    parameters = {
        "order_cost": 60,
        "unit_cost": 3,
        "holding_cost": 0.02,
        "price": 6,
        "decay_rate": 0.02,
    }
    parameters["demand_rate"] = "50 + 100 * x^2 / (2500 + x^2)"
    item = Instance(
        parameters=parameters, decisions={"x": {"min": 0, "max": 20000}}, costs={"x": "x"}
    )
    assert invopt.solve(item).values["x"] == approx(96.06, abs=0.01)


def test_a_unit_in_a_cell_of_data_is_converted():
    parameters, laws = ITEM | {"time_unit": "day"}, {"decay": "1 / (1 + m - age)"}
    plan = invopt.solve_table(
        pd.DataFrame({"m": ["2 weeks", 14]}), parameters=parameters, laws=laws
    )
    assert plan["objective"][0] == approx(plan["objective"][1])


def test_a_decision_that_stops_decay_may_keep_stock_far_longer():
    parameters = {"demand_rate": 10, "order_cost": 100, "holding_cost": 0.002, "unit_cost": 1}
    item = invopt.Instance(
        parameters=parameters | {"decay_rate": "0.5 * (1 - freezer)"},
        decisions={"freezer": {"values": [0, 1]}},
        costs={"power": "5 * freezer"},
    )
    result = invopt.solve(item)
    assert (result.objective, result.values["cycle_length"]) == approx((17, 100))
    assert not result.warnings


def test_a_decision_may_leave_nobody_waiting():
    parameters = EOQ | {"backlog_fraction": "x", "backorder_cost": 1, "lost_sale_cost": 2}
    result = invopt.solve(
        invopt.Instance(parameters=parameters, decisions={"x": {"values": [0, 1]}})
    )
    assert result.objective == approx((2 * 1300 * 8 * 0.225 / 1.225) ** 0.5)
