"""A lower bound on the net cost of any plan with m orders over a horizon of length H:

    net cost ≥ m · K − max over prices p of [ G(p) − d(p) · κ(m) ]

- K is the least that an order can cost, as a present value.
- G(p) is the most that all the demand can earn: each unit at its best margin.
- d(p) is the lowest rate of demand in the horizon, discounted from the horizon's end.
- κ(m) is the least that m cycles can cost in holding, decay and waiting, for a demand rate of 1.
  With a holding cost h alone, it is h · H² / (2m).

In general κ is a Lagrangian dual bound. The horizon is divided into m stretches with stock and
m − 1 of waiting. A stretch of length L has a convex cost c(L), and the lengths add up to H, so

    κ(m) = max over μ of [ μ · H + Σ min over L of (c(L) − μ · L) ]

Without κ the bound rises with m, and so it also holds for every larger count.

Each least or greatest value is taken over samples of the laws. A law that depends on the plan
samples as NaN, which turns the bound off: it is then −∞.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from invopt.cycles.nlp.sampling import at
from invopt.cycles.nlp.scales import REACH
from invopt.cycles.nlp.trials import Item
from invopt.modelling.item_laws import Laws, with_decisions
from invopt.modelling.quadrature import Instant
from invopt.numerics import NOISE, Array

_ITEMS_AT_ONCE, _PRICE_SAMPLES = 200, 48
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass
class HorizonBound:
    """The terms of one item's bound."""

    _horizon: float
    cheapest_order: float
    """K."""
    _holding: float
    _decay: float
    _waiting: float
    """These three are the least rates that the laws give anywhere."""
    _gain_at_a_loss: float
    """The most that demand can earn where it is better served late or lost; elsewhere −∞."""
    _prices: Array
    _gains: Array
    _least_demand: Array
    """G and d at each of the prices."""

    @property
    def is_off(self) -> bool:
        return self.beyond(1) == -math.inf

    def at(self, cycles: int) -> float:
        """No plan with exactly this many orders has a lower net cost."""
        return self._net_cost(cycles, self._stock_cost(cycles))

    def beyond(self, cycles: int) -> float:
        """No plan with this many orders or more has a lower net cost."""
        return self._net_cost(cycles, 0)

    def _net_cost(self, cycles: int, stock_cost: float) -> float:
        gain = _peak(self._prices, self._gains - stock_cost * self._least_demand)
        net = cycles * self.cheapest_order - max(gain, self._gain_at_a_loss)
        # With a negative holding cost, stock on show earns more than it costs.
        return net if self._holding >= 0 and not math.isnan(net) else -math.inf

    def _stock_cost(self, cycles: int) -> float:
        """κ(m). Newton's method finds the μ, `marginal`, at which the best lengths add up to H."""
        holding, decay = self._holding, self._decay
        if holding <= 0 or (self._waiting <= 0 and cycles > 1):
            return 0
        # At a marginal cost μ, all the stretches of waiting together last μ times this.
        wait_rate = (cycles - 1) / self._waiting if cycles > 1 else 0

        def stock_time(marginal: float) -> float:
            return math.log1p(marginal * decay / holding) / decay if decay else marginal / holding

        marginal = 0.0
        for _ in range(8):
            uncovered = self._horizon - cycles * stock_time(marginal) - wait_rate * marginal
            marginal += uncovered / (cycles / (holding + marginal * decay) + wait_rate)
        time = stock_time(marginal)
        x = decay * time
        area_share = (math.expm1(x) - x) / x**2 if x > 1e-4 else 0.5 + x / 6
        per_cycle = holding * time**2 * area_share - marginal * time
        return marginal * self._horizon + cycles * per_cycle - wait_rate * marginal**2 / 2


def bounds_of(items: Sequence[Item]) -> Iterator[HorizonBound]:
    """The bound of each of these items, which have one structure."""
    for first in range(0, len(items), _ITEMS_AT_ONCE):
        with np.errstate(all="ignore"):
            columns = _Sampler(items[first : first + _ITEMS_AT_ONCE]).terms()
        yield from (HorizonBound(*row) for row in zip(*columns, strict=True))


class _SampledDemand(NamedTuple):
    times: Array
    total: Array
    """Discounted, over the whole horizon."""
    error: Array
    """Of the quadrature for that total."""
    least: Array
    """d."""


class _Sampler:
    """Samples the laws of many items at once. Each array's axes are items, prices and times."""

    def __init__(self, items: Sequence[Item]) -> None:
        self._structure = structure = items[0].structure
        columns = np.array([item.row for item in items]).T[..., None, None]
        given = dict(zip(items[0].names, columns, strict=True))
        undecided = dict.fromkeys(structure.formulation.own.decided, np.nan)
        self._numbers: dict[str, Any] = dict(with_decisions(structure, given, undecided))
        numbers = self._numbers
        self._horizon, self._rate = numbers["horizon"], numbers.get("discount_rate", 0)
        self._last_discount = np.exp(-self._rate * self._horizon)
        self._prices = self._price_samples()
        length = numbers.get("cycle_length", np.nan)
        self._laws = Laws(structure, numbers.__getitem__, self._prices, length)

        self._demand = self._sampled_demand()
        oldest = np.minimum(self._horizon, numbers["scale.stock_ends"])
        self._ages = at(self._demand.times / self._horizon * oldest)
        breaks = (numbers[f"break_cost[{step + 1}]"] for step in range(structure.break_count))
        unit_cost = reduce(np.minimum, breaks, numbers.get("unit_cost", 0))
        self._order = self._laws.order(np.nan, self._ages, unit_cost)

    def terms(self) -> list[Any]:
        """Each field of `HorizonBound`, with an entry for each item."""
        laws, demand, ages, order = self._laws, self._demand, self._ages, self._order
        lowest, per = self._lowest, self._least_cost_per
        selling = np.minimum(
            lowest(laws.cost("sold", ages, order), 2),
            lowest(laws.cost("per", "sold late", order), 2),
        )
        margins = self._prices - selling - per("bought")
        gains = margins * demand.total + abs(margins * demand.error)
        # No price above the first that ends all demand can matter.
        first_price = np.ones_like(demand.total[:, :1], bool)
        sells = np.concatenate([first_price, demand.total[:, :-1] > 0], 1)
        worst_margin, best_margin = lowest(margins), -lowest(np.where(sells, -margins, np.inf))

        # A unit in stock also costs what decays of it, and earns the sales that it draws.
        decay = np.maximum(lowest(laws.decay.hazard_at(ages)), 0)
        holding = lowest(laws.cost("held", ages, order)) + decay * (per("bought") + per("spoiled"))
        holding = holding - laws.demand.per_stock() * np.maximum(best_margin, 0)
        waiting, at_a_loss = self._shortage_terms(worst_margin, best_margin)

        cheapest_order = per("order") * self._last_discount
        scalars = (self._horizon, cheapest_order, holding, decay, waiting, at_a_loss)
        by_price = (self._prices, gains, demand.least)
        return [*(each.ravel().tolist() for each in scalars), *(each[..., 0] for each in by_price)]

    def _lowest(self, values: Any, axes: Any = (1, 2)) -> Array:
        return np.asarray(np.min(values + 0 * self._horizon, axes, keepdims=True))

    def _least_cost_per(self, flow: str) -> Array:
        return self._lowest(self._laws.cost("per", flow, self._order))

    def _price_samples(self) -> Array:
        """The allowed range, sampled most closely near the price's scale."""
        numbers = self._numbers
        if not self._structure.is_priced or "price" in numbers:
            return np.array(numbers.get("price", 0 * self._horizon), float)
        (low, high), usual = self._structure.known_range("price", numbers), numbers["scale.price"]
        low = np.maximum(low, numbers["scale.lowest_price"])
        high = np.minimum(high, numbers["scale.highest_price"])
        first, last = (
            np.arcsinh(np.log(np.maximum(end / usual, 1 / REACH)) / 0.03) for end in (low, high)
        )
        shares = np.linspace(0, 1, _PRICE_SAMPLES)[:, None]
        prices: Array = usual * np.exp(0.03 * np.sinh(first + shares * (last - first)))
        prices[:, :1] = low
        return prices

    def _sampled_demand(self) -> _SampledDemand:
        """By Gauss–Legendre quadrature. Its error is the change from half as many panels."""
        law, horizon = self._laws.demand, self._horizon
        kink = np.minimum(self._numbers.get("ramp_end", horizon / 2), horizon)
        totals = []
        for panels in (4, 8) if law.has_trend() else (1, 2):
            times, weights = _nodes(kink, horizon, panels)
            rates = np.maximum(law(Instant(NOISE * horizon, times)) + 0 * self._prices, 0)
            factors = np.broadcast_arrays(rates, weights * np.exp(-self._rate * times))
            totals.append(np.einsum("ipt,ipt->ip", *factors))
        if np.isinf(rates[..., -1]).all(1).any():
            raise OverflowError
        # Demand that changes with the stock's age depends on the plan, as the user's own costs may.
        ignores_age = (np.maximum(law(Instant(times, times)), 0) == rates).all(2)
        is_known = ignores_age & (not self._structure.formulation.own.costs)
        coarse, fine = totals
        return _SampledDemand(
            times,
            total=np.where(is_known, fine, np.nan)[..., None],
            error=(fine - coarse)[..., None],
            least=rates.min(2, keepdims=True) * self._last_discount,
        )

    def _shortage_terms(self, worst_margin: Array, best_margin: Array) -> tuple[Array, Array]:
        """The least cost of a unit's wait per time unit, and the gain at a loss."""
        horizon, per = self._horizon, self._least_cost_per
        if not self._structure.has("backorder_cost"):
            return np.inf + 0 * horizon, -np.inf + 0 * horizon
        some_leave = ~(self._lowest(self._laws.patience(self._demand.times)) >= 1)
        margin = np.where(best_margin > 0, np.maximum(worst_margin, 0), worst_margin)
        # Discounting rewards the delay of a loss.
        waiting = per("waiting") + self._rate * np.minimum(margin, 0)
        if_lost = (margin + per("lost")) / horizon  # Spread over the longest possible wait.
        waiting = np.where(some_leave, np.minimum(waiting, if_lost), waiting)

        # A unit that costs more than it brings is best served late, or lost.
        gain = np.maximum(np.minimum(best_margin, 0), np.where(some_leave, -per("lost"), -np.inf))
        is_loss = (waiting < 0) | ((margin > worst_margin) & (some_leave | (self._rate > 0)))
        at_a_loss = gain * self._last_discount * self._lowest(self._demand.total)
        return waiting, np.where(is_loss, at_a_loss, -np.inf)


def _nodes(kink: Array, end: Array, panels: int) -> tuple[Array, Array]:
    """Times and weights on both sides of a kink, and the three ends with no weight."""
    shares = ((np.arange(panels)[:, None] + (_NODES + 1) / 2) / panels).ravel()
    weights = np.tile(_WEIGHTS, panels) / (2 * panels)
    times = [0 * end, kink * shares, kink, kink + (end - kink) * shares, end]
    spread = [0 * end, kink * weights, 0 * end, (end - kink) * weights, 0 * end]
    return np.concatenate(times, 2), np.concatenate(spread, 2)


def _peak(prices: Array, gains: Array) -> float:
    """An estimate from above of the greatest gain between the sampled prices.

    It is the top of the parabola through three of the best samples, in Newton's divided
    differences, plus twice the error that a fourth sample shows.
    """
    best = int(gains.argmax())
    first = min(max(best - 1, 0), len(gains) - 4)
    if len(gains) < 4 or not prices[first + 1] > prices[first] * (1 + NOISE):
        return float(gains[best])
    a, b, c, d = prices[first : first + 4].tolist()
    ya, yb, yc, yd = gains[first : first + 4].tolist()
    ab, bc, cd = (yb - ya) / (b - a), (yc - yb) / (c - b), (yd - yc) / (d - c)
    abc, bcd = (bc - ab) / (c - a), (cd - bc) / (d - b)
    top = min(max((a + b - ab / abc) / 2, a), d) if abc < 0 else float(prices[best])
    error = abs((bcd - abc) / (d - a) * (top - a) * (top - b) * (top - c))
    return max(float(gains[best]), float(ya + (top - a) * (ab + abc * (top - b)) + 2 * error))
