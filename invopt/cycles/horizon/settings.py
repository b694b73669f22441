"""What must be fixed before the dynamic programme can run, since it ties all the orders together.

A *setting* fixes the price and the user's own decisions. *Penalties* stand for the limits on a
share of the whole horizon, such as `fill_rate`. They are the multipliers λ of a Lagrangian
relaxation: each unit past the limit costs λ, which makes the goal a sum over the orders again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import product
from typing import TypeAlias

import numpy as np

from invopt.cycles.horizon.dynamic_programme import Programme
from invopt.cycles.horizon.next_orders import penalty_on
from invopt.cycles.horizon.order_limits import limited_shares
from invopt.cycles.nlp.sampling import laws_of
from invopt.cycles.nlp.trials import BranchBounds, Item, Trial
from invopt.modelling.expressions import as_function, parse_formula
from invopt.modelling.item_laws import with_decisions
from invopt.modelling.own import SPREADS
from invopt.modelling.quadrature import Instant

Setting: TypeAlias = dict[str, float]
"""Values for the price and for the user's own decisions, where the instance gives none."""
Penalties: TypeAlias = dict[str, float]
"""The multipliers of the limits on shares that bind, each under the name `penalty_on(share)`."""

_MARKUPS = (0.7, 0.85, 1, 1.15, 1.35, 1.7)
"""The first prices, as multiples of the price's scale."""
_LOG_STEPS = (2.0, 1.0, 0.5, 0.25, 0.125)
_LOG_RANGE = 12
"""A penalty is searched for by its binary logarithm, in those steps and within ± this range."""


def has_free_price(item: Item) -> bool:
    return item.structure.is_priced and not item.structure.has("price", "price_points")


def first_settings(item: Item, choice: BranchBounds) -> list[Setting]:
    """Points across the ranges of all that this choice of listed values leaves free."""
    structure, numbers = item.structure, item.numbers
    decisions = [structure.formulation.own.spread(number) for number in range(SPREADS)]
    prices: list[Setting] = [{}]
    if has_free_price(item):
        prices = [_allowed_price(item, numbers["scale.price"] * markup) for markup in _MARKUPS]
    chosen = {name: value for name, value, _ in choice}
    # Each is varied with the other at its middle.
    pairs = [*product(decisions[:1], prices), *product(decisions, [prices[len(prices) // 3]])]
    settings = (
        {name: value for name, value in (own | price | chosen).items() if name not in numbers}
        for own, price in pairs
    )
    return list({tuple(setting.values()): setting for setting in settings}.values())


def setting_of(trial: Trial, like: Setting) -> Setting:
    """The trial's values for the same names."""
    quantities = trial.quantities()
    return {name: quantities[name] for name in like}


def prices_around(item: Item, setting: Setting, cycles: int) -> Iterator[Setting]:
    """The setting at prices on both sides, far enough to change the orders' packs or tiers.

    They change demand by between half a pack in all and a pack in each order.
    """
    if not has_free_price(item):
        return
    structure, numbers, price = item.structure, numbers_at(item, setting), setting["price"]
    times = np.linspace(0.05, 0.95, 10) * numbers["horizon"]
    at = Instant(np.full_like(times, numbers["scale.time"] / 2), times)
    demand, if_cheaper = (
        float(np.mean(laws_of(structure, numbers, price * factor).demand(at)))
        for factor in (1, 0.99)
    )
    if not 0 < demand < if_cheaper:
        return
    shares_of_demand = [0.05, 0.15] if structure.break_count else []
    if structure.has("order_multiple"):
        one_pack = numbers["order_multiple"] / (demand * numbers["horizon"])
        doublings = range(-1, math.ceil(math.log2(cycles)) + 1)
        shares_of_demand += sorted({min(one_pack * 2.0**k, 0.5) for k in doublings})
    for share, sign in product(shares_of_demand or [0.05], (1, -1)):
        change = sign * min(0.01 * share * demand / (if_cheaper - demand), 0.5)
        yield setting | _allowed_price(item, price * (1 + change))


def _allowed_price(item: Item, price: float) -> Setting:
    """The nearest price that keeps its limits and leaves some demand."""
    low, high = item.structure.known_range("price", item.numbers)
    price = min(price, 0.99 * item.numbers["scale.choke_price"])
    return {"price": float(min(max(price, low), high))}


def numbers_at(item: Item, setting: Setting) -> Mapping[str, float]:
    """The item's numbers with the setting, and with the parameters that follow from it."""
    numbers = item.numbers | setting
    return with_decisions(item.structure, numbers, numbers)


def own_costs(item: Item, setting: Setting) -> float:
    """The user's own cost lines, which the programme leaves out, as far as the setting tells."""
    known, costs = numbers_at(item, setting), item.structure.formulation.own.costs
    trees = (parse_formula(text) for _, text in costs)
    amounts = (as_function(tree, lambda name: known.get(name, 1.0), ())({}) for tree in trees)
    return float(sum(amounts))


def programme_at(item: Item, setting: Setting, penalties: Penalties) -> Programme:
    return Programme(item.structure, {**numbers_at(item, setting), **penalties})


def with_best_penalties(
    item: Item, setting: Setting, programme: Programme, penalties: Penalties
) -> tuple[Programme, Penalties]:
    """Solve the Lagrangian dual by coordinate ascent from these penalties, in up to two sweeps.

    The penalties that raise the programme's estimate most are those at which the limits are met.
    Without a limited share, the programme is returned as it is.
    """
    names = [penalty_on(share) for share in limited_shares(item.structure, item.numbers)]
    for _ in range(min(len(names), 2)):
        for name in names:
            others = {key: value for key, value in penalties.items() if key != name}
            programme, penalties = _with_best_penalty(item, setting, name, others)
    return programme, penalties


def _with_best_penalty(
    item: Item, setting: Setting, name: str, others: Penalties
) -> tuple[Programme, Penalties]:
    """The dual is concave in each penalty, so hill climbing finds its maximum."""
    numbers = item.numbers
    unit = numbers["scale.money"] * numbers["scale.time"] / numbers["scale.quantity"]

    @cache
    def at(power: float) -> Programme:
        return programme_at(item, setting, others | {name: unit * 2**power})

    power = 0.0
    for size in _LOG_STEPS:
        for step in (size, -size):
            while (
                abs(power + step) <= _LOG_RANGE
                and at(power + step).low_estimate > at(power).low_estimate
            ):
                power += step
        if power == -_LOG_RANGE:  # The limit does not bind.
            return programme_at(item, setting, others), others
    return at(power), others | {name: unit * 2**power}
