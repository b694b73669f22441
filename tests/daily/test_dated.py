"""Dated plans, against brute force and a simulation written here."""

import itertools
import math
import random
import runpy
from datetime import date

import pyomo.environ as pyo
import pytest
from helpers import general, outcome
from pytest import approx
from stockpyl.wagner_whitin import wagner_whitin

import invopt
from invopt.daily.plans import search
from invopt.problems.dates import checked_weekdays, date_in

FORTNIGHT = [16, 15, 18, 20, 27, 33, 12, 17, 14, 19, 22, 26, 35, 11]
FRESH = {"demand": FORTNIGHT, "order_cost": 12, "unit_cost": 1.1, "price": 2, "holding_cost": 0.01, "decay_rate": 0.02, "spoilage_cost": 0.1, "shelf_life": 5}  # fmt: skip


def dated(constraints=None, supplier=None, **parameters):
    return invopt.Instance("dated", parameters, constraints, supplier=supplier)


def column(result, name):
    return [row[name] for row in result.schedule]


def walked(p, orders):
    """The net cost and the peaks of stock. The cost is infinite if the orders do not serve."""
    life, shelf, cost, peaks = p.get("shelf_life", 99), [], 0, []

    def at(name, t):
        return value[t - 1] if isinstance(value := p.get(name, 0), list) else value

    for t, (wanted, units) in enumerate(zip(p["demand"], orders, strict=True), 1):
        for lot in p.get("stock", ()):
            if lot.get("arrives", 1) == t:
                born = min(t, lot["expires"] - life + 1) if "shelf_life" in p else t
                shelf.append([lot["expires"], born, lot["quantity"]])
        if units:
            shelf.append([t + life - 1, t, units])
            each = 0.8 if "unit_cost_breaks" in p and units >= 12 else at("unit_cost", t)
            cost += at("order_cost", t) + each * units
        peaks.append(sum(lot[2] for lot in shelf))
        for lot in sorted(shelf, reverse=p.get("sold_first") == "freshest"):
            sold = min(lot[2], wanted)
            lot[2], wanted, cost = lot[2] - sold, wanted - sold, cost - sold * at("price", t)
        if wanted > 1e-7 and not ("price" in p or "lost_sale_cost" in p):
            return math.inf, peaks
        cost += wanted * at("lost_sale_cost", t)
        for lot in shelf:
            hazard = p.get("decay_rate", 0) + p.get("decay_slope", 0) * (t - lot[1] + 0.5)
            kept = math.exp(-hazard) * lot[2] * (lot[0] > t)
            cost += at("holding_cost", t) * lot[2] * (lot[0] > t)
            cost += (at("spoilage_cost", t) - at("salvage_value", t)) * (lot[2] - kept)
            lot[2] = kept
    return cost, peaks


def random_parameters(draw, periods, scale=1):
    p = {"demand": [draw.choice([0, *range(1, 7)]) * scale for _ in range(periods)]}
    p |= {"order_multiple": 6, "max_order_quantity": 18 * scale, "unit_cost": 1.0}
    p["order_cost"] = [round(draw.uniform(0, 5), 1) for _ in range(periods)]
    p["holding_cost"] = draw.choice([0.02, 0.3])
    chances = [
        (0.7, {"shelf_life": draw.randint(1, 4)}),
        (0.5, {"decay_rate": 0.1}),
        (0.3, {"decay_slope": 0.08}),
        (0.5, {"price": [round(draw.uniform(1.2, 5), 1) for _ in range(periods)]}),
        (0.3, {"lost_sale_cost": 2.5}),
        (0.4, {"sold_first": "freshest"}),
        (0.3, {"spoilage_cost": 0.6}),
        (0.2, {"salvage_value": 0.3}),
        (0.2, {"min_order_quantity": 12}),
        (0.2, {"unit_cost_breaks": "12: 0.8"}),
        (0.2, {"lead_time": 1}),
        (
            0.4,
            {"stock": [{"quantity": 5, "expires": 2}, {"quantity": 4, "arrives": 2, "expires": 5}]},
        ),
    ]
    for chance, more in chances:
        p |= more if draw.random() < chance else {}
    return p


def every_plan(p):
    sizes = [0, *(q for q in (6, 12, 18) if q >= p.get("min_order_quantity", 0))]
    late = p.get("lead_time", 0)
    return ((0,) * late + each for each in itertools.product(sizes, repeat=len(p["demand"]) - late))


def net_cost(result):
    sign = -1 if result.sense == "maximize" else 1
    return sign * result.objective if result.has_plan else math.inf


@pytest.mark.parametrize("seed", range(40))
def test_a_small_plan_equals_brute_force(seed):
    p = random_parameters(random.Random(seed), 5)
    result, least = outcome(dated(**p)), min(walked(p, orders)[0] for orders in every_plan(p))
    assert result.status == ("optimal" if least < math.inf else "infeasible")
    assert net_cost(result) == approx(least, rel=1e-7, abs=1e-9)
    if result.has_plan:
        assert walked(p, column(result, "order_quantity"))[0] == approx(least, abs=1e-9)
        assert result.proof == {"status": "proved", "bound": approx(result.objective, rel=1e-6)}


@pytest.mark.parametrize("seed", range(8))
def test_a_small_store_equals_brute_force(seed):
    draw = random.Random(seed)
    rows = [random_parameters(draw, 4) | {"price": 3} for _ in range(2)]
    for p in rows:
        p.pop("unit_cost_breaks", None)
    room, least = draw.choice([20, 26, 99]), draw.choice([0, 18])
    store = invopt.Portfolio(
        [dated(supplier="farm", **p) for p in rows],
        [f"sum(peak_stock) <= {room}"],
        suppliers={"farm": {"order_cost": 4, "min_order_value": least}},
    )
    best, plans = math.inf, [[(each, *walked(p, each)) for each in every_plan(p)] for p in rows]
    for (orders, cost, peaks), (others, more, higher) in itertools.product(*plans):
        values = [a + b for a, b in zip(orders, others, strict=True) if a + b]
        if (
            min(values, default=99) >= least
            and max(map(sum, zip(peaks, higher, strict=True))) <= room
        ):
            best = min(best, cost + more + 4 * len(values))
    result = invopt.solve(store)
    assert (result.status, -result.objective) == ("optimal", approx(best))
    assert result.bound == approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_without_decay_it_is_wagner_whitin(seed):
    draw = random.Random(seed)
    demand = [draw.randint(1, 150) for _ in range(draw.choice([6, 15, 60]))]
    fees = [draw.uniform(50, 600) for _ in demand]
    result = invopt.solve(dated(demand=demand, order_cost=fees, holding_cost=1.5))
    assert result.objective == approx(wagner_whitin(len(demand), 1.5, fees, demand)[1], rel=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_a_long_plan_balances_and_keeps_its_bound(seed):
    p = random_parameters(random.Random(seed), 30, scale=4) | {"lost_sale_cost": 2.5}
    result = invopt.solve(dated(**p))
    arrived = sum(column(result, "order_quantity") + column(result, "arriving"))
    left = result.schedule[-1]["stock"]
    assert arrived == approx(sum(column(result, "sold") + column(result, "spoiled")) + left)
    assert net_cost(result) == approx(walked(p, column(result, "order_quantity"))[0])
    gap = (result.objective - result.proof["bound"]) * (1 if result.sense == "minimize" else -1)
    assert gap >= 0
    assert (result.status == "optimal") == (gap <= 1e-4 * abs(result.objective))


@pytest.mark.parametrize("extra", [{}, {"sold_first": "freshest"}, {"max_peak_stock": 70}])
def test_the_beam_search_alone_finds_the_optimum(extra, monkeypatch):
    item = dated(**FRESH, order_multiple=12, **extra)
    proved = invopt.solve(item)
    monkeypatch.setattr(search, "_SMALL_PERIODS", 0)
    monkeypatch.setattr(search, "_WIDE_GAP", math.inf)
    monkeypatch.setattr(search, "exact_optima", lambda _: iter(()))
    searched = invopt.solve(item)
    assert (proved.status, searched.status) == ("optimal", "feasible")
    assert searched.objective == approx(proved.objective, rel=1e-9)
    assert invopt.solve(item, time_limit=600).status == "optimal"


@pytest.mark.slow
def test_short_periods_approach_the_cycle():
    steady = {"demand_rate": 100, "order_cost": 40, "unit_cost": 2, "holding_cost": 0.05, "decay_rate": 0.05}  # fmt: skip
    continuous, errors = invopt.solve(general(**steady, horizon=12)).objective, []
    for each in (1, 2, 8):
        rates = {
            name: steady[name] / each for name in ("demand_rate", "holding_cost", "decay_rate")
        }
        errors.append(
            continuous - invopt.solve(dated(**steady | rates, periods=12 * each)).objective
        )
    assert errors[2] == approx(errors[0] / 8, rel=0.15)
    assert 0 < errors[2] < errors[1] < errors[0] < 0.04 * continuous


@pytest.mark.parametrize(
    ("changes", "objective"),
    [
        ({}, 203.051021),
        ({"start": "2027-01-04", "delivery_days": "Mon, Thu", "order_multiple": 12, "min_order_quantity": 72}, 186.5492767),
        ({"lead_time": 2, "order_multiple": 12, "start": date(2027, 1, 4), "stock": [
            {"quantity": 25, "expires": "4 Jan 2027"}, {"quantity": 10, "expires": 3},
            {"quantity": 24, "arrives": "2027-01-05"}]}, 261.2949128),
    ],
)  # fmt: skip
def test_reference_plans(changes, objective):
    assert invopt.solve(dated(**FRESH | changes)).objective == approx(objective, rel=1e-8)


def test_the_schedule_says_when_to_order():
    given = {"demand_rate": "70/week", "periods": 7, "demand_pattern": [1, 2], "time_unit": "day"}
    item = dated(
        **given, start="2027-01-04", lead_time=2, stock=30, order_cost=99, holding_cost=0.1
    )
    result = invopt.solve(item)
    assert column(result, "demand") == approx([10, 20, 10, 20, 10, 20, 10])
    assert column(result, "order_quantity") == approx([0, 0, 70, 0, 0, 0, 0])
    assert (result.schedule[2]["date"], result.schedule[2]["order_by"]) == (
        "2027-01-06",
        "2027-01-04",
    )
    assert result.values["order_today"] == approx(70)
    again = invopt.solve(item.changed(order_quantity=column(result, "order_quantity")))
    assert again.objective == approx(result.objective)


def test_a_law_of_decay_can_be_a_formula():
    weibull = {"weibull_scale": 0.03, "weibull_shape": 0.7, "decay_start": 1.5}
    base = {name: value for name, value in FRESH.items() if name != "decay_rate"}
    built_in = invopt.solve(dated(**base, **weibull))
    laws = {"decay": "0.03 * 0.7 * (age - 1.5)^-0.3"}
    typed = invopt.solve(invopt.Instance("dated", base | {"decay_start": 1.5}, laws=laws))
    assert (typed.status, typed.objective) == ("optimal", approx(built_in.objective, rel=1e-5))


@pytest.mark.parametrize("periods", [10, 35])
@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        ("stock >= 0.5 * demand", lambda r: all(d["stock"] >= 0.5 * d["demand"] - 1e-6 for d in r.schedule)),
        ("fill_rate >= 0.999", lambda r: r.values["fill_rate"] >= 0.999 - 1e-9),
        ("spoiled_fraction <= 0.015", lambda r: r.values["spoiled_fraction"] <= 0.015 + 1e-9),
        (lambda plan: plan.order_value <= 45, lambda r: max(column(r, "order_value")) <= 45),
    ],
)  # fmt: skip
def test_constraints_hold(rule, holds, periods):
    given = FRESH | {"demand": (FORTNIGHT * 3)[:periods], "order_multiple": 12, "price": 1.6}
    free, held = (invopt.solve(dated(rules, **given)) for rules in (None, {"rule": rule}))
    assert (holds(free), holds(held)) == (False, True)
    assert held.objective < free.objective
    assert held.constraints["rule"]["slack"] >= 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lead_time": 3, "stock": 31}, r"period 3 cannot be served: .*lead_time .* before period 4"),
        ({"start": "2027-01-04", "delivery_days": ["Mon"]}, r"period 6 \(Sat 2027-01-09\).*shelf_life"),
        ({"max_order_quantity": 20, "max_peak_stock": 500}, r'period 6 cannot be served: "max_order_quantity" leaves'),
        ({"min_stock": 90, "max_peak_stock": 80}, r'No orders meet "max_peak_stock", "min_stock" in period 1'),
        ({"max_cost": 5}, r'"max_cost"'),
    ],
)  # fmt: skip
def test_an_infeasible_plan_names_its_period_and_cause(changes, words):
    with pytest.raises(invopt.SolveError, match=f"^infeasible: .*{words}"):
        invopt.solve(
            dated(demand=FORTNIGHT, order_cost=9, holding_cost=0.1, shelf_life=5, **changes)
        )


def test_salvage_above_cost_has_no_optimum():
    assert outcome(dated(**FRESH, salvage_value=1.5)).status == "unbounded"
    assert (
        outcome(dated(**FRESH, salvage_value=1.5, max_order_quantity=900)).values["order_quantity"]
        == 900
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"demand": None}, "demand is missing"),
        ({"demand": None, "demand_rate": 5}, "periods is missing"),
        ({"demand": [3, -1]}, "demand, entry 2: -1 is negative"),
        ({"order_cost": [1, 2]}, "order_cost: 2 entries for 14 periods"),
        ({"lead_time": 1.5}, "lead_time: 1.5 is not a whole number of periods"),
        ({"delivery_days": ["Mon"]}, "delivery_days has no effect without start"),
        ({"start": "Mon 5 Jan 2027"}, "wrong weekday: that is a Tuesday"),
        ({"start": "03/04/2027"}, "could be 4 March or 3 April"),
        ({"start": "2027-01-04", "delivery_days": "Mon, Thr"}, '"thr", which is no weekday'),
        ({"stock": [{"quantity": 3, "expiers": 2}]}, 'lot 1 with the unknown key "expiers"'),
        ({"stock": [{"quantity": 3, "expires": "2027-01-09"}]}, "its date needs start"),
        ({"stock": [{"quantity": 3, "expires": 1, "arrives": 3}]}, "expires before it arrives"),
        ({"backorder_cost": 1}, 'unknown parameter "backorder_cost"'),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(invopt.InputError, match=words):
        dated(**FRESH).changed(**changes)


def test_a_nonlinear_constraint_is_refused():
    with pytest.raises(invopt.InputError, match=r'"odd": .* only linear'):
        invopt.solve(dated({"odd": "sold * stock <= 9"}, **FRESH))


@pytest.mark.parametrize(
    "text",
    ["2027-01-13", "13/01/2027", "1/13/27", "13.1.2027", "Wed, 13th Jan 2027", "January 13, 2027", "13-Jan-27", "20270113", "2027-01-13T08:00"],
)  # fmt: skip
def test_dates_as_people_type_them(text):
    assert date_in(text) == date(2027, 1, 13)


def test_weekdays_as_people_type_them():
    assert checked_weekdays("sat-Mon & wednesday") == ["Mon", "Wed", "Sat", "Sun"]


def test_suppliers_without_a_shared_limit_are_solved_apart():
    terms = {"order_cost": 20, "lead_time": 1, "delivery_days": ["Tue", "Fri"]}
    given = FRESH | {"start": "2027-01-04", "order_cost": 0}
    items = [dated(supplier=name, **given) for name in ("farm", "dairy", None)]
    result = invopt.solve(invopt.Portfolio(items, suppliers={"farm": terms, "dairy": terms}))
    supplied, own = (invopt.solve(dated(**given | more)).objective for more in (terms, {}))
    assert result.objective == approx(2 * supplied + own)
    first = result.suppliers["farm"]["deliveries"][0]
    assert (first["date"], first["order_by"], first["cost"]) == ("2027-01-05", "2027-01-04", 20)


@pytest.mark.slow
def test_a_store_in_packs_keeps_its_limits_in_every_period():
    draw = random.Random(0)
    rates = [{"demand": [draw.randint(5, 30) for _ in range(21)]} for _ in range(6)]
    items = [
        dated(supplier="farm", **FRESH | each | {"order_cost": 1, "order_multiple": 12})
        for each in rates
    ]
    suppliers = {"farm": {"order_cost": 60, "min_order_value": 250}}
    result = invopt.solve(invopt.Portfolio(items, ["sum(peak_stock) <= 330"], suppliers=suppliers))
    assert max(map(sum, zip(*(column(i, "peak_stock") for i in result.items), strict=True))) <= 330
    assert min(each["order_value"] for each in result.suppliers["farm"]["deliveries"]) >= 250
    assert 1340 < result.objective <= result.bound


def test_a_time_limit_keeps_the_best_plan():
    result = invopt.solve(
        dated(**FRESH | {"demand": FORTNIGHT * 4}, order_multiple=12), time_limit=1e-6
    )
    assert result.status == "feasible"
    assert result.objective < result.proof["bound"] <= 0.9 * 4 * sum(FORTNIGHT) + 1e-6
    assert -result.objective == approx(
        walked(result.instance.parameters, column(result, "order_quantity"))[0]
    )


def test_dated_items_do_not_mix_with_cycles():
    with pytest.raises(invopt.InputError, match="same formulation, start and periods"):
        invopt.Portfolio([dated(**FRESH), general(demand_rate=1, order_cost=1)])


@pytest.mark.parametrize("solver", ["highs", "invopt"])
def test_a_block_is_linear_and_takes_the_hosts_demand(solver):
    given = {"order_cost": 1, "unit_cost": 1, "price": 3, "holding_cost": 0.02, "shelf_life": 3, "order_multiple": 8}  # fmt: skip
    item = dated(**given, demand=[4, 3, 5, 6, 9, 11, 3], sold_first="freshest", stock=[{"quantity": 6, "expires": 2}])  # fmt: skip
    model = pyo.ConcreteModel()
    model.offer = pyo.Var(within=pyo.Binary)
    demand = [each + 3 * model.offer for each in item.parameters["demand"]]
    model.item = invopt.block(item, demand=demand)
    model.goal = pyo.Objective(expr=model.item.profit - 10 * model.offer, sense=pyo.maximize)
    with pytest.raises(invopt.InputError, match="no solution yet"):
        invopt.result_of(model.item)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    best = invopt.solve(item.changed(demand=[each + 3 for each in item.parameters["demand"]]))
    assert model.goal() == approx(best.objective - 10)
    result = invopt.result_of(model.clone().item)
    assert column(result, "sold") == approx([model.item.sold[t]() for t in range(1, 8)], abs=1e-6)
    model.offer.value = 0
    with pytest.raises(invopt.SolveError, match="Solve its model again"):
        invopt.result_of(model.item)


@pytest.mark.slow
def test_the_depot_sells_what_the_shops_order(capsys):
    model = runpy.run_module("dated_depot")["model"]
    shops = [invopt.result_of(shop) for shop in model.shop.values()]
    depot = invopt.result_of(model.depot)
    ordered = list(map(sum, zip(*(column(shop, "order_quantity") for shop in shops), strict=True)))
    assert column(depot, "sold") == approx(ordered, abs=1e-5)
    assert model.cost() == approx(depot.objective + sum(shop.objective for shop in shops))
    assert f"{model.cost():.2f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("given", "orders"),
    [
        ({"demand": [10] * 3, "shelf_life": 5, "stock": [{"quantity": 20, "expires": 1}], "max_spoiled_fraction": 0.05}, 180),
        ({"demand": [3], "min_cost": 60}, 55),
        ({"demand": [10], "shelf_life": 1, "min_spoiled_fraction": 0.8}, 50),
        ({"demand": [4, 0], "salvage_value": 0.2, "min_average_stock": 40}, 44),
        ({"demand": [3], "salvage_value": 3, "shelf_life": 1, "max_spoiled_fraction": 0.95}, 60),
        ({"demand": [4, 0], "min_orders_per_time": 0.6}, 4.004),
        ({"demand": [1], "order_cost": 0, "order_multiple": 5, "max_lost": 2}, 5),
        ({"demand": [3, 10, 1], "order_cost": 0, "max_order_quantity": 15, "unit_cost_breaks": "10: 0.8"}, 14),
    ],
)  # fmt: skip
def test_a_rule_may_ask_for_far_more_than_sells(given, orders):
    result = invopt.solve(dated(**{"order_cost": 5, "unit_cost": 1} | given))
    assert result.status == "optimal"
    assert sum(column(result, "order_quantity")) == approx(orders, rel=1e-10)
    assert all(units == 0 or units > 1e-3 for units in column(result, "order_quantity"))


@pytest.mark.parametrize(("least", "pack", "profit"), [(60, None, 12), (60, 6, 9), (30, 6, 38.4)])
def test_a_minimum_order_value_counts_the_cost_break(least, pack, profit):
    item = dated(supplier="farm", demand=[9], unit_cost=2.5, price=8, unit_cost_breaks="12: 0.7")
    store = invopt.Portfolio(
        [item.changed(order_multiple=pack)], suppliers={"farm": {"min_order_value": least}}
    )
    assert invopt.solve(store).objective == approx(profit)


@pytest.mark.parametrize("time_limit", [None, 1e-6])
def test_a_heavy_store_rounds_its_days(time_limit, monkeypatch):
    items = [dated(supplier="farm", **FRESH | {"order_cost": 1, "order_multiple": 6})] * 3
    store = invopt.Portfolio(
        items, ["sum(peak_stock) <= 200"], suppliers={"farm": {"order_cost": 30}}
    )
    monkeypatch.setattr(search, "_SMALL_PERIODS", 0)
    chosen = invopt.solve(store)
    monkeypatch.setattr(search, "_MOST_WITH_LIMITS", 0)
    rounded = invopt.solve(store, time_limit=time_limit)
    assert rounded.constraints["sum(peak_stock) <= 200"]["slack"] >= 0
    assert (0.75 if time_limit else 0.95) * chosen.objective < rounded.objective <= chosen.bound


def test_doubtful_data_get_a_warning():
    late = dated(**FRESH, stock=[{"quantity": 1, "expires": 200}])
    warnings = " ".join(
        invopt.solve(invopt.Portfolio([late, late.changed(unit_cost=None)])).warnings
    )
    assert "expires in period 200, which is later than shelf_life" in warnings
    assert "alone have no unit_cost, so they cost nothing: item 2" in warnings


def test_a_suppliers_broken_lead_time_is_its_own_fault():
    with pytest.raises(invopt.InputError, match=r'^supplier "farm", lead_time: 1.5 is not a whole'):
        invopt.Portfolio([dated(supplier="farm", **FRESH)], suppliers={"farm": {"lead_time": 1.5}})
