"""A group's constraints as arrays, in the form in which the searches over states need them.

A *row* is a sum of terms that must be <= 0, so an equality gives two. A *limit* is one row on the
whole plan, or a series of rows that each hold only their own period's flows. A row that sets one
period against the whole plan is in no limit: the searches do not feel it, and it is only checked.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from invopt.daily.plans.milp import GroupProgram
from invopt.numerics import FEASIBLE, Array


class Limits(NamedTuple):
    """The limits on some free items: held + their flows' use + the deliveries' use <= 0."""

    rows: Array
    """By limit and period; −1 where there is none. A total has the same row in each period."""
    is_total: Array
    held: Array
    """By limit and period: the constant, and the other items' use."""
    on_delivery: Array
    """By limit, supplier and period."""
    weights: Array
    """By limit, free item, flow and period."""

    def at_rows(self, values: Array) -> Array:
        """The values of the rows, by limit and period."""
        return np.asarray(np.append(values, 0)[self.rows])


class ConstraintTable:
    """All rows of a program's constraints. An `x` has a value for each of its columns."""

    def __init__(self, program: GroupProgram) -> None:
        signed = [(each, 1) for each in program.constraints]
        signed += [(each, -1) for each in program.constraints if each.is_equality]
        self._signed, self._one = signed, program.one
        self.is_shared = np.array([each.owner is None for each, _ in signed], bool)
        self.is_total = np.array([each.period is None for each, _ in signed], bool)

        # Each term's row, column and weight; and if it is a flow, its item, flow and period from 0.
        self._rows = np.repeat(np.arange(len(signed)), [len(each.columns) for each, _ in signed])
        self._columns = np.concatenate([np.zeros(0, int), *(each.columns for each, _ in signed)])
        self._weights = np.concatenate([[], *(sign * each.weights for each, sign in signed)])
        flow_at = np.full((len(program.milp.cost), 3), -1)
        flow_at[program.flows.ravel()] = np.indices(program.flows.shape).reshape(3, -1).T
        self._places, self._flows, self._times = flow_at[self._columns].T

        self._shape, self._days = program.flows.shape[1:], program.days
        self._row_at = self._rows_of_limits(flow_at[:, 2])
        self._limit_of = np.full(len(signed) + 1, -1)
        self._limit_of[self._row_at] = np.arange(len(self._row_at))[:, None]

    def _rows_of_limits(self, time_at: Array) -> Array:
        count, seen = self._shape[1], Counter[object]()
        limits = defaultdict[object, Array](lambda: np.full(count, -1))
        for row, (each, sign) in enumerate(self._signed):
            kind = each.name, each.owner, sign
            seen[kind, each.period] += 1  # A constraint may make several comparisons.
            if each.period is None:
                limits[row][:] = row
            elif set(time_at[each.columns].tolist()) <= {-1, each.period - 1}:
                limits[kind, seen[kind, each.period]][each.period - 1] = row
        return np.array(list(limits.values()), int).reshape(-1, count)

    def limits_on(self, places: Sequence[int], x: Array) -> Limits:
        """Those that these items use, while the other items' flows are held at `x`."""
        limit, is_free = self._limit_of[self._rows], np.isin(self._places, places)
        chosen = np.unique(limit[is_free & (limit >= 0)])
        is_chosen, position = np.isin(limit, chosen), np.searchsorted(chosen, limit)
        weights = np.zeros((len(chosen), len(places), *self._shape))
        for member, place in enumerate(places):
            own = is_chosen & (self._places == place)
            weights[position[own], member, self._flows[own], self._times[own]] = self._weights[own]
        on_delivery = np.zeros((len(chosen), *self._days.shape))
        is_delivery = (self._places < 0) & (self._columns != self._one)
        for term in np.flatnonzero(is_chosen & is_delivery):
            on_delivery[position[term], self._days == self._columns[term]] = self._weights[term]
        held = self._sums(np.where(is_free | is_delivery, 0, self._terms(x)))
        rows = self._row_at[chosen]
        return Limits(
            rows, self.is_total[rows.max(1)], np.append(held, 0)[rows], on_delivery, weights
        )

    def multipliers(self, duals: Array) -> Array:
        """Each row's Lagrange multiplier, from the duals of the program."""
        return np.array([max(-sign * duals[each.row], 0) for each, sign in self._signed], float)

    def sizes(self, x: Array) -> Array:
        """The sum of each row's terms without their signs; or of its weights, if that is 0."""
        sizes = self._sums(np.abs(self._terms(x)))
        return np.where(sizes > 0, sizes, self._sums(np.abs(self._weights)))

    def excess(self, x: Array) -> Array:
        """By how much each row is broken. It is 0 within the tolerance."""
        excess = self._sums(self._terms(x))
        return np.where(excess > FEASIBLE / 2 * self.sizes(x), excess, 0)

    def is_broken_by(self, place: int, x: Array) -> bool:
        """Whether this item has a part in a broken row."""
        return bool(self.excess(x)[self._rows[self._places == place]].any())

    def _terms(self, x: Array) -> Array:
        return np.asarray(self._weights * x[self._columns])

    def _sums(self, terms: Array) -> Array:
        return np.bincount(self._rows, terms, len(self._signed)).astype(float)
