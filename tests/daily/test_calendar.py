"""The calendar of dated plans, lists by period and today's shelf, against plain references."""

import copy
import itertools
import json
import math
import pickle
from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import EOQ, general, outcome
from pytest import approx

import invopt
from invopt.daily.plans.items import DatedItem
from invopt.inputs.items import Record, Settings, instance_of
from invopt.problems.dated import every_lot
from invopt.problems.dates import WEEKDAYS, checked_dates
from invopt.problems.portfolio import limits_of

MONDAY, FRIDAY = date(2027, 3, 1), date(2027, 3, 5)
PLAIN = {"start": MONDAY, "demand_rate": 5, "periods": 7, "unit_cost": 1, "holding_cost": 0.1}


def dated(constraints=None, data=None, name="", supplier=None, **changes):
    parameters = {k: v for k, v in (PLAIN | changes).items() if v is not None}
    return invopt.Instance("dated", parameters, constraints, data, name, supplier=supplier)


def column(result, name):
    return [row[name] for row in result.schedule]


def solved_block(item, **keywords):
    model = pyo.ConcreteModel()
    model.item = invopt.block(item, **keywords)
    model.goal = pyo.Objective(expr=model.item.profit, sense=pyo.maximize)
    pyo.SolverFactory("appsi_highs").solve(model)
    return invopt.result_of(model.item)


# The calendar.


def last_order_dates(p, days):
    """For each date of arrival, the last date to order: found by sending an order on every date."""

    def is_open(day, name):
        return WEEKDAYS[day.weekday()] in p.get(name, WEEKDAYS) and day not in p["closed_dates"]

    lead, _, counted = str(p["lead_time"]).partition(" ")
    last = {}
    for placed in (p["start"] + timedelta(k) for k in range(days)):
        if not is_open(placed, "order_days"):
            continue
        ready, left = placed, int(lead)
        while left:
            ready += timedelta(1)
            left -= not counted or is_open(ready, "order_days")
        later = (ready + timedelta(k) for k in range(days))
        last |= {day: placed for day in later if is_open(day, "delivery_days")}
    return last


def random_calendar(draw):
    start = MONDAY + timedelta(draw.randrange(7))
    return {
        "start": start,
        "order_days": draw.sample(WEEKDAYS, draw.randint(2, 7)),
        "delivery_days": draw.sample(WEEKDAYS, draw.randint(3, 7)),
        "closed_dates": [start + timedelta(k) for k in draw.sample(range(-3, 20), 4)],
        "lead_time": draw.choice([0, 1, 3, "0 working days", "1 working day", "2 business days"]),
    }


def test_the_calendar_agrees_with_walking_the_dates(draw):
    for p in (random_calendar(draw) for _ in range(20)):
        calendar, last = DatedItem.of(dated(**p)).periods.calendar, last_order_dates(p, 150)
        expected = {(a - p["start"]).days + 1: (o - p["start"]).days + 1 for a, o in last.items()}
        for t in range(1, 30):  # Far beyond the plan.
            assert calendar.can_arrive(t) == (t in expected)
            assert t not in expected or calendar.order_by(t) == expected[t]
            assert calendar.arrivals_of(t) == sorted(a for a, o in expected.items() if o == t)


def walked(p, orders):
    """The net cost, and each period's peak and closing stock. Lots have their printed dates."""
    life, spare = p["shelf_life"], p["min_remaining_life"]
    shelf, cost, peaks, stocks = [], 0, [], []
    for t, wanted in enumerate(p["demand"], 1):
        due = [lot for lot in p["stock"] if lot["arrives"] == t and lot["expires"] - spare >= t]
        shelf += [[lot["expires"], lot["quantity"]] for lot in due]
        if units := orders.get(t, 0):
            shelf.append([t + life - 1, units])
            cost += p["order_cost"] + p["unit_cost"] * units
        peaks.append(sum(units for _, units in shelf))
        for lot in sorted(shelf):
            sold = min(lot[1], wanted)
            lot[1], wanted, cost = lot[1] - sold, wanted - sold, cost - sold * p["price"]
        shelf = [lot for lot in shelf if lot[0] - spare > t]
        for lot in shelf:
            cost += p["holding_cost"] * lot[1]
            lot[1] *= math.exp(-p["decay_slope"] * (t - (lot[0] - life + 1) + 0.5))
        stocks.append(sum(units for _, units in shelf))
    return cost, peaks, stocks


def test_plans_with_every_term_match_enumeration(draw):
    p = random_calendar(draw) | {
        "demand": [draw.randint(1, 6) for _ in range(6)], "demand_rate": None, "periods": None,
        "shelf_life": 6, "min_remaining_life": draw.randint(0, 2), "decay_slope": 0.02,
        "stock": [
            {"quantity": draw.choice([3, 19]), "arrives": 1, "expires": draw.randint(2, 6)},
            {"quantity": 4, "arrives": 3, "expires": draw.randint(3, 8)},
        ],
        "order_multiple": 5, "order_cost": 2, "unit_cost": 1, "price": 3, "holding_cost": 0.1,
        "min_stock": [draw.choice([0, 0, 2]) for _ in range(6)],
        "max_peak_stock": [draw.randint(11, 15) for _ in range(6)],
    }  # fmt: skip
    last = last_order_dates(p, 30)
    days = [t for t in range(1, 7) if p["start"] + timedelta(t - 1) in last]
    caps = list(map(max, p["max_peak_stock"], walked(p, {})[1]))
    floors = [f if t >= min(days, default=7) else 0 for t, f in enumerate(p["min_stock"], 1)]
    best = math.inf
    for sizes in itertools.product([0, 5, 10, 15], repeat=len(days)):
        cost, peaks, stocks = walked(p, dict(zip(days, sizes, strict=True)))
        pairs = [*zip(peaks, caps, strict=True), *zip(floors, stocks, strict=True)]
        if all(less <= more + 1e-9 for less, more in pairs):
            best = min(best, cost)

    result = outcome(dated(**p))
    assert result.has_plan == (best < math.inf)
    if result.has_plan:
        assert result.objective == approx(-best) == solved_block(dated(**p)).objective
        rows = [row for row in result.schedule if row["order_quantity"]]
        assert all(row["order_by"] == str(last[date.fromisoformat(row["date"])]) for row in rows)


def test_fridays_order_is_for_the_weekend_and_monday():
    item = dated(start=FRIDAY, order_days="Mon-Fri", lead_time=1, stock=5)
    result = invopt.solve(item)
    assert column(result, "order_by")[:5] == [None, *["2027-03-05"] * 3, "2027-03-08"]
    assert result.values["order_today"] == approx(15)
    on_saturday = invopt.solve(item.changed(start="2027-03-06", stock=15))
    assert on_saturday.values["order_today"] == 0


def test_items_add_their_own_terms_to_their_suppliers():
    farm = {
        "order_cost": 4,
        "order_days": "Mon-Fri",
        "delivery_days": "Wed",
        "closed_dates": [date(2027, 3, 9)],
        "lead_time": "2 working days",
    }
    common = {"supplier": "farm", "periods": 14, "stock": 10, "shelf_life": 7}
    items = [
        dated(**common),
        dated(**common, lead_time=0, order_days="Mon, Tue, Sat", closed_dates="2 March 2027"),
    ]
    store = invopt.Portfolio(items, suppliers={"farm": farm})
    assert store.items[1].parameters["order_days"] == ["Mon", "Tue"]
    assert store.items[1].parameters["closed_dates"] == ["2027-03-02", "2027-03-09"]
    result = invopt.solve(pickle.loads(pickle.dumps(store)))
    slow, quick = (list(filter(None, column(each, "order_by"))) for each in result.items)
    assert (slow, quick) == (["2027-03-01", "2027-03-05"], ["2027-03-01", "2027-03-08"])
    assert [row["order_by"] for row in result.suppliers["farm"]["deliveries"]] == slow
    with pytest.raises(invopt.InputError, match="order_days: its supplier takes orders on none"):
        invopt.Portfolio([dated(supplier="farm", order_days="Sun")], suppliers={"farm": farm})


@pytest.mark.parametrize(
    "text",
    [
        "2027-03-26; 2027-03-27; 2027-03-28",
        "2027-03-26,2027-03-27, 2027-03-28",
        "2027-03-26 to 2027-03-28",
        "2027-03-26 – 2027-03-27 and 28 March 2027",
        "Fri, March 26, 2027, March 27, 2027 - March 28, 2027",
        "['26.03.2027', '27.03.2027..28.03.2027']",
        [date(2027, 3, 28), "26/03/2027 to 27/03/2027"],
    ],
)
def test_closed_dates_as_people_write_them(text):
    assert checked_dates(text) == ["2027-03-26", "2027-03-27", "2027-03-28"]


def test_one_closed_date_settles_the_order_of_the_others():
    assert checked_dates("31/03/2027 to 01/04/2027") == ["2027-03-31", "2027-04-01"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"start": None, "order_days": "Mon"}, "order_days has no effect without start"),
        ({"start": None, "closed_dates": MONDAY}, "closed_dates has no effect without start"),
        ({"start": None, "lead_time": "1 working day"}, "working days need start"),
        ({"time_unit": "week", "order_days": "Mon"}, "order_days: weekdays need periods of one"),
        ({"time_unit": "week", "closed_dates": [MONDAY]}, "closed_dates: .* periods of one day"),
        ({"time_unit": "week", "lead_time": "5 working days"}, "lead_time: .* periods of one day"),
        ({"lead_time": "1.5 working days"}, "1.5 is not a whole number"),
        ({"closed_dates": "2027-03-09 to 2027-03-02"}, "no range that runs forward"),
        ({"closed_dates": "2027-03-09; Easter"}, 'has "Easter", which is not a date'),
        ({"closed_dates": "03/04/2027"}, "could be 4 March or 3 April"),
        ({"shelf_life": 3, "min_remaining_life": 3}, "no day of sale .* Give at most 2"),
        ({"min_remaining_life": 0.5}, "0.5 is not a whole number"),
        ({"shelf_life": 4, "min_remaining_life": "shelf_life / 2"}, "cannot be a formula"),
        ({"min_stock": [1, 2]}, "min_stock: 2 entries for 7 periods"),
        ({"min_stock": [1, -2, 1, 1, 1, 1, 1]}, "min_stock, entry 2: -2 is negative"),
        ({"min_fill_rate": [0.9] * 7}, "min_fill_rate: .* cannot differ by period"),
        ({"min_order_quantity": [3] * 7}, "min_order_quantity: .* cannot differ by period"),
        ({"constraints": ["stock <= a"], "data": {"a": [1, 2]}}, 'data "a": 2 entries for 7'),
        ({"constraints": ["cost <= a"], "data": {"a": [1] * 7}}, '"a" is a list by period, but'),
    ],
)
def test_what_cannot_be_meant_is_refused_by_name(changes, words):
    with pytest.raises(invopt.InputError, match=words):
        dated(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"order_days": "Mon"},
        {"closed_dates": [MONDAY]},
        {"min_remaining_life": 1},
        {"lead_time": "2 working days"},
        {"max_peak_stock": [1, 2]},
    ],
)
def test_a_cycle_has_no_calendar(changes):
    with pytest.raises(invopt.InputError, match=rf'{next(iter(changes))}.*("dated"|by period)'):
        general(**EOQ, **changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"order_days": "Wed"}, "order_days lets no order arrive before period 3"),
        ({"closed_dates": [MONDAY], "order_days": "Mon-Fri"}, "and closed_dates lets no order"),
        ({"closed_dates": "2027-03-02 to 2027-03-04", "shelf_life": 3}, "Take from closed_dates,"),
        (
            {"delivery_days": "Mon, Fri", "shelf_life": 4, "min_remaining_life": 1},
            "less min_remaining_life. Add to delivery_days, lower min_remaining_life",
        ),
    ],
)
def test_an_unserved_day_is_blamed_on_its_cause(changes, words):
    assert words in outcome(dated(**changes)).message


def test_working_days_without_order_days_get_a_warning():
    (warning,) = invopt.solve(dated(lead_time="1 working day", stock=5)).warnings
    assert "counts Saturday and Sunday" in warning


# Files, tables and flags.

TERMS = {
    "order_days": ["Mon", "Tue", "Wed", "Thu", "Fri"],
    "closed_dates": ["2027-03-03", "2027-03-04"],
    "lead_time": "1 working day",
    "min_remaining_life": 1,
    "shelf_life": 6,
    "stock": 6,
    "min_stock": [1, 1, 2, 2, 3, 3, 0],
}
AS_TEXT = {
    "order_days": "Mon-Fri",
    "closed_dates": "2027-03-03 to 2027-03-04",
    "min_stock": "1; 1; 2; 2; 3; 3; 0",
}
ROOM = [30, 30, 30, 30, 11, 30, 30]
FULL = {"constraints": {"room": "peak_stock <= room"}, "data": {"room": ROOM}, "order_cost": 3}


def test_the_terms_survive_copies():
    item = dated(**TERMS | {"order_days": "Mon-Fri", "lead_time": "1 Business Day"}, **FULL)
    assert item == dated(**TERMS, **FULL) == pickle.loads(pickle.dumps(item)) == copy.deepcopy(item)
    assert item.changed(price=2).changed(price=None) == item
    assert DatedItem.of(item).given["room"] == ROOM
    assert not DatedItem.of(item.changed(lead_time=1)).periods.calendar.counts_working_days


@pytest.mark.parametrize("form", ["toml", "json", "yaml", "set", "table", "store"])
def test_every_way_in_gives_the_same_plan(cli, form):
    base = PLAIN | {"start": "2027-03-01", "order_cost": 3}
    room, flags = "; ".join(map(str, ROOM)), ["--constraint", "room: peak_stock <= room"]
    name = {"set": "a.json", "table": "a.csv", "store": "a.json"}.get(form, f"a.{form}")
    document = {"formulation": "dated", "parameters": base | TERMS, "data": {"room": ROOM}}
    if form in ("table", "store"):
        row = base | TERMS | AS_TEXT | {"room": room, "lead_time": 1}
        headings = {
            "lead_time": "Lead time (working days)",
            "order_days": "Ordering days",
            "closed_dates": "Closed on",
            "min_remaining_life": "Minimum remaining shelf life (days)",
        }
        pd.DataFrame([row]).rename(columns=headings).to_csv("a.csv", index=False)
        document = {"formulation": "dated", "items": "a.csv"}
        flags += ["--formulation", "dated"]
    elif form == "set":
        document = {"formulation": "dated", "parameters": base}
        flags += [f"--set={k}={v}" for k, v in (TERMS | AS_TEXT | {"room": room}).items()]
    Path("a.json").write_text(json.dumps(document))
    for suffix, head, sign in (
        ("toml", f'formulation = "dated"\ndata.room = {ROOM}\n[parameters]\n', " ="),
        ("yaml", f"formulation: dated\ndata: {{room: {ROOM}}}\nparameters:\n", ":"),
    ):
        text = "".join(f"  {k}{sign} {json.dumps(v)}\n" for k, v in (base | TERMS).items())
        for day in ("2027-03-01", *TERMS["closed_dates"]):
            text = text.replace(f'"{day}"', day)
        Path(f"a.{suffix}").write_text(head + text)

    run = cli("solve", name, "--json", *flags)
    assert run.status == 0, run.err
    result, expected = json.loads(run.out), invopt.solve(dated(**TERMS, **FULL))
    assert result.get("items", [result])[0]["schedule"] == expected.schedule


@pytest.mark.parametrize("name", ["order_days", "closed_dates", "min_remaining_life"])
def test_the_new_names_may_be_the_users_own(cli, name):
    rule, base = f"stock >= {name}", PLAIN | {"start": "2027-03-01", "shelf_life": 2}
    expected = invopt.solve(dated(shelf_life=2, min_stock=2)).objective
    assert invopt.solve(dated([rule], {name: 2}, shelf_life=2)).objective == approx(expected)
    pd.DataFrame([base | {name: 2}]).to_csv("own.csv", index=False)
    pd.DataFrame([base]).to_csv("plain.csv", index=False)
    Path("item.json").write_text(json.dumps({"formulation": "dated", "parameters": base}))
    Path("store.json").write_text(json.dumps({"formulation": "dated", "items": "plain.csv"}))
    for file in ("own.csv", "plain.csv", "item.json", "store.json"):
        flags = [] if file == "own.csv" else ["--set", f"{name}=2"]
        run = cli("solve", file, "--formulation", "dated", "--constraint", rule, "--json", *flags)
        result = json.loads(run.out)
        assert result.get("items", [result])[0]["objective"] == approx(expected)


@pytest.mark.parametrize(
    ("name", "cell", "why"),
    [
        ("order_days", "Tue", "it needs start"),
        ("lead_time", "2 working days", "it needs start"),
        ("min_remaining_life", "75%", '"75%" cannot be the number of periods'),
    ],
)
def test_a_column_that_cannot_be_the_parameter_stays_the_users_own(name, cell, why):
    frame = pd.DataFrame([{"demand_rate": 5, "periods": 3, name: cell}])
    (row,) = invopt.solve_table(frame, formulation="dated").itertuples()
    assert row.order_today > 0
    assert f"not used as {name}, and stays your own: {why}" in row.warnings


def test_a_frames_closed_dates_may_be_dates_lists_or_text():
    cells = [pd.Timestamp("2027-03-02"), [date(2027, 3, 2)], "2027-03-08 00:00; 2027-03-02 00:00"]
    frame = pd.DataFrame([PLAIN | {"closed_dates": cell} for cell in cells])
    assert list(invopt.solve_table(frame, formulation="dated")["order_today"]) == [10, 10, 10]


def test_today_is_settled_once():
    before, item = date.today(), dated(start="Today", shelf_life="3 days")
    assert str(before) <= item.parameters["start"] <= str(date.today())
    settings = pickle.loads(pickle.dumps(Settings("dated", today=FRIDAY)))
    record = Record("", parameters=PLAIN | {"start": "today"})
    assert instance_of(record, settings, set()).changed(price=2).parameters["start"] == str(FRIDAY)


def test_today_cuts_a_forecast_that_reaches_it(tmp_path):
    today = date.today()

    def store(days):
        rows = [
            {"name": name, "date": str(today + timedelta(k)), "demand": 10 + k}
            for name in "ab"
            for k in days
        ]
        lots = [{"name": "a", "quantity": 4, "expires": str(today + timedelta(2))}]
        document = {"formulation": "dated", "parameters": {"start": "today"}, "forecast": rows}
        document |= {"items": [{"name": "a"}, {"name": "b"}], "stock": lots}
        (tmp_path / "s.json").write_text(json.dumps(document))
        return invopt.load(tmp_path / "s.json")

    for item in store(range(-3, 4)).items:
        late = (date.fromisoformat(item.parameters["start"]) - today).days  # 1 just after midnight.
        assert item.parameters["demand"] == [10, 11, 12, 13][late:]
    with pytest.raises(invopt.InputError, match="Give a start within it, or extend it"):
        store(range(-3, 0))


# Days left for the customer.


def test_lots_stop_selling_early_and_keep_their_age():
    lots = [
        {"quantity": 3, "expires": 2},
        {"quantity": 4, "expires": 5},
        {"quantity": 6, "arrives": 3, "expires": 4},
        {"quantity": 7, "arrives": 9},
    ]
    item = dated(shelf_life=6, min_remaining_life=2, stock=lots)
    periods = DatedItem.of(item).periods
    assert periods.shelf_life == 4
    seen = [(lot.quantity, lot.expires, lot.born) for lot in every_lot(item.parameters, periods)]
    assert seen == [(4, 3, 0), (7, 12, 9)]
    short = [each[:5] for each in invopt.solve(item).warnings if "too short-dated" in each]
    assert short == ["Lot 1", "Lot 3"]


# Lists by period.


def test_a_shared_limit_by_period_with_packs():
    room, volume = [18, 18, 12, 30], [2, 1, 1, 1]
    common = {"periods": 4, "order_multiple": 6, "order_cost": 4, "price": 3}
    items = [dated(data={"volume": volume}, **common), dated(**common)]
    rule = {"room": "sum(volume * peak_stock) <= room"}
    store = invopt.Portfolio(items, rule, {"room": room, "volume": 1})
    assert [limits_of(store)[0].limit_in(t) for t in range(1, 6)] == [*room, 30]

    p = PLAIN | common | {"demand": [5] * 4, "stock": [], "decay_slope": 0}
    p |= {"shelf_life": 9, "min_remaining_life": 0}
    plans = [walked(p, dict(enumerate(q, 1))) for q in itertools.product([0, 6, 12, 18], repeat=4)]
    best = min(
        first[0] + second[0]
        for first, second in itertools.product(plans, plans)
        if all(volume[t] * first[1][t] + second[1][t] <= room[t] for t in range(4))
    )
    assert invopt.solve(store).objective == approx(-best)


@pytest.mark.parametrize(
    ("rule", "room", "words"),
    [
        ("sum(stock) <= room", [9, 9], 'data "room": 2 entries for 7 periods'),
        ("sum(cost) <= room", [9] * 7, '"room" is a list by period, but it limits no quantity'),
        ("sum(stock / room) <= 9", list(range(7)), "it has no value in period 1"),
        ("room * sum(stock) <= 9", list(range(7)), 'the list "room" scales a sum'),
    ],
)
def test_a_list_that_a_shared_limit_cannot_take(rule, room, words):
    with pytest.raises(invopt.InputError, match=words):
        invopt.solve(invopt.Portfolio([dated()], [rule], {"room": room}))


def test_cycles_take_no_list_as_data():
    with pytest.raises(invopt.InputError, match='data "room": a list by period is for a dated'):
        invopt.Portfolio([general(**EOQ)], ["sum(peak_stock) <= room"], {"room": [1, 2]})


def test_sensitivity_scales_a_list_as_a_whole():
    item = dated(["stock >= floor"], {"floor": [2] * 7}, min_peak_stock=[1] * 7)
    frame = invopt.sensitivity(item, ["floor", "min_peak_stock"], [50])
    assert list(frame["value"]) == [3, 1.5]
    assert list(frame["objective"]) == approx([35 + 3 + 2.1, 35 + 2 + 1.4])


def test_sensitivity_keeps_working_days():
    item = dated(start=FRIDAY, order_days="Mon-Fri", lead_time="1 working day", price=2)
    frame = invopt.sensitivity(item, ["lead_time"], [100])
    assert (frame["value"][0], frame["objective"][0]) == (2, approx(15))  # From Tuesday on.


# Today's shelf.


@pytest.mark.parametrize(
    "floor",
    [
        {"min_stock": 10},
        {"min_peak_stock": 15},
        {"constraints": {"min_": "stock >= 2 * demand"}},
        {"constraints": {"min_": lambda block: block.stock >= 10}},
    ],
)
def test_a_floor_holds_from_the_first_delivery(floor):
    item = dated(stock=17, lead_time=3, **floor)
    for result in (invopt.solve(item), solved_block(item)):
        assert column(result, "stock") == approx([12, 7, 2, 10, 10, 10, 10])
        assert [each["slack"] for each in result.constraints.values()] == [0]
        (warning,) = result.warnings
        assert "missed by up to 8 in periods 2 to 3 (2027-03-02 to 2027-03-03)" in warning


def test_a_floor_in_a_block_whose_host_decides_the_demand():
    host = pyo.ConcreteModel()
    host.demand = pyo.Var(range(3), bounds=(4, 5))
    item = dated(stock=6, lead_time=1, min_stock=3)
    assert column(solved_block(item, demand=list(host.demand.values())), "stock") == approx(
        [2, 3, 3]
    )


def test_a_shared_floor_holds_once_any_of_its_items_can_come():
    items = [
        dated(stock=15, lead_time=3),
        dated(stock=10, lead_time=2),
        dated(data={"counts": 0}),
    ]
    store = invopt.Portfolio(items, {"floor": "sum(counts * stock) >= 20"}, {"counts": 1})
    result = invopt.solve(store)
    totals = map(sum, zip(*(column(each, "stock") for each in result.items[:2]), strict=True))
    assert list(totals) == approx([15, 5, 20, 20, 20, 20, 20])
    assert result.constraints["floor"]["slack"] == 0
    assert any('"floor" is missed by up to 15 in periods 1 to 2' in w for w in result.warnings)


def test_nothing_is_added_to_an_overfull_shelf():
    item = dated(stock=22, max_peak_stock=14, unit_cost=[0.1, 0.1, 1, 1, 1, 1, 1])
    for result in (invopt.solve(item), solved_block(item)):
        assert column(result, "peak_stock")[:3] == approx([22, 17, 12])
        assert result.constraints["max_peak_stock"]["slack"] == approx(2)
        assert "missed by up to 8 in periods 1 to 2" in result.warnings[0]
    beside = invopt.solve(
        invopt.Portfolio([dated(stock=22), dated(price=3)], ["sum(peak_stock) <= 14"])
    )
    assert column(beside.items[1], "sold")[:4] == approx([0, 0, 2, 5])


def test_a_floor_that_orders_could_reach_still_binds():
    item = dated(stock=6, lead_time=1, min_stock=10, max_order_quantity=12)
    assert outcome(item).status == "infeasible"


# A product without demand.


@pytest.mark.parametrize("demand", [{"demand_rate": 0}, {"demand_rate": None, "demand": [0] * 7}])
@pytest.mark.parametrize(
    ("terms", "cost"),
    [
        ({"order_multiple": 6, "min_order_quantity": 12, "unit_cost_breaks": "24: 0.5"}, 0),
        ({"min_fill_rate": 0.95, "max_spoiled_fraction": 0.1, "max_orders_per_time": 0.5}, 0),
        ({"stock": [{"quantity": 7, "expires": 3}], "spoilage_cost": 1}, 1.4 + 7),
        ({"min_stock": 4, "order_multiple": 6}, 6 + 4.2 + 2),
        ({"min_stock": 50_000}, 85_000 + 2),
    ],
)
def test_a_product_without_demand_does_not_stop_its_store(demand, terms, cost):
    idle, farm = dated(supplier="farm", **demand, **terms), {"farm": {"order_cost": 2}}
    store = invopt.Portfolio([dated(), idle], ["sum(peak_stock) <= 1e5"], suppliers=farm)
    result = invopt.solve(store)
    assert (result.status, result.objective) == ("optimal", approx(35 + cost))
    assert invopt.solve(idle).values["fill_rate"] == 1
