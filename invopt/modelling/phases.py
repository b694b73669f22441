"""The phases of a cycle, each solving its differential equation exactly.

With stock on hand, dI/dt = supply − demand − decay·I. In a shortage, the backlog B grows by the
share of demand that waits. A `worth` weights each moment of an integral, to price or discount it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from invopt.modelling.algebra import (
    Expr,
    exp,
    is_zero,
    largest,
    positive_part,
    product,
    ratio,
    smaller,
    total,
)
from invopt.modelling.laws import (
    EVERYONE_WAITS,
    UNDISCOUNTED,
    Decay,
    Discount,
    Law,
    Patience,
)
from invopt.modelling.quadrature import Crowding, Instant, Quadrature, Span


@dataclass(frozen=True)
class Phase:
    """Rates and levels at the nodes of `grid`. The level is the stock, or the backlog."""

    grid: Quadrature
    level: list[Expr]
    demand: list[Expr]
    supply: list[Expr]
    opening: Expr
    closing: Expr
    gone: Callable[[Span, Span], Expr]
    """The units sold, promised or spoiled in the first of the two parts of a cut span."""

    def gone_by(self, time: Expr) -> Expr:
        """The units sold, promised or spoiled in this phase before any time of the cycle."""
        span, terms = self.grid.span, []
        for place, piece in enumerate(span.pieces):
            reached = smaller(positive_part(time - piece.start), piece.length)
            terms += [self.gone(*span.cut(place, reached)), -self.gone(*span.cut(place, 0))]
        return total(terms)

    def _integral(self, values: Sequence[Expr], worth: Law) -> Expr:
        weights = map(worth, self.grid.instants)
        return self.grid.integral([product(*pair) for pair in zip(weights, values, strict=True)])

    def held(self, worth: Law = UNDISCOUNTED) -> Expr:
        """∫I or ∫B."""
        return self._integral(self.level, worth)

    def demanded(self, worth: Law = UNDISCOUNTED) -> Expr:
        return self._integral(self.demand, worth)

    def made(self, worth: Law = UNDISCOUNTED, *, demand_exponent: Expr = 0) -> Expr:
        """The units produced, each weighted by demand^demand_exponent."""
        if is_zero(demand_exponent) or is_zero(self.supply[-1]):
            return self._integral(self.supply, worth)
        rates = zip(self.supply, self.demand, strict=True)
        return self._integral([product(made, d**demand_exponent) for made, d in rates], worth)


@dataclass(frozen=True)
class Stock(Phase):
    """A phase in which a store holds stock."""

    decay: Decay

    def spoiled(self, discount: Discount = UNDISCOUNTED) -> Expr:
        """What came in and did not go out, which avoids integrating a singular hazard."""
        start, end = self.grid.span.start, self.grid.span.end
        if is_zero(self.decay.exposure(self.grid.instants[-1])):
            return 0
        came_in = product(discount(start), self.opening) + self.made(discount)
        went_out = product(discount(end), self.closing) + self.demanded(discount)
        # Integrating the discounted balance by parts leaves this term.
        return came_in - went_out - product(discount.rate, self.held(discount))

    def peak(self) -> Expr:
        """The highest stock. Strong decay can make it fall while production still runs."""
        if is_zero(self.supply[-1]):
            return self.opening
        if is_zero(self.decay.exposure(self.grid.instants[-1])):
            return self.closing
        rates = zip(self.grid.instants, self.level, self.supply, self.demand, strict=True)
        points = [
            (at.time, level, supply - demand - product(self.decay.hazard(at), level))
            for at, level, supply, demand in rates
        ]
        return largest(_crest(*left, *right) for left, right in pairwise(points))


def _crest(t0: Expr, y0: Expr, slope0: Expr, t1: Expr, y1: Expr, slope1: Expr) -> Expr:
    """The top of the cubic through two points with given slopes."""
    rising, falling = positive_part(slope0), positive_part(-slope1)
    u = ratio(rising, rising + falling)
    bulge = (t1 - t0) * u * (1 - u) * ((1 - u) * slope0 - u * slope1)
    return y0 + (y1 - y0) * u * u * (3 - 2 * u) + bulge


@dataclass(frozen=True)
class Backlog(Phase):
    """A phase in which customers are owed stock."""

    leaving: list[Expr]
    area: Expr

    def held(self, worth: Law = UNDISCOUNTED) -> Expr:
        is_plain = isinstance(worth, Discount) and is_zero(worth.rate)
        return self.area if is_plain else super().held(worth)

    def lost(self, worth: Law = UNDISCOUNTED) -> Expr:
        return self._integral(self.leaving, worth)


@dataclass(frozen=True)
class Supply:
    """Production at a fixed `rate`, or at `ratio` times the demand."""

    rate: Expr = 0
    ratio: Expr = 0

    def __call__(self, demand: Expr) -> Expr:
        return total([self.rate, product(self.ratio, demand)])


def _stock_grid(span: Span, decay: Decay, *, edges: bool = False) -> Quadrature:
    return Quadrature(span, "start" if decay.is_weibull else "even", edges=edges)


def _factor(decay: Decay, extra_rate: Expr) -> Law:
    """The integrating factor of dI/dt = … − (hazard + extra_rate)·I."""
    return lambda at: exp(total([decay.exposure(at), product(extra_rate, at.time)]))


def drawdown(span: Span, demand: Law, decay: Decay, *, demand_per_stock: Expr = 0) -> Stock:
    """Demand and decay empty a store by the end of the span."""
    grid, factor = _stock_grid(span, decay), _factor(decay, demand_per_stock)
    factors = [factor(at) for at in grid.instants]
    base = [demand(at) for at in grid.instants]
    needed, whole = grid.accumulated(
        [d * f for d, f in zip(base, factors, strict=True)], backwards=True
    )
    level = [need / f for need, f in zip(needed, factors, strict=True)]
    sales = [total([d, product(demand_per_stock, i)]) for d, i in zip(base, level, strict=True)]
    opening = whole / factor(span.start)

    def gone(_: Span, rest: Span) -> Expr:
        return opening - drawdown(rest, demand, decay, demand_per_stock=demand_per_stock).opening

    return Stock(grid, level, sales, [0] * len(level), opening, 0, gone, decay)


def buildup(
    span: Span, demand: Law, decay: Decay, supply: Supply, *, demand_per_stock: Expr = 0
) -> Stock:
    """Production fills an empty store, while demand and decay go on."""
    grid = _stock_grid(span, decay, edges=True)
    factor = _factor(decay, product(demand_per_stock, 1 - supply.ratio))
    factors = [factor(at) for at in grid.instants]
    base = [demand(at) for at in grid.instants]
    gained, _ = grid.accumulated([(supply(d) - d) * f for d, f in zip(base, factors, strict=True)])
    level = [gain / f for gain, f in zip(gained, factors, strict=True)]
    sales = [total([d, product(demand_per_stock, i)]) for d, i in zip(base, level, strict=True)]

    def gone(so_far: Span, _: Span) -> Expr:
        run = buildup(so_far, demand, decay, supply, demand_per_stock=demand_per_stock)
        return run.made() - run.closing

    return Stock(grid, level, sales, [supply(d) for d in sales], 0, level[-1], gone, decay)


def remaining(opening: Expr, decay: Decay) -> Law:
    """The stock of a store that nobody draws on."""
    return lambda at: opening * exp(-decay.exposure(at))


def idle(span: Span, opening: Expr, decay: Decay) -> Stock:
    """A store, filled at the cycle's start, only decays."""
    grid, left = _stock_grid(span, decay), remaining(opening, decay)
    nothing: list[Expr] = [0] * len(grid.instants)
    level = [left(at) for at in grid.instants]

    def gone(so_far: Span, _: Span) -> Expr:
        return opening - left(so_far.end)

    return Stock(grid, level, nothing, nothing, opening, left(span.end), gone, decay)


def shortage(span: Span, demand: Law, patience: Patience = EVERYONE_WAITS) -> Backlog:
    """Nothing is in stock, and some customers wait for the end of the span."""
    crowding: Crowding = "even" if is_zero(patience.impatience) else "end"
    grid = Quadrature(span, crowding)

    def accepts(at: Instant) -> Expr:
        return patience(span.end.time - at.time)

    asked = [demand(at) for at in grid.instants]
    shares = [accepts(at) for at in grid.instants]
    joining = [d * share for d, share in zip(asked, shares, strict=True)]
    level, owed = grid.accumulated(joining)
    leaving = [product(d, 1 - share) for d, share in zip(asked, shares, strict=True)]
    gone = _integral_of(lambda at: demand(at) * accepts(at), crowding)
    area = grid.moment(joining)
    return Backlog(grid, level, asked, [0] * len(level), 0, owed, gone, leaving, area)


def catch_up(span: Span, demand: Law, supply: Supply) -> Backlog:
    """Production clears the backlog by the end of the span, while demand goes on."""
    grid = Quadrature(span)
    asked = [demand(at) for at in grid.instants]
    made = [supply(d) for d in asked]
    spare = [m - d for m, d in zip(made, asked, strict=True)]
    level, cleared = grid.accumulated(spare, backwards=True)
    area = grid.moment(spare, backwards=True)
    gone = _integral_of(demand, "even")
    return Backlog(grid, level, asked, made, cleared, 0, gone, [0] * len(level), area)


def _integral_of(rate: Law, crowding: Crowding) -> Callable[[Span, Span], Expr]:
    def integral(so_far: Span, _: Span) -> Expr:
        grid = Quadrature(so_far, crowding)
        return grid.integral([rate(at) for at in grid.instants])

    return integral
