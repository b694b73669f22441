"""Relative value iteration: the exact rule for an item with few states.

The item is a Markov decision process with the long-run average cost as its goal (White, 1963;
Puterman, 1994, chapter 8). A state is the shelf by age, and the orders on their way. Its value is
what starting from it costs more than starting empty. Going back one period,

    value(state) = the period's expected cost + min over orders (its cost + expected next value).

1. Repeat that over the round until it raises every value by the same amount, which is then the
   least long-run cost of a round. The minimising orders are the rule.
2. Go on back through the prefix, to today. A season's end takes the place of step 1.
3. Follow each state's chance under that rule until it is stationary. That gives the exact flows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from invopt.daily.rules.distributions import Discrete
from invopt.daily.rules.shelf import Shelves
from invopt.daily.rules.uncertain import UncertainItem
from invopt.modelling.periods import Owned
from invopt.numerics import NOISE, TINY, Array

_MOST_OUTCOMES, _MOST_CHOICES = 1_500_000, 2_500_000
"""Of shelves times demands, and of states times orders."""
_MOST_STEPS = 4e9
"""Multiplications in all. Counting them keeps the choice of method the same on any machine."""
_STEP_OVERHEAD = 50_000
"""What a period's step costs however few the states are, in multiplications."""
_MOST_AGES, _LONGEST_LEAD_TIME = 16, 16
_LARGEST_LOT = 3000
"""The largest useful order is looked for up to this."""
_CONVERGED = 1e-8
_UNDAMPED, _DAMPING = 12, 0.7
"""After so many rounds, each goes only this share of its way, so that periodic chains converge."""


class _State(NamedTuple):
    shelf: list[int]
    """By age, the freshest first. Without a shelf life there is one entry."""
    pipeline: list[int]
    """What arrives in each period after today and before a new order could."""

    @property
    def position(self) -> int:
        """All that is on hand and on order."""
        return sum(self.shelf) + sum(self.pipeline)


def exact_table(item: UncertainItem, extra: Sequence[_State] = ()) -> OrderTable | None:
    """The best rule, also for some `extra` states. None if states are too many, or not whole."""
    is_whole = isinstance(item.demand[0], Discrete) and item.pack % 1 == 0 and not item.decays
    if not is_whole or _ages(item) > _MOST_AGES or item.lead_time > _LONGEST_LEAD_TIME:
        return None
    caps, phases = (
        [item.series[name] for name in ("most_order", "most_stock")],
        item.timeline.phases,
    )
    has_plain_caps = all((cap == cap[0]).all() for cap in caps)
    if item.usual_waits != [item.lead_time] or not has_plain_caps:
        return None
    if min(item.means.max(), item.room(0, 0)) ** (_ages(item) - 1) > _MOST_OUTCOMES:  # A quick no.
        return None
    largest = _largest_useful(item)
    if max([largest, *(state.position for state in extra)]) > _MOST_OUTCOMES**0.5:
        return None
    space = _StateSpace(item, int(largest), extra)
    outcomes = space.shelf_count * (space.most_demand + 1)
    choices = space.shelf_count * space.pipeline_count * len(space.sizes)
    if outcomes * phases**0.5 > _MOST_OUTCOMES or choices > _MOST_CHOICES:
        return None
    steps_per_choice = 6 + min(space.most_demand, 25) if item.lead_time else 6
    steps = choices * steps_per_choice + outcomes + _STEP_OVERHEAD
    rounds = int((_MOST_STEPS / steps - item.timeline.prefix) / item.timeline.round)
    if rounds < max(5, 40 / item.timeline.round):
        return None
    table = OrderTable(space, extra, rounds)
    return table if table.has_converged else None


class OrderTable:
    """The best order for each phase and state, found in at most so many `rounds`.

    Values and chances have a row for each shelf, and a column for each pipeline.
    """

    method = "value iteration"

    def __init__(self, space: _StateSpace, extra: Sequence[_State], rounds: int) -> None:
        item = self._item = space.item
        self._space, self._extra, self._rounds = space, extra, rounds
        self._transitions = [space.transition(phase) for phase in range(item.timeline.phases)]
        self._round = range(item.timeline.prefix, item.timeline.phases)
        self._zeros = np.zeros((space.shelf_count, space.pipeline_count))
        fees = item.usual("order_cost") / item.interval + TINY
        self._turnover = fees + item.means.mean() * (item.shortage.mean() + item.usual("unit_cost"))
        """Roughly the money of a period, which sets the tolerances."""
        self._best: list[Array] = [self._zeros.astype(int)] * item.timeline.phases
        """For each phase and state, the index of its order among the sizes."""
        self._flows: dict[str, Array] = {}
        self._larger: OrderTable | None = None
        self.has_converged = self._iterate_values() and (
            item.forecast_periods > 0 or self._iterate_chances()
        )

    def covering(self, lots: Sequence[Owned]) -> OrderTable | None:
        """This table, or a larger one if the lots need that. None if there can be none."""
        if (state := _state_of(self._item, lots)) is None:
            return None
        if self._space.holds(state):
            return self
        if not (self._larger and self._larger._space.holds(state)):
            extra = [*(self._larger or self)._extra, state]
            larger = exact_table(self._item, extra)
            if larger is None and len(extra) > 1:
                larger = exact_table(self._item, [state])
            if larger is None:
                return None
            self._larger = larger
        return self._larger

    def orders_of_runs(self, time: int, wait: int, shelves: Shelves) -> Array:
        """Each run's order."""
        item, lots = self._item, [shelves.on_hand]
        if item.expires:
            lots = [*shelves.expiring(np.arange(_ages(item) - 1)), *lots]
        shelf = np.rint(np.diff(lots, axis=0, prepend=0)).astype(int)[::-1]
        pipeline = [np.rint(shelves.arriving(k)).astype(int) for k in range(1, wait)]
        best = self._best[item.timeline.phase(time)][self._space.index_of(shelf, pipeline)]
        return np.asarray(self._space.sizes[best])

    def expected_flows(self) -> dict[str, Array]:
        """Those of each phase."""
        return self._flows

    def _fixed_point(
        self, point: Array, one_round: Callable[[Array], Array], is_small: Callable[[Array], Any]
    ) -> Array | None:
        """By damped iteration, until a round's change `is_small`. None if it never is."""
        for count in range(self._rounds):
            change = one_round(point) - point
            if is_small(change):
                return point
            point = point + change * (1 if count < _UNDAMPED else _DAMPING)
        return None

    # 1 and 2. The values, backwards.

    def _iterate_values(self) -> bool:
        def round_before(values: Array) -> Array:
            for phase in reversed(self._round):
                values = self._bellman_step(phase, values)
            return np.asarray(values - values[0, 0])

        item, tolerance = self._item, _CONVERGED * self._turnover * len(self._round)
        values: Array | None = self._zeros
        if item.season_end == math.inf:
            values = self._fixed_point(self._zeros, round_before, lambda s: np.ptp(s) <= tolerance)
        if values is None:
            return False
        for phase in reversed(range(int(min(item.timeline.prefix, item.season_end + 1)))):
            values = self._bellman_step(phase, values)
        return True

    def _bellman_step(self, phase: int, next_values: Array) -> Array:
        """This phase's values, from the next one's. It notes the best orders."""
        item, space, (moves, flows) = self._item, self._space, self._transitions[phase]
        costs = item.shortage[phase] * flows["lost"] + item.disposal[phase] * flows["spoiled"]
        overnight = item.disposal if phase == item.season_end else item.series["holding_cost"]
        costs += overnight[phase] * flows["held"]
        if item.lead_time:  # The order joins the pipeline, and has no part in today's costs.
            totals = moves @ next_values[space.tomorrow].reshape(space.leftover_count, -1)
        else:  # It is on the shelf before today's demand.
            totals = (costs + moves @ next_values[space.tomorrow[:, 0], 0])[space.topped_up]
        totals = totals.reshape(space.is_forbidden.shape)
        arrival = item.timeline.phase(phase + item.lead_time)
        # Of two orders that are as good, the smaller is taken.
        tie_break = NOISE * 1e-3 * self._turnover * np.arange(len(space.sizes))
        totals += item.cost_of_order(space.sizes, arrival) + tie_break
        np.putmask(totals, space.is_forbidden, np.inf)
        best = totals.argmin(2) if item.delivers[arrival] else np.zeros(totals.shape[:2], int)
        self._best[phase] = best
        least = np.take_along_axis(totals, best[..., None], 2)[..., 0]
        return np.asarray(least + costs[:, None] if item.lead_time else least)

    # 3. The stationary distribution, forwards from an empty shelf.

    def _iterate_chances(self) -> bool:
        def round_after(chances: Array) -> Array:
            for phase in self._round:
                chances = self._chain_step(phase, chances)
            return chances

        empty = self._zeros.copy()
        empty[0, 0] = 1
        tolerance = _CONVERGED / 10
        settled = self._fixed_point(empty, round_after, lambda step: np.abs(step).sum() < tolerance)
        return settled is not None

    def _chain_step(self, phase: int, chances: Array) -> Array:
        """The next phase's chances, from this one's. It notes the expected flows."""
        item, space, (moves, flows) = self._item, self._space, self._transitions[phase]
        shelf, pipeline = np.nonzero(chances)
        chance, best = chances[shelf, pipeline], self._best[phase][shelf, pipeline]
        if item.lead_time:  # Any size may arrive tomorrow.
            pipeline, arrivals = pipeline * len(space.sizes) + best, len(space.sizes)
        else:
            shelf, arrivals = space.topped_up[shelf, best], 1
        arrival = item.timeline.phase(phase + item.lead_time)
        self._note(arrival, chance, item.flows_of_orders(space.sizes[best], arrival))
        self._note(phase, chance, {name: by_shelf[shelf] for name, by_shelf in flows.items()})

        after_order = np.zeros((space.shelf_count, arrivals * space.pipeline_count))
        np.add.at(after_order, (shelf, pipeline), chance)
        leftovers = (moves.T @ after_order).reshape(space.leftover_count, arrivals, -1)
        tomorrow = self._zeros.copy()
        np.add.at(tomorrow, space.tomorrow[:, :arrivals], leftovers)
        return tomorrow

    def _note(self, phase: int, chances: Array, flows: dict[str, Array]) -> None:
        for name, amounts in flows.items():
            by_phase = self._flows.setdefault(name, np.zeros(self._round.stop))
            by_phase[phase] = np.sum(chances * amounts)


class _StateSpace:
    """Numbers the states, and says where orders and demands take them.

    A state is a shelf and a pipeline. A shelf is a *leftover*, the lots that last from yesterday,
    and the freshest lot. Without a shelf life, it is one amount. An index has the lots as digits.
    """

    def __init__(self, item: UncertainItem, largest: int, extra: Collection[_State]) -> None:
        """There is room for orders up to `largest`, and for the `extra` states."""
        self.item = item
        allowed = np.arange(
            item.least_order, min(largest, item.series["most_order"][0]) + 1, item.pack
        )
        self._orders = np.append(0, allowed).astype(int)
        lots = {units for state in extra for units in state.pipeline}
        if item.expires:
            lots |= {state.shelf[0] for state in extra}
        self.sizes = np.union1d(self._orders, list(lots)).astype(int)
        """Those that an order on its way, or the freshest lot, can have."""
        if item.expires:
            top = max([self.sizes[-1], *(max(state.shelf) for state in extra)])
        else:
            top = max([largest, *(state.position for state in extra)])
        if item.expires and not item.lead_time:  # The order joins today's fresh lot.
            top = max([top, *(state.shelf[0] + largest for state in extra)])
            self.sizes = np.arange(top + 1)
        self._top = int(top)
        """The largest lot or, without a shelf life, the most stock on hand and on order."""
        self.leftover_count = (self._top + 1) ** max(_ages(item) - 1, 1)
        self.shelf_count = self.leftover_count * (len(self.sizes) if item.expires else 1)
        self.pipeline_count = len(self.sizes) ** max(item.lead_time - 1, 0)
        widest = max(_demand_in(item, phase).values[-1] for phase in range(item.timeline.phases))
        self.most_demand = int(min(widest, self._top * _ages(item)))

    def index_of(self, shelf: Any, pipeline: Any) -> tuple[Any, Any]:
        """The row and the column of one state, or of arrays of them."""
        row = column = 0
        for units in shelf[1:] if self.item.expires else shelf:
            row = row * (self._top + 1) + units
        if self.item.expires:
            row = row + self._index_of_size[shelf[0]] * self.leftover_count
        for units in pipeline:
            column = column * len(self.sizes) + self._index_of_size[units]
        return row, column

    def holds(self, state: _State) -> bool:
        shelf, pipeline = state
        if self.item.expires:
            freshest = shelf[0] if self.item.lead_time else shelf[0] + self._orders[-1]
            largest, sized = max(freshest, *shelf, *pipeline), [shelf[0], *pipeline]
        else:
            largest, sized = state.position, pipeline
        return largest <= self._top and all(self._index_of_size[units] >= 0 for units in sized)

    @cached_property
    def _index_of_size(self) -> Array:
        """It is −1 for an amount that is not among the sizes."""
        indices = np.full(self._top + 1, -1)
        indices[self.sizes] = np.arange(len(self.sizes))
        return indices

    @cached_property
    def _shelves(self) -> Array:
        """A column for each shelf, and a row for each age, the freshest first."""
        item = self.item
        if not item.expires:
            return np.arange(self._top + 1)[None]
        shape = (len(self.sizes), *[self._top + 1] * (_ages(item) - 1))
        digits = np.indices(shape).reshape(_ages(item), -1)
        return np.vstack([self.sizes[digits[0]], digits[1:]])

    @cached_property
    def tomorrow(self) -> Array:
        """The shelf that comes of each leftover, and each size that arrives."""
        leftovers = np.arange(self.leftover_count)[:, None]
        if self.item.expires:
            return np.asarray(leftovers + np.arange(len(self.sizes)) * self.leftover_count)
        return np.asarray(np.minimum(leftovers + self.sizes, self._top))

    @cached_property
    def topped_up(self) -> Array:
        """Each shelf with each size added at once, as far as there is room."""
        shelves = np.arange(self.shelf_count)[:, None]
        added = np.minimum(self.sizes, self._top - self._shelves[0][:, None])
        return np.asarray(shelves + added * (self.leftover_count if self.item.expires else 1))

    @cached_property
    def is_forbidden(self) -> Array:
        """For each shelf, each pipeline and each size, whether that order may not be placed."""
        item, length = self.item, max(self.item.lead_time - 1, 0)
        digits = np.indices([len(self.sizes)] * length).reshape(length, self.pipeline_count)
        shelves, pipelines = self._shelves, self.sizes[digits]
        room = min(item.series["most_stock"][0], self._top)
        if item.expires:  # Only what lasts until the order arrives takes its room.
            shelves, room = (
                shelves[: max(_ages(item) - item.lead_time, 0)],
                item.series["most_stock"][0],
            )
            pipelines = pipelines[max(item.lead_time - _ages(item), 0) :]
        kept = shelves.sum(0)[:, None, None] + pipelines.sum(0)[:, None]
        is_forbidden = (self.sizes > room - kept) | ~np.isin(self.sizes, self._orders)
        if not item.lead_time:
            is_forbidden |= self.sizes > self._top - self._shelves[0][:, None, None]
        return np.asarray(is_forbidden & (self.sizes > 0))

    @cached_property
    def _after_demand(self) -> tuple[Array, Array, Array]:
        """For each shelf and demand: its leftover, the units in that, and those that expire."""
        way = 1 if self.item.sells_freshest else -1
        queue = self._shelves[::way, :, None].astype(np.int32)
        surplus = np.cumsum(queue, 0, np.int32) - np.arange(self.most_demand + 1, dtype=np.int32)
        lots = np.clip(surplus, 0, queue)[::way]
        kept, expired = (lots[:-1], lots[-1]) if self.item.expires else (lots, 0 * lots[0])
        leftovers = np.zeros_like(lots[0])
        for units in kept:
            leftovers = leftovers * (self._top + 1) + units
        return leftovers, kept.sum(0), expired

    def transition(self, phase: int) -> tuple[Any, dict[str, Array]]:
        """The sparse chances of going from each shelf to each leftover, and each shelf's flows."""
        demand, (leftovers, held, expired) = _demand_in(self.item, phase), self._after_demand
        chances = demand.up_to(self.most_demand)
        starts = np.arange(0, leftovers.size + 1, len(chances))
        entries = np.tile(chances, self.shelf_count), leftovers.flatten(), starts
        moves = sparse.csr_array(entries, (self.shelf_count, self.leftover_count))
        moves.sum_duplicates()
        lost = np.where(self._shelves.any(0), demand.beyond(self._shelves.sum(0)), demand.mean)
        held, spoiled = (np.einsum("sd,d->s", units, chances) for units in (held, expired))
        flows = {"sold": demand.mean - lost, "lost": lost, "spoiled": spoiled}
        return moves, flows | {"held": held, "stock": held}


def _state_of(item: UncertainItem, lots: Sequence[Owned]) -> _State | None:
    """None if the lots are not whole, or are unlike those that orders bring."""
    state = _State([0] * _ages(item), [0] * max(item.lead_time - 1, 0))
    for units, arrives, expires in (lot for lot in lots if lot.units > NOISE):
        if abs(units - round(units)) > NOISE or arrives > len(state.pipeline):
            return None
        if not item.expires and expires < math.inf:
            return None
        age = item.shelf_life - 1 - expires + arrives if item.expires else 0
        if age < 0 or (arrives and age):  # It lasts too long, or will not arrive fresh.
            return None
        if arrives:
            state.pipeline[arrives - 1] += round(units)
        else:
            state.shelf[int(age)] += round(units)
    return state


def _largest_useful(item: UncertainItem) -> float:
    """No best rule needs a larger lot or, without a shelf life, more stock on hand and on order.

    One unit more can gain at most one sale, and only if all the units before it are sold. Past
    this size, that is worth less than buying it, holding it and writing it off.
    """
    gain = max(item.shortage.max(), -item.disposal.min())
    holding, useful = item.series["holding_cost"].min(), item.largest_threshold
    if not item.expires:
        nights = max(gain - item.least_unit_cost, 0) / holding if holding else math.inf
        useful = item.means.max() * (nights + item.lead_time + 1) + useful + item.pack
        return float(np.floor(min(useful, item.series["most_stock"][0])))
    most = item.room(0, 0)
    size = int(min(most, _LARGEST_LOT, 30 + 3 * _ages(item) * item.means.max()))
    for arrival in np.flatnonzero(item.delivers).tolist():
        unsold = _chances_unsold(item, arrival, size)
        loss = item.least_unit_cost + holding * sum(unsold[:-1]) + item.disposal.min() * unsold[-1]
        is_loss = loss >= gain * (1 - unsold[-1])
        useful = max(useful, int(is_loss.argmax()) if is_loss.any() else math.inf)
    return float(min(item.in_packs(useful, np.ceil), most))


def _chances_unsold(item: UncertainItem, arrival: int, size: int) -> list[Array]:
    """For each age and each n up to `size`, the chance that demand since `arrival` is at most n."""
    total, unsold = np.ones(1), []
    for age in range(_ages(item)):
        chances = _demand_in(item, arrival + age).up_to(size + 1)
        total = np.convolve(total, np.trim_zeros(chances, "b"))[: size + 1]
        unsold.append(np.cumsum(np.pad(total, (0, size + 1 - len(total)))))
    return unsold


def _ages(item: UncertainItem) -> int:
    """The number of age classes. If nothing expires, all stock is one."""
    return int(item.shelf_life) if item.expires else 1


def _demand_in(item: UncertainItem, phase: int) -> Discrete:
    demand = item.demand[item.timeline.phase(phase)]
    assert isinstance(demand, Discrete)
    return demand
