"""Tunes the settings of a batch's rules by simulation, on common random numbers.

1. Choose each plan's variant, with a rough safety stock, and which of a supplier's items to stock.
2. Run the cross-entropy method (Rubinstein and Kroese, 2004). Each round draws candidates in
   antithetic pairs, ranks them by how far they break the limits and then by profit, and moves each
   setting's mean and spread towards the best few, weighted by rank as in CMA-ES.
3. On many more demands, compare the result with its start, with other safety stocks and slopes, and
   with never ordering. Here a limit must hold by a margin.

The plans of plain items are within about 1 % of the best rule, which is less than a short search
would add by its noise. They are only touched up, by steps like 1 and 3.

A *joint* step moves all of a group's items alike, and is judged by their total. An *own* step moves
each item for itself. In a large group all move at once and each is judged by its own profit, so one
simulation serves them all. In a small one, where each matters to the others, they take turns.

A *point* has a row for each setting, a column for each item, and then an axis of candidates.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from invopt.daily.rules.batches import Batch
from invopt.daily.rules.covers import VARIANTS, CoverPlan
from invopt.daily.rules.figures import Figures, standard_errors
from invopt.daily.rules.groups import MANY_ITEMS
from invopt.daily.rules.levels import Settings
from invopt.daily.rules.monte_carlo import Stream, Window
from invopt.daily.rules.order_up_to import OrderUpTo
from invopt.numerics import FEASIBLE, Array

_CANDIDATES, _ELITE = 16, 5
_ROUNDS = 14
_LONG_RUNS = 120
"""Runs of more periods than this get fewer rounds."""
_COPIES = 8
"""Of each candidate in step 3, which give the standard errors."""
_MARGIN = 2.5
"""Standard errors by which a limit must hold, so that it holds for other demands too."""
_JOINT_SPREADS = {"safety": 0.25, "stretch": 0.12, "haste": 0.6, "top_up": 0.4, "value_reach": 0.15}
_STOCKED = Settings._fields.index("is_stocked")


def tuned(batch: Batch) -> Settings:
    """The best settings that are found, as one copy."""
    judge, (point, spread) = _Judge(batch), _first_distribution(batch)
    if batch.is_plain:
        return _settings_of(_touched_up(judge, point))
    point = start = _best_start(judge, point)
    joint_spread = _moved(0 * point, [_JOINT_SPREADS])
    for number in range(judge.rounds):
        if batch.is_linked and number % 3 == 0:
            point, joint_spread = _cross_entropy(judge, point, joint_spread, is_joint=True)
        else:
            point, spread = _cross_entropy(judge, point, spread, is_joint=False)
    return _settings_of(_settled(judge, point, start))


def first_settings(batch: Batch) -> Settings:
    """Those that follow the plans as they are."""
    return _settings_of(_first_distribution(batch)[0])


def _settings_of(point: Array) -> Settings:
    """Each within the range in which it makes sense."""
    settings = Settings(*point)
    return settings._replace(
        stretch=np.maximum(settings.stretch, -1),
        waste_demand=np.clip(settings.waste_demand, 0, 1.5),
        break_reach=np.maximum(settings.break_reach, 0.05),
        top_up=np.maximum(settings.top_up, 0),
    )


def _first_distribution(batch: Batch) -> tuple[Array, Array]:
    """Each setting's first mean and spread. One that cannot matter has no spread."""
    is_lumpy, expires = CoverPlan(*batch.plans).is_lumpy.any((0, 2)), batch.each("expires")
    has_breaks = np.array([bool(item.breaks) for item in batch.items])
    is_coarse, has_targets = batch.each("least_order") > 1, _has_targets(batch)
    rows: dict[str, tuple[Any, Any]] = {
        "safety": (0, 0.35),
        "reorder": (0, np.where(is_lumpy | has_targets, 0.6, 0.15 * is_coarse)),
        "stretch": (0, 0.2 * is_lumpy),
        "slope": (0, 0.1 + 0.1 * batch.each("sells_freshest")),
        "softness": (1, 0.3),
        "waste_demand": (1 - 0.12 * expires, 0.12 * expires),
        "break_reach": (0.75, 0.3 * has_breaks),
        "haste": (0, 0.4),
        "top_up": (0.7, 0.3),
        "value_reach": (0.8, 0),
        "priority": (2 * batch.each("is_required"), 0.5),
        "variant": (0, 0),
        "is_stocked": (1, 0),
    }
    table = np.array(
        [np.broadcast_arrays(*rows[name], expires)[:2] for name in Settings._fields], float
    )
    return table[:, 0, :, None], table[:, 1, :, None]


def _has_targets(batch: Batch) -> bool:
    return any(not limit.is_cap for limit, _ in batch.limits)


def _moved(point: Array, moves: Sequence[Mapping[str, float]]) -> Array:
    """A candidate for each move, which adds to some settings."""
    steps = np.array([[move.get(name, 0) for move in moves] for name in Settings._fields], float)
    return np.asarray(point + steps[:, None])


def _safer(shift: float) -> dict[str, float]:
    return dict.fromkeys(["safety", "reorder", "haste"], shift)


def _stocked(point: Array, is_stocked: Array | float) -> Array:
    changed = point.copy()
    changed[_STOCKED] = is_stocked
    return changed


def _touched_up(judge: _Judge, point: Array) -> Array:
    moves: list[dict[str, float]] = [
        {},
        {"safety": -0.2},
        {"safety": 0.25},
        {"reorder": -0.4},
        {"reorder": 0.4},
    ]
    if judge.batch.is_linked:
        point = _with_hopeless_unstocked(judge.batch, point)
        joint: list[dict[str, float]] = [
            {"variant": v, "haste": haste} for haste in (0, -1) for v in range(VARIANTS - 2)
        ]
        point = judge.best(_moved(point, joint), is_joint=True)
        joint = [{}, {"haste": -0.5}, {"haste": 0.6}, {"stretch": -0.2}, {"stretch": 0.2}]
        point = judge.best(
            np.dstack([_moved(point, joint), _stocked(point, 0)]), is_joint=True, copies=4
        )
    else:
        moves += [{"variant": 2}, {"variant": 3}, {"slope": -0.12, "safety": -0.1}]
    toggled = _stocked(point, 1 - point[_STOCKED])
    return judge.best(np.dstack([_moved(point, moves), toggled]), is_joint=False, copies=_COPIES)


def _with_hopeless_unstocked(batch: Batch, point: Array) -> Array:
    """An item that cannot pay would mislead the choice of its supplier's cycle."""
    pays = np.asarray(CoverPlan(*batch.plans).is_worth.any((0, 2)))[:, None]
    return _stocked(point, pays | (batch.by_group.total(pays) == 0))


def _best_start(judge: _Judge, point: Array) -> Array:
    """Step 1."""
    batch = judge.batch
    later = [{"haste": z, "reorder": 0 if batch.is_linked else z} for z in (-1, -2.5)]
    moves = [{"variant": v} | move for move in [{}, *later, _safer(0.7)] for v in range(VARIANTS)]
    # Otherwise ordering later would win where ordering less is all that is needed.
    moves += [{"safety": -0.2}, {"safety": -0.4}]
    point = _with_hopeless_unstocked(batch, point)
    best = judge.best(_moved(point, moves), is_joint=True)
    if batch.by_group.sizes.max() == 1:
        return best
    toggled = _stocked(best, 1 - best[_STOCKED])
    # A limit that is broken so early is no reason to give an item up.
    ranking = judge.ranking(np.dstack([best, toggled]), best, is_joint=False, heeds_limits=False)
    stocked = np.where(ranking[:, :1], toggled[_STOCKED], best[_STOCKED])
    stocked = np.maximum(stocked, batch.each("is_required")[:, None])
    stocked = np.where(batch.by_group.total(stocked) > 0, stocked, best[_STOCKED])
    return judge.best(_moved(_stocked(point, stocked), moves), is_joint=True)


def _cross_entropy(
    judge: _Judge, point: Array, spread: Array, *, is_joint: bool
) -> tuple[Array, Array]:
    """One round of step 2."""
    places = 0 * judge.places if is_joint else judge.places
    random = np.random.default_rng(judge.stream)
    draws = random.standard_normal((places.max() + 1, len(point), _CANDIDATES // 2))[places]
    steps = np.dstack([draws, -draws]).transpose(1, 0, 2) * spread * (is_joint or point[_STOCKED])
    ranking = judge.ranking(point + steps, point, is_joint=is_joint)
    elite = np.take_along_axis(steps, ranking[None, :, :_ELITE], 2)
    weights = np.log(_ELITE + 0.5) - np.log(np.arange(_ELITE) + 1)
    weights /= weights.sum()
    # Measured from the old mean, the spread grows along a way that keeps paying.
    spread = np.sqrt(0.5 * spread**2 + 0.4 * (elite**2 * weights).sum(2, keepdims=True))
    return point + (elite * weights).sum(2, keepdims=True), spread


def _settled(judge: _Judge, point: Array, start: Array) -> Array:
    """Step 3."""
    batch = judge.batch
    stages = [[0, -0.15, 0.15]]
    if _has_targets(batch):
        stages = [
            [0, -0.5, -0.25, 0.25, 0.5, 1, 2, 4],
            [0, -0.18, -0.12, -0.06, 0.06, 0.12, 0.18, 0.3],
        ]
    for shifts in stages:
        before, moves = point, list(map(_safer, shifts))
        others = [_stocked(point, 1 - point[_STOCKED])]
        if not batch.is_linked:
            # Orders are whole units, so a small turn can step over to a better rule.
            others += [start, _moved(point, [{"slope": -0.12}, {"slope": 0.12}])]
        point = judge.best(
            np.dstack([_moved(point, moves), *others]), is_joint=False, copies=_COPIES
        )
        if batch.is_linked:
            # What an item loses by itself is surer than what it does for the others.
            paying = _stocked(point, point[_STOCKED] * judge.gains_by_stock(point))
            candidates = [paying, _moved(point, moves), before, start, _stocked(start, 0)]
            point = judge.best(np.dstack(candidates), is_joint=True, copies=_COPIES)
    return point


def _runs_of(batch: Batch, periods: int) -> int:
    """Of each candidate. An item alone gets the most: its arrays are small, so runs are cheap."""
    size = batch.by_group.sizes.max()
    if batch.is_plain:
        wanted = 900
    elif size == 1:
        wanted = 1500 * int(batch.pace.interval**0.5)
    else:
        wanted = 1800
    return 16 * int(np.clip(round(wanted * (2 if _has_targets(batch) else 1) / periods / 16), 1, 8))


class _Outcome(NamedTuple):
    """By item and candidate."""

    gain: Array
    """By copy too."""
    own_profit: Array
    rent: Array
    broken: Array
    """The shares by which its own limits are broken, added up."""
    jointly_broken: Array
    """By candidate alone, the same of the shared limits."""


class _Judge:
    """Ranks candidates, each time on other demands."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.stream = batch, 1
        # It starts on one weekday whatever today is, so that each morning finds the same rule.
        delay = -batch.items[0].origin % batch.timeline.round
        self._window = self._judged = Window.long_run(batch, 4, delay)
        if not batch.is_steady:
            self._judged = Window.forecast(batch)
            self._window = Window.ahead(batch, max(batch.forecast_periods, len(self._judged)))
        self._runs = _runs_of(batch, int(np.count_nonzero(self._window.weights[:, 0])))
        self.rounds = round(_ROUNDS * np.clip(_LONG_RUNS / len(self._window), 0.1, 1) ** 0.5)
        self.places = np.concatenate([np.arange(size) for size in batch.by_group.sizes])
        """Of each item in its group."""

    def best(self, candidates: Array, *, is_joint: bool, copies: int = 1) -> Array:
        """The first candidate is where the others stay while one item takes its turn."""
        ranking = self.ranking(candidates, candidates[..., :1], is_joint=is_joint, copies=copies)
        return np.take_along_axis(candidates, ranking[None, :, :1], 2)

    def ranking(
        self,
        candidates: Array,
        others: Array,
        *,
        is_joint: bool,
        copies: int = 1,
        heeds_limits: bool = True,
    ) -> Array:
        """For each item the candidates' indices, the best first."""
        groups, count = self.batch.by_group, candidates.shape[2]
        turns = int(groups.sizes.max())
        takes_turns = not is_joint and 1 < turns < MANY_ITEMS
        if takes_turns:
            own = [
                np.where(self.places[:, None] == turn, candidates, others) for turn in range(turns)
            ]
            candidates = np.dstack(own)
        gain, _, rent, broken, jointly_broken = self._followed(candidates, copies)
        if is_joint or takes_turns or turns == 1:
            gain, broken = groups.total(gain), groups.total(broken) + jointly_broken
        else:
            gain = gain - rent[..., None]
        if takes_turns:
            own_turn = (
                np.arange(len(gain))[:, None],
                self.places[:, None] * count + np.arange(count),
            )
            gain, broken = gain[own_turn], broken[own_turn]
        doubt = (gain - gain[:, :1]).std(2) / np.sqrt(max(copies - 1, 1))  # The first has none.
        return np.asarray(np.lexsort((doubt - gain.mean(2), broken * heeds_limits)))

    def gains_by_stock(self, point: Array) -> Array:
        """For each item, whether it earns more by itself than if it were never ordered."""
        profits = self._followed(np.dstack([point, _stocked(point, 0)]), _COPIES).own_profit
        return np.asarray(profits[:, :1] > profits[:, 1:])

    def _followed(self, candidates: Array, copies: int) -> _Outcome:
        """With several copies, a limit must hold by a margin."""
        batch, count = self.batch, candidates.shape[2]
        runs = self._runs if copies == 1 or _has_targets(batch) else max(self._runs // 2, 8)
        # Single precision is twice as fast, and ample for a comparison.
        demands = self._window.demands((Stream.TUNING, self.stream), copies, runs, np.float32)
        self.stream += 1
        rule = OrderUpTo(batch, _settings_of(candidates.repeat(copies, 2)), np.float32)
        flows = self._window.flows(rule, demands, count * copies)
        judged = Figures(self._judged, flows)
        pooled = judged.pooled(copies)

        broken, jointly_broken = np.zeros((len(batch), count)), np.zeros(count)
        spreads = judged.jackknifed(copies).excesses if copies > 1 and pooled.excesses else []
        for place, (limit, members, excess) in enumerate(pooled.excesses):
            if spreads:
                excess = excess + _MARGIN * standard_errors(spreads[place][2], copies)
            (jointly_broken if limit.is_shared else broken[members])[...] += np.maximum(
                excess - FEASIBLE, 0
            )
        gain = (judged if batch.is_steady else Figures(self._window, flows)).gain
        gain, profit = gain.reshape(len(batch), count, copies), pooled.of_items["profit_rate"]
        return _Outcome(gain, profit, pooled.rent, broken, jointly_broken)
