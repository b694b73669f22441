"""Today's order under uncertain demand, and whether the figures are those of its policy."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import pytest
from helpers import outcome
from plain_shop import AsShelves, Shop, s_S, with_calendars
from pytest import approx
from scipy.stats import poisson

import invopt
from invopt.daily.plans.store import group_at
from invopt.daily.rules.order_up_to import OrderUpTo
from invopt.daily.rules.results import solve_groups

MONDAY = "2027-03-01"
POISSON = {"demand_distribution": "poisson"}
CHEESE = POISSON | {
    "demand_rate": 5, "unit_cost": 3, "price": 4, "holding_cost": 0.005, "shelf_life": 60,
}  # fmt: skip
MILK = POISSON | {
    "start": MONDAY, "demand_rate": 20, "unit_cost": 1, "price": 2.5, "holding_cost": 0.02,
    "shelf_life": 6, "lead_time": 1,
}  # fmt: skip
SEASON = POISSON | {"unit_cost": 1, "price": 2.5, "holding_cost": 0.005, "order_cost": 30}


def item(terms, constraints=None, data=None, **changes):
    given = {name: value for name, value in (terms | changes).items() if value is not None}
    supplier = given.pop("supplier", None)
    return invopt.Instance("dated", given, constraints, data, supplier=supplier)


def solved(terms, **changes):
    return invopt.solve(item(terms, **changes))


def store(items, constraints=None, data=None, **suppliers):
    return invopt.Portfolio(map(item, items), constraints, data, suppliers=suppliers or None)


def todays(result):
    rows = [*result.schedule, *result.delivery.get("after_plan", ())]
    return {row["period"]: row["order_quantity"] for row in rows if row["order_by"] == MONDAY}


def with_warning(result, words):
    return [each for each in result.warnings if words in each]


# The order.


@pytest.mark.parametrize(
    ("terms", "orders", "profits"),
    [
        ({"order_cost": 40}, (180, 300), (3.45, 3.586)),  # The lot-size formula gives the ceiling.
        ({"min_order_value": 400}, (134, 200), (4.45, 4.72)),
    ],
)
def test_a_supplier_is_called_to_an_empty_shelf(terms, orders, profits):
    result = invopt.solve(store([CHEESE | {"supplier": "s"}], s=terms | {"lead_time": 2}))
    assert orders[0] <= result.items[0].values["order_today"] <= orders[1]
    assert profits[0] <= result.objective <= profits[1]


def test_a_supplier_who_never_pays_never_comes_and_earns_nothing():
    cream = POISSON | {"demand_rate": 6, "shelf_life": 3, "price": 3, "unit_cost": 1}
    result = invopt.solve(store([cream | {"supplier": "s"}], s={"order_cost": 60}))
    assert (result.objective, result.items[0].values["fill_rate"]) == (0, 0)
    assert with_warning(result, "orders nothing")


@pytest.mark.parametrize("life", [120, 121, 240])
def test_a_break_that_cannot_sell_within_a_long_life_is_not_taken(life):
    terms = {"demand_rate": 2, "unit_cost": 10, "price": 14, "unit_cost_breaks": "700: 8"}
    result = solved(CHEESE, **terms, holding_cost=0.002, shelf_life=life, lead_time=2)
    assert 4 <= result.values["order_today"] <= 30
    assert 7.9 < result.objective < 8.01


def test_a_pack_that_never_pays_is_not_bought():
    slow = {"demand_rate": 0.1, "unit_cost": 10, "price": 14, "order_multiple": 48}
    result = solved(CHEESE, **slow, shelf_life=150, lead_time=2)
    assert (result.objective, result.values["order_today"]) == (0, 0)


@pytest.mark.parametrize("life", [30, None])
@pytest.mark.parametrize("idle_days", [3, 9])
def test_a_season_that_has_ended_does_not_start_again(life, idle_days):
    result = solved(SEASON, demand=[40, 40, 30, 20, 10, *[0] * idle_days], shelf_life=life)
    # All of it is one newsvendor's order, as a second delivery would cost a seventh of the margin.
    assert result.values["order_today"] == approx(poisson.ppf(0.6, 140), abs=5)
    left = poisson.expect(lambda sold: np.maximum(143 - sold, 0), (140,))
    assert result.objective * (5 + idle_days) == approx(1.5 * 143 - 2.5 * left - 31.5, rel=0.02)
    assert result.check["over"] == [1, 5 + idle_days]
    assert with_warning(result, "the season is taken to be over")


def test_a_weekend_without_sales_is_no_end_of_a_season():
    result = solved(SEASON, demand=[20, 20, 20, 20, 20, 0, 0] * 2, shelf_life=60)
    assert result.values["order_today"] > 250
    assert with_warning(result, "last week is taken to repeat") and "over" not in result.check


def test_an_order_that_is_gone_within_the_forecast_has_no_warning():
    assert solved(MILK, demand_rate=None, demand=list(range(10, 24))).warnings == []


def best_first_order(means, fee, closed, margin=2, holding=0.2):
    """The value of each first order, by a plain dynamic programme for goods of two days."""

    @cache
    def values(day, old):
        if day == len(means):
            return (0.0,)
        demands = np.arange(45)
        chances, found = poisson.pmf(demands, means[day]), []
        for order in [0] if day in closed else range(36):
            sold = np.minimum(old + order, demands)
            left = np.minimum(order, old + order - sold)
            later = [max(values(day + 1, int(units))) for units in left]
            profit = (1 + margin) * sold - holding * left + later
            found.append(chances @ profit - order - fee * (order > 0))
        return tuple(found)

    return values(0, 0)


@pytest.mark.parametrize("closure", ["closed_dates", "order_cost"])
@pytest.mark.parametrize("is_exact", [True, False])
def test_the_shelf_is_filled_before_a_closure(closure, is_exact, monkeypatch):
    means, closed = [4, 9, 9, 4, 6, 6, 6, 6, 6, 6], {1, 2}
    terms = {"order_cost": [1000 if day in closed else 0.5 for day in range(10)]}
    if closure == "closed_dates":
        terms = {"order_cost": 0.5, "closed_dates": ["2027-03-02", "2027-03-03"]}
    if not is_exact:
        monkeypatch.setattr("invopt.daily.rules.exact.exact_table", lambda _: None)
    changes = {"price": 3, "holding_cost": 0.2, "shelf_life": 2, "lead_time": 0}
    result = solved(MILK, **changes, **terms, demand_rate=None, demand=means)
    values = best_first_order(means, 0.5, closed)
    assert result.status == ("optimal" if is_exact else "feasible")
    assert max(values) - values[round(result.values["order_today"])] <= (0 if is_exact else 0.3)


def test_a_promotion_is_ordered_for_when_it_comes():
    usual, tomorrow, later = (
        solved(MILK, demand_rate=None, demand=[100 if day == peak else 20 for day in range(14)])
        for peak in (None, 1, 4)
    )
    assert tomorrow.values["order_today"] > usual.values["order_today"] + 80
    assert later.values["order_today"] == approx(usual.values["order_today"], abs=5)


def test_fridays_order_is_for_the_weekend_too():
    friday = {"start": "2027-03-05", "order_days": "Mon-Fri", "stock": 25}
    result, rule = solved(MILK, **friday), invopt.reorder_rule(item(MILK, **friday))
    orders = {row["period"]: row["order_quantity"] for row in result.schedule[1:4]}
    assert {row["order_by"] for row in result.schedule[1:4]} == {"2027-03-05"}
    assert result.values["order_today"] == sum(orders.values()) == rule.order([25]) > 60
    assert rule.orders([25]) == {period - 1: units for period, units in orders.items()}
    assert rule.order([], [], "2027-03-06") == 0


def test_working_days_pass_over_a_closed_date_and_the_order_may_come_after_the_plan():
    calendar = {"order_days": "Mon-Fri", "closed_dates": ["2027-03-03"], "periods": 2}
    result = solved(MILK, **calendar, lead_time="2 working days")
    assert list(todays(result)) == [4]
    assert result.values["order_today"] == todays(result)[4] > 20


def test_days_that_a_lot_must_have_left_shorten_its_life():
    lots = [{"quantity": 30, "expires": 4}]
    strict = solved(MILK, min_remaining_life=2, stock=lots)
    short = solved(MILK, shelf_life=4, stock=[{"quantity": 30, "expires": 2}])
    assert strict.values == short.values


def test_a_product_without_demand_does_not_stop_its_store():
    idle = MILK | {"demand_rate": 0, "min_order_quantity": 25, "stock": 7, "min_fill_rate": 0.9}
    result = invopt.solve(
        store([each | {"supplier": "s"} for each in (MILK, idle)], s={"order_cost": 5})
    )
    assert [each.values["order_today"] > 0 for each in result.items] == [True, False]


# The figures.


def test_steady_figures_depend_neither_on_the_periods_nor_on_the_stock():
    def figures(**changes):
        items = [
            MILK | changes | {"supplier": "s"},
            CHEESE | changes | {"supplier": "s", "start": MONDAY},
        ]
        result = invopt.solve(
            store(items, s={"order_cost": 12, "min_order_value": 100, "lead_time": 1})
        )
        return result.objective, [each.intervals for each in result.items]

    assert figures(periods=3) == figures(periods=30, stock=200)


def test_an_item_gets_the_same_alone_as_among_others():
    items = [MILK | {"demand_rate": rate, "order_multiple": 6} for rate in (15, 20, 25)]
    assert invopt.solve(store(items)).items[1].values == approx(solved(items[1]).values, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "supplier"),
    [
        ({"order_multiple": 12}, {"order_cost": 25, "delivery_days": ["Mon", "Wed", "Sat"]}),
        ({"unit_cost_breaks": "90: 0.9"}, {"min_order_value": 180, "order_days": ["Mon", "Thu"]}),
        ({"lead_time": 3, "sold_first": "freshest"}, {"order_cost": 20, "min_order_value": 90}),
    ],
)
def test_a_separate_simulator_finds_the_reported_figures_and_no_better_s_s_rule(changes, supplier):
    second = MILK | {"demand_rate": 6, "shelf_life": 14, "unit_cost": 2, "price": 3.2}
    items = [MILK | changes | {"supplier": "s"}, second | {"supplier": "s"}]
    ((found, rule),) = solve_groups([group_at(store(items, s=supplier), [0, 1])])
    formula, items = OrderUpTo(rule.batch, rule.settings), with_calendars(items, {"s": supplier})

    def policy(time, shop):
        shelves = AsShelves(shop, [0, 1])
        for wait in rule.batch.waits:
            if orders := formula.orders(time, wait, shelves):
                yield wait, orders.units[:, 0]

    sums = Shop(items, {"s": supplier}, 168, 400).run(policy, warm_up=28)
    for place, result in enumerate(found.results):
        for name, flow in {"profit_rate": "profit", "waste_units": "spoiled"}.items():
            (low, high), values = result.intervals[name], sums[flow][place]
            assert values.mean() == approx((low + high) / 2, abs=high - low + values.std() / 5)
    assert sums["fees"].sum(0).mean() == approx(found.suppliers["s"]["cost_rate"], rel=0.01)

    days = np.array([(low, low + more) for low in range(2, 10) for more in range(5)]).T.repeat(
        20, 1
    )
    points, levels = np.multiply.outer(days, [20, 6]).transpose(0, 2, 1)
    plain = Shop(items, {"s": supplier}, 168, 20, 40).run(s_S(points, levels), warm_up=28)
    best = (plain["profit"] - plain["fees"]).sum(0).reshape(40, 20).mean(1).max()
    assert (sums["profit"] - sums["fees"]).sum(0).mean() > best


def test_a_forecasts_figures_are_those_of_its_periods_from_todays_lots():
    means, lots = [10, 30, 50, 20, 10, 10, 10, 10, 10, 40], [{"quantity": 45, "expires": 2}]
    terms = MILK | {"demand": means, "shelf_life": 3, "order_cost": 4}
    del terms["demand_rate"]
    result, rule = solved(terms, stock=lots), invopt.reorder_rule(item(terms, stock=lots))

    def policy(time, shop):
        lots = shop.shelves[0].lots
        shelves = lots[max(shop.time - 2, 0) : shop.time + 1][::-1].T
        if shop.time == 1:
            lots[0] = 45  # It came yesterday.
        if shop.time:
            yield 1, [np.array([rule.order(shelf, [], time + 1) for shelf in shelves])]

    sums = Shop([terms], {}, 11, 150).run(policy, -1, 2, is_flat=True)
    assert result.check["over"] == [2, 10]
    assert sums["profit"].mean() == approx(result.objective, abs=sums["profit"].std() / 3)
    assert sums["spoiled"].mean() == approx(result.waste["units"], abs=sums["spoiled"].std() / 3)


# The limits.


def test_a_room_that_is_too_small_for_the_fill_rates_is_infeasible():
    terms = MILK | {"demand_rate": 30, "lead_time": 0, "min_fill_rate": 0.98}
    result = outcome(store([terms, terms], {"room": "sum(peak_stock) <= 40"}))
    assert result.status == "infeasible"
    assert list(result.items[0].conflict) == ["min_fill_rate", "room"]


def test_a_tight_room_goes_to_the_item_that_must_be_served_and_the_figures_show_it():
    terms = MILK | {"demand_rate": 30, "lead_time": 0}
    items = [terms | {"min_fill_rate": 0.97, "price": 1.2}, terms]
    result = invopt.solve(store(items, {"room": "sum(peak_stock) <= 50"}))
    served, other = (each.values["fill_rate"] for each in result.items)
    assert served >= 0.97 and 30 * (served + other) <= 50 and other > 0.5
    assert result.constraints["room"]["slack"] == 0


def test_a_shared_cap_spares_the_items_that_do_not_use_it():
    items = [item(MILK, data={"chilled": chilled}, lead_time=0) for chilled in (1, 0)]
    result = invopt.solve(invopt.Portfolio(items, {"fridge": "sum(chilled * peak_stock) <= 10"}))
    assert [each.values["fill_rate"] for each in result.items] == approx([0.5, 1], abs=0.01)


@pytest.mark.parametrize(("life", "most", "least_profit"), [(14, 0.5, 29.4), (2, 0.2, 9)])
def test_orders_can_be_limited_in_number(life, most, least_profit):
    result = solved(MILK, holding_cost=0.005, shelf_life=life, max_orders_per_time=most)
    assert 0.5 * most < result.values["orders_per_time"] <= most + 1e-9
    assert result.objective > least_profit


def test_a_shelf_under_its_floor_gets_an_order_and_a_warning():
    result = solved(MILK, shelf_life=20, lead_time=3, stock=70, min_stock=40, holding_cost=0.2)
    assert with_warning(result, '"min_stock" is missed') and result.values["order_today"] >= 50
    assert min(row["stock"] for row in result.schedule[3:]) >= 40
    assert 40 <= result.values["average_stock"] < 43
    assert result.constraints["min_stock"]["slack"] >= 0


def test_a_floor_on_goods_of_one_day_is_infeasible():
    assert outcome(item(MILK, shelf_life=1, min_stock=3)).status == "infeasible"


@pytest.mark.parametrize("changes", [{}, {"unit_cost_breaks": "60: 0.5"}, {"shelf_life": 1}])
def test_no_order_is_worth_more_than_its_cap(changes):
    result = solved(MILK, **changes, max_order_value=18)
    assert max(row["order_value"] for row in result.schedule) == 18
    assert result.constraints["max_order_value"]["slack"] == 0


def test_a_cap_by_period_holds_in_each():
    caps = [30, 30, 5, 5, *[30] * 6]
    result = solved(MILK, periods=10, max_order_quantity=caps, stock=25)
    assert all(row["order_quantity"] <= cap for row, cap in zip(result.schedule, caps, strict=True))
    assert result.values["order_today"] == 30


def test_a_scaled_cap_holds_and_says_what_its_caution_costs():
    scaled = item(MILK, {"shelf": "volume * peak_stock <= 25"}, {"volume": 0.5}, lead_time=2)
    result, plain = invopt.solve(scaled), solved(MILK, lead_time=2, max_peak_stock=50)
    assert result.values == plain.values
    (warning,) = with_warning(result, '"shelf" holds even if nothing sells')
    gain = solved(MILK, lead_time=2, max_peak_stock=90).objective - result.objective
    assert f"about {gain:.3g} a period" in warning and warning.endswith("lead time: 20.")


def test_a_budget_by_period_is_shared():
    budget = [60, 60, 20, *[60] * 4]
    items = [MILK | {"periods": 7, "stock": 25}] * 2
    result = invopt.solve(store(items, {"cash": "sum(order_value) <= budget"}, {"budget": budget}))
    spent = np.sum([[row["order_value"] for row in each.schedule] for each in result.items], 0)
    assert (spent <= budget).all() and spent[1] > 40


def test_a_limit_that_todays_lots_put_out_of_reach_is_a_warning():
    forecast = {"demand_rate": None, "demand": [*range(10, 17), *[20] * 7]}
    result = solved(MILK, **forecast, stock=300, max_spoiled_fraction=0.05)
    assert result.constraints["max_spoiled_fraction"]["slack"] < -0.3
    assert with_warning(result, "can be kept in the long run") and result.values["order_today"] == 0


def test_items_with_different_lead_times_share_their_deliveries():
    slow, quick = (MILK | {"supplier": "s", "lead_time": days, "shelf_life": 10} for days in (3, 1))
    result = invopt.solve(store([slow, quick], s={"order_cost": 40}))
    rates = [each.values["orders_per_time"] for each in result.items]
    assert result.suppliers["s"]["orders_per_time"] < 1.2 * max(rates) < 0.25


def test_orders_that_must_wait_on_an_empty_shelf_keep_to_their_dates():
    arrivals = []
    for day in range(8):
        today = str(date.fromisoformat(MONDAY) + timedelta(day))
        terms = {"start": today, "shelf_life": 2, "max_orders_per_time": 1 / 4}
        arrivals.append(solved(MILK, **terms).values["order_today"] > 0)
    assert arrivals[:4] == arrivals[4:] and sum(arrivals) == 2


FORECAST = {"demand_rate": None, "demand": [20, 24, 18, 22, 26, 20, 20, 20, 18, 16, 20, 24, 18, 22]}


@pytest.mark.parametrize("life", [5, 10])
def test_a_weekly_order_over_a_fortnights_forecast_is_placed(life):
    result = solved(MILK, **FORECAST, shelf_life=life, max_orders_per_time=1 / 7)
    assert result.values["fill_rate"] > 0.5 and result.objective > 12
    assert result.check["over"] == [2, 14]  # Days on which it waits count too.


def test_a_shared_limit_on_orders_spaces_them_and_drops_no_item():
    items = [MILK | {"shelf_life": 30, "holding_cost": 0.01}] * 2
    result = invopt.solve(store(items, {"trips": "sum(orders_per_time) <= 0.3"}))
    assert result.objective > 57 and result.constraints["trips"]["slack"] >= 0


def test_a_shared_room_that_shrinks_is_not_overfilled_before():
    items = [MILK | {"shelf_life": 30, "order_cost": 30, "stock": 20, "periods": 14}] * 2
    room = {"room": [800] * 5 + [100] * 9}
    result = invopt.solve(store(items, {"fits": "sum(peak_stock) <= room"}, room))
    peaks = np.sum([[row["peak_stock"] for row in each.schedule] for each in result.items], 0)
    assert (peaks <= room["room"]).all() and result.constraints["fits"]["slack"] >= 0


def test_a_floor_holds_through_the_last_night_of_a_season():
    result = solved(SEASON, demand=[10] * 10 + [0] * 3, stock=20, min_stock=10)
    assert min(row["stock"] for row in result.schedule) >= 10


@pytest.mark.parametrize("is_shared", [False, True])
def test_stock_is_built_up_for_a_peak_that_a_budget_cannot_meet(is_shared):
    terms = MILK | {"demand_rate": None, "demand": [10] * 8 + [60] * 3 + [10] * 3, "stock": 25}
    terms |= {"shelf_life": 30} | ({} if is_shared else {"max_order_value": 25})
    result = invopt.solve(
        store([terms] * 2, {"cash": "sum(order_value) <= 50"} if is_shared else None)
    )
    assert min(each.values["fill_rate"] for each in result.items) > 0.97


def test_a_fill_rate_that_is_out_of_reach_gets_the_nearest_rule():
    peak = {"demand_rate": None, "demand": [10] * 5 + [60] * 3 + [10] * 7, "stock": 25}
    free, asked = (
        solved(MILK, **peak, shelf_life=8, max_order_value=25, min_fill_rate=least)
        for least in (None, 0.95)
    )
    assert asked.values["fill_rate"] > free.values["fill_rate"] - 0.005
    assert with_warning(asked, '"min_fill_rate" is missed')


def test_a_delivery_that_is_booked_already_costs_no_second_fee():
    slow = MILK | {"supplier": "s", "lead_time": 3, "stock": [{"quantity": 90, "arrives": 2}]}
    result = invopt.solve(store([slow, MILK | {"supplier": "s"}], s={"order_cost": 40}))
    first, second, *_ = result.suppliers["s"]["deliveries"]
    assert (first["period"], first["cost"], second["cost"]) == (2, 0, 40)


def test_each_morning_finds_the_same_rule():
    week = {
        "demand_pattern": [0.8, 0.8, 0.9, 1, 1.3, 1.6, 0.6],
        "pattern_start": "Mon",
        "order_cost": 9,
    }
    monday, friday = (
        invopt.reorder_rule(item(MILK, **week, start=day)) for day in (MONDAY, "2027-03-05")
    )
    for stock in (5, 30, 60):
        assert monday.order([stock], [], "2027-03-09") == friday.order([stock], [], "2027-03-09")
