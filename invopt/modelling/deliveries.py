"""When an order can arrive, and the last period in which it can be placed.

Periods count from 1. The calendar has no end, so a reorder rule may ask it beyond the plan.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

_EVERY_DAY = frozenset(range(7))


@dataclass(frozen=True)
class DeliveryCalendar:
    """Weekdays count from Monday, which is 0."""

    lead_time: int = 0
    counts_working_days: bool = False
    """Whether the lead time counts only the periods in which an order can be placed."""
    first_weekday: int = 0
    order_days: frozenset[int] = _EVERY_DAY
    delivery_days: frozenset[int] = _EVERY_DAY
    closed: frozenset[int] = frozenset()
    """The periods with no order and no delivery."""

    def takes_orders(self, period: int) -> bool:
        return self._is_open(period, self.order_days)

    def order_by(self, arrival: int) -> int | None:
        """The last period in which to order for this one. None if nothing can arrive in it.

        It is below 1 if the order would have had to be placed before the plan.
        """
        if not self._is_open(arrival, self.delivery_days):
            return None
        if not self.counts_working_days:
            return self._last_order_day(arrival - self.lead_time)
        period = self._last_order_day(arrival)
        for _ in range(self.lead_time):
            period = self._last_order_day(period - 1)
        return period

    def can_arrive(self, period: int) -> bool:
        """Whether an order that is placed within the plan can arrive in this period."""
        return (self.order_by(period) or 0) >= 1

    def arrivals_of(self, period: int) -> list[int]:
        """The periods for which this one is the last in which to order."""
        arrivals, arrival = [], period + self.lead_time
        while (last := self.order_by(arrival)) is None or last <= period:
            if last == period:
                arrivals.append(arrival)
            arrival += 1
        return arrivals

    def obstacles(self, periods: range) -> list[str]:
        """The parameters that keep orders from arriving in these periods, where none can.

        If leaving out any one of them would let an order in, only such are named.
        """
        without = {
            "order_days": replace(self, order_days=_EVERY_DAY),
            "delivery_days": replace(self, delivery_days=_EVERY_DAY),
            "closed_dates": replace(self, closed=frozenset()),
        }
        alone = [name for name, each in without.items() if any(map(each.can_arrive, periods))]
        return alone or [name for name, each in without.items() if each != self]

    def _is_open(self, period: int, weekdays: frozenset[int]) -> bool:
        return (self.first_weekday + period - 1) % 7 in weekdays and period not in self.closed

    def _last_order_day(self, period: int) -> int:
        while not self.takes_orders(period):
            period -= 1
        return period
