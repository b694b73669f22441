"""A dated item: its price list and shelf, its numbers for each period, and its lots.

A *lot* is what one delivery brings. An *age class* is a set of lots that customers take at the same
turn and that decay alike, so that nothing tells them apart.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from invopt.modelling.deliveries import DeliveryCalendar
from invopt.modelling.period_dates import DAYS_EACH, PeriodDates
from invopt.numerics import JUST_BELOW, NOISE

FLOWS = (
    "ordered", "order_quantity", "order_value", "peak_stock", "sold", "lost", "held", "spoiled",
    "stock",
)  # fmt: skip
"""The variables of each period. `ordered` is 0 or 1, and `held` is what pays for the night."""

SAME_SURVIVAL = NOISE**1.5
"""Two ages decay alike if the shares that survive a night differ by less than this."""

_LEAST_KEPT = 1e-3
"""No order is made so large that it still meets a demand after more than this has decayed."""
_SHORTEST_WINDOW, _LONGEST_WINDOW = 7, 100
"""The least and the most periods for which a lot without a date is followed on its own."""


class Owned(NamedTuple):
    """A lot as a reorder rule sees it. Its times count from today, which is 0."""

    units: float
    arrives: int
    expires: float
    """Its last period of sale."""


class Lot(NamedTuple):
    """A lot as a plan sees it. Its times are periods of the plan."""

    name: str
    periods: range
    """Those in which the model follows it."""
    expires: float
    """Its last period of sale."""
    born: int
    """The period in which its age was 0."""
    quantity: float
    """For a new order, the most that it can be."""
    is_new: bool = False
    """Whether it is an order that the plan decides."""

    def owned_in(self, period: int) -> Owned:
        return Owned(self.quantity, max(self.periods[0] - period, 0), self.expires - period)


class Tier(NamedTuple):
    """An order of `least` to `most` units costs base + unit_cost · units."""

    least: float
    most: float
    base: float
    unit_cost: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ItemTerms:
    """What holds in every period: how the item sells, what may be ordered, and at what price.

    A plan's `Periods` and a reorder rule's `UncertainItem` each add a calendar of demand and costs.
    Units may be numbers or arrays. A `list_cost` is the unit cost below the first break.
    """

    lead_time: int
    shelf_life: float
    """The periods in which a lot can be sold, so without min_remaining_life. It may be infinite."""
    sells_freshest: bool
    """Last in, first out (LIFO). Otherwise the lot that expires first is sold first (FIFO)."""
    pack: float
    """Orders are multiples of this, or any amount if it is 0."""
    least_order: float
    """An order is nothing, or at least this."""
    breaks: Sequence[tuple[float, float]]
    """Quantity discounts: each is a quantity, and the unit cost from there on."""
    is_incremental: bool
    """Whether a break's cost is only for the units beyond it, and not for all units."""

    @property
    def largest_threshold(self) -> float:
        """The most that the minimum or a break can make it worth ordering, whatever the demand."""
        return max([self.least_order, *(start for start, _ in self.breaks)])

    def in_packs(self, units: Any, rounding: Any = np.rint) -> Any:
        """The units, rounded to whole packs by `np.rint`, `np.floor` or `np.ceil`."""
        if not self.pack:
            return units
        slack = {np.floor: NOISE, np.ceil: -NOISE}.get(rounding, 0)
        return self.pack * rounding(units / self.pack + slack)

    def minimum_or_nothing(self, units: float) -> float:
        """An order below the minimum is rounded to the nearer of the two."""
        return max(units, self.least_order) if units >= self.least_order / 2 else 0.0

    def value_of(self, units: Any, list_cost: Any) -> Any:
        """What the goods of orders of these sizes cost."""
        value, before = units * list_cost, list_cost
        for start, cost in self.breaks:
            reached = units >= start * (1 - NOISE)
            if self.is_incremental:
                value, before = value + reached * (units - start) * (cost - before), cost
            else:
                value = np.where(reached, units * cost, value)
        return value

    def tiers_up_to(self, largest: float, list_cost: float) -> list[Tier]:
        """The linear pieces of `value_of`, for a MILP. Those with no possible order are omitted."""
        steps = [(0.0, list_cost), *self.breaks, (largest, 0)]
        tiers, base = [], 0.0
        for (start, cost), (end, next_cost) in pairwise(steps):
            least, most = max(start, self.least_order), end
            if end < largest and not self.is_incremental:
                most = end * JUST_BELOW
                if self.pack:
                    most = self.pack * math.floor(most / self.pack)
            if least <= most:
                tiers.append(Tier(least, most, base, cost))
            if self.is_incremental:
                base += (cost - next_cost) * end
        return tiers


@dataclass(frozen=True, kw_only=True)
class Periods(ItemTerms):
    """An item over a finite plan. Periods count from 1, and each mapping has an entry for each."""

    demand: Mapping[int, Any]
    """Numbers; or in a block, expressions of the host."""
    most_demand: Mapping[int, float]
    series: Mapping[str, Mapping[int, float]]
    """The costs and the price. `holding_cost` includes what holding_rate adds."""
    is_priced: bool
    may_lose: bool
    """Whether sales may be lost. Otherwise all demand must be served."""
    calendar: DeliveryCalendar
    deliveries: Sequence[int]
    """The periods in which a new order can arrive."""
    given_lots: Sequence[Lot]
    """Those on hand or on their way when the plan starts."""
    survival: Callable[[int], float]
    """The share of a lot that survives the night after it has this age."""
    start: date | None
    time_unit: str
    remaining_life: int = 0
    """The min_remaining_life. `shelf_life` and each lot's `expires` allow for it already."""
    reserve: float = 0
    """How much more than it can sell an order may be, because a constraint or a host may ask."""

    @cached_property
    def periods(self) -> range:
        return range(1, len(self.demand) + 1)

    def date_of(self, period: int) -> date | None:
        if self.start is None:
            return None
        return PeriodDates(self.start, self.time_unit).first_day(period)

    @property
    def days_each(self) -> int:
        """The usual days in a period, if the plan has dates."""
        return DAYS_EACH.get(self.time_unit, 1)

    # Costs, and how long it can pay to keep stock.

    @cached_property
    def unit_costs(self) -> list[float]:
        """All that a unit can cost, in any period and tier."""
        return [*self.series["unit_cost"].values(), *(cost for _, cost in self.breaks)]

    @property
    def waste_may_pay(self) -> bool:
        return max(self.series["salvage_value"].values()) > min(self.unit_costs)

    def _mean(self, name: str) -> float:
        return sum(self.series[name].values()) / len(self.periods)

    @cached_property
    def keeping_rate(self) -> float:
        """Roughly what it costs to keep one period's demand for one period."""
        each = self._mean("holding_cost") + (1 - self.survival(1)) * self._mean("unit_cost")
        return each * sum(self.most_demand.values()) / len(self.periods)

    @cached_property
    def window(self) -> int:
        """So many periods that ordering again is cheaper than keeping stock for longer.

        It is 2.5 economic order intervals, and the longest wait for a delivery.
        """
        rate = self.keeping_rate
        interval = math.sqrt(2 * self._mean("order_cost") / rate) if rate else 0
        days = [*self.deliveries, len(self.periods) + 1]
        wait = max((following - day for day, following in pairwise(days)), default=0)
        return math.ceil(min(max(2.5 * interval, _SHORTEST_WINDOW), _LONGEST_WINDOW)) + wait

    # The bounds of the MILP's variables.

    @cached_property
    def largest_order(self) -> dict[int, float]:
        """The big M of each delivery: all that it could sell or be asked for, and a little more."""
        threshold, largest = self.largest_threshold, {}
        for first in self.deliveries:
            need, share = 0.0, 1.0
            for period in range(first, int(min(first + self.shelf_life, self.periods.stop))):
                need += self.most_demand[period] / max(share, _LEAST_KEPT)
                share *= self.survival(period - first)
            most = 1.01 * max(need, threshold) + self.reserve + 1
            largest[first] = self.pack * (math.ceil(most / self.pack) + 1) if self.pack else most
        return largest

    def most_of(self, flow: str) -> float:
        """An upper bound on one of the `FLOWS`, in any period."""
        if flow == "ordered":
            return 1
        if flow == "lost" and not self.may_lose:
            return 0
        units = sum(self.largest_order.values()) + sum(lot.quantity for lot in self.given_lots)
        units += max(self.most_demand.values())
        return units * max(self.unit_costs) if flow == "order_value" else units

    def tiers(self, period: int) -> list[Tier]:
        """The price list for an order that arrives in this period. It is empty if none can."""
        if period not in self.largest_order:
            return []
        return self.tiers_up_to(self.largest_order[period], self.series["unit_cost"][period])

    # The lots.

    @cached_property
    def ages_alike(self) -> bool:
        """Whether decay is the same at every age."""
        oldest = len(self.periods) + max((1 - lot.born for lot in self.given_lots), default=0)
        ages = range(int(min(oldest, self.shelf_life)))
        return all(abs(self.survival(age) - self.survival(0)) < SAME_SURVIVAL for age in ages)

    @cached_property
    def _is_pooled(self) -> bool:
        """Whether orders join one last lot after the `window`, which keeps a long MILP small.

        That loses nothing where lots never expire and decay alike.
        """
        count = len(self.periods)
        return self.shelf_life > count and self.ages_alike and self.window < count

    def expiry_of_order(self, arrival: int) -> float:
        """Its last period of sale. A shelf life that is longer than the plan counts as endless."""
        return arrival + self.shelf_life - 1 if self.shelf_life <= len(self.periods) else math.inf

    @cached_property
    def lots(self) -> list[Lot]:
        """The given lots, one for each possible order, and perhaps the pool of older orders."""
        count, lots = len(self.periods), list(self.given_lots)
        for first in self.deliveries:
            expires = self.expiry_of_order(first)
            last = min(expires, count, first + self.window - 1 if self._is_pooled else count)
            periods, most = range(first, int(last) + 1), self.largest_order[first]
            lots.append(Lot(f"order {first}", periods, expires, first, most, is_new=True))
        if self._is_pooled:
            lots.append(Lot("older orders", self.periods, math.inf, 1, 0))
        return lots

    def shelf(self, period: int) -> list[Lot]:
        """The lots that can be on the shelf in this period."""
        return self._shelves[period]

    @cached_property
    def _shelves(self) -> dict[int, list[Lot]]:
        shelves = defaultdict(list)
        for lot in self.lots:
            for period in lot.periods:
                shelves[period].append(lot)
        return shelves

    def kept(self, lot: Lot, period: int) -> float:
        """The share of the lot's unsold stock that is still there after this period's night."""
        return self.survival(period - lot.born) if period < lot.expires else 0

    def sources(self, lot: Lot, period: int) -> list[Lot]:
        """The lots whose stock of the night before is this lot's now."""
        sources = [lot] if period > lot.periods[0] else []
        if self._is_pooled and lot is self.lots[-1]:
            yesterday = self.shelf(period - 1)
            sources += [each for each in yesterday if each.is_new and each.periods.stop == period]
        return sources

    def turn(self, expires: float, born: int) -> tuple[float, float]:
        """The key of a lot's age class. Customers take the class with the least key first."""
        sign = -1 if self.sells_freshest else 1
        return sign * expires, 0 if self.ages_alike else sign * born

    def queue(self, period: int) -> list[list[Lot]]:
        """The shelf's age classes, in the order in which customers take them."""

        def turn(lot: Lot) -> tuple[float, float]:
            return self.turn(lot.expires, lot.born)

        lots = self.shelf(period)
        if self._is_pooled:
            pool = lots[-1]._replace(quantity=max(self.largest_order.values(), default=0))
            lots = [*lots[:-1], pool]
        return [list(age_class) for _, age_class in groupby(sorted(lots, key=turn), turn)]
