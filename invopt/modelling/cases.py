"""Cases: the orders in which a cycle's events and its laws' breakpoints can fall."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from invopt.modelling.vocabulary import BREAKPOINTS


@dataclass(frozen=True)
class Case:
    """One discrete choice, within which the model is smooth."""

    order: tuple[str, ...] = ()
    """The events, and the breakpoints that take effect, in the order in which they come."""
    beyond: tuple[tuple[str, str], ...] = ()
    """Each breakpoint that comes too late to matter, after the event that it lies beyond."""
    label: str = ""
    tier: int = 0
    """The number of cost breaks that the order reaches."""
    cycles: int = 0
    """The number of cycles over a horizon; 0 for a repeating cycle."""
    is_stocked: bool = True

    @cached_property
    def name(self) -> str:
        parts = [self.label]
        if self.cycles:
            parts.append("1 cycle" if self.cycles == 1 else f"{self.cycles} cycles")
        inside = [place for place, name in enumerate(self.order) if name in BREAKPOINTS]
        if inside and len(self.order) > 1:
            parts.append(" <= ".join(self.order[max(inside[0] - 1, 0) : inside[-1] + 2]))
        parts += [" <= ".join(pair) for pair in self.beyond]
        return "; ".join(filter(None, parts)) or "one case"

    def is_possible(self, known_range: Callable[[str], tuple[float, float]]) -> bool:
        """False if the ranges that the data give to its times rule this order out."""
        earliest, floor = {}, 0.0
        for name in self.order:
            low, high = known_range(name)
            floor = earliest[name] = max(floor, low)
            if floor > high:
                return False
        return not any(earliest[event] > known_range(name)[1] for event, name in self.beyond)

    def steps(self) -> Iterator[tuple[str, str]]:
        return pairwise(("start", *self.order))


NOT_STOCKED = Case(label="not stocked", is_stocked=False)


def orderings(events: Sequence[str], until: Mapping[str, str], label: str = "") -> list[Case]:
    """Every way to place the breakpoints among the events.

    `until` maps each breakpoint to the last event before which it makes a difference.
    """
    cases = [Case(tuple(events), label=label)]
    for breakpoint, last in until.items():
        cases = [placed for case in cases for placed in _placements(case, breakpoint, last)]
    return cases


def in_tiers(cases: list[Case], breaks: int) -> list[Case]:
    """Each case for each number of cost breaks that an order can reach."""
    if not breaks:
        return cases
    return [
        replace(case, tier=tier, label=f"cost tier {tier + 1}; {case.label}".rstrip("; "))
        for tier in range(breaks + 1)
        for case in cases
    ]


def _placements(case: Case, breakpoint: str, last: str) -> Iterator[Case]:
    order = case.order
    for place in range(order.index(last) + 1):
        yield Case((*order[:place], breakpoint, *order[place:]), case.beyond, case.label)
    yield Case(order, (*case.beyond, (last, breakpoint)), case.label)
