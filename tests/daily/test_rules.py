"""Reorder rules for uncertain demand, against references that share no code with them."""

import numpy as np
import pytest
from helpers import outcome
from plain_rules import BENCHMARK, exact_cost
from pytest import approx
from scipy import stats
from stockpyl.newsvendor import newsvendor_normal, newsvendor_poisson

import invopt
from invopt.daily.plans.items import DatedItem, ItemGroup
from invopt.daily.rules.batches import Batch
from invopt.daily.rules.distributions import distribution
from invopt.daily.rules.groups import Group
from invopt.daily.rules.monte_carlo import Window
from invopt.daily.rules.order_sizes import Orders
from invopt.daily.rules.rule import GroupRule, ReorderRule

CREAM = {
    "demand_rate": 4, "demand_distribution": "poisson", "unit_cost": 1, "price": 2.5,
    "holding_cost": 0.05, "shelf_life": 3, "lead_time": 1,
}  # fmt: skip
WEEK = {"start": "2027-01-04", "demand_pattern": [0.6, 0.7, 0.8, 1, 1.4, 1.9, 0.6]}


def given(**changes):
    return {name: value for name, value in (CREAM | changes).items() if value is not None}


def cream(constraints=None, supplier=None, **changes):
    return invopt.Instance("dated", given(**changes), constraints, supplier=supplier)


def by_levels(item):
    """The tuned rule, even where there is an exact one."""
    return ReorderRule(GroupRule(Group.of(ItemGroup([item])), exact=None)).order


@pytest.mark.parametrize(("parameters", "least"), BENCHMARK[:20])
def test_the_benchmark_is_solved_exactly(parameters, least):
    result = invopt.solve(invopt.Instance("dated", parameters))
    assert (result.status, result.case) == ("optimal", "value iteration")
    assert result.objective == approx(least, abs=6e-5)
    assert result.intervals["cost_rate"] == [result.objective] * 2


@pytest.mark.parametrize(("parameters", "least"), [BENCHMARK[k] for k in (0, 5, 8, 11)])
def test_the_tuned_rule_is_within_a_percent_on_the_benchmark(parameters, least):
    cost = exact_cost(parameters, by_levels(invopt.Instance("dated", parameters)))
    assert least - 1e-4 < cost < 1.01 * least


@pytest.mark.parametrize(
    "changes",
    [
        {"lead_time": 0, "order_cost": 3, "sold_first": "freshest"},
        {"lead_time": 3, "shelf_life": 2, "demand_rate": 2},
        {"shelf_life": None, "order_cost": 8, "holding_cost": 0.2},
        {"shelf_life": None, "lead_time": 0, "holding_cost": 0.2, "min_order_quantity": 9},
        WEEK | {"shelf_life": 2, "order_multiple": 3, "delivery_days": "Mon, Wed, Fri, Sat"},
        WEEK | {"shelf_life": 1, "order_cost": 3},
        {"max_peak_stock": 8},
    ],
)
def test_an_exact_rule_earns_what_it_says_and_a_tuned_one_nearly(changes):
    item = cream(**changes)
    result, rule = invopt.solve(item), invopt.reorder_rule(item)
    assert result.status == "optimal"
    assert -exact_cost(given(**changes), rule.order) == approx(result.objective, rel=1e-6)
    missed = result.objective + exact_cost(given(**changes), by_levels(item))
    assert -1e-6 < missed < 0.015 * result.values["cost_rate"]


@pytest.mark.parametrize("lead_time", [0, 2])
def test_with_one_period_of_life_it_is_the_newsvendor(lead_time):
    terms = {"shelf_life": 1, "lead_time": lead_time, "price": 4, "salvage_value": 0.25}
    level, cost = newsvendor_normal(0.75, 3, 100, 12)
    result = invopt.solve(cream(**terms, demand_rate=100, demand_sd=12, demand_distribution=None))
    assert (result.status, result.values["order_today"]) == ("optimal", approx(level))
    assert result.objective == approx(300 - cost)
    assert result.values["safety_stock"] == approx(level - 100)
    level, cost = newsvendor_poisson(0.75, 3, 4)
    result = invopt.solve(cream(**terms))
    assert (result.values["order_today"], result.objective) == (level, approx(12 - cost))


@pytest.mark.parametrize(
    ("kind", "law"),
    [("poisson", stats.poisson(30)), ("negative_binomial", stats.nbinom(900 / 70, 0.3))],
)
def test_the_distributions_are_those_of_scipy(kind, law):
    found = distribution(kind, 30, 10)
    assert found.quantile([0.01, 0.5, 0.97]).tolist() == law.ppf([0.01, 0.5, 0.97]).tolist()
    assert found.beyond(33.5) == approx(law.expect(lambda k: np.maximum(k - 33.5, 0), lb=34))


LOTS = [
    {"quantity": 7, "expires": 2}, {"quantity": 5, "expires": 9}, {"quantity": 3},
    {"quantity": 6, "arrives": 4, "expires": 4}, {"quantity": 4, "arrives": 7},
]  # fmt: skip


@pytest.mark.parametrize("sold_first", ["oldest", "freshest"])
@pytest.mark.parametrize(
    "changes",
    [
        {"shelf_life": 4},
        {"shelf_life": None, "lead_time": 0},
        {"decay_rate": 0.1, "lead_time": 2},
        {"decay_rate": 0.05, "shelf_life": None},
        {"weibull_scale": 0.05, "weibull_shape": 2, "shelf_life": None, "lead_time": 0},
        {"decay_rate": 0.2, "decay_start": 2, "shelf_life": 9},
    ],
)
def test_the_two_simulators_agree(changes, sold_first):
    draw = np.random.default_rng(1)
    demands, sizes = draw.integers(0, 9, 40).astype(float), iter(draw.integers(0, 10, 40))
    terms = changes | {"stock": LOTS, "sold_first": sold_first}

    class AnyOrders:
        def orders(self, *_):
            units = np.full((1, 1, 1), float(next(sizes)))
            return Orders(units, units)

    batch = Batch([Group.of(ItemGroup([cream(**terms)]))])
    window = Window(batch, np.ones((40, 1)), is_from_today=True)
    flows = window.flows(AnyOrders(), demands.reshape(-1, 1, 1, 1), 1)
    known = cream(**terms, demand_rate=None, demand_distribution=None, demand=demands.tolist())
    days = DatedItem.of(known).follow(dict(enumerate(flows["order_quantity"][:, 0, 0], 1))).days
    for name in flows.keys() - {"deliveries"}:
        assert flows[name][:, 0, 0] == approx(list(days.flows[name].values()), abs=1e-6), name


@pytest.mark.slow
def test_the_intervals_of_a_tuned_rule_hold_its_exact_figure():
    hits = 0
    for seed in range(4):
        changes = {"price": None, "lost_sale_cost": 1.1, "min_fill_rate": 0.95, "shelf_life": 2}
        item = cream(**changes, random_seed=seed)
        result, order = invopt.solve(item), invopt.reorder_rule(item).order
        low, high = result.intervals["cost_rate"]
        hits += low <= exact_cost(given(**changes), order) <= high
        lost = exact_cost(given(**changes) | {"unit_cost": 0, "holding_cost": 0}, order) / 1.1
        assert result.status == "feasible"
        assert 0.95 <= 1 - lost / 4 < 0.965
    assert hits >= 3


def test_the_seed_settles_the_orders():
    item = cream(**WEEK, demand_rate=60, demand_sd=15, demand_distribution=None, decay_rate=0.03)
    first, again, other = (invopt.solve(item.changed(random_seed=s)) for s in (4, 4, 5))
    assert first == again
    assert first.values["order_today"] != other.values["order_today"]
    assert first.objective == approx(other.objective, rel=0.01)


def test_a_rule_does_not_make_up_for_sales_that_are_lost_before_its_order_arrives():
    item = cream(demand_rate=100, demand_sd=10, demand_distribution=None, lead_time=6)
    assert 100 < invopt.solve(item).values["order_today"] < 200


def test_todays_order_counts_the_lots_also_beyond_the_plan():
    stock = [{"quantity": 3, "expires": 1}, {"quantity": 2}, {"quantity": 5, "arrives": 2}]
    item = cream(lead_time=2, periods=1, stock=stock, demand_rate=3)
    result, rule = invopt.solve(item), invopt.reorder_rule(item)
    assert result.values["order_today"] == rule.order([2, 0, 3], [5]) < rule.order([2, 0, 3], [0])
    assert (result.status, result.warnings) == ("optimal", [])


def test_stock_outside_the_table_gets_a_larger_one_or_the_tuned_rule():
    assert invopt.solve(cream(stock=25)).status == "optimal"
    result = invopt.solve(cream(stock=2.5))
    assert result.status == "feasible"
    assert abs(result.values["order_today"] - invopt.reorder_rule(cream()).order([2])) <= 1


def test_a_weekday_pattern_follows_the_start():
    weekly = WEEK | {"shelf_life": 1, "lead_time": 0, "pattern_start": "Mon"}
    rule = invopt.reorder_rule(cream(**weekly))
    saturday = invopt.solve(cream(**weekly | {"start": "2027-01-09"})).values["order_today"]
    assert saturday == rule.order(period="2027-01-09") == rule.order(period=6) == 8


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"min_fill_rate": 0.9, "max_order_quantity": 3}, "infeasible", "at most 7"),
        (WEEK | {"min_fill_rate": 0.5, "delivery_days": "Mon"}, "infeasible", "at most 30 %"),
        ({"shelf_life": None, "holding_cost": None}, "unbounded", "costs nothing"),
        ({"salvage_value": 1.2}, "unbounded", "salvage_value"),
        (
            {"min_fill_rate": 0.999, "max_spoiled_fraction": 0.001},
            "infeasible",
            "Relax one of them",
        ),
    ],
)
def test_no_rule_says_why(changes, status, words):
    result = outcome(cream(**changes))
    assert result.status == status
    assert words in result.message


def test_an_item_that_does_not_pay_is_not_ordered():
    result = invopt.solve(cream(price=0.9))
    assert (result.objective, result.values["fill_rate"]) == (0, 0)
    assert any("orders nothing" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"price": None}, "Give price, lost_sale_cost or min_fill_rate"),
        ({"demand_distribution": "gamma"}, "demand_sd is missing"),
        ({"min_fill_rate": 1}, "no stock serves all"),
        ({"max_cost": 3}, "max_cost: it cannot be kept to"),
        ({"constraints": ["stock == 0.5 * demand"]}, "cannot be kept to"),
        ({"demand_sd": [1, 2], "periods": 3}, "2 entries for 3 periods"),
        ({"random_seed": 0.5}, "not a whole number"),
    ],
)
def test_what_a_rule_cannot_take_is_refused(changes, words):
    with pytest.raises(invopt.InputError, match=words):
        cream(**changes)


@pytest.mark.parametrize(
    "arguments", [([1, 2, 3, 4],), ([-1],), ("7, 3",), ([1], [None]), ([], [], 0), ([], [], "soon")]
)
def test_a_bad_stock_is_refused(arguments):
    with pytest.raises(invopt.InputError):
        invopt.reorder_rule(cream()).order(*arguments)


@pytest.mark.parametrize("name", ["demand_sd", "price_elasticity", "random_seed"])
def test_data_with_a_newer_parameters_name_stays_the_users_own(name):
    parameters = given(demand_distribution=None, periods=4, stock=9)
    item = invopt.Instance("dated", parameters, [f"stock >= 2 * {name}"], {name: 1.5})
    assert min(row["stock"] for row in invopt.solve(item).schedule) == approx(3)


def store(constraints=None, **terms):
    common = {"supplier": "farm", "periods": 10, "stock": 12, "shelf_life": 5}
    items = [
        cream(**common, demand_rate=10),
        cream(**common, demand_rate=8, price=None, min_fill_rate=0.97, order_multiple=6),
        cream(**common, demand_distribution=None),
    ]
    return invopt.Portfolio(items, constraints, suppliers={"farm": {"order_cost": 15} | terms})


def test_a_stores_objective_is_its_items_rates_less_its_fees():
    result = invopt.solve(store())
    farm = result.suppliers["farm"]
    days = {each["period"] for each in farm["deliveries"]}
    assert {row["period"] for row in result.items[0].schedule if row["order_quantity"]} == days
    assert farm["cost_rate"] == approx(15 * farm["orders_per_time"])
    assert result.items[1].values["fill_rate"] >= 0.97
    known = result.items[2]
    assert (known.objective, known.intervals) == (approx(10 * known.values["profit_rate"]), {})
    profits = sum(item.values["profit_rate"] for item in result.items)
    assert (result.status, result.objective) == ("feasible", approx(profits - farm["cost_rate"]))
    assert invopt.solve(store(), workers=2) == result


def test_a_stores_orders_keep_its_limits():
    result = invopt.solve(store({"room": "sum(peak_stock) <= 75"}, min_order_value=50))
    rows = list(zip(*(item.schedule for item in result.items), strict=True))
    assert max(sum(row["peak_stock"] for row in day) for day in rows) <= 75 + 1e-6
    assert min(each["order_value"] for each in result.suppliers["farm"]["deliveries"]) >= 50 - 1e-6
    assert result.constraints["room"]["slack"] >= 0
    with pytest.raises(invopt.InputError, match="sum\\(order_value\\)"):
        invopt.solve(store({"budget": "sum(cost) <= 900"}))


def test_a_late_lot_does_not_put_off_the_order_that_bridges_to_it():
    late = {
        "stock": [{"quantity": 400, "arrives": 6}],
        "shelf_life": 10,
        "lead_time": 2,
        "order_cost": 30,
    }
    item = cream(**late, demand_rate=40, demand_sd=10, demand_distribution=None)
    assert 120 <= invopt.solve(item).values["order_today"] < 190


def test_stock_that_expires_before_the_order_arrives_does_not_replace_it():
    rule = invopt.reorder_rule(cream(demand_rate=20, shelf_life=5, min_order_quantity=30))
    assert rule.order([0, 0, 0, 0, 40]) == rule.order([0, 0, 0, 0, 900]) >= 30


def test_a_trifle_outside_the_table_leaves_the_exact_order_as_it_is():
    rule = invopt.reorder_rule(cream())
    assert rule.order([0.01]) == rule.order([], [0] * 12 + [1]) == rule.order([])


@pytest.mark.parametrize(("stock", "orders"), [(40, True), (120, False)])
def test_a_cheap_delivery_is_not_put_off_until_the_mean_demand_empties_the_shelf(stock, orders):
    chancy = {"demand_rate": 20, "demand_sd": 12, "demand_distribution": "negative_binomial"}
    item = cream(**chancy, shelf_life=7, price=5, stock=stock, supplier="farm")
    result = invopt.solve(invopt.Portfolio([item], suppliers={"farm": {"order_cost": 0.01}}))
    assert (result.items[0].values["order_today"] > 20) == orders


def test_a_season_may_end_before_any_order_can_come():
    item = cream(demand_rate=None, demand=[20] * 10 + [0] * 4, lead_time=21, order_cost=50)
    assert invopt.solve(item.changed(shelf_life=180)).values["order_today"] == 0


def test_a_fee_that_only_the_weeks_peak_can_bear_is_paid_only_then():
    terms = {"demand_rate": 17.6, "unit_cost": 14, "price": 28, "order_cost": 741, "lead_time": 3}
    week = WEEK | {"demand_pattern": [0.8, 0.8, 0.9, 1.0, 1.3, 1.6, 0.6]}
    result = invopt.solve(cream(**terms, **week, shelf_life=4, order_multiple=12))
    assert result.values["orders_per_time"] == approx(1 / 7, rel=0.01)
    assert result.objective > 45
