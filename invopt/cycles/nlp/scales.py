"""Magnitudes and search limits, all taken from the instance's own numbers.

Hours and cents must solve like years and millions. The *time scale* is the cycle T at which
ordering costs as much as holding, as in the classic lot size:

    T² · demand(T) · holding(T) / 2 = cost of an order

It is found by bisection on the laws themselves, so it serves any law. The other magnitudes follow
from it, and the search limits are multiples of them. Everything here works on columns of items.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from invopt.cycles.nlp.sampling import (
    Columns,
    at,
    exposure,
    first_known,
    last_valid_time,
    laws_of,
    least_known,
    where_reached,
)
from invopt.modelling.expressions import as_function, parse_formula
from invopt.modelling.item_laws import Laws, ends_by_sampling, sampled_margins, with_decisions
from invopt.modelling.laws import DecayLaw
from invopt.modelling.laws.formulas import margins
from invopt.modelling.own import LAW_VARIABLES
from invopt.modelling.quadrature import Instant
from invopt.modelling.structure import Structure
from invopt.modelling.vocabulary import BREAKPOINTS, EVENTS
from invopt.numerics import NOISE, SHORTEST_STOCK, Array

REACH = 1e5
"""How many times its own scale a duration or a price may grow."""
SPENT_EXPONENT = 40
"""Past half of this, e^(−rt) is too small for a longer cycle to make a difference."""
ROTTEN_EXPOSURE = 30
"""No stock is kept until only e^−30 of it is left, and quadrature could not follow that."""
_SOON = 1e-9
"""Just after a delivery, for a demand that starts at 0 or at infinity."""
COLLAPSED = 1e-6
"""A cycle shorter than this share of the time scale has shrunk to nothing."""


def scales(structure: Structure, columns: Columns) -> dict[str, Array]:
    """The "scale.*" hints of a group of items."""
    count = len(next(iter(columns.values())))
    with np.errstate(all="ignore"):
        found = _Scales(structure, columns, count).hints()
    return {f"scale.{name}": np.broadcast_to(value, count) for name, value in found.items()}


class _Scales:
    """Rough figures from sampling the laws. A solver needs them only to within a factor of ten."""

    def __init__(self, structure: Structure, columns: Columns, count: int) -> None:
        self.structure, self.columns, self.count = structure, columns, count
        self.zero = np.zeros(count)
        self.discount = columns.get("discount_rate", self.zero)
        prices: tuple[Array, Array] = self._prices() if structure.is_priced else (self.zero,) * 2
        self.price, self.choke = prices
        self.laws = laws_of(structure, columns, self.price)
        first, soon = (self.laws.demand(at(self.zero + time)) for time in (0, _SOON))
        self.first_demand = np.where(first > 10 * soon, np.nan, first)  # It may start at infinity.
        self.order = self.laws.order(first_known(self.first_demand, 1), at(self.zero))
        self.value = np.maximum(self.order.unit_cost, self.price / 2)
        self.spent = self._spent_time()

    def _range(self, name: str) -> tuple[Any, Any]:
        return self.structure.known_range(name, self.columns)

    def _per(self, flow: str) -> Array:
        """The cost of one unit of a flow, such as one "order", or one unit "bought" or "lost"."""
        own = self._own_cost_of("orders_per_time") if flow == "order" else 0
        return np.asarray(self.zero + self.laws.cost("per", flow, self.order) + own)

    def _own_cost_of(self, quantity: str) -> Any:
        """What the user's own costs rise by with one more of a quantity."""
        own, rise = self.structure.formulation.own, 0
        if quantity not in own.names:
            return 0
        known = with_decisions(self.structure, self.columns, own.middle)
        for (_, text), (sign, amount) in product(own.costs, ((1, 2.0), (-1, 1.0))):
            values = defaultdict(lambda: 1.0, {**known, quantity: amount})
            rise = rise + sign * as_function(parse_formula(text), values.__getitem__, ())({})
        return first_known(rise, 0) / self.columns.get("horizon", 1)

    def _demand_at_price(self, price: Array) -> Array:
        demand = laws_of(self.structure, self.columns, price).demand
        return first_known(demand(at(self.zero)), demand(at(self.zero + _SOON)))

    def _prices(self) -> tuple[Array, Array]:
        """The best price if ordering and holding were free; and the choke price, of no demand."""
        laws = laws_of(self.structure, self.columns, self.zero)
        order = laws.order(1, at(self.zero))
        spoiled, held = laws.cost("per", "spoiled", order), laws.cost("held", at(self.zero), order)
        cost = first_known(order.unit_cost, laws.cost("made", 1), spoiled, 0)

        def is_too_high(price: Array) -> Array:
            here, above = self._demand_at_price(price), self._demand_at_price(1.001 * price)
            return np.asarray(
                (here <= 0)
                | ((1.001 * price - cost) * above < (price - cost) * here) & (price > cost)
            )

        best = where_reached(is_too_high, self.count)
        choke = where_reached(lambda price: self._demand_at_price(price) < 0, self.count)
        price = first_known(least_known(best, 0.9 * choke), 2 * cost, held, 1)
        low, high = self._range("price")
        return first_known(np.minimum(np.maximum(price, low), high), price), choke

    def _spent_time(self) -> Array:
        """When demand that grows or fades exponentially has changed by e^SPENT_EXPONENT."""

        def is_spent(time: Array) -> Array:
            first, last = (abs(self.laws.demand(at(t))) for t in (time / 2, time))
            has_changed = abs(np.log(last / first)) > SPENT_EXPONENT / 2
            return np.asarray(has_changed | (first == 0) | np.isinf(first))

        return first_known(where_reached(is_spent, self.count), np.inf)

    def demand(self, time: Array) -> Array:
        """Roughly the average over a cycle of this length. A fall is left to `demand_ends`."""
        if "horizon" in self.columns:
            times = np.linspace(0.03, 0.97, 16)[:, None] * self.columns["horizon"]
            rates = self.laws.demand(Instant(0 * times + _SOON, times)) + 0 * times
            return np.asarray(np.maximum(rates, 0).mean(0))
        later = self.laws.demand(at(np.minimum(time / 2, self.spent / SPENT_EXPONENT)))
        return np.asarray(np.fmax(first_known(self.first_demand, 0), later))

    def holding(self, time: Array) -> Array:
        """What one more time unit of age costs, for each unit, in a cycle of this length."""
        laws, order, typical = self.laws, self.order, at(time / 3)
        held = np.maximum(
            laws.cost("held", typical, order), laws.rented.cost("held", typical, order)
        )
        held = held + self._own_cost_of("average_stock") + 2 * self._own_cost_of("peak_stock")
        forgone = abs(laws.cost("sold", at(time), order) - laws.cost("sold", at(self.zero), order))
        spoiling = (self._per("bought") + self._per("spoiled")) * exposure(laws.decay, time)
        # Demand that changes within the cycle makes its length matter, like a holding cost.
        growth = abs(self.price - order.unit_cost) * SPENT_EXPONENT / self.spent
        return np.asarray(held + (forgone + spoiling) / time + self.value * self.discount + growth)

    def _time(self, spoiled: Array, lots: Array) -> Array:
        """The cycle at which ordering costs as much as holding, within what the data allow."""
        balanced = where_reached(
            lambda t: ~(t**2 * self.demand(t) * self.holding(t) / 2 < self._per("order")),
            self.count,
        )
        quick = least_known(
            1 / self.discount, self.spent / SPENT_EXPONENT, self.columns.get("horizon", 0)
        )
        natural: Any = np.nan
        if np.isnan(balanced).any():  # Any time at which something happens will do.
            changed = where_reached(
                lambda t: abs(self.laws.demand(at(t)) / self.first_demand - 1) > 1, self.count
            )
            given = (self.columns.get(name, 0) for name in BREAKPOINTS)
            natural = least_known(spoiled, quick, changed, lots / self.first_demand, *given)
        latest = self._range("cycle_length")[1]
        time = first_known(balanced, natural, self._earliest(), latest, 1)
        most = least_known(
            *(self._range(n)[1] for n in ("order_quantity", "peak_stock", "average_stock"))
        )
        # A limit on stock that leaves only a sliver of the usual cycle sets the scale itself.
        sliver = np.where(most < 1e-2 * time * self.first_demand, most / self.first_demand, np.inf)
        time = least_known(time, spoiled, quick, latest, sliver)
        return np.asarray(np.maximum(time, self._earliest()))

    def _earliest(self) -> Array:
        """The shortest cycle that given times, limits and `cycle_multiple` allow."""
        step = self.columns.get("cycle_multiple", 0) if self.structure.has("cycle_multiple") else 0
        return np.asarray(reduce(np.maximum, (self._range(name)[0] for name in EVENTS), step))

    def hints(self) -> dict[str, Any]:
        """All the scales, by name."""
        laws, get = self.laws, self.columns.get
        spoiled = where_reached(lambda time: ~(exposure(laws.decay, time) < 2), self.count)
        least_order = np.maximum(self._range("order_quantity")[0], get("order_multiple", 0))
        time = self._time(spoiled, first_known(least_order, get("own_capacity", 0), np.nan))
        demand, holding = first_known(self.demand(time), 1), self.holding(time)
        gross = demand * (self.value + laws.cost("made", demand))
        money = np.maximum(self._per("order") / time, demand * holding * time / 2)
        ends = {kind: self._end_of(kind) for kind in LAW_VARIABLES}
        supply = first_known(get("production_rate", 0) / demand, get("production_ratio", 0), np.inf)
        return {
            # Magnitudes, by which variables and the objective are scaled.
            "time": time,
            "quantity": demand * time,
            "money": first_known(np.maximum(money, 1e-6 * gross), 1),
            "price": first_known(self.price, 1),
            # Search limits. A point on one is a runaway.
            **self._limits_on_time(time, least_order / demand, np.isfinite(spoiled).any()),
            **self._limits_on_price(time),
            "most_left": 1e3 * np.maximum(demand * time, self._largest_lot()),
            **self._idle(),
            # For starting points: they stay where customers buy, stock survives and laws hold.
            "lot": self._largest_lot(),
            "choke_price": first_known(self.choke, 20 * self.price),
            "stocked_share": self._stocked_share(time, holding),
            "running_share": np.minimum(1 / supply, 0.95),
            "own_store_time": get("own_capacity", 0) / demand,
            "spoiled_time": first_known(spoiled, np.inf),
            **{f"{kind}_ends": np.minimum(end, 1e3 * REACH * time) for kind, end in ends.items()},
            **self._margin_sizes(time),
            "stock_ends": np.minimum(ends["decay"], ends["holding"]),
            # For saying why something runs away.
            "order_cost": self._per("order"),
            "holding": holding,
        }

    def _limits_on_time(self, time: Array, lot_time: Array, spoils: Any) -> dict[str, Array]:
        """They keep clear of the times that the data name, and of how long the least order lasts.

        "usual_stock" is the longest time with stock at the middle of the user's own decisions, and
        "longest_stock" that at the least decay which they allow.
        """
        given = reduce(np.maximum, (first_known(*self._range(name)[::-1]) for name in EVENTS))
        given = np.maximum(np.maximum(given, time), lot_time)
        exponents = (self.discount, self.zero + self.laws.demand.per_stock())
        spent = least_known(self.spent, *(SPENT_EXPONENT / rate for rate in exponents))
        longest = np.maximum(np.minimum(REACH * time, spent), 4 * given)
        rotten = self._rotten_time(self.laws.decay) if spoils else np.inf
        fresh = np.minimum(longest, np.maximum(rotten, 4 * self._stock_times(time)))
        if np.isfinite(rotten).any():
            length = self.columns.get("cycle_length")
            for point in self.structure.formulation.own.extremes:
                known = with_decisions(self.structure, self.columns, point)
                decay = Laws(self.structure, known.__getitem__, self.price, length).decay
                rotten = np.maximum(rotten, self._rotten_time(decay))
        return {
            "longest": longest,
            "longest_stock": np.minimum(longest, np.maximum(rotten, fresh)),
            "usual_stock": fresh,
            "shortest": np.where(self._earliest() > 2 * SHORTEST_STOCK * time, 0, COLLAPSED * time),
        }

    def _limits_on_price(self, time: Array) -> dict[str, Array]:
        """The lowest is zero, unless demand would be infinite there."""
        low, high = self._range("price")
        if_free = laws_of(self.structure, self.columns, self.zero).demand(at(time))
        lowest = least_known(self.price / REACH, low / 4, high / 4)
        return {
            "lowest_price": np.where(np.isfinite(if_free), 0, lowest),
            "highest_price": np.maximum(REACH * self.price, 4 * first_known(high, 0)),
        }

    def _stocked_share(self, time: Array, holding: Array) -> Array:
        """b / (b + h), as in the lot size with backorders. Here b includes the sales lost."""
        patience, wait = self.laws.patience, 1e-3 * time
        impatience = (1 - np.divide(patience(wait), patience(self.zero))) / wait
        lost_sale = self._per("lost") + np.maximum(self.price - self.value, 0)
        waiting = self._per("waiting") + impatience * lost_sale
        return np.asarray(np.clip(first_known(waiting / (waiting + holding), 0.5), 0.1, 0.9))

    def _rotten_time(self, decay: DecayLaw) -> Array:
        """When only e^−30 of a unit is left; infinite if the laws end well before that."""
        is_rotten = lambda time: ~(exposure(decay, time) < ROTTEN_EXPOSURE)  # noqa: E731
        rotten = first_known(where_reached(is_rotten, self.count, 12), np.inf)
        end = np.minimum(self._end_of("decay"), self._end_of("demand"))
        return np.where(rotten < 0.5 * end, rotten, np.inf)

    def _stock_times(self, time: Array) -> Array:
        """The longest time with stock that the data themselves name."""
        names = EVENTS[:3] if self.structure.has_shortages else EVENTS
        times = (first_known(*self._range(name)[::-1]) for name in names)
        step = self.columns["cycle_multiple"] if self.structure.has("cycle_multiple") else 0
        return np.asarray(reduce(np.maximum, times, np.maximum(time / 2, step)))

    def _largest_lot(self) -> Array:
        """The most that a pack, a minimum, a break or a store can ask of one order."""
        names = [
            n for n in self.columns if n.startswith(("break_quantity", "order_multiple", "own_cap"))
        ]
        lows = (self._range(name)[0] for name in ("order_quantity", "peak_stock", "average_stock"))
        return np.asarray(reduce(np.maximum, [*lows, *(self.columns[name] for name in names)]))

    def _idle(self) -> dict[str, Array]:
        """The highest price that an unstocked item may have, and 0 if that prices demand away."""
        high = first_known(self.columns.get("highest_price_point", 0), np.inf)
        high = np.minimum(self._range("price")[1], high) + self.zero
        is_capped = np.isfinite(high) & ~(high >= self.choke)
        return {
            "idle_price": np.where(is_capped, high, first_known(self.choke, self.price)),
            "idle_demand": is_capped * 1.0,
        }

    def _end_of(self, kind: str) -> Array:
        """The age at which the laws of this kind stop holding."""
        laws = [law for law in self.laws.all if law.kind == kind]
        ends = [age for law in laws if (age := law.oldest_age()) is not None]
        if kind == "demand" and kind in self.structure.ending:
            ends.append(last_valid_time(lambda t: self.laws.demand(at(t)), self.count))
        for law in filter(ends_by_sampling, laws):
            valid = last_valid_time(self._rate_of(law), self.count)
            ends.append(getattr(law, "start", 0) + valid * (1 - NOISE))
        for law in laws:
            formula, start = getattr(law, "formula", None), getattr(law, "start", 0)
            if not formula:
                continue
            for margin in map(formula.function_of, sampled_margins(self.structure, formula.text)):
                valid = last_valid_time(lambda t: margin(start + t, start + t), self.count)  # noqa: B023
                ends.append(start + valid * (1 - NOISE))
        return least_known(*ends)

    def _rate_of(self, law: Any) -> Callable[[Array], Any]:
        """A law's rate as a function of the age alone."""
        if law.kind == "demand":
            if "horizon" in self.columns:  # The calendar is then apart from the age.
                return lambda age: law(Instant(age, 0 * age))
            return lambda age: law(at(age))
        return law.hazard if law.kind == "decay" else law  # type: ignore[no-any-return]

    def _margin_sizes(self, time: Array) -> dict[str, Array]:
        """The usual size of what a formula needs to stay positive, to measure a breach against."""
        sizes = {}
        for law in self.laws.all:
            if formula := getattr(law, "formula", None):
                functions = map(formula.function_of, margins(formula.text, self.structure.unsure))
                found = (abs(each(t, t)) for each in functions for t in (self.zero, time / 3))
                sizes[f"size_of_{law.kind}"] = first_known(*found, 1)
        return sizes
