"""A store whose demand is forecast from its sales."""

import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import invopt
from invopt.daily.demand.forecast import demand_parameters, forecast_after
from invopt.inputs.instances import read_problem
from invopt.inputs.items import Settings
from invopt.inputs.sales.reader import read_sales
from invopt.tables.options import Reading

FIRST, DAYS = date(2027, 1, 4), 56
START = "2027-03-01"
ITEMS = "sku,name,unit_cost,price,shelf_life\n07,Bun,1,3,1\n08,Rye,2,5,1\n"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def till(days=DAYS, header="date,sku,quantity", codes=("7", "8"), step=1):
    sold = np.random.default_rng(3).poisson([30, 9, 5], (99, 3))
    rows = (
        f"{FIRST + timedelta(step * day)},{code},{sold[day, place]}"
        for day in range(days)
        for place, code in enumerate(codes)
    )
    return "\n".join([header, *rows]) + "\n"


def store(parameters="", top="", **tables):
    lines = ['formulation = "dated"', top]
    for key, text in ({"items": ITEMS, "sales": till()} | tables).items():
        if text is not None:
            Path(f"{key}.csv").write_text(text)
            lines.append(f'{key} = "{key}.csv"')
    Path("store.toml").write_text("\n".join([*lines, "[parameters]", parameters]))
    return "store.toml"


def demands(*arguments, **tables):
    items = invopt.load(store(*arguments, **tables)).items
    return [item.parameters.get("demand") for item in items]


def test_the_demand_is_the_forecast_for_two_weeks_after_the_records():
    loaded = invopt.load(store())
    made = forecast_after(read_sales("sales.csv", Reading()), 14)
    for place, item in enumerate(loaded.items):
        expected = demand_parameters(made.mean[:, place], made.sd[:, place], is_whole=True)
        assert {name: item.parameters[name] for name in expected} == {
            name: approx(value) for name, value in expected.items()
        }
        assert item.parameters["start"] == START
    assert np.mean(loaded.items[0].parameters["demand"]) == approx(30, rel=0.1)
    assert loaded.notes == []


def test_the_command_tells_what_it_read_and_orders(cli):
    run = cli("solve", store("periods = 3"), "--json")
    assert "sales.csv: read 112 rows" in run.err
    assert f"3 periods from {START}" in run.err
    assert 28 < json.loads(run.out)["items"][0]["values"]["order_today"] < 40


def test_a_later_start_is_forecast_across_the_gap():
    long = demands("periods = 34")[0]
    assert demands("start = 2027-03-04\nperiods = 5")[0] == approx(long[3:8])
    assert not invopt.load("store.toml").notes
    assert demands("start = 2027-03-21")[0] == approx(long[20:])
    assert "the 20 days from there to the start" in invopt.load("store.toml").notes[0]


def test_today_is_the_start_if_the_file_says_so():
    settings = Settings(today=date(2027, 3, 3))
    loaded = read_problem(Path(store('start = "today"')), settings, Reading())
    assert loaded.problem.items[0].parameters["start"] == "2027-03-03"


def test_records_from_the_start_on_are_not_used():
    known = demands()
    assert demands(f"start = {START}", sales=till(70)) == known
    assert f"from {START} on are not used" in invopt.load("store.toml").notes[0]


def test_a_forecast_overrides_only_the_days_and_products_that_it_names():
    bun, rye = invopt.load(store()).items
    forecast = "name,date,demand\nBun,2027-03-06,90\nBun,2027-03-13,0\nBun,2027-09-01,5\n"
    changed, same = invopt.load(store(forecast=forecast)).items
    expected = list(bun.parameters["demand"])
    expected[5], expected[12] = 90, 0
    assert changed.parameters["demand"] == approx(expected)
    assert changed.parameters["demand_sd"][0] == approx(bun.parameters["demand_sd"][0])
    assert changed.parameters["demand_sd"][5] >= 90**0.5
    assert changed.parameters["demand_sd"][12] == 0
    assert same == rye
    assert invopt.load(store(forecast="name,date,demand\n")).items == (bun, rye)


def test_an_override_may_have_a_spread_or_be_for_a_week():
    (bun, _) = invopt.load(store(forecast=f"name,date,demand,sd\nBun,{START},50,20\n")).items
    assert (bun.parameters["demand"][0], bun.parameters["demand_sd"][0]) == approx((50, 20))
    usual, weekly = demands()[0], demands(forecast="name,date,demand\nBun,2027-W10,700\n")[0]
    assert weekly == approx(usual[:7] + [each * 700 / sum(usual[7:]) for each in usual[7:]])


def test_products_without_sales_and_sales_without_a_product():
    items = "sku,name,price,demand_rate\n07,Bun,3,1\n20,Tart,3,4\n21,Flan,3,\n22,Pie,3,2\n"
    forecast = "name,date,demand\nPie,2027-03-02,9\n"
    loaded = invopt.load(store("periods = 3", items=items, forecast=forecast))
    bun, tart, flan, pie = (item.parameters for item in loaded.items)
    assert (bun["demand"][0] > 20, tart["demand_rate"]) == (True, 4)
    assert (flan["demand"], pie["demand"]) == ([0, 0, 0], [2, 9, 2])
    assert "their rows are left out: 8" in loaded.notes[0]
    assert "no demand but for the forecast's: Flan (21)" in loaded.notes[1]


def test_a_product_that_has_only_zeros_takes_its_own_rate():
    sales = till() + "2027-01-05,20,0\n2027-01-05,21,0\n"
    items = "sku,price,demand_rate\n07,3,\n08,3,\n20,3,4\n"
    loaded = invopt.load(store(items=items, sales=sales))
    assert loaded.items[2].parameters["demand_rate"] == 4
    assert loaded.notes == ["sales.csv: these are not among the items, so their rows are left out: 21."]  # fmt: skip


def test_events_reach_the_forecast():
    bun, rye = demands(events="day,what\n2027-03-03,closed\n", top='columns.events.event = "what"')
    assert bun[2] == rye[2] == 0 < bun[1]


@pytest.mark.parametrize(
    ("top", "sales"),
    [('name = "7"', till()), ("", till(codes=["7"])), ('name = "Bun"', till(header="date,x,qty", codes=[""]))],
)  # fmt: skip
def test_a_single_item_takes_sales_too(top, sales):
    item = invopt.load(store("price = 3", top, items=None, sales=sales))
    assert np.mean(item.parameters["demand"]) == approx(30, rel=0.1)


def test_the_records_are_read_as_the_file_and_the_flags_say():
    rows = [line.split(",") for line in till().split()[1:]]
    late = (f"{date.fromisoformat(day) + timedelta(1)}T02:00:00Z,{code},{units}" for day, code, units in rows)  # fmt: skip
    sales = "Shop,At,sku,Taken\n" + "".join(f"Quay,{row}\nHill,{row}1\n" for row in late)
    top = 'where.Shop = "Quay"\ntime_zone = "America/Chicago"\ncolumns.sales.date = "At"'
    expected = invopt.load(store()).items
    path = store(top=top, sales=sales)
    assert invopt.load(path, columns={"sales.quantity": "Taken"}).items == expected
    flags = Reading(columns={"sales.quantity": "Taken"}, where={"shop": ["Hill"]})
    bun = read_problem(Path(path), Settings(), flags).problem.items[0]
    assert np.mean(bun.parameters["demand"]) == approx(301, rel=0.1)


def test_the_plan_and_the_records_may_count_in_other_periods():
    daily = demands()[0]
    weekly = demands('time_unit = "week"\nperiods = 2')[0]
    assert weekly == approx([sum(daily[:7]), sum(daily[7:])])
    by_week = invopt.load(store(sales=till(20, step=7))).items[0].parameters
    assert (by_week["time_unit"], by_week["start"]) == ("week", "2027-05-24")
    by_day = demands('time_unit = "day"', sales=till(20, step=7))[0]
    assert by_day[0] == approx(by_week["demand"][0] / 7)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": "start = 2026-01-01"}, "and start is 2026-01-01"),
        ({"sales": "sku,quantity\n7,3\n7,4\n"}, "sales.date=HEADER"),
        ({"sales": till(header="date,x,qty", codes=[""])}, "sales.name=HEADER"),
        ({"sales": till(header="date,sku,Taken")}, "--column sales.quantity="),
        ({"sales": None, "events": "date,event\n"}, "Give sales"),
        ({"sales": None, "top": "sales = 5"}, "sales: 5 is no path"),
        ({"top": 'where.Town = "Ely"'}, 'no table has a column "Town"'),
        ({"items": None, "parameters": "price = 3"}, "Give each item a name"),
        ({"parameters": 'time_unit = "hour"'}, "time_unit"),
    ],
)
def test_what_cannot_be_forecast_is_a_stop(changes, words):
    with pytest.raises(invopt.InputError, match=words):
        invopt.load(store(**changes))


@pytest.mark.parametrize("name", ["sales.csv", "events.csv"])
def test_an_output_never_replaces_the_records(cli, name):
    path = store(events="date,event\n2027-03-03,holiday\n")
    before = Path(name).read_text()
    assert "never written over" in cli("solve", path, "-o", name).err
    assert Path(name).read_text() == before


def test_the_sales_can_be_left_to_the_caller():
    top, forecast = 'columns.sales.date = "At"\nwhere.Shop = "Quay"', f"name,date,demand\nBun,{START},5\n"  # fmt: skip
    path = Path(store("demand_rate = 1\nperiods = 1", top, sales="unread", events="unread", forecast=forecast))  # fmt: skip
    loaded = read_problem(path, Settings(), Reading(), reads_sales=False)
    files = loaded.sales_files
    assert (files.sales, files.events) == (Path("sales.csv"), Path("events.csv"))
    assert (files.reading.columns, files.reading.where) == ({"date": "At"}, {"Shop": ["Quay"]})
    assert "demand" not in loaded.problem.items[0].parameters


def test_a_start_that_may_not_be_today_gets_a_warning():
    def notes(sales):
        return " ".join(invopt.load(store(sales=sales)).notes)

    sundays = [str(FIRST + timedelta(day)) for day in range(6, DAYS, 7)]
    weekdays = "".join(row for row in till().splitlines(True) if row[:10] not in sundays)
    assert "2027-02-28, after the last record, and the shop is closed" in notes(weekdays)
    rows = (f"{day},{code},70" for day in sundays for code in (7, 8))
    assert "its week's first" in notes("\n".join(["date,sku,quantity", *rows]))
    assert f"give start = {START}" in notes(till() + f"{START},7,2\n")
    assert "after the last record" not in notes(till()) + notes(till(12, step=7))


def test_a_plan_for_goods_that_keep_ends_in_an_ordinary_week():
    events = "date,last_date,event\n2027-03-12,2027-03-16,closed\n2027-09-01,,closed\n"
    assert len(demands(events=events)[0]) == 14
    keeping = ITEMS.replace("5,1", "5,180")
    _, rye = demands(items=keeping, events=events)
    assert (len(rye), rye[11:16], min(rye[16:]) > 0) == (23, [0] * 5, True)
    _, rye = demands(items=keeping, forecast="sku,date,demand\n8,2027-03-20,300\n")
    assert (len(rye), rye[19]) == (27, 300)


def test_a_closed_day_has_no_demand_wherever_the_figure_comes_from():
    events = "date,last_date,event\n2027-03-01,2027-03-03,closed\n"
    items = "sku,unit_cost,price,shelf_life,demand_rate\n7,1,3,1,\n8,2,5,1,\n9,1,2,1,15\n"
    assert demands(items=items, events=events)[2][:5] == [0, 0, 0, 15, 15]
    bun, _ = demands('time_unit = "day"', sales=till(8, step=7), events=events)
    assert bun[:3] == [0] * 3
    assert bun[3:7] == approx(bun[7:11], rel=0.02)
    assert "closed_dates" in " ".join(invopt.load("store.toml").notes)


def test_weekly_sales_say_what_they_make_of_bare_figures():
    weekly = {"sales": till(8, step=7), "forecast": "sku,date,demand\n7,2027-03-01,60\n"}
    notes = " ".join(invopt.load(store(**weekly)).notes)
    assert "shelf_life or lead_time counts weeks" in notes
    assert "a whole week from its date" in notes
    assert "counts weeks" not in " ".join(invopt.load(store('time_unit = "week"', **weekly)).notes)


def test_an_event_without_a_shop_holds_for_every_shop():
    events = "date,event,Shop\n2027-03-01,closed,South\n2027-03-02,closed,\n"
    bun, _ = demands(top='where = { Shop = "North" }', events=events)
    assert (bun[0] > 0, bun[1]) == (True, 0)


def test_a_few_days_without_a_sale_get_a_warning():
    rows = "".join(f"{FIRST + timedelta(DAYS + day)},8,9\n" for day in range(4))
    assert "lately sold nothing" in " ".join(invopt.load(store(sales=till() + rows)).notes)
