"""The phases of a cycle, each solving its differential equation exactly.

With stock on hand, dI/dt = supply − demand − hazard·I. The integrating factor is F = e^(∫hazard),
so a store that runs out at T holds I(t) = ∫ₜᵀ demand·F / F(t), and the integrals are taken by
quadrature. In a shortage, the backlog B grows by the share of demand that waits.

A `worth` weights each moment of an integral, to price or discount it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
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
from invopt.modelling.laws import DecayLaw, DemandLaw, Patience, PatienceLaw
from invopt.modelling.laws.base import Law
from invopt.modelling.quadrature import Crowding, Instant, Quadrature, Span
from invopt.modelling.weights import UNDISCOUNTED, Discount, Weight

_EVERYONE_WAITS = Patience()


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

    def _integral(self, values: Sequence[Expr], worth: Weight) -> Expr:
        weights = map(worth, self.grid.instants)
        terms = [product(*pair) for pair in zip(weights, values, strict=True)]
        # Many figures ask for the same integral. Holding the terms keeps their ids from reuse.
        if (key := tuple(map(id, terms))) not in self._integrals:
            self._integrals[key] = terms, self.grid.integral(terms)
        return self._integrals[key][1]

    @cached_property
    def _integrals(self) -> dict[tuple[int, ...], tuple[list[Expr], Expr]]:
        return {}

    def held(self, worth: Weight = UNDISCOUNTED) -> Expr:
        """∫I or ∫B."""
        return self._integral(self.level, worth)

    def demanded(self, worth: Weight = UNDISCOUNTED) -> Expr:
        return self._integral(self.demand, worth)

    def made(
        self, worth: Weight = UNDISCOUNTED, each: Callable[[Expr], Expr] = lambda _: 1
    ) -> Expr:
        """The units produced, `each` weighted by a function of the demand."""
        rates = zip(self.supply, self.demand, strict=True)
        return self._integral([0 if is_zero(made) else made * each(d) for made, d in rates], worth)


@dataclass(frozen=True)
class Stock(Phase):
    """A phase in which a store holds stock."""

    decay: DecayLaw
    written_off: Expr = 0

    def spoiled(self, discount: Discount = UNDISCOUNTED) -> Expr:
        """What came in and did not go out, which avoids integrating a singular hazard."""
        start, end = self.grid.span.start, self.grid.span.end
        if is_zero(self.decay.hazard_at(self.grid.instants[-1])):
            return product(discount(end), self.written_off)
        came_in = product(discount(start), self.opening) + self.made(discount)
        went_out = product(discount(end), self.closing) + self.demanded(discount)
        # Integrating the discounted balance by parts leaves this term.
        return came_in - went_out - product(discount.rate, self.held(discount))

    def peak(self) -> Expr:
        """The highest stock. Strong decay can make it fall while production still runs."""
        if is_zero(self.supply[-1]):
            return self.opening
        if is_zero(self.decay.hazard_at(self.grid.instants[-1])):
            return self.closing
        rates = zip(self.grid.instants, self.level, self.supply, self.demand, strict=True)
        points = [
            (at.time, level, supply - demand - product(self.decay.hazard_at(at), level))
            for at, level, supply, demand in rates
        ]
        return largest(_crest(*left, *right) for left, right in pairwise(points))


def _crest(t0: Expr, y0: Expr, slope0: Expr, t1: Expr, y1: Expr, slope1: Expr) -> Expr:
    """The top of the cubic Hermite interpolant, taken where its slope would cross 0 if linear."""
    rising, falling = positive_part(slope0), positive_part(-slope1)
    u = ratio(rising, rising + falling)
    bulge = (t1 - t0) * u * (1 - u) * ((1 - u) * slope0 - u * slope1)
    return y0 + (y1 - y0) * u * u * (3 - 2 * u) + bulge


@dataclass(frozen=True)
class Backlog(Phase):
    """A phase in which customers are owed stock."""

    leaving: list[Expr]
    area: Expr

    def held(self, worth: Weight = UNDISCOUNTED) -> Expr:
        is_plain = isinstance(worth, Discount) and is_zero(worth.rate)
        return self.area if is_plain else super().held(worth)

    def lost(self, worth: Weight = UNDISCOUNTED) -> Expr:
        return self._integral(self.leaving, worth)


@dataclass(frozen=True)
class Supply:
    """Production at a fixed `rate`, or at `ratio` times the demand."""

    rate: Expr = 0
    ratio: Expr = 0

    def __call__(self, demand: Expr) -> Expr:
        return total([self.rate, product(self.ratio, demand)])


def _nodes(span: Span, *laws: Law, edges: bool = False) -> Quadrature:
    rough = [law for law in laws if law.is_rough()]
    is_steep = any(not isinstance(law, DecayLaw) or not law.has_closed_form() for law in rough)
    return Quadrature(span, "steep" if is_steep else "start" if rough else "even", edges=edges)


def _exposures(grid: Quadrature, decay: DecayLaw) -> tuple[list[Expr], Expr]:
    """The hazard's integral up to each node, and up to the span's start. Only differences count."""
    if decay.has_closed_form():
        return [decay.exposure_at(at) for at in grid.instants], decay.exposure_at(grid.span.start)
    return grid.accumulated([decay.hazard_at(at) for at in grid.instants])[0], 0


def _last_exposure(grid: Quadrature, decay: DecayLaw) -> Expr:
    if decay.has_closed_form():
        return decay.exposure_at(grid.span.end)
    return grid.integral([decay.hazard_at(at) for at in grid.instants])


def _surviving(span: Span, decay: DecayLaw) -> Expr:
    """The share of a store that is left at the end of a span which starts with the cycle."""
    return exp(-_last_exposure(_nodes(span, decay), decay))


def drawdown(
    span: Span, demand: DemandLaw, decay: DecayLaw, *, on_show: Stock | None = None
) -> Stock:
    """Demand and decay draw a store down to what the span leaves over, which is written off.

    Where stock draws demand, that is this store's, or else that of the idle store `on_show`.
    """
    grid, drawn = _nodes(span, demand, decay), demand.per_stock()
    base = [demand(at) for at in grid.instants]
    if on_show and not is_zero(drawn):
        shown, idling = on_show.level, on_show.grid.span
        if span is not idling or grid.crowding != on_show.grid.crowding:
            shown = [
                on_show.opening * _surviving(idling.until(at), on_show.decay)
                for at in grid.instants
            ]
        base = [d + drawn * level for d, level in zip(base, shown, strict=True)]
        drawn = 0
    # The integrating factor of dI/dt = −demand − (hazard + drawn)·I, at the start and each node.
    exposures, first = _exposures(grid, decay)
    moments = zip([first, *exposures], [span.start, *grid.instants], strict=True)
    first, *factors = (exp(total([e, product(drawn, at.time)])) for e, at in moments)
    needed, whole = grid.accumulated(
        [d * f for d, f in zip(base, factors, strict=True)], backwards=True
    )
    if not is_zero(span.leftover):
        kept = span.leftover * exp(
            total([_last_exposure(grid, decay), product(drawn, span.end.time)])
        )
        needed, whole = [need + kept for need in needed], whole + kept
    level = [need / f for need, f in zip(needed, factors, strict=True)]
    sales = [total([d, product(drawn, i)]) for d, i in zip(base, level, strict=True)]

    def gone(_: Span, rest: Span) -> Expr:
        return whole / first - drawdown(rest, demand, decay, on_show=on_show).opening

    return Stock(grid, level, sales, [0] * len(level), whole / first, 0, gone, decay, span.leftover)


def buildup(span: Span, demand: DemandLaw, decay: DecayLaw, supply: Supply) -> Stock:
    """Production fills an empty store, while demand and decay go on."""
    grid, drawn = _nodes(span, demand, decay, edges=True), demand.per_stock()
    moments = zip(_exposures(grid, decay)[0], grid.instants, strict=True)
    factors = [exp(total([e, product(drawn, 1 - supply.ratio, at.time)])) for e, at in moments]
    base = [demand(at) for at in grid.instants]
    gained, _ = grid.accumulated([(supply(d) - d) * f for d, f in zip(base, factors, strict=True)])
    level = [gain / f for gain, f in zip(gained, factors, strict=True)]
    sales = [total([d, product(drawn, i)]) for d, i in zip(base, level, strict=True)]

    def gone(so_far: Span, _: Span) -> Expr:
        run = buildup(so_far, demand, decay, supply)
        return run.made() - run.closing

    return Stock(grid, level, sales, [supply(d) for d in sales], 0, level[-1], gone, decay)


def idle(span: Span, opening: Expr, decay: DecayLaw) -> Stock:
    """A store, filled at the cycle's start, only decays."""
    grid = _nodes(span, decay)
    level = [opening * exp(-exposure) for exposure in _exposures(grid, decay)[0]]
    nothing: list[Expr] = [0] * len(level)

    def gone(so_far: Span, _: Span) -> Expr:
        return opening * (1 - _surviving(so_far, decay))

    closing = opening * _surviving(span, decay)
    return Stock(grid, level, nothing, nothing, opening, closing, gone, decay)


def shortage(span: Span, demand: DemandLaw, patience: PatienceLaw = _EVERYONE_WAITS) -> Backlog:
    """Nothing is in stock, and some customers wait for the end of the span."""
    crowding: Crowding = "even" if patience.is_steady() else "end"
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


def catch_up(span: Span, demand: DemandLaw, supply: Supply) -> Backlog:
    """Production clears the backlog by the end of the span, while demand goes on."""
    grid = Quadrature(span)
    asked = [demand(at) for at in grid.instants]
    made = [supply(d) for d in asked]
    spare = [m - d for m, d in zip(made, asked, strict=True)]
    level, cleared = grid.accumulated(spare, backwards=True)
    area = grid.moment(spare, backwards=True)
    gone = _integral_of(demand, "even")
    return Backlog(grid, level, asked, made, cleared, 0, gone, [0] * len(level), area)


def _integral_of(rate: Weight, crowding: Crowding) -> Callable[[Span, Span], Expr]:
    def integral(so_far: Span, _: Span) -> Expr:
        grid = Quadrature(so_far, crowding)
        return grid.integral([rate(at) for at in grid.instants])

    return integral
