"""Each check is shown a fault, and must catch it."""

from dataclasses import replace

import casadi
import numpy as np
import pytest
from helpers import EOQ, general, shipped
from pytest import approx
from scipy.integrate import quad
from slow_tails import slow_after

import invopt
import invopt.studies.sensitivity as steps
from invopt.cycles.portfolios import lagrangian
from invopt.cycles.simulation import check
from invopt.cycles.simulation.accounts import simulate
from invopt.engines.ipopt_runs import solve_alone
from invopt.engines.optimality import conditions
from invopt.engines.program import Lanes, Program


def swap_two_cost_lines(result):
    costs = result.costs
    costs["holding"], costs["ordering"] = costs["ordering"], costs["holding"]


def scaled(name):
    return lambda result: result.values.update({name: result.values[name] * (1 + 1e-4)})


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("yoghurt", swap_two_cost_lines, "the cost line"),
        ("variable_cycle", swap_two_cost_lines, "the cost line"),
        ("yoghurt", scaled("order_quantity"), "order_quantity"),
        ("yoghurt", scaled("spoiled_fraction"), "spoiled_fraction"),
        ("delayed_decay", scaled("objective"), "objective"),
        ("season", lambda result: result.schedule[0].update(order_quantity=1), "schedule"),
        ("two_warehouse", scaled("rented_empty_time"), "differs"),
    ],
)
def test_the_simulator_catches_a_wrong_figure(name, damage, words):
    result = invopt.solve(shipped(name))
    damage(result)
    assert not check.confirm(result)
    assert (result.status, result.values) == ("failed", {})
    assert words in result.message


def test_a_bound_that_its_plan_beats_is_reported(monkeypatch):
    portfolio = invopt.Portfolio([general(**EOQ)] * 2, ["sum(peak_stock) <= 400"])
    sound = invopt.solve(portfolio)
    assert (sound.bound, sound.warnings) == (approx(sound.objective), [])
    honest = lagrangian.DualRound

    def too_high(multipliers, value, bound, *rest):
        return honest(multipliers, value, bound + 1, *rest)

    monkeypatch.setattr(lagrangian, "DualRound", too_high)
    corrupted = invopt.solve(portfolio)
    assert corrupted.bound is None
    assert "beats its own bound" in corrupted.warnings[0]


def test_a_base_policy_that_beats_the_optimum_is_reported(monkeypatch):
    solve_all, calls = steps.solve_all, []

    def with_a_poor_optimum(instances, *budget):
        calls.append(results := solve_all(instances, *budget))
        return (
            [replace(r, objective=r.objective + 9) for r in results] if len(calls) == 2 else results
        )

    monkeypatch.setattr(steps, "solve_all", with_a_poor_optimum)
    (row,) = invopt.sensitivity(general(**EOQ), ["order_cost"], [10]).itertuples()
    assert row.regret < -8
    assert "fault" in row.message


def test_regret_keeps_the_packs():
    frame = invopt.sensitivity(general(**EOQ, order_multiple=100), ["demand_rate"], [2, 100])
    assert list(frame["regret"]) == approx([0, (2600 * 8 / 300 + 33.75) - (2600 * 8 / 400 + 45)])


def test_a_saddle_point_is_caught_and_left():
    x = casadi.SX.sym("x", 2)
    goal = x[0] ** 2 - x[1] ** 2 + x[1] ** 4
    program = Program(x, casadi.SX.sym("inputs", 0), goal, casadi.SX(0, 1), np.zeros(0, bool))
    none, ones = np.zeros((1, 0)), np.ones((1, 2))
    lanes = Lanes(program, none, 0 * ones, -5 * ones, 5 * ones, ones, np.ones(1), none, none > 0)
    found = conditions(lanes)
    assert (found.stationary[0], found.optimal[0]) == (True, False)
    solve_alone(lanes, 0)
    assert np.abs(lanes.x[0]) == approx([0, 0.5**0.5], abs=1e-6)


WAVY = {"order_cost": 45, "decay_rate": 0.016, "unit_cost": 18.6, "holding_rate": 0.0012}


def test_a_wavy_demand_passes_the_check():
    law = "1.64 * (1 + 0.8 * sin(3.06 * age))"
    result = invopt.solve(invopt.Instance(parameters=WAVY, laws={"demand": law}))
    length = result.values["cycle_length"]

    def units(weight):
        return quad(lambda t: 1.64 * (1 + 0.8 * np.sin(3.06 * t)) * weight(t), 0, length)[0]

    bought, held = units(lambda t: np.exp(0.016 * t)), units(lambda t: np.expm1(0.016 * t) / 0.016)
    assert result.objective == approx((45 + 18.6 * (bought + 0.0012 * held)) / length)
    assert result.objective == approx(37.4602, abs=1e-4)


def imbalance_of(laws, length, stockout=None, **parameters):
    instance = invopt.Instance(parameters={"order_cost": 45, **parameters}, laws=laws)
    return simulate(
        instance, [{"cycle_length": length, "stockout_time": stockout or length}]
    ).imbalance


@pytest.mark.parametrize("seed", slow_after(3, range(12)))
def test_the_integrators_trial_levels_are_not_taken_for_a_negative_law(seed):
    swing, pace, length = np.random.default_rng(seed).uniform([0.5, 2, 8], [1, 5, 25]).tolist()
    laws = {"demand": f"3 * (1 + {swing} * sin({pace} * age))"}
    assert imbalance_of(laws, length, decay_rate=0.02) < 1e-9


@pytest.mark.parametrize(
    ("laws", "parameters"),
    [
        ({"demand": "3 * (1 + 1.05 * sin(3 * age))"}, {"decay_rate": 0.02}),
        ({"decay": "0.02 * (1 + 1.05 * sin(3 * age))"}, {"demand_rate": 3}),
        ({"patience": "1 - wait / 2"}, {"demand_rate": 3, "backorder_cost": 1, "stockout": 7}),
    ],
)
def test_a_law_that_dips_below_zero_within_the_cycle_is_caught(laws, parameters):
    assert imbalance_of(laws, 10, **parameters) > 1e-3
