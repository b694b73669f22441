"""Branch and bound on pack counts and other integers (Land and Doig, 1960; Dakin, 1965).

The integer variables are the packs in an order, the steps of `cycle_multiple` in a cycle, and the
user's own integer decisions. A *node* is a trial: a local optimum of the continuous relaxation
under its `branch_bounds`. A node that orders 7.4 packs is replaced by two children, with at most 7
packs and with at least 8, each solved from the parent's point.

Nodes are taken best first, across all cases and choices. The first that is integral is thus no
worse than any open node, and nothing has to be pruned. The relaxations are solved only locally, so
this proves nothing: `proofs` does that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import attrgetter

from invopt.cycles.extra_starts import oversized_lot_tasks
from invopt.cycles.nlp.runaways import Runaway
from invopt.cycles.nlp.trials import BranchBounds, Item, Steps, Task, Trial
from invopt.cycles.refinement import polish
from invopt.cycles.search_state import SearchState
from invopt.engines.status import Termination
from invopt.numerics import TIGHT

MOST_BRANCHINGS = 150
"""After so many, the search dives for any integral plan. It gives up after four times as many."""

_by_value = attrgetter("value")


def select_node(nodes: Sequence[Trial], branchings: int) -> Trial | None:
    """The best open node. After MOST_BRANCHINGS, the best integral one, or else the deepest."""
    if branchings <= MOST_BRANCHINGS or not nodes:
        return min(nodes, key=_by_value, default=None)
    integral = [trial for trial in nodes if not first_fractional(trial)]
    if integral or branchings > 4 * MOST_BRANCHINGS:
        return min(integral, key=_by_value, default=None)
    return max(nodes, key=lambda trial: (len(trial.branch_bounds), -trial.value))


def branch(search: SearchState, node: Trial, name: str, count: float) -> Steps[None]:
    """Replace a node by its children, in which the variable `name` is below `count` or above it."""
    node.state = Termination.BRANCHED
    search.branchings += 1
    children = split(search.item, node, name, count)
    # A child's best use of an oversized lot need not be its parent's.
    restarts = [
        task
        for child in children
        for task in oversized_lot_tasks(search, child.case, child.branch_bounds)
    ]
    for found in (yield children + restarts):
        if restarts:
            search.add_new(found)
        else:
            search.trials += found


def polish_integral(search: SearchState, node: Trial) -> Steps[None]:
    """Polish a node with its integer variables fixed. If that is infeasible, branch after all.

    A count can be within the tolerance of an integer, and yet too far off to be held to it.
    """
    yield from polish(search, [node], integers_fixed(node))
    if search.trials[-1].state is Termination.INFEASIBLE:
        for name, count in counts_of(node):
            low, high = range_of(search.item, node, name)
            if low < high and count != round(count):
                yield from branch(search, node, name, count)
                return


def fractional_write_off(search: SearchState) -> tuple[Trial, str, float] | None:
    """A node that runs away by writing off a fractional order at once; and what to branch on.

    In whole packs the write-off may no longer pay for its order, so this is no verdict yet.
    """
    if not search.item.structure.has_leftovers:
        return None
    both = Runaway.LEFTOVERS | Runaway.SHORT_CYCLE
    for trial in search.in_state(Termination.UNBOUNDED):
        if trial.runaway & both == both and (fractional := first_fractional(trial)):
            return trial, *fractional
    return None


def split(item: Item, trial: Trial, name: str, count: float) -> list[Task]:
    """The child nodes: below a count, above it, and if it is an integer, at it."""
    low, high = range_of(item, trial, name)
    ranges: list[tuple[float, float]] = [(low, math.ceil(count) - 1), (math.floor(count) + 1, high)]
    if count == round(count):
        ranges.append((count, count))
    case, level = trial.case, trial.compiled.level
    return [
        Task(item, case, level, (*trial.branch_bounds, (name, least, most)), trial)
        for least, most in ranges
        if least <= most
    ]


def range_of(item: Item, trial: Trial, name: str) -> tuple[float, float]:
    """The range that the trial's branch leaves to an integer variable."""
    known = (*(each[:3] for each in item.structure.formulation.own.decisions), *trial.branch_bounds)
    return next(((low, high) for key, low, high in reversed(known) if key == name), (1, math.inf))


def packs_of(trial: Trial) -> list[tuple[str, float]]:
    """The variables that count packs, by name, with their values."""
    if not trial.compiled.structure.has("order_multiple"):
        return []
    variables = zip(trial.compiled.variable_names, trial.x.tolist(), strict=True)
    return [(name, value) for name, value in variables if name.startswith("packs[")]


def counts_of(trial: Trial) -> list[tuple[str, float]]:
    """All the variables that must be integers: own decisions, steps of time, and packs."""
    own = trial.compiled.structure.formulation.own.decisions
    if not own and not trial.compiled.structure.has("cycle_multiple"):
        return packs_of(trial)
    values = dict(zip(trial.compiled.variable_names, trial.x.tolist(), strict=True))
    names = [d.name for d in own if d.is_whole and d.name in values]
    names += [name for name in values if name.partition("[")[0] == "steps"]
    return [(name, values[name]) for name in names] + packs_of(trial)


def first_fractional(trial: Trial) -> tuple[str, float] | None:
    """The first integer variable whose value is fractional, which is the one to branch on."""
    counts = counts_of(trial)
    return next(((n, x) for n, x in counts if abs(x - round(x)) > TIGHT * max(x, 1)), None)


def integers_fixed(trial: Trial) -> BranchBounds:
    """The trial's bounds, with each integer variable fixed at its rounded value."""
    return (*trial.branch_bounds, *((name, round(x), round(x)) for name, x in counts_of(trial)))
