"""A first plan for a rule: how many periods each order should cover, and when it is due.

It is the static-dynamic strategy of Bookbinder and Tan (1988), with reorder points:

1. Wagner and Whitin's recursion picks the cheapest chain of cycles over the real calendar, at the
   costs of `cycle_costs`. A supplier's items share their cycles, with its fee and its minimum.
2. An order is due once waiting for the next chance would lose more in sales than those periods
   cost within a cycle (Zheng and Federgruen, 1991). That loss is its *patience*.
3. Where a cap on orders cannot meet a coming peak, earlier orders build up stock for it.

The plan is rough, and only gives `tuning` its start. For that it comes in several *variants*, with
longer and shorter cycles: each item's shelf life and pack can make a length the best of its kind.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from invopt.daily.rules.cycle_costs import LONGEST_CYCLE, PROHIBITIVE, Cycles
from invopt.daily.rules.limits import Linear
from invopt.daily.rules.uncertain import Timeline, UncertainItem
from invopt.numerics import NOISE, TINY, Array

VARIANTS = 8
"""The first is the cheapest chain. Each other one is drawn towards a length of its own."""
_PEAK_ONLY, _NEAR_PEAK = 1, 0.9
"""For goods of a few days, this variant orders only where that gains nearly the most."""
_LENGTHS = np.unique(np.rint(1.1 ** np.arange(82))).astype(int)
"""Of the cycles that are tried: each up to 14, and then ever fewer, up to six years."""
LOGISTIC_SCALE = 0.58
"""Times the standard deviation, the scale of a logistic law that is much like a normal one."""

_APART, _PULL = 1.25, 4
"""Variants' lengths differ by this factor. A cycle costs 1 + pull · ln²(its ratio to that) more."""
_LARGE_LOT = 3.5
"""A least order that lasts for fewer deliveries than this is only a matter of rounding."""
_ROUNDS = 30
"""Of value iteration over the round."""
MOST_PATIENCE = 0.9
"""An order that pays is due at the latest when waiting would lose this share of the sales."""
_HASTE, _BURIED = 0.7, 0.8
"""How much of the rough risks of waste counts. Like the slopes, they are fitted to tuned rules."""


class Supplier(NamedTuple):
    """The terms that link items. Without any, each item is its own supplier."""

    name: str
    fees: Array
    """By phase."""
    least_value: float

    @property
    def links(self) -> bool:
        return bool(self.fees.any() or self.least_value)


class CoverPlan(NamedTuple):
    """One item's. Each field has a row for each phase of arrival, and a column for each variant."""

    pays: Array
    """1 where an order is worth placing at all, and otherwise 0."""
    is_worth: Array
    """The same by the plan's own costs, which may be nowhere."""
    cover: Array
    """The periods that an order is to last."""
    lot: Array
    """The usual order."""
    safety_stock: Array
    sd: Array
    """Of the demand that the safety stock is for."""
    slope: Array
    """By how much the order falls for each unit in stock."""
    usual_stock: Array
    """What the cycle before leaves."""
    lead_sd: Array
    """Of the demand in the lead time, as far as it leaves stock that can be sold."""
    is_lumpy: Array
    """1 where it has a reorder point, and 0 where it is topped up at every delivery."""
    reorder_point: Array
    """For the stock that is expected when the order arrives."""
    cycle: Array
    """The periods until its supplier is to come again."""
    gap: Array
    """The periods until the next chance of a delivery."""
    gap_demand: Array
    gap_sd: Array
    margin: Array
    """What a lost sale costs."""
    patience: Array
    """The loss by waiting up to which the item alone would not order."""
    joint_patience: Array
    """Its part of the further loss up to which its supplier is not called."""
    top_up: Array
    """How much more it can well take, to reach a minimum order value."""


def plans_of(items: Sequence[UncertainItem], supplier: Supplier) -> list[CoverPlan]:
    """The plans of one supplier's items."""
    timeline, is_worth_fee = items[0].timeline, _is_worth(supplier.fees, items)
    chances = [
        item.has_room & is_worth_fee & _is_worth(item.series["order_cost"], [item])
        for item in items
    ]
    is_open, longest = np.any(chances, 0), max(_longest_cycle(item, supplier) for item in items)
    tried = np.append(_LENGTHS[longest > _LENGTHS], longest)
    lengths = timeline.until_next(is_open, np.tile(tried, (timeline.phases, 1)))
    gaps, is_shared = lengths[:, :1], supplier.links and len(items) > 1

    joint = _Chain(gaps, fee=np.zeros(1), pays=np.ones(1, bool), margins=np.ones(1))
    if supplier.links:
        cycles = [Cycles(item, lengths, lengths if is_shared else gaps) for item in items]
        joint = _joint_chain(items, cycles, supplier, is_open, lengths)
    plans = []
    for item, is_chance in zip(items, chances, strict=True):
        covers = joint.lengths
        if _is_lumpy(item):
            own = Cycles(item, lengths, joint.lengths[:, :1] if is_shared else gaps)
            best = _cheapest_chains(
                timeline, is_open, lengths, _own_costs(item, own), own.unstocked
            )
            own_covers = np.take_along_axis(lengths, best[:, :1] if supplier.links else best, 1)
            covers = np.maximum(covers, own_covers)
        spans = [timeline.until_next(is_chance, each) for each in (gaps, joint.lengths, covers)]
        plans.append(_plan(item, is_chance, _Spans.of(item, *spans, is_shared=is_shared), joint))
    return plans


def _is_worth(fees: Array, items: Sequence[UncertainItem]) -> Array:
    """For each phase, whether the fee is below the margin of all that its delivery could sell."""
    most = np.zeros(len(fees))
    for item in items:
        life = min(item.shelf_life, item.season_end + 1)
        if item.is_required or life > LONGEST_CYCLE or not fees.any():
            return np.ones(len(fees), bool)
        phases = item.timeline.phases_of(np.arange(len(fees) + int(life)))
        margins = np.maximum(item.shortage - item.least_unit_cost, 0) * item.means
        totals = np.append(0, np.cumsum(margins[phases]))
        most += (totals[int(life) :] - totals[: -int(life)])[: len(fees)]
    return np.asarray(fees <= most)


def _is_lumpy(item: UncertainItem) -> bool:
    """Whether anything of its own can make it pay to skip a delivery."""
    is_large = item.least_order > max(item.means.mean() / 2, 1 if item.pack == 1 else 0)
    has_terms = item.series["order_cost"].any() or item.breaks or item.most_orders < 1
    return bool(is_large or has_terms or np.ptp(item.series["unit_cost"]))


def _longest_cycle(item: UncertainItem, supplier: Supplier) -> int:
    """Three times the economic order interval, or the time that a least order lasts."""
    rate = item.means.mean() or np.inf
    least = max(item.largest_threshold, supplier.least_value / (item.least_unit_cost + TINY))
    fee = supplier.fees.max() + item.series["order_cost"].max()
    economic = np.sqrt(2 * fee / (max(item.keeping, TINY) * rate))
    ahead = item.timeline.phases if np.ptp(item.series["unit_cost"]) else 2
    longest = 3 * max(economic, least / rate, 1 / (item.most_orders + TINY), ahead)
    return int(min(longest, item.shelf_life, item.season_end + 1, LONGEST_CYCLE))


# 1. The chain of cycles.


class _Chain(NamedTuple):
    """A supplier's cycles, by phase and variant."""

    lengths: Array
    fee: Array
    """With what is bought only to reach the minimum."""
    pays: Array
    margins: Array
    """Of all that the cycle sells. The items share the fee in proportion."""


def _own_costs(item: UncertainItem, cycles: Cycles) -> Array:
    """A cycle is all but ruled out if it is too short for a limit, or to use up its order."""
    lasts = np.minimum(cycles.best.lot, cycles.demand.max(1, keepdims=True))
    is_large = lasts > _LARGE_LOT * cycles.demand[:, 0].mean()
    is_too_short = is_large & (cycles.demand < 0.7 * lasts - 1)
    is_too_short |= cycles.lengths * item.most_orders < 1 - NOISE
    return np.where(is_too_short, cycles.cost + cycles.margin * cycles.demand, cycles.cost)


def _joint_chain(
    items: Sequence[UncertainItem],
    cycles: Sequence[Cycles],
    supplier: Supplier,
    is_open: Array,
    lengths: Array,
) -> _Chain:
    costs, value, margins, unstocked = np.zeros((4, *lengths.shape))
    for item, own in zip(items, cycles, strict=True):
        cost, bought = _own_costs(item, own), own.best.lot
        if _is_lumpy(item):  # It may join only some deliveries, at the rates of a longer cycle.
            rates = cost / lengths
            best = np.array([k + rates[:, k:].argmin(1) for k in range(lengths.shape[1])]).T
            cost = np.take_along_axis(rates, best, 1) * lengths
            bought = np.take_along_axis(bought / lengths, best, 1) * lengths
        is_stocked = cost < own.unstocked
        costs += np.minimum(cost, own.unstocked)
        value += is_stocked * bought * item.series["unit_cost"][:, None]
        margins += is_stocked * own.demand * own.margin
        unstocked += own.unstocked
    fees = supplier.fees[:, None] + np.maximum(supplier.least_value - value, 0)
    best = _cheapest_chains(items[0].timeline, is_open, lengths, costs + fees, unstocked)
    pays = costs + fees < unstocked
    chain = _Chain(*(np.take_along_axis(each, best, 1) for each in (lengths, fees, pays, margins)))
    return chain._replace(pays=_or_everywhere(chain.pays, is_open))


def _cheapest_chains(
    timeline: Timeline, is_open: Array, lengths: Array, costs: Array, unstocked: Array
) -> Array:
    """For each phase and variant, the column of the cycle that starts the best chain.

    In the round, that is relative value iteration for the least cost per period.
    """
    is_possible = np.minimum(costs, unstocked).min(1) < PROHIBITIVE / LONGEST_CYCLE
    following = timeline.phases_of(np.arange(timeline.phases)[:, None] + lengths)
    periods, usable = lengths[..., None], is_open & is_possible
    targets = _promising_lengths(lengths[usable], costs[usable])
    pull = 1 + _PULL * np.log(periods / targets) ** 2 * (np.arange(VARIANTS) > 0)
    order_costs, costs = costs[..., None] * pull, np.minimum(costs, unstocked)[..., None] * pull
    values, rate = np.zeros((timeline.phases, VARIANTS)), np.zeros(VARIANTS)

    def totals(phases: Array | slice, costs: Array = costs) -> Array:
        return np.asarray(costs[phases] - rate * periods[phases] + values[following[phases]])

    repeating = timeline.prefix + np.flatnonzero(usable[timeline.prefix :])
    for _ in range(min(_ROUNDS, len(repeating) ** 2)):
        rate += ((totals(repeating) - values[repeating, None]) / periods[repeating]).min(1).mean(0)
        values[repeating] = (values[repeating] + totals(repeating).min(1)) / 2
    for phase in np.flatnonzero(is_possible[: timeline.prefix])[::-1]:
        values[phase] = totals(phase).min(0)
    # Even where the chain would skip a phase, the stock may ask for an order in it.
    return np.asarray(totals(slice(None), order_costs).argmin(1))


def _promising_lengths(lengths: Array, costs: Array) -> Array:
    """One for each variant: those with the least cost per period that are well apart."""
    if not len(lengths):
        return np.ones(VARIANTS)
    usual, found = lengths.mean(0), list[float]()
    for length in usual[np.argsort(np.median(costs / lengths, 0))]:
        if all(max(length / other, other / length) >= _APART for other in found):
            found.append(length)
    return np.resize([found[0], *found], VARIANTS)


def _or_everywhere(pays: Array, is_open: Array) -> Array:
    """Whether to stock at all is left to the simulation, which can tell better."""
    return np.asarray(pays | ~pays[is_open].any(0))


# 2. When an order is due.


class _Spans(NamedTuple):
    """The three cycles that an order is weighed by. Often they are one and the same."""

    gap: Cycles
    """Until the next chance of a delivery."""
    cycle: Cycles
    """Until its supplier is to come again."""
    cover: Cycles
    """Until the order is to be used up."""

    @classmethod
    def of(
        cls, item: UncertainItem, gap: Array, cycle: Array, cover: Array, *, is_shared: bool
    ) -> _Spans:
        found = [Cycles(item, gap, gap)]
        for lengths in (cycle, cover):
            is_same = (lengths == found[-1].lengths).all()
            found.append(
                found[-1] if is_same else Cycles(item, lengths, cycle if is_shared else gap)
            )
        return cls(*found)


def _plan(item: UncertainItem, is_chance: Array, spans: _Spans, joint: _Chain) -> CoverPlan:
    gap, cycle, cover = spans
    lot, safety_stock = cover.best.lot, cover.best.safety_stock
    is_lumpy = (cover.lengths > cycle.lengths) | (item.series["order_cost"][:, None] > 0)
    patience = np.where(is_lumpy, _patience(gap, cover), _patience(gap, gap))
    patience = np.minimum(patience, MOST_PATIENCE * gap.margin * gap.demand)
    share = cover.margin * cover.demand / (joint.margins + NOISE)
    fee = joint.fee * np.minimum(share, cover.lengths / cycle.lengths)

    # A steady or slow demand still needs steps that are large enough to change an order.
    gap_sd, cycle_sd, cover_sd = (np.maximum(each.sd, 0.05 * gap.demand) for each in spans)
    cover_sd = np.maximum(cover_sd, 0.1 * min(item.least_order, cover.demand.max()))
    reorder_point = _reorder_point(cycle, cover, cycle_sd)
    # Stock that may expire, or be buried under the order, replaces only a part of it.
    at_risk = np.full(1, 0.5 * bool(item.lead_time) / item.shelf_life)
    if item.sells_freshest:
        at_risk = _BURIED * (cover.periods / item.shelf_life) ** 0.7
        reorder_point /= 1 + at_risk**2 * item.least_unit_cost / (cycle.margin + NOISE)

    is_worth = (cover.cost < cover.unstocked) & is_chance[:, None]
    pays = _or_everywhere(is_worth, is_chance) & joint.pays & is_chance[:, None]
    if item.series["order_cost"].any() and item.shelf_life < item.timeline.round:
        # An order that barely pays may stand in the way of one for the week's peak.
        gains = cover.unstocked - cover.cost
        is_peak = gains >= _NEAR_PEAK * gains[item.timeline.prefix :].max(0)
        pays = pays & (is_peak | (np.arange(VARIANTS) != _PEAK_ONLY))
    chances = np.flatnonzero(is_chance) if is_chance.any() else np.zeros(1, int)
    before = chances[np.searchsorted(chances, np.arange(len(is_chance))) - 1]
    fields = CoverPlan(
        pays=pays & (cycle.demand > 0),
        is_worth=is_worth,
        cover=cover.periods,
        lot=lot,
        safety_stock=safety_stock,
        sd=cover_sd,
        slope=1 - at_risk,
        usual_stock=np.maximum(safety_stock[before], 0),
        lead_sd=cover.lead_sd,
        is_lumpy=is_lumpy,
        reorder_point=reorder_point,
        cycle=cycle.lengths,
        gap=gap.periods,
        gap_demand=gap.demand,
        gap_sd=gap_sd,
        margin=gap.margin,
        patience=patience,
        joint_patience=np.maximum(_patience(gap, cover, fee) - patience, 0),
        top_up=np.clip(cover.life_demand - safety_stock - lot, 0, lot),
    )
    table = np.empty((len(fields), len(is_chance), VARIANTS))
    for row, values in zip(table, fields, strict=True):
        row[:] = values
    return CoverPlan(*table)


def _patience(waiting: Cycles, ordering: Cycles, fee: Array | float = 0) -> Array:
    """For waiting out one cycle, where an order would start another at this further fee."""
    rate = (ordering.overhead + fee) / (ordering.whole_demand + TINY)
    loss = rate * waiting.whole_demand - waiting.free.overage
    return np.asarray(np.maximum(loss, waiting.free.shortage))


def _reorder_point(cycle: Cycles, cover: Cycles, sd: Array) -> Array:
    """The stock with which waiting for the supplier's next delivery just uses up the patience."""
    scale, patience = LOGISTIC_SCALE * sd, _patience(cycle, cover)

    def stock_to_lose(loss: Array) -> Array:
        """The inverse of a logistic demand's loss function."""
        loss = np.minimum(loss, MOST_PATIENCE * cycle.margin * cycle.demand)
        unserved = np.maximum(loss / (cycle.margin * scale + TINY), 1e-5)
        return np.asarray(cycle.demand - scale * (unserved + np.log(-np.expm1(-unserved))))

    stock = stock_to_lose(patience)
    for _ in range(3):  # The more is left when an order comes, the more of it may go to waste.
        waste = _HASTE * cover.cost_of_haste(stock) * cycle.demand
        stock = (stock + stock_to_lose(np.maximum(patience, waste))) / 2
    return stock


# 3. Stock that is built up.


def with_build_up(
    items: Sequence[UncertainItem], plans: Sequence[CoverPlan], cap: Linear
) -> list[CoverPlan]:
    """Backwards in time, what the cap has no room for is added to the delivery before."""
    timeline, unit_costs = items[0].timeline, np.array([item.series["unit_cost"] for item in items])
    weights = cap.weights.get("order_quantity", 0) + cap.weights.get("order_value", 0) * unit_costs
    is_chance = np.array([plan.pays[:, 0] > 0 for plan in plans])
    needs = is_chance * np.array([plan.gap_demand[:, 0] for plan in plans])
    lasting = np.array(
        [Cycles(item, item.gaps[:, None], item.gaps[:, None]).life_demand[:, 0] for item in items]
    )

    extra, unmet = np.zeros_like(needs), np.zeros(len(items))
    for time in reversed(range(timeline.phases + timeline.round)):  # The round leads into itself.
        phase = timeline.phase(time)
        extra[:, phase] = (
            np.minimum(unmet, lasting[:, phase] - needs[:, phase]) * is_chance[:, phase]
        )
        wanted = needs[:, phase] + extra[:, phase]
        beyond = max(1 - cap.most[phase] / (weights[:, phase] @ wanted + NOISE), 0)
        unmet = np.where(is_chance[:, phase], wanted * beyond * (weights[:, phase] > 0), unmet)
    return [
        plan._replace(
            safety_stock=plan.safety_stock + more, reorder_point=plan.reorder_point + more
        )
        for plan, more in zip(plans, extra[..., None], strict=True)
    ]
