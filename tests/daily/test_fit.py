"""From sales records to a table of estimates that solve takes."""

import io
import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
from made_up_sales import PATTERN, hits, records
from pytest import approx
from scipy import optimize, stats
from typer.testing import CliRunner

import invopt
from invopt.cli.commands import app
from invopt.daily.demand.estimates import dated_parameters
from invopt.inputs.sales.reader import read_sales
from invopt.tables.options import Reading

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DAYS = pd.date_range("2027-01-04", periods=28)  # From a Monday.
BREAD = np.tile([10, 12, 14, 16, 20, 30, 10], 4) + np.repeat([-2, 2, -1, 1], 7)
COSTS = ["--set", "order_cost=5", "--set", "unit_cost=0.8", "--set", "holding_cost=0.01"]


def daily(quantity=BREAD, name="Bread", dates=DAYS, **columns):
    return pd.DataFrame({"date": dates, "name": name, "quantity": quantity, **columns})


def only(frame, **keywords):
    (row,) = invopt.fit(frame, **keywords).to_dict("records")
    return row


def run(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


@pytest.fixture
def saved(tmp_path):
    def save(text, name="sales.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def test_rate_pattern_and_deviation_are_those_of_the_weekday_means():
    row = only(daily().sample(frac=1, random_state=0))
    means = np.array([10, 12, 14, 16, 20, 30, 10])
    assert row["demand_rate"] == approx(16)
    assert row["demand_pattern"] == approx(means / 16)
    assert row["demand_sd"] ** 2 == approx((10 / (means / 16)).sum() / 21)
    assert (row["pattern_start"], row["time_unit"], row["notes"]) == ("Mon", "day", "")
    assert (row["observations"], row["last_date"]) == (28, "2027-01-31")


def test_a_closed_day_is_left_out_and_a_products_own_missing_day_is_a_zero():
    cake = daily(8, "Cake").drop([1, 8])
    sales = pd.concat([daily(10), cake]).query("date.dt.day_of_week < 6 and date != '2027-01-06'")
    table = invopt.fit(sales).set_index("name")
    weeks = table["demand_rate"] * table["demand_pattern"].map(np.array)
    assert weeks["Bread"] == approx([10] * 6 + [0])
    assert weeks["Cake"] == approx([8, 4, 8, 8, 8, 8, 0])
    assert np.mean(table.at["Cake", "demand_pattern"]) == approx(1)


def test_a_lone_products_written_zero_counts_where_chance_explains_it():
    slow = np.tile([1, 0, 2, 0], 7)
    assert only(daily(slow))["demand_rate"] == approx(0.75)
    without_zeros = invopt.fit(daily(slow).query("quantity > 0"))
    assert without_zeros.at[0, "demand_rate"] == approx(1.5)
    assert "may not have been closed" in without_zeros.attrs["account"][-1]
    assert only(daily(np.where(DAYS.day == 13, 0, 50)))["demand_rate"] == approx(50)


def test_a_late_launch_counts_as_zeros_and_is_noted():
    table = invopt.fit(pd.concat([daily(), daily(6, "Bun")[14:], daily(6, "Pie")[:14]]))
    assert table["demand_rate"].tolist() == approx([16, 3, 3])
    assert "first sold on 2027-01-18" in table.at[1, "notes"]
    assert "last sold on 2027-01-17" in table.at[2, "notes"]


def test_sold_out_periods_give_the_censored_maximum_likelihood():
    demand = np.random.default_rng(1).negative_binomial(5, 0.25, 400)
    sold, is_out = np.minimum(demand, 16), demand >= 16

    def misfit(logs):
        mean, excess = np.exp(logs)
        law = stats.nbinom(mean / excess, 1 / (1 + excess))
        return -np.where(is_out, law.logsf(15), law.logpmf(sold)).sum()

    mean, excess = np.exp(optimize.minimize(misfit, [2.5, 1], method="Nelder-Mead").x)
    row = only(pd.DataFrame({"quantity": sold, "sold_out": np.where(is_out, "yes", "")}))
    assert row["demand_rate"] == approx(mean, rel=1e-3)
    assert row["demand_sd"] ** 2 == approx(mean * (1 + excess), rel=1e-2)
    assert row["demand_distribution"] == "negative_binomial"


@pytest.mark.parametrize(
    ("rate", "dispersion", "expected"),
    [(3, 1, "poisson"), (40, 1, "poisson"), (6, 4, "negative_binomial"), (25, 0.5, "normal")],
)
def test_the_distribution_is_found(rate, dispersion, expected):
    table = invopt.fit(records(40, 364, rate, dispersion))
    assert (table["demand_distribution"] == expected).mean() >= 0.85


@pytest.mark.parametrize("sells_out", [False, True])
@pytest.mark.parametrize(
    ("days", "rate", "dispersion", "prices"),
    [
        (28, 3, 2, False),
        (28, 40, 1, True),
        pytest.param(140, 2, 1, False, marks=pytest.mark.slow),
        pytest.param(140, 60, 5, True, marks=pytest.mark.slow),
    ],
)
def test_about_95_percent_of_intervals_hold_the_truth(days, rate, dispersion, prices, sells_out):
    found = hits(150, days, rate, dispersion, prices=prices, sells_out=sells_out)
    for name, each in found.items():  # Chance alone moves a share of 150 by 0.018.
        assert len(each) > 120 and 0.89 <= each.mean() < 1, name


def test_the_rate_at_the_reference_price_has_no_retransformation_bias():
    draw = np.random.default_rng(0)
    price = draw.uniform(2, 4, 4000)
    sold = 900 * (price / 3) ** -2.7 * draw.lognormal(-0.32, 0.8, 4000)
    row = only(pd.DataFrame({"price": price, "quantity": sold}))
    assert row["price_elasticity"] == approx(-np.polyfit(np.log(price), np.log(sold), 1)[0])
    assert row["demand_rate"] == approx(900 * (row["reference_price"] / 3) ** -2.7, rel=0.04)
    assert row["demand_rate"] == approx(sold.mean(), rel=1e-5)


CYCLE = np.tile([2, 2.5, 3, 2], 7)


@pytest.mark.parametrize(
    ("sales", "empty", "reason"),
    [
        (daily()[:3], "demand_rate", "it takes 5 periods"),
        (daily(0), "demand_rate", "never sold"),
        (daily(sold_out=DAYS.day_of_week == 5), "demand_rate", "sold out on every Sat"),
        (daily(2 * (DAYS.day % 3 > 0), sold_out=DAYS.day % 3 > 0), "demand_rate", "too little"),
        (daily()[:10], "demand_pattern", "two weeks"),
        (daily(price=2), "price_elasticity", "never moved"),
        (daily(price=2 + (DAYS.day_of_week == 5)), "price_elasticity", "only with the weekday"),
        (daily(BREAD * CYCLE**2, price=CYCLE), "price_elasticity", "more sold at higher prices"),
        (daily(100 * CYCLE**-0.6, price=CYCLE), "price_elasticity", "the estimate is 0.6"),
        (daily(price=CYCLE // 3 + 2, sold_out=CYCLE < 3), "price_elasticity", "too few sales"),
        (daily(stock=3, spoiled=4), "decay_rate", "more spoiled than"),
    ],
)
def test_what_cannot_be_estimated_is_empty_with_a_reason(sales, empty, reason):
    row = only(sales)
    assert pd.isna(row[empty]) and reason in row["notes"]


def test_decay_is_the_rate_at_which_the_nights_stock_shrinks():
    assert only(daily(stock=50, spoiled=np.tile([4, 6], 14)))["decay_rate"] == approx(-np.log(0.9))


@pytest.mark.parametrize(
    ("dates", "unit"),
    [
        (pd.date_range("2027-01-03", periods=28, freq="W"), "week"),
        (pd.date_range("2027-01-01", periods=28, freq="ME"), "month"),
        (pd.date_range("2027-01-01", periods=28, freq="MS").strftime("%b %Y"), "month"),
        ([f"2027-W{week:02}" for week in range(1, 29)], "week"),
        ([f"Week {week}" for week in range(1, 29)], "week"),
    ],
)
def test_longer_periods_give_rates_for_that_period(dates, unit):
    row = only(daily(dates=dates))
    assert (row["demand_rate"], row["time_unit"]) == (approx(16), unit)
    assert row["demand_pattern"] is None


def test_weekday_means_give_a_weekly_plan(saved):
    path = saved("day,mean\nSun,1\nMon,5\nTue,6\nWed,6\nThu,4\nFri,4\nSat,2\n")
    table = invopt.fit(path, {"quantity": "mean"})
    assert table.at[0, "demand_pattern"] == approx(np.array([5, 6, 6, 4, 4, 2, 1]) / 4)
    assert table.at[0, "demand_rate"] == 4 and pd.isna(table.at[0, "demand_sd"])


def test_a_messy_export(saved):
    lines = [f"{day:%d.%m.%Y} 09:15;Bread;{n + 1},5" for day, n in zip(DAYS, BREAD, strict=True)]
    lines += [f"{day:%d.%m.%Y} 17:00; bread ;-1,5" for day in DAYS]
    lines += [f"{day:%d.%m.%Y};Total 0 % yoghurt;2" for day in DAYS]
    lines += [f"{day:%d.%m.%Y};Total;{n + 2}" for day, n in zip(DAYS, BREAD, strict=True)]
    lines += ["", "Datum;Artikel;Menge", "Summe;;504", "Printed on Monday;;"]
    table = invopt.fit(saved("\n".join(["Shop 1", "", "Datum;Artikel;Menge", *lines])))
    assert table["name"].tolist() == ["Bread", "Total 0 % yoghurt"]
    assert table["demand_rate"].tolist() == approx([16, 2])
    assert all(word in " ".join(table.attrs["account"]) for word in ("return", "totals", "bread"))


def test_an_empty_column_of_names_is_one_product():
    assert only(daily(name=None))["demand_rate"] == approx(16)


def test_an_empty_quantity_is_no_zero():
    assert only(daily(np.where(DAYS.day == 6, np.nan, 9)))["demand_rate"] == approx(9)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %H:%M", "%d %b %Y %H:%M"])
@pytest.mark.parametrize("ending", ["", ",,\n", "\nPrinted today\n"])
def test_a_long_till_log_without_a_header(saved, form, ending):
    moments = DAYS.repeat(10 * BREAD) + pd.to_timedelta(np.arange(4480) % 900, "min")
    path = saved("".join(f'{each},7,"Rye, sliced"\n' for each in moments.strftime(form)) + ending)
    row = only(path, columns={"date": 1, "name": 3})
    assert (row["name"], row["demand_rate"]) == ("Rye, sliced", approx(160))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "jsonl", "tsv"])
def test_every_format_is_read_and_written(tmp_path, suffix):
    sales, path, out = daily(), tmp_path / f"sales.{suffix}", tmp_path / f"estimates.{suffix}"
    {
        "xlsx": lambda: sales.to_excel(path, index=False),
        "parquet": lambda: sales.to_parquet(path),
        "jsonl": lambda: sales.to_json(path, orient="records", lines=True, date_format="iso"),
        "tsv": lambda: sales.to_csv(path, sep="\t", index=False),
    }[suffix]()
    (row,) = json.loads(run("fit", path, "--json", "-o", out).stdout)["items"]
    assert row["demand_pattern"][5] == approx(30 / 16)
    store = tmp_path / "store.toml"
    store.write_text(f'formulation = "dated"\nitems = "{out.name}"\n[parameters]\nprice = 2\n')
    (item,) = invopt.load(store).items
    assert item.parameters["demand_pattern"] == approx(row["demand_pattern"])


def test_codes_tell_products_of_one_name_apart():
    table = invopt.fit(pd.concat([daily(4, sku="007"), daily(6, sku="008")]))
    assert table[["sku", "demand_rate"]].to_numpy().tolist() == [["007", 4], ["008", 6]]


def test_dates_that_could_go_either_way_take_a_flag(saved):
    path = saved("date,quantity\n" + "".join(f"{day:02}/03/2027,5\n" for day in range(1, 11)))
    with pytest.raises(invopt.InputError, match=r"row 2.*--date-order day-first"):
        invopt.fit(path)
    assert only(path, date_order="day-first")["time_unit"] == "day"
    assert only(path, date_order="month first")["time_unit"] == "month"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,name,qty\n2027-01-04,A,many\n", 'row 2, "qty": "many" cannot be read'),
        ("date,name,qty\n2027-01-04,A,1\n2027-02-30,A,1\n", "row 3.*not a day of the calendar"),
        ("date,name,qty\n2027-01-04,A,1\n,A,3\n", "row 3.*empty"),
        ("date,qty\n2027-01-04,1\n2027-01-05,1\n1900-01-01,1\n", "row 4.*years away"),
        ("date,Bread\n2027-01-04,5\n2027-01-05,5\n", "--column quantity=HEADER"),
        ("2027-01-04,A\n2027-01-05,A\n", "--column date=1"),
        ("date,name,qty\n", "no sales"),
        ("date,qty,sold out\n2027-01-04,1,perhaps\n", "yes or no"),
    ],
)
def test_bad_records_are_refused_with_their_place(saved, text, message):
    with pytest.raises(invopt.InputError, match=message):
        invopt.fit(saved(text))


def test_solve_takes_the_table_without_a_warning(saved, tmp_path):
    sales = saved(records(2, 70, 30, 2, prices=True).to_csv(index=False))
    out, plan = tmp_path / "estimates.csv", tmp_path / "plan.csv"
    assert "2 products over 70 days" in run("fit", sales, "-o", out).stderr
    table = pd.read_csv(io.StringIO(run("fit", sales).stdout))
    done = run("solve", out, *COSTS, "-o", plan)
    assert "the column" not in done.stderr
    markup = table["price_elasticity"] / (table["price_elasticity"] - 1)
    assert (pd.read_csv(plan)["price"] > 0.8 * markup).all()

    products = saved("Product,price,notes\np0,2.5,new\nP1,2.5,\n", "products.csv")
    done = run("solve", products, "--join", out, *COSTS, "--json")
    assert "the column" not in done.stderr
    at_price = table["demand_rate"] * (2.5 / table["reference_price"]) ** -table["price_elasticity"]
    revenues = [item["values"]["revenue_rate"] for item in json.loads(done.stdout)["items"]]
    assert revenues == approx((2.5 * at_price).tolist())


def test_a_dated_table_takes_it_as_it_is():
    table = invopt.fit(records(1, 70, 3, 1, prices=True, seed=3).assign(name="A"))
    assert table["price_elasticity"].notna().all()
    terms = {"price": 2, "unit_cost": 0.8, "shelf_life": 1, "start": "2027-01-04"}
    plan = invopt.solve_table(table, "dated", parameters=terms)
    assert plan.at[0, "status"] in ("optimal", "feasible"), plan.at[0, "message"]
    assert not any("the column" in line for line in plan.attrs["account"])


def test_a_product_that_hardly_sold_still_gets_a_rule():
    table = invopt.fit(pd.concat([daily(), daily(1, "Rare")[9:10]]))[1:]
    assert pd.isna(table.at[1, "demand_sd"]) and "poisson is assumed" in table.at[1, "notes"]
    terms = {"price": 2, "unit_cost": 0.8, "shelf_life": 1}
    assert invopt.solve_table(table, "dated", parameters=terms).at[1, "status"] == "optimal"


def test_a_prefix_is_estimated_from_its_own_periods_alone():
    frame = records(2, 140, 20, 2, sells_out=True).assign(delivered=25)
    sales = read_sales(frame, Reading())
    history = sales.products[1]
    assert sales.calendar.dates[0] == date(2026, 1, 7) and (history.order_quantity == 25).all()
    assert dated_parameters(history.before(0)) is dated_parameters(history.before(4)) is None
    expected = invopt.fit(frame[:120]).iloc[1]
    found = dated_parameters(history.before(60))
    assert len(found) == 6 and all(value == approx(expected[k]) for k, value in found.items())
    assert found["demand_pattern"] == approx(PATTERN, abs=0.3)
