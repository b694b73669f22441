import itertools
import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import outcome
from pytest import approx
from random_portfolios import fault_of

import invopt

FIELDS = ("demand_rate", "order_cost", "unit_cost", "holding_cost", "decay_rate")
FRESH = [
    dict(zip(FIELDS, row, strict=True))
    for row in [(120, 3, 0.9, 0.004, 0.02), (15, 8, 4, 0.01, 0.01), (6, 12, 2, 0.002, 0.004)]
]
STRONG = dict(zip(FIELDS, (20, 50, 4, 0.02, 0.01), strict=True)) | {"price": 6}
WEAK = STRONG | {"price": 4.8, "backorder_cost": 0.2, "impatience": 0.5}


def from_farm(rows, fee=60, constraints=None):
    items = [invopt.Instance("general", row, supplier="farm") for row in rows]
    return invopt.Portfolio(items, constraints, suppliers={"farm": {"order_cost": fee}})


def with_extras(extras):
    return [row | extra for row, extra in zip(FRESH, extras, strict=True)]


def multiples(result):
    return [item.delivery["every"] for item in result.items]


def closed_form(row, cycles):
    """The cost rate and the order of an item with constant decay, at each of these cycles."""
    demand, decay, pack = row["demand_rate"], row["decay_rate"], row.get("order_multiple")
    needed = demand * np.expm1(decay * cycles) / decay
    order = np.ceil(needed / pack - 1e-12) * pack if pack else needed
    held = (order - demand * cycles - (order - needed) * np.exp(-decay * cycles)) / decay
    cost = (row["order_cost"] + row["unit_cost"] * order + row["holding_cost"] * held) / cycles
    steps = cycles / row["cycle_multiple"] if "cycle_multiple" in row else 0
    fits = (cycles <= row.get("shelf_life", math.inf)) & (abs(steps - np.rint(steps)) < 1e-9)
    return np.where(fits & (order <= row.get("max_order_quantity", math.inf)), cost, np.inf), order


def brute_force(rows, room=math.inf):
    """Over a fine grid of base cycles, and those at which a day or a pack ends."""
    ends = [np.arange(1.0, 40)]
    for row in rows:
        orders = row.get("order_multiple", 1) * np.arange(1, 100)
        ends.append(np.log1p(row["decay_rate"] * orders / row["demand_rate"]) / row["decay_rate"])
    corners = np.concatenate(ends)[:, None] / np.arange(1, 9)
    bases = np.append(np.geomspace(1, 20, 20_000), corners)
    options = [[closed_form(row, k * bases) for k in range(1, 13)] for row in rows]
    if room == math.inf:
        return min(60 / bases + sum(np.min([cost for cost, _ in each], 0) for each in options))
    return min(
        np.min(60 / bases + sum(costs), where=sum(orders) <= room, initial=np.inf)
        for mix in itertools.product(*(each[:8] for each in options))
        for costs, orders in [zip(*mix, strict=True)]
    )


@pytest.mark.parametrize(("money", "time"), [(1, 1), (1e4, 1 / 8760)])
def test_it_beats_silvers_heuristic_in_any_units(money, time):
    """The inputs are in stockpyl's tests, where Silver's heuristic costs 218.686."""
    rows = [
        {"order_cost": fee * money, "holding_cost": 0.2 * money * time, "demand_rate": d * time}
        for fee, d in [(1.87, 1736), (5.27, 656), (7.94, 558), (8.19, 170), (8.87, 142)]
    ]
    result = invopt.solve(from_farm(rows, 10 * money))
    assert result.objective == approx(218.2515857 * money * time, rel=1e-9)
    assert result.objective * (1 - 1e-6) < result.bound <= result.objective
    farm = result.suppliers["farm"]
    assert farm["cost_rate"] == approx(10 * money / farm["cycle_length"])
    assert [item.values["cycle_length"] for item in result.items] == approx(
        [every * farm["cycle_length"] for every in multiples(result)]
    )
    assert multiples(result) == [1, 1, 2, 3, 3]


@pytest.mark.parametrize(
    "extras",
    [
        [{"order_cost": 0}] * 3,
        [{"order_multiple": 48}, {"order_multiple": 24}, {"order_multiple": 50}],
        [{"order_multiple": 48, "max_order_quantity": 400}, {}, {"shelf_life": 9}],
        [{"cycle_multiple": 1}] * 3,
        [{}, {"cycle_multiple": 7, "order_multiple": 24}, {}],
    ],
)
def test_it_matches_brute_force(extras):
    result, best = invopt.solve(from_farm(with_extras(extras))), brute_force(with_extras(extras))
    assert result.objective == approx(best, rel=1e-8)
    assert best * (1 - 1e-6) < result.bound <= best
    assert result.warnings == []


def test_a_shelf_life_sets_the_cycle_and_has_a_price():
    result = invopt.solve(from_farm(with_extras([{"shelf_life": 3}, {}, {}])))
    assert result.suppliers["farm"]["cycle_length"] == 3
    longer = invopt.solve(from_farm(with_extras([{"shelf_life": 3.0003}, {}, {}])))
    assert result.items[0].constraints["shelf_life"]["shadow_price"] == approx(
        (result.objective - longer.objective) / 0.0003, rel=1e-3
    )


def test_fixed_cycles_share_their_common_divisor():
    result = invopt.solve(from_farm(with_extras([{"cycle_length": 4}, {"cycle_length": 6}, {}])))
    assert (result.suppliers["farm"]["cycle_length"], multiples(result)[:2]) == (2, [2, 3])


def test_one_item_with_price_shortage_and_packs_just_pays_the_delivery():
    row = FRESH[0] | {"price_slope": 30, "backorder_cost": 0.05, "order_multiple": 100}
    alone = invopt.solve(invopt.Instance("general", row | {"order_cost": 63}))
    result = invopt.solve(from_farm([row]))
    assert (result.objective, multiples(result)) == (approx(alone.objective, rel=1e-8), [1])
    assert result.bound == approx(result.objective, rel=1e-6)


@pytest.mark.slow
def test_a_shared_limit_shortens_the_cycle():
    result = invopt.solve(from_farm(FRESH, constraints={"truck": "sum(order_quantity) <= 600"}))
    best = brute_force(FRESH, 600)
    assert best * (1 - 1e-4) < result.objective <= best
    assert result.bound <= result.objective
    assert sum(item.values["order_quantity"] for item in result.items) == approx(600)


def test_optional_items_are_left_out_and_with_them_the_deliveries():
    rows = with_extras([{"price": price, "optional": True} for price in (1.2, 4.05, 3)])
    result = invopt.solve(from_farm(rows))
    assert [bool(every) for every in multiples(result)] == [True, False, True]
    assert "not worth stocking" in result.items[1].message
    result = invopt.solve(from_farm(rows, 5000))
    assert (result.objective, result.suppliers["farm"]["cost_rate"]) == (0, 0)
    assert "do not pay for the deliveries" in result.items[0].message


def test_an_item_without_any_cycle_is_named():
    result = outcome(from_farm(with_extras([{}, {"min_fill_rate": 2}, {}])))
    assert (result.status, result.message[:6]) == ("infeasible", "Item 2")


@pytest.mark.parametrize(
    ("extra", "supplier", "terms", "words"),
    [
        ({"horizon": 30}, "farm", {"order_cost": 6}, "item 1: horizon: "),
        ({"discount_rate": 0.1}, "farm", {"order_cost": 6}, "item 1: discount_rate: "),
        ({}, "fram", {"order_cost": 6}, 'Did you mean "farm"'),
        ({}, None, {"order_cost": 6}, "no item names one"),
        ({}, "farm", {"order_cost": -6}, 'supplier "farm", order_cost: -6'),
        ({}, "farm", {"order_cost": 6, "lead_time": 2}, "lead_time is for plans by period"),
        ({}, "farm", 6, "is not a table"),
    ],
)
def test_what_cannot_be_honoured_is_refused(extra, supplier, terms, words):
    item = invopt.Instance("general", FRESH[0] | extra, supplier=supplier)
    with pytest.raises(invopt.InputError, match=words):
        invopt.Portfolio([item], suppliers={"farm": terms})


def test_a_copy_keeps_its_supplier():
    item = invopt.Instance("general", FRESH[0], supplier="farm")
    assert pickle.loads(pickle.dumps(item.changed(order_cost=1))).supplier == "farm"
    assert item != invopt.Instance("general", FRESH[0])


def test_a_table_names_its_suppliers(cli, tmp_path):
    table = pd.DataFrame([*FRESH, FRESH[0]]).assign(Vendor=["farm"] * 3 + [None])
    table.to_csv(tmp_path / "items.csv", index=False)
    file = tmp_path / "shop.toml"
    file.write_text('items = "items.csv"\n[suppliers.farm]\norder_cost = 60\n')
    with pytest.raises(invopt.InputError, match="--column supplier=HEADER"):
        invopt.load(file)

    def run(command, output):
        return cli(command, file, "--column", "supplier=Vendor", "-o", output).out

    run("report", "plan.html")
    assert "Deliveries" in (tmp_path / "plan.html").read_text()
    assert "Deliveries" in run("solve", "plan.json")
    result = invopt.load_result(tmp_path / "plan.json")
    alone = invopt.solve(invopt.Instance("general", FRESH[0]))
    assert result.objective == approx(brute_force(FRESH) + alone.objective)
    assert "delivery" not in json.loads((tmp_path / "plan.json").read_text())["items"][3]
    run("solve", "plan.csv")
    plan = pd.read_csv(tmp_path / "plan.csv")[:3]
    assert list(plan["joins_every"]) == [item.delivery["every"] for item in result.items[:3]]
    assert list(plan["delivery_cycle"]) == approx([result.suppliers["farm"]["cycle_length"]] * 3)


def test_without_suppliers_the_column_is_the_users_own(tmp_path):
    pd.DataFrame(FRESH).assign(supplier="farm").to_csv(tmp_path / "items.csv", index=False)
    result = invopt.solve(invopt.load(tmp_path / "items.csv"))
    assert "suppliers" not in result.to_dict()
    assert [item.delivery for item in result.items] == [{}] * 3


def test_a_weak_item_is_named_and_may_be_left_out():
    def solved(weak):
        items = [invopt.Instance("general", STRONG), invopt.Instance("general", weak, name="weak")]
        return outcome(invopt.Portfolio(items, ["sum(peak_stock) <= 100"]))

    result = solved(WEAK)
    assert (result.status, "worth stocking: weak" in result.message) == ("unbounded", True)
    result = solved(WEAK | {"optional": True})
    assert result.objective == approx(26.77642696)
    assert result.items[1].values["order_quantity"] == 0
    assert "not" in result.items[1].message


@pytest.mark.parametrize("seed", range(5))
def test_no_verdict_on_a_random_portfolio_is_contradicted(seed):
    assert fault_of(seed)[1] == ""
