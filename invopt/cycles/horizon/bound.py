"""A bound on what any plan with m orders can achieve over a horizon.

It gives every unit of demand its best margin, charges each order its least present cost, and adds
the least that m cycles can cost in holding and waiting. docs/method.md derives it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from invopt.cycles.nlp.sampling import at
from invopt.cycles.nlp.scales import REACH
from invopt.cycles.nlp.trials import Item
from invopt.modelling.item_laws import Laws, with_decisions
from invopt.modelling.quadrature import Instant
from invopt.numerics import NOISE, Array

_AT_ONCE, _PRICES = 200, 48
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def bounds_of(items: Sequence[Item]) -> Iterator[HorizonBound]:
    """For items of one structure."""
    for first in range(0, len(items), _AT_ONCE):
        with np.errstate(all="ignore"):
            columns = _sampled(items[first : first + _AT_ONCE])
        yield from (HorizonBound(*row) for row in zip(*columns, strict=True))


def _prices(item: Item, n: dict[str, Any]) -> Array:
    """The allowed range, sampled most closely near the price's scale."""
    if not item.structure.is_priced or "price" in n:
        return np.array(n["price"] if "price" in n else 0 * n["horizon"], float)
    (low, high), usual = item.structure.known_range("price", n), n["scale.price"]
    low, high = np.maximum(low, n["scale.lowest_price"]), np.minimum(high, n["scale.highest_price"])
    first, last = (
        np.arcsinh(np.log(np.maximum(end / usual, 1 / REACH)) / 0.03) for end in (low, high)
    )
    shares = np.linspace(0, 1, _PRICES)[:, None]
    prices: Array = usual * np.exp(0.03 * np.sinh(first + shares * (last - first)))
    prices[:, :1] = low
    return prices


def _nodes(kink: Array, end: Array, panels: int) -> tuple[Array, Array]:
    """Times and weights on both sides of a kink, and the three ends with no weight."""
    shares = ((np.arange(panels)[:, None] + (_NODES + 1) / 2) / panels).ravel()
    weights = np.tile(_WEIGHTS, panels) / (2 * panels)
    times = [0 * end, kink * shares, kink, kink + (end - kink) * shares, end]
    spread = [0 * end, kink * weights, 0 * end, (end - kink) * weights, 0 * end]
    return np.concatenate(times, 2), np.concatenate(spread, 2)


def _sampled(items: Sequence[Item]) -> list[Any]:
    """The fields of each bound. The axes are items, prices and times. NaN turns a bound off."""
    structure = items[0].structure
    n = dict(
        zip(items[0].names, np.array([item.row for item in items]).T[..., None, None], strict=True)
    )
    # What is still to be decided is unknown, so a law that depends on it gives no bound.
    own = structure.formulation.own
    n = dict(with_decisions(structure, n, dict.fromkeys(own.decided, np.nan)))
    horizon, rate, prices = n["horizon"], n.get("discount_rate", 0), _prices(items[0], n)
    laws = Laws(structure, n.__getitem__, prices, n.get("cycle_length", np.nan))
    last_discount = np.exp(-rate * horizon)
    kink = np.minimum(n.get("ramp_end", horizon / 2), horizon)
    wholes = []
    for panels in (4, 8) if laws.demand.has_trend() else (1, 2):
        times, weights = _nodes(kink, horizon, panels)
        demand = np.maximum(laws.demand(Instant(NOISE * horizon, times)) + 0 * prices, 0)
        wholes.append(
            np.einsum("ipt,ipt->ip", *np.broadcast_arrays(demand, weights * np.exp(-rate * times)))
        )
    if np.isinf(demand[..., -1]).all(1).any():
        raise OverflowError
    # Demand that changes with the stock's age depends on the plan.
    is_plain = np.maximum(laws.demand(Instant(times, times)), 0) == demand
    whole = np.where(is_plain.all(2) & (not own.costs), wholes[1], np.nan)[..., None]
    least = demand.min(2, keepdims=True) * last_discount

    ages = at(times / horizon * np.minimum(horizon, n["scale.stock_ends"]))
    breaks = (n[f"break_cost[{step + 1}]"] for step in range(structure.break_count))
    order = laws.order(np.nan, ages, reduce(np.minimum, breaks, n.get("unit_cost", 0)))

    def lowest(values: Any, axes: Any = (1, 2)) -> Array:
        return np.asarray(np.min(values + 0 * horizon, axes, keepdims=True))

    def per(flow: str) -> Array:
        return lowest(laws.cost("per", flow, order))

    selling = np.minimum(
        lowest(laws.cost("sold", ages, order), 2), lowest(laws.cost("per", "sold late", order), 2)
    )
    margins = prices - selling - per("bought")
    # No price above the first that ends all demand can matter.
    sells = np.concatenate([np.ones_like(whole[:, :1], bool), whole[:, :-1] > 0], 1)
    worst, best = lowest(margins), -lowest(np.where(sells, -margins, np.inf))
    decay = np.maximum(lowest(laws.decay.hazard_at(ages)), 0)
    holding = lowest(laws.cost("held", ages, order)) + decay * (per("bought") + per("spoiled"))
    holding = holding - laws.demand.per_stock() * np.maximum(best, 0)
    waiting, at_a_loss = np.inf + 0 * horizon, -np.inf + 0 * horizon
    if structure.has("backorder_cost"):
        loses = ~(lowest(laws.patience(times)) >= 1)
        margin = np.where(best > 0, np.maximum(worst, 0), worst)
        waiting = per("waiting") + rate * np.minimum(margin, 0)
        waiting = np.where(loses, np.minimum(waiting, (margin + per("lost")) / horizon), waiting)
        # A unit that costs more than it brings is best served late, or lost.
        gain = np.maximum(np.minimum(best, 0), np.where(loses, -per("lost"), -np.inf))
        is_loss = (waiting < 0) | ((margin > worst) & (loses | (rate > 0)))
        at_a_loss = np.where(is_loss, gain * last_discount * lowest(whole), -np.inf)
    gains = margins * whole + abs(margins * (wholes[1] - wholes[0])[..., None])
    scalars = (horizon, per("order") * last_discount, holding, decay, waiting, at_a_loss)
    return [
        *(each.ravel().tolist() for each in scalars),
        prices[..., 0],
        gains[..., 0],
        least[..., 0],
    ]


@dataclass
class HorizonBound:
    """Bounds on the net cost, which is the cost less the revenue."""

    _horizon: float
    cheapest_order: float
    _holding: float
    _decay: float
    _waiting: float
    """These three are the least that the laws give anywhere."""
    _gain_at_a_loss: float
    _prices: Array
    _gains: Array
    _least_demand: Array
    """At each of the prices: the best margin on all demand, and the least rate of demand."""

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
        return net if self._holding >= 0 and net == net else -math.inf

    def _stock_cost(self, cycles: int) -> float:
        """The least cost of holding and waiting, for a steady demand of 1.

        For any marginal cost of time μ, a stretch of length L costs at least μL plus the least
        value of (its cost − μL). Newton's method finds the μ that makes this tight.
        """
        holding, decay = self._holding, self._decay
        if holding <= 0 or (self._waiting <= 0 and cycles > 1):
            return 0
        patience = (cycles - 1) / self._waiting if cycles > 1 else 0

        def stock_time(marginal: float) -> float:
            return math.log1p(marginal * decay / holding) / decay if decay else marginal / holding

        marginal = 0.0
        for _ in range(8):
            short = self._horizon - cycles * stock_time(marginal) - patience * marginal
            marginal += short / (cycles / (holding + marginal * decay) + patience)
        time = stock_time(marginal)
        x = decay * time
        spread = (math.expm1(x) - x) / x**2 if x > 1e-4 else 0.5 + x / 6
        per_cycle = holding * time**2 * spread - marginal * time
        return marginal * self._horizon + cycles * per_cycle - patience * marginal**2 / 2


def _peak(prices: Array, gains: Array) -> float:
    """The top of the parabola through the best samples, plus its error as a fourth shows it."""
    best = int(gains.argmax())
    first = min(max(best - 1, 0), len(gains) - 4)
    if len(gains) < 4 or not prices[first + 1] > prices[first] * (1 + NOISE):
        return float(gains[best])
    (a, b, c, d), (ya, yb, yc, yd) = (
        prices[first : first + 4].tolist(),
        gains[first : first + 4].tolist(),
    )
    ab, bc, cd = (yb - ya) / (b - a), (yc - yb) / (c - b), (yd - yc) / (d - c)
    bend, next_bend = (bc - ab) / (c - a), (cd - bc) / (d - b)
    top = min(max((a + b - ab / bend) / 2, a), d) if bend < 0 else float(prices[best])
    miss = abs((next_bend - bend) / (d - a) * (top - a) * (top - b) * (top - c))
    return max(float(gains[best]), float(ya + (top - a) * (ab + bend * (top - b)) + 2 * miss))
