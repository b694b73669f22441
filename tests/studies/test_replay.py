"""The replay of sales records: no look-ahead, a fair habit, and money that adds up."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import invopt
from invopt.cli.commands import app

BREAD = {"shelf_life": 1, "unit_cost": 1, "price": 2.5}
POISSON = {"demand_rate": 20, "demand_distribution": "poisson"}
WEEK = [10, 12, 14, 16, 18, 30, 20]
FLAGS = [f"--set={name}={value}" for name, value in BREAD.items()]


def records(sold, first="2027-01-04", step="D", **columns):
    dates = pd.date_range(first, periods=len(sold), freq=step)
    return pd.DataFrame({"date": dates, "quantity": sold, **columns})


def random_sales(weeks, scale=1.0, seed=0):
    return np.random.default_rng(seed).poisson(scale * np.tile(WEEK, weeks))


def item(name="", **parameters):
    return invopt.Instance("dated", BREAD | POISSON | parameters, name=name)


def shop(weeks=5):
    names = ["Bread", "Rye", "<b>Bun</b>"]
    return pd.concat(records(random_sales(weeks, seed=n), name=x) for n, x in enumerate(names))


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.parametrize(
    ("parameters", "cut"),
    [
        (BREAD | POISSON, 21),
        (BREAD | {"lead_time": 2}, 3),
        (BREAD | {"lead_time": 9}, 14),
        (BREAD | {"shelf_life": 2, "lead_time": 1, "decay_rate": 0.05, "demand_rate": 17}, 21),
    ],
)
def test_later_records_change_no_order_placed_so_far(parameters, cut):
    sales = records(random_sales(5), price=2.5, sold_out=np.arange(35) % 11 == 0)
    other = sales.astype({"quantity": float})
    other.loc[cut:, ["quantity", "price"]] *= 2.25
    other.loc[[cut, cut + 2], "quantity"] = 0, np.nan
    one, two = (invopt.replay(parameters, each) for each in (sales, other))
    placed = cut + 1 + parameters.get("lead_time", 0)
    for column in ("order_quantity", "habit_order_quantity"):
        assert one[column][:placed].tolist() == two[column][:placed].tolist()
    assert one["order_quantity"].tolist() != two["order_quantity"].tolist()


def test_later_records_do_not_turn_an_earlier_zero_into_a_closure():
    early = [1, 0, 2, 1, 0, 3, 1, 2, 1, 0, 0, 1, 2, 0, 1, 1, 0, 2, 1, 1, 2]
    one, two = (invopt.replay(BREAD, records(early + late)) for late in (early, [500] * 2000))
    assert (one["record"][1], two["record"][1]) == ("open", "closed")
    for column in ("order_quantity", "habit_order_quantity"):
        assert one[column][:22].tolist() == two[column][:22].tolist()


def test_the_items_figures_serve_until_the_records_take_over():
    days = invopt.replay(item(), records(random_sales(5, scale=4)))
    assert days["order_quantity"][0] == pytest.approx(invopt.reorder_rule(item()).order(), abs=1)
    assert days["estimate_from"].tolist() == ["item"] * 7 + ["records"] * 28
    assert days["order_quantity"][26] == pytest.approx(120, abs=20)


def test_the_rule_follows_a_season_and_knows_the_dates_of_events():
    sold = np.random.default_rng(0).poisson([20] * 56 + [60] * 56).astype(float)
    fairs = [20, 41, 69, 100]
    sold[fairs] *= 3
    sales = records(sold)
    events = pd.DataFrame({"date": sales["date"][fairs], "event": "fair"})
    blind, told = (
        invopt.replay(BREAD, sales, events=each)["order_quantity"] for each in (None, events)
    )
    assert told[75:98].mean() == pytest.approx(62, abs=5)
    assert blind[100] < 90 and told[100] == pytest.approx(185, abs=35)


def test_a_product_that_stops_selling_loses_its_figure():
    sales = pd.concat([records([0] * 28, name="Rye"), records([5] * 28, name="Bun")])
    assert invopt.replay(item("rye"), sales)["order_quantity"][21:].sum() == 0


def test_the_money_is_what_a_baker_would_add_up():
    sold, price = random_sales(8), np.tile([2.5, 2.0], 28)
    days = invopt.replay(item(), records(sold, price=price, order_quantity=45))
    assert days["habit_order_quantity"][7:].tolist() == sold[:-7].tolist()
    assert (days["order_quantity"][21:] % 1 == 0).all()
    orders = {"rule": days["order_quantity"][7:], "habit": sold[:-7], "actual": np.full(49, 45)}
    for way, baked in orders.items():
        served, figures = np.minimum(baked, sold[7:]), days.attrs["comparison"][way]
        assert figures["profit"] == pytest.approx((price[7:] * served - baked).sum())
        assert figures["waste_units"] == pytest.approx((baked - served).sum())
        assert figures["fill_rate"] == pytest.approx(served.sum() / sold[7:].sum())
        assert figures["periods"] == 49
    assert set(invopt.solve(item()).schedule[0]) <= set(days)


def test_prices_in_cents_are_not_used():
    days = invopt.replay(item(), records([10] * 14, price=250))
    assert days["revenue"].tolist() == (2.5 * days["sold"]).tolist()
    assert "not used" in days.attrs["notes"][0]


def test_the_rule_beats_the_habit_on_steady_demand_beyond_chance():
    about = invopt.replay(BREAD, records(random_sales(104))).attrs
    ways, gain = about["comparison"], about["gain"]["habit"]
    assert gain["gain"] == pytest.approx(ways["rule"]["profit"] - ways["habit"]["profit"])
    assert 0.02 * ways["habit"]["profit"] < gain["low"] < gain["gain"] < gain["high"]


@pytest.mark.slow
def test_the_interval_of_the_gain_holds_its_mean():
    terms = BREAD | {"shelf_life": 2, "lead_time": 1}
    sales = pd.concat(records(random_sales(16, seed=n), name=f"p{n}") for n in range(40))
    gains = [invopt.replay(item(f"p{n}", **terms), sales).attrs["gain"]["habit"] for n in range(40)]
    mean = np.mean([each["gain"] for each in gains])
    assert sum(each["low"] <= mean <= each["high"] for each in gains) >= 34
    assert np.mean([each["high"] - each["low"] for each in gains]) < 7 * np.std(
        [each["gain"] for each in gains]
    )


def test_weekdays_are_the_records_own_and_todays_stock_is_not_replayed():
    today = {"start": "2027-06-05", "stock": [{"quantity": 99}], "periods": 3, "shelf_life": 4}
    terms = today | {"delivery_days": ["Mon", "Thu"], "lead_time": 2, "demand_distribution": None}
    known = item().changed(**terms)
    days = invopt.replay(known, records(np.tile(np.roll(WEEK, -2), 3), first="2027-01-06"))
    weekdays = pd.to_datetime(days["date"]).dt.day_name()
    assert set(weekdays[days["order_quantity"] > 0]) == {"Monday", "Thursday"}
    assert days["peak_stock"][0] == 0
    assert days["compared"].tolist() == [False] * 9 + [True] * 12
    assert days["habit_order_quantity"][[12, 15]].tolist() == [sum(WEEK[:3]), sum(WEEK[3:])]
    for prefix in ("", "habit_"):
        flow = days[f"{prefix}order_quantity"] - days[f"{prefix}sold"] - days[f"{prefix}spoiled"]
        assert flow.cumsum().tolist() == pytest.approx(days[f"{prefix}stock"].tolist())
    rule = days.attrs["comparison"]["rule"]
    assert rule["stock_left"] == days["stock"].iloc[-1] > 0
    assert rule["cost"] == pytest.approx(days["sold"][9:].sum() + rule["waste_units"])


@pytest.mark.parametrize(
    "demand",
    [
        {"start": "2027-06-05", "demand_rate": 10, "demand_pattern": [7, 0, 0, 0, 0, 0, 0]},
        {"demand_rate": 10, "demand_pattern": [0, 0, 0, 0, 0, 7, 0], "pattern_start": "Mon"},
        {"start": "2027-06-04", "demand": [0, 60, 0, 0, 0, 0, 0, 0, 80]},
    ],
)
def test_the_items_saturday_is_a_saturday_of_the_records(demand):
    days = invopt.replay(BREAD | demand, records([5] * 7, first="2027-01-06"))
    assert days["order_quantity"].argmax() == 3 and days["order_quantity"][:3].sum() == 0
    assert days.attrs["comparison"] == {}


def test_the_habit_keeps_to_packs_and_caps_without_starving():
    slow = item(demand_rate=2, shelf_life=9, order_multiple=12)
    days = invopt.replay(slow, records([2] * 21))
    assert set(days["habit_order_quantity"]) == {0, 12}
    assert days.attrs["comparison"]["habit"]["fill_rate"] == 1
    days = invopt.replay(item(order_multiple=6, max_order_quantity=26), records(WEEK * 2))
    assert days["habit_order_quantity"][7:].tolist() == [12, 12, 12, 18, 18, 24, 18]


def test_the_habit_does_not_pay_a_fee_every_day():
    dear = item(order_cost=16, holding_cost=0.1).changed(shelf_life=None)
    days = invopt.replay(dear, records([20] * 21))
    assert days["habit_order_quantity"][[11, 15, 16, 19]].tolist() == [80, 80, 0, 80]


def test_closed_and_unknown_days_are_left_out_for_all():
    sales = records(np.array(WEEK * 4, float), order_quantity=30).drop(9)
    sales.loc[11, "quantity"] = np.nan
    days = invopt.replay(item(), sales)
    assert days["record"][[9, 11]].tolist() == ["closed", "unknown"]
    assert days["habit_order_quantity"][[16, 18]].tolist() == [14, 18]
    assert {each["periods"] for each in days.attrs["comparison"].values()} == {19}
    assert days.attrs["comparison"]["habit"]["waste_units"] == 0


def test_rows_without_dates_start_where_the_items_pattern_does():
    sales = pd.DataFrame({"quantity": random_sales(5)})
    assert "no weekday pattern" in invopt.replay(item(), sales).attrs["notes"][0]
    days = invopt.replay(item(demand_pattern=[each / 20 for each in WEEK]), sales)
    assert days["order_quantity"][:7].argmax() == days["order_quantity"][28:].argmax() == 5


def test_weeks_without_a_price_compare_costs():
    terms = {"shelf_life": 1, "unit_cost": 1, "lost_sale_cost": 3}
    sales = records(random_sales(2) + 0.5, step="7D")
    days = invopt.replay(terms, sales)
    assert days["habit_order_quantity"][1:].tolist() == sales["quantity"][:-1].tolist()
    assert "profit" not in days.attrs["comparison"]["rule"]
    with pytest.raises(invopt.InputError, match="by the day, but the records are by the week"):
        invopt.replay(terms | {"time_unit": "day"}, sales)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (item("Bred"), 'no product "Bred". The nearest are "Bread"'),
        (item(), "has no name"),
        (invopt.Instance("general", {"demand_rate": 1, "order_cost": 1}, name="Rye"), "dated"),
        (7, "cannot replay"),
    ],
)
def test_what_cannot_be_replayed_says_why(given, message):
    with pytest.raises(invopt.InputError, match=message):
        invopt.replay(given, shop(1))


def test_a_store_adds_up_and_one_product_does_not_sink_it():
    supplied = invopt.Instance("dated", BREAD | POISSON, name="Rye", supplier="mill")
    items = [item("Bread"), supplied, item("<b>Bun</b>", unit_cost=0), item("Cake")]
    store = invopt.Portfolio(items, suppliers={"mill": {"order_cost": 5, "lead_time": 1}})
    days = invopt.replay(store, shop(), workers=2)
    about = days.attrs
    assert list(about["not_replayed"]) == ["<b>Bun</b>", "Cake"]
    assert "without the order_cost of mill" in about["notes"][0]
    assert about["items"]["Bread"] == invopt.replay(item("Bread"), shop()).attrs["comparison"]
    total = sum(each["rule"]["profit"] for each in about["items"].values())
    assert about["comparison"]["rule"]["profit"] == pytest.approx(total)
    line = invopt.plots.replay(days, Figure().subplots()).lines[0]
    assert line.get_ydata()[-1] == pytest.approx(total - about["comparison"]["habit"]["profit"])


def test_the_command_leaves_out_a_fit_of_the_same_days(tmp_path):
    till, table, bare = (tmp_path / name for name in ("till.csv", "fit.csv", "bare.csv"))
    shop().to_csv(till, index=False, header=False)
    columns = ["--column=date=1", "--column=quantity=2", "--column=name=3"]
    run("fit", till, *columns, "-o", table)
    bare.write_text("name,Paid\nBread,1\nRye,1\n<b>Bun</b>,1\nCake,-1\n")
    fitted = run("replay", table, "--sales", till, *columns, *FLAGS, "--json")
    flags = [*columns, FLAGS[0], FLAGS[2], "--column=unit_cost=Paid", "--json"]
    blind = run("replay", bare, "--sales", till, *flags)
    assert (fitted.exit_code, blind.exit_code) == (0, 1)
    assert json.loads(fitted.stdout)["schedule"] == json.loads(blind.stdout)["schedule"]
    assert "seen the future" in json.loads(fitted.stdout)["notes"][0]

    for name in ("r.html", "r.png", "r.xlsx", "r.parquet"):
        shown = run("replay", table, "--sales", till, *columns, *FLAGS, "-o", tmp_path / name)
        assert "Over 28 days from 2027-01-11 to 2027-02-07, the rule would" in shown.stdout
    assert "&lt;b&gt;Bun" in (tmp_path / "r.html").read_text()
    assert len(pd.read_parquet(tmp_path / "r.parquet")) == 3 * 35

    later = records(WEEK * 2, first="2027-03-01", name="Rye")
    later.to_csv(till, index=False)
    days = json.loads(run("replay", table, "--sales", till, *FLAGS, "--json").stdout)["schedule"]
    assert days[0]["estimate_from"] == "item"


def test_a_short_dated_table_shows_its_arrivals(tmp_path):
    (table := tmp_path / "one.csv").write_text("name,demand_rate,demand_distribution\nA,20,poisson")
    shown = run("solve", table, "--formulation=dated", "--set=start=2027-01-04", *FLAGS).stdout
    assert ["Sun", "2027-01-10", "21"] in [line.split() for line in shown.splitlines()]


def test_a_store_is_replayed_on_its_own_sales_and_events(tmp_path):
    sold, fairs = random_sales(12), [20, 41, 62, 80]
    sold[fairs] *= 3
    own = records(sold, name="Bread", Shop="North")
    pd.concat([own, records(5 * sold, name="Bread", Shop="South")]).rename(
        columns={"quantity": "Loaves"}
    ).to_csv(tmp_path / "till.csv", index=False)
    events = pd.DataFrame({"date": own["date"][fairs], "event": "fair"})
    events.to_csv(tmp_path / "events.csv", index=False)
    (tmp_path / "products.csv").write_text("name,shelf_life,unit_cost,price\nBread,1,1,2.5\n")
    (store := tmp_path / "store.toml").write_text(
        'formulation = "dated"\nitems = "products.csv"\nsales = "till.csv"\nevents = "events.csv"\n'
        'where = { Shop = "North" }\ncolumns = { sales.quantity = "Loaves" }\n'
    )
    terms = {"shelf_life": 1, "unit_cost": 1, "price": 2.5}
    orders = invopt.replay(terms, own, events=events)["order_quantity"].tolist()
    assert invopt.replay(store)["order_quantity"].tolist() == orders
    rows = json.loads(run("replay", store, "--json").stdout)["schedule"]
    assert [row["order_quantity"] for row in rows] == orders
    assert invopt.replay(store, where={"Shop": "South"})["demand"].sum() == 5 * sold.sum()
    with pytest.raises(invopt.InputError, match="no table has a column"):
        invopt.replay(store, where={"Branch": "South"})
    with pytest.raises(invopt.InputError, match="needs sales records"):
        invopt.replay(terms)
