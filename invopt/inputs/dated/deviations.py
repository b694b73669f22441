"""A forecast's standard deviations, as variances, which add up and split like its demand."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from invopt.errors import InputError
from invopt.inputs.dated.listings import Listing
from invopt.inputs.dated.products import Key
from invopt.modelling.units import Unit
from invopt.tables.headers import Column
from invopt.tables.moments import Moment
from invopt.tables.reading import listed


class Entry(NamedTuple):
    """One figure of a forecast."""

    row: int
    key: Key
    product: int | None
    moment: Moment
    amount: float | None


def read_variances(
    listing: Listing, entries: Sequence[Entry], figures: Sequence[Column], unit: Unit
) -> dict[int, dict[Moment, float]]:
    """For the products that have any. A row's standard deviation holds for each of its figures."""
    if (column := listing.columns.get("demand_sd")) is None:
        return {}
    own = listing.unit(column)
    if own.periods not in ((), unit.periods) or own.goods not in ("", unit.goods or "piece"):
        raise InputError(
            f'column {listed([column])}: the unit "{own.text}" is not that of the demand. '
            "Give both in the same unit."
        )
    cells = listing.amounts([column], unit.goods, beside=figures)[0]
    by_product = defaultdict(list)
    for entry in entries:
        if entry.product is not None and entry.amount:
            sd = listing.checked(entry.row, column, cells[entry.row])
            by_product[entry.product].append((entry, entry.amount, sd))
    variances: dict[int, dict[Moment, float]] = {}
    filled = set()
    for product, rows in by_product.items():
        if not (given := [(amount, sd * sd) for _, amount, sd in rows if sd is not None]):
            continue
        per_unit = sum(variance for _, variance in given) / sum(amount for amount, _ in given)
        variances[product] = defaultdict(float)
        for entry, amount, sd in rows:
            variances[product][entry.moment] += per_unit * amount if sd is None else sd * sd
            filled |= {entry.row} if sd is None else set()
    if filled:
        listing.notes.append(
            f"{listed([column])} is empty in {listing.numbered(sorted(filled))}. There, the "
            "variance for each unit of demand is taken from the product's other rows."
        )
    return variances
