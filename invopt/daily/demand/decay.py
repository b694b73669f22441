"""The rate of decay, from the stock kept overnight and the units that spoiled from it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from invopt.daily.demand.intervals import Estimate, of_share
from invopt.daily.demand.records import History
from invopt.daily.demand.samples import FEWEST_PERIODS
from invopt.numerics import NOISE

_FEW_UNITS = 20
"""So few spoiled units cannot show that they scatter less than chance would have it."""


@np.errstate(all="ignore")  # The rows that have a reason are worked out too, in vain.
def decays_of(histories: Sequence[History]) -> list[Estimate | str]:
    """For each product its rate, or why there is none. e^-rate of the stock survives a night."""
    stock = np.array([each.stock for each in histories])
    spoiled = np.array([each.spoiled for each in histories])
    excess, is_known = (spoiled > stock).sum(axis=1), (stock > 0) & (spoiled >= 0)
    stock[~is_known] = spoiled[~is_known] = 0
    units, lost = stock.sum(axis=1), spoiled.sum(axis=1)
    share = lost / units
    # Units may spoil together, so the nights' own scatter says how many count as independent.
    squares = ((spoiled - share[:, None] * stock) ** 2 / (1 - stock / units[:, None])).sum(axis=1)
    dispersion = np.where(share > 0, squares / (share * (1 - share) * units), 1)
    freedom = np.maximum(units**2 / np.einsum("ij,ij->i", stock, stock) - 1, 1)
    is_chance = (lost < _FEW_UNITS) & (spoiled == np.rint(spoiled)).all(axis=1) & (dispersion <= 1)
    dispersion[is_chance], freedom[is_chance] = 1, np.inf
    ends = of_share(share, units / np.maximum(dispersion, NOISE), freedom)
    rates = Estimate(*np.abs(np.log1p(-np.minimum([share, *ends], 1 - NOISE)))).each()
    reasons = map(_why_not, excess, is_known.sum(axis=1), share)
    return [reason or rate for reason, rate in zip(reasons, rates, strict=True)]


def _why_not(excess: int, nights: int, share: float) -> str:
    if excess:
        return f"more spoiled than was in stock in {excess} of its periods"
    if nights < FEWEST_PERIODS:
        return f"it takes {FEWEST_PERIODS} nights with stock, and there are {nights}"
    return "all of it spoils overnight, which is a shelf_life of 1" if share >= 1 else ""
