"""The arrays of a host's program for one combination: its switches, bounds and starting point."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from invopt.embedding.contents import Choice
from invopt.embedding.solver.host import Ceiling, Host
from invopt.embedding.solver.statement import Member, Within
from invopt.engines.program import Lanes
from invopt.engines.propagation import LinearRows
from invopt.numerics import ROUNDING, TIGHT, Array

Selection: TypeAlias = tuple[int, ...]
"""At each fork, the place of the option taken among those allowed."""
Point: TypeAlias = dict[int, float]
"""Values, by the `id` of their Pyomo variables."""


class Layout:
    def __init__(self, host: Host) -> None:
        self.host, variables = host, host.variables
        self.is_whole = np.array([each.is_integer() for each in variables], bool)
        bounds = np.array([host.part.bounds_of(each) for each in variables], float).reshape(-1, 2)
        self.lower = np.where(self.is_whole, np.ceil(bounds[:, 0] - TIGHT), bounds[:, 0])
        self.upper = np.where(self.is_whole, np.floor(bounds[:, 1] + TIGHT), bounds[:, 1])
        inside = {
            column
            for member in host.members
            for choice in member.about.choices * (not member.is_transformed)
            for column in self.columns(choice).values()
        }
        self.host_wholes = [c for c in np.flatnonzero(self.is_whole).tolist() if c not in inside]
        self.host_binaries = [c for c in self.host_wholes if self.upper[c] - self.lower[c] <= 1]
        self._is_linear = np.array([row.is_linear for row in host.rows], bool)
        self.start, self.typical = self._starting_point()
        self._is_optional = np.array([bool(row.within) for row in host.rows], bool)
        pairs = [(r, host.switch_of[o]) for r, row in enumerate(host.rows) for o in row.within]
        self._needs = np.array(pairs, int).reshape(-1, 2).T

    def columns(self, choice: Choice) -> dict[str, int]:
        places = self.host.column_of
        return {n: places[id(v)] for n, v in choice.holder.variables.items() if id(v) in places}

    def _starting_point(self) -> tuple[Array, Array]:
        host, lower, upper = self.host, self.lower, self.upper
        start = np.array([np.nan if v.value is None else v.value for v in host.variables], float)
        typical = np.where(
            np.isfinite(upper - lower) & (upper > lower), np.minimum(upper - lower, 1e3), 1
        )
        typical = np.where(np.isfinite(upper - lower), typical, np.maximum(self._asked_for(), 1))
        for member in host.members:
            for name, linked in member.block.linked.items():
                if (place := host.column_of.get(id(linked.expr))) is not None:
                    usual = member.about.scales[name]
                    typical[place] = abs(usual) if abs(usual) > ROUNDING else typical[place]
                    start[place] = usual if np.isnan(start[place]) else start[place]
        with np.errstate(invalid="ignore"):
            inside = np.where(
                np.isfinite(upper - lower), lower + typical / 2, np.clip(typical, lower, upper)
            )
        start = np.clip(np.where(np.isnan(start), inside, start), lower, upper)
        typical = np.where(start != 0, np.maximum(np.abs(start), 1e-3 * typical), typical)
        for member in host.members:
            for choice in member.about.choices:
                for name, place in self.columns(choice).items():
                    typical[place] = choice.typical[name]
        return start, typical

    def _asked_for(self) -> Array:
        """For each variable, its largest even share of what an equality or a floor asks for."""
        program, (rows, columns) = self.host.program, self.host.program.jacobian_pattern
        origin, on = np.zeros((1, program.variable_count)), np.zeros((1, len(self.host.switch_of)))
        offsets, entries = program.values(origin, on)[1][0], program.slopes(origin, on)[1][0]
        asks = self._is_linear & ((offsets > 0) | program.is_equality)
        with np.errstate(all="ignore"):
            shares = np.abs(offsets[rows] / entries) / np.bincount(rows)[rows]
        largest = np.zeros(program.variable_count)
        np.maximum.at(largest, columns, np.where(asks[rows] & np.isfinite(shares), shares, 0))
        return largest

    def switches(self, selection: Selection) -> Array:
        on, switch_of = np.zeros(len(self.host.switch_of)), self.host.switch_of
        for fork, place in zip(self.host.forks, selection, strict=True):
            on[switch_of[fork.allowed[place]]] = self.is_on(fork.within, on)
        on[[switch_of[ceiling.as_ceiling] for ceiling in self.host.ceilings]] = 1
        return on

    def is_on(self, within: Within, on: Array) -> bool:
        return all(on[self.host.switch_of[option]] for option in within)

    def holding(self, on: Array) -> Array:
        """Which rows count."""
        rows, switches = self._needs
        return np.asarray(np.bincount(rows, 1 - on[switches], len(self.host.rows)) == 0)

    def choice_of(self, member: Member, on: Array) -> Choice | None:
        """None if the block lies in a disjunct that is off, or a transformation chooses for it."""
        if member.is_transformed or not self.is_on(member.within, on):
            return None
        if member.fork is None:
            return member.about.choices[0]
        taken = (self.is_on((option,), on) for option in member.fork.options)
        return next(c for c, is_on in zip(member.about.choices, taken, strict=True) if is_on)

    def block_wholes(self, selection: Selection, *, cycles: bool = True) -> list[int]:
        """The integer columns of the cases that are on; with `cycles`, also over a horizon."""
        on = self.switches(selection)
        choices = filter(None, (self.choice_of(member, on) for member in self.host.members))
        taken = (choice for choice in choices if cycles or not choice.case.cycles)
        return [c for choice in taken for c in self.columns(choice).values() if self.is_whole[c]]

    def lanes(self, selection: Selection, wholes: Mapping[int, int], start: Point) -> Lanes:
        host, on = self.host, self.switches(selection)
        lower, upper = self.lower.copy(), self.upper.copy()
        given = np.array([start.get(id(each), np.nan) for each in host.variables], float)
        x = np.clip(np.where(np.isnan(given), self.start, given), lower, upper)
        for column, value in wholes.items():
            x[column] = lower[column] = upper[column] = np.clip(value, lower[column], upper[column])
        for member in host.members:
            taken = self.choice_of(member, on)
            for choice in member.about.choices * (not member.is_transformed):
                if choice is not taken:
                    resting = list(self.columns(choice).values())
                    x[resting] = lower[resting] = upper[resting] = self.start[resting]
        rows = np.zeros((1, host.program.row_count))
        arrays = (a[None].copy() for a in (on, x, lower, upper, self.typical))
        lanes = Lanes(host.program, *arrays, np.ones(1), rows, rows > 0)  # type: ignore[call-arg]
        for _ in range(2 * bool(host.defined)):  # One may be defined by another.
            values = np.nan_to_num(host.watch(lanes.x, lanes.inputs)[1][0], posinf=1, neginf=1)
            lanes.x[0, host.defined] = np.clip(values, lower[host.defined], upper[host.defined])
            lanes.typical[0, host.defined] = np.maximum(np.abs(values), self.typical[host.defined])
        for ceiling in host.ceilings:
            if ceiling.sides and not self.is_on((ceiling.sides.options[0],), on):
                self.make_exact(lanes, ceiling)
        return lanes

    def make_exact(self, lanes: Lanes, ceiling: Ceiling) -> None:
        switch_of, column = self.host.switch_of, self.host.column_of[id(ceiling.variable)]
        lanes.inputs[0, [switch_of[ceiling.as_ceiling], switch_of[ceiling.as_exact]]] = 0, 1
        lanes.lower[0, column] = lanes.upper[0, column] = lanes.x[0, column]

    def propagate(self, lanes: Lanes, holds: Array) -> bool:
        """Fix what the discrete choices settle through linear rows. False if one cannot hold."""
        if not (counts := holds & self._is_linear).any():
            return True
        program, origin = lanes.program, np.zeros_like(lanes.x)
        offsets = np.where(counts, program.values(origin, lanes.inputs)[1][0], 0)
        (rows, columns), entries = (
            program.jacobian_pattern,
            program.slopes(origin, lanes.inputs)[1][0],
        )
        kept = counts[rows] & (entries != 0)
        both = kept & program.is_equality[rows]
        linear = LinearRows(
            np.append(rows[kept], rows[both] + len(counts)),
            np.append(columns[kept], columns[both]),
            np.append(entries[kept], -entries[both]),
            np.append(-offsets, offsets * program.is_equality),
        )
        lower, upper = lanes.lower[0], lanes.upper[0]
        is_possible = linear.fix_what_follows(
            lower, upper, self.is_whole & (lower == upper), np.tile(self._is_optional, 2)
        )
        lanes.x[0] = np.clip(lanes.x[0], lower, upper)
        return is_possible

    def point(self, lanes: Lanes) -> Point:
        """The values of the variables that count, the indicators and the quantities in use."""
        host, on = self.host, lanes.inputs[0]
        point = dict(zip(map(id, host.variables), lanes.x[0].tolist(), strict=True))
        for member in host.members:
            taken = self.choice_of(member, on)
            for choice in member.about.choices * (not member.is_transformed):
                for variable in choice.holder.variables.values() if choice is not taken else ():
                    point.pop(id(variable), None)
        ports = host.watch(lanes.x, lanes.inputs)[2][0].tolist()
        point |= zip(map(id, host.ports), ports, strict=True)
        return point | {id(each.indicator): on[place] for each, place in host.switch_of.items()}
