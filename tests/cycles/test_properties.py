"""What must hold for any instance. The seeds are fixed."""

import random
from contextlib import suppress
from itertools import cycle, product

import pytest
from helpers import gain, outcome
from pytest import approx
from random_items import FORMULATIONS, random_item
from slow_tails import slow_after

import invopt
from invopt.cycles.horizon.bound import bounds_of
from invopt.cycles.nlp.trials import prepare
from invopt.cycles.simulation.check import simulate_result
from invopt.methods import solve_all
from invopt.modelling.parameters import CATALOGUE
from invopt.studies.sensitivity import base_policy

first_seed_is_quick = pytest.mark.parametrize("draw", slow_after(1, range(10)), indirect=True)
PAPERS = FORMULATIONS[:-1]


def nearby_policies(best, draw, count):
    """Every free decision times a factor from a coarse grid."""
    for _ in range(count):
        policy = {k: v for k, v in base_policy(best).items() if k not in best.instance.parameters}
        for name, value in policy.items():
            factors = (0.95, 1, 1.05) if name == "price" else (0.3, 0.6, 0.9, 1, 1.1, 1.5, 2)
            if isinstance(value, float):
                policy[name] = value * draw.choice(factors)
        if best.schedule:
            policy.pop("stockout_time", None)
            policy["cycles"] = max(1, policy["cycles"] + draw.choice((-1, 0, 1)))
            if "cycle_length" in policy:
                shares = [draw.uniform(0.7, 1.3) for _ in range(policy["cycles"])]
                horizon = best.instance.parameters["horizon"]
                policy["cycle_length"] = [horizon * each / sum(shares) for each in shares]
        elif "stockout_time" in policy:
            policy["stockout_time"] = min(policy["stockout_time"], policy["cycle_length"])
        with suppress(invopt.InputError):  # Such as a price at which demand is negative.
            yield best.instance.changed(**policy)


def holds_up(instance, draw):
    best = invopt.solve(instance)
    simulation = simulate_result(best)
    assert simulation.values["objective"] == approx(best.objective, rel=1e-6)
    units = simulation.units
    assert units["ordered"] == approx(units["sold"] + units["spoiled"], rel=1e-7)
    assert best.values["spoiled_fraction"] == approx(units["spoiled"] / units["ordered"], abs=1e-7)
    others = solve_all(list(nearby_policies(best, draw, 12)))
    gains = [gain(other, best) for other in others if other.status == "optimal"]
    assert gains
    assert max(gains) <= 1e-8 * abs(best.objective)


@pytest.mark.parametrize("formulation", PAPERS)
@first_seed_is_quick
def test_the_simulator_agrees_and_no_other_policy_wins(formulation, draw):
    holds_up(random_item(formulation, draw), draw)


@pytest.mark.slow
@pytest.mark.parametrize("draw", range(40), indirect=True)
def test_the_same_holds_for_any_mix_of_laws(draw):
    instance = random_item("general", draw)
    if {"horizon", "unit_cost_breaks"} <= instance.parameters.keys():
        # Each cycle more multiplies the ways to put the orders into tiers.
        instance = instance.changed(horizon=instance.parameters["horizon"] / 3)
    holds_up(instance, draw)


def in_other_units(instance, time, money):
    """The same item, with each time unit `time` new ones, and each coin `money` new ones."""
    given = instance.parameters
    factors = {
        "": 1, "units": 1, "time": time, "1/time": 1 / time, "1/time²": time**-2, "money": money,
        "units/time": 1 / time, "units/time²": time**-2, "units/time³": time**-3,
        "money/unit": money, "money/unit/time": money / time, "money/unit/time²": money / time**2,
        "units/time per unit of price": 1 / time / money,
        "1/time^shape": time ** -given.get("weibull_shape", 1),
    }  # fmt: skip
    changed = {k: v * factors[CATALOGUE[k].unit] for k, v in given.items() if type(v) is float}
    changed["demand_rate"] *= money ** given.get("price_elasticity", 0)
    if "production_cost" in given:
        changed["production_cost"] *= time ** -given["production_cost_exponent"]
    return instance.changed(**changed)


# In this order, no steep elasticity meets the factor 1e5 and takes demand_rate past its cap of 1e30.
@pytest.mark.parametrize("formulation", PAPERS)
@pytest.mark.parametrize(
    ("draw", "units"),
    slow_after(
        1, list(zip(range(10), cycle(product([1e-6, 1e5, 100], [1e-3, 52, 8760])), strict=False))
    ),
    indirect=["draw"],
)
def test_units_change_no_policy(formulation, draw, units):
    money, time = units
    instance = random_item(formulation, draw)
    one, other = invopt.solve(instance), invopt.solve(in_other_units(instance, time, money))
    assert other.values["order_quantity"] == approx(one.values["order_quantity"], rel=1e-5)
    assert other.values["cycle_length"] == approx(one.values["cycle_length"] * time, rel=1e-5)
    assert other.values["profit_rate"] == approx(one.values["profit_rate"] * money / time, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", PAPERS)
def test_rates_of_zero_are_the_limit_of_small_ones(formulation, draw):
    instance = random_item(formulation, draw)
    names = (
        "decay_rate",
        "decay_slope",
        "weibull_scale",
        "demand_growth",
        "impatience",
        "discount_rate",
    )
    rates = [name for name in names if name in instance.parameters]
    zero, small = (invopt.solve(instance.changed(**dict.fromkeys(rates, v))) for v in (0, 1e-11))
    assert zero.objective == approx(small.objective, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_batch_equals_single_solves(formulation):
    draw = random.Random(5)
    instances = [random_item(formulation, draw) for _ in range(6)]
    little_waste = 0.01 if formulation == "variable_cycle" else 0.002  # Or it needs 109 cycles.
    instances += [
        instances[0].changed(order_cost=0),
        instances[1].changed(min_fill_rate=0.99, max_fill_rate=0.5),
        instances[2].changed(max_spoiled_fraction=little_waste),
    ]
    # Enough copies to take the path that long tables take.
    batch = solve_all(instances + instances[3:4] * 160)
    for instance, together in zip(instances, batch, strict=False):
        alone = outcome(instance)
        assert (together.status, together.case) == (alone.status, alone.case)
        assert together.values == approx(alone.values, rel=1e-6, abs=1e-9)
    assert batch[7].status == "infeasible"


@pytest.mark.parametrize("formulation", ["variable_cycle", "general"])
@first_seed_is_quick
def test_the_bound_on_the_number_of_cycles_is_valid(formulation, draw):
    instance = random_item(formulation, draw)
    if formulation == "general":
        refused = [name for name in instance.parameters if name.startswith(("own", "rent", "prod"))]
        instance = instance.changed(**dict.fromkeys(refused), horizon=1.5)
    (bound,) = bounds_of(prepare([instance]))
    for result in solve_all([instance.changed(cycles=m) for m in (1, 2, 4)]):
        net_cost, cycles = result.values["cost"] - result.values["revenue"], result.values["cycles"]
        assert bound.beyond(cycles) <= bound.at(cycles) <= net_cost + 1e-9 * result.values["cost"]
