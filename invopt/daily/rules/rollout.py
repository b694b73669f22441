"""Today's orders, by rollout (Bertsekas, Tsitsiklis and Wu, 1997).

A rule is tuned for its usual stock, and today's shelf or calendar may be unusual. So a few other
orders are tried in place of the rule's own. Each is followed by the rule, from today's lots over
the real forecast and calendar, on the same random demands. The best is taken if it is clearly
better, and makes no limit harder to keep.

For each arrival that can be ordered today, the choices are first each supplier's (to wait, or to
order more or less of everything) and then each item's.
"""

from __future__ import annotations

import numpy as np

from invopt.daily.rules.batches import Batch, Teams
from invopt.daily.rules.covers import CoverPlan
from invopt.daily.rules.figures import Figures
from invopt.daily.rules.levels import Settings
from invopt.daily.rules.monte_carlo import Stream, Window
from invopt.daily.rules.order_up_to import OrderUpTo
from invopt.daily.rules.shelf import Shelves
from invopt.numerics import NOISE, Array

Today = dict[int, Array]
"""By wait until the arrival: the units of each item, with a column for each candidate."""

_SCALES = np.array([0, 0.5, 0.75, 1, 1.3, 1.7])
"""Of the order that the rule would place if it were due."""
_COARSE, _FINE = np.array([0, -4, -2, -1, 1, 2, 4]), np.array([0, -1, -0.5, 0.5, 1])
"""Steps of an item's order."""
_COPIES = 8
_REPEATED = 30
"""A change must leave room in a limit even if it is made this many times as often."""


def todays_orders(batch: Batch, settings: Settings, first_guess: Today | None = None) -> Today:
    """One column of orders that can be placed."""
    rollout = _Rollout(batch, settings)
    today = dict(first_guess or {})
    for wait in batch.waits:
        if (batch.each("waits")[batch.timeline.phase(wait)] == wait).any():
            today[wait] = rollout.best_for(wait, today)
    return rollout.placed(today)[0]


class _Rollout:
    def __init__(self, batch: Batch, settings: Settings) -> None:
        self._batch, self._settings = batch, settings
        has_end = np.isfinite(batch.each("season_end")).any()
        periods = batch.forecast_periods if has_end else 0
        self._window = Window.ahead(batch, periods)
        # A rule that is tuned for the round is seldom wrong in it, so a change needs more proof.
        self._doubt: float = 1.5 if batch.timeline.prefix else 3
        runs = 32 if batch.timeline.prefix else 8 if batch.is_plain else 16
        self._demands = self._window.demands((Stream.TODAY,), _COPIES, runs, np.float32)

    def placed(self, today: Today) -> tuple[Today, Today]:
        """The orders as they can be placed, with the rule's where none is given; and its wishes."""
        batch, orders, wishes = self._batch, {}, {}
        rule = OrderUpTo(batch, self._settings, today=today)
        shelves = Shelves(batch, [item.lots for item in batch.items], 0, 1, (1, 1), float)
        shelves.open()
        for wait in batch.waits:
            if wished := rule.wishes(0, wait, shelves):
                is_alone = (batch.by_supplier.sizes == 1)[batch.by_supplier.of_item, None, None]
                full = np.maximum(wished.if_due, batch.each("least_order")[:, None, None])
                wishes[wait] = np.where(is_alone, full, np.maximum(wished.units, 0))[..., 0]
            if placed := rule.orders(0, wait, shelves):
                shelves.order(wait, placed.units)
                orders[wait] = placed.units[..., 0]
        return orders, wishes

    def best_for(self, wait: int, today: Today) -> Array:
        """The orders for one arrival."""
        batch = self._batch
        own, wished = (each[wait] for each in self.placed(today))
        is_stocked, variants = self._settings.is_stocked, self._settings.variant.astype(int)
        candidates = np.hstack([own, wished * is_stocked * _SCALES])
        best = self._best(wait, today, candidates, batch.by_supplier)

        items, arrival = np.arange(len(batch))[:, None], batch.timeline.phase(wait)
        plan = CoverPlan(*batch.plans[:, arrival, items, variants])
        step = 0.3 * plan.sd + 0.05 * (plan.lot - plan.gap_demand)
        is_called = batch.by_supplier.total(best) > 0  # No item alone calls its supplier here.
        step = np.maximum(step, batch.each("grain")[:, None]) * is_stocked * is_called
        alone = Teams([1] * len(batch))
        coarse = self._best(wait, today, np.maximum(best + step * _COARSE, 0), alone)
        if (has_moved := coarse != best).any():
            best = self._best(wait, today, np.maximum(coarse + step * has_moved * _FINE, 0), alone)
        if batch.is_linked and (best != own).any():
            best = self._best(wait, today, np.hstack([own, best]), batch.by_group)
        return best

    def _best(self, wait: int, today: Today, candidates: Array, teams: Teams) -> Array:
        """For each team, the first of its candidates unless another is clearly better."""
        batch, count = self._batch, candidates.shape[1]
        if (candidates == candidates[:, :1]).all():
            return candidates[:, :1]
        tried = today | {wait: candidates.repeat(_COPIES, 1)}
        rule = OrderUpTo(batch, self._settings, np.float32, tried)
        figures = Figures(self._window, self._window.flows(rule, self._demands, count * _COPIES))
        pooled = figures.pooled(_COPIES)

        gains = teams.total(figures.gain).reshape(len(batch), count, _COPIES)
        gains = gains - gains[:, :1]
        scores = gains.mean(2) - self._doubt * gains.std(2, ddof=1) / np.sqrt(_COPIES)
        if teams is not batch.by_group:
            rent = teams.total(pooled.rent)
            scores -= rent - rent[:, :1]
        is_harder = np.zeros_like(scores)
        for _, members, excess in pooled.excesses:
            change = excess - excess[0]
            is_harder[members] += (change > 1e3 * NOISE) & (excess + _REPEATED * change > 0)
        scores[teams.total(is_harder) > 0] = -np.inf
        scores[:, 0] = 1e-5 * np.abs(teams.total(pooled.of_items["cost_rate"])[:, 0])
        return np.take_along_axis(candidates, scores.argmax(1)[:, None], 1)
