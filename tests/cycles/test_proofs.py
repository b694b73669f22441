"""What is proved is true, and what is not proved says so."""

import json
import math
import random
from contextlib import suppress

import ordinary_items
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import EOQ, gain, general, shipped
from pytest import approx
from random_items import random_item
from slow_tails import slow_after

import invopt
from invopt.cycles.nlp.trials import prepare
from invopt.cycles.proofs import proving
from invopt.cycles.proofs.claims import Claim
from invopt.cycles.solve import search_all
from invopt.files.examples import example_path
from invopt.methods import Budget, solve_all
from invopt.reports import proofs


def seeded(seed):
    draw = random.Random(seed)
    kind = ("ordinary", "general", "ordinary", "delayed_decay", "production", "trade_credit")[
        seed % 6
    ]
    while True:
        is_ordinary = kind == "ordinary"
        item = (
            ordinary_items.items(draw, 1, seasons=0)[0] if is_ordinary else random_item(kind, draw)
        )
        if "horizon" not in item.parameters and "optional" not in item.parameters:
            (search,) = search_all(prepare([item]), thorough=False)
            if search.winner:
                return item, search


@pytest.mark.parametrize(
    ("name", "reach"),
    slow_after(4, [
        ("yoghurt", 10), ("cold_room", 10), ("fill_rate", 10), ("trade_credit", 10), ("cooling", 10),
        ("delayed_decay", 10), ("production_shortages", 2), ("advertising", 10), ("freshness", 10),
    ]),
)  # fmt: skip
def test_the_examples_are_proved(name, reach):
    result = invopt.solve(shipped(name), prove=True)
    assert result.proof["status"] == "proved"
    assert result.proof["longest_cycle"] >= reach * result.values["cycle_length"] * (1 - 1e-9)
    margin = (result.proof["bound"] / result.objective - 1) * (
        1 if result.sense == "maximize" else -1
    )
    assert 0 < margin <= 1e-6
    assert result.objective == invopt.solve(shipped(name)).objective


@pytest.mark.parametrize("seed", slow_after(2, range(18)))
def test_a_policy_that_is_a_little_worse_than_the_best_is_never_proved(seed, monkeypatch):
    _, search = seeded(seed)
    search.winner.value += 1e-5 * abs(search.winner.value)
    monkeypatch.setattr(proving._Attempt, "_hand_over", lambda *_: None)
    monkeypatch.setattr(proving, "_MOST_BOXES", 3000)
    proving.prove([claim := Claim(search)])
    assert claim.as_dict()["status"] == "open"
    assert claim.bound <= search.winner.points[2].goal[search.winner.place, 0]


@pytest.mark.parametrize("seed", slow_after(1, range(18, 30)))
def test_no_sampled_policy_in_the_range_beats_the_bound(seed):
    (item, _), draw, samples = seeded(seed), random.Random(seed), []
    result = invopt.solve(item, prove=True)
    assert result.proof["status"] == "proved"
    for _ in range(25):
        length = result.proof["longest_cycle"] * draw.uniform(0.1, 1) ** 2
        fixed = {"min_cycle_length": 0.9 * length, "max_cycle_length": length}
        if "price" in result.values and "price" not in item.parameters:
            fixed["price"] = result.values["price"] * draw.uniform(0.7, 1.3)
        with suppress(invopt.InputError):
            samples.append(item.changed(**fixed))
    others = [r for r in solve_all(samples, Budget(diagnose=False)) if r.has_plan]
    sign = 1 if result.sense == "maximize" else -1
    assert others
    assert all(sign * (each.objective - result.proof["bound"]) <= 0 for each in others)


@pytest.mark.slow
def test_two_warehouse_claims_no_range_that_holds_its_cheaper_long_cycles():
    item = shipped("two_warehouse")
    result = invopt.solve(item, prove=True)
    longest = result.proof["longest_cycle"]
    assert (result.proof["status"], result.objective) == ("proved", invopt.solve(item).objective)
    assert 4 < longest / result.values["cycle_length"] < 5.68
    assert invopt.solve(item.changed(cycle_length=longest)).objective > result.proof["bound"]
    assert invopt.solve(item.changed(cycle_length=1.1 * longest)).objective < result.objective
    assert "The proof ends before the longer cycles" in result.warnings[-1]


def with_well(**keywords):
    return invopt.Instance(
        parameters=EOQ,
        decisions={"setting": {"min": 0, "max": 100}},
        costs={"tuning": "0.01 * setting + 30 - 25 * exp(-((setting - 61.803) / 0.002)^2)"},
        **keywords,
    )


EOQ_COST = math.sqrt(2 * 1300 * 8 * 0.225)


def test_a_narrow_well_in_a_decision_is_found():
    assert invopt.solve(with_well()).objective == approx(EOQ_COST + 30)
    result = invopt.solve(with_well(), prove=True)
    assert (result.proof["status"], result.values["setting"]) == ("proved", approx(61.803))
    assert result.objective == approx(EOQ_COST + 5.61803)


@pytest.mark.parametrize(
    ("changes", "tables", "name", "place"),
    [
        (
            {},
            {"costs": {"slot": "-40 * exp(-((cycle_length - 0.6) / 0.0005)^2)"}},
            "cycle_length",
            0.6,
        ),
        (
            {"demand_rate": None, "unit_cost": 2},
            {"laws": {"demand": "900 * exp(-0.4 * price) + 80 * exp(-((price - 9.99) / 0.003)^2)"}},
            "price",
            9.99,
        ),
        (
            {"order_multiple": 50, "decay_rate": 0.1, "unit_cost": 1},
            {"costs": {"truck": "-300 * exp(-((order_quantity - 1100) / 2)^2)"}},
            "order_quantity",
            1100,
        ),
    ],
)
def test_a_narrow_well_that_every_start_misses_is_found(changes, tables, name, place):
    parameters = {key: value for key, value in (EOQ | changes).items() if value is not None}
    item = invopt.Instance(parameters=parameters, **tables)
    result = invopt.solve(item, prove=True)
    assert gain(result, invopt.solve(item)) > 1
    assert (result.proof["status"], result.values[name]) == ("proved", approx(place, rel=1e-4))


def test_listed_prices_tiers_packs_and_constraints_are_covered():
    item = general(
        ["order_quantity * unit_cost / cycle_length <= 700"],
        demand_rate=900, price_slope=100, price_points=[3.99, 4.99, 5.99], unit_cost=2, order_cost=60,
        unit_cost_breaks="300: 1.9; 700: 1.8", order_multiple=24, holding_rate=0.3, decay_rate=0.2,
    )  # fmt: skip
    assert invopt.solve(item, prove=True).proof["status"] == "proved"


@pytest.mark.parametrize(
    "changes",
    [
        {"cycle_length": 0.3},
        {"order_cost": 0, "min_cycle_length": 0.1},
        {"price": 0.01, "optional": True},
    ],
)
def test_an_item_with_little_to_decide_is_proved(changes):
    assert invopt.solve(general(**EOQ | changes), prove=True).proof["status"] == "proved"


def test_a_proof_that_is_cut_off_is_open_or_short_and_its_bound_holds(monkeypatch):
    assert invopt.solve(shipped("yoghurt"), prove=True, time_limit=1e-9).proof["status"] == "open"
    monkeypatch.setattr(proving, "_MOST_BOXES", 150)
    result = invopt.solve(shipped("delayed_decay"), prove=True)
    assert (result.status, result.proof["status"]) == ("optimal", "open")
    assert result.proof["bound"] is None or result.proof["bound"] > result.objective * (1 + 1e-6)
    assert "not proved" in proofs.of_item(result)[0]


@pytest.mark.slow
def test_a_quadrature_that_fails_at_the_best_cycle_proves_nothing():
    item = shipped("production_shortages", order_cost=None, cycle_length=4.56441)
    assert invopt.solve(item, prove=True).proof | {"longest_cycle": 0} == {
        "status": "open", "bound": None, "longest_cycle": 0,
    }  # fmt: skip


def test_a_horizon_stays_open_with_its_bound():
    result = invopt.solve(shipped("season"), prove=True)
    assert result.proof["status"] == "open"
    assert 0.9 * result.objective < result.proof["bound"] < result.objective


def test_a_table_proves_its_rows_as_they_are_proved_alone():
    frame = pd.read_csv(example_path("groceries.csv"), nrows=12)
    assert "proof_status" not in invopt.solve_table(frame)
    table = invopt.solve_table(frame, prove=True)
    assert set(table["proof_status"]) == {"proved"}
    alone = invopt.solve_table(frame[3:4], prove=True)
    assert alone["proof_bound"][3] == approx(table["proof_bound"][3], rel=1e-12)
    assert invopt.solve_table(table, prove=True).columns.equals(table.columns)


@pytest.mark.slow
def test_a_portfolios_bound_rests_on_proved_items():
    pair = invopt.Portfolio([with_well(), general(**EOQ)], {"space": "sum(peak_stock) <= 400"})
    assert invopt.solve(pair).proof == {}
    result = invopt.solve(pair, prove=True)
    assert result.objective == approx(2 * (52 + 22.5) + 5.61803)
    assert result.proof == {"status": "proved", "bound": result.bound}
    assert result.objective * (1 - 1e-5) < result.bound < result.objective
    assert [item.proof["status"] for item in result.items] == ["proved"] * 2


def test_a_portfolio_with_an_unproved_item_is_open():
    pair = invopt.Portfolio([shipped("season"), general(**EOQ)])
    result = invopt.solve(pair, prove=True)
    assert result.proof == {"status": "open", "bound": None}
    assert proofs.of_portfolio(result) == [
        "The bound is not proved: 1 item of 2 could not be proved."
    ]


def test_the_command_proves_one_item_unless_told_not_to(cli, tmp_path):
    file, sentence = (
        example_path("yoghurt"),
        "No policy with a cycle of up to 53 days is better by more than 0.0001 %.",
    )
    assert sentence in cli("solve", file, "--set", "time_unit=day").out
    assert "proof" not in json.loads(cli("solve", file, "--no-prove", "--json").out)
    cli("report", file, "--set", "time_unit=day", "-o", tmp_path / "page.html")
    assert sentence in (tmp_path / "page.html").read_text(encoding="utf-8")
    cli("solve", file, "-o", tmp_path / "result.json")
    assert invopt.load_result(tmp_path / "result.json").proof["status"] == "proved"


def test_a_narrow_rush_of_demand_at_some_age_is_found():
    parameters = {"order_cost": 40, "unit_cost": 1, "price": 2, "holding_cost": 0.01}
    item = invopt.Instance(
        parameters=parameters, laws={"demand": "100 + 600 * exp(-((age - 23) / 0.5)^2)"}
    )
    assert invopt.solve(item).values["cycle_length"] == approx(math.sqrt(80))
    result = invopt.solve(item, prove=True)
    assert 23 < result.values["cycle_length"] < 24.5
    assert result.objective > invopt.solve(item.changed(cycle_length=24.5)).objective


SETTING = {"x": {"min": 0, "max": 100}}


@pytest.mark.slow
def test_a_bump_in_the_age_counts_even_where_only_one_setting_brings_it():
    item = invopt.Instance(
        parameters={"order_cost": 8, "holding_cost": 0.225, "price": 5, "cycle_length": 1},
        decisions=SETTING,
        laws={"demand": "1300 + 5000 * exp(-((x - 61.8) / 0.2)^2 - ((age - 0.5) / 0.02)^2)"},
    )
    rush = 5000 * 0.02 * math.sqrt(math.pi)
    result = invopt.solve(item, prove=True)
    assert result.objective == approx((1300 + rush) * (5 - 0.225 / 2) - 8)
    assert result.proof["status"] == "proved"


@pytest.mark.slow
def test_a_burst_at_the_delivery_is_not_proved_away():
    item = invopt.Instance(
        parameters={"order_cost": 8, "holding_cost": 0.225, "price": 5, "min_cycle_length": 0.2},
        decisions=SETTING,
        laws={"demand": "1300 + 40000 * exp(-((x - 61.8) / 0.01)^2) * exp(-age / 0.0005)"},
    )
    result = invopt.solve(item, prove=True)
    assert result.values["x"] == approx(61.8)
    assert result.objective == approx(6500 + (100 - 8) / 0.2 - 0.225 * 130, rel=1e-5)


@pytest.mark.parametrize("extra", [{}, {"price": 5, "optional": True}])
def test_a_feasible_region_that_every_start_misses_is_found(extra):
    narrow = ["exp(-((x - 61.8) / 0.05)^2) >= 0.5"]
    item = invopt.Instance(
        "general", EOQ | extra, narrow, decisions=SETTING, costs={"c": "0.01 * x"}
    )
    result = invopt.solve(item, prove=True)
    assert result.values["x"] == approx(61.8 - 0.05 * math.sqrt(math.log(2)))
    assert result.values["cost_rate"] == approx(EOQ_COST + 0.01 * result.values["x"])


def test_a_constraint_with_a_jump_rules_policies_out_and_in():
    def long_enough(least):
        return [lambda b: pyo.Expr_if(b.cycle_length >= least, 1, 0) >= 0.5]

    trap = {"costs": {"trap": "-1000 * exp(-((cycle_length - 0.05) / 0.001)^2)"}}
    result = invopt.solve(invopt.Instance("general", EOQ, long_enough(0.1), **trap), prove=True)
    assert (result.objective, result.proof["status"]) == (approx(EOQ_COST), "proved")
    # No solver can come to rest on the jump itself, but the item is not called infeasible.
    with pytest.raises(invopt.SolveError, match="failed"):
        invopt.solve(general(long_enough(0.3), **EOQ), prove=True)


@pytest.mark.slow
def test_an_item_with_a_policy_but_no_optimum_is_not_called_infeasible():
    with pytest.raises(invopt.SolveError, match="failed"):
        invopt.solve(general(["1 / (cycle_length - 0.25) >= 100"], **EOQ), prove=True)
    with pytest.raises(invopt.SolveError, match="infeasible"):
        invopt.solve(general(**EOQ, max_order_quantity=100, min_cycle_length=1), prove=True)


@pytest.mark.parametrize(
    ("cost", "exponent", "least"),
    slow_after(
        3,
        [
            ("200 + (x - 5)^n", {"values": [2, 3]}, 75),
            ("200 + (x - 5)^n", {"min": 2, "max": 4, "integer": True}, 75),
            ("200 + (x - 5)^(2 * n) + x", {"values": [1]}, 204.75),
            ("200 + x^n + n", {"values": [1, 2]}, 201),
        ],
    ),
)
def test_a_decided_power_of_a_negative_base_is_solved_and_proved(cost, exponent, least):
    decisions = {"x": {"min": 0, "max": 10}, "n": exponent}
    item = invopt.Instance(parameters=EOQ, decisions=decisions, costs={"own": cost})
    assert invopt.solve(item).objective == approx(EOQ_COST + least)
    assert invopt.solve(item, prove=True).proof["status"] == "proved"


def test_a_negative_base_has_no_fractional_power():
    decisions = {"x": {"min": 0, "max": 10}, "n": {"values": [1, 3.2]}}
    item = invopt.Instance(parameters=EOQ, decisions=decisions, costs={"own": "200 + (x - 5)^n"})
    assert invopt.solve(item).objective == approx(EOQ_COST + 195)
