"""A bound on what any plan with m orders can achieve over a horizon.

It gives every unit of demand its best margin, charges each order its least present cost, and adds
the least that m cycles can cost in holding and waiting. docs/method.md derives it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy.integrate import quad

from invopt.modelling.parameters import CATALOGUE
from invopt.modelling.structure import Structure
from invopt.solving.scales import without_reference


class HorizonBound:
    """Bounds on the net cost, which is the cost less the revenue."""

    def __init__(self, structure: Structure, numbers: Mapping[str, float]) -> None:
        numbers = without_reference(structure, numbers)
        settings = {**structure.formulation.defaults, **dict(structure.options)}
        p = {name: parameter.default or 0 for name, parameter in CATALOGUE.items()}
        p |= {name: numbers[name] for name in structure.given if name in numbers}
        horizon = self._horizon = p["horizon"]
        self._last_discount = math.exp(-p["discount_rate"] * horizon)
        self.cheapest_order: float = p["order_cost"] * self._last_discount
        self._elasticity = p["price_elasticity"]

        self._prices = (0.0, 0.0)
        if structure.is_priced:
            low, high = structure.known_range("price", numbers)
            choke = p["demand_rate"] / p["price_slope"] if p["price_slope"] else math.inf
            low = max(low, numbers["scale.lowest_price"])
            self._prices = (low, max(low, min(high, choke, numbers["scale.highest_price"])))

        breaks = [numbers[f"break_cost[{i + 1}]"] for i in range(structure.break_count)]
        cheapest = min([p["unit_cost"], *breaks])
        self._unit_cost = cheapest if settings.get("charge_all_units", True) else 0
        self._takings = 1 + p["interest_earned"] * p["credit_period"]
        self._decay = 0 if p["decay_start"] else p["decay_rate"]
        value = self._prices[0] if settings.get("stock_valued_at") == "price" else cheapest
        self._holding = p["holding_cost"] + p["holding_rate"] * value
        self._holding += self._decay * (cheapest + p["spoilage_cost"])
        if settings.get("interest_earned_basis") == "paper":  # There, a later sale earns more.
            if (earned := p["interest_earned"] * self._prices[1]) < self._holding:
                self._holding -= earned
            else:
                self._takings = max(self._takings, 1 + p["interest_earned"] * horizon)
        worst, best = (self._takings * price - self._unit_cost for price in self._prices)
        self._holding -= p["demand_per_stock"] * max(best, 0)
        self._measure_demand(structure, p)
        self._waiting, self._gain_at_a_loss = math.inf, -math.inf
        if structure.has("backorder_cost"):
            self._measure_waiting(p, worst, best)

    def _measure_waiting(self, p: Mapping[str, float], worst: float, best: float) -> None:
        """The least that a wait costs per time unit, given the worst and the best margin."""
        loses_sales = p["impatience"] > 0 or p["backlog_fraction"] < 1
        margin = max(worst, 0) if best > 0 else worst
        self._waiting = p["backorder_cost"] + p["discount_rate"] * min(margin, 0)
        if loses_sales:
            self._waiting = min(self._waiting, (margin + p["lost_sale_cost"]) / self._horizon)
        if self._waiting < 0 or (margin > worst and (loses_sales or p["discount_rate"])):
            # A unit that costs more than it brings is best served late, or lost.
            gain = max(min(best, 0), -p["lost_sale_cost"] if loses_sales else -math.inf)
            price = self._prices[1]
            demand = np.polyval(self._whole_demand, price) / _power(price, self._elasticity)
            self._gain_at_a_loss = gain * self._last_discount * max(float(demand), 0)

    def _measure_demand(self, structure: Structure, p: Mapping[str, float]) -> None:
        """The present value of all demand, and its least rate, as polynomials in the price."""
        ramp = min(p["ramp_end"], self._horizon) if structure.has("ramp_end") else self._horizon
        a, b, c = p["demand_rate"], p["demand_slope"], p["demand_curvature"]
        exponent = p["demand_growth"] - p["discount_rate"]

        def polynomial(time: float) -> float:
            tau = min(time, ramp)
            return a + (b + c * tau) * tau

        weight, whole = self._horizon, a * self._horizon
        if b or c or exponent:
            weight = quad(lambda t: math.exp(exponent * t), 0, self._horizon)[0]
            whole = quad(
                lambda t: polynomial(t) * math.exp(exponent * t), 0, self._horizon, points=[ramp]
            )[0]
        self._whole_demand = np.array([-p["price_slope"] * weight, whole])
        moments = [0, ramp, max(-b / (2 * c), 0) if c else 0]
        fading = math.exp(min(p["demand_growth"], 0) * self._horizon) * self._last_discount
        self._least_demand = fading * np.array([-p["price_slope"], min(map(polynomial, moments))])

    def at(self, cycles: int) -> float:
        """No plan with exactly this many orders has a lower net cost."""
        return cycles * self.cheapest_order - self._gain(self._stock_cost(cycles))

    def beyond(self, cycles: int) -> float:
        """No plan with this many orders or more has a lower net cost."""
        return cycles * self.cheapest_order - self._gain(0)

    def _gain(self, stock_cost: float) -> float:
        """The most that price^−elasticity times a quadratic in the price can be."""
        if self._holding < 0:  # Stock on show earns more than it costs.
            return math.inf
        (slope, whole), (least_slope, least) = self._whole_demand, self._least_demand
        q2 = self._takings * slope
        q1 = self._takings * whole - self._unit_cost * slope - stock_cost * least_slope
        q0 = -self._unit_cost * whole - stock_cost * least
        e, (low, high) = self._elasticity, self._prices
        turning = _real_roots((2 - e) * q2, (1 - e) * q1, -e * q0)
        prices = [low, high, *(price for price in turning if low < price < high)]
        gain = max(((q2 * price + q1) * price + q0) / _power(price, e) for price in prices)
        return float(max(gain, self._gain_at_a_loss))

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


def _power(price: float, exponent: float) -> float:
    return float(price**exponent) if exponent else 1


def _real_roots(a: float, b: float, c: float) -> list[float]:
    if a == 0:
        return [-c / b] if b else []
    if (discriminant := b * b - 4 * a * c) < 0:
        return []
    return [(sign * math.sqrt(discriminant) - b) / (2 * a) for sign in (-1, 1)]
