"""The five papers, against figures from a separate implementation that integrates the equations."""

import pytest
from helpers import outcome, shipped
from pytest import approx
from slow_tails import slow_after

import invopt
from invopt.cycles import refinement
from invopt.cycles.simulation import check

NO_RATES = {"demand_growth": 0, "decay_rate": 0, "impatience": 0}
# fmt: off
OPTIMA = [
    ("variable_cycle", {}, 1812.314142, {"cycles": 4, "price": 12.58927, "cycle_step": 0.0216867}),
    ("variable_cycle", {"cycles": 3}, 1812.275552, {"price": 12.61965, "cost": 62.55264}),
    ("variable_cycle", {"charge_all_units": True}, 1527.147253, {"cycles": 3, "price": 13.61965}),
    ("variable_cycle", {"decay_rate": 0}, 1818.510966, {"cycles": 3}),
    ("variable_cycle", {"order_cost": 200}, 1564.23331, {"cycles": 1, "cycle_step": 0}),
    ("variable_cycle", {"order_cost": 0.1}, 1868.499319, {"cycles": 33}),
    ("variable_cycle_fixed_price", {}, 709.4095515, {"cycles": 5}),
    ("variable_cycle_no_shortages", {}, 1811.827131, {"cycles": 4, "cycle_step": 0}),
    ("variable_cycle_fixed_price_no_shortages", {}, 708.6780384, {"cycles": 5, "cycle_step": 0}),
    ("delayed_decay", {}, 73578.07615, {"price": 600.5681, "cycle_length": 0.078568, "fill_rate": 0.752299}),
    ("delayed_decay", {"price": 600}, 73577.9209, {"stockout_time": 0.0585267}),
    ("delayed_decay", {"decay_start": 0.1}, 73585.51102, {"spoiled_fraction": 0}),
    ("delayed_decay", {"demand_growth": -0.08}, 77416.0893, {"order_quantity": 37.50091}),
    ("delayed_decay", NO_RATES, 78369.09551, {"fill_rate": 2 / 3}),
    ("delayed_decay", {"backlog_fraction": 0.99}, 73489.76462, {"fill_rate": 1}),
    ("delayed_decay", {"min_fill_rate": 0.95}, 73521.71209, {"peak_stock": 14.18291}),
    ("delayed_decay", {"max_peak_stock": 9, "min_order_quantity": 14}, 73548.20756, {"order_quantity": 14.54136}),
    ("two_warehouse", {}, 492.1404107, {"rented_empty_time": 1.270049, "peak_stock": 324.374}),
    ("two_warehouse_fixed", {}, 506.7410406, {"stockout_time": 1.358721}),
    ("two_warehouse", {"ramp_end": 1.5}, 493.2591398, {"cycle_length": 2.563847}),
    ("two_warehouse", {"ramp_end": 2.2}, 493.8491699, {"cycle_length": 2.545195}),
    ("two_warehouse", {"ramp_end": 9}, 493.8737256, {"cycle_length": 2.541934}),
    ("two_warehouse", {"own_capacity": 600}, 481.6625645, {"rented_empty_time": 0}),
    ("production", {}, 260.8411116, {"production_end": 0.2447488}),
    ("production", {"order_cost": 0, "cycle_length": 3.34311}, 4343.466931, {"order_quantity": 1393.223}),
    ("production", {"weibull_scale": 0.2, "weibull_shape": 1.5, "production_cost_exponent": 0.5}, 469.0652702, {}),
    ("production", {"order_cost": 0, "production_end": 2.45584}, None, {"stockout_time": 2.8816}),
    ("production_shortages", {}, 174.440434, {"production_restart": 1.018083}),
    ("production_shortages", {"order_cost": 0, "cycle_length": 4.56441}, 851.5106918, {"stockout_time": 1.716225}),
    ("trade_credit", {}, 1978.817429, {"price": 21.23279, "cycle_length": 0.7460922}),
    ("trade_credit", {"demand_rate": 800000}, 19260.28489, {"cycle_length": 0.2047127}),
    ("trade_credit", {"demand_rate": 520000}, 12138.09675, {"cycle_length": 0.2545636}),
    ("trade_credit", {"price": 20.5}, 1976.008218, {"order_quantity": 181.6678}),
    ("trade_credit", {"max_spoiled_fraction": 0.025}, 1889.628169, {"price": 20.56887}),
]
# fmt: on


@pytest.mark.parametrize(
    ("name", "changes", "objective", "values"),
    [pytest.param(*row, marks=pytest.mark.slow if row[1] else ()) for row in OPTIMA],
)
def test_optimum(name, changes, objective, values, capfd):
    result = invopt.solve(shipped(name, **changes))
    if objective:
        assert result.objective == approx(objective, rel=1e-8)
    assert {key: result.values[key] for key in values} == approx(values, rel=1e-5, abs=1e-12)
    assert sum(result.costs.values()) == approx(
        result.values.get("cost", result.values["cost_rate"])
    )
    assert result.check["method"] == "simulation"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    slow_after(
        1,
        [
            ("delayed_decay", {"unit_cost": 1200}, ["cycle_length grows", "unit_cost"]),
            ("delayed_decay", {"demand_growth": 2}, ["demand_growth", "max_cycle_length"]),
            ("production", {"order_cost": 0}, ["shrinks", "order_cost"]),
            ("production_shortages", {"order_cost": 0}, ["shrinks", "order_cost"]),
            ("trade_credit", {"price_elasticity": 0.8, "demand_rate": 3000}, ["price_elasticity"]),
            ("trade_credit", {"price_elasticity": 1, "demand_rate": 3000}, ["max_price"]),
            ("variable_cycle", {"order_cost": 0}, ["cycles grows", "max_cycles"]),
            ("variable_cycle", {"price_slope": 0}, ["price grows"]),
        ],
    ),
)
def test_a_runaway_is_named_with_its_mend(name, changes, words):
    with pytest.raises(invopt.SolveError) as failure:
        invopt.solve(shipped(name, **changes))
    result = failure.value.result
    assert (result.status, result.objective, result.values) == ("unbounded", None, {})
    assert all(word in result.message for word in words)


def test_a_local_optimum_warns_where_the_limit_does_better():
    assert "search limit" in invopt.solve(shipped("two_warehouse")).warnings[0]


def test_the_border_of_a_case_is_no_optimum_if_the_next_case_runs_away():
    result = outcome(shipped("two_warehouse", discount_rate=0.6))
    assert result.status == "unbounded"
    assert "improves in another case" in {each["status"] for each in result.candidates}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "quantity", "limit"),
    [
        ("two_warehouse", {"max_cycle_length": 60}, "cycle_length", 60),
        ("production", {"order_cost": 0, "min_cycle_length": 1e-5}, "cycle_length", 1e-5),
        (
            "trade_credit",
            {"price_elasticity": 0.8, "demand_rate": 3000, "max_price": 90},
            "price",
            90,
        ),
        ("variable_cycle", {"order_cost": 0, "max_cycles": 20}, "cycles", 20),
    ],
)
def test_a_bound_of_the_user_is_a_real_constraint(name, changes, quantity, limit):
    assert invopt.solve(shipped(name, **changes)).values[quantity] == approx(limit)


def test_every_case_is_a_candidate():
    result = invopt.solve(shipped("trade_credit", demand_rate=520000))
    assert {each["case"]: each["status"] for each in result.candidates} == {
        "cycle_length <= credit_period": "optimal",
        "credit_period <= cycle_length": "worse",
    }


@pytest.mark.parametrize(
    "name", ["delayed_decay", "two_warehouse", "production_shortages", "trade_credit"]
)
def test_fixing_every_decision_prices_the_policy(name):
    best = invopt.solve(shipped(name))
    decisions = best.instance._structure.decisions
    priced = invopt.solve(
        shipped(name, **{key: float(f"{best.values[key]:.8g}") for key in decisions})
    )
    assert priced.objective == approx(best.objective, rel=1e-7)


def test_the_printed_policy_of_variable_cycle_is_priced():
    result = invopt.solve(shipped("variable_cycle", cycles=3, price=12.628, cycle_step=1.138))
    assert result.objective == approx(1810.46, abs=0.005)
    assert [cycle["cycle_length"] for cycle in result.schedule] == approx([5.138, 4, 2.862])


@pytest.mark.slow
def test_fixed_times_that_do_not_add_up_are_infeasible():
    result = outcome(shipped("two_warehouse_fixed", stockout_time=1.374, cycle_length=1.719))
    assert result.status == "infeasible"
    assert result.conflict["stockout_time"] == approx(1.374 - 1.358721, rel=1e-3)


@pytest.mark.slow
def test_a_long_horizon_needs_few_counts():
    result = invopt.solve(shipped("variable_cycle", order_cost=0.00471))
    assert result.values["cycles"] == 150
    assert len(result.candidates) <= 5


def test_the_quadrature_rises_when_the_simulator_disagrees(monkeypatch):
    monkeypatch.setattr(refinement, "RESOLVED", 1)
    result = invopt.solve(shipped("production", order_cost=3000))
    assert result.check["nodes"] > 8
    assert result.check["deviation"] <= 1e-6


def test_a_policy_that_fails_the_check_is_withheld(monkeypatch):
    simulate = check.simulate

    def off_by_a_little(instance, *arguments):
        return simulate(instance.changed(holding_cost=41), *arguments)

    monkeypatch.setattr(check, "simulate", off_by_a_little)
    result = outcome(shipped("delayed_decay"))
    assert (result.status, result.objective, result.values) == ("failed", None, {})
