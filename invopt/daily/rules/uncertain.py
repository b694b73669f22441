"""A dated item with uncertain demand, as a round of periods that repeats without end.

A `phase` is a period's place in that round, from 0. A week of weekdays has 7 phases.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from invopt.numerics import NOISE, TINY, Array

_TAIL = 1e-14
"""The chance of all the demands that a table leaves out."""
_MOST_VALUES = 20_000


class Normal:
    """Continuous, and cut off at zero: what would be negative is no demand."""

    def __init__(self, centre: float, sd: float) -> None:
        self._centre, self.sd = centre, sd
        self.mean = float(self.beyond(0.0))

    def quantile(self, chance: Any) -> Array:
        return np.asarray(np.maximum(self._centre + self.sd * special.ndtri(chance), 0))

    def beyond(self, stock: Any) -> Array:
        """The expected demand that this stock leaves unserved."""
        if not self.sd:
            return np.asarray(np.maximum(self._centre - stock, 0))
        z = (stock - self._centre) / self.sd
        density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        return np.asarray(self.sd * (density - z * special.ndtr(-z)))


class Whole:
    """In whole units, as a table. A very wide one takes every so many units."""

    def __init__(self, values: Array, at_most: Array) -> None:
        self.values, self._at_most = values, np.append(at_most[:-1], 1.0)
        self.chances = np.diff(self._at_most, prepend=0)
        self.mean = float(np.sum(self.chances * values))
        self.sd = math.sqrt(np.sum(self.chances * (values - self.mean) ** 2))

    def quantile(self, chance: Any) -> Array:
        return np.asarray(self.values[np.searchsorted(self._at_most[:-1], chance)])

    def beyond(self, stock: Any) -> Array:
        """The expected demand that this stock leaves unserved."""
        first = np.searchsorted(self.values, stock)
        chance, demand = (
            np.append(np.cumsum(each[::-1])[::-1], 0)[first]
            for each in (self.chances, self.chances * self.values)
        )
        return np.asarray(demand - chance * stock)

    def up_to(self, most: int) -> Array:
        """The chance of each demand from 0 on. The last is that of `most` or more."""
        return np.bincount(np.minimum(self.values, most).astype(int), self.chances, most + 1)


@lru_cache(maxsize=1024)
def distribution(kind: str, mean: float, sd: float) -> Normal | Whole:
    """A mean of 0 is no demand. A negative binomial that is too narrow to exist is Poisson."""
    if kind == "normal":
        return Normal(mean, sd if mean else 0.0)
    if not mean or (kind == "gamma" and not sd):
        return Whole(np.array([float(round(mean))]), np.ones(1))
    is_poisson = kind == "poisson" or (kind == "negative_binomial" and sd**2 <= mean * (1 + 1e-9))
    variance = mean if is_poisson else sd**2

    def at_most(units: Array) -> Any:
        if kind == "gamma":
            return special.gammainc(mean**2 / variance, (units + 0.5) * mean / variance)
        if is_poisson:
            return special.gammaincc(units + 1, mean)
        return special.betainc(mean**2 / (variance - mean), units + 1, mean / variance)

    reach = mean + (math.sqrt(variance) + 1) * 1.3 ** np.arange(120)
    highest = reach[np.argmax(at_most(np.floor(reach)) >= 1 - _TAIL)]
    lowest = max(math.floor(mean - 9 * math.sqrt(variance)), 0)
    step = 2 * int((highest - lowest) / _MOST_VALUES / 2 + 0.5) + 1
    values = np.arange(lowest, highest + step, step, dtype=float)
    return Whole(values, at_most(values + step // 2))


LONG_RUN_FLOWS = (
    "ordered",
    "order_quantity",
    "order_value",
    "sold",
    "lost",
    "held",
    "spoiled",
    "stock",
)
"""Each is an array with a row for each period, and a column for each run."""


@dataclass(frozen=True, eq=False)
class UncertainItem:
    """Arrays have an entry for each phase."""

    demand: Sequence[Normal | Whole]
    series: Mapping[str, Array]
    """The costs and the price."""
    delivers: Array
    lead_time: int
    shelf_life: float
    survival: Array
    """The share that lasts the night, by age. The last entry holds for all later ages."""
    sells_freshest: bool
    pack: float
    """Orders are multiples of this: 1 for whole units, or 0 for any amount."""
    least_order: float
    most_order: float
    most_stock: float
    """No order may be able to take the shelf above this, whatever the demand."""
    breaks: Sequence[tuple[float, float]]
    is_incremental: bool

    @property
    def phases(self) -> int:
        return len(self.demand)

    @cached_property
    def means(self) -> Array:
        return np.array([each.mean for each in self.demand])

    @cached_property
    def variances(self) -> Array:
        return np.array([each.sd**2 for each in self.demand])

    @property
    def expires(self) -> bool:
        return self.shelf_life < math.inf

    @property
    def decays(self) -> bool:
        return bool((self.survival < 1).any())

    @property
    def ages(self) -> int:
        """Those that must be told apart. If nothing expires, the last takes all older stock too."""
        return int(self.shelf_life) if self.expires else len(self.survival)

    def survival_at(self, ages: Array) -> Array:
        return np.asarray(self.survival[np.minimum(ages, len(self.survival) - 1)])

    @cached_property
    def gaps(self) -> Array:
        """From each phase, the periods until the next one in which an order can arrive."""
        days, phases = np.flatnonzero(np.tile(self.delivers, 2)), np.arange(self.phases)
        return np.asarray(days[np.searchsorted(days, phases, "right")] - phases)

    @cached_property
    def is_servable(self) -> Array:
        """Whether a delivery can last until this phase."""
        days = np.flatnonzero(np.tile(self.delivers, 2))
        phases = self.phases + np.arange(self.phases)
        return np.asarray(
            phases - days[np.searchsorted(days, phases, "right") - 1] < self.shelf_life
        )

    def usual(self, name: str) -> float:
        return float(self.series[name].mean())

    @cached_property
    def least_unit_cost(self) -> float:
        return float(min([self.series["unit_cost"].min(), *(cost for _, cost in self.breaks)]))

    @cached_property
    def disposal(self) -> Array:
        """The cost of a spoiled unit, beyond its purchase."""
        return np.asarray(self.series["spoilage_cost"] - self.series["salvage_value"])

    @cached_property
    def shortage(self) -> Array:
        """What a lost sale forgoes and costs."""
        return np.asarray(self.series["price"] + self.series["lost_sale_cost"])

    @cached_property
    def keeping(self) -> float:
        """Roughly what it costs to keep a unit for a night, by holding and decay."""
        decay = 1 - float(self.survival_at(np.arange(min(self.ages + 1, 8))).mean())
        spoiled = self.usual("unit_cost") + float(self.disposal.mean())
        return self.usual("holding_cost") + decay * spoiled

    @cached_property
    def economic_interval(self) -> float:
        """Roughly the periods that an order should last, for its order_cost."""
        rate, fee = self.keeping * self.means.mean(), self.usual("order_cost")
        interval = math.sqrt(2 * fee / (rate + TINY))
        return float(min(interval, self.shelf_life, self.most_order / (self.means.mean() + TINY)))

    @cached_property
    def interval(self) -> float:
        """Roughly the longest usual time between two orders."""
        lot = max([self.least_order, *(start for start, _ in self.breaks)])
        lasts = min(lot / (self.means.mean() + TINY), self.shelf_life)
        return float(max(self.gaps.max(), self.economic_interval, lasts))

    def in_packs(self, units: Any, rounding: Any = np.rint) -> Any:
        slack = {np.floor: NOISE, np.ceil: -NOISE}.get(rounding, 0)
        return self.pack * rounding(units / self.pack + slack) if self.pack else units

    def room(self, kept: Any) -> Any:
        """The largest order that is allowed, and fits beside the stock that is kept."""
        return np.minimum(self.most_order, self.in_packs(self.most_stock - kept, np.floor))

    def value_of(self, units: Any, list_cost: Any) -> Any:
        """What orders of these sizes cost, at the breaks."""
        value, before = units * list_cost, list_cost
        for start, cost in self.breaks:
            reached = units >= start * (1 - NOISE)
            if self.is_incremental:
                value, before = value + reached * (units - start) * (cost - before), cost
            else:
                value = np.where(reached, units * cost, value)
        return value

    def averages(
        self, flows: Mapping[str, Array], phases: Array, weights: Array
    ) -> dict[str, Array]:
        """For each run, the weighted means of the flows and of the money that they make."""

        def mean(flow: str, price: Any = None) -> Any:
            each = weights if price is None else weights * price[phases]
            # Unlike a matrix product, this adds in one order however many threads there are.
            return np.einsum("t,tr->r", each.astype(flows[flow].dtype), flows[flow]).astype(float)

        found = {name: mean(name) for name in LONG_RUN_FLOWS}
        return found | {
            "ordering": mean("ordered", self.series["order_cost"]),
            "holding": mean("held", self.series["holding_cost"]),
            "spoilage": mean("spoiled", self.disposal),
            "lost_sales": mean("lost", self.series["lost_sale_cost"]),
            "revenue": mean("sold", self.series["price"]),
        }

    def long_run(self, averages: Mapping[str, Any]) -> dict[str, Any]:
        """The quantities and the cost lines of a period, from its average flows."""
        a = averages
        bought, gone = a["order_quantity"], a["sold"] + a["spoiled"]
        # In the long run all that is bought is sold or spoils. A run that ends with more or less
        # stock than it began with is charged for what it used.
        each = np.where(bought > 0, a["order_value"] / (bought + TINY), self.usual("unit_cost"))
        lines = {"ordering": a["ordering"], "purchasing": each * gone}
        lines |= {name: a[name] for name in ("holding", "spoilage", "lost_sales")}
        cost, lost = sum(lines.values()), a["lost"] / (a["sold"] + a["lost"] + TINY)
        return lines | {
            "cost_rate": cost,
            "revenue_rate": a["revenue"],
            "profit_rate": a["revenue"] - cost,
            "fill_rate": 1 - lost,
            "lost_fraction": lost,
            "spoiled_fraction": a["spoiled"] / (gone + TINY),
            "average_stock": a["stock"],
            "orders_per_time": a["ordered"],
            "waste_units": a["spoiled"],
        }
