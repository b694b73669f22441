"""What linear rows, A·x <= limits, say about the bounds of their variables."""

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

    def _least(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Each nonzero's least term, or 0 if it has none; each row's room; its endless terms."""
        terms = self.entries * np.where(self.entries > 0, lower[self.columns], upper[self.columns])
        is_endless = ~np.isfinite(terms)
        terms[is_endless] = 0
        return terms, self.limits - self._sums(terms), is_endless

    def _sums(self, terms: Array) -> Array:
        return np.bincount(self.rows, terms, len(self.limits))

    def tightened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds that every feasible point keeps."""
        lower, upper = lower.copy(), upper.copy()
        for _ in range(_MOST_PASSES):
            before = np.isinf(lower).sum() + np.isinf(upper).sum()
            terms, room, is_endless = self._least(lower, upper)
            says = self._sums(is_endless)[self.rows] == is_endless
            limits = (room[self.rows] + terms) / self.entries
            caps, floors = says & (self.entries > 0), says & (self.entries < 0)
            np.minimum.at(upper, self.columns[caps], limits[caps])
            np.maximum.at(lower, self.columns[floors], limits[floors])
            if np.isinf(lower).sum() + np.isinf(upper).sum() == before:
                break
        return lower, upper

    def fix_what_follows(self, lower: Array, upper: Array, sources: Array, chosen: Array) -> bool:
        """Fix, in place, the variables that the rows leave one value. False if a row cannot hold.

        Such rows, like x <= M·0, leave an interior-point method no interior. Only the `chosen`
        rows and those with a variable among `sources` fix anything, so the others keep their duals.
        """
        sources = sources.copy()
        for _ in range(_MOST_PASSES):
            terms, room, is_endless = self._least(lower, upper)
            size = np.abs(self.limits) + self._sums(np.abs(terms))
            is_finite = self._sums(is_endless) == 0
            if (is_finite & (room < -FEASIBLE * size - ROUNDING)).any():
                return False
            is_free = (lower < upper)[self.columns]
            counts = chosen | (self._sums(sources[self.columns]) > 0)
            forced = (counts & is_finite & (room <= ROUNDING * size))[self.rows] & is_free
            at, is_up = self.columns[forced], self.entries[forced] < 0
            lower[at] = upper[at] = np.where(is_up, upper[at], lower[at])
            if not len(at):
                alone = (counts & (self._sums(is_free) == 1))[self.rows] & is_free
                at = self._pin(lower, upper, alone, (room[self.rows] + terms) / self.entries)
            if not len(at):
                break
            sources[at] = True
        return True

    def _pin(self, lower: Array, upper: Array, alone: Array, limits: Array) -> Array:
        """Fix the variables whose rows, with all else fixed, meet from both sides."""
        low, high = lower.copy(), upper.copy()
        caps, floors = alone & (self.entries > 0), alone & (self.entries < 0)
        np.minimum.at(high, self.columns[caps], limits[caps])
        np.maximum.at(low, self.columns[floors], limits[floors])
        meet = np.isfinite(low) & (np.abs(high - low) <= NOISE * np.abs(low))
        at = np.flatnonzero(meet & (lower < upper))
        lower[at] = upper[at] = np.clip(low[at], lower[at], upper[at])
        return at
