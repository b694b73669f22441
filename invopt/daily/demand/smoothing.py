"""Exponential smoothing of many products' sales at once, one period at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from invopt.daily.demand.events import EVE, HOLIDAY, EventCalendar
from invopt.numerics import TINY, Array

_ALPHAS = np.array([0.01, 0.05, 0.1, 0.2, 0.35, 0.6])[:, None]
_LAGS = (1, 3, 7, 14)
_KEPT_LOSS, _KEPT_SCATTER, _KEPT_FACTOR, _KEPT_EVENT = 0.99, 0.98, 0.95, 0.98
_SHARPNESS = 100
_SHRINKAGE, _EVENT_SHRINKAGE = 5, 3
_FIRST_SCATTER = 0.3
_PRIOR_PERIODS, _FIRST_PERIODS = 7, 3
_OFF_SALE, _FEWEST_ZEROS = 12, 5
_REFERENCE = 2
_CAP = 6
_POWER = 1.0


class Prior(NamedTuple):
    """A product's demand as the user gave it. It counts as much as a week of records."""

    mean: float
    """In a period with the factor 1."""
    sd: float | None = None
    """Likewise."""
    pattern: Sequence[float] | None = None
    """Seven factors, from Monday on."""


class _Factor:
    """Sales over what was expected without the factor: a ratio of two discounted sums."""

    def __init__(self, shape: int | tuple[int, int]) -> None:
        self.sold, self.expected = np.zeros(shape), np.zeros(shape)

    def value(self, usual: Array | float, weight: Array) -> Array:
        return np.asarray((self.sold + weight * usual) / (self.expected + weight))

    def add(self, sold: Array, expected: Array, counts: Array, kept: float) -> None:
        kept_now = 1 - (1 - kept) * counts
        self.sold = kept_now * self.sold + counts * sold
        self.expected = kept_now * self.expected + counts * expected


class Smoother:
    def __init__(
        self,
        count: int,
        first_weekday: int | None,
        ahead: EventCalendar,
        priors: Mapping[int, Prior],
    ) -> None:
        self._first_weekday, self._ahead, self._period = first_weekday, ahead, 0
        self.has_figure, self.is_whole = np.zeros(count, bool), np.ones(count, bool)
        self._sums, self._exposure = np.zeros((2, len(_ALPHAS), count))
        self._levels = np.zeros((max(_LAGS), len(_ALPHAS), count))
        self._blends = np.zeros((max(_LAGS), len(_LAGS), count))
        self._losses = np.ones((len(_LAGS), len(_ALPHAS), count))
        self._squares, self._sizes = np.ones((2, len(_LAGS), count))
        self._pattern = np.ones((7, count))
        self._weekdays = [_Factor(count) for _ in range(7)]
        self._events = {kind: _Factor(count) for kind in ahead.marks}
        self._zeros, self._surprise = np.zeros((2, count))
        self._closures, self._was_open, self._last_open = np.zeros(7), np.zeros(7, bool), 0
        for place, (mean, sd, pattern) in priors.items():
            if mean > 0:
                variance = mean + (_FIRST_SCATTER * mean) ** 2 if sd is None else sd**2
                self._start(np.array([place]), np.array([mean]), variance, _PRIOR_PERIODS)
                self._sums[:, place], self._exposure[:, place] = (
                    _PRIOR_PERIODS * mean,
                    _PRIOR_PERIODS,
                )
            if pattern is not None and first_weekday is not None:
                self._pattern[:, place] = pattern

    def _start(self, places, level, variance, periods):
        self.has_figure = self.has_figure.copy()
        self.has_figure[places] = True
        self._sums[:, places] = self._exposure[:, places] = 0
        self._levels[..., places] = self._blends[..., places] = level
        self._losses[..., places] = periods * np.sqrt(variance) + TINY
        self._squares[:, places], self._sizes[:, places] = (
            periods * variance,
            periods * level**_POWER,
        )

    def _weekday(self, period):
        return 0 if self._first_weekday is None else (self._first_weekday + period) % 7

    def _weight(self):
        level = self._blends[self._period % max(_LAGS), 0]
        return self._squares[0] / self._sizes[0] * (level + 1e-9) ** (_POWER - 1) + 1e-30

    def _with_events(self, factor, periods, weight, without=None):
        for kind in (HOLIDAY, EVE):
            if self._first_weekday is not None and kind in self._events and kind != without:  # noqa: SIM102
                if (marked := self._ahead.marks[kind][periods]).any():
                    factor = np.where(
                        marked, self._events[kind].value(factor, _EVENT_SHRINKAGE * weight), factor
                    )
        for kind, learnt in self._events.items():
            if kind == without or (self._first_weekday is not None and kind in (HOLIDAY, EVE)):
                continue
            if (marked := self._ahead.marks[kind][periods]).any():
                factor = np.where(
                    marked, factor * learnt.value(1, _EVENT_SHRINKAGE * weight), factor
                )
        return factor * self._ahead.length[periods]

    def observe(self, sold: Array, sold_out: Array, *, is_open: bool) -> None:
        period, day = self._period, self._weekday(self._period)
        now, following = period % max(_LAGS), (period + 1) % max(_LAGS)
        length = self._ahead.length[period]
        if is_open:
            self._closures[day], self._was_open[day], self._last_open = 0, True, period
        elif period - self._last_open < 7 and length.any():
            self._closures[day] += 1
        is_seen = (sold >= 0) & (length > 0) & ~(sold_out & (sold == 0))
        sold = np.where(is_seen, sold, 0)
        self.is_whole = self.is_whole & (sold == np.rint(sold))
        weight = self._weight()
        usual = self._weekdays[day].value(self._pattern[day], _SHRINKAGE * weight)
        factor = self._with_events(usual, period, weight)
        is_off = (self._surprise > _OFF_SALE) & (self._zeros >= _FEWEST_ZEROS)
        is_new = (sold > 0) & (~self.has_figure | is_off)
        if is_new.any():
            level = sold[is_new] / np.where(factor > 0, factor, 1)[is_new]
            variance = self.is_whole[is_new] * level + (_FIRST_SCATTER * level) ** 2
            self._start(is_new, level, variance, _FIRST_PERIODS)
            weight = self._weight()
        is_seen &= self.has_figure
        mean = factor * self._blends[now, 0]
        dispersion = weight
        self._zeros = np.where(sold > 0, 0, self._zeros + is_seen)
        self._surprise = np.where(
            sold > 0, 0, self._surprise + is_seen * factor * self._levels[now, 0] / dispersion
        )
        sd = np.sqrt(dispersion * mean) + 1e-30
        hidden = np.zeros(len(sold))
        if (is_cut := sold_out & is_seen).any():
            bound = sold[is_cut] - 0.5 * self.is_whole[is_cut]
            z = np.minimum((bound - mean[is_cut]) / sd[is_cut], 30)
            hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
            sold[is_cut] = np.maximum(mean[is_cut] + sd[is_cut] * hazard, sold[is_cut])
            hidden[is_cut] = sd[is_cut] ** 2 * (1 + z * hazard - hazard**2)
        learns = is_seen & ~is_new & ~is_off
        reference = self._levels[now, _REFERENCE]
        is_plain = learns
        is_event = False
        for kind, learnt in self._events.items():
            if (marked := self._ahead.marks[kind][period] & learns).any():
                is_event = True
                is_day = self._first_weekday is not None and kind in (HOLIDAY, EVE)
                expected = reference * self._with_events(
                    1 if is_day else usual, period, weight, kind
                )
                learnt.add(sold, expected, marked, _KEPT_EVENT)
                if is_day:
                    is_plain = is_plain & ~marked
        after = self._with_events(usual, period, weight) if is_event else factor
        if self._first_weekday is not None:
            self._weekdays[day].add(
                sold, reference * self._with_events(1, period, weight), is_plain, _KEPT_FACTOR
            )
        factor = factor * is_seen
        after = after * is_seen
        earlier = [(period + 1 - lag) % max(_LAGS) for lag in _LAGS]
        errors = self._levels[earlier]
        errors *= after
        errors -= sold
        self._losses *= 1 - (1 - _KEPT_LOSS) * is_seen
        self._losses += np.abs(errors, out=errors)
        means = self._blends[earlier, range(len(_LAGS))] * factor
        scatters = is_seen & ~is_off
        kept = 1 - (1 - _KEPT_SCATTER) * scatters
        self._squares = kept * self._squares + scatters * ((sold - means) ** 2 + hidden)
        self._sizes = kept * self._sizes + scatters * ((sold + means) / 2) ** _POWER
        kept = 1 - _ALPHAS * is_seen
        self._sums = kept * self._sums + sold
        self._exposure = kept * self._exposure + after
        levels = self._levels[following] = self._sums / (self._exposure + TINY)
        weights = self._losses * (-_SHARPNESS / self._losses.min(axis=1, keepdims=True))
        weights += _SHARPNESS
        np.exp(np.maximum(weights, -50, out=weights), out=weights)
        self._blends[following] = np.einsum("lap,ap->lp", weights, levels) / weights.sum(axis=1)
        self._period += 1

    def predict(self, count: int) -> tuple[Array, Array]:
        periods = np.arange(self._period, self._period + count)
        days = np.broadcast_to(self._weekday(periods), count)
        weight = self._weight()
        usual = np.array(
            [
                each.value(self._pattern[day], _SHRINKAGE * weight)
                for day, each in enumerate(self._weekdays)
            ]
        )
        if self._first_weekday is not None:
            usual[self._closures >= np.where(self._was_open, 3, 2)] = 0
        factor = self._with_events(usual[days], periods, weight) * (usual[days] > 0)
        place = np.interp(np.arange(1, count + 1), _LAGS, range(len(_LAGS)))
        low = place.astype(int)
        high, share = np.minimum(low + 1, len(_LAGS) - 1), (place - low)[:, None]
        level, dispersion = (
            (1 - share) * each[low] + share * each[high]
            for each in (self._blends[self._period % max(_LAGS)], self._squares / self._sizes)
        )
        mean = factor * level
        return mean, np.sqrt(dispersion * mean**_POWER)
