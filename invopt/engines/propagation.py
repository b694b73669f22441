"""Bound propagation on linear rows A·x ≤ b, as in a MILP's presolve (Savelsbergh, 1994).

A row's least activity is Σ min(a_j·l_j, a_j·u_j), and its slack is b minus that. Then

    a_j·x_j ≤ slack + min(a_j·l_j, a_j·u_j)

bounds x_j, if the other terms are finite. A row with negative slack cannot hold. One with no slack
is a forcing row: it fixes each of its variables at a bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from invopt.numerics import FEASIBLE, NOISE, ROUNDING, Array

_MOST_PASSES = 50


class LinearRows(NamedTuple):
    """The nonzeros of A, each with its row and column. An equality is two rows."""

    rows: Array
    columns: Array
    entries: Array
    limits: Array

    def _least_activity(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Each nonzero's least term, with 0 for −∞; each row's slack; which terms were −∞."""
        terms = self.entries * np.where(self.entries > 0, lower[self.columns], upper[self.columns])
        is_infinite = ~np.isfinite(terms)
        terms[is_infinite] = 0
        return terms, self.limits - self._row_sums(terms), is_infinite

    def _row_sums(self, terms: Array) -> Array:
        return np.bincount(self.rows, terms, len(self.limits))

    def tightened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds that every feasible point keeps. Passes go on while they make one finite."""
        lower, upper = lower.copy(), upper.copy()
        for _ in range(_MOST_PASSES):
            before = np.isinf(lower).sum() + np.isinf(upper).sum()
            terms, slack, is_infinite = self._least_activity(lower, upper)
            others_are_finite = self._row_sums(is_infinite)[self.rows] == is_infinite
            limits = (slack[self.rows] + terms) / self.entries
            caps, floors = (
                others_are_finite & (self.entries > 0),
                others_are_finite & (self.entries < 0),
            )
            np.minimum.at(upper, self.columns[caps], limits[caps])
            np.maximum.at(lower, self.columns[floors], limits[floors])
            if np.isinf(lower).sum() + np.isinf(upper).sum() == before:
                break
        return lower, upper

    def fix_forced_variables(
        self, lower: Array, upper: Array, settled: Array, may_force: Array
    ) -> bool:
        """Fix, in place, the variables that the rows leave one value. False if a row cannot hold.

        Such rows, like x ≤ M·0, leave an interior-point method no interior. Only the rows that
        `may_force`, and those with a `settled` variable, fix anything, so that the others keep
        their duals. A variable that is fixed here counts as settled.
        """
        settled = settled.copy()
        for _ in range(_MOST_PASSES):
            terms, slack, is_infinite = self._least_activity(lower, upper)
            size = np.abs(self.limits) + self._row_sums(np.abs(terms))
            is_finite = self._row_sums(is_infinite) == 0
            if (is_finite & (slack < -FEASIBLE * size - ROUNDING)).any():
                return False
            is_free = (lower < upper)[self.columns]
            counts = may_force | (self._row_sums(settled[self.columns]) > 0)
            forced = (counts & is_finite & (slack <= ROUNDING * size))[self.rows] & is_free
            at, is_up = self.columns[forced], self.entries[forced] < 0
            lower[at] = upper[at] = np.where(is_up, upper[at], lower[at])
            if not len(at):
                alone = (counts & (self._row_sums(is_free) == 1))[self.rows] & is_free
                at = self._fix_by_singleton_rows(
                    lower, upper, alone, (slack[self.rows] + terms) / self.entries
                )
            if not len(at):
                break
            settled[at] = True
        return True

    def _fix_by_singleton_rows(
        self, lower: Array, upper: Array, alone: Array, limits: Array
    ) -> Array:
        """Fix each variable that rows in which it is `alone` leave one value. Returns them."""
        low, high = lower.copy(), upper.copy()
        caps, floors = alone & (self.entries > 0), alone & (self.entries < 0)
        np.minimum.at(high, self.columns[caps], limits[caps])
        np.maximum.at(low, self.columns[floors], limits[floors])
        meet = np.isfinite(low) & (np.abs(high - low) <= NOISE * np.abs(low))
        at = np.flatnonzero(meet & (lower < upper))
        lower[at] = upper[at] = np.clip(low[at], lower[at], upper[at])
        return at
