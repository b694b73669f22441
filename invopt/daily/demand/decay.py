"""The rate of decay, by a quasi-binomial fit of the units that spoiled to the stock kept overnight.

With stock s and spoiled units y on each night, the share that spoils is the ratio estimator

    p = Σ y / Σ s,    and decay_rate = −ln(1 − p).

Units may spoil together, so the binomial variance is scaled by a dispersion φ. It comes from the
nights' residuals y − p · s, each square corrected for its leverage s / Σ s. The interval is
Wilson's for Σ s / φ trials, with (Σ s)² / Σ s² − 1 degrees of freedom: the effective number of
nights, less one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from invopt.daily.demand.intervals import IntervalEstimate, of_share
from invopt.daily.demand.records import History
from invopt.daily.demand.samples import FEWEST_PERIODS
from invopt.numerics import NOISE

_FEW_UNITS = 20
"""So few spoiled units cannot show that they scatter less than a binomial count."""


@np.errstate(all="ignore")  # Products without an estimate are computed too, then dropped.
def decays_of(histories: Sequence[History]) -> list[IntervalEstimate | str]:
    """For each product its rate, or why there is none. e^-rate of the stock survives a night."""
    stock = np.array([each.stock for each in histories])
    spoiled = np.array([each.spoiled for each in histories])
    excess, is_known = (spoiled > stock).sum(axis=1), (stock > 0) & (spoiled >= 0)
    stock[~is_known] = spoiled[~is_known] = 0
    units, lost = stock.sum(axis=1), spoiled.sum(axis=1)
    share = lost / units
    leverage = stock / units[:, None]
    squares = ((spoiled - share[:, None] * stock) ** 2 / (1 - leverage)).sum(axis=1)
    dispersion = np.where(share > 0, squares / (share * (1 - share) * units), 1)
    dof = np.maximum(units**2 / np.einsum("ij,ij->i", stock, stock) - 1, 1)
    is_whole = (spoiled == np.rint(spoiled)).all(axis=1)
    is_binomial = (lost < _FEW_UNITS) & is_whole & (dispersion <= 1)
    dispersion[is_binomial], dof[is_binomial] = 1, np.inf
    ends = of_share(share, units / np.maximum(dispersion, NOISE), dof)
    rates = IntervalEstimate(*np.abs(np.log1p(-np.minimum([share, *ends], 1 - NOISE)))).each()
    reasons = map(_why_not, excess, is_known.sum(axis=1), share)
    return [reason or rate for reason, rate in zip(reasons, rates, strict=True)]


def _why_not(excess: int, nights: int, share: float) -> str:
    """The reason for which a product has no rate, or an empty text."""
    if excess:
        return f"more spoiled than was in stock in {excess} of its periods"
    if nights < FEWEST_PERIODS:
        return f"it takes {FEWEST_PERIODS} nights with stock, and there are {nights}"
    return "all of it spoils overnight, which is a shelf_life of 1" if share >= 1 else ""
