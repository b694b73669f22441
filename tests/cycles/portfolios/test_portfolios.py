import itertools
import json
import math
import random
from pathlib import Path

import pytest
from helpers import EOQ, general, outcome, shipped
from pytest import approx
from random_items import random_item
from random_portfolios import random_portfolio

import invopt
from invopt.cli import solving
from invopt.files.examples import example_path


def with_volume(instance, volume):
    return invopt.Instance(instance.formulation, instance.parameters, data={"unit_volume": volume})


def lots(*extras):
    """Taha, Operations Research, Example 13.3-3."""
    rows = [(10, 2, 0.3), (5, 4, 0.1), (15, 4, 0.2)]
    return [
        general(order_cost=fee, demand_rate=demand, holding_cost=holding, **extra)
        for (fee, demand, holding), extra in zip(rows, extras or [{}] * 3, strict=True)
    ]


def test_mixed_formulations_share_space():
    items = [
        with_volume(shipped("trade_credit"), 1),
        with_volume(shipped("trade_credit", demand_rate=400000), 0.5),
        with_volume(shipped("delayed_decay"), 8),
    ]
    result = invopt.solve(
        invopt.Portfolio(items, {"space": "sum(unit_volume * peak_stock) <= 300"})
    )
    assert (result.objective, result.bound) == approx((84571.06816, 84571.06816), rel=1e-8)
    assert result.constraints == {"space": {"slack": 0, "shadow_price": approx(2.4035, rel=1e-4)}}


def test_without_prices_the_objective_is_a_cost():
    result = invopt.solve(invopt.Portfolio(lots(), {"space": "sum(order_quantity) <= 25"}))
    assert (result.sense, result.objective) == ("minimize", approx(13.62377307))
    assert [item.values["order_quantity"] for item in result.items] == approx(
        [6.34, 7.09, 11.57], abs=0.01
    )
    assert result.bound <= result.objective


@pytest.mark.parametrize(
    ("statement", "total"),
    [
        ("sum(order_quantity) <= 1000", 56.0419),
        ("sum(order_quantity) >= 80", 80),
        ("sum(order_quantity) == 80", 80),
        ("10 <= sum(order_quantity) <= 25", 25),
        ("(sum(order_quantity) + 2 * sum(peak_stock)) / 3 <= room", 30),
        ("room - sum(order_quantity) >= 5", 25),
    ],
)
def test_ways_to_write_a_shared_limit(statement, total):
    result = invopt.solve(invopt.Portfolio(lots(), {"limit": statement}, {"room": 30}))
    assert sum(item.values["order_quantity"] for item in result.items) == approx(total, rel=1e-6)
    assert result.bound == approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("space", [19, 25, 33, 41])
def test_packs_match_brute_force(space):
    sizes = (4, 5, 6)
    items = lots(*({"order_multiple": size} for size in sizes))

    def cost(quantities):
        given = (item.parameters for item in items)
        return sum(
            p["order_cost"] * p["demand_rate"] / q + p["holding_cost"] * q / 2
            for p, q in zip(given, quantities, strict=True)
        )

    plans = itertools.product(*(range(size, 40, size) for size in sizes))
    result = invopt.solve(invopt.Portfolio(items, [f"sum(order_quantity) <= {space}"]))
    assert result.objective == approx(min(cost(plan) for plan in plans if sum(plan) <= space))
    assert result.bound <= result.objective


@pytest.mark.slow
def test_two_limits_have_shadow_prices_that_predict():
    draw = random.Random(3)
    kinds = ["delayed_decay", "trade_credit", "two_warehouse", "production"]
    items = [random_item(kind, draw) for kind in kinds]
    alone = [invopt.solve(item).values for item in items]
    space, often = (sum(v[name] for v in alone) for name in ("peak_stock", "orders_per_time"))

    def solved(more_space=0.0, more_often=0.0):
        limits = {"space": f"sum(peak_stock) <= {0.8 * space + more_space}"}
        limits["dock"] = f"sum(orders_per_time) <= {0.9 * often + more_often}"
        return invopt.solve(invopt.Portfolio(items, limits))

    result = solved()
    for name, step in (("space", (1e-4 * space, 0)), ("dock", (0, 1e-4 * often))):
        assert result.constraints[name]["shadow_price"] > 0
        change = solved(*step).objective - solved(*(-each for each in step)).objective
        assert result.constraints[name]["shadow_price"] == approx(
            change / (2 * sum(step)), rel=1e-3
        )


@pytest.mark.slow
def test_a_horizon_counts_with_its_largest_cycle():
    items = [shipped("variable_cycle"), shipped("delayed_decay")]
    result = invopt.solve(invopt.Portfolio(items, ["sum(peak_stock) <= 40"]))
    assert sum(item.values["peak_stock"] for item in result.items) == approx(40)
    assert result.objective == approx(sum(item.values["profit_rate"] for item in result.items))


def test_a_shared_limit_can_stop_a_runaway():
    items = [general(demand_rate=100, order_cost=fee) for fee in (1, 4)]
    result = invopt.solve(invopt.Portfolio(items, ["sum(peak_stock) <= 30"]))
    assert [item.values["peak_stock"] for item in result.items] == approx([10, 20])


def test_a_constraint_without_a_sum_holds_for_each_item():
    result = invopt.solve(invopt.Portfolio(lots(), {"lot": "order_quantity <= 15"}))
    assert [item.values["order_quantity"] for item in result.items] == approx(
        [11.547, 15, 15], rel=1e-4
    )


def test_a_limit_that_cannot_be_met_says_by_how_much():
    result = outcome(
        invopt.Portfolio(
            lots(*[{"min_order_quantity": 10}] * 3), {"space": "sum(peak_stock) <= 25"}
        )
    )
    assert (result.status, result.objective) == ("infeasible", None)
    assert "Relax space by 5." in result.message


def test_an_item_without_a_policy_is_named():
    items = [general(**EOQ), invopt.Instance("general", EOQ | {"min_fill_rate": 2}, name="odd")]
    result = outcome(invopt.Portfolio(items, ["sum(peak_stock) <= 250"]))
    assert result.status == "infeasible"
    assert "odd" in result.message


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("sum(unit_volume * peak_stock) <= 1", 'item 1: .*"unit_volume" is unknown'),
        ("sum(peak_stock) <= peak_stock", "outside sum"),
        ("sum(peak_stock) / sum(order_quantity) <= 1", "Multiply it out"),
        ("sum(sum(peak_stock)) <= 1", "inside a sum"),
    ],
)
def test_a_bad_shared_limit_is_refused(statement, words):
    with pytest.raises(invopt.InputError, match=words):
        invopt.Portfolio(lots(), [statement])


def test_the_files_defaults_reach_the_items(tmp_path):
    document = {
        "parameters": {"holding_cost": 0.225, "order_cost": 8},
        "data": {"unit_volume": 1, "room": 500},
        "constraints": {"space": "sum(unit_volume * peak_stock) <= room"},
        "items": [
            {"parameters": {"demand_rate": 1300}},
            {"parameters": {"demand_rate": 1300, "order_cost": 9}, "data": {"unit_volume": 2}},
        ],
    }
    (tmp_path / "two.json").write_text(json.dumps(document))
    first, second = invopt.solve(invopt.load(tmp_path / "two.json")).items
    assert first.values["peak_stock"] + 2 * second.values["peak_stock"] == approx(500)
    assert second.instance.parameters["order_cost"] == 9


def test_the_grocery_store_and_its_page(cli, monkeypatch):
    """One test, so that one long solve serves both on whichever process runs it."""
    results = []

    def recorded(problem, **keywords):
        results.append(invopt.solve(problem, **keywords))
        return results[-1]

    monkeypatch.setattr(solving, "attempt", recorded)
    assert cli("report", example_path("grocery_store"), "-o", "a.html").status == 0
    page = Path("a.html").read_text(encoding="utf-8")
    for part in ("cold_room binds", "Largest wasters", "Who uses budget", "24,000"):
        assert part in page

    (result,) = results
    assert len(result.items) == 200
    assert 0 <= result.bound / result.objective - 1 < 1e-3
    used = sum(
        item.instance.data["unit_volume"] * item.values["peak_stock"] for item in result.items
    )
    assert used <= 24000 * (1 + 1e-9)
    for item in result.items:
        packs = item.values["order_quantity"] / item.instance.parameters.get(
            "order_multiple", 1e-30
        )
        assert packs == approx(round(packs))


def test_a_limit_that_whole_packs_just_fill_has_no_marginal_price():
    items = lots(*[{"order_multiple": 5}] * 3)
    result = invopt.solve(invopt.Portfolio(items, {"space": "sum(order_quantity) <= 25"}))
    assert result.constraints == {"space": {"slack": 0, "shadow_price": 0}}


def test_an_item_that_the_limit_prices_out_is_named():
    slim = invopt.Instance("general", EOQ | {"price_slope": 1000, "unit_cost": 1}, name="slim")
    rich = general(**EOQ | {"order_cost": 800})
    result = outcome(invopt.Portfolio([rich, slim], ["sum(peak_stock) <= 100"]))
    assert result.status == "unbounded"
    assert "worth stocking: slim" in result.message


DAILY = {
    "order_cost": 30,
    "unit_cost": 0.9,
    "holding_cost": 0.004,
    "cycle_multiple": 1,
    "price": 1.17,
}
SHELF = [
    DAILY | {"demand_rate": 30, "order_multiple": 6, "optional": True},
    DAILY | {"demand_rate": 7, "shelf_life": 21, "order_multiple": 12},
    DAILY | {"demand_rate": 2, "unit_cost": 3, "price": 9, "decay_rate": 0.005, "optional": True},
]


def every_policy(p):
    """The profit rate and the order of each whole number of days, in closed form."""
    demand, decay, pack = p["demand_rate"], p.get("decay_rate"), p.get("order_multiple")
    for days in range(1, p.get("shelf_life", 40) + 1):
        need = demand * (math.expm1(decay * days) / decay if decay else days)
        order = pack * math.ceil(need / pack) if pack else need
        held = (need - demand * days) / decay if decay else (order - need / 2) * days
        cost = p["order_cost"] + p["unit_cost"] * order + p["holding_cost"] * held
        yield p["price"] * demand - cost / days, order
    if p.get("optional"):
        yield 0, 0


@pytest.mark.parametrize(
    "room", [283, *(pytest.param(room, marks=pytest.mark.slow) for room in (200, 330))]
)
def test_whole_days_and_packs_match_brute_force(room):
    mixes = itertools.product(*map(every_policy, SHELF))
    best = max(sum(p for p, _ in mix) for mix in mixes if sum(q for _, q in mix) <= room)
    items = [general(**each) for each in SHELF]
    result = invopt.solve(invopt.Portfolio(items, {"room": f"sum(peak_stock) <= {room}"}))
    assert (result.objective, result.warnings) == (approx(best), [])


def test_a_gap_is_warned_of_while_choices_are_untried(monkeypatch):
    monkeypatch.setattr("invopt.cycles.portfolios.runners_up._MOST_BRANCHINGS", 0)
    items = [general(**each) for each in SHELF]
    result = invopt.solve(invopt.Portfolio(items, {"room": "sum(peak_stock) <= 283"}))
    assert "Another may be better" in result.warnings[0]


@pytest.mark.parametrize(("seed", "profit"), [(132, 28.2668938), (146, -1.2072237)])
def test_an_optimum_that_the_usual_starts_miss_at_high_multipliers_is_recalled(seed, profit):
    result = invopt.solve(random_portfolio(seed)[0])
    assert (result.objective, result.bound) == approx((profit, profit), rel=1e-6)
    assert not result.warnings


def test_a_season_in_a_portfolio_says_that_not_every_count_was_tried():
    season = general(demand_rate=20, order_cost=50, holding_cost=0.1, horizon=30)
    result = invopt.solve(invopt.Portfolio([season], {"space": "sum(average_stock) <= 61"}))
    assert result.items[0].values["cycles"] == 5
    assert "only the numbers of cycles near the best" in result.items[0].warnings[0]


def test_a_mix_of_runners_up_beats_the_plan_at_the_best_multipliers():
    assert invopt.solve(random_portfolio(5)[0]).objective == pytest.approx(32.6206, abs=5e-5)


@pytest.mark.parametrize("limits", [[], ["sum(peak_stock) <= 10000"]], ids=["apart", "linked"])
def test_one_unproved_item_leaves_the_portfolio_without_a_proved_bound(limits):
    # Over a horizon of 1 its total is its rate, so its unproved bound would pass for a close one.
    season = general(demand_rate=2000, order_cost=50, holding_cost=1, horizon=1)
    result = invopt.solve(invopt.Portfolio([season, general(**EOQ)], limits), prove=True)
    assert [item.proof["status"] for item in result.items] == ["open", "proved"]
    assert result.proof == {"status": "open", "bound": None}
    assert result.bound == approx(result.objective)


def test_the_proved_bounds_of_a_cost_and_a_profit_add_up():
    items = [general(**EOQ), general(**EOQ, price=2, unit_cost=1)]
    result = invopt.solve(invopt.Portfolio(items), prove=True)
    cost, profit = (item.proof["bound"] for item in result.items)
    assert result.proof == {"status": "proved", "bound": approx(profit - cost, rel=1e-12)}
    assert result.objective < result.bound == result.proof["bound"]
