"""Monte Carlo simulation of a batch's rules, with its suppliers' fees and its shared limits.

In each period a run takes its deliveries, orders, sells, writes off and decays. A `Window` says
where the runs start, and how much each period counts:

- For a steady demand, runs start empty in the round, and count after a warm-up.
- Otherwise they start from today's lots, and count over the forecast.

Demands are a Latin hypercube sample within each copy, so copies are independent, and 95 % intervals
come from the jackknife over them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from invopt.daily.rules.batches import Batch
from invopt.daily.rules.order_sizes import Orders
from invopt.daily.rules.shelf import Day, Shelves
from invopt.numerics import ROUNDING, Array

Flows = dict[str, Array]
"""Means over the runs, by time, item and copy. `deliveries` is by supplier in place of item."""


class Stream(IntEnum):
    """Of random numbers, so that no policy is measured on the demands that chose it."""

    TUNING, TODAY, MEASURING = range(3)


class Policy(Protocol):
    dtype: Any
    """The precision in which it works."""

    def orders(self, time: int, wait: int, shelves: Shelves) -> Orders | None:
        """Those that are placed at this time, to arrive in so many periods. None if none can be."""


@dataclass(frozen=True, eq=False)
class Window:
    batch: Batch
    weights: Array
    """By time and item. Each item's add up to 1."""
    is_from_today: bool
    delay: int = 0
    """In the round, the periods from today's weekday to its first."""

    @classmethod
    def long_run(cls, batch: Batch, intervals: float, delay: int = 0) -> Window:
        """So many intervals between orders, as a Hann window of whole rounds.

        As its weights rise and fall, it matters little where between two orders a run ends.
        """
        (interval, memory), size = batch.pace, batch.timeline.round
        length = size * max(math.ceil(intervals * interval / size), 2)
        # Deliveries take a while to settle on their best weekdays.
        warm_up = memory + max(batch.waits, default=0) + int((intervals - 4) / 2 * interval)
        hann = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
        weights = np.append(np.zeros(warm_up), hann / hann.sum())
        return cls(batch, np.tile(weights[:, None], len(batch)), is_from_today=False, delay=delay)

    @classmethod
    def forecast(cls, batch: Batch) -> Window:
        """From the first period that each item's orders can reach, to the end of the forecast."""
        first, ends = np.array([(i.judged_times.start, i.judged_times.stop) for i in batch.items]).T
        lasts = ends - 1 + np.isfinite(batch.each("season_end"))  # The write-off counts too.
        times = np.arange(lasts.max() + 1)[:, None]
        return cls(
            batch, ((times >= first) & (times <= lasts)) / (ends - first), is_from_today=True
        )

    @classmethod
    def ahead(cls, batch: Batch, periods: int) -> Window:
        """So many periods from today and all that their orders bring, fading out smoothly."""
        interval, memory = batch.pace
        fading = np.cos(np.pi / 2 * (np.arange(3 * interval) + 0.5) / (3 * interval)) ** 2
        weights = np.append(np.ones(periods + memory), fading)
        end = max(batch.each("season_end").max() + 1, periods)
        weights = weights[: int(min(end, len(weights)))]
        return cls(batch, np.tile(weights[:, None] / weights.sum(), len(batch)), is_from_today=True)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def start(self) -> int:
        prefix, size = self.batch.timeline.prefix, self.batch.timeline.round
        return 0 if self.is_from_today else size * math.ceil(prefix / size) + self.delay

    @cached_property
    def phases(self) -> Array:
        return self.batch.timeline.phases_of(self.start + np.arange(len(self)))

    def demands(self, stream: tuple[int, ...], copies: int, runs: int, dtype: Any) -> Array:
        """By time, item, copy and run. Each item has its own numbers in each stream."""
        demands = np.empty((len(self), len(self.batch), copies, runs), dtype)
        times = [np.flatnonzero(self.phases == phase) for phase in np.unique(self.phases)]
        for place, item in enumerate(self.batch.items):
            # Two generators, so that the first periods do not depend on how many follow.
            within, shuffle = (np.random.default_rng([item.seed, *stream, k]) for k in range(2))
            draws = (np.arange(runs) + within.random((len(self), copies, runs))) / runs
            np.clip(draws, ROUNDING, 1 - ROUNDING, out=draws)
            for alike in times:
                draws[alike] = item.demand[self.phases[alike[0]]].quantile(draws[alike])
            demands[:, place] = shuffle.permuted(draws, axis=2)
        return demands

    def flows(
        self,
        policy: Policy,
        demands: Array,
        copies: int,
        watch: Callable[[Period], None] | None = None,
    ) -> Flows:
        """Follow the policy. If it has more copies than the demands, those are taken in turn."""
        batch, dtype, runs = self.batch, demands.dtype, demands.shape[-1]
        lots = [item.lots if self.is_from_today else () for item in batch.items]
        shelves = Shelves(batch, lots, self.start, len(self), (copies, runs), dtype)
        length = len(self) + max(batch.waits, default=0)
        sums: Flows = defaultdict(lambda: np.zeros((length, len(batch), copies)))
        sums["deliveries"] = np.zeros((length, len(batch.suppliers), copies))
        arriving: dict[int, list[Orders]] = defaultdict(list)
        is_counted = np.append(self.weights.any(1) | self.is_from_today, np.ones(length, bool))

        def note(time: int, **flows: Array | None) -> None:
            for name, values in flows.items():
                if values is not None and is_counted[time]:
                    sums[name][time] += np.einsum("icr->ic", values.astype(dtype, copy=False))

        for time, demand in enumerate(demands):
            shelves.open()
            for wait in batch.waits:
                if (orders := policy.orders(self.start + time, wait, shelves)) is None:
                    continue
                shelves.order(wait, orders.units)
                units, value, is_delivery = orders
                note(
                    time + wait,
                    ordered=units > 0,
                    order_quantity=units,
                    order_value=value,
                    deliveries=is_delivery,
                )
                if watch:
                    arriving[time + wait].append(orders)
            if 1 < demand.shape[1] < copies:
                demand = np.tile(demand, (1, copies // demand.shape[1], 1))
            day = shelves.close(demand)
            note(
                time,
                lost=demand - day.sold,
                sold=day.sold,
                expired=day.expired,
                held=day.held,
                stock=day.stock if shelves.decays else None,
            )
            if watch:
                watch(Period(time, arriving.pop(time, []), demand, day))

        names = (
            "ordered",
            "order_quantity",
            "order_value",
            "deliveries",
            "lost",
            "sold",
            "expired",
            "held",
        )
        flows = {name: sums[name][: len(self)] / runs for name in names}
        flows["stock"] = sums["stock"][: len(self)] / runs if shelves.decays else flows["held"]
        flows["peak_stock"] = flows["sold"] + flows["expired"] + flows["held"]
        flows["spoiled"] = flows.pop("expired") + (flows["held"] - flows["stock"])
        return flows


class Period(NamedTuple):
    """What happened in one period of every run."""

    time: int
    arrivals: list[Orders]
    demand: Array
    day: Day
