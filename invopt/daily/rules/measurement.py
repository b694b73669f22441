"""The figures that are reported: those of the policy that is returned, on fresh random demands."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from invopt.daily.rules.batches import Batch
from invopt.daily.rules.figures import Figures, standard_errors
from invopt.daily.rules.limits import Limit, share_broken
from invopt.daily.rules.monte_carlo import Flows, Period, Policy, Stream, Window
from invopt.numerics import FEASIBLE, TINY, Array

_COPIES = 16
_PERIODS, _PLAIN_PERIODS = 100_000, 30_000
"""Of each item, in all its runs together. Plain items have many orders in fewer."""
_FEWEST_RUNS, _MOST_RUNS = 12, 512
_CELLS = 2e7
"""Of one array by time, item, copy and run. A larger simulation is made a few copies at a time."""
_WIDTH = float(stdtrit(_COPIES - 1, 0.975))


@dataclass
class Measured:
    """One group's figures, for one period."""

    items: list[dict[str, float]]
    errors: list[dict[str, float]]
    """Half the width of each item's 95 % intervals."""
    suppliers: list[dict[str, float]]
    periods: int
    """How many were counted, of each item."""
    slacks: dict[tuple[int | None, str], float] = field(default_factory=dict)
    """The least of each limit, by its item's place, or None if it is shared, and its name."""
    broken: list[tuple[int | None, str]] = field(default_factory=list)
    """The limits that are broken beyond the error of the simulation."""
    doubtful: list[tuple[int | None, str]] = field(default_factory=list)
    """Those that are broken within it."""

    @property
    def profit_rate(self) -> float:
        fees = sum(each["cost_rate"] for each in self.suppliers)
        return sum(each["profit_rate"] for each in self.items) - fees


def measured(batch: Batch, policy: Policy) -> list[Measured]:
    """Those of each group."""
    window = Window.long_run(batch, 8) if batch.is_steady else Window.forecast(batch)
    counted = batch.forecast_periods or np.count_nonzero(window.weights[:, 0])
    periods = _PLAIN_PERIODS if batch.is_plain else _PERIODS
    runs = int(np.clip(periods / _COPIES / counted, _FEWEST_RUNS, _MOST_RUNS))
    size = len(window) * int(batch.by_group.sizes.max()) * _COPIES * runs
    parts = min(2 ** math.ceil(math.log2(max(size / _CELLS, 1))), _COPIES)
    watch, every = _Watch(window), []
    for part in range(parts):
        demands = window.demands((Stream.MEASURING, part), _COPIES // parts, runs, policy.dtype)
        every.append(window.flows(policy, demands, _COPIES // parts, watch) | watch.take_spares())
    flows = {name: np.concatenate([each[name] for each in every], 2) for name in every[0]}
    figures = Figures(window, flows)
    whole, others = figures.pooled(_COPIES), figures.jackknifed(_COPIES)

    values = {name: each[:, 0] for name, each in _of_items(whole).items()}
    errors = {
        name: _WIDTH * standard_errors(each, _COPIES)[:, 0]
        for name, each in _of_items(others).items()
    }
    counts = np.count_nonzero(window.weights, 0) * _COPIES * runs
    of_suppliers = {name: each[:, 0] for name, each in whole.of_suppliers.items()}
    found = []
    for members in batch.by_group.slices:
        places = range(members.start, members.stop)
        suppliers = np.unique(batch.by_supplier.of_item[members]).tolist()
        rows = _rows(values, places), _rows(errors, places), _rows(of_suppliers, suppliers)
        found.append(Measured(*rows, periods=int(counts[members].min())))
    for limit, members in batch.limits:
        number = batch.by_group.of_item[members.start]
        key = None if limit.is_shared else members.start - batch.by_group.slices[number].start
        if limit.is_cap:
            slack = watch.least_slacks.get(limit, float(limit.form.most.min()))
            note_slack(found[number], (key, limit.name), slack)
        else:
            sides = whole.sides(limit, members), others.sides(limit, members)
            note_limit(found[number], (key, limit.name), *sides)
    return found


def note_slack(found: Measured, key: tuple[int | None, str], slack: float) -> None:
    found.slacks[key] = min(found.slacks.get(key, math.inf), slack)


def note_limit(
    found: Measured,
    key: tuple[int | None, str],
    sides: tuple[Array, Array],
    jackknifed: tuple[Array, Array] | None,
) -> None:
    """Enter a limit that is no cap. Without `jackknifed` sides, its figures are exact."""
    used, most = sides[0].sum(0), sides[1]
    slack, error = most - used, 0.0
    if jackknifed:
        # Where a limit has many periods, one of them is the more likely to be off by chance.
        width = stdtrit(_COPIES - 1, 1 - 0.025 / len(slack))
        error = width * standard_errors(jackknifed[1] - jackknifed[0].sum(0), _COPIES)
    is_short = share_broken(used, most) > FEASIBLE
    note_slack(found, key, float(np.where(is_short, slack, np.maximum(slack, 0)).min()))
    if (is_short & ~(slack + error >= 0)).any():
        found.broken.append(key)
    elif is_short.any():
        found.doubtful.append(key)


def _of_items(figures: Figures) -> dict[str, Array]:
    """With the safety stock: the mean surplus in the periods that are an order's last."""
    safety_stock = figures.mean("spare") / (figures.mean("is_last") + TINY)
    return figures.of_items | {"safety_stock": safety_stock}


def _rows(columns: Mapping[str, Array], places: Iterable[int]) -> list[dict[str, float]]:
    return [{name: float(values[place]) for name, values in columns.items()} for place in places]


class _Watch:
    """Notes what the means over the runs do not show: the safety stock, and the caps' slack."""

    def __init__(self, window: Window) -> None:
        self._window, self._batch = window, window.batch
        self._caps = [(limit, members) for limit, members in self._batch.limits if limit.is_cap]
        self.least_slacks: dict[Limit, float] = {}
        # If the next order cannot depend on a period's demand, its mean stands in, with less noise.
        is_blind = (self._batch.each("lead_time") > 0) | (self._batch.each("shelf_life") == 1)
        self._is_blind = is_blind[:, None, None]
        self._rows: list[Array] = []
        self._has_ordered = self._is_served = np.zeros(0, bool)
        self._spare = np.zeros(0)
        """The last period's surplus over its demand."""

    def __call__(self, period: Period) -> None:
        time, arrivals, demand, day = period
        batch, phase = self._batch, self._window.phases[time]
        nothing = np.zeros_like(demand)
        units = sum((each.units for each in arrivals), nothing)
        is_arrival, peak = units > 0, day.sold + day.expired + day.held
        means = batch.each("means")[phase, :, None, None].astype(demand.dtype)
        is_open = batch.each("is_servable")[phase, :, None, None] * means > 0
        if time:
            is_last = ((is_arrival | ~is_open) & self._is_served).astype(demand.dtype)
            sums = np.einsum("icr->ic", is_last), np.einsum("icr,icr->ic", is_last, self._spare)
            self._rows.append(np.array(sums, float) / demand.shape[2])
        self._has_ordered = (self._has_ordered | is_arrival) if time else is_arrival
        self._is_served = self._has_ordered & is_open
        self._spare = peak - demand + self._is_blind * (demand - means)
        if self._caps:
            flows = {"order_quantity": units, "ordered": is_arrival, "peak_stock": peak}
            flows["order_value"] = sum((each.value for each in arrivals), nothing)
            self._note_caps(phase, flows)

    def _note_caps(self, phase: int, flows: Mapping[str, Array]) -> None:
        """Before any order has come, a cap is up to today's lots and not to the rule."""
        for limit, members in self._caps:
            weights, most = limit.form.weights, limit.form.most[phase]
            used = sum(
                (weights[name][:, phase, None, None] * flows[name][members]).sum(0)
                for name in weights
            )
            slack = most - np.max(used, where=self._has_ordered[members].any(0), initial=0)
            slack = 0.0 if abs(slack) <= FEASIBLE * abs(most) else float(slack)
            self.least_slacks[limit] = min(self.least_slacks.get(limit, math.inf), slack)

    def take_spares(self) -> Flows:
        """Those of the simulation that has just ended. Its last period has no tomorrow."""
        nothing = np.zeros(self._has_ordered.shape[:2])
        is_last, spare = np.array([*self._rows, [nothing, nothing]]).swapaxes(0, 1)
        self._rows = []
        return {"is_last": is_last, "spare": spare}
