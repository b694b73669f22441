"""Exponential smoothing of many products' sales at once, one period at a time.

A period's forecast is its *factor* times the product's *level*, and its variance is the forecast
times the *dispersion*. Each is a ratio of two sums, in which old periods are discounted:

level        Σ sales / Σ factors
factor       Σ sales / Σ sales expected without it, for each weekday and each kind of event
dispersion   Σ error² / Σ (sales + forecast) / 2

The level is kept at several speeds, which are blended by how well each has forecast. The blend and
the dispersion are learnt apart for forecasts that look near and far. The level starts anew at a
sudden shift, and when a product comes on sale. A period without a figure changes nothing, and one
that sold out counts with its expected demand, given that lower bound.

The last axis of every array is the product.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from invopt.daily.demand.events import EVE, HOLIDAY, EventCalendar
from invopt.numerics import TINY_IN_MODEL, TINY_IN_SINGLE, Array

_SPEEDS = np.array([0.004, 0.03, 0.1, 0.25, 0.6])[:, None]
"""The smoothing constants of the level. The first is about the mean of the last year."""
_REFERENCE = 2
"""The place of the speed against whose level the factors are measured."""
_LAGS = np.array([1, 3, 14])
"""The periods ahead at which errors are measured. Those between are interpolated."""
_LOSS_DISCOUNT, _DISCOUNT = 0.005, 0.02
"""What each figure takes off the past: of a speed's errors, and of a factor or a dispersion."""
_SHARPNESS = 100
"""A speed whose errors are 1 % above the best one's gets 1/e of its weight."""

_HANDICAPS = np.where(_SPEEDS[0] < _SPEEDS, 1, 0).astype(np.float32)
"""In those percent. Demand is taken to be steady until a faster speed has clearly done better."""
_LARGEST_Z, _SLACK, _SHIFT = 3, 1, 6
"""In standard deviations: a shift takes four periods that are far off, or more that are less so."""
_SHRINKAGE = 4
"""A factor starts with so many sales, times the dispersion, which makes it free of the unit."""
_FIRST_SCATTER = 0.3
"""The coefficient of variation that is assumed at first, beside Poisson's for whole units."""
_FIRST_PERIODS, _PRIOR_PERIODS = 3, 7
"""What that assumption, and a user's prior, count for."""
_FEWEST_ZEROS, _OFF_SALE = 7, 12
"""A run of so many zeros, with a chance below about e^-12, is time off the shelf."""
_OUTLIER = 5
"""A sale counts as at most so many times a generous spread above its forecast."""
_SHUT_WEEKS, _SHUT_WEEKS_IF_NEVER_OPEN = 3, 2
"""A weekday that was closed so many times running is taken to stay so."""


class Prior(NamedTuple):
    """A product's demand as the user gave it. It counts as much as seven periods of records."""

    mean: float
    """In a period with the factor 1. A mean of 0 is no prior."""
    sd: float | None = None
    """Likewise."""
    pattern: Sequence[float] | None = None
    """Seven factors, from Monday on."""


class _Ratio:
    """The ratio of two discounted sums."""

    def __init__(self, *shape: int) -> None:
        self.above, self.below = np.zeros(shape), np.zeros(shape)

    def value(self) -> Array:
        return np.asarray(self.above / (self.below + TINY_IN_MODEL))

    def shrunk(self, to: Array | float, dispersion: Array, row: Any = ...) -> Array:
        """As a factor: the mean under a gamma prior, which is `to` until there are sales."""
        weight = _SHRINKAGE * dispersion
        return np.asarray((self.above[row] + weight * to) / (self.below[row] + weight))

    def add(
        self, above: Array, below: Array, counts: Array, discount: Any = _DISCOUNT, row: Any = ...
    ) -> None:
        """Add a period, for the products for which it `counts`."""
        kept = 1 - discount
        if not counts.all():
            above, below, kept = above * counts, below * counts, 1 - discount * counts
        for sums, term in ((self.above[row], above), (self.below[row], below)):
            sums *= kept
            sums += term


class _Factors:
    """Weekdays and events. A holiday or its eve takes the weekday's place, and others multiply."""

    def __init__(self, count: int, first_weekday: int | None, calendar: EventCalendar) -> None:
        self._first_weekday, self._calendar = first_weekday, calendar
        self.pattern = np.ones((7, count))
        """What the weekdays' factors start from."""
        self._weekdays = _Ratio(7, count)
        self._last_week, self._changes = np.full((7, count), -1.0), _Ratio(count)
        """Each weekday's last demand, or -1; and the dispersion that the changes from it show."""
        self._like_weekdays = () if first_weekday is None else (HOLIDAY, EVE)
        kinds = sorted(calendar.marks, key=lambda kind: (kind not in self._like_weekdays, kind))
        self.events = {kind: _Ratio(count) for kind in kinds}
        self._weeks_shut, self._was_open, self._last_open = np.zeros(7), np.zeros(7, bool), 0

    def of(self, periods: Any, dispersion: Array) -> Array:
        """The factor of one period, or of an array of them, if the shop is open."""
        return self._with_events(self._of_weekday(periods, dispersion), periods, dispersion)

    def _of_weekday(self, periods: Any, dispersion: Array) -> Array:
        if self._first_weekday is None:
            return np.ones(len(dispersion))
        days = (self._first_weekday + periods) % 7
        # The errors' own dispersion would take a strong pattern for noise, and learn it slowly.
        noise = self._changes.shrunk(dispersion, dispersion)
        return self._weekdays.shrunk(self.pattern[days], noise, days)

    def _with_events(self, factor: Any, periods: Any, dispersion: Array, but: str = "") -> Array:
        for kind, ratio in self.events.items():
            if kind == but or not (is_marked := self._calendar.marks[kind][periods]).any():
                continue
            if kind in self._like_weekdays:
                factor = np.where(is_marked, ratio.shrunk(factor, dispersion), factor)
            else:
                factor = np.where(is_marked, factor * ratio.shrunk(1, dispersion), factor)
        return np.asarray(factor * self._calendar.length[periods])

    def learn(
        self, period: int, demand: Array, level: Array, dispersion: Array, counts: Array
    ) -> Array:
        """Returns the period's factor with its events as now known, which spares the level."""
        usual, is_plain = self._of_weekday(period, dispersion), counts
        for kind, ratio in self.events.items():
            if (is_marked := self._calendar.marks[kind][period] & counts).any():
                others = usual
                if kind in self._like_weekdays:
                    others, is_plain = np.ones(1), is_plain & ~is_marked
                expected = level * self._with_events(others, period, dispersion, but=kind)
                ratio.add(demand, expected, is_marked)
        if self._first_weekday is not None:
            expected = level * self._with_events(1, period, dispersion)
            day = (self._first_weekday + period) % 7
            self._weekdays.add(demand, expected, is_plain, row=day)
            last = self._last_week[day]
            self._changes.add((demand - last) ** 2, demand + last, is_plain & (last >= 0))
            self._last_week[day] = np.where(is_plain, demand, -1)
        return self._with_events(usual, period, dispersion)

    def note_opening(self, period: int, *, is_open: bool) -> None:
        """Count each weekday's closures, but not those of a long or an announced one."""
        day = ((self._first_weekday or 0) + period) % 7
        if is_open:
            self._weeks_shut[day], self._was_open[day], self._last_open = 0, True, period
        elif period - self._last_open < 7 and self._calendar.length[period].any():
            self._weeks_shut[day] += 1

    def is_shut(self, periods: Array) -> Array:
        """For each period, whether it is a weekday on which the shop stays closed."""
        if self._first_weekday is None:
            return np.zeros(len(periods), bool)
        enough = np.where(self._was_open, _SHUT_WEEKS, _SHUT_WEEKS_IF_NEVER_OPEN)
        return np.asarray((self._weeks_shut >= enough)[(self._first_weekday + periods) % 7])


class _Levels:
    """The level at each speed, and for each lag their blend and its dispersion."""

    def __init__(self, count: int) -> None:
        self.sums = _Ratio(len(_SPEEDS), count)
        self._scatter = _Ratio(len(_LAGS), count)
        self._ages, self._cusums = np.zeros(count), np.zeros((2, count))
        # Scoring the speeds is most of the work, and single precision halves it.
        self._losses: Array = np.ones((len(_LAGS), len(_SPEEDS), count), np.float32)
        self.recent: list[Array] = list(np.zeros((_LAGS[-1], len(_SPEEDS), count), np.float32))
        """By speed, as they stood after each of the last periods, the latest first."""
        self.blends: list[Array] = list(np.zeros((_LAGS[-1], len(_LAGS), count)))
        """Likewise by lag."""

    def dispersions(self) -> Array:
        """By lag. They are above 0, even for sales that never vary."""
        return self._scatter.value() + TINY_IN_MODEL

    def start(self, products: Any, level: Any, variance: Any, periods: int) -> None:
        """Forget these products' past. The variance counts as so many periods."""
        self.sums.above[:, products] = self.sums.below[:, products] = 0
        self._ages[products] = self._cusums[:, products] = 0
        for levels in (*self.recent, *self.blends):
            levels[:, products] = level
        self._losses[..., products] = periods * np.sqrt(variance)
        self._scatter.above[:, products] = periods * variance
        self._scatter.below[:, products] = periods * level

    def measure(self, demand: Array, unseen_variance: Array, factor: Array, counts: Array) -> None:
        """Add the errors of the forecasts that were made for this period."""
        means = factor * np.array([self.blends[lag - 1][row] for row, lag in enumerate(_LAGS)])
        squares, sizes = (demand - means) ** 2 + unseen_variance, (demand + means) / 2
        # The first errors, of a level and weekdays not yet learnt, are forgotten sooner.
        self._ages += counts
        self._scatter.add(squares, sizes, counts, np.maximum(3 / (self._ages + 10), _DISCOUNT))

    def learn(self, demand: Array, factor: Array, counts: Array) -> None:
        """Score each speed, add the period, and blend by exponential weights."""
        self.sums.add(demand, factor, counts, _SPEEDS)
        levels, blends = self.sums.value().astype(np.float32), np.empty_like(self.blends[0])
        demand, factor, kept = np.array(
            [demand * counts, factor * counts, 1 - _LOSS_DISCOUNT * counts], np.float32
        )
        for row, (lag, losses) in enumerate(zip(_LAGS, self._losses, strict=True)):
            losses *= kept
            losses += np.abs(factor * self.recent[lag - 1] - demand)
            least = losses.min(axis=0)
            scale = _SHARPNESS / (least + TINY_IN_SINGLE)
            weights = np.exp((least - losses) * scale - _HANDICAPS)
            blends[row] = (weights * levels).sum(axis=0) / weights.sum(axis=0)
        self.recent = [levels, *self.recent[:-1]]
        self.blends = [blends, *self.blends[:-1]]

    def follow_shifts(self, z: Array) -> None:
        """Page's CUSUM test on standardised errors. At a shift, all speeds copy the fastest.

        The slowest then has the mean since the shift, and need not win its weight back.
        """
        self._cusums += np.clip([z, -z], -_LARGEST_Z, _LARGEST_Z) - _SLACK * (z != 0)
        np.maximum(self._cusums, 0, out=self._cusums)
        if (shifted := np.flatnonzero(self._cusums.max(axis=0) > _SHIFT)).size:
            self._cusums[:, shifted] = 0
            for each in (self.sums.above, self.sums.below, *self.recent, *self._losses):
                each[:, shifted] = each[-1, shifted]
            self.blends[0][:, shifted] = self.recent[0][-1, shifted]


class Smoother:
    """What the periods so far have shown. `observe` takes the next, and `predict` looks ahead."""

    def __init__(
        self,
        count: int,
        first_weekday: int | None,
        calendar: EventCalendar,
        priors: Mapping[int, Prior],
    ) -> None:
        self._calendar, self._period = calendar, 0
        self._factors, self._levels = _Factors(count, first_weekday, calendar), _Levels(count)
        self.has_figure, self.is_whole = np.zeros(count, bool), np.ones(count, bool)
        self._zeros, self._surprise = np.zeros(count), np.zeros(count)
        """The periods since the last sale, and about minus the log of their chance."""
        for place, prior in priors.items():
            if prior.mean > 0:
                self._assume(place, prior)

    def _assume(self, place: int, prior: Prior) -> None:
        variance = _first_variance(prior.mean, True) if prior.sd is None else prior.sd**2
        self._levels.start(place, prior.mean, variance, _PRIOR_PERIODS)
        self._levels.sums.above[:, place] = _PRIOR_PERIODS * prior.mean
        self._levels.sums.below[:, place] = _PRIOR_PERIODS
        self.has_figure[place] = True
        if prior.pattern is not None:
            self._factors.pattern[:, place] = prior.pattern

    @property
    def is_on_sale(self) -> Array:
        """False before a product's first sale, and after a run of zeros that is no chance."""
        has_stopped = (self._zeros >= _FEWEST_ZEROS) & (self._surprise > _OFF_SALE)
        return np.asarray(self.has_figure & ~has_stopped)

    @property
    def is_fading(self) -> Array:
        """Still on sale, in a shorter run of zeros that is no chance."""
        return np.asarray(self.is_on_sale & (self._zeros > 1) & (self._surprise > _OFF_SALE))

    def has_seen(self, kind: str) -> Array:
        """Whether an event of this kind has fallen on a period with a figure."""
        return self._factors.events[kind].below > 0

    def observe(self, sold: Array, sold_out: Array, *, is_open: bool) -> None:
        """Learn from the next period. `sold` is NaN where there is no figure."""
        period, factors, levels = self._period, self._factors, self._levels
        factors.note_opening(period, is_open=is_open)
        # A lower bound of 0 says nothing.
        counts = (sold >= 0) & (self._calendar.length[period] > 0) & ~(sold_out & (sold == 0))
        sold = np.where(counts, sold, 0)
        self.is_whole = self.is_whole & (sold == np.rint(sold))

        dispersion = levels.dispersions()[0]
        factor = factors.of(period, dispersion)
        was_on_sale = self.is_on_sale
        if (is_new := (sold > 0) & ~was_on_sale).any():
            level = sold[is_new] / np.where(factor > 0, factor, 1)[is_new]
            variance = _first_variance(level, self.is_whole[is_new])
            levels.start(is_new, level, variance, _FIRST_PERIODS)
            self.has_figure, dispersion = self.has_figure | is_new, levels.dispersions()[0]
        counts &= was_on_sale

        mean = factor * levels.blends[0][0]
        self._zeros = (self._zeros + counts) * (sold == 0)
        self._surprise = (self._surprise + counts * mean / dispersion) * (sold == 0)
        demand, unseen_variance = self._demand(sold, sold_out & counts, mean, dispersion)
        levels.measure(demand, unseen_variance, factor, counts)
        factor = factors.learn(period, demand, levels.recent[0][_REFERENCE], dispersion, counts)
        levels.learn(demand, factor, counts | is_new)
        # Demand has a short lower tail, in which the spread is less than at the mean.
        sd = np.sqrt(dispersion * np.minimum(mean, (mean + demand) / 2)) + TINY_IN_MODEL
        levels.follow_shifts(counts * (demand - mean) / sd)
        self._period += 1

    def _demand(
        self, sold: Array, sold_out: Array, mean: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        """The mean and the variance of the period's demand, now that its sales are known."""
        sd = np.sqrt(dispersion * mean) + TINY_IN_MODEL
        # The dispersion is about one purchase, which a slow mover's deviation is far below.
        most = mean + _OUTLIER * (sd + dispersion + self.is_whole + _FIRST_SCATTER * mean)
        for marks in self._calendar.marks.values():  # An event may well sell many times more.
            most = np.where(marks[self._period], _OUTLIER * most, most)
        demand, variance = np.minimum(sold, most), np.zeros(len(sold))
        if (cut := np.flatnonzero(sold_out)).size:
            bound = demand[cut] - 0.5 * self.is_whole[cut]
            tail_mean, variance[cut] = _normal_tail(mean[cut], sd[cut], bound)
            demand[cut] = np.maximum(tail_mean, demand[cut])
        return demand, variance

    def predict(self, count: int) -> tuple[Array, Array]:
        """The mean and the standard deviation, for each of the next so many periods."""
        periods = np.arange(self._period, self._period + count)
        dispersions, shares = self._levels.dispersions(), _shares_of_lags(count)
        mean = (shares * self._levels.blends[0]).sum(axis=1) * self.is_on_sale
        mean *= self._factors.of(periods, dispersions[0])
        mean[self._factors.is_shut(periods)] = 0
        return mean, np.sqrt(mean * (shares * dispersions).sum(axis=1))


def _first_variance(level: Any, is_whole: Any) -> Any:
    return np.where(is_whole, level, 0) + (_FIRST_SCATTER * level) ** 2


def _normal_tail(mean: Array, sd: Array, bound: Array) -> tuple[Array, Array]:
    """The mean and the variance of a normal variable, given that it is above the bound."""
    z = np.clip((bound - mean) / sd, -20, 20)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    return mean + sd * hazard, sd**2 * (1 + z * hazard - hazard**2)


@cache
def _shares_of_lags(count: int) -> Array:
    """By period ahead and lag, the weights that interpolate between the lags."""
    shares = [np.interp(np.arange(1, count + 1), _LAGS, row) for row in np.eye(len(_LAGS))]
    return np.transpose(shares)[:, :, None]
