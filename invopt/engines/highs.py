"""Linear programs, with or without integer variables, through HiGHS."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from invopt.engines.propagation import LinearRows
from invopt.errors import InputError
from invopt.numerics import Array

Ending = Literal["optimal", "infeasible", "unbounded", "time", "nodes", "failed"]

_ENDINGS: dict[str, Ending] = {
    "kOptimal": "optimal",
    "kModelEmpty": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kTimeLimit": "time",
    "kSolutionLimit": "nodes",
    "kIterationLimit": "nodes",
}


@dataclass
class Milp:
    """Minimise cost · x, with each variable and each row between its bounds."""

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    cost: list[float] = field(default_factory=list)
    is_whole: list[bool] = field(default_factory=list)
    row_lower: list[float] = field(default_factory=list)
    row_upper: list[float] = field(default_factory=list)
    starts: list[int] = field(default_factory=lambda: [0])
    columns: list[int] = field(default_factory=list)
    entries: list[float] = field(default_factory=list)

    def column(self, lower: float = 0, upper: float = math.inf, *, whole: bool = False) -> int:
        self.lower.append(lower)
        self.upper.append(upper)
        self.cost.append(0)
        self.is_whole.append(whole)
        return len(self.lower) - 1

    def row(
        self, terms: Mapping[int, float], lower: float = -math.inf, upper: float = math.inf
    ) -> int:
        self.columns += terms.keys()
        self.entries += terms.values()
        self.starts.append(len(self.columns))
        self.row_lower.append(lower)
        self.row_upper.append(upper)
        return len(self.row_lower) - 1

    def between(self, count: int) -> list[int]:
        """Columns for so many weights, of which only two neighbours may be above 0."""
        weights = [self.column(0, 1) for _ in range(count)]
        for cut in range(1, count - 1):
            is_above = self.column(0, 1, whole=True)
            self.row(dict.fromkeys(weights[cut + 1 :], 1.0) | {is_above: -1}, upper=0)
            self.row(dict.fromkeys(weights[cut:], 1.0) | {is_above: -1}, lower=0)
        return weights

    def multiply(self, product: int, whole: int, other: int, ends: tuple[float, float]) -> None:
        """Make one column the product of a bounded integer and another, which lies within `ends`.

        The integer is written in binary digits, and a digit's product has four exact linear rows.
        """
        least, (low, high) = math.ceil(self.lower[whole]), ends
        digits, parts = {whole: -1.0}, {product: -1.0, other: float(least)}
        for place in range(int(self.upper[whole] - least).bit_length()):
            digit, part = self.column(0, 1, whole=True), self.column(min(low, 0), max(high, 0))
            digits[digit] = parts[part] = 2.0**place
            self.row({part: 1, digit: -low}, lower=0)
            self.row({part: 1, digit: -high}, upper=0)
            self.row({part: 1, other: -1, digit: -high}, lower=-high)
            self.row({part: 1, other: -1, digit: -low}, upper=-low)
        self.row(digits, -least, -least)
        self.row(parts, 0, 0)

    def copy(self) -> Self:
        return replace(self, **{f.name: list(getattr(self, f.name)) for f in fields(self)})

    def tightened_bounds(self) -> tuple[Array, Array]:
        count, entries = len(self.row_lower), np.array(self.entries, float)
        rows = np.repeat(np.arange(count), np.diff(self.starts))
        rows, columns = np.append(rows, rows + count), np.tile(self.columns, 2).astype(int)
        entries, limits = (
            np.append(entries, -entries),
            np.append(self.row_upper, np.negative(self.row_lower)),
        )
        kept = (entries != 0) & np.isfinite(limits[rows])
        linear = LinearRows(rows[kept], columns[kept], entries[kept], limits)
        return linear.tightened(np.array(self.lower, float), np.array(self.upper, float))

    def at_wholes_of(self, x: Array) -> Self:
        """The linear program that is left when the integer variables are held at these values."""
        held = replace(self.copy(), is_whole=[False] * len(x))
        for column in np.flatnonzero(self.is_whole).tolist():
            held.lower[column] = held.upper[column] = round(x[column])
        return held


class Answer(NamedTuple):
    ending: Ending
    x: Array | None
    """The best point found, also at a limit."""
    value: float
    bound: float
    duals: Array
    """Without integer variables: the change in the value per unit of each row's bound."""
    iterations: int


def solve_milp(
    milp: Milp, options: Mapping[str, Any], start: Mapping[int, float] | None = None
) -> Answer:
    import highspy

    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        _set_option(highs, name, value)
    program = highspy.HighsLp()
    program.num_col_, program.num_row_ = len(milp.cost), len(milp.row_lower)
    program.col_cost_, program.col_lower_, program.col_upper_ = milp.cost, milp.lower, milp.upper
    program.row_lower_, program.row_upper_ = milp.row_lower, milp.row_upper
    matrix = program.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_, matrix.index_, matrix.value_ = milp.starts, milp.columns, milp.entries
    if has_wholes := any(milp.is_whole):
        program.integrality_ = [highspy.HighsVarType(int(whole)) for whole in milp.is_whole]
    highs.passModel(program)
    if start and has_wholes:
        highs.setSolution(len(start), np.array(list(start), np.int32), np.array([*start.values()]))
    _run(highs)

    status, info, solution = highs.getModelStatus().name, highs.getInfo(), highs.getSolution()
    ending = _ENDINGS.get(status, "failed")
    if status == "kUnboundedOrInfeasible":  # Without an objective, it can only be the latter.
        ending = solve_milp(replace(milp, cost=[0] * len(milp.cost)), options).ending
        ending = "unbounded" if ending == "optimal" else ending
    is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    x = np.array(solution.col_value) if is_feasible and ending != "unbounded" else None
    value = math.inf if x is None else info.objective_function_value
    bound = info.mip_dual_bound if has_wholes else value if ending == "optimal" else -math.inf
    return Answer(
        ending, x, value, bound, np.array(solution.row_dual), info.simplex_iteration_count
    )


def _set_option(highs: Any, name: str, value: Any) -> None:
    status, usual = highs.getOptionValue(name)
    is_known = status.name == "kOk"
    if is_known and isinstance(value, int | float | np.number) and not isinstance(usual, str):
        value = type(usual)(value)
    if not is_known or highs.setOptionValue(name, value).name == "kError":
        raise InputError(f"HiGHS has no option {name} = {value!r}. See its manual.")


def _run(highs: Any) -> None:
    """In a thread, because Python handles Ctrl-C only between its own steps."""
    stop = threading.Event()

    def ask(event: Any) -> None:
        event.interrupt(stop.is_set())

    highs.cbMipInterrupt += ask
    highs.cbIpmInterrupt += ask
    highs.cbSimplexInterrupt += ask
    worker = threading.Thread(target=highs.run)
    worker.start()
    try:
        while worker.is_alive():
            worker.join(0.05)
    finally:
        stop.set()
        worker.join()
