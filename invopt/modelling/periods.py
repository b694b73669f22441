"""A dated item as numbers for each period, and the lots that can be on its shelf."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from invopt.numerics import JUST_BELOW, NOISE

FLOWS = (
    "ordered", "order_quantity", "order_value", "peak_stock", "sold", "lost", "held", "spoiled",
    "stock",
)  # fmt: skip
"""The variables of each period. `ordered` is 0 or 1, and `held` is what pays for the night."""

_LEAST_KEPT = 1e-3
"""No order is made so large that it still meets a demand after more than this has decayed."""
_WINDOW = (7, 100)
"""The least and the most periods for which a lot without a date is followed on its own."""


class Owned(NamedTuple):
    """A lot as a reorder rule sees it. Its times count from today, which is 0."""

    units: float
    arrives: int
    expires: float
    """Its last period of sale."""


class Lot(NamedTuple):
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

    def owned_in(self, period: int) -> Owned:
        return Owned(self.quantity, max(self.periods[0] - period, 0), self.expires - period)


class Tier(NamedTuple):
    """An order of `least` to `most` units costs base + unit_cost · units."""

    least: float
    most: float
    base: float
    unit_cost: float


@dataclass(frozen=True)
class Periods:
    """Periods count from 1, and each mapping has an entry for every one."""

    demand: Mapping[int, Any]
    """Numbers; or in a block, expressions of the host."""
    most_demand: Mapping[int, float]
    series: Mapping[str, Mapping[int, float]]
    """The costs and the price. `holding_cost` includes what holding_rate adds."""
    is_priced: bool
    may_lose: bool
    deliveries: Sequence[int]
    """The periods in which a new order can arrive."""
    given_lots: Sequence[Lot]
    shelf_life: float
    lead_time: int
    sells_freshest: bool
    pack: float
    least_order: float
    breaks: Sequence[tuple[float, float]]
    is_incremental: bool
    survival: Callable[[int], float]
    """The share of a lot that survives the night after it has this age."""
    start: date | None
    days_each: int
    reserve: float = 0
    """A quantity that rules or a host may ask for, beyond what can be sold."""

    @cached_property
    def periods(self) -> range:
        return range(1, len(self.demand) + 1)

    def date_of(self, period: int) -> date | None:
        return self.start and self.start + timedelta(self.days_each * (period - 1))

    @cached_property
    def ages_alike(self) -> bool:
        """Whether decay is the same at every age."""
        oldest = len(self.periods) + max((1 - lot.born for lot in self.given_lots), default=0)
        ages = range(int(min(oldest, self.shelf_life)))
        return all(abs(self.survival(age) - self.survival(0)) < NOISE**1.5 for age in ages)

    def kept(self, lot: Lot, period: int) -> float:
        return self.survival(period - lot.born) if period < lot.expires else 0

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
        """Long enough that ordering again is cheaper than keeping stock for longer."""
        rate = self.keeping_rate
        cycle = math.sqrt(2 * self._mean("order_cost") / rate) if rate else 0
        gap = max(
            (b - a for a, b in pairwise([*self.deliveries, len(self.periods) + 1])), default=0
        )
        return math.ceil(min(max(2.5 * cycle, _WINDOW[0]), _WINDOW[1])) + gap

    @cached_property
    def largest_order(self) -> dict[int, float]:
        """For each delivery: all that it could sell, and the most that anything else asks for."""
        asked = max([self.least_order, *(start for start, _ in self.breaks)])
        largest = {}
        for first in self.deliveries:
            need, share = 0.0, 1.0
            for period in range(first, int(min(first + self.shelf_life, self.periods.stop))):
                need += self.most_demand[period] / max(share, _LEAST_KEPT)
                share *= self.survival(period - first)
            most = 1.01 * max(need, asked) + self.reserve + 1
            largest[first] = self.pack * (math.ceil(most / self.pack) + 1) if self.pack else most
        return largest

    def most_of(self, flow: str) -> float:
        if flow == "ordered":
            return 1
        if flow == "lost" and not self.may_lose:
            return 0
        units = sum(self.largest_order.values()) + sum(lot.quantity for lot in self.given_lots)
        dearest = max(self.unit_costs)
        return (units + max(self.most_demand.values())) * (dearest if flow == "order_value" else 1)

    def tiers(self, period: int) -> list[Tier]:
        if period not in self.largest_order:
            return []
        steps, tiers, base = [(0.0, self.series["unit_cost"][period]), *self.breaks], [], 0.0
        for (start, cost), (end, after) in pairwise([*steps, (self.largest_order[period], 0)]):
            least, most = max(start, self.least_order), end
            if end < self.largest_order[period] and not self.is_incremental:
                most = end * JUST_BELOW
                most = self.pack * math.floor(most / self.pack) if self.pack else most
            tiers += [Tier(least, most, base, cost)] * (least <= most)
            base += (cost - after) * end * self.is_incremental
        return tiers

    @cached_property
    def _is_pooled(self) -> bool:
        """Lots that never expire and decay alike need not be told apart for ever."""
        count = len(self.periods)
        return self.shelf_life > count and self.ages_alike and self.window < count

    @cached_property
    def lots(self) -> list[Lot]:
        count, lots = len(self.periods), list(self.given_lots)
        for first in self.deliveries:
            expires = first + self.shelf_life - 1 if self.shelf_life <= count else math.inf
            last = min(expires, count, first + self.window - 1 if self._is_pooled else count)
            periods, most = range(first, int(last) + 1), self.largest_order[first]
            lots.append(Lot(f"order {first}", periods, expires, first, most, is_new=True))
        if self._is_pooled:
            lots.append(Lot("older orders", self.periods, math.inf, 1, 0))
        return lots

    def shelf(self, period: int) -> list[Lot]:
        return self._shelves[period]

    @cached_property
    def _shelves(self) -> dict[int, list[Lot]]:
        shelves = defaultdict(list)
        for lot in self.lots:
            for period in lot.periods:
                shelves[period].append(lot)
        return shelves

    def sources(self, lot: Lot, period: int) -> list[Lot]:
        """The lots whose stock of the night before is this lot's now."""
        own = [lot] * (period > lot.periods[0])
        if not self._is_pooled or lot is not self.lots[-1]:
            return own
        return own + [e for e in self.shelf(period - 1) if e.is_new and e.periods.stop == period]

    def turn(self, expires: float, born: int) -> tuple[float, float]:
        """Customers take the lot with the least turn first. Lots with the same one are alike."""
        sign = -1 if self.sells_freshest else 1
        return sign * expires, 0 if self.ages_alike else sign * born

    def queue(self, period: int) -> list[list[Lot]]:
        def turn(lot: Lot) -> tuple[float, float]:
            return self.turn(lot.expires, lot.born)

        lots = self.shelf(period)
        if self._is_pooled:
            lots = [
                *lots[:-1],
                lots[-1]._replace(quantity=max(self.largest_order.values(), default=0)),
            ]
        return [list(alike) for _, alike in groupby(sorted(lots, key=turn), turn)]
