"""invopt.fit: its time against pandas.read_csv, and how often its intervals hold the truth.

Usage: fitting.py [PRODUCTS], the number in each setting of the simulation.
"""

import sys
import tempfile
import time
from itertools import product
from pathlib import Path

from common import report, timed

# isort: split
import numpy as np
import pandas as pd

import invopt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from made_up_sales import hits, records

ROWS = 1_000_000
DEMANDS = {
    "slow, Poisson": (1.5, 1),
    "slow, lumpy": (3, 2.5),
    "fast, Poisson": (40, 1),
    "fast, lumpy": (60, 5),
    "weights, normal": (25, 0.7),
}


def till_log():
    """200 products over two years, a row for each sale, with its time to the second."""
    draw = np.random.default_rng(0)
    seconds = np.sort(draw.integers(730 * 86_400, size=ROWS))
    names = np.array([f"Product {number}" for number in range(200)])
    return pd.DataFrame(
        {
            "date": pd.Timestamp("2025-01-01") + pd.to_timedelta(seconds, "s"),
            "name": draw.choice(names, ROWS),
            "quantity": draw.geometric(0.6, ROWS),
        }
    )


def logs():
    plain = ["date", "name", "quantity"]
    yield "a till log with timestamps", till_log()
    yield "200 products by day", records(200, 5000, 20, 3)[plain]
    yield "1,000 products by day", records(1000, 1000, 20, 3)[plain]
    yield "the same with prices and decay", records(1000, 1000, 20, 3, prices=True)
    yield "the same with sold-out days and decay", records(1000, 1000, 20, 3, sells_out=True)


def seconds_of(read, path):
    """On the clock and in processor time, each the best of five."""
    runs = []
    for _ in range(5):
        start = time.process_time()
        runs.append((timed(read, path)[0], time.process_time() - start))
    return np.min(runs, 0)


def times():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sales.csv"
        for name, frame in logs():
            frame.to_csv(path, index=False)
            theirs, ours = (seconds_of(read, path) for read in (pd.read_csv, invopt.fit))
            report(
                f"{name} ({ours[0]:.2f} s): times read_csv", ours[0] / theirs[0], 3, at_most=True
            )
            report("  in processor time, as pandas may read on all cores", ours[1] / theirs[1])


def coverage(products):
    settings = product(DEMANDS.items(), (28, 364), (False, True), (False, True))
    shares = {}
    for seed, ((name, demand), days, sells_out, prices) in enumerate(settings):
        found = hits(products, days, *demand, sells_out=sells_out, prices=prices, seed=seed)
        row = {kind: 100 * each.mean() for kind, each in found.items() if len(each) > products / 2}
        shares[name, days, sells_out, prices] = row
    table = pd.DataFrame(shares).T.rename_axis(["demand", "days", "sells out", "prices"])
    print("Percent of the 95 % intervals that hold the truth", table.round(1).to_string(), sep="\n")
    print(table.groupby("sells out").agg(["mean", "min", "max"]).T.round(1).to_string())


if __name__ == "__main__":
    times()
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
