"""invopt.forecast: its time against invopt.fit, the cost of its orders, and its ranges.

Usage: forecasts.py [FOLDER]. Without a folder it runs on made-up sales alone. The folder has daily
records with name, date and quantity, under the file names in `BEST`.
"""

import sys
import time
from pathlib import Path

from common import report

# isort: split
import numpy as np
import pandas as pd
from scipy import special

import invopt
from invopt.daily.demand.forecast import Forecast, demand_parameters, rolling_forecasts
from invopt.daily.rules.distributions import Normal, distribution
from invopt.inputs.sales.reader import read_sales
from invopt.tables.options import Reading

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from made_up_sales import records

YEAR, PATHS, AHEAD = 364, 96, (1, 2, 7, 14)
PLAIN = ["name", "date", "quantity"]
STEADY = ((1.5, 1), (3, 2.5), (40, 1), (60, 5), (25, 0.7))
"""Rates and dispersions."""
BEST = {
    "yaz": (".*", (5621, 835)),
    "chain_bakery": ("s(02|03|17)_.*", (24505, 2739)),
    "french_bakery": (".*BAGUETTE|CROISSANT|PAIN AU .*|BANETTE|SPECIAL .*|BOULE .*", (14091, 3343)),
    "vegetable_sales": ("v(016701|116257|116714|116899)", (5955, 2190)),
}
"""Some products of each file, and their least known costs as goods of one day and of three."""


def seconds(*calls):
    """Each call's least processor time, in five rounds of them all."""

    def once(call):
        start = time.process_time()
        call()
        return time.process_time() - start

    return np.min([[once(call) for call in calls] for _ in range(5)], axis=0)


def times():
    frame = records(3000, 730, 20, 3)[PLAIN]
    fit, forecast = seconds(lambda: invopt.fit(frame), lambda: invopt.forecast(frame))
    report(
        f"3,000 products, 730 days ({forecast:.2f} s): times fit", forecast / fit, 2, at_most=True
    )
    dozen = read_sales(records(12, 2 * YEAR, 20, 3), Reading())
    (rolling,) = seconds(lambda: rolling_forecasts(dozen, 14))
    report("12 products, at each of 728 origins: seconds", rolling, 1, at_most=True)


def gamma_quantile(mean, sd, z):
    """Wilson and Hilferty's, at the standard normal quantile z."""
    ninth = np.minimum((sd / (mean + 1e-12)) ** 2 / 9, 0.5)
    return mean * np.maximum(1 - ninth + z * np.sqrt(ninth), 0) ** 3


def cost_of_a_day(made, sold):
    """The last year's lost margin and waste by product, for the newsvendor. A unit costs 0.35."""
    origins = slice(-YEAR - 2, -2)
    order = gamma_quantile(made.mean[origins, 1], made.sd[origins, 1], special.ndtri(0.65))
    excess = np.where(made.is_whole[origins], np.rint(order), order) - sold[-YEAR:]
    return np.maximum(0.35 * excess, -0.65 * excess)[sold[-YEAR:].any(axis=1)].sum(axis=0)


def marginal_order(shelf, demand):
    """For tomorrow: the last unit saves a sale then as often as pays for its risk of waste.

    `shelf` is by age, the oldest first. `demand` is by day, path and product.
    """
    kept = np.maximum(shelf[:, None].cumsum(axis=0) - demand[0], 0)
    left = kept[2] - kept[0] - np.maximum(kept[1] - kept[0], demand[1])
    need = np.maximum(-left, 0)
    saleable = need + np.maximum(demand[2] - np.maximum(left, 0), 0) + demand[3]

    def chance_above(paths, units):  # A kernel fills the tails, which so few paths lack.
        mean, sd = paths.mean(axis=0), paths.std(axis=0)
        return special.ndtr((mean + 0.95 * (paths - mean) - units) / (0.3 * sd + 1e-9)).mean(axis=0)

    low, high = 0, saleable.max(axis=0)
    for _ in range(10):
        units = (low + high) / 2
        pays = 0.3 * chance_above(-left, units) > 0.7 * (1 - chance_above(saleable, units))
        low, high = np.where(pays, units, low), np.where(pays, high, units)
    return (low + high) / 2


def cost_of_three_days(made, sold):
    """The same for goods that keep three days and cost 0.7, by marginal analysis."""
    draw = np.random.default_rng(0)
    z = special.ndtri((np.array([draw.permutation(PATHS) for _ in range(4)]) + 0.5) / PATHS)
    shelf, costs = np.zeros((3, sold.shape[1])), []
    for day in range(len(sold) - YEAR - 10, len(sold)):
        demand = gamma_quantile(made.mean[day, :4, None], made.sd[day, :4, None], z[..., None])
        order = marginal_order(shelf, demand)
        lost = np.maximum(sold[day] - shelf.sum(axis=0), 0)
        shelf = np.diff(np.maximum(shelf.cumsum(axis=0) - sold[day], 0), axis=0, prepend=0)
        costs.append(0.3 * lost + 0.7 * shelf[0])
        shelf = np.array([*shelf[1:], np.where(made.is_whole[day], np.rint(order), order)])
    return np.sum(costs[-YEAR:], axis=0)


def costs(made, sold):
    return np.array(
        [cost(made, np.nan_to_num(sold)) for cost in (cost_of_a_day, cost_of_three_days)]
    )


def forecast_and_sold(frame):
    sales = read_sales(frame, Reading())
    sold = np.array([each.sold for each in sales.products]).T
    return rolling_forecasts(sales, max(AHEAD)), sold, [each.name for each in sales.products]


def fitted_forecast(frame, is_whole):
    """`fit`'s estimates, made each week from the last 52, in the shape of rolling forecasts."""
    days = np.unique(frame["date"])
    mean, sd = np.zeros((2, len(days) + 1, 4, is_whole.shape[1]))
    for origin in range(len(days) - YEAR - 14, len(days), 7):
        table = invopt.fit(frame[frame["date"].isin(days[max(origin - YEAR, 0) : origin])])
        weekdays = pd.Timestamp(days[origin]).weekday() + np.add.outer(range(7), range(4))
        factors = np.array(table["demand_pattern"].tolist()).T[weekdays % 7]
        mean[origin : origin + 7] = factors * table["demand_rate"].to_numpy()
        sd[origin : origin + 7] = np.sqrt(factors) * table["demand_sd"].to_numpy()
    return Forecast(mean, sd, None, is_whole)


def steady():
    ours, theirs = [], []
    for seed, demand in enumerate(STEADY, 100):
        frame = records(20, 2 * YEAR, *demand, seed=seed)[PLAIN]
        made, sold, _ = forecast_and_sold(frame)
        ours.append(costs(made, sold).sum(axis=1))
        theirs.append(costs(fitted_forecast(frame, made.is_whole), sold).sum(axis=1))
        print(f"  rate and dispersion {demand}: {np.int_(ours[-1])} against {np.int_(theirs[-1])}")
    for goods, ratio in zip(("a day", "three"), np.sum(ours, 0) / np.sum(theirs, 0), strict=True):
        report(
            f"Steady demand, goods of {goods}: % above fit's cost",
            100 * ratio - 100,
            3,
            at_most=True,
        )


def false_alarms():
    for days in (28, 84, 364):
        tables = [
            invopt.fit(records(200, days, *demand, sells_out=sells_out, prices=prices, seed=seed))
            for seed, demand in enumerate(STEADY)
            for sells_out in (False, True)
            for prices in (False, True)
        ]
        share = pd.concat(tables)["notes"].str.contains("invopt forecast").mean()
        report(
            f"Steady demand, {days} days: % of which fit notes a shift",
            100 * share,
            1,
            at_most=True,
        )


def shares_in_ranges(made, sold, ahead):
    """The percentages of the last year's sales within the central 80 % and 95 % ranges.

    A sale in whole units spans an interval of chances, and counts by the part of it in the range.
    Left out are closed days, and those on which a product was neither expected nor sold.
    """
    spans = []
    for day, product in np.argwhere(sold[-YEAR:] >= 0) + np.array([len(sold) - YEAR, 0]):
        origin, units = day - ahead + 1, sold[day, product]
        mean, sd = made.mean[origin, :, product], made.sd[origin, :, product]
        if not mean[ahead - 1]:
            spans += [(1, 1)] if units else []
            continue
        given = demand_parameters(mean, sd, is_whole=made.is_whole[origin, product])
        law = distribution(
            given["demand_distribution"], mean[ahead - 1], given["demand_sd"][ahead - 1]
        )
        if isinstance(law, Normal):
            upper = special.ndtr((units - mean[ahead - 1]) / law.sd)
            spans.append((upper if units else 0, upper))
        else:
            spans.append([law.chances[law.values < round(units) + k].sum() for k in (0, 1)])
    low, high = np.transpose(spans)
    chances = low + np.linspace(0.005, 0.995, 100)[:, None] * (high - low)
    return [100 * np.mean(abs(chances - 0.5) < share / 2) for share in (0.8, 0.95)]


def real(folder):
    ratios = []
    for file, (scored, least) in BEST.items():
        frame = pd.read_csv(folder / f"{file}.csv", parse_dates=["date"])
        frame = frame[frame["date"] > frame["date"].max() - pd.Timedelta(days=2 * YEAR)]
        made, sold, names = forecast_and_sold(frame.filter([*PLAIN, "holiday", "promotion"]))
        is_scored = pd.Series(names).str.fullmatch(scored).to_numpy()
        ratios.append(costs(made, sold)[:, is_scored].sum(axis=1) / least)
        print(
            f"{file}: cost against the best, for goods of a day and of three {ratios[-1].round(3)}"
        )
        for ahead in AHEAD:
            narrow, wide = shares_in_ranges(made, sold, ahead)
            print(f"  {ahead:2} days ahead, the ranges hold {narrow:.1f} % and {wide:.1f} %")
    report("Cost against the best other method: mean", np.mean(ratios), 1.06, at_most=True)
    report("  worst", np.max(ratios), 1.15, at_most=True)


if __name__ == "__main__":
    times()
    steady()
    false_alarms()
    if len(sys.argv) > 1:
        real(Path(sys.argv[1]))
