"""The rate of decay, from the stock kept overnight and the units that spoiled from it."""

from __future__ import annotations

import numpy as np

from invopt.numerics import NOISE, Array
from invopt.studies.fitting.intervals import Estimate, TooLittleError, of_share
from invopt.studies.fitting.weekdays import FEWEST_PERIODS

_FEW_UNITS = 20
"""So few spoiled units cannot show that they scatter less than chance would have it."""


def decay_of(stock: Array, spoiled: Array) -> Estimate:
    """e^-rate of the stock survives a night."""
    if (excess := int((spoiled > stock).sum())) > 0:
        raise TooLittleError(f"more spoiled than was in stock in {excess} of its periods")
    is_known = (stock > 0) & (spoiled >= 0)
    stock, spoiled = stock[is_known], spoiled[is_known]
    if (nights := len(stock)) < FEWEST_PERIODS:
        raise TooLittleError(f"it takes {FEWEST_PERIODS} nights with stock, and there are {nights}")
    units = float(stock.sum())
    if (share := float(spoiled.sum()) / units) >= 1:
        raise TooLittleError("all of it spoils overnight, which is a shelf_life of 1")
    # Units may spoil together, so the nights' own scatter says how many count as independent.
    squares = float(((spoiled - share * stock) ** 2 / (1 - stock / units)).sum())
    dispersion = squares / (share * (1 - share) * units) if share else 1
    freedom = max(units**2 / float(stock @ stock) - 1, 1)
    if spoiled.sum() < _FEW_UNITS and (spoiled == np.rint(spoiled)).all() and dispersion <= 1:
        dispersion, freedom = 1, np.inf
    low, high = of_share(share, units / max(dispersion, NOISE), freedom)
    return Estimate(*(abs(float(np.log1p(-min(each, 1 - NOISE)))) for each in (share, low, high)))
