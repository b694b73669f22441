"""What a rule knows when it orders for one arrival: its levels, and the stock that will be left.

The levels are a `CoverPlan`, shifted by the `Settings` that `tuning` chooses. The stock is
projected at the mean demand, less what will expire unsold. Arrays have the axes of a batch.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from invopt.daily.rules.batches import Batch
from invopt.daily.rules.covers import CoverPlan
from invopt.daily.rules.shelf import Shelves
from invopt.numerics import Array

_MARKS = np.unique(np.rint(1.35 ** np.arange(27))).astype(int) - 1
"""The periods ahead at which expiry is looked at. As it is cumulative, far ones can be few."""


class Settings(NamedTuple):
    """Each has a row for each item and a column for each copy. Stock is in standard deviations."""

    safety: Array
    """Added to the safety stock."""
    reorder: Array
    """Added to the reorder point."""
    stretch: Array
    """Added to the usual lot, as a share of what it covers beyond the next chance of a delivery."""
    slope: Array
    """Added to the plan's."""
    softness: Array
    """How far chance in the lead time rounds off the corner at an empty shelf."""
    waste_demand: Array
    """The share of the mean demand at which the waste is reckoned."""
    break_reach: Array
    """An order of this share of a cost break is raised to it."""
    haste: Array
    """Added to the demand that waiting for its supplier would have to serve."""
    top_up: Array
    """A factor on what the item takes beyond its wish, to reach its supplier's minimum."""
    value_reach: Array
    """A supplier is called only if its items can take this share of its minimum."""
    priority: Array
    """Under a shared cap, each unit of it makes the item give way e times less."""
    variant: Array
    """Of the item's `CoverPlan`."""
    is_stocked: Array
    """1, or 0 for never ordering."""


class Projection(NamedTuple):
    """The stock that will be there when the order arrives, and will not go to waste."""

    for_cover: Array
    """Within the order's cover. It is negative by the sales that are lost before the arrival."""
    for_gap: Array
    """Until the next chance of a delivery. With nothing on order, it can be negative too."""
    for_floor: Array
    """Through the last night before that."""
    late: Any
    """What given lots that come after the arrival can serve of the cover."""


class Levels:
    """For one phase of arrival, and the orders that take so many periods to come."""

    def __init__(self, batch: Batch, settings: Settings, arrival: int, wait: int) -> None:
        """The `settings` have an axis for the runs, and the precision to work in."""
        self.arrival, self.wait, dtype = arrival, wait, settings.safety.dtype
        items, variants = np.arange(len(batch))[:, None], settings.variant[..., 0].astype(int)
        plan = CoverPlan(*batch.plans[:, arrival, items, variants, None].astype(dtype))
        self.plan = plan = plan._replace(
            lot=plan.lot + settings.stretch * np.maximum(plan.lot - plan.gap_demand, 0),
            safety_stock=plan.safety_stock + settings.safety * plan.sd,
            slope=np.maximum(plan.slope + settings.slope, 0.02),
            reorder_point=plan.reorder_point + settings.reorder * plan.gap_sd,
            joint_patience=plan.joint_patience * np.exp(-0.25 * settings.haste),
            top_up=plan.top_up * settings.top_up,
        )
        waits, may_order = (
            batch.each("waits")[arrival, :, None, None],
            plan.pays * settings.is_stocked,
        )
        self.decides = (waits == wait).astype(dtype)
        """1 for the items whose order for this arrival is placed now."""
        self.is_on = self.decides * may_order
        """1 for those of them that may order."""
        self.is_later = ((waits >= 0) & (waits < wait)) * may_order
        """1 for those that may order for it later."""
        keenness = np.exp(settings.priority) * (plan.margin + 1e-6)
        self.lowering = (plan.sd + 0.3 * plan.lot) / keenness
        """How fast its order gives way, for each unit of a shared cap that a unit of it takes."""
        self._blur = (settings.softness * plan.lead_sd) ** 2
        usual_order = plan.lot + plan.safety_stock - plan.usual_stock
        self._intercept = usual_order + plan.slope * self._soft(plan.usual_stock)

        longest = int(plan.cover.max())
        phases = batch.timeline.phases_of(np.arange(arrival - wait, arrival + longest))
        demand = np.cumsum(batch.each("means")[phases], 0)[..., None, None].astype(dtype)
        self._lead_demand = demand[wait - 1] if wait else 0
        survival = batch.each("mean_survival")[:, None, None].astype(dtype)
        self._lead_survival = survival**wait
        self.floor: Array | None = None
        """The least stock at the arrival that keeps the floors until the next chance."""
        if (floors := batch.each("floor")[phases[wait:], :, None, None]).max() > -np.inf:
            nights = np.arange(1, longest + 1)[:, None, None, None]
            least = (floors + demand[wait:] - self._lead_demand) / np.maximum(
                survival**nights, 1e-3
            )
            self.floor = np.where(nights <= plan.gap, least, -np.inf).max(0).astype(dtype)

        ends = plan.cover - 1, plan.gap - 1, plan.gap * (self.floor is not None)
        after = _MARKS[max(end.max() for end in ends) > _MARKS]
        before = sorted({*_MARKS[wait > _MARKS].tolist(), wait - 1} - {-1})
        self._marks, self._before = np.array([*before, *after + wait], int), len(before)
        self._counts = [
            (after[end.max() > after, None, None, None] < end).astype(dtype) for end in ends
        ]
        """For each kind of projection, 1 at the later marks whose waste it takes off."""
        self._demand = demand[self._marks]
        self._doubt = self._demand * (1 - settings.waste_demand)
        """The part of the demand until each mark that may not come, and so adds to the waste."""

    def order_for(self, stock: Projection) -> Array:
        """The order that is wished for, if one is due."""
        units = self._intercept - self.plan.slope * self._soft(stock.for_cover) - stock.late
        return np.asarray(units * self.is_on)

    def _soft(self, stock: Array) -> Array:
        """max(stock, 0) with its corner rounded, as chance rounds it in the mean."""
        return np.asarray((stock + np.sqrt(stock * stock + self._blur)) / 2)

    def projection(self, shelves: Shelves) -> Projection:
        wait, plan, before, demand = self.wait, self.plan, self._before, self._demand
        on_hand, arrived = shelves.on_hand, shelves.arrived(wait)
        position = on_hand + arrived[-1]
        there = [on_hand + arrived[mark] if mark < wait else position for mark in self._marks]

        # If anything expires by a mark, then so much is gone by then in all, sold or not.
        gone_by = shelves.expiring(self._marks, arrived)
        if shelves.has_lifo and there:  # Old lots sell only what fresher ones leave of the demand.
            gone_by += shelves.is_lifo * np.minimum(there - gone_by, demand - self._doubt)
        gone_by += self._doubt

        gone: Any = 0
        lost: Any = 0
        for mark in range(before):
            asked = gone + (demand[mark] - demand[mark - 1] if mark else demand[0])
            lost = lost + np.maximum(asked - there[mark], 0)
            gone = np.minimum(np.maximum(asked, gone_by[mark]), there[mark])
        left = (position - gone) * self._lead_survival if shelves.decays else position - gone
        waste = gone_by[before:] - (demand[before:] - self._lead_demand) - gone
        for_cover, for_gap, for_floor = (
            np.maximum(left - (waste[: len(counts)] * counts).max(0, initial=0), 0)
            if len(counts)
            else left
            for counts in self._counts
        )
        if wait:
            for_gap = for_gap - np.maximum(self._lead_demand - position, 0) * (arrived[-1] == 0)
        for_gap = for_gap + shelves.late(wait, plan.gap, plan.gap_demand)
        return Projection(
            for_cover - lost, for_gap, for_floor, shelves.late(wait, plan.cover, plan.lot)
        )
