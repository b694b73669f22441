"""Branch and bound over boxes, for many problems of one graph at once.

The graph's results are a rank, a weight, a goal and the rows. A problem is closed once no point is
left at which the goal and all rows are at most 0. Boxes are served in the order of their rank, so
a search that is cut off has still closed all points below some rank.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from invopt.engines.intervals.arithmetic import SLACK, interval
from invopt.engines.intervals.bounding import bound
from invopt.engines.intervals.enclosures import Enclosures, centre_and_radius, enclose
from invopt.engines.intervals.graph import Graph
from invopt.numerics import TINY, Array

_A_ROUND = 256
"""The most boxes of one problem in a round."""
_FEW_WHOLE = 4
_WIDE = 8
"""A range whose ends differ by this factor is split at their geometric mean."""


@dataclass
class Boxes:
    owner: Array
    low: Array
    high: Array
    rank: Array
    """The least in each."""
    floor: Array
    """The least goal for each unit of weight."""
    estimate: Array
    """The same, as a guess."""

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, which: Any) -> Boxes:
        return Boxes(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: Boxes) -> Boxes:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Boxes(*map(np.concatenate, pairs))


class Round(NamedTuple):
    boxes: Boxes
    """Those that were examined."""
    is_met: Array
    """Whether each one's centre meets the goal and all the rows."""


class BoxSearch:
    """Arrays have a row for each problem. No problem's search depends on the others."""

    def __init__(
        self,
        graph: Graph,
        inputs: Array,
        bounds: tuple[Array, Array],
        typical: Array,
        *,
        is_whole: Array,
        is_equality: Array,
        highest_rank: Array,
    ) -> None:
        self._graph, self._known, self._typical = graph, graph.known_numbers(inputs), typical
        self._is_whole, self._is_equality = is_whole, np.array([False, *is_equality, False])
        self.highest_rank = highest_rank
        """Points above it do not count. It may be lowered at any time."""
        self.terms, count = graph.terms, len(inputs)
        unknown = np.full((3, count), [[-np.inf], [-np.inf], [np.inf]])
        self.open = Boxes(np.arange(count), *self._in_wholes(*bounds), *unknown)

    def step(self, is_served: Array) -> Round:
        """Examine the next boxes of these problems, and split those that stay open."""
        boxes = self.open[np.lexsort((self.open.rank, self.open.owner))]
        boxes = boxes[boxes.rank <= self.highest_rank[boxes.owner]]
        turn = np.arange(len(boxes)) - np.searchsorted(boxes.owner, boxes.owner)
        is_next = (turn < _A_ROUND) & is_served[boxes.owner]
        self.open, boxes = boxes[~is_next], boxes[is_next]
        if not len(boxes):
            return Round(boxes, np.zeros(0, bool))

        found = enclose(self._graph, boxes.low, boxes.high, self._known[:, boxes.owner])
        rows = self._rows(found, self.highest_rank[boxes.owner])
        centre, radius = centre_and_radius(boxes.low, boxes.high)
        bounds = bound(rows, radius, self._is_equality)
        with np.errstate(all="ignore"):
            rank, weight = found.values[:, 0, 0], np.maximum(found.values[:, 0, 1], 0)
            blur = SLACK * np.abs(centre) * (radius > 0)
            low, high = self._in_wholes(
                np.maximum(boxes.low, centre + radius * bounds.low - blur),
                np.minimum(boxes.high, centre + radius * bounds.high + blur),
            )
            left = Boxes(
                boxes.owner,
                low,
                high,
                np.fmax(boxes.rank, rank),
                np.fmax(boxes.floor, bounds.floor / weight),
                np.fmin(bounds.estimate / found.centre_values[:, 1, 1], np.inf),
            )
            is_open = ~(bounds.floor > 0) & (low <= high).all(1)
            doubt = bounds.doubt * ((high - low) / (2 * radius + TINY)) ** 2
        self.open += self._split(left[is_open], doubt[is_open])
        is_whole = (centre % 1 == 0)[:, self._is_whole].all(1) & ~self._is_equality.any()
        boxes.estimate = left.estimate
        return Round(boxes, is_whole & (rows.centre_values[:, 1] <= 0).all(1))

    def _rows(self, found: Enclosures, highest_rank: Array) -> Enclosures:
        """The goal, the rows, and one that limits the rank."""
        order = [*range(2, found.values.shape[2]), 0]
        rows = Enclosures(*(each[:, :, order] for each in found))
        limit = interval(highest_rank * (1 + SLACK), highest_rank * (1 - SLACK))
        rows.values[:, :, -1] -= limit
        rows.centre_values[:, :, -1] -= limit
        return rows

    def _in_wholes(self, low: Array, high: Array) -> tuple[Array, Array]:
        is_whole = self._is_whole
        return np.where(is_whole, np.ceil(low), low), np.where(is_whole, np.floor(high), high)

    def _split(self, boxes: Boxes, doubt: Array) -> Boxes:
        """In halves, along the variable that the bounds suffer from most."""
        if not boxes.low.size:
            return boxes
        low, high, near = boxes.low, boxes.high, 0.1 * self._typical[boxes.owner]
        width = high - low
        relative = width / (np.abs(low) + np.abs(high) + near)
        score = doubt + 0.3 * relative / (relative.max(1, keepdims=True) + TINY)
        score += 10 * (self._is_whole & (width < _FEW_WHOLE))
        which = np.arange(len(boxes)), np.where(width > 0, score, -1).argmax(1)
        first, last, near = low[which], high[which], near[which]
        is_wide = (first >= 0) & (last > _WIDE * (first + near))
        cut = np.where(is_wide, np.sqrt(np.abs((first + near) * last)), (first + last) / 2)
        below, above = boxes[which[0]], boxes[which[0]]
        is_whole = self._is_whole[which[1]]
        below.high[which] = np.where(is_whole, np.floor(cut), cut)
        above.low[which] = np.where(is_whole, np.floor(cut) + 1, cut)
        return below + above[last > first]
