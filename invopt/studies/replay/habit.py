"""The plain habit: order what sold on the same days last week."""

from __future__ import annotations

import math

import numpy as np

from invopt.modelling.periods import Owned
from invopt.numerics import NOISE, TINY, Array
from invopt.solving.rules.items import uncertain_item
from invopt.studies.replay.setting import Setting

_WEEKS_BACK = 4
"""A day that had no figure last week takes that of an earlier one, as after a holiday."""
_LONGEST_COVER = 56


def last_sold(sold: Array, period: int, week: int) -> float:
    """The latest figure of this period's weekday. `period` counts from 0, and lies after `sold`."""
    alike = sold[period % week :: week][-_WEEKS_BACK:]
    return float(next((units for units in alike[::-1] if units >= 0), 0.0))


class Habit:
    def __init__(self, setting: Setting) -> None:
        self._setting, self._item = setting, uncertain_item(setting.terms)
        self._covered = 0
        """The first period that its orders do not cover yet."""
        self._surplus: float | None = None
        """What was bought beyond the need, for a pack or a minimum. The next order is less."""

    def __call__(self, period: int, lots: list[Owned]) -> float:
        item, week = self._item, self._setting.week
        arrival = period - 1 + item.lead_time
        if arrival < self._covered or not item.delivers[arrival % item.phases]:
            return 0.0
        sold = self._setting.known_before(period - 1).sold

        def need(first: int, end: int) -> float:
            return sum(last_sold(sold, each, week) for each in range(first, end))

        self._covered = self._next_delivery(arrival, need(0, week) / week)
        wanted = need(arrival, int(min(self._covered, arrival + item.shelf_life)))
        kept = sum(lot.units for lot in lots if lot.expires >= item.lead_time)
        if self._surplus is None:  # It does not order on top of a large lot that it takes over.
            is_lumpy = item.usual("order_cost") or item.least_order > wanted
            self._surplus = max(kept - need(period - 1, arrival), 0) if is_lumpy else 0.0
        wanted -= min(self._surplus, kept)
        units = self._allowed(wanted, kept)
        self._surplus = max(units - wanted, 0)
        return units

    def _next_delivery(self, arrival: int, rate: float) -> int:
        """Where an order has a fee, it skips the deliveries within the economic order interval."""
        item = self._item
        interval = math.sqrt(2 * item.usual("order_cost") / (item.keeping * rate + TINY))
        latest = arrival + round(min(interval, item.shelf_life, _LONGEST_COVER))
        if rate:
            latest = int(min(latest, arrival + item.most_order / rate))
            latest = int(min(latest, arrival + item.most_stock / rate))
        following = arrival + int(item.gaps[arrival % item.phases])
        while rate and (later := following + int(item.gaps[following % item.phases])) <= latest:
            following = later
        return following

    def _allowed(self, wanted: float, kept: float) -> float:
        """Rounded up if the rest keeps until the next order, and otherwise to the nearest."""
        item = self._item
        keeps = item.shelf_life > 1
        if wanted <= NOISE or (not keeps and wanted < item.least_order / 2):
            return 0.0
        units = item.in_packs(wanted, np.ceil if keeps else np.rint)
        units = min(max(units, item.least_order), item.room(kept))
        return float(units) if units >= item.least_order * (1 - NOISE) else 0.0
