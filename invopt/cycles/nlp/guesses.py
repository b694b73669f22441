"""The starting points of the multi-start: plausible policies, in proportion to an item's scales."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.sampling import Columns
from invopt.modelling.cases import Case
from invopt.modelling.own import SPREADS
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import BREAKPOINTS, EVENTS
from invopt.numerics import Array


class Start(NamedTuple):
    """Where a local solve begins."""

    stretch: float
    """The cycle, in time scales."""
    stocked_share: float | None = None
    """The share of the cycle with stock; None for the lot-size formula's."""
    markup: float = 0
    """The price, from its scale (0) towards the most that anyone would pay (1)."""
    spread: int = 0
    """Which point across the ranges of the user's own decisions."""
    in_lots: bool = False
    """Whether `stretch` counts the times that demand takes to use up the largest lot instead."""


USUAL_STARTS = (Start(0.8), Start(6, 0.95), Start(np.inf))
"""Near the classic lot size, well above it, and at the search limit."""
TREND_STARTS = (*USUAL_STARTS, Start(30))
"""Demand that changes through the cycle can give a much longer cycle an optimum of its own."""
SPREAD_STARTS = tuple(Start(0.8, spread=number) for number in range(1, SPREADS))
"""Across the ranges of the user's own decisions."""
LIMIT_STARTS = (Start(1), Start(np.inf, markup=0.9), Start(np.inf, markup=0.999))
"""For a duration that is held at its search limit."""
BRIEF_STARTS = (Start(1e-2, 1e-2),)
"""A very short cycle, in which an order is written off at once."""
LOT_STARTS = (Start(1, 1e-3, in_lots=True), Start(1, 0.95, in_lots=True))
"""An oversized lot fills a backlog, or is kept."""
WRITE_OFF_STARTS = (Start(1, 1e-3), Start(1, 0.95))
"""With the lot as their leftover: it is written off at once, or after a time with stock."""
SCAN_STARTS = tuple(Start(stretch) for stretch in np.geomspace(0.1, 6, 400).tolist())
"""A grid of cycle lengths, for a law that oscillates."""
THOROUGH_STARTS = (
    *(
        Start(stretch, share, markup, spread)
        for spread, stretch in enumerate((0.02, 0.2, 1, 4, 20, 300), 1)
        for share, markup in ((None, 0), (0.98, 0.5), (0.1, -0.7))
    ),
    Start(np.inf),
)
"""Tried before an item is said to have no optimum."""


def guesses(structure: Structure, case: Case, columns: Columns, start: Start) -> dict[str, Array]:
    """The "guess.*" hints: a plausible policy in this case. `columns` include the scales."""

    def scale(name: str) -> Array:
        return columns[f"scale.{name}"]

    share = scale("stocked_share")
    if start.stocked_share is not None:
        share = np.full_like(share, start.stocked_share)
    price = scale("price")
    price = price + start.markup * (scale("choke_price") - price if start.markup > 0 else price)
    guess = {"price": price, "stocked_share": share}
    own = structure.formulation.own.spread(start.spread)
    guess |= {name: np.full_like(share, value) for name, value in own.items()}
    if not case.cycles and case.is_stocked:
        stretch = start.stretch * (scale("lot") / scale("quantity") if start.in_lots else 1)
        guess |= _guess_times(structure, case, columns, stretch, share)
    known = {name: columns[name] for name in (*BREAKPOINTS, *EVENTS, "horizon") if name in columns}
    return {f"guess.{name}": value for name, value in (guess | known).items()}


def _guess_times(
    structure: Structure, case: Case, columns: Columns, stretch: float | Array, share: Array
) -> dict[str, Array]:
    """The time of each event, for a cycle of `stretch` time scales with stock for `share` of it.

    The times are then cut back to what the case, the given decisions and the laws allow.
    """
    time, running = columns["scale.time"], columns["scale.running_share"]
    own_store_time = columns["scale.own_store_time"]
    latest = _latest_times(structure, case, columns)
    length = columns.get("cycle_length", np.minimum(stretch * time, latest["cycle_length"]))
    if "stockout_time" in case.order:
        stock = np.minimum(share * np.minimum(length, 20 * time), latest["stockout_time"])
        if structure.has("own_capacity") and "rented_empty_time" not in case.order:
            stock = np.minimum(stock, own_store_time)
    else:
        stock = length
    gap = np.minimum(length - stock, columns["scale.patience_ends"])
    # From deep inside an exponential, Newton's method needs a step for each power of e.
    stock = np.minimum(stock, np.maximum(2 * columns["scale.spoiled_time"], time))
    if "stockout_time" in columns:
        stock = columns["stockout_time"]
    elif "production_end" in columns:
        made_until = columns["production_end"]
        stock = np.minimum(
            made_until / running, 1.2 * np.maximum(made_until, columns["scale.spoiled_time"])
        )
    elif "rented_empty_time" in case.order:
        rented = columns.get("rented_empty_time", np.maximum(stock - own_store_time, 0))
        stock = rented + np.minimum(own_store_time, columns["scale.spoiled_time"])
    length = columns.get("cycle_length", stock + gap)
    return {
        "rented_empty_time": np.maximum(stock - own_store_time, 0),
        "production_end": running * stock,
        "stockout_time": stock,
        "production_restart": length - running * (length - stock),
        "cycle_length": length,
    }


def _latest_times(structure: Structure, case: Case, columns: Columns) -> dict[str, Array]:
    """The latest time for each event and breakpoint. None lies after those that follow it."""
    latest, ceiling = {}, np.minimum(columns["scale.longest"], columns["scale.demand_ends"])
    for name in reversed(case.order):
        if name == "stockout_time" or "stockout_time" not in case.order:
            ceiling = np.minimum(
                ceiling,
                np.minimum(0.9 * columns["scale.stock_ends"], columns["scale.usual_stock"]),
            )
        limits = [name, *(late for event, late in case.beyond if event == name)]
        for limit in limits:
            ceiling = np.minimum(ceiling, structure.known_range(limit, columns)[1])
        latest[name] = ceiling
    return latest


def with_spread(starts: tuple[Start, ...], structure: Structure) -> tuple[Start, ...]:
    """These starts, and if the user has free decisions of their own, more across their ranges."""
    own = structure.formulation.own.decisions
    is_free = own and any(not each.values and each.name not in structure.numbers for each in own)
    return _spread(starts) if is_free else starts


@cache
def _spread(starts: tuple[Start, ...]) -> tuple[Start, ...]:
    """Cached, because tasks are batched by the identity of their starts."""
    return (*starts, *SPREAD_STARTS)
