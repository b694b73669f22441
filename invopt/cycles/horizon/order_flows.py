"""The stock equation of one order, and the shortage before it, solved by quadrature in NumPy.

With demand D, and with E the *exposure*, the integral over the age of the rate at which a unit
decays or draws extra sales, the stock that lasts exactly to the age a is

    need(a) = ∫₀ᵃ D(u) · exp(E(u)) du

The age is divided into panels with three Gauss–Legendre nodes each. A running integral is then a
cubic on each panel, so it can be read off or inverted at any age without sampling the laws again.

These figures only steer the dynamic programme. The Pyomo model prices the plan that it chooses.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from invopt.modelling.item_laws import Laws
from invopt.modelling.laws.costs import Order
from invopt.modelling.quadrature import Instant
from invopt.numerics import NOISE, TINY, Array

_NODES = (legendre.leggauss(3)[0] + 1) / 2
_POWERS = np.arange(1, 4)
_TO_INTEGRAL = (np.linalg.inv(np.vander(_NODES, increasing=True)) / _POWERS[:, None]).T
"""From a panel's three samples to the coefficients of x, x² and x³ in their integral."""
_WAIT_ROOTS, _WAIT_WEIGHTS = legendre.leggauss(8)
_NEWTON_STEPS = 3
_ROW_GAP = 1e3
"""More than the arcsinh of any float, so that all the rows can be searched as one."""


class PanelAges(NamedTuple):
    """Ages, each as its panel (counted through all the rows) and its share of that panel."""

    panel: Array
    share: Array


class _RunningIntegral:
    """An integral from 0 to any age, as a cubic on each panel. It has a row for each order."""

    def __init__(self, samples: Array, widths: Array) -> None:
        self._samples = samples
        self._terms = (samples.reshape(-1, 3) @ _TO_INTEGRAL).reshape(samples.shape)
        self._terms *= widths[:, None]
        whole = self._terms[..., 0] + self._terms[..., 1] + self._terms[..., 2]
        self.before = np.zeros(whole.shape)
        """The integral up to the start of each panel."""
        whole[:, :-1].cumsum(1, out=self.before[:, 1:])

    def at_nodes(self) -> Array:
        rise = self._terms.reshape(-1, 3) @ _NODES ** _POWERS[:, None]
        return np.asarray(self.before[..., None] + rise.reshape(self._terms.shape))

    def _terms_at(self, ages: PanelAges) -> list[Array]:
        # An integral that is the same for every order has one row.
        panel = ages.panel % self.before.size if len(self.before) == 1 else ages.panel
        return [self.before.take(panel), *(t.take(panel) for t in self._terms.reshape(-1, 3).T)]

    def __call__(self, ages: PanelAges) -> Array:
        (before, a, b, c), x = self._terms_at(ages), ages.share
        rise = x * (a + x * (b + x * c))
        if (dips := rise < 0).any():
            # A cubic swings below zero where samples grow steeply, as in a very old order's need.
            is_rising = (self._samples >= 0).all(-1)
            rise = np.where(dips & is_rising.take(ages.panel, mode="wrap"), 0, rise)
        return np.asarray(before + rise)

    def share_reaching(self, panel: Array, target: Array) -> Array:
        """How far into each of these panels the integral reaches its target, by Newton's method."""
        before, a, b, c = self._terms_at(PanelAges(panel, target))
        x = np.clip((target - before) / (a + b + c + TINY), 0, 1)
        for _ in range(_NEWTON_STEPS):
            miss = before + x * (a + x * (b + x * c)) - target
            x = np.clip(x - miss / (a + x * (2 * b + 3 * x * c) + TINY), 0, 1)
        return np.asarray(x)


class StockFlows:
    """The stock of orders that arrive at `times`, up to any age within `edges`.

    Stock is what its sales need, plus a `spare` part that is left over. Every flow is linear in
    that part. Money is discounted to the order's arrival.
    """

    def __init__(self, laws: Laws, rate: float, horizon: float, times: Array, edges: Array) -> None:
        self._laws, self._edges, self._widths = laws, edges, np.diff(edges)
        ages = (edges[:-1, None] + self._widths[:, None] * _NODES)[None]
        self._at = Instant(ages, times[:, None, None] + ages)
        self._first_panel = np.arange(len(times))[:, None] * len(self._widths)
        demand = laws.demand(self._at) + np.zeros_like(self._at.calendar)
        # A panel may reach past the horizon, where a law need not hold.
        is_invalid = ~(demand >= -NOISE * np.abs(demand[:, :1, :1]))
        is_inside = self._at.calendar <= horizon
        self._demand = np.where(is_invalid & is_inside, np.nan, np.nan_to_num(demand))
        exposure = laws.decay.exposure_at(self._at._replace(calendar=ages))
        if exposure is None:
            hazard = laws.decay.hazard_at(Instant(ages, ages))
            exposure = self._integral(hazard + 0 * ages).at_nodes()
        self._sales_per_stock = laws.demand.per_stock()
        self._exposure = exposure + self._sales_per_stock * ages
        self._survival = np.exp(-self._exposure)
        self.discount = np.exp(-rate * ages)
        self._need = self._integral(self._demand / self._survival)

    def _integral(self, samples: Array) -> _RunningIntegral:
        return _RunningIntegral(samples, self._widths)

    def locate(self, ages: Array) -> PanelAges:
        panel = np.searchsorted(self._edges[1:-1], ages)
        return PanelAges(
            self._first_panel + panel, (ages - self._edges[panel]) / self._widths[panel]
        )

    def need(self, ages: PanelAges) -> Array:
        """The stock that runs out at these ages."""
        return self._need(ages)

    def age_lasted(self, stock: Array) -> Array:
        """The ages at which these amounts run out, or the last edge."""
        # One sorted search finds the panels of all rows: arcsinh compresses each, and a gap parts
        # it from the next.
        offsets = _ROW_GAP * np.arange(len(stock))[:, None]
        rising = np.fmax.accumulate(np.minimum(self._need.before, 1 / TINY), 1)
        unit = np.fmax(np.fmin.reduce(np.where(stock > 0, stock, np.nan), None), TINY)
        keys = (np.arcsinh(np.minimum(rising / unit, 1 / TINY)) + offsets).ravel()
        found = np.searchsorted(keys, np.arcsinh(stock / unit) + offsets) - 1
        local = np.clip(found - self._first_panel, 0, len(self._widths) - 1)
        share = self._need.share_reaching(self._first_panel + local, stock)
        return np.asarray(self._edges[local] + share * self._widths[local])

    def surviving(self, ages: Array) -> Array:
        """Roughly the share of spare stock that is still there."""
        known = np.append(0, self._at.time), np.append(0, self._exposure)
        return np.asarray(np.exp(-np.interp(ages, *known)))

    def total(self, ages: PanelAges, spare: Any, *, held: Any = 0, sold: Any = 0) -> Array:
        """The integral of `held` for each unit in stock, and `sold` for each unit sold."""
        on_stock = self._integral((held + self._sales_per_stock * sold) * self._survival)
        per_sale = sold + on_stock.at_nodes() / self._survival
        whole = self._integral(self._demand * per_sale)(ages)
        return whole + spare * on_stock(ages) if np.any(spare) else whole

    def running_cost(self, ages: PanelAges, spare: Any, order: Order) -> Array:
        """The present cost of holding and of selling, where the laws see this order."""
        held, sold = (self._laws.cost(flow, self._at, order) for flow in ("held", "sold"))
        return self.total(ages, spare, held=held * self.discount, sold=sold * self.discount)


class Shortage(NamedTuple):
    """The totals of the shortage before each order."""

    demand: Any = 0.0
    backlog: Any = 0.0
    """The demand that waits for the order."""
    backlog_area: Any = 0.0
    """The integral of the backlog over time, discounted to the start of the horizon."""
    lost: Any = 0.0
    """The demand that does not wait, discounted likewise."""


def shortage_before(
    laws: Laws, discount: Callable[[Array], Array], times: Array, waits: Array, since: Array
) -> Shortage:
    """The shortages of length `waits` that end at `times`. The orders before came at `since`."""
    # Only those who come near the end of a long shortage wait, so the nodes crowd there.
    roots = (_WAIT_ROOTS + 1) / 2
    wait, weights = waits[:, None] * roots**2, waits[:, None] * roots * _WAIT_WEIGHTS
    calendar = times[:, None] - wait
    demand = laws.demand(Instant(calendar - since[:, None], calendar)) * weights
    backlog = demand * laws.patience(wait)
    first, middle, last = (discount(calendar + share * wait) for share in (0, 0.5, 1))
    area = backlog * wait * (first + 4 * middle + last) / 6  # Simpson's rule for the discount.
    flows = demand, backlog, area, (demand - backlog) * first
    return Shortage(*(np.where(waits > 0, flow.sum(1), 0)[:, None] for flow in flows))
