"""Solves a nonlinear part of a host, and has the simulator check its items.

A block is built for its item alone, and the host may take it far from there. The block is then
changed, and the part must be solved again:

- Over a horizon it offers other numbers of cycles, if the best one's neighbours were not on offer.
- It takes new scales, if the host has set a parameter far from its typical value.
- It takes a finer quadrature, if the simulator disagrees with it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pyomo.opt import TerminationCondition

from invopt.cycles.nlp.runaways import explanation
from invopt.embedding.blocks import rescale_if_moved
from invopt.embedding.choices import build_choices
from invopt.embedding.contents import SolveRecord
from invopt.embedding.results import checked_result, chosen
from invopt.embedding.solver.gdp import Gdp, HostItem
from invopt.embedding.solver.outcome import INFEASIBLE_MESSAGE, UNBOUNDED_MESSAGE, Outcome, loaded
from invopt.embedding.solver.search import HostSearch
from invopt.embedding.solver.settings import HostSettings
from invopt.embedding.solver.subproblems import Subproblem
from invopt.engines.status import Termination
from invopt.errors import InputError, first_few
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import FEASIBLE
from invopt.problems.instance import model_of
from invopt.problems.validation import MOST_CYCLES

_RESCALE_FACTOR = 30
"""A parameter that the host sets so many times off its typical value gets new scales."""
_WIDENING, _WIDEST_COUNT = 8, 256
"""Without a plan, counts are tried up to this many times the usual, but to no more than this."""


def solve_nonlinear(
    part: Gdp, settings: HostSettings, widened: set[int], *, may_rescale: bool
) -> Outcome | None:
    """None if a block has been built or scaled anew, so that the part must be solved again.

    `widened` collects the `id` of each block that has offered a wide range of numbers of cycles.
    """
    search = HostSearch(part, settings)
    best = search.run()
    if not settings.stopped_by and _offer_other_counts(search, best, widened):
        return None
    if search.is_unbounded:
        return Outcome(TerminationCondition.unbounded, UNBOUNDED_MESSAGE)
    if best is None or not best.is_optimal:
        return _without_plan(search, best)

    outcome = Outcome(TerminationCondition.optimal, goal=best.value)
    outcome.warnings += _caveats(search, best)
    search.setup.read_into(outcome, best.lanes)
    items = [item for item in part.items if search.setup.is_on(item.within, best.lanes.inputs[0])]
    with loaded(outcome.values):
        inputs = {item: _nonzero_inputs(item) for item in items}
        failures = list(_failed_checks(items))
    if may_rescale and not settings.stopped_by:
        rescaled = [rescale_if_moved(item.block, inputs[item], _RESCALE_FACTOR) for item in items]
        if any(rescaled):
            return None
    for item, message in failures:
        can_be_refined = item.about.level + 2 < len(LEVELS) and not item.is_transformed
        if not can_be_refined or settings.stopped_by:
            return Outcome(TerminationCondition.solverFailure, f"{item.block.name}: {message}")
        build_choices(item.block, item.about.counts, item.about.level + 1)
    return None if failures else outcome


def _nonzero_inputs(item: HostItem) -> dict[str, float]:
    """The parameters that the host has decided. One that is as good as zero has no scale."""
    values, typical = {name: item.block.linked[name]() for name in item.inputs}, item.about.scales
    return {name: v for name, v in values.items() if abs(v) > FEASIBLE * abs(typical[name])}


def _failed_checks(items: list[HostItem]) -> Iterator[tuple[HostItem, str]]:
    """Each item whose loaded policy the simulator does not confirm, with the reason."""
    for item in items:
        try:
            result = checked_result(item.block, chosen(item.block), SolveRecord([]))
        except InputError:  # Such as a closed depot, with no demand to simulate.
            continue
        if result.status != "optimal":
            yield item, result.message


def _without_plan(search: HostSearch, best: Subproblem | None) -> Outcome:
    """Why there is no plan. It is called infeasible only if nothing is left open."""
    if search.settings.stopped_by:
        return Outcome(search.settings.stopped_by)
    if best and best.is_unbounded:
        return Outcome(TerminationCondition.unbounded, _why_unbounded(search.part, best))
    if not search.is_exhaustive:
        return Outcome(
            TerminationCondition.noSolution,
            f"None of the {len(search.solved):,} combinations of choices that were tried meets "
            "all the constraints, but not all the others are ruled out. Raise the option "
            "enumeration_limit, or give warmstart=True and a plan that works.",
        )
    # One that did not converge has not been ruled out.
    unsure = (s for s in search.solved.values() if s.termination is not Termination.INFEASIBLE)
    if nearest := min(unsure, key=lambda each: each.rank, default=None):
        if nearest.termination is Termination.ITERATION_LIMIT:
            return Outcome(TerminationCondition.maxIterations, nearest.message)
        return Outcome(TerminationCondition.solverFailure, nearest.message)
    if item := next(filter(_has_open_counts, search.part.items), None):
        return Outcome(
            TerminationCondition.noSolution,
            f"No plan was found with {first_few(item.about.counts)} cycles in "
            f"{item.block.name}. Give the block cycles= to try other numbers.",
        )
    return Outcome(TerminationCondition.infeasible, INFEASIBLE_MESSAGE)


def _why_unbounded(part: Gdp, solved: Subproblem) -> str:
    if not solved.runaways:
        return UNBOUNDED_MESSAGE
    place, flags = next(iter(solved.runaways.items()))
    item = part.items[place]
    structure = model_of(item.about.instance)[0]
    return f"{item.block.name}: {explanation(flags, structure, item.about.scales)}"


def _caveats(search: HostSearch, best: Subproblem) -> Iterator[str]:
    """The reasons for which a better plan may exist."""
    others = search.solved.values()
    if not search.is_exhaustive:
        yield (
            "There are too many combinations of choices to enumerate, so a linear model of the "
            "blocks proposed some, and the best was improved block by block."
        )
    if any(other.is_unbounded and other.value < best.value for other in others):
        yield "The objective is better still at a search limit, which is no usable policy."
    not_converged = (Termination.FAILED, Termination.ITERATION_LIMIT)
    if failed := sum(other.termination in not_converged for other in others):
        yield f"{failed} combinations of choices did not converge, and may hide a better one."
    if search.solver.is_cut_short:
        yield "Not every choice of the integer variables was tried, so a better one may exist."
    elif search.solver.has_branched and search.is_exhaustive:
        yield "Bonmin chose integer variables, which proves nothing for a nonconvex model."


def _offer_other_counts(search: HostSearch, best: Subproblem | None, widened: set[int]) -> bool:
    """Rebuild the blocks whose numbers of cycles may hold the host back. Returns if any did."""
    has_changed, items = False, list(filter(_has_open_counts, search.part.items))
    width = 1 if len(items) == 1 else 4  # Several may have to trade counts with each other.
    for item in items:
        counts = None
        if best and best.has_value:
            choice = search.setup.choice_of(item, best.lanes.inputs[0])
            if choice and choice.case.is_stocked:
                counts = _counts_near(choice.case.cycles, item.about.counts, width)
        elif id(item.block) not in widened:
            widened.add(id(item.block))
            counts = _doublings(item.about.counts[-1])
        if counts and counts[-1] <= MOST_CYCLES:
            build_choices(item.block, counts, item.about.level)
            has_changed = True
    return has_changed


def _has_open_counts(item: HostItem) -> bool:
    """Whether it has a horizon, and the user has in no way settled its numbers of cycles."""
    if not item.about.are_counts_open or not item.block.case.active:
        return False
    return not any(choice.holder.indicator_var.fixed for choice in item.about.choices)


def _doublings(largest_offered: int) -> list[int]:
    """Counts from 1 to far above those on offer."""
    most = max(min(_WIDENING * largest_offered, _WIDEST_COUNT), 2 * largest_offered)
    return sorted({max(most >> halvings, 1) for halvings in range(most.bit_length())})


def _counts_near(best: int, offered: Sequence[int], width: int) -> list[int] | None:
    """Those within `width` of the best, and the thirds of the way to the next on offer.

    None if all within `width` were on offer already.
    """
    neighbours = range(max(best - width, 1), best + width + 1)
    if all(count in offered for count in neighbours):
        return None
    below = max((count for count in offered if count < best), default=0)
    above = min((count for count in offered if count > best), default=2 * best + 4)
    thirds = (round(best + (end - best) * k / 3) for end in (below, above) for k in (1, 2))
    return sorted({*neighbours, *thirds} - {0})
