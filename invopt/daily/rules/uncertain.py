"""A dated item with uncertain demand, as a *round* of periods that repeats without end.

A *phase* is a period's place in that round, from 0. A week of weekdays has 7 phases.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from invopt.daily.rules.distributions import Discrete, Normal
from invopt.modelling.periods import FLOWS, ItemTerms
from invopt.numerics import TINY, Array

_AVERAGED_FLOWS = tuple(name for name in FLOWS if name != "peak_stock")


@dataclass(frozen=True, eq=False, kw_only=True)
class UncertainItem(ItemTerms):
    """Arrays have an entry for each phase. Where demand is in whole units, `pack` is never 0."""

    demand: Sequence[Normal | Discrete]
    series: Mapping[str, Array]
    """The costs and the price."""
    delivers: Array
    """Whether an order can arrive."""
    survival: Array
    """The share that lasts the night, by age. The last entry holds for all later ages."""
    most_order: float
    most_stock: float
    """No order may be able to take the shelf above this, whatever the demand."""

    # The round.

    @property
    def phases(self) -> int:
        return len(self.demand)

    def arrival(self, phase: int) -> int:
        """The phase in which an order arrives that is placed in this one."""
        return (phase + self.lead_time) % self.phases

    @cached_property
    def means(self) -> Array:
        return np.array([each.mean for each in self.demand])

    @cached_property
    def variances(self) -> Array:
        return np.array([each.sd**2 for each in self.demand])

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
        latest_delivery = days[np.searchsorted(days, phases, "right") - 1]
        return np.asarray(phases - latest_delivery < self.shelf_life)

    # The shelf.

    @property
    def expires(self) -> bool:
        return self.shelf_life < math.inf

    @property
    def decays(self) -> bool:
        return bool((self.survival < 1).any())

    @property
    def ages(self) -> int:
        """The number of age classes. If nothing expires, the last takes all older stock too."""
        return int(self.shelf_life) if self.expires else len(self.survival)

    def survival_at(self, ages: Array) -> Array:
        return np.asarray(self.survival[np.minimum(ages, len(self.survival) - 1)])

    # Orders.

    def room(self, kept: Any) -> Any:
        """The largest order that is allowed, and fits beside the stock that is kept."""
        return np.minimum(self.most_order, self.in_packs(self.most_stock - kept, np.floor))

    def cost_of_order(self, units: Array, arrival: int) -> Array:
        """The goods and the fixed cost of orders of these sizes, which arrive in this phase."""
        goods = self.value_of(units, self.series["unit_cost"][arrival])
        return np.asarray(goods + self.series["order_cost"][arrival] * (units > 0))

    def flows_of_orders(self, units: Array, arrivals: Array | int) -> dict[str, Array]:
        """The three flows of buying these units, which arrive in these phases."""
        list_costs = self.series["unit_cost"][arrivals]
        if units.dtype == np.float32:
            list_costs = list_costs.astype(np.float32)
        return {
            "ordered": (units > 0).astype(units.dtype),
            "order_quantity": units,
            "order_value": self.value_of(units, list_costs),
        }

    # Costs.

    def usual(self, name: str) -> float:
        """A cost or the price, averaged over the round."""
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
        """The periods that the economic order quantity lasts, within the item's limits."""
        rate, fee = self.keeping * self.means.mean(), self.usual("order_cost")
        interval = math.sqrt(2 * fee / (rate + TINY))
        return float(min(interval, self.shelf_life, self.most_order / (self.means.mean() + TINY)))

    @cached_property
    def interval(self) -> float:
        """Roughly the longest usual time between two orders."""
        lasts = min(self.largest_threshold / (self.means.mean() + TINY), self.shelf_life)
        return float(max(self.gaps.max(), self.economic_interval, lasts))

    # From flows to long-run figures.

    def averages(
        self, flows: Mapping[str, Array], phases: Array, weights: Array
    ) -> dict[str, Array]:
        """For each run, the weighted means of the flows and of the money that they make.

        A flow has a column for each run, and a row for each period, which has a phase and a weight.
        """

        def mean(flow: str, price: Any = None) -> Any:
            each = weights if price is None else weights * price[phases]
            # Unlike a matrix product, this adds in one order however many threads there are.
            return np.einsum("t,tr->r", each.astype(flows[flow].dtype), flows[flow]).astype(float)

        return {name: mean(name) for name in _AVERAGED_FLOWS} | {
            "ordering": mean("ordered", self.series["order_cost"]),
            "holding": mean("held", self.series["holding_cost"]),
            "spoilage": mean("spoiled", self.disposal),
            "lost_sales": mean("lost", self.series["lost_sale_cost"]),
            "revenue": mean("sold", self.series["price"]),
        }

    def long_run(self, averages: Mapping[str, Any]) -> dict[str, Any]:
        """The quantities and the cost lines of a period, from its `averages`."""
        bought, value = averages["order_quantity"], averages["order_value"]
        sold, lost, spoiled = averages["sold"], averages["lost"], averages["spoiled"]
        # In the long run all that is bought is sold or spoils. A run that ends with more or less
        # stock than it began with is charged for what it used.
        used = sold + spoiled
        unit_cost = np.where(bought > 0, value / (bought + TINY), self.usual("unit_cost"))
        lines = {"ordering": averages["ordering"], "purchasing": unit_cost * used}
        lines |= {name: averages[name] for name in ("holding", "spoilage", "lost_sales")}
        cost, lost_fraction = sum(lines.values()), lost / (sold + lost + TINY)
        return lines | {
            "cost_rate": cost,
            "revenue_rate": averages["revenue"],
            "profit_rate": averages["revenue"] - cost,
            "fill_rate": 1 - lost_fraction,
            "lost_fraction": lost_fraction,
            "spoiled_fraction": spoiled / (used + TINY),
            "average_stock": averages["stock"],
            "orders_per_time": averages["ordered"],
            "waste_units": spoiled,
        }
