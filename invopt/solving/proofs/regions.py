"""One case's policies as boxes, for all the items and listed choices that have that case."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import casadi
import numpy as np

from invopt.engines.intervals.graph import Graph
from invopt.engines.intervals.search import BoxSearch
from invopt.engines.status import is_feasible, violation_of
from invopt.numerics import Array
from invopt.solving.compilation import CompiledCase, compiled
from invopt.solving.guesses import USUAL_STARTS
from invopt.solving.proofs.claims import Claim
from invopt.solving.starts import lay_out, relative_excess
from invopt.solving.trials import Pins, Report, Task

_MOST_PACKS = 2.0**52


def regions_of(claims: Sequence[Claim]) -> list[Region]:
    groups: dict[Any, list[tuple[Claim, Pins]]] = defaultdict(list)
    for claim in claims:
        search = claim.search
        for case in search.possible_cases():
            key = search.item.structure, case, claim.level
            groups[key] += [(claim, pins) for pins in search.choices()]
    regions = (Region(compiled(*key), members) for key, members in groups.items())
    return [region for region in regions if region.claims]


class Region:
    """Its arrays have a row for each problem: an item with one mix of its listed choices."""

    def __init__(self, case: CompiledCase, members: Sequence[tuple[Claim, Pins]]) -> None:
        self.case = case
        tasks = [
            Task(c.search.item, case.case, case.level, p, USUAL_STARTS[:1]) for c, p in members
        ]
        layout = lay_out(case, tasks)
        lanes = layout.lanes
        # Rows between given numbers hold as far as the solver asks, since users round those.
        excess = relative_excess(case, Report(*case.report(lanes.x, lanes.inputs)))
        is_open = is_feasible(violation_of(excess[:, case.is_constant]))
        self.claims = [claim for (claim, _), kept in zip(members, is_open, strict=True) if kept]
        self.pins = [pins for (_, pins), kept in zip(members, is_open, strict=True) if kept]
        self.inputs, self.typical = lanes.inputs[is_open], lanes.typical[is_open]
        self.start, self.size = lanes.x[is_open], lanes.size[is_open]
        self.low, self._high = layout.own_lower[is_open], layout.own_upper[is_open]
        columns = layout.columns
        self._shortest = (columns["scale.shortest"] * (columns["scale.order_cost"] <= 0))[is_open]

    def column(self, name: str) -> Array:
        return np.array([getattr(claim, name) for claim in self.claims])

    @property
    def high(self) -> Array:
        """Only the claim's range limits a duration, and not the local search's own limits."""
        longest = self.column("longest")[:, None]
        return np.where(self.case.durations, longest, np.minimum(self._high, _MOST_PACKS))

    def box_search(self) -> BoxSearch:
        case = self.case
        return BoxSearch(
            _graph_of(case),
            np.column_stack([self.inputs, self.column("bar"), self._shortest]),
            (self.low, self.high),
            self.typical,
            is_whole=case.is_whole,
            is_equality=np.append(case.is_equality[_rows_of(case)], False),
            highest_rank=self.column("longest"),
        )


def _rows_of(case: CompiledCase) -> Array:
    return np.flatnonzero(~case.is_constant & (case.row_kinds != "usage"))


@lru_cache(maxsize=256)
def _graph_of(case: CompiledCase) -> Graph:
    """A goal N/D is below the bar z where N − z·D < 0."""
    length, numerator, denominator, rows = case.without_divisions()
    bar, shortest = casadi.SX.sym("bar"), casadi.SX.sym("shortest")
    kept = (rows[row] for row in _rows_of(case).tolist())
    results = [length, denominator, numerator - bar * denominator, *kept, shortest - length]
    program = case.program
    return Graph(program.x, casadi.vertcat(program.inputs, bar, shortest), casadi.vertcat(*results))
