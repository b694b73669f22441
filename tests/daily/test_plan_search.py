"""The searches for a dated plan, against the whole MILP with its lots sold in turn."""

import json
import math
import os
import random
import subprocess
import sys

import pytest
from coupled_stores import grocery, small_store
from helpers import outcome
from pytest import approx

import invopt
from invopt.daily.plans import search
from invopt.daily.plans.exact_search import exact_optima
from invopt.daily.plans.items import ItemGroup
from invopt.daily.plans.milp import program_with_reserve
from invopt.daily.plans.verdicts import verdict_on_gap
from invopt.engines.highs import solve_milp
from invopt.problems.portfolio import limits_of


def program_of(store):
    return program_with_reserve(ItemGroup(store.items, store.suppliers, limits_of(store)))[0]


def least_net_cost(store):
    program = program_of(store)
    program.serve_in_turn()
    return solve_milp(program.milp, {"mip_rel_gap": 0}).value


def odd_item(draw, periods):
    """An item in packs, with a random choice of what the exact search must get right."""

    def by_period(low, high):
        return [round(draw.uniform(low, high), 2) for _ in range(periods)]

    parameters = {
        "demand": [draw.choice([0, *range(1, 12)]) for _ in range(periods)],
        "order_multiple": draw.choice([4, 6, 10]),
        "order_cost": by_period(0, 5),
        "unit_cost": draw.choice([1, by_period(0.9, 1.6)]),
        "holding_cost": draw.choice([0, 0.02, by_period(0, 0.4)]),
    }
    lots = [
        {"quantity": 7, "expires": 2},
        {"quantity": 9, "arrives": 3, "expires": 4},
        {"quantity": 5.5, "expires": periods},
    ]
    breaks = {"unit_cost_breaks": "12: 0.8; 20: 0.7", "unit_cost": 1}
    chances = [
        (0.8, {"shelf_life": draw.randint(1, 5)}),
        (0.4, {"decay_rate": 0.1}),
        (0.3, {"decay_slope": 0.08}),
        (0.6, {"price": by_period(1.2, 5)}),
        (0.4, {"lost_sale_cost": by_period(0, 3)}),
        (0.5, {"sold_first": "freshest"}),
        (0.4, {"spoilage_cost": by_period(0, 2)}),
        (0.3, {"salvage_value": 0.6}),
        (0.2, {"min_order_quantity": 11}),
        (0.2, breaks),
        (0.1, breaks | {"unit_cost_break_kind": "incremental"}),
        (0.5, {"stock": draw.sample(lots, draw.randint(1, 3))}),
        (0.2, {"max_order_quantity": 20}),
        (0.2, {"max_peak_stock": 25}),
        (0.1, {"min_stock": 1}),
    ]
    for chance, more in chances:
        if draw.random() < chance:
            parameters |= more
    return parameters


def store_of(rows, constraints=(), **terms):
    items = [invopt.Instance("dated", row, supplier="farm") for row in rows]
    return invopt.Portfolio(items, list(constraints), suppliers={"farm": terms})


@pytest.fixture
def without_the_whole_milp(monkeypatch):
    monkeypatch.setattr(search.LotSizingSearch, "_solve_whole_milp", lambda _: None)


@pytest.mark.parametrize("seed", range(30))
def test_the_exact_search_finds_the_optimum_and_no_higher_bound(seed):
    draw = random.Random(seed)
    terms = draw.choice([{"order_cost": 0}, {"order_cost": 3}, {"min_order_value": 14}])
    store = store_of([odd_item(draw, 7)], **terms)
    program, least = program_of(store), least_net_cost(store)
    optima = list(exact_optima(program))
    assert all(bound <= least + 1e-4 for bound, _ in optima)
    if least == math.inf:
        assert not any(program.group.follow([orders]).is_feasible for _, orders in optima)
    else:
        bound, orders = optima[-1]
        plan = program.group.follow([orders])
        assert plan.is_feasible
        assert (bound, plan.net_cost) == approx((least, least), abs=1e-4)


@pytest.mark.usefixtures("without_the_whole_milp")
@pytest.mark.parametrize(
    "extra", [{}, {"sold_first": "freshest"}, {"decay_rate": 0.03}, {"max_peak_stock": 60}]
)
def test_four_weeks_in_large_packs_are_proved(extra):
    row = grocery(random.Random(3), 28) | {"order_cost": 6, "order_multiple": 24, "shelf_life": 3}
    assert invopt.solve(invopt.Instance("dated", row | extra)).status == "optimal"


def test_a_shortfall_that_is_only_rounding_does_not_spoil_the_proof():
    demand = [33.3333334] * 3 + [40, 25]
    terms = {"order_multiple": 100, "shelf_life": 3, "order_cost": 5, "unit_cost": 1}
    result = invopt.solve(invopt.Instance("dated", terms | {"demand": demand}))
    assert (result.status, result.objective) == ("optimal", approx(210))


def test_a_long_plan_with_a_break_and_no_packs_is_proved():
    row = grocery(random.Random(1), 28) | {"order_cost": 6, "unit_cost_breaks": "90: 0.7"}
    assert (
        invopt.solve(invopt.Instance("dated", row).changed(order_multiple=None)).status == "optimal"
    )


@pytest.mark.usefixtures("without_the_whole_milp")
@pytest.mark.parametrize(
    ("constraints", "terms", "own"),
    [
        ([], {"min_order_value": 220}, {}),
        (["sum(peak_stock) <= 120"], {}, {}),
        (["sum(order_value) <= 130"], {}, {"sold_first": "freshest"}),
        (["sum(average_stock) <= 30"], {}, {}),
        (["sum(orders_per_time) <= 0.7"], {}, {}),
        ([], {"min_order_value": 150}, {"max_spoiled_fraction": 0.03}),
        (["sum(peak_stock) <= 160"], {}, {"min_fill_rate": 0.95}),
    ],
)
def test_fix_and_optimise_alone_comes_close_under_a_coupling_limit(constraints, terms, own):
    draw = random.Random(4)
    rows = [grocery(draw, 7) | {"decay_rate": 0} | own for _ in range(3)]
    store = store_of(rows, constraints, order_cost=15, **terms)
    result, best = invopt.solve(store), -least_net_cost(store)
    assert 0.995 * best <= result.objective <= best + 1e-4 <= result.bound + 2e-4


def test_a_first_plan_from_the_whole_milp_is_improved(monkeypatch):
    def order_nothing(self):
        self._consider(self.group.follow([{} for _ in self.group.items]))

    improve = search.LotSizingSearch._improve
    monkeypatch.setattr(search.FixAndOptimise, "first_plans", lambda _: ())
    monkeypatch.setattr(
        search.LotSizingSearch, "_improve", lambda self: self.plan and improve(self)
    )
    monkeypatch.setattr(search.LotSizingSearch, "_solve_whole_milp", order_nothing)
    draw = random.Random(4)
    store = store_of([grocery(draw, 7) for _ in range(2)], order_cost=15, min_order_value=150)
    assert invopt.solve(store).objective == approx(-least_net_cost(store), rel=0.005)


@pytest.mark.usefixtures("without_the_whole_milp")
def test_each_of_many_suppliers_gets_its_days_within_a_shared_room():
    draw = random.Random(0)
    names = [f"farm {number}" for number in range(11)]
    items = [invopt.Instance("dated", grocery(draw, 5), supplier=name) for name in [*names, None]]
    suppliers = {name: {"order_cost": 8, "min_order_value": 30} for name in names}
    result = invopt.solve(invopt.Portfolio(items, ["sum(peak_stock) <= 420"], suppliers=suppliers))
    assert result.constraints["sum(peak_stock) <= 420"]["slack"] >= 0
    assert 0.9 * result.bound < result.objective <= result.bound


@pytest.mark.parametrize(
    "rule", ["sold == demand", "stock <= 2 * average_stock", "5 <= peak_stock <= 70"]
)
def test_a_constraint_of_any_shape_is_kept_at_the_optimum(rule):
    draw = random.Random(2)
    items = [invopt.Instance("dated", grocery(draw, 6), [rule], supplier="farm") for _ in range(2)]
    store = invopt.Portfolio(items, suppliers={"farm": {"order_cost": 15}})
    assert outcome(store).objective == approx(-least_net_cost(store))


def test_a_large_suppliers_short_plan_gets_few_nodes_and_no_clock(monkeypatch):
    runs = []

    def noted(milp, options, start=None):
        runs.append(options)
        return solve_milp(milp, options, start)

    monkeypatch.setattr(search, "solve_milp", noted)
    draw, days = random.Random(0), {"start": "2027-01-04", "delivery_days": "Tue, Wed, Fri"}
    rows = [grocery(draw, 10) | days for _ in range(14)]
    assert invopt.solve(store_of(rows, order_cost=20, min_order_value=50)).has_plan
    assert not any("time_limit" in options for options in runs)
    assert sum(options.get("mip_max_nodes", 0) for options in runs) < 1000


SOLVE_AND_PRINT = """
import json, sys
import highspy, invopt
from coupled_stores import small_store

highs = highspy.Highs()  # The first run sets the threads of all that follow.
highs.setOptionValue("output_flag", False)
highs.setOptionValue("threads", int(sys.argv[1]))
highs.run()
result = invopt.solve(small_store(2), workers=int(sys.argv[2]))
print(json.dumps([result.bound, [item.schedule for item in result.items]]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("hash_seed", "threads", "workers"), [(1, 1, 1), (2, 4, 2)])
def test_the_plan_is_the_same_whatever_the_hash_seed_threads_and_workers(
    hash_seed, threads, workers
):
    environment = os.environ | {
        "PYTHONHASHSEED": str(hash_seed),
        "PYTHONPATH": os.pathsep.join(sys.path),
        "OPENBLAS_NUM_THREADS": str(threads),
    }
    command = [sys.executable, "-c", SOLVE_AND_PRINT, str(threads), str(workers)]
    run = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    here = invopt.solve(small_store(2))
    assert here.status == "feasible"  # So every step has used up its effort.
    assert json.loads(run.stdout) == [here.bound, [item.schedule for item in here.items]]


def test_a_gap_is_told_as_the_proofs_own():
    message = verdict_on_gap(4.321).message
    assert message.startswith("No plan is better by more than 430 %. That is how far the proof")
