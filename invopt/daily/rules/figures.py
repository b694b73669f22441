"""From simulated flows to profit, waste, fill rate and the slack of each limit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from invopt.daily.rules.limits import Given, Limit, share_broken
from invopt.daily.rules.monte_carlo import Flows, Window
from invopt.numerics import TINY, Array

COST_LINES = ("ordering", "purchasing", "holding", "spoilage", "lost_sales")


class Figures:
    """Those of one period on average, with a row for each item and a column for each copy."""

    def __init__(self, window: Window, flows: Flows) -> None:
        self.window, self._batch = window, window.batch
        self.flows = {name: values[: len(window)] for name, values in flows.items()}

    def mean(self, flow: str, price: str = "") -> Array:
        """Of a flow, or of the money that it makes."""
        weights = self.window.weights
        if price:
            weights = weights * self._batch.each(price)[self.window.phases]
        return np.asarray((weights[..., None] * self.flows[flow]).sum(0))

    @cached_property
    def _money(self) -> dict[str, Array]:
        """All but the goods."""
        return {
            "ordering": self.mean("ordered", "order_cost"),
            "holding": self.mean("held", "holding_cost"),
            "spoilage": self.mean("spoiled", "disposal"),
            "lost_sales": self.mean("lost", "lost_sale_cost"),
        }

    @cached_property
    def of_items(self) -> dict[str, Array]:
        """Goods are charged when they are sold or spoil, at the mean price that was paid."""
        sold, lost, spoiled, bought = map(self.mean, ("sold", "lost", "spoiled", "order_quantity"))
        listed = (self.window.weights * self._batch.each("unit_cost")[self.window.phases]).sum(0)
        paid = np.where(bought > 0, self.mean("order_value") / (bought + TINY), listed[:, None])
        lines = self._money | {"purchasing": paid * (sold + spoiled)}
        cost, revenue = sum(lines.values()), self.mean("sold", "price")
        lost_fraction = lost / (sold + lost + TINY)
        return {name: lines[name] for name in COST_LINES} | {
            "cost_rate": cost,
            "revenue_rate": revenue,
            "profit_rate": revenue - cost,
            "fill_rate": 1 - lost_fraction,
            "lost_fraction": lost_fraction,
            "spoiled_fraction": spoiled / (sold + spoiled + TINY),
            "average_stock": self.mean("stock"),
            "orders_per_time": self.mean("ordered"),
            "waste_units": spoiled,
        }

    @cached_property
    def of_suppliers(self) -> dict[str, Array]:
        """A row for each supplier, over the periods of its item that can arrive first."""
        firsts, teams = self._batch.each("first_arrival"), self._batch.by_supplier.slices
        earliest = [members.start + firsts[members].argmin() for members in teams]
        deliveries = self.window.weights[:, earliest, None] * self.flows["deliveries"]
        fees = self._batch.fees[self.window.phases, :, None]
        return {"orders_per_time": deliveries.sum(0), "cost_rate": (fees * deliveries).sum(0)}

    @cached_property
    def gain(self) -> Array:
        """The profit by which rules are compared. A supplier's items bear its fees alike.

        From today, the price paid must not revalue the stock on hand. So stock is worth its least
        price, and whatever is paid above that is charged at once.
        """
        profit = self.of_items["profit_rate"]
        if self.window.is_from_today:
            added = self.mean("order_quantity") - self.mean("sold") - self.mean("spoiled")
            goods = self.mean("order_value") - self._batch.each("least_unit_cost")[:, None] * added
            profit = profit + self.of_items["purchasing"] - goods
        teams = self._batch.by_supplier
        return np.asarray(
            profit - (self.of_suppliers["cost_rate"] / teams.sizes[:, None])[teams.of_item]
        )

    # Limits.

    def sides(self, limit: Limit, members: slice) -> tuple[Array, Array]:
        """Each member's part of the left side, and the right side; by period or phase, and copy."""
        phases, by_period = self._by_period(members) if limit.is_by_period else ([0], {})

        def value_of(member: int, name: str) -> Any:
            if name in by_period:
                return by_period[name][:, member]
            if name in self.of_items and name not in limit.given[member]:
                return self.of_items[name][members.start + member]
            if name not in limit.given[member]:
                return self._total(name, members.start + member, limit.given[member])
            value = limit.given[member][name]
            return value[phases, None] if np.ndim(value) else value

        used, most = limit.parts(value_of)
        shape = (len(phases), self.flows["sold"].shape[-1])
        return np.array([np.broadcast_to(each, shape) for each in used]), np.broadcast_to(
            most, shape
        )

    def _total(self, name: str, place: int, given: Given) -> Array:
        """The `cost`, `revenue` or `objective` over the item's number of periods."""
        if name == "objective":
            name = "profit" if given["is priced"] else "cost"
        return np.asarray(given["number of periods"] * self.of_items[f"{name}_rate"][place])

    def _by_period(self, members: slice) -> tuple[Array, Mapping[str, Array]]:
        """The expected flows in each period that an order can reach, or each phase of the round."""
        window, size = self.window, self._batch.timeline.round
        weights = window.weights[:, members].min(1)
        flows = {
            name: values[:, members] for name, values in self.flows.items() if name != "deliveries"
        }
        times = np.flatnonzero(weights)
        if window.is_from_today:
            items = self._batch.items[members]
            times = times[times >= max(item.first_arrival for item in items)]
            if self._batch.forecast_periods:
                times = times[times < max(item.judged_times.stop for item in items)]
            times = times if len(times) else np.array([len(window) - 1])
            return window.phases[times], {name: values[times] for name, values in flows.items()}
        shares = size * weights[times, None, None]
        return window.phases[times[:size]], {
            name: (shares * values[times]).reshape(-1, size, *values.shape[1:]).sum(0)
            for name, values in flows.items()
        }

    @cached_property
    def excesses(self) -> list[tuple[Limit, slice, Array]]:
        """Each limit that is no cap, its members, and the share by which each copy breaks it."""
        found = []
        for limit, members in self._batch.limits:
            if not limit.is_cap:
                used, most = self.sides(limit, members)
                found.append((limit, members, share_broken(used.sum(0), most).max(0)))
        return found

    @cached_property
    def rent(self) -> Array:
        """What each item owes for its use of the shared limits, but for a constant.

        A unit costs what the items gain by it on average, across the copies. So room goes from
        those that gain less by it to those that gain more: a projected gradient.
        """
        shared = [self.sides(*each)[0].mean(1) for each in self._batch.limits if each[0].is_shared]
        if not shared:
            return np.zeros_like(self.gain)
        usage = np.nan_to_num(shared, posinf=0, neginf=0)
        usage -= usage.mean(2, keepdims=True)
        prices = np.linalg.lstsq(usage.reshape(len(usage), -1).T, self.gain.ravel(), rcond=1e-6)[0]
        return np.asarray(np.tensordot(np.maximum(prices, 0), usage, 1))

    # Means of copies.

    def pooled(self, size: int) -> Figures:
        """With each run of so many copies as one."""
        flows = {
            name: each.reshape(*each.shape[:2], -1, size).mean(-1)
            for name, each in self.flows.items()
        }
        return Figures(self.window, flows)

    def jackknifed(self, size: int) -> Figures:
        """With each copy replaced by the mean of the others in its run of so many."""
        flows = {}
        for name, each in self.flows.items():
            runs = each.reshape(*each.shape[:2], -1, size)
            flows[name] = ((runs.sum(-1, keepdims=True) - runs) / (size - 1)).reshape(each.shape)
        return Figures(self.window, flows)


def standard_errors(jackknifed: Array, size: int) -> Array:
    """Of each run of so many copies. The jackknife suits ratios, such as the fill rate, too."""
    return np.asarray(
        jackknifed.reshape(*jackknifed.shape[:-1], -1, size).std(-1) * np.sqrt(size - 1)
    )
