"""A plan as the nonlinear program takes it: bounds that fix its discrete choices, and a start."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from invopt.cycles.horizon.next_orders import Orders
from invopt.cycles.nlp.trials import BranchBounds, Item, Trial
from invopt.modelling.billing import reach_variable
from invopt.modelling.structure import Structure
from invopt.numerics import TINY, Array


class WarmStart(NamedTuple):
    cycles: int
    values: dict[str, float]
    """By the names of the model's variables."""


def discrete_choices(item: Item, orders: Orders) -> BranchBounds:
    """Bounds that fix each order's cost tier, its packs, and its cycle's whole steps."""
    structure, numbers = item.structure, item.numbers
    fixed: dict[str, float] = {}
    if structure.has("order_multiple"):
        packs = np.round(orders.quantity / numbers["order_multiple"])
        fixed |= _indexed("packs", packs, first=1 if len(packs) > 1 else 0)
    if structure.has("cycle_multiple"):
        fixed |= _indexed("steps", np.round(np.diff(orders.time) / numbers["cycle_multiple"]))
    return tier_bounds(structure, orders.tier) + _as_bounds(fixed)


def tier_bounds(structure: Structure, tiers: Iterable[int]) -> BranchBounds:
    """Bounds that put each order in its cost tier: the number of breaks that it reaches."""
    return _as_bounds(
        {
            reach_variable(cycle, step): float(step <= tier)
            for cycle, tier in enumerate(tiers, 1)
            for step in range(1, structure.break_count + 1)
        }
    )


def start_at_orders(orders: Orders, horizon: float) -> WarmStart:
    """A start at a plan of the dynamic programme."""
    times = np.append(orders.time, horizon)
    stocked_shares = orders.age / (np.diff(times) + TINY)
    values = _timetable(times, stocked_shares) | _indexed("leftover", orders.written_off)
    return WarmStart(len(orders.time), values)


def start_like(trial: Trial, cycles: int) -> WarmStart:
    """A start for another count, with order times interpolated from those of the trial."""
    per_cycle = trial.compiled.structure.per_cycle
    schedule = trial.points[2].schedule[trial.place].reshape(-1, len(per_cycle))
    lengths, ages = (schedule[:, per_cycle.index(n)] for n in ("cycle_length", "stockout_time"))
    old, new = np.linspace(0, 1, len(lengths) + 1), np.linspace(0, 1, cycles + 1)
    times = np.interp(new, old, np.append(0, np.cumsum(lengths)))
    stocked_shares = np.interp(new[:-1], old[:-1], ages / (lengths + TINY))
    return WarmStart(cycles, _timetable(times, stocked_shares))


def _timetable(times: Array, stocked_shares: Array) -> dict[str, float]:
    """`times` are those of the orders, and then the horizon's end."""
    lengths = _indexed("cycle_length", np.diff(times))
    return _indexed("start", times) | lengths | _indexed("stocked_share", stocked_shares)


def _indexed(name: str, values: Array, first: int = 1) -> dict[str, float]:
    return {f"{name}[{place}]": value for place, value in enumerate(values.tolist(), first)}


def _as_bounds(fixed: dict[str, float]) -> BranchBounds:
    return tuple((name, value, value) for name, value in fixed.items())
