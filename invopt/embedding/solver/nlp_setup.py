"""Sets a host's NLP up for one combination of discrete choices, and reads its solution back.

The switches, bounds, scales and point of a solve are held as `Lanes`, with one lane.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyomo.environ as pyo

from invopt.embedding.contents import Choice
from invopt.embedding.solver.gdp import HostItem, Within
from invopt.embedding.solver.outcome import Outcome
from invopt.embedding.solver.switched_nlp import Epigraph, SwitchedNlp
from invopt.engines.from_pyomo import Translator
from invopt.engines.program import Lanes
from invopt.engines.propagation import LinearRows
from invopt.numerics import ROUNDING, TIGHT, Array

Selection: TypeAlias = tuple[int, ...]
"""For each disjunction, the place of the chosen disjunct among those allowed."""
Integers: TypeAlias = tuple[tuple[int, int], ...]
"""Columns of integer variables, each with a value."""
Point: TypeAlias = dict[int, float]
"""Values, by the `id` of their Pyomo variables."""


class Combination(NamedTuple):
    """A disjunct of every disjunction, and values for integer variables."""

    selection: Selection
    integers: Integers = ()
    """Bonmin chooses those that are left out."""


class NlpSetup:
    """`on` is always an array with the 0 or 1 of each of the NLP's switches."""

    def __init__(self, nlp: SwitchedNlp) -> None:
        self.nlp, self.part = nlp, nlp.part
        self.is_integer = np.array([each.is_integer() for each in nlp.variables], bool)
        bounds = np.array([self.part.bounds_of(v) for v in nlp.variables], float).reshape(-1, 2)
        self.lower = np.where(self.is_integer, np.ceil(bounds[:, 0] - TIGHT), bounds[:, 0])
        self.upper = np.where(self.is_integer, np.floor(bounds[:, 1] + TIGHT), bounds[:, 1])
        in_blocks = {
            column
            for item in self.part.intact_items
            for choice in item.about.choices
            for column in self.columns(choice).values()
        }
        integers = np.flatnonzero(self.is_integer).tolist()
        self.host_integers = [column for column in integers if column not in in_blocks]
        self.host_binaries = [c for c in self.host_integers if self.upper[c] - self.lower[c] <= 1]
        self._is_linear = np.array([row.is_linear for row in nlp.rows], bool)
        self._is_in_disjunct = np.array([bool(row.within) for row in nlp.rows], bool)
        pairs = [(r, nlp.switch_of[d]) for r, row in enumerate(nlp.rows) for d in row.within]
        self._rows_and_their_switches = np.array(pairs, int).reshape(-1, 2).T
        self.start, self.typical = self._start_and_scales()

    def _start_and_scales(self) -> tuple[Array, Array]:
        """Each variable's starting value, which is its own if it has one, and its typical size."""
        nlp, lower, upper = self.nlp, self.lower, self.upper
        start = np.array([np.nan if v.value is None else v.value for v in nlp.variables], float)
        is_bounded = np.isfinite(upper - lower)
        width = np.where(upper > lower, np.minimum(upper - lower, 1e3), 1)
        typical = np.where(is_bounded, width, np.maximum(self._sizes_from_rows(), 1))
        for item in self.part.items:
            for name, linked in item.block.linked.items():
                if (column := nlp.column_of.get(id(linked.expr))) is not None:
                    usual = item.about.scales[name]
                    if abs(usual) > ROUNDING:
                        typical[column] = abs(usual)
                    if np.isnan(start[column]):
                        start[column] = usual
        with np.errstate(invalid="ignore"):
            inside = np.where(is_bounded, lower + typical / 2, np.clip(typical, lower, upper))
        start = np.clip(np.where(np.isnan(start), inside, start), lower, upper)
        typical = np.where(start != 0, np.maximum(np.abs(start), 1e-3 * typical), typical)
        for item in self.part.items:
            for choice in item.about.choices:
                for name, column in self.columns(choice).items():
                    typical[column] = choice.typical[name]
        return start, typical

    def _sizes_from_rows(self) -> Array:
        """For each variable, its largest even share of what a linear equality or floor asks for."""
        program, (rows, columns) = self.nlp.program, self.nlp.program.jacobian_pattern
        origin, on = np.zeros((1, program.variable_count)), np.zeros((1, len(self.nlp.switch_of)))
        offsets, entries = program.values(origin, on)[1][0], program.slopes(origin, on)[1][0]
        asks = self._is_linear & ((offsets > 0) | program.is_equality)
        with np.errstate(all="ignore"):
            shares = np.abs(offsets[rows] / entries) / np.bincount(rows)[rows]
        largest = np.zeros(program.variable_count)
        np.maximum.at(largest, columns, np.where(asks[rows] & np.isfinite(shares), shares, 0))
        return largest

    def switches(self, selection: Selection) -> Array:
        """A disjunct inside one that is off is off too. Every epigraph starts relaxed."""
        on, switch_of = np.zeros(len(self.nlp.switch_of)), self.nlp.switch_of
        for disjunction, place in zip(self.nlp.disjunctions, selection, strict=True):
            on[switch_of[disjunction.allowed[place]]] = self.is_on(disjunction.within, on)
        on[[switch_of[epigraph.relaxed] for epigraph in self.nlp.epigraphs]] = 1
        return on

    def is_on(self, within: Within, on: Array) -> bool:
        return all(on[self.nlp.switch_of[disjunct]] for disjunct in within)

    def rows_in_force(self, on: Array) -> Array:
        """A mask of the rows whose disjuncts are all on."""
        rows, switches = self._rows_and_their_switches
        return np.asarray(np.bincount(rows, 1 - on[switches], len(self.nlp.rows)) == 0)

    def choice_of(self, item: HostItem, on: Array) -> Choice | None:
        """Its case. None if it lies in a disjunct that is off, or is transformed."""
        if item.is_transformed or not self.is_on(item.within, on):
            return None
        return next(choice for choice, within in item.cases_within() if self.is_on(within, on))

    def _cases_off(self, on: Array) -> Iterator[Choice]:
        for item in self.part.intact_items:
            chosen = self.choice_of(item, on)
            yield from (choice for choice in item.about.choices if choice is not chosen)

    def columns(self, choice: Choice) -> dict[str, int]:
        """The column of each of a case's own variables, by name."""
        column_of, variables = self.nlp.column_of, choice.holder.variables
        return {name: column_of[id(v)] for name, v in variables.items() if id(v) in column_of}

    def block_integers(self, selection: Selection, *, over_horizons: bool = True) -> list[int]:
        """The integer columns of the cases that are on, such as counts of packs and days."""
        on, integers = self.switches(selection), []
        for item in self.part.items:
            choice = self.choice_of(item, on)
            if choice and (over_horizons or not choice.case.cycles):
                integers += [c for c in self.columns(choice).values() if self.is_integer[c]]
        return integers

    def lanes(self, combination: Combination, start: Point) -> Lanes:
        """The NLP for a combination. Its integers are fixed, and so is every case that is off."""
        nlp, on = self.nlp, self.switches(combination.selection)
        lower, upper = self.lower.copy(), self.upper.copy()
        given = np.array([start.get(id(each), np.nan) for each in nlp.variables], float)
        x = np.clip(np.where(np.isnan(given), self.start, given), lower, upper)
        for column, value in combination.integers:
            x[column] = lower[column] = upper[column] = np.clip(value, lower[column], upper[column])
        for choice in self._cases_off(on):
            idle = list(self.columns(choice).values())
            x[idle] = lower[idle] = upper[idle] = self.start[idle]
        rows = np.zeros((1, nlp.program.row_count))
        arrays = (a[None].copy() for a in (on, x, lower, upper, self.typical))
        lanes = Lanes(nlp.program, *arrays, np.ones(1), rows, rows > 0)  # type: ignore[call-arg]
        if nlp.auxiliary_columns:
            self._start_auxiliaries(lanes)
        for epigraph in nlp.epigraphs:
            if epigraph.signs and not self.is_on((epigraph.signs.disjuncts[0],), on):
                self.make_exact(lanes, epigraph)
        return lanes

    def _start_auxiliaries(self, lanes: Lanes) -> None:
        """Give each the value of the expression that it stands for."""
        columns = self.nlp.auxiliary_columns
        for _ in range(2):  # One may be defined by another.
            values = self.nlp.auxiliary_values(lanes.x, lanes.inputs)
            values = np.nan_to_num(values, posinf=1, neginf=1)
            lanes.x[0, columns] = np.clip(values, lanes.lower[0, columns], lanes.upper[0, columns])
            lanes.typical[0, columns] = np.maximum(np.abs(values), self.typical[columns])

    def make_exact(self, lanes: Lanes, epigraph: Epigraph) -> None:
        """Switch from the epigraph to the maximum itself, and fix the variable that this idles."""
        switch_of, column = self.nlp.switch_of, self.nlp.column_of[id(epigraph.variable)]
        lanes.inputs[0, [switch_of[epigraph.relaxed], switch_of[epigraph.exact]]] = 0, 1
        lanes.lower[0, column] = lanes.upper[0, column] = lanes.x[0, column]

    def presolve(self, lanes: Lanes, in_force: Array) -> bool:
        """Fix what the discrete choices settle through linear rows. False if one cannot hold."""
        if not (counts := in_force & self._is_linear).any():
            return True
        program, origin = lanes.program, np.zeros_like(lanes.x)
        offsets = np.where(counts, program.values(origin, lanes.inputs)[1][0], 0)
        rows, columns = program.jacobian_pattern
        entries = program.slopes(origin, lanes.inputs)[1][0]
        kept = counts[rows] & (entries != 0)
        mirrored = kept & program.is_equality[rows]
        linear = LinearRows(
            np.append(rows[kept], rows[mirrored] + len(counts)),
            np.append(columns[kept], columns[mirrored]),
            np.append(entries[kept], -entries[mirrored]),
            np.append(-offsets, offsets * program.is_equality),
        )
        lower, upper = lanes.lower[0], lanes.upper[0]
        is_possible = linear.fix_forced_variables(
            lower, upper, self.is_integer & (lower == upper), np.tile(self._is_in_disjunct, 2)
        )
        lanes.x[0] = np.clip(lanes.x[0], lower, upper)
        return is_possible

    def point(self, lanes: Lanes) -> Point:
        """The values of the variables that count, the indicators and the quantities in use."""
        nlp, on = self.nlp, lanes.inputs[0]
        point = dict(zip(map(id, nlp.variables), lanes.x[0].tolist(), strict=True))
        for choice in self._cases_off(on):
            for variable in choice.holder.variables.values():
                point.pop(id(variable), None)
        return point | nlp.used_quantities(lanes.x, lanes.inputs) | self._indicators(on)

    def _indicators(self, on: Array) -> Point:
        return {id(each.indicator): on[place] for each, place in self.nlp.switch_of.items()}

    def evaluator(self, lanes: Lanes) -> Callable[[Any], float]:
        """A function that gives the value of any Pyomo expression of the host at this point."""
        on = lanes.inputs[0]
        known = dict(zip(map(id, self.nlp.variables), lanes.x[0].tolist(), strict=True))
        known |= self._indicators(on)
        definitions = {}
        for item in self.part.intact_items:
            choice = self.choice_of(item, on)
            for name in item.about.quantities:
                variable = item.block.component(name)
                definitions[id(variable)] = choice.quantities[name] if choice else 0

        def value_of(leaf: Any) -> Any:
            if id(leaf) in definitions:
                return evaluate(definitions[id(leaf)])
            return known[id(leaf)] if id(leaf) in known else pyo.value(leaf)

        evaluate = Translator(value_of)
        return lambda expression: float(evaluate(expression))

    def read_into(self, outcome: Outcome, lanes: Lanes) -> None:
        """Give the outcome the value of every variable, and the duals."""
        nlp, on, value_of = self.nlp, lanes.inputs[0], self.evaluator(lanes)
        outcome.values.update(zip(nlp.variables, lanes.x[0].tolist(), strict=True))
        for disjunct, place in nlp.switch_of.items():
            if disjunct.indicator is not None:
                outcome.values[disjunct.indicator] = int(on[place])
        for item in self.part.intact_items:
            for variable in map(item.block.component, item.about.quantities):
                outcome.values[variable] = value_of(variable)
        rows = zip(nlp.rows, self.rows_in_force(on), lanes.multipliers[0].tolist(), strict=True)
        for row, is_in_force, multiplier in rows:
            if is_in_force:
                outcome.add_dual(row.source, -self.part.sign * row.sign * multiplier)
