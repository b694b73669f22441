"""Interval branch and bound (Moore, 1966; Hansen, 1992), for many problems of one graph at once.

The graph's results are, in this order:

- a *rank*, by which boxes are served, lowest first;
- a *weight*, by which the goal is divided when a bound is reported;
- the *goal*, and then the *rows*.

A problem is closed once no point is left at which the goal and all rows are at most 0. Each step

1. takes the open boxes of lowest rank, and encloses the results on them (`enclosures`);
2. drops those that hold no such point, and contracts the others (`bounding`);
3. bisects what is left.

A search that is cut off has thus still closed all points below some rank.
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

_BOXES_PER_ROUND = 256
"""The most boxes of one problem in a round."""
_FEW_WHOLE = 4
"""An integer variable with a narrower range than this is branched on first."""
_WIDE = 8
"""A range whose ends differ by this factor is split at their geometric mean."""


@dataclass
class Boxes:
    """Boxes of any number of problems, with a row for each."""

    owner: Array
    """The problem that each belongs to."""
    low: Array
    high: Array
    rank: Array
    """The least rank in each."""
    floor: Array
    """The least goal for each unit of weight."""
    estimate: Array
    """An estimate of `floor` that is tighter, but not rigorous."""

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, which: Any) -> Boxes:
        return Boxes(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: Boxes) -> Boxes:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Boxes(*map(np.concatenate, pairs))


class BoxRound(NamedTuple):
    """What one step has examined."""

    boxes: Boxes
    is_met: Array
    """Whether each one's centre meets the goal and all the rows."""


class BoxSearch:
    """The open boxes of many problems. No problem's search depends on the others."""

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

    def step(self, is_served: Array) -> BoxRound:
        """Examine the next boxes of these problems, and split those that stay open."""
        boxes = self.open[np.lexsort((self.open.rank, self.open.owner))]
        boxes = boxes[boxes.rank <= self.highest_rank[boxes.owner]]
        turn = np.arange(len(boxes)) - np.searchsorted(boxes.owner, boxes.owner)
        is_next = (turn < _BOXES_PER_ROUND) & is_served[boxes.owner]
        self.open, boxes = boxes[~is_next], boxes[is_next]
        if not len(boxes):
            return BoxRound(boxes, np.zeros(0, bool))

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
        return BoxRound(boxes, is_whole & (rows.centre_values[:, 1] <= 0).all(1))

    def _rows(self, found: Enclosures, highest_rank: Array) -> Enclosures:
        """The goal, the rows, and one that limits the rank."""
        order = [*range(2, found.values.shape[2]), 0]
        rows = Enclosures(*(each[:, :, order] for each in found))
        limit = interval(highest_rank * (1 + SLACK), highest_rank * (1 - SLACK))
        rows.values[:, :, -1] -= limit
        rows.centre_values[:, :, -1] -= limit
        return rows

    def _in_wholes(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The bounds, with those of integer variables rounded inwards."""
        is_whole = self._is_whole
        return np.where(is_whole, np.ceil(low), low), np.where(is_whole, np.floor(high), high)

    def _split(self, boxes: Boxes, doubt: Array) -> Boxes:
        """Bisect each box along the variable that loosens its bounds most."""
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
