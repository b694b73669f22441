"""Solves a `Milp` with HiGHS, and claims no more than holds for the program as it was given.

1. Scale the rows and the cost by powers of two, where HiGHS would overlook or refuse an entry.
2. Run HiGHS, in a thread that Ctrl-C can stop.
3. Keep its verdict of infeasible or unbounded, and its bound, only if it saw every entry that can
   matter, and no option made it solve another program.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from invopt.engines.milp import Milp
from invopt.engines.status import Termination
from invopt.errors import InputError
from invopt.numerics import FEASIBLE, TIGHT, Array

_ENDINGS: dict[str, Termination] = {
    "kOptimal": Termination.OPTIMAL,
    "kModelEmpty": Termination.OPTIMAL,
    "kInfeasible": Termination.INFEASIBLE,
    "kUnbounded": Termination.UNBOUNDED,
    "kTimeLimit": Termination.TIME_LIMIT,
    "kSolutionLimit": Termination.ITERATION_LIMIT,
    "kIterationLimit": Termination.ITERATION_LIMIT,
}
_IN_UNITS_OF_COST = {"mip_abs_gap", "objective_bound", "objective_target"}
_SAFE_RANGES = {
    "objective_bound": (math.inf, math.inf),
    "small_matrix_value": (0, 1e-9),
    "infinite_bound": (1e20, math.inf),
    "infinite_cost": (1e20, math.inf),
}
"""With an option outside its range here, HiGHS solves another program than the one given."""
_LEAST_ENTRY, _LEAST_COST, _MOST_ENTRY = 1e-8, 1e-5, 1e14
"""What HiGHS is sure to see and to accept."""
_ORDINARY = (1e-3, 1e9)
"""The range of a row's largest entry in which HiGHS's tolerances suit it."""


class Answer(NamedTuple):
    ending: Termination
    x: Array | None
    """The best point found, also at a limit."""
    value: float
    bound: float
    """No point has a lower value. It is −inf where HiGHS has not shown that of this program."""
    duals: Array
    """Without integer variables: the change in the value per unit of each row's bound."""
    iterations: int
    """Of the simplex method."""


_FAILURE = Answer(Termination.FAILED, None, math.inf, -math.inf, np.zeros(0), 0)


class _Scaling(NamedTuple):
    """Powers of two that bring each row, and the cost, into the range that HiGHS can see."""

    rows: Array
    cost: float
    is_faithful: bool
    """False if HiGHS will still overlook a coefficient that can matter."""


def solve_milp(
    milp: Milp, options: Mapping[str, Any], start: Mapping[int, float] | None = None
) -> Answer:
    """`options` have HiGHS's own names. `start` has values of a plan, for some or all columns."""
    import highspy

    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        _set_option(highs, name, value)
    if not np.isfinite([*milp.entries, *milp.cost]).all():
        return _FAILURE
    scaling = _scaling_of(milp)
    for name in _IN_UNITS_OF_COST & options.keys():
        _set_option(highs, name, float(options[name]) * scaling.cost)
    if highs.passModel(_program_of(milp, scaling)).name == "kError":
        return _FAILURE
    if start and any(milp.is_whole):  # A start that HiGHS turns down only costs time.
        highs.setSolution(len(start), np.array(list(start), np.int32), np.array([*start.values()]))
    if _run(highs) == "kError":
        return _FAILURE

    ending, unsafe = _ending_of(highs, milp, options), _unsafe_options(options)
    if ending in (Termination.INFEASIBLE, Termination.UNBOUNDED):
        if not scaling.is_faithful:
            return _FAILURE
        if unsafe:
            return solve_milp(milp, {n: v for n, v in options.items() if n not in unsafe})
    answer = _answer_of(highs, ending, scaling, has_integers=any(milp.is_whole))
    if not scaling.is_faithful or ending is Termination.FAILED or unsafe:
        return answer._replace(bound=-math.inf)
    return answer


def _ending_of(highs: Any, milp: Milp, options: Mapping[str, Any]) -> Termination:
    status = highs.getModelStatus().name
    if status != "kUnboundedOrInfeasible":
        return _ENDINGS.get(status, Termination.FAILED)
    # Without an objective, it can only be the latter.
    ending = solve_milp(replace(milp, cost=[0] * len(milp.cost)), options).ending
    return Termination.UNBOUNDED if ending is Termination.OPTIMAL else ending


def _unsafe_options(options: Mapping[str, Any]) -> set[str]:
    return {
        name
        for name, (low, high) in _SAFE_RANGES.items()
        if not low <= float(options.get(name, low)) <= high
    }


def _answer_of(highs: Any, ending: Termination, scaling: _Scaling, *, has_integers: bool) -> Answer:
    """What HiGHS has found, with the scaling undone."""
    import highspy

    info, solution = highs.getInfo(), highs.getSolution()
    x, value = None, math.inf
    is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    if is_feasible and ending is not Termination.UNBOUNDED:
        x, value = np.array(solution.col_value), info.objective_function_value / scaling.cost
    if has_integers and info.mip_node_count >= 0:  # Some options skip the branch and bound.
        bound = info.mip_dual_bound / scaling.cost
    else:
        is_optimal = ending is Termination.OPTIMAL and info.max_dual_infeasibility <= FEASIBLE
        bound = value if is_optimal else -math.inf
    duals = np.array(solution.row_dual)
    if len(duals):
        duals *= scaling.rows / scaling.cost
    return Answer(ending, x, value, bound, duals, info.simplex_iteration_count)


def _program_of(milp: Milp, scaling: _Scaling) -> Any:
    import highspy

    program = highspy.HighsLp()
    program.num_col_, program.num_row_ = len(milp.cost), len(milp.row_lower)
    program.col_cost_ = scaling.cost * np.array(milp.cost, float)
    program.col_lower_, program.col_upper_ = milp.lower, milp.upper
    program.row_lower_ = scaling.rows * milp.row_lower
    program.row_upper_ = scaling.rows * milp.row_upper
    matrix = program.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_, matrix.index_ = milp.starts, milp.columns
    matrix.value_ = (np.repeat(scaling.rows, np.diff(milp.starts)) * milp.entries).tolist()
    if any(milp.is_whole):
        program.integrality_ = [highspy.HighsVarType(int(whole)) for whole in milp.is_whole]
    return program


def _scaling_of(milp: Milp) -> _Scaling:
    """A factor for each row and for the cost, which is treated as one more row.

    HiGHS drops an entry below 1e-9, refuses one above 1e15, and has absolute tolerances. A row of
    ordinary numbers keeps its scale. One of tiny numbers is scaled up, and so is one with a tiny
    entry that matters, which is one whose variable can be large.
    """
    count, width = len(milp.row_lower), len(milp.cost)
    rows = np.repeat(np.arange(count + 1), [*np.diff(milp.starts), width])
    columns = np.append(np.array(milp.columns, int), np.arange(width))
    sizes = np.abs(np.append(milp.entries, milp.cost))
    least_seen = np.where(rows < count, _LEAST_ENTRY, _LEAST_COST)
    is_fixed = np.equal(milp.lower, milp.upper)[columns]

    largest = np.zeros(count + 1)
    np.maximum.at(largest, rows[~is_fixed], sizes[~is_fixed])
    largest[largest == 0] = 1
    wanted = np.where(largest < _ORDINARY[0], 1 / largest, 1)

    matters = (sizes > 0) & (sizes * wanted[rows] < least_seen)
    if matters.any():
        reach = np.abs(milp.tightened_bounds()).max(0)[columns[matters]]
        matters[matters] = (sizes * wanted[rows])[matters] * reach > TIGHT
        np.maximum.at(wanted, rows[matters], least_seen[matters] / sizes[matters])
        wanted = np.minimum(wanted, np.maximum(_ORDINARY[1] / largest, 1))
    np.maximum.at(largest, rows, sizes)
    factors = 2 ** np.round(np.log2(np.minimum(wanted, _MOST_ENTRY / largest)))
    is_overlooked = matters & (sizes * factors[rows] < least_seen / 2)
    return _Scaling(factors[:-1], float(factors[-1]), not is_overlooked.any())


def _set_option(highs: Any, name: str, value: Any) -> None:
    status, usual = highs.getOptionValue(name)
    is_known = status.name == "kOk"
    if is_known and isinstance(value, int | float | np.number) and not isinstance(usual, str):
        value = type(usual)(value)
    if not is_known or highs.setOptionValue(name, value).name == "kError":
        raise InputError(f"HiGHS has no option {name} = {value!r}. See its manual.")


def _run(highs: Any) -> str:
    """Run HiGHS and return its status: in a thread, as Python sees no Ctrl-C during a C call."""
    stop, statuses = threading.Event(), list[str]()

    def ask(event: Any) -> None:
        event.interrupt(stop.is_set())

    highs.cbMipInterrupt += ask
    highs.cbIpmInterrupt += ask
    highs.cbSimplexInterrupt += ask
    worker = threading.Thread(target=lambda: statuses.append(highs.run().name))
    worker.start()
    try:
        while worker.is_alive():
            worker.join(0.05)
    finally:
        stop.set()
        worker.join()
    return statuses[0] if statuses else "kError"
