"""Gauss–Legendre integration over spans of time whose ends are Pyomo expressions.

Closed forms divide by rates that users set to zero. Quadrature has no such holes, and its error
falls fast as the `level` rises. A running integral, such as the stock at each node, is that of the
polynomial through the nodes: a spectral integration matrix times the values.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from invopt.modelling.algebra import Expr, is_zero, positive_part, product, total

LEVELS = ((4, 1), (8, 1), (16, 1), (16, 2), (16, 4), (16, 8), (16, 16), (16, 32))
"""The nodes per panel, and the panels per piece, at each level."""

Crowding = Literal["even", "start", "steep", "end"]
"""Where the nodes gather: nowhere, at a root-like start, at a steeper one, or at the end."""


def level_to_compare(level: int) -> int:
    """The next finer one. The finest can only be compared with the one before it."""
    return level + 1 if level + 1 < len(LEVELS) else level - 1


class Instant(NamedTuple):
    """A moment at which the laws are evaluated."""

    time: Expr
    """Since the start of the cycle."""
    calendar: Expr
    """Since the start of the horizon."""
    passed: frozenset[str] | None = None
    """The breakpoints and events that lie behind it. Without them, times are compared."""

    def is_past(self, breakpoint: str, time: Expr) -> Expr:
        return self.time >= time if self.passed is None else int(breakpoint in self.passed)

    def since(self, breakpoint: str, time: Expr) -> Expr:
        """The time since the breakpoint, which comes at `time`; 0 before it."""
        if self.passed is None:
            return positive_part(self.time - time)
        return self.time - time if breakpoint in self.passed else 0

    def until(self, breakpoint: str, time: Expr) -> Expr:
        if self.passed is None:
            return positive_part(time - self.time)
        return 0 if breakpoint in self.passed else time - self.time


class Piece(NamedTuple):
    """A stretch of a cycle with no breakpoint inside, so that every law is smooth on it."""

    start: Expr
    length: Expr
    passed: frozenset[str]


@dataclass(frozen=True)
class Span:
    """The time between two events of a cycle."""

    start: Instant
    end: Instant
    pieces: tuple[Piece, ...]
    cycle_start: Expr
    level: int
    leftover: Expr = 0
    """The stock that is written off at its end."""

    def until(self, at: Instant) -> Span:
        place = [piece.passed for piece in self.pieces].index(at.passed or frozenset())
        return self.cut(place, at.time - self.pieces[place].start)[0]

    def cut(self, place: int, length: Expr) -> tuple[Span, Span]:
        """The spans before and after the time that lies `length` into one of the pieces."""
        piece = self.pieces[place]
        time = piece.start + length
        at = Instant(time, self.cycle_start + time, piece.passed)
        before = (*self.pieces[:place], piece._replace(length=length))
        after = (Piece(time, piece.length - length, piece.passed), *self.pieces[place + 1 :])
        return replace(self, end=at, pieces=before), replace(self, start=at, pieces=after)


class _Panel(NamedTuple):
    """A rule for part of the unit interval."""

    nodes: list[float]
    weights: list[float]
    so_far: list[list[float]]
    """Row i integrates from the panel's start to node i."""
    to_come: list[list[float]]
    """Row i integrates from node i to the panel's end."""


@cache
def _panels(level: int, crowding: Crowding) -> tuple[_Panel, ...]:
    count, panel_count = LEVELS[level]
    roots, weights = legendre.leggauss(count)
    basis = np.linalg.inv(legendre.legvander(roots, count - 1))
    running = legendre.legval(roots, legendre.legint(basis, lbnd=-1)).T
    edges = np.linspace(0, 1, panel_count + 1)
    if crowding == "end" and panel_count > 1:
        # Only those who arrive near the end of a long shortage wait, so panels shrink towards it.
        edges[1:-1] = 1 - np.geomspace(1, max(8.0 ** (1 - panel_count), 1e-7), panel_count)[1:]
    if crowding == "steep" and panel_count > 2:
        edges = np.insert(edges, 1, edges[1] * 8.0 ** np.arange(-panel_count // 2, 0))
    panels, u = [], (roots + 1) / 2
    for left, right in pairwise(edges):
        # Substituting t = u³ smooths the root-like start of a Weibull law.
        # A hazard without a closed form is steeper still than its integral.
        power = 1
        if left == 0 and crowding == "start":
            power = 3
        elif left == 0 and crowding == "steep":
            power = (3, 3, 6, 6, 12)[min(level, 4)]
        nodes = left + (right - left) * u**power
        stretch = power * u ** (power - 1) * (right - left) / 2
        if crowding == "steep" and left > 0 and right == 1:  # A law may end like a root too.
            nodes, stretch = 1 - (1 - left) * (1 - u) ** 3, 3 * (1 - u) ** 2 * (1 - left) / 2
        whole, so_far = weights * stretch, running * stretch
        panels.append(
            _Panel(nodes.tolist(), whole.tolist(), so_far.tolist(), (whole - so_far).tolist())
        )
    return tuple(panels)


def _edge(position: float) -> _Panel:
    return _Panel([position], [0], [[0]], [[0]])


def _dot(weights: Sequence[float], values: Sequence[Expr]) -> Expr:
    if all(value is values[0] for value in values):
        return product(sum(weights), values[0])
    return total(product(weight, value) for weight, value in zip(weights, values, strict=True))


class Quadrature:
    """The nodes of a span. Functions of time are lists of their values at `instants`."""

    def __init__(self, span: Span, crowding: Crowding = "even", *, edges: bool = False) -> None:
        self.span, self.crowding = span, crowding
        self.instants: list[Instant] = []
        self._panels: list[tuple[Expr, _Panel, slice]] = []
        for piece in span.pieces:
            panels = _panels(span.level, crowding)
            for panel in (_edge(0), *panels, _edge(1)) if edges else panels:
                first = len(self.instants)
                for node in panel.nodes:
                    time = piece.start + product(node, piece.length)
                    self.instants.append(Instant(time, span.cycle_start + time, piece.passed))
                self._panels.append((piece.length, panel, slice(first, len(self.instants))))

    def integral(self, values: Sequence[Expr]) -> Expr:
        return total(
            product(length, _dot(panel.weights, values[nodes]))
            for length, panel, nodes in self._panels
        )

    def moment(self, values: Sequence[Expr], *, backwards: bool = False) -> Expr:
        """The integral of `accumulated`, by parts: n terms instead of n²."""
        start, end = self.span.start.time, self.span.end.time
        arms = (at.time - start if backwards else end - at.time for at in self.instants)
        return self.integral([product(arm, value) for arm, value in zip(arms, values, strict=True)])

    def accumulated(
        self, values: Sequence[Expr], *, backwards: bool = False
    ) -> tuple[list[Expr], Expr]:
        """The integral from the start to each node (or from it to the end), and the whole."""
        running: list[Expr] = [0] * len(values)
        carried: Expr = 0
        for length, panel, nodes in reversed(self._panels) if backwards else self._panels:
            local = values[nodes]
            if all(is_zero(value) for value in local):
                running[nodes] = [carried] * len(local)
                continue
            rows = panel.to_come if backwards else panel.so_far
            running[nodes] = [total([product(length, _dot(row, local)), carried]) for row in rows]
            carried = total([product(length, _dot(panel.weights, local)), carried])
        return running, carried
