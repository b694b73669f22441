"""The times of one cycle, cut at its breakpoints into pieces on which every law is smooth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from invopt.modelling.algebra import Expr, positive_part, smaller
from invopt.modelling.quadrature import Instant, Piece, Span


@dataclass(frozen=True)
class Timeline:
    """Named times from "start" to "cycle_length", and the pieces between them."""

    marks: dict[str, tuple[Instant, int]]
    """Each time, with the number of pieces before it."""
    pieces: tuple[Piece, ...]
    cycle_start: Expr
    level: int
    leftover: Expr = 0
    """The stock that is written off at the stockout_time."""

    def __contains__(self, name: str) -> bool:
        return name in self.marks

    def _mark(self, name: str) -> tuple[Instant, int]:
        if name == "stockout_time" and name not in self.marks:
            name = "cycle_length"
        return self.marks[name]

    def at(self, name: str) -> Instant:
        return self._mark(name)[0]

    def between(self, first: str, last: str) -> Span:
        (start, begin), (end, stop) = self._mark(first), self._mark(last)
        leftover = self.leftover if end is self.at("stockout_time") else 0
        return Span(start, end, self.pieces[begin:stop], self.cycle_start, self.level, leftover)

    def until(self, last: str) -> Span:
        return self.between("start", last)


def ordered(steps: Sequence[tuple[str, Expr, Expr]], level: int) -> Timeline:
    """A timeline whose order is known: each step is a name, its time, and the gap before it."""
    passed: frozenset[str] = frozenset()
    here = Instant(0, 0, passed)
    marks, pieces = {"start": (here, 0)}, []
    for name, time, gap in steps:
        pieces.append(Piece(here.time, gap, passed))
        passed |= {name}
        here = Instant(time, time, passed)
        marks[name] = (here, len(pieces))
    return Timeline(marks, tuple(pieces), 0, level)


def clamped(
    start: Expr,
    length: Expr,
    stock_time: Expr,
    shortage_time: Expr | None,
    ages: Sequence[tuple[str, Expr]],
    ramp_end: Expr | None,
    level: int,
) -> Timeline:
    """A timeline for one cycle of a horizon, where a case per order would be far too many.

    The pieces that a cycle does not reach have length zero. Stock is continuous across them,
    so the costs keep a continuous gradient. `ages` are the breakpoints of age, in order.
    """
    pieces: list[Piece] = []
    age: Expr = 0
    passed: frozenset[str] = frozenset()
    reached: Expr = stock_time
    for name, next_age in ages:
        left_over = positive_part(stock_time - next_age)
        pieces.append(Piece(age, reached - left_over, passed))
        age, passed, reached = next_age, passed | {name}, left_over
    pieces.append(Piece(age, reached, passed))

    def split(piece: Piece) -> list[Piece]:
        if ramp_end is None:
            return [piece]
        rising = smaller(positive_part(ramp_end - start - piece.start), piece.length)
        level_part = Piece(piece.start + rising, piece.length - rising, piece.passed | {"ramp_end"})
        return [Piece(piece.start, rising, piece.passed), level_part]

    def mark(time: Expr) -> tuple[Instant, int]:
        return Instant(time, start + time), len(pieces)

    pieces = [part for piece in pieces for part in split(piece)]
    marks = {"start": (Instant(0, start, frozenset()), 0)}
    if shortage_time is not None:
        marks["stockout_time"] = mark(stock_time)
        pieces += split(Piece(stock_time, shortage_time, passed))
    marks["cycle_length"] = mark(length)
    return Timeline(marks, tuple(pieces), start, level)
