"""An item's optimum as a few straight pieces, within a tolerance of its solved points.

The fit is greedy, by cone intersection as in swinging-door compression. From a corner (v₀, y₀), a
line passes within e_j of the point (v_j, f_j) if its slope lies in

    [(f_j − e_j − y₀) / (v_j − v₀),  (f_j + e_j − y₀) / (v_j − v₀)]

A piece runs on while these intervals intersect, for every figure. Its end is the next corner.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from invopt.embedding.linear.curve_points import (
    BETWEEN_POINTS,
    SampledCurve,
    VariedItem,
    solved_points,
)
from invopt.embedding.linear.host_quantity import HostRange
from invopt.numerics import Array
from invopt.problems.instance import is_number

_NEAR_ZERO, _NEAR_ZERO_OF_USUAL = 1e-4, 1e-2
"""A square root needs ten pieces for each factor of ten, so the curve must stop short of 0. It
stops at this share of the upper bound, or of the item's own value if the bound is very loose."""


class LinePiece(NamedTuple):
    """A line from `start` to `end`, which may be one point."""

    start: float
    end: float
    at_start: Array
    """The figures there."""
    at_end: Array


class Gap(NamedTuple):
    """Values that the host could take, and the curve leaves out.

    Its ends are on the curve, unless they are the bounds.
    """

    low: float
    high: float
    reason: str


@dataclass(frozen=True)
class PiecewiseLinear:
    pieces: tuple[LinePiece, ...]
    gaps: tuple[Gap, ...]


def curve_of(item: VariedItem, host_range: HostRange, tolerance: float) -> PiecewiseLinear:
    """The item's curve over the range. Equal items with equal ranges share one."""
    least = host_range.first_step if host_range.low == 0 else 0.0
    if not least and host_range.low <= 0 <= host_range.high:
        least = _NEAR_ZERO * host_range.size
        usual = {**item.instance.data, **item.instance.parameters}.get(item.name)
        if usual and is_number(usual):
            least = min(least, _NEAR_ZERO_OF_USUAL * abs(usual))
    return _curve(item, host_range, least, tolerance)


@lru_cache(maxsize=256)
def _curve(
    item: VariedItem, host_range: HostRange, least: float, tolerance: float
) -> PiecewiseLinear:
    points = solved_points(item, host_range, least, tolerance)
    borders = [0, *(np.flatnonzero(~points.is_joined) + 1).tolist(), len(points.values)]
    stretches = [slice(a, b) for a, b in pairwise(borders) if points.statuses[a] == "optimal"]
    pieces = tuple(piece for stretch in stretches for piece in _fitted_pieces(points, stretch))
    return PiecewiseLinear(pieces, tuple(_gaps(points, stretches, host_range)))


def _fitted_pieces(points: SampledCurve, stretch: slice) -> Iterator[LinePiece]:
    """The pieces through one stretch of joined points.

    The corners may lie off the curve, which takes 30 % fewer pieces than chords do.
    """
    values, figures = points.values[stretch], points.figures[stretch]
    band = (1 - BETWEEN_POINTS) * points.allowed[stretch]
    place, height = 0, figures[0]
    if len(values) == 1:
        yield LinePiece(float(values[0]), float(values[0]), height, height)
    while place < len(values) - 1:
        ahead = slice(place + 1, None)
        run, rise = (values[ahead] - values[place])[:, None], figures[ahead] - height
        least = np.maximum.accumulate((rise - band[ahead]) / run)
        most = np.minimum.accumulate((rise + band[ahead]) / run)
        last = int((least <= most).all(axis=1).sum()) - 1
        slope = np.clip(rise[last] / run[last], least[last], most[last])
        end, reached = place + 1 + last, height + slope * run[last]
        yield LinePiece(float(values[place]), float(values[end]), height, reached)
        place, height = end, reached


def _gaps(points: SampledCurve, stretches: list[slice], host_range: HostRange) -> Iterator[Gap]:
    """What lies before, between and after the stretches, if the host could take it."""
    count = len(points.values)
    for before, after in pairwise([slice(0, 0), *stretches, slice(count, count)]):
        low = float(points.values[max(before.stop - 1, 0)])
        high = float(points.values[min(after.start, count - 1)])
        if skipped := set(points.statuses[before.stop : after.start]):
            reason = next(each for each in ("infeasible", "invalid", "failed") if each in skipped)
            yield Gap(low, high, reason)
        elif low < high and host_range.listed is None and not (low == 0 and host_range.first_step):
            yield Gap(low, high, "near zero" if 0 in (low, high) else "jump")
