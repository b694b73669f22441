"""Plans over a horizon, against enumerations that share no code with the package."""

import math
from itertools import pairwise, product

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import general, outcome
from pytest import approx

import invopt
from invopt.cycles.horizon import count_search
from invopt.cycles.horizon.dynamic_programme import Programme
from invopt.cycles.horizon.search import ProgrammeSearch
from invopt.cycles.nlp.trials import prepare
from invopt.methods import Budget, solve_all
from invopt.modelling.algebra import total

SEASON = {
    "demand_rate": 20, "order_cost": 50, "unit_cost": 4, "holding_cost": 0.02, "decay_rate": 0.01,
    "horizon": 30,
}  # fmt: skip


def need(length, demand=20):
    return demand * math.expm1(0.01 * length) / 0.01


def season_cost(length, quantity, unit_cost=4, demand=20):
    """Of one cycle. Decay takes 0.01 of the area under the stock."""
    left = (quantity - need(length, demand)) * math.exp(-0.01 * length)
    return 50 + unit_cost * quantity + 0.02 * (quantity - demand * length - left) / 0.01


def best_in_packs(size, demand=20):
    """Every order but the last just runs out."""
    best = math.inf
    for count in (2, 3, 4):
        usual = round(need(30 / (count + 1), demand) / size)
        for packs in product(range(max(usual - 2, 1), usual + 3), repeat=count):
            lengths = [math.log1p(0.01 * size * n / demand) / 0.01 for n in packs]
            if (rest := 30 - sum(lengths)) > 0:
                orders = [*packs, math.ceil(need(rest, demand) / size)]
                pairs = zip([*lengths, rest], orders, strict=True)
                best = min(best, sum(season_cost(t, size * n, 4, demand) for t, n in pairs))
    return best


def best_in_days(cost_of_cycle, days):
    best = [0.0]
    for end in range(1, days + 1):
        best.append(min(best[start] + cost_of_cycle(start, end) for start in range(end)))
    return best[-1]


@pytest.mark.parametrize("size", [1, 12, 70])
def test_packs_run_out_between_the_points_of_any_grid(size):
    result = invopt.solve(general(**SEASON, order_multiple=size))
    assert result.objective == approx(best_in_packs(size), rel=1e-8)
    assert not result.warnings


def test_the_plan_does_not_depend_on_the_units():
    hours = {"demand_rate": 20e3 / 24, "order_cost": 5000, "unit_cost": 0.4, "horizon": 720}
    rates = {"holding_cost": 0.002 / 24, "decay_rate": 0.01 / 24}
    result = invopt.solve(general(**hours, **rates, order_multiple=12e3))
    assert result.objective == approx(100 * best_in_packs(12), rel=1e-8)


def test_a_long_season_mixes_two_sizes_of_order():
    item = general(demand_rate=20, order_cost=35, holding_cost=0.05, horizon=150, order_multiple=60)
    result = invopt.solve(item)
    assert sorted(cycle["order_quantity"] for cycle in result.schedule) == [120] + [180] * 16
    assert result.objective == approx(17 * 35 + 0.05 * (120 * 6 + 16 * 180 * 9) / 2)


def test_only_the_orders_at_the_peak_reach_the_break():
    peak = {"demand_rate": 5, "demand_slope": 3, "demand_curvature": -0.05, "horizon": 60}
    changes = peak | {"decay_rate": 0.02, "unit_cost_breaks": "300: 3.95"}
    result = invopt.solve(general(**SEASON | changes))
    reached = [cycle["order_quantity"] > 299.999 for cycle in result.schedule]
    assert sum(a != b for a, b in pairwise(reached)) == 2
    assert result.objective == approx(9471.672934, rel=1e-8)
    assert not result.warnings


@pytest.mark.parametrize("kind", ["all_units", "incremental"])
def test_whole_days_with_packs_a_break_and_a_shelf_life(kind):
    def cost_of_cycle(start, end):
        costs = [math.inf]
        for quantity in range(25, 400, 25) if end - start <= 8 else ():
            cheaper = (quantity >= 175) * (quantity if kind == "all_units" else quantity - 175)
            if quantity >= need(end - start):
                costs.append(season_cost(end - start, quantity, 4 - 0.3 * cheaper / quantity))
        return min(costs)

    rules = {"cycle_multiple": 1, "order_multiple": 25, "shelf_life": 8.5}
    breaks = {"unit_cost_breaks": "175: 3.7", "unit_cost_break_kind": kind}
    result = invopt.solve(general(**SEASON, **rules, **breaks))
    assert result.objective == approx(best_in_days(cost_of_cycle, 30), rel=1e-8)


def test_whole_days_with_backorders():
    def cost_of_cycle(start, end):
        per_unit = 0.1 if end == 31 else 0.1 * 0.2 / (0.1 + 0.2)
        return 40 + per_unit * 20 * (end - start) ** 2 / 2

    costs = {"order_cost": 40, "holding_cost": 0.1, "backorder_cost": 0.2}
    result = invopt.solve(general(demand_rate=20, **costs, horizon=31, cycle_multiple=1))
    assert result.objective == approx(best_in_days(cost_of_cycle, 31), rel=1e-8)


def test_a_formula_steers_the_programme():
    def cost_of_cycle(start, end):
        ages = np.linspace(0, end - start, 2001)
        return 30 + 0.05 * np.trapezoid(ages * 20 * (1.1 + np.sin((start + ages) / 5)), ages)

    given = {"order_cost": 30, "holding_cost": 0.05, "horizon": 45, "cycle_multiple": 1}
    item = invopt.Instance(parameters=given, laws={"demand": "20 * (1.1 + sin(time / 5))"})
    assert invopt.solve(item).objective == approx(best_in_days(cost_of_cycle, 45), rel=1e-6)


def test_a_limit_on_each_cycle_sets_the_count():
    result = invopt.solve(general({"shelf": "2 * peak_stock <= 90"}, **SEASON))
    count = next(m for m in range(1, 99) if need(30 / m) <= 45)
    assert result.objective == approx(count * season_cost(30 / count, need(30 / count)))


def test_a_fixed_count_far_from_the_best():
    result = invopt.solve(general(**SEASON, cycles=2, order_multiple=50))
    first = math.log1p(0.01 * 350 / 20) / 0.01
    others = season_cost(30 - first, 300)
    short = math.log1p(0.01 * 300 / 20) / 0.01
    swapped = season_cost(short, 300) + season_cost(30 - short, 350)
    assert result.objective == approx(min(season_cost(first, 350) + others, swapped), rel=1e-8)


def test_a_plan_fed_back_is_priced_as_it_stands():
    item = general(**SEASON, order_multiple=12, unit_cost_breaks="160: 3.98")
    best = invopt.solve(item)
    again = invopt.solve(item.changed(cycle_length=[c["cycle_length"] for c in best.schedule]))
    assert again.objective == approx(best.objective, rel=1e-8)
    assert len(again.candidates) == 1


def test_a_free_price_beats_every_fixed_one():
    item = general(**SEASON | {"demand_rate": 60}, price_slope=5, order_multiple=40)
    demands = {price: 60 - 5 * price for price in np.linspace(7.6, 8.6, 41)}
    fixed = max(30 * price * d - best_in_packs(40, d) for price, d in demands.items())
    assert fixed <= invopt.solve(item).objective < fixed + 5


def test_listed_prices_in_packs():
    item = general(**SEASON | {"demand_rate": 60}, price_slope=5, order_multiple=40)
    result = invopt.solve(item.changed(price_points=[7.5, 8, 8.5]))
    profits = (30 * p * (60 - 5 * p) - best_in_packs(40, 60 - 5 * p) for p in (7.5, 8, 8.5))
    assert result.objective == approx(max(profits), rel=1e-8)


def test_a_fill_rate_holds_over_the_whole_horizon():
    def cost(count):
        waiting = 0.05 * 40
        return 40 * count + 10 * (
            0.1 * (40 - waiting) ** 2 / count + 0.02 * waiting**2 / (count - 1)
        )

    costs = {"order_cost": 40, "holding_cost": 0.1, "backorder_cost": 0.02}
    result = invopt.solve(general(demand_rate=20, **costs, horizon=40, min_fill_rate=0.95))
    assert result.objective == approx(min(map(cost, range(2, 20))), rel=1e-7)
    assert not result.warnings


def test_packs_that_no_order_can_hold():
    result = outcome(general(**SEASON | {"horizon": 10}, order_multiple=50, max_order_quantity=40))
    assert set(result.conflict) == {"order_multiple", "max_order_quantity"}


@pytest.mark.parametrize(
    "extra", [{}, {"ramp_end": 20}, {"weibull_scale": 0.05, "weibull_shape": 0.5}]
)
def test_a_plans_own_times_buy_no_extra_pack(extra):
    rising = {"demand_rate": 7, "demand_slope": 0.1, "order_cost": 10, "unit_cost": 3}
    item = general(
        **rising, **extra, holding_cost=0.03, decay_rate=0.03, order_multiple=144, horizon=45
    )
    result = invopt.solve(item)
    lengths = [cycle["cycle_length"] for cycle in result.schedule]
    again = invopt.solve(item.changed(cycles=len(lengths), cycle_length=lengths))
    assert again.objective == approx(result.objective, rel=1e-9)


def test_the_order_costs_of_a_long_horizon_do_not_nest_too_deep():
    model = pyo.ConcreteModel()
    model.cost = pyo.Param(initialize=3, mutable=True)
    assert pyo.value(total([2 * model.cost] * 2000)) == 12000


def test_no_order_in_packs_is_taken_to_last_for_years():
    decade = SEASON | {"horizon": 3650, "demand_slope": 0.005}
    estimates = []
    for parameters in (decade, decade | {"order_multiple": 12}):
        (item,) = prepare([invopt.Instance(parameters=parameters)])
        estimates.append(Programme(item.structure, item.numbers).estimate)
    assert estimates[1] == approx(estimates[0], rel=1e-3)


@pytest.fixture
def without_programme(monkeypatch):
    monkeypatch.setattr(ProgrammeSearch, "_programme_applies", lambda _: False)


@pytest.mark.usefixtures("without_programme")
@pytest.mark.parametrize(
    ("limit", "constraints"), [({"shelf_life": 2}, None), ({}, {"fresh": "2 * stockout_time <= 4"})]
)
def test_the_search_by_counts_reaches_a_feasible_count_far_from_its_guess(limit, constraints):
    result = invopt.solve(general(constraints, **SEASON, **limit))
    assert result.objective == approx(15 * season_cost(2, need(2)))


@pytest.mark.usefixtures("without_programme")
def test_the_search_by_counts_says_which_counts_it_took_to_be_infeasible():
    result = invopt.solve(general(**SEASON, max_order_quantity=need(2)))
    assert result.objective == approx(15 * season_cost(2, need(2)))
    assert "fewer than 14 cycles were taken to be infeasible" in result.warnings[0]
    assert not invopt.solve(general(**SEASON, shelf_life=2)).warnings


def test_a_single_order_does_not_stand_where_the_programme_finds_no_plan(monkeypatch):
    item = general(**SEASON, order_multiple=24, price_slope=2)
    best = invopt.solve(item).objective
    monkeypatch.setattr(Programme, "plans", lambda _: [])
    assert invopt.solve(item).objective == approx(best)


SHOP = {"demand_rate": 20, "order_cost": 10, "unit_cost": 1, "holding_cost": 0.02, "horizon": 40}
TOO_BIG = {"order_multiple": 48, "max_peak_stock": 40}


@pytest.fixture
def counts_solved(monkeypatch):
    """The numbers of cycles that the search by counts solves."""
    counts, solve = [], ProgrammeSearch._solve

    def recorded(search, cycles, **keywords):
        counts.append(cycles)
        return solve(search, cycles, **keywords)

    monkeypatch.setattr(ProgrammeSearch, "_solve", recorded)
    return counts


@pytest.mark.parametrize(
    ("limits", "constraints", "conflict"),
    [
        (
            TOO_BIG | {"cycle_multiple": 1, "shelf_life": 25, "unit_cost_breaks": "96: 0.85"},
            None,
            {"max_peak_stock": 8, "order_multiple": None},
        ),
        # No backlog awaits the first order, so its whole pack must fit.
        pytest.param(
            TOO_BIG | {"backorder_cost": 0.1},
            None,
            {"max_peak_stock": 8, "order_multiple": None},
            marks=pytest.mark.slow,
        ),
        (
            {"order_multiple": 48, "max_order_quantity": 90},
            {"value": "unit_cost * order_quantity >= 50"},
            {"max_order_quantity": 6, "value": 2, "order_multiple": None},
        ),
        ({"cycle_multiple": 7, "shelf_life": 5}, None, {"shelf_life": 2, "cycle_multiple": None}),
    ],
)
def test_limits_that_allow_no_order_are_named_without_a_search_of_the_counts(
    limits, constraints, conflict, counts_solved
):
    result = outcome(general(constraints, **SHOP, **limits))
    assert (result.status, result.conflict) == ("infeasible", approx(conflict))
    assert set(counts_solved) <= {1}


@pytest.mark.parametrize(
    ("formulation", "limits", "constraints"),
    [
        ("general", {"order_multiple": 48}, {"shelf": lambda block: abs(block.peak_stock) <= 40}),
        ("variable_cycle", TOO_BIG | {"price_slope": 2, "decay_rate": 0.01}, None),
    ],
)
def test_an_impossible_order_is_seen_where_the_programme_cannot_see_it(
    formulation, limits, constraints, counts_solved
):
    item = invopt.Instance(formulation, SHOP | limits, constraints)
    (result,) = solve_all([item], Budget(diagnose=False))
    assert (result.status, counts_solved) == ("infeasible", [1])


@pytest.mark.slow
def test_the_amount_to_relax_is_that_of_the_whole_plan_and_not_of_its_first_order():
    # Demand rises to 26, so the last day asks for more than the first.
    limits = {"horizon": 3, "demand_slope": 2, "cycle_multiple": 1, "max_peak_stock": 15}
    assert outcome(general(**SHOP | limits)).conflict["max_peak_stock"] == approx(10)


@pytest.mark.usefixtures("without_programme")
@pytest.mark.parametrize(
    ("limits", "constraints", "cycles"),
    [
        ({"cycle_multiple": 9, "max_peak_stock": 130}, None, 1),  # The last cycle may be short.
        ({"min_order_quantity": 100, "shelf_life": 3}, None, 2),  # The rest is written off.
        ({"order_multiple": 70, "max_peak_stock": 70, "backorder_cost": 1}, None, 2),
        ({}, {"often": lambda block: abs(block.cycles) >= 3}, 3),
        ({}, {"dear": "cost >= 159"}, 4),
    ],
)
def test_a_plan_stands_that_one_repeating_cycle_would_rule_out(limits, constraints, cycles):
    result = invopt.solve(general(constraints, **SHOP | {"horizon": 6} | limits))
    assert result.values["cycles"] == cycles


@pytest.mark.usefixtures("without_programme")
@pytest.mark.parametrize(
    ("rule", "cycles"),
    [
        pytest.param(lambda block: abs(block.order_quantity) <= 15, 54, marks=pytest.mark.slow),
        pytest.param("2 * cycles >= 110", 55, marks=pytest.mark.slow),
        ("2 * cycles == 62", 31),
    ],
)
def test_a_count_that_only_a_constraint_calls_for_is_found(rule, cycles):
    result = invopt.solve(general({"rule": rule}, **SHOP))
    assert result.objective == approx(800 + 10 * cycles + 0.02 * 20 * 40**2 / (2 * cycles))


@pytest.mark.usefixtures("without_programme")
def test_a_constraint_that_needs_too_many_orders_is_not_called_infeasible():
    result = outcome(general({"tiny": "10 * order_quantity <= 1"}, **SHOP))
    assert result.status == "failed"
    assert "more than 2000 cycles" in result.message


@pytest.mark.slow
def test_a_budget_that_no_count_meets_stays_infeasible_under_rising_demand(counts_solved):
    # A cycle that repeats the first days' demand would keep within this budget.
    item = general(**SHOP, demand_slope=3, max_cost=2500)
    (result,) = solve_all([item], Budget(diagnose=False))
    assert result.status == "infeasible"
    assert max(counts_solved) <= 48


@pytest.mark.usefixtures("without_programme")
@pytest.mark.slow
def test_a_search_that_leaves_counts_in_doubt_does_not_say_infeasible(monkeypatch):
    # Rising demand needs 80 orders, where its first days suggest 27.
    monkeypatch.setattr(count_search, "_FURTHER", (1,))

    def stay(search, here, _):
        yield from search._solve(here)
        return here

    monkeypatch.setattr(ProgrammeSearch, "_stride_from", stay)
    rule = {"small": "2 * order_quantity <= 60"}
    result = outcome(general(rule, **SHOP, demand_slope=2))
    assert result.status == "failed"
    assert "one may exist" in result.message


@pytest.mark.slow
def test_forty_four_orders_in_packs_get_their_best_split():
    """The dynamic programme's own plan is 0.76 % worse, so this guards the search around it."""
    item = {"demand_rate": 50, "demand_slope": 0.1, "price_slope": 6, "unit_cost": 2}
    item |= {"order_cost": 30, "holding_cost": 0.04, "decay_rate": 0.02}
    result = invopt.solve(invopt.Instance("general", item | {"horizon": 240, "order_multiple": 24}))
    assert result.objective == pytest.approx(22_359.61, abs=0.005)
