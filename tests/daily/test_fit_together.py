"""The shortcuts that fit many products at once give what the plain way does."""

import numpy as np
import pandas as pd
import pytest
from made_up_sales import records
from pytest import approx
from scipy import stats

import invopt
from invopt.daily.demand.likelihood import log_tail
from invopt.daily.demand.samples import tallied


@pytest.mark.parametrize("prices", [False, True])
def test_a_products_estimates_do_not_depend_on_the_others(prices):
    kinds = [(8, 3, True), (900, 30, True), (25, 0.7, True), (40, 1, False), (25, 0.7, False)]
    parts = [
        records(1, 70, rate, dispersion, sells_out=sells_out, prices=prices).assign(name=f"P{n}")
        for n, (rate, dispersion, sells_out) in enumerate(kinds)
    ]
    together = invopt.fit(pd.concat(parts)).select_dtypes("number")
    alone = pd.concat(map(invopt.fit, parts)).select_dtypes("number")
    assert together.notna().all(axis=None)
    assert together.to_numpy() == approx(alone.to_numpy(), rel=1e-6)


@pytest.mark.parametrize("mean", [0.5, 20, 250, 3000])
def test_tails_of_counts_are_right_both_near_the_mean_and_far_from_it(mean):
    sold, zeros = np.arange(1.0, 400), np.zeros(399, int)
    sample = tallied(np.array([True]), zeros, zeros, sold, sold > 0)
    (found,) = log_tail("negative_binomial", sample, np.log([[mean]]), np.log([[3]]))
    assert found == approx(stats.nbinom(mean / 2, 1 / 3).logsf(sold - 1), abs=1e-9)


def test_a_product_that_sold_out_whenever_it_sold_gets_no_estimate():
    sold = [1, 0, 0, 0, 0] * 40
    row = invopt.fit(pd.DataFrame({"quantity": sold, "sold_out": sold})).iloc[0]
    assert pd.isna(row["demand_rate"])
    assert "did not sell out say too little" in row["notes"]
