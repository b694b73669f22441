"""Intervals that hold a graph's values, gradients and Hessians throughout each of many boxes.

This is forward-mode automatic differentiation in interval arithmetic. The centre c of each box X
goes along as a box of no width, so that every sum is narrowed by the mean value form:

    f(X) ⊆ f(c) + ∇f(X) · (X − c)
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from invopt.engines.intervals.arithmetic import (
    FUNCTIONS,
    SLACK,
    interval,
    magnitude,
    power,
    scaled,
    times,
    widened,
)
from invopt.engines.intervals.graph import Graph, Step
from invopt.numerics import Array

_NUMBERS_AT_ONCE = 1_000_000
"""In the working arrays of one pass, which should stay near the processor."""


class Enclosures(NamedTuple):
    """Each array is indexed by box, by end of the interval and by result; then by variable."""

    values: Array
    gradients: Array
    hessians: Array
    centre_values: Array
    centre_gradients: Array


class _Terms(NamedTuple):
    """The nodes' enclosures, indexed by node and by end; then by term, and by box."""

    first: Array
    """The value and the gradient: for all the boxes, and then for all their centres."""
    second: Array
    """The Hessian's upper triangle, for the boxes."""

    def rows(self, which: slice) -> _Terms:
        return _Terms(self.first[which], self.second[which])


def centre_and_radius(low: Array, high: Array) -> tuple[Array, Array]:
    centre = (low + high) / 2
    return centre, np.maximum(high - centre, centre - low) * (1 + SLACK)


def enclose(graph: Graph, low: Array, high: Array, known: Array) -> Enclosures:
    """Enclose the results on each box. `known` has a column of known numbers for each box."""
    size = max(_NUMBERS_AT_ONCE // (2 * graph.terms), 16)
    blocks = (slice(first, first + size) for first in range(0, len(low), size))
    with np.errstate(all="ignore"):
        parts = [_Pass(graph, low[each], high[each], known[:, each]).run() for each in blocks]
    return Enclosures(*map(np.concatenate, zip(*parts, strict=True)))


class _Pass:
    """One forward sweep through the graph, for a block of boxes."""

    def __init__(self, graph: Graph, low: Array, high: Array, known: Array) -> None:
        self._graph, (self._boxes, count) = graph, low.shape
        centre, self._radius = centre_and_radius(low.T, high.T)
        self._known = np.tile(known, 2)[:, None, None]
        self._left, self._right = (1 + graph.curved[k] for k in np.triu_indices(len(graph.curved)))
        self._nodes = _Terms(
            np.empty((graph.node_count, 2, 1 + count, 2 * self._boxes)),
            np.empty((graph.node_count, 2, len(self._left), self._boxes)),
        )
        given = self._nodes.rows(slice(count + len(graph.constants)))
        given.first[:], given.second[:] = 0, 0
        given.first[:count, :, 0] = interval(
            np.hstack([low.T, centre]), np.hstack([high.T, centre])
        )
        given.first[np.arange(count), :, 1 + np.arange(count)] = 1
        given.first[count:, :, :1] = self._known[graph.constants]
        widened(given.first)

    def run(self) -> Enclosures:
        for sums, steps in self._graph.layers:
            operands = self._summed(sums)
            for step in steps:
                found = self._apply(step, operands.rows(step.operands))
                for array, values in zip(self._nodes, found, strict=True):
                    array[step.results] = widened(values)
        first, second = (each.transpose(3, 1, 0, 2) for each in self._summed(self._graph.outputs))
        hessians = np.zeros((*second.shape[:3], *[self._graph.variable_count] * 2))
        hessians[..., self._left - 1, self._right - 1] = second
        hessians[..., self._right - 1, self._left - 1] = second
        box, centre = first[: self._boxes], first[self._boxes :]
        return Enclosures(box[..., 0], box[..., 1:], hessians, centre[..., 0], centre[..., 1:])

    def _summed(self, matrix: Any) -> _Terms:
        """The linear combinations of nodes in `matrix`, narrowed by the mean value form."""
        (height, width), boxes = matrix.shape, self._boxes
        first, second = (
            (matrix @ each[: width // 2].reshape(width, each[0, 0].size)).reshape(
                height // 2, *each.shape[1:]
            )
            for each in self._nodes
        )
        value, centre = first[:, :, 0, :boxes], first[:, :, 0, boxes:]
        reach = (magnitude(first[:, :, 1:, :boxes]) * self._radius).sum(1)
        np.fmax(value[:, 0], centre[:, 0] - reach, out=value[:, 0])
        np.fmin(value[:, 1], centre[:, 1] + reach, out=value[:, 1])
        return _Terms(first, second)

    def _apply(self, step: Step, operands: _Terms) -> _Terms:
        """One nonlinear step, with the chain rule for its derivatives."""
        boxes, known = slice(self._boxes), self._known[step.known]
        if step.kind == "scale":
            return _Terms(scaled(operands.first, known), scaled(operands.second, known[..., boxes]))
        if step.kind == "product":
            half = len(step.known)
            return self._product(operands.rows(slice(half)), operands.rows(slice(half, None)))
        x = operands.first[:, :, :1]
        found = power(x, known) if step.kind == "power" else FUNCTIONS[step.kind](x)
        value, slope, curvature = map(widened, found)
        first = times(slope, operands.first)
        first[:, :, :1] = value
        outer = self._outer(operands.first, operands.first)
        on_diagonal = self._left == self._right
        outer[:, 0, on_diagonal] = np.maximum(outer[:, 0, on_diagonal], 0)
        second = times(slope[..., boxes], operands.second)
        second += times(curvature[..., boxes], outer)
        return _Terms(first, second)

    def _product(self, a: _Terms, b: _Terms) -> _Terms:
        """The product rule, to the second order."""
        boxes = slice(self._boxes)
        first = times(a.first[:, :, :1], b.first)
        first[:, :, 1:] += times(b.first[:, :, :1], a.first[:, :, 1:])
        second = times(a.first[:, :, :1, boxes], b.second)
        second += times(b.first[:, :, :1, boxes], a.second)
        second += self._outer(a.first, b.first)
        second += self._outer(b.first, a.first)
        return _Terms(first, second)

    def _outer(self, a: Array, b: Array) -> Array:
        """The upper triangle of the product of two gradients."""
        return times(a[:, :, self._left, : self._boxes], b[:, :, self._right, : self._boxes])
