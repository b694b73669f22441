"""Roughly what a *cycle* costs: one order, from its arrival until a later delivery.

It is a newsvendor's problem, with a normal demand. One unit more of safety stock saves its margin
if demand is high. If not it is held, and it is wasted if demand stays low for its whole life
(Nahmias, 1976). Costs leave out the goods at their least price, which every plan pays alike.

Arrays have a row for each phase of arrival, and a column for each length of a cycle.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from invopt.daily.rules.distributions import Normal
from invopt.daily.rules.uncertain import UncertainItem
from invopt.numerics import NOISE, TINY, Array

PROHIBITIVE = 1e30
LONGEST_CYCLE = 2250
_COARSE_Z, _FINE_Z = np.linspace(-3, 4.5, 16), np.linspace(-8, 5, 131)


class Stocking(NamedTuple):
    """One way to stock a cycle."""

    lot: Array
    """The usual order."""
    safety_stock: Array
    overage: Array
    """The cost of holding and of waste."""
    shortage: Array
    """The margin that is lost within the shelf life."""
    premium: Array
    """What the goods cost above their least price."""


def _normal_loss(z: Array) -> Array:
    """E(Z − z)⁺ for a standard normal Z."""
    return np.asarray(np.exp(-(np.clip(z, -40, 40) ** 2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))


_FINE_LOSSES = _normal_loss(_FINE_Z)


class Cycles:
    """One item's cycles of these lengths.

    Its stock is looked at every `review` periods, and is reordered early if demand was high. So the
    safety stock need not be for the chance of a whole long cycle.
    """

    def __init__(self, item: UncertainItem, lengths: Array, review: Array) -> None:
        self._item, self.lengths = item, lengths
        starts = np.arange(item.timeline.phases)[:, None]
        waits = np.maximum(item.waits, 0)[:, None]
        life = np.clip(item.season_end + 1 - starts, 1, min(item.shelf_life, LONGEST_CYCLE))
        self._life = life = life.astype(int)
        self.periods = periods = np.minimum(lengths, life)
        """Those within the shelf life."""
        times = np.arange(-waits.max(), len(starts) + max(life.max(), lengths.max()))
        self._phases, self._arrivals = item.timeline.phases_of(times), starts - times[0]

        self._means, variances = item.means[self._phases], item.variances[self._phases]
        self._lead_demand = self._sum(self._means, -waits, 0)
        self.demand = self._sum(self._means, 0, periods)
        self.whole_demand = self._sum(self._means, 0, lengths)
        """With that beyond the shelf life."""
        self.life_demand = self._sum(self._means, 0, life)
        # Chance in the lead time counts only as far as its leftovers can still be sold.
        share = 1 - (periods / item.shelf_life) ** 2
        carried = self._sum(variances, -waits, 0) * share
        self._carried_demand, self.lead_sd = self._lead_demand * share, np.sqrt(carried)
        self.sd, self._life_sd = (
            np.sqrt(carried + self._sum(variances, 0, end)) + NOISE * self.demand + TINY
            for end in (np.minimum(periods, review + 1), life)
        )
        surviving = np.cumprod(np.append(1, item.survival_at(np.arange(periods.max() - 1))))
        bought_for_one = np.cumsum(1 / np.maximum(surviving, 0.01))[periods - 1] / periods
        self._decayed = self.demand * (bought_for_one - 1)

        self._margins = (
            np.maximum(item.shortage - item.least_unit_cost, 0)[self._phases] * self._means
        )
        self._waste_cost = max(item.least_unit_cost + item.disposal.mean(), 0)
        self._keeping = max(item.keeping, 0) * periods
        # One surplus is at risk in every cycle of its life, but is wasted only once.
        self._at_risk = self._waste_cost * (periods / life) ** 0.5
        self.margin = self._sum(self._margins, 0, periods) / (self.demand + TINY)
        """What a lost sale costs, or would have to cost for the fill rate to be the best."""
        self._z = self._critical_z()
        if item.least_fill:
            may_lose = (1 - item.least_fill) * self.demand / self.sd
            self._z = np.maximum(self._z, np.interp(-may_lose, -_FINE_LOSSES, _FINE_Z))
            implied = self._marginal_overage(self._z) / np.maximum(ndtr(-self._z), 1e-3)
            self.margin = np.maximum(self.margin, implied)
        if item.is_required:
            self.margin = self.margin + 0.01 * item.least_unit_cost + NOISE

    def _sum(self, values: Array, first: Array | int, end: Array | int) -> Array:
        """From so many periods after each arrival, to just before so many."""
        totals = np.concatenate([[0], np.cumsum(values)])
        sums = totals[self._arrivals + end] - totals[self._arrivals + first]
        return np.asarray(np.maximum(sums, 0))

    def _chance_of_waste(self, z: Array) -> Array:
        """Of the last unit of a safety stock of so many standard deviations."""
        if self._item.sells_freshest:  # It lies at the bottom, until the shelf is nearly empty.
            return np.asarray(self._chance_of_surplus(z) ** (self._life / self.periods))
        return self._chance_below(self.demand + z * self.sd, self.life_demand, self._life_sd)

    def cost_of_haste(self, stock: Array) -> Array:
        """Of waste, for each unit of demand by which an order comes sooner, onto this stock."""
        level = stock + self.best.lot
        return np.asarray(
            self._waste_cost * self._chance_below(level, self.life_demand, self._life_sd)
        )

    def _chance_of_surplus(self, z: Array) -> Array:
        return self._chance_below(self.demand + z * self.sd, self.demand, self.sd)

    def _chance_below(self, level: Array, mean: Array, sd: Array) -> Array:
        """That a demand stays below the level. One in whole units is skewed: its root is normal."""
        if isinstance(self._item.demand[0], Normal):
            return np.asarray(ndtr((level - mean) / sd))
        mean, level = (
            mean + self._carried_demand + TINY,
            np.maximum(level + self._carried_demand, 0),
        )
        return np.asarray(ndtr(2 * (np.sqrt(level * mean) - mean) / sd + sd / mean / 4))

    def _marginal_overage(self, z: Array) -> Array:
        return np.asarray(
            self._keeping * self._chance_of_surplus(z) + self._at_risk * self._chance_of_waste(z)
        )

    def _critical_z(self) -> Array:
        """Where one more unit stops paying, by interpolation on a grid."""
        grid = _COARSE_Z[:, None, None]
        premium = self._item.series["unit_cost"][:, None] - self._item.least_unit_cost
        gains = np.maximum(self.margin - premium, 0) * (
            1 - self._chance_of_surplus(grid)
        ) - self._marginal_overage(grid)
        passed = np.clip(gains[:-1] / np.maximum(gains[:-1] - gains[1:], TINY), 0, 1)
        return np.asarray(_COARSE_Z[0] + (_COARSE_Z[1] - _COARSE_Z[0]) * passed.sum(0))

    def _stocking(self, least: float) -> Stocking:
        """With orders of at least this size, within the item's caps and above its floor."""
        item, sd, base = self._item, self.sd, self._item.least_unit_cost
        most_stock, floor = item.series["most_stock"][:, None], item.series["floor"][:, None]
        most_order = np.minimum(
            item.series["most_order"], item.series["most_value"] / (base + TINY)
        )
        most_order = np.minimum(most_order[:, None], most_stock)
        needed = self.demand + self._decayed
        lot = np.maximum(np.minimum(needed, most_order), least)
        room = np.minimum(
            np.maximum(most_stock - self._lead_demand, most_stock / 2), most_order + sd
        )
        stock = np.minimum(np.maximum(needed + np.maximum(self._z * sd, floor), least), room)
        z = (stock - needed) / sd

        left = sd * _normal_loss(-z)
        waste = self._life_sd * _normal_loss(
            (self.life_demand - self.demand - z * sd) / self._life_sd
        )
        if item.sells_freshest:
            waste = np.maximum(waste, left * self._chance_of_waste(z))
        overage = self._holding + self._waste_cost * self._decayed
        overage = overage + self._keeping * left + self._at_risk * waste
        unit_cost = item.value_of(lot + TINY, item.series["unit_cost"][:, None]) / (lot + TINY)
        premium = (unit_cost - base) * np.minimum(needed + waste, lot)
        premium = np.where(least > most_order, PROHIBITIVE, premium)
        return Stocking(lot, stock - lot, overage, self.margin * (left - z * sd), premium)

    @cached_property
    def _holding(self) -> Array:
        """Of each unit of the demand, until it is sold."""
        costs = self._item.series["holding_cost"][self._phases]
        held_until = np.cumsum(costs) - costs
        held = self._sum(self._means * held_until, 0, self.periods)
        return np.asarray(held - self.demand * held_until[self._arrivals])

    @cached_property
    def free(self) -> Stocking:
        """As if an order could be of any size."""
        return self._stocking(0)

    @cached_property
    def best(self) -> Stocking:
        """In the cheapest tier of the price list."""
        starts = [self._item.least_order, *(start for start, _ in self._item.breaks)]
        options = np.array([self._stocking(least) for least in starts])
        cheapest = options[:, -3:].sum(1).argmin(0)
        return Stocking(*np.take_along_axis(options, cheapest[None, None], 0)[0])

    @cached_property
    def overhead(self) -> Array:
        """The fee, the overage, and the sales that are lost within the shelf life and beyond it."""
        unserved = self._sum(self._margins, self.periods, self.lengths)
        if self._item.is_required:
            unserved = 100 * self.margin * (self.whole_demand - self.demand)
        fees = self._item.series["order_cost"][:, None]
        return np.asarray(fees + self.best.overage + self.best.shortage + unserved)

    @cached_property
    def cost(self) -> Array:
        """With the premium, and with less of what chance adds: a slow demand's is overrated."""
        by_chance = self.free.overage + self.free.shortage - self._holding
        overrated = np.maximum(by_chance - 0.4 * self.margin * self.demand, 0)
        return np.asarray(self.overhead + self.best.premium - overrated)

    @cached_property
    def unstocked(self) -> Array:
        """The cost without an order."""
        if self._item.is_required:
            return np.where(self.demand > 0, PROHIBITIVE, 0)
        return self._sum(self._margins, 0, self.lengths)
