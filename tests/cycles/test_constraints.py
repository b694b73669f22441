import math

import pytest
from helpers import EOQ, gain, general, outcome, shipped
from pytest import approx
from slow_tails import slow_after

import invopt


@pytest.mark.parametrize(
    ("name", "limit", "value"),
    slow_after(
        3,
        [
            ("delayed_decay", "min_fill_rate", 0.95),
            ("delayed_decay", "max_price", 580),
            ("delayed_decay", "max_peak_stock", 9),
            ("trade_credit", "max_spoiled_fraction", 0.025),
            ("two_warehouse", "min_order_quantity", 500),
            ("two_warehouse", "max_peak_backlog", 50),
            ("production_shortages", "max_peak_stock", 6),
            ("variable_cycle", "max_peak_backlog", 0.3),
            ("variable_cycle", "min_price", 14),
        ],
    ),
)
def test_a_shadow_price_is_the_gain_from_relaxing(name, limit, value):
    result, step = invopt.solve(shipped(name, **{limit: value})), 1e-4 * value
    outwards = step if limit.startswith("max") else -step
    loose, tight = (
        invopt.solve(shipped(name, **{limit: value + s})) for s in (outwards, -outwards)
    )
    assert result.values[limit[4:]] == approx(value)
    assert result.constraints[limit] == {
        "slack": 0,
        "shadow_price": approx(gain(loose, tight) / (2 * step), rel=1e-4),
    }


def test_slack_costs_nothing():
    result = invopt.solve(general({"room": "100 <= order_quantity <= 400"}, **EOQ))
    assert result.constraints["room"] == {"slack": approx(400 - 304.04678), "shadow_price": 0}


def test_relaxing_one_of_two_equal_constraints_gains_nothing():
    result = invopt.solve(
        general({"a": "order_quantity <= 200", "b": "2 * peak_stock <= 400"}, **EOQ)
    )
    assert [each["shadow_price"] for each in result.constraints.values()] == approx(
        [0, 0], abs=1e-9
    )


@pytest.mark.parametrize(
    "statement",
    [
        "order_quantity == 200",
        "200 >= order_quantity >= 10",
        "order_quantity^2 + 1 <= 200**2 + 1",
        "log(order_quantity) <= log(200)",
        "sqrt(order_quantity / size) <= 10",
        "-exp(order_quantity / 200) >= -exp(1)",
        "cycle_length * demand_rate <= 100 * size",
        lambda block: block.order_quantity <= 100 * block.size,
        lambda block: [block.order_quantity <= 200, block.peak_stock >= 1],
    ],
)
def test_ways_to_write_a_constraint(statement):
    result = invopt.solve(invopt.Instance("general", EOQ, {"rule": statement}, {"size": 2}))
    assert result.values["order_quantity"] == approx(200)


def test_a_function_is_read_afresh_at_each_solve():
    room = [200]
    instance = general({"room": lambda block: block.peak_stock <= room[0]}, **EOQ)
    assert invopt.solve(instance).values["peak_stock"] == approx(200)
    room[0] = 150
    assert invopt.solve(instance).values["peak_stock"] == approx(150)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("__import__('os').getcwd() <= 1", "column 1, is not allowed"),
        ("order_quantity.real <= 1", "not allowed"),
        ("[order_quantity][0] <= 1", "not allowed"),
        ("(lambda: 1)() <= order_quantity", "not allowed"),
        ("order_quantity <= 'a'", "not allowed"),
        ("order_quantity <= 1 and peak_stock <= 2", "not allowed"),
        ("order_quantity <= 1,000", "not allowed"),
        ("1 <= order_quantity >= 2", "range"),
        ("order_quantity < 5", "strict"),
        ("order_quantity = 5", "cannot be read at"),
        ("order_quantity", "compares nothing"),
        ("order_quantity <= 9**9**9", "too large"),
        ("order_quantity <= 1e999", "too large"),
        ("order_quantity / 0 <= 1", "undefined"),
        ("order_quantity <= log(-order_cost)", "undefined"),
        ("order_quantity <= " + "1+" * 1500 + "1", "characters"),
        ("order_quantity <= " + "-" * 500 + "1", "deep"),
        ("order_quantity <= " + "(" * 400 + "1" + ")" * 400, "deep"),
        ("order_quantty <= 5", 'Did you mean "order_quantity"'),
        ("order_cost <= 5", "limits nothing"),
        ("sum(order_quantity) <= 5", "items"),
        (5, "not text"),
    ],
)
def test_anything_else_is_refused(statement, words):
    with pytest.raises(invopt.InputError, match=f'constraint "rule": .*{words}'):
        general({"rule": statement}, **EOQ)


def test_a_function_that_fails_is_named():
    with pytest.raises(invopt.InputError, match=r'"rule".*AttributeError'):
        invopt.solve(general({"rule": lambda block: block.nothing <= 1}, **EOQ))


@pytest.mark.parametrize(
    ("name", "size"),
    slow_after(
        2,
        [
            ("delayed_decay", 4),
            ("trade_credit", 50),
            ("two_warehouse", 120),
            ("production_shortages", 8),
        ],
    ),
)
def test_packs_match_trying_each_count(name, size):
    result = invopt.solve(shipped(name, order_multiple=size))
    near = math.floor(invopt.solve(shipped(name)).values["order_quantity"] / size)
    each = [
        invopt.solve(shipped(name, {"q": f"order_quantity == {k * size}"}))
        for k in range(near - 1, near + 3)
    ]
    assert min(gain(result, other) for other in each) == approx(0, abs=1e-8 * result.objective)


def test_fractional_packs():
    result = invopt.solve(general(**EOQ, order_multiple=0.1, max_order_quantity=5.1))
    assert result.values["order_quantity"] == approx(5.1, rel=1e-9)


def test_a_pack_larger_than_the_best_order():
    assert invopt.solve(general(**EOQ, order_multiple=5000)).values["order_quantity"] == approx(
        5000
    )


@pytest.mark.parametrize(
    ("name", "points"),
    slow_after(1, [("delayed_decay", [549, 579, 629, 2000]), ("variable_cycle", [10, 14])]),
)
def test_price_points_match_trying_each(name, points):
    result = invopt.solve(shipped(name, price_points=points))
    each = [invopt.solve(shipped(name, price=price)) for price in points[:3]]
    assert result.objective == approx(max(other.objective for other in each))
    assert {candidate["price"] for candidate in result.candidates} >= set(points[:3])


def test_every_order_of_a_horizon_is_in_packs():
    result = invopt.solve(shipped("variable_cycle", order_multiple=10))
    packs = [cycle["order_quantity"] / 10 for cycle in result.schedule]
    assert packs == approx([round(count) for count in packs])
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraints", "cycles", "holds"),
    [
        ({"shelf": "peak_stock <= 9"}, 14, lambda cycle: cycle["peak_stock"] <= 9 + 1e-7),
        (
            {"fresh": "2 * cycle_length <= 0.6"},
            40,
            lambda cycle: cycle["cycle_length"] <= 0.3 + 1e-9,
        ),
        ({"truck": "order_quantity >= 70"}, 2, lambda cycle: cycle["order_quantity"] >= 70 - 1e-6),
    ],
)
def test_a_constraint_holds_in_every_cycle_and_moves_the_count(constraints, cycles, holds):
    result = invopt.solve(shipped("variable_cycle", constraints))
    best = result.values["cycles"]
    assert best == cycles
    assert list(map(holds, result.schedule)) == [True] * cycles
    assert not all(map(holds, invopt.solve(shipped("variable_cycle")).schedule))
    for other in (
        outcome(shipped("variable_cycle", constraints, cycles=best + s)) for s in (-1, 1)
    ):
        assert other.status == "infeasible" or gain(result, other) > 0


@pytest.mark.parametrize(
    "limit", slow_after(2, ["max_spoiled_fraction", "max_peak_backlog", "max_lost_fraction"])
)
def test_a_limit_of_zero(limit):
    assert invopt.solve(shipped("delayed_decay", **{limit: 0})).values[limit[4:]] == approx(
        0, abs=1e-10
    )


def test_a_conflict_names_its_members_and_the_distance():
    limits = {"min_order_quantity": 400, "max_average_stock": 900, "min_fill_rate": 0.5}
    result = outcome(general({"shelf": "cycle_length <= 0.2"}, **EOQ, **limits))
    assert result.status == "infeasible"
    assert result.conflict == approx({"min_order_quantity": 140, "shelf": 400 / 1300 - 0.2})
    assert "min_order_quantity by 140" in result.message


@pytest.mark.parametrize(
    ("label", "parameters", "conflict"),
    [
        ("cycle_length", {"min_cycle_length": 5}, {"min_cycle_length": 4, "cycle_length": 400}),
        ("order_multiple", {"min_cycle_length": 5}, {"min_cycle_length": 4, "order_multiple": 400}),
        ("shelf_life", {"min_cycle_length": 5, "shelf_life": 9}, {"min_cycle_length": 4, 'constraint "shelf_life"': 400}),
        ("cycle_multiple", {"cycle_multiple": 7}, {"cycle_multiple": None, 'constraint "cycle_multiple"': 600}),
    ],
)  # fmt: skip
def test_a_constraint_labelled_like_a_parameter_is_not_taken_for_it(label, parameters, conflict):
    costs = {"demand_rate": 100, "order_cost": 40, "holding_cost": 0.02}
    result = outcome(general({label: "order_quantity <= 100"}, **costs, **parameters))
    assert result.conflict == approx(conflict)
    assert "(order_quantity <= 100)" in result.message


@pytest.mark.parametrize("label", ["fresh", "shelf_life"])
def test_a_constraint_that_states_the_shelf_life_still_allows_leftovers(label):
    # Without leftovers, the minimum order would conflict with the shelf life alone.
    costs = {"demand_rate": 100, "order_cost": 40, "holding_cost": 0.02}
    limits = {"shelf_life": 2, "min_order_quantity": 500, "max_spoiled_fraction": 0.1}
    result = outcome(general({label: "stockout_time <= shelf_life"}, **costs, **limits))
    assert len(result.conflict) == 3
    assert result.conflict["max_spoiled_fraction"] == approx(0.5)


def test_the_smallest_of_two_conflicts_is_named():
    rules = {"alone": "fill_rate >= 2", "low": "order_quantity >= 5", "high": "peak_stock <= 4"}
    assert outcome(general(rules, **EOQ)).conflict == approx({"alone": 1})


def test_packs_can_be_part_of_a_conflict():
    result = outcome(
        general(**EOQ, order_multiple=100, min_order_quantity=110, max_order_quantity=170)
    )
    assert result.conflict == {
        "order_multiple": None,
        "min_order_quantity": approx(10),
        "max_order_quantity": approx(30),
    }


@pytest.mark.slow
def test_a_horizon_that_no_count_can_meet():
    result = outcome(shipped("variable_cycle_fixed_price", min_order_quantity=400))
    assert result.status == "infeasible"
    assert set(result.conflict) == {"min_order_quantity"}


@pytest.mark.parametrize(
    "name", ["shelf_life", "cold_room", "fill_rate", "waste_cap", "cash_limit", "carbon_cap"]
)
def test_the_gallerys_constraints_bind(name):
    (entry,) = invopt.solve(shipped(name)).constraints.values()
    assert entry["slack"] == 0 < entry["shadow_price"]


def test_the_gallerys_minimum_order_is_in_packs():
    assert invopt.solve(shipped("minimum_order")).values["order_quantity"] == approx(216)
