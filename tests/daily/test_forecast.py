import json
import sys
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_sales import PATTERN, records
from pytest import approx

import invopt
from invopt.daily.demand.events import Event
from invopt.daily.demand.forecast import (
    Prior,
    demand_parameters,
    forecast_after,
    rolling_forecasts,
)
from invopt.daily.rules.distributions import distribution
from invopt.inputs.sales.reader import read_sales
from invopt.tables.options import Reading

MONDAY = pd.Timestamp("2027-01-04")


def day(number):
    return (MONDAY + pd.Timedelta(days=number)).date().isoformat()


def shop(means, products=20, freq="D", **columns):
    """Poisson sales of like products with these means by period, and of a steady one after them."""
    means = np.column_stack([*[means] * products, np.full(len(means), 30)])
    sold = np.random.default_rng(0).poisson(np.nan_to_num(means))
    frame = pd.DataFrame(
        {
            "date": pd.date_range(MONDAY, periods=len(means), freq=freq).repeat(products + 1),
            "name": [*(f"P{number}" for number in range(products)), "Steady"] * len(means),
            "quantity": sold.ravel(),
            **{name: np.repeat(cells, products + 1) for name, cells in columns.items()},
        }
    )
    return frame[~np.isnan(means[:, 0]).repeat(products + 1)]  # NaN closes the shop.


def expected(sales, column="demand", **options):
    """By period, the mean forecast of the like products."""
    table = invopt.forecast(sales, **options)
    return table[table["name"] != "Steady"].groupby("date")[column].mean().to_numpy()


def events(*rows):
    return pd.DataFrame(rows, columns=["date", "event", "name", "last_date"][: len(rows[0])])


def test_steady_demand_gets_its_weekdays_and_its_spread():
    sales = records(30, 364, 20, 3)
    truth = 20 * np.tile(np.roll(PATTERN, -2), 2)  # The records end on a Tuesday.
    assert expected(sales) == approx(truth, rel=0.05)
    assert expected(sales, "demand_sd") == approx(np.sqrt(3 * truth), rel=0.06)


def test_a_slow_mover_keeps_its_mean():
    table = invopt.forecast(shop(np.full(364, 0.15), 60), periods=7)
    slow = table["demand"][:-7]
    assert slow.min() > 0 and slow.mean() == approx(0.15, rel=0.2)


def test_the_unit_of_a_weight_does_not_matter():
    kilos = records(3, 100, 25, 0.7)
    tonnes = kilos.assign(quantity=kilos["quantity"] / 1000)
    for column in ("demand", "demand_sd"):
        assert 1000 * expected(tonnes, column) == approx(expected(kilos, column), rel=1e-3)


@pytest.mark.parametrize(("before", "after"), [(10, 35), (40, 10), (0, 25)])
@pytest.mark.parametrize(("days", "error"), [(7, 0.2), (28, 0.07)])
def test_a_new_level_is_followed(before, after, days, error):
    means = np.repeat([before, after], [154, days])
    assert expected(shop(means), periods=7).mean() == approx(after, rel=error)


def test_a_dropped_product_has_no_demand_and_a_warning():
    table = invopt.forecast(shop(np.repeat([20, 0], [100, 7]), 1))
    assert not table[["demand", "demand_sd"]][:14].any(axis=None) and table["demand"][14:].all()
    assert 'stopped selling: "P0"' in table.attrs["warnings"][0]


def test_a_seasonal_product_is_back_at_once_with_its_weekdays():
    means = np.repeat([30, 0, 60], [140, 196, 3]) * np.resize(PATTERN, 339)
    assert expected(shop(means), periods=7) == approx(60 * np.roll(PATTERN, -3), rel=0.12)


def test_a_product_that_sells_on_one_weekday_is_not_dropped():
    means = np.resize([0, 0, 0, 0, 0, 200, 0], 7 * 12 + 5)
    saturday, *others = expected(shop(means), periods=7)
    assert saturday == approx(200, rel=0.15) and max(others) < 10


@pytest.mark.parametrize(("rate", "dispersion"), [(3, 1), (40, 1), (60, 5), (25, 0.7)])
def test_sold_out_days_do_not_pull_the_level_down(rate, dispersion):
    sales = records(30, 200, rate, dispersion, sells_out=True)
    assert expected(sales, periods=7).mean() == approx(rate, rel=0.03)
    variance = (expected(sales, "demand_sd", periods=7) ** 2).mean()
    assert variance == approx(rate * dispersion, rel=0.25)


def test_weeks_with_a_short_or_empty_shelf_leave_the_level():
    sales = shop(np.full(100, 40))
    shelf = np.where(sales["date"] >= day(79), np.resize([0, 10], len(sales)), 999)
    sales = sales.assign(sold_out=sales["quantity"] >= shelf)
    sales["quantity"] = np.minimum(sales["quantity"], shelf)
    assert expected(sales).mean() == approx(40, rel=0.03)


def test_a_product_that_always_sells_out_is_forecast_above_its_shelf():
    sales = shop(np.full(200, 10), 1).assign(quantity=10, sold_out=True)
    assert 12 < expected(sales).mean() < 30


def test_missing_figures_closures_and_a_slip_do_no_harm():
    means = np.full(200, 20.0)
    means[[30, 37]] = means[150:196] = np.nan
    sales = shop(means).astype({"quantity": float})
    sales.loc[sales.index[::5], "quantity"] = np.nan
    sales.loc[sales["date"] == day(100), "quantity"] = 4006381333931
    assert expected(sales) == approx(20, rel=0.3)
    assert expected(sales).mean() == approx(20, rel=0.05)
    assert "If that is a slip" in " ".join(invopt.forecast(sales).attrs["warnings"])


@pytest.mark.parametrize(
    ("closed", "is_shut"), [(range(10), True), ([7, 8, 9], True), ([8, 9], False)]
)
def test_a_weekday_that_stays_closed_has_no_demand(closed, is_shut):
    means = np.full(70, 20.0)
    means[[7 * week + 2 for week in closed]] = np.nan
    assert expected(shop(means), periods=7) == approx(
        [20, 20, 0 if is_shut else 20, *[20] * 4], 0.1
    )


@pytest.mark.parametrize(("freq", "first"), [("7D", "2027-07-19"), ("MS", "2029-06-01")])
def test_weeks_and_months(freq, first):
    sales = shop(np.repeat([100, 200], [20, 8]), freq=freq)
    assert invopt.forecast(sales)["date"][0] == first
    assert expected(sales, periods=3) == approx(200, rel=0.08)


def test_records_without_dates_get_periods_from_1():
    table = invopt.forecast(pd.DataFrame({"quantity": [8] * 30}), periods=3)
    assert table["date"].tolist() == [1, 2, 3] and table["demand"].tolist() == approx([8] * 3)


# Events


def test_each_kind_of_event_learns_its_own_factor():
    factors = np.ones(210)
    fairs, offers = list(range(5, 210, 13)), list(range(9, 210, 17))
    factors[fairs] *= 3
    factors[offers] *= 1.5
    known = events(
        *((day(each), "Fair") for each in [*fairs, 211, 214]),
        *((day(each), "Promo") for each in [*offers, 212, 214]),
        (day(213), "closed"),
    )
    found = expected(shop(30 * factors), periods=6, events=known)
    assert found == approx([30, 90, 45, 0, 135, 30], rel=0.07)


def test_the_records_mark_holidays_whose_eves_count_too():
    is_holiday = np.arange(280) % 21 == 3
    means = np.select([is_holiday, np.roll(is_holiday, -1)], [10, 60], 30)
    found = expected(
        shop(means, holiday=is_holiday), periods=4, events=events((day(282), "Holiday"))
    )
    assert found == approx([30, 60, 10, 30], rel=0.08)


def test_an_event_may_be_one_product_s_and_last_for_days():
    known = events((day(60), "closed", "p1", day(61)), (day(60), "closed", "Tea", None))
    table = invopt.forecast(shop(np.full(60, 9), 2), periods=3, events=known)
    assert np.flatnonzero(table["demand"] == 0).tolist() == [3, 4]
    assert 'do not have "Tea"' in table.attrs["warnings"][0]


def test_closed_days_shorten_a_week():
    sales = shop(np.full(20, 700), freq="7D")
    known = events((day(140), "closed", None, day(142)))
    assert expected(sales, periods=2, events=known) == approx([400, 700], rel=0.02)


def test_an_event_that_never_happened_changes_nothing_and_warns():
    sales = shop(np.full(60, 9), 1)
    table = invopt.forecast(sales, events=events((day(62), "Marathon")))
    assert table.equals(invopt.forecast(sales))
    assert '"marathon" has never' in table.attrs["warnings"][0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("date\n2027-03-01", "no column gives the event"),
        ("date,event\n2027-02-30,fair", "row 2: .* not a day of the calendar"),
        ("date,event\n2027-03-01,fair\n,fair", "row 3: it has no date"),
        ("date,event\n7,fair", "is no date"),
        ("date,event\n2027-03-01,", "it has no event"),
        ("date,event,until\n2027-03-01,fair,2027-02-01", "before it begins"),
    ],
)
def test_bad_events_are_refused_with_their_place(tmp_path, table, message):
    (tmp_path / "events.csv").write_text(table)
    with pytest.raises(invopt.InputError, match=f"events.csv: .*{message}"):
        invopt.forecast(shop(np.full(9, 9), 1), events=tmp_path / "events.csv")


@pytest.mark.parametrize("periods", [0, 2.5, True, "7", 10**9])
def test_bad_periods_are_refused(periods):
    with pytest.raises(invopt.InputError, match="periods: "):
        invopt.forecast(shop(np.full(9, 9), 1), periods=periods)


# For a store and a replay


def test_each_origin_knows_only_the_records_before_it():
    frame = records(3, 60, 8, 2, sells_out=True).astype({"quantity": float})
    frame.loc[frame.index[-9], "quantity"] = 2.5
    sales = read_sales(frame[frame["date"].dt.day_of_week < 6], Reading())
    known = [
        Event(kind, date(2026, 2, d), date(2026, 2, d))
        for kind in ("holiday", "x")
        for d in (3, 19)
    ]
    rolling = rolling_forecasts(sales, 9, known)
    assert not rolling.has_figure[0].any() and rolling.has_figure[5].all()
    for origin in (1, 12, 27, 40, sales.calendar.count):
        calendar = replace(sales.calendar, count=origin, dates=sales.calendar.dates[:origin])
        cut = replace(sales, products=[p.before(origin) for p in sales.products], calendar=calendar)
        for made, every in zip(forecast_after(cut, 9, known)[:4], rolling[:4], strict=True):
            assert np.array_equal(made, every[origin])
    assert np.array_equal(forecast_after(sales, 5, known, gap=4).mean, rolling.mean[-1, 4:])


def test_a_product_s_forecast_does_not_depend_on_the_others():
    sales = read_sales(records(9, 90, 8, 2, sells_out=True), Reading())
    alone = forecast_after(replace(sales, products=sales.products[4:5]), 14)
    assert alone.mean[:, 0] == approx(forecast_after(sales, 14).mean[:, 4])


def test_the_records_displace_a_prior():
    sales = read_sales(shop(np.full(42, 40), 1), Reading())
    made = rolling_forecasts(sales, 7, priors={0: Prior(10, 4, PATTERN)})
    assert made.has_figure[0].tolist() == [True, False]
    assert made.mean[0, :, 0] == approx(10 * PATTERN)
    assert made.sd[0, :, 0] == approx(4 * np.sqrt(PATTERN))
    assert made.mean[-1, :, 0].mean() == approx(40, rel=0.12)


@pytest.mark.parametrize(
    ("mean", "sd", "is_whole", "kind"),
    [
        (20, 9, True, "negative_binomial"),
        (0.02, 0.1, True, "negative_binomial"),
        (20, 2, True, "gamma"),
        (20, 4, False, "normal"),
        (20, 15, False, "gamma"),
        (0.3, 0.15, False, "normal"),
    ],
)
def test_the_law_keeps_the_mean(mean, sd, is_whole, kind):
    given = demand_parameters(np.full(3, mean), np.full(3, sd), is_whole=is_whole)
    assert given["demand_distribution"] == kind
    assert distribution(kind, mean, given["demand_sd"][0]).mean == approx(mean, rel=0.01)
    item = invopt.Instance("dated", given | {"shelf_life": 1, "unit_cost": 1, "price": 3})
    assert not [
        each for each in invopt.solve(item).warnings if "demand_sd" in each or "wide" in each
    ]


def test_a_replay_knows_the_events_and_picks_the_rows_of_its_items(tmp_path):
    sales = shop(np.full(21, 30), 1).assign(Shop="N")
    path = tmp_path / "items.csv"
    path.write_text("name,Shop,unit_cost,price,shelf_life\nP0,N,1,3,1\nP0,S,2,3,1\n")
    days = invopt.replay(path, sales, events=events((day(18), "closed")), where={"Shop": "N"})
    assert (days["order_quantity"][-4:] > 0).tolist() == [True, False, True, True]


# The commands


@pytest.mark.parametrize("keys", [["name"], ["name", "sku"], []])
def test_a_store_takes_the_forecast_as_it_is(cli, keys):
    sales = shop(np.full(28, 9), 1).query("name == 'P0'").assign(sku="007")
    sales[[*keys, "date", "quantity"]].to_csv("till.csv", index=False)
    assert cli("forecast", "till.csv", "--periods", 3, "-o", "forecast.csv").status == 0
    Path("items.csv").write_text("name,unit_cost,price,shelf_life\nP0,1,3,1\n")
    Path("store.toml").write_text(
        'formulation = "dated"\nitems = "items.csv"\nforecast = "forecast.csv"\n'
        f"[parameters]\nstart = {day(28)}\n"
    )
    (item,), table = invopt.load("store.toml").items, invopt.forecast("till.csv", periods=3)
    assert list(table) == [*keys, "date", "demand", "demand_sd"]
    for name in ("demand", "demand_sd"):
        assert list(item.parameters[name]) == approx(table[name].tolist())


def test_the_command_reads_events_and_prints_json(cli):
    shop(np.full(28, 9), 1).to_csv("till.csv", index=False)
    Path("days.csv").write_text(f"When,event\n{day(28)},closed\n{day(29)},Fair\n")
    flags = "--events", "days.csv", "--column", "events.date=When"
    run = cli("forecast", "till.csv", *flags, "--json")
    document = json.loads(run.out)
    assert document["items"][0] == {"name": "P0", "date": day(28), "demand": 0, "demand_sd": 0}
    assert len(document["items"]) == 28 and document["warnings"][0] in run.err
    assert cli("forecast", "till.csv", *flags, "-o", "days.csv").status == 2


def test_a_terminal_shows_the_next_open_day_and_the_week(cli, monkeypatch):
    sales = shop(np.resize([np.nan, *[9] * 6], 35), 1).assign(quantity=12)
    sales.to_csv("till.csv", index=False)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "dumb")
    lines = [" ".join(line.split()) for line in cli("forecast", "till.csv").out.splitlines()]
    assert "name Tue 9 80 % range next 7 days sold in last 7 days" in lines
    assert "P0 12 12 to 12 72 72" in lines and "P0 0 12 12 12 12 12 12" in lines


@pytest.mark.parametrize("command", ["fit", "forecast"])
def test_rows_are_picked_and_put_in_the_shop_s_time_zone(cli, command):
    times = pd.date_range("2027-01-01T23:30Z", periods=20).strftime("%FT%TZ")
    shops = [pd.DataFrame({"date": times, "Shop": s, "quantity": q}) for s, q in ["N5", "S9"]]
    pd.concat(shops).to_csv("till.csv", index=False)
    run = cli(command, "till.csv", "--where", "Shop=N", "--time-zone", "Asia/Tokyo", "--json")
    table = getattr(invopt, command)("till.csv", where={"Shop": "N"}, time_zone="Asia/Tokyo")
    wanted = {"demand_rate": approx(5), "last_date": "2027-01-21"}
    if command == "forecast":
        wanted = {"demand": approx(5), "date": "2027-01-22"}
    for row in (json.loads(run.out)["items"][0], table.iloc[0]):
        assert {name: row[name] for name in wanted} == wanted


# fit's note


@pytest.mark.parametrize(("after", "word"), [(35, "more"), (6, "less")])
def test_fit_notes_a_shift_and_keeps_its_mean(after, word):
    sales = shop(np.repeat([10, after], [154, 28]), 1)
    shifted, steady = invopt.fit(sales).itertuples()
    assert shifted.demand_rate == approx(sales["quantity"][::2].mean())
    assert f"% {word} than the mean" in shifted.notes and not steady.notes


@pytest.mark.parametrize("demand", [(1.5, 1), (60, 5), (25, 0.7)])
def test_fit_seldom_notes_a_shift_in_steady_demand(demand):
    notes = invopt.fit(records(300, 84, *demand, prices=True))["notes"]
    assert notes.str.contains("invopt forecast").mean() < 0.01
