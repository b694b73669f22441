"""A constraint means the same as text and as a function, whatever it is called."""

import pyomo.environ as pyo
import pytest
from helpers import EOQ, general, outcome, slow_after
from pytest import approx

import invopt
from invopt.modelling.tracing import traced
from invopt.modelling.vocabulary import BY_PERIOD, OF_DATED_PLAN
from invopt.problems.dated import LONG_RUN
from invopt.problems.instance import model_of

ITEM = {"demand": [10, 4, 0, 12, 3, 8], "order_cost": 14, "unit_cost": 1, "price": 2.2, "holding_cost": 0.1, "decay_rate": 0.05}  # fmt: skip
SPARSE = {"demand": [10, 0, 0, 10, 0, 0], "order_cost": 50, "holding_cost": 0.1, "unit_cost": 1}
BREAD = {"demand_rate": 4, "demand_distribution": "poisson", "shelf_life": 2, "unit_cost": 1, "price": 2, "periods": 3}  # fmt: skip
LIMITS = {
    "order_quantity": ("<=", 15), "order_value": ("<=", 15), "peak_stock": ("<=", 15),
    "sold": ("<=", 9), "lost": (">=", 0), "spoiled": ("<=", 0.4), "stock": (">=", 2),
    "fill_rate": ("<=", 0.8), "lost_fraction": (">=", 0.2), "spoiled_fraction": ("<=", 0.04),
    "average_stock": ("<=", 3), "orders_per_time": (">=", 0.8), "revenue_rate": ("<=", 11),
    "cost_rate": ("<=", 9), "profit_rate": ("<=", 1), "revenue": ("<=", 66), "cost": ("<=", 54),
    "objective": ("<=", 6),
}  # fmt: skip


def forms(name, sign, limit):
    """As text, as a function that text can stand for, and as one that it cannot."""

    def plain(block):
        return getattr(block, name) <= limit if sign == "<=" else getattr(block, name) >= limit

    def branching(block):
        return plain(block) if block.unit_cost > 0 else True

    return f"{name} {sign} {limit}", plain, branching


def alone(rule, item=ITEM, name="rule"):
    return invopt.Instance("dated", item, {name: rule})


def in_a_store(rule, item=ITEM):
    items = [invopt.Instance("dated", item | {"unit_cost": c}, supplier="mill") for c in (1, 0.8)]
    return invopt.Portfolio(items, {"rule": rule}, suppliers={"mill": {"order_cost": 1}})


@pytest.mark.parametrize("problem", [alone, in_a_store])
@pytest.mark.parametrize("name", slow_after(2, [*BY_PERIOD, *OF_DATED_PLAN]))
def test_every_dated_quantity(name, problem):
    text, *functions = (invopt.solve(problem(rule)) for rule in forms(name, *LIMITS[name]))
    for result in functions:
        assert (result.status, result.objective) == (text.status, approx(text.objective, 1e-5))
    if name != "lost":  # A period without demand can lose nothing.
        assert text.objective < invopt.solve(problem("stock >= 0")).objective - 1e-3


@pytest.mark.parametrize("rule", forms("orders_per_time", ">=", 0.8))
def test_counted_orders_are_not_empty(rule):
    result = invopt.solve(alone(rule, SPARSE))
    assert result.values["orders"] == 5
    assert result.objective == approx(5 * 50 + 20, abs=0.1)


def test_orders_that_a_store_counts_are_not_empty():
    store = invopt.Portfolio([invopt.Instance("dated", SPARSE)] * 2, ["sum(orders_per_time) >= 1"])
    result = invopt.solve(store)
    assert sum(item.values["orders"] for item in result.items) == 6
    assert result.objective == approx(6 * 50 + 40, abs=0.1)


def test_a_name_inside_another_counts_no_orders():
    item = {"demand": [1e4, 1], "unit_cost": 1, "holding_cost": 5}
    data = {"orders_per_time_room": 2e4}
    result = invopt.solve(invopt.Instance("dated", item, ["stock <= orders_per_time_room"], data))
    assert [row["order_quantity"] for row in result.schedule] == approx([1e4, 1])


UNCERTAIN = {
    "fill_rate": (">=", 0.97), "lost_fraction": ("<=", 0.03), "spoiled_fraction": ("<=", 0.02),
    "orders_per_time": ("<=", 0.6), "revenue_rate": (">=", 7.7), "cost_rate": ("<=", 3.5),
    "profit_rate": (">=", 1), "average_stock": ("<=", 1), "order_quantity": ("<=", 3),
    "peak_stock": ("<=", 4),
}  # fmt: skip


@pytest.mark.parametrize("name", slow_after(1, [*LONG_RUN, "order_quantity", "peak_stock"]))
def test_every_limit_on_an_uncertain_demand(name):
    text, function = (invopt.solve(alone(r, BREAD)) for r in forms(name, *UNCERTAIN[name])[:2])
    assert (function.values, function.constraints) == (text.values, text.constraints)


def test_a_function_with_a_cap_and_an_average_in_an_uncertain_store():
    items = [invopt.Instance("dated", BREAD, supplier="mill")]
    text, function = (
        invopt.solve(invopt.Portfolio(items, rules, suppliers={"mill": {"order_cost": 0.5}}))
        for rules in (
            ["peak_stock <= 8", "order_quantity <= 6", "fill_rate >= 0.8"],
            [lambda b: [b.peak_stock <= 8, b.order_quantity <= 6, b.fill_rate >= 0.8]],
        )
    )
    assert function.objective == approx(text.objective)


def test_a_label_takes_no_parameter_out_of_an_uncertain_store():
    def deliveries(label):
        item = invopt.Instance("dated", BREAD | {"periods": 8}, {label: "cost_rate <= 99"}, supplier="mill")  # fmt: skip
        store = invopt.Portfolio([item], suppliers={"mill": {"order_cost": 1}})
        return invopt.solve(store).suppliers["mill"]["deliveries"]

    assert deliveries("shelf_life") == deliveries("budget")


def test_a_dated_block_takes_a_function():
    def best(rule):
        model = pyo.ConcreteModel()
        model.item = invopt.block(alone(rule))
        model.goal = pyo.Objective(expr=model.item.profit, sense=pyo.maximize)
        pyo.SolverFactory("highs").solve(model)
        return model.goal()

    rules = forms("spoiled_fraction", "<=", 0.04)
    assert list(map(best, rules)) == approx([invopt.solve(alone(rules[0])).objective] * 3, 1e-4)


@pytest.mark.parametrize(
    ("text", "function", "more"),
    [
        ("cycles <= 3", lambda b: b.cycles <= 3, {"horizon": 1}),
        ("peak_stock <= 150", lambda b: b.peak_stock <= 150, {"horizon": 1}),
        ("log(order_quantity) <= 5", lambda b: pyo.log(b.order_quantity) <= 5, {}),
        ("cycle_length <= shelf_life", lambda b: b.cycle_length <= b.shelf_life, {"shelf_life": 0.1}),
    ],
)  # fmt: skip
def test_cycles(text, function, more):
    first, second = (invopt.solve(general({"r": r}, **EOQ, **more)) for r in (text, function))
    assert (second.values, second.constraints) == (first.values, first.constraints)
    assert second.warnings == first.warnings


def test_a_conflict_is_measured_on_all_that_a_function_returns():
    rules = {"room": lambda b: [b.peak_stock >= 1, b.peak_stock <= 200]}
    assert "room by 50" in outcome(general(rules, **EOQ, min_order_quantity=250)).message


def test_a_label_does_not_forbid_leftovers():
    for label in ("truck", "max_peak_stock"):
        result = invopt.solve(general({label: "order_quantity >= 200"}, **EOQ, shelf_life=0.1))
        assert result.values["written_off"] == approx(70)


def test_a_label_does_not_hide_the_use_of_a_decision():
    rules, own = {"max_load": "order_quantity <= 100 * vans"}, {"vans": {"min": 1, "max": 2}}
    result = invopt.solve(invopt.Instance("general", EOQ, rules, decisions=own))
    assert result.values["order_quantity"] == approx(200)


def test_what_a_function_is_written_as():
    def rule(b):
        return pyo.inequality(-1, (-2) ** b.x / pyo.sqrt(b.y) - b.x, 3)

    middle = "((((-2.0) ^ x) / sqrt(y)) + (-x))"
    assert traced(rule, "xy", {}) == [f"(-1.0) <= {middle}", f"{middle} <= 3.0"]


@pytest.mark.parametrize(
    "function",
    [
        lambda b: b.peak_stock <= b.order_cost if b.stock_valued_at else True,
        lambda b: b.peak_stock <= (8 if getattr(b, "stock_valued_at", "") == "cost" else 99),
        lambda b: abs(b.peak_stock) <= 8,
    ],
)
def test_a_function_that_text_cannot_stand_for_is_still_kept(function, caplog):
    instance = general({"room": function}, **EOQ)
    assert model_of(instance)[0].has_functions
    assert not caplog.records
    assert invopt.solve(instance).values["peak_stock"] == approx(8)


def test_a_function_may_ask_for_the_value_of_a_parameter():
    instance = general({"room": lambda b: b.peak_stock <= pyo.value(2 * b.order_cost)}, **EOQ)
    assert invopt.solve(instance).values["peak_stock"] == approx(16)
    prices = ITEM | {"holding_cost": [1, 2, 3, 1, 2, 3]}
    result = invopt.solve(alone(lambda b: b.stock >= pyo.value(b.holding_cost), prices))
    assert result.schedule[-1]["stock"] == approx(3)


@pytest.mark.parametrize("rule", ["sold / demand >= 0.5", lambda b: b.sold / b.demand >= 0.5])
def test_dividing_by_a_period_without_demand(rule):
    with pytest.raises(invopt.InputError, match='"rule": it has no value in period 3'):
        invopt.solve(alone(rule))
