"""Solves a nonlinear part of a host, and has the simulator check its blocks."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo.opt import TerminationCondition as Condition

from invopt.cycles.nlp.runaways import explanation
from invopt.embedding.blocks import follow
from invopt.embedding.choices import build_choices
from invopt.embedding.contents import Solved
from invopt.embedding.results import chosen, measured
from invopt.embedding.solver.combinations import Attempt, Combinations
from invopt.embedding.solver.counts import closer, is_movable, spread
from invopt.embedding.solver.host import Host
from invopt.embedding.solver.linear_parts import NO_END, NO_POINT
from invopt.embedding.solver.search import HostSearch
from invopt.embedding.solver.settings import Settings
from invopt.embedding.solver.solution import Outcome, loaded, read
from invopt.embedding.solver.statement import Member, Statement
from invopt.engines.status import Termination
from invopt.errors import InputError, first_few
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import FEASIBLE
from invopt.problems.instance import model_of
from invopt.problems.validation import MOST_CYCLES

_FAR = 30
"""A parameter that the host sets so many times off its typical value gets new scales."""


def solve_nonlinear(
    part: Statement, settings: Settings, spread_out: set[int], *, may_rescale: bool
) -> Outcome | None:
    """None if a block has been built or scaled anew, so that the part must be solved again.

    `spread_out` collects the blocks that have offered a wide range of numbers of cycles.
    """
    search = HostSearch(Combinations(Host(part), settings))
    best = search.best()
    if not settings.stopped_by and _move_counts(search, best, spread_out):
        return None
    if search.is_endless:
        return Outcome(Condition.unbounded, NO_END)
    if best is None or best.outcome is not Termination.OPTIMAL:
        return _without_plan(search, best)
    outcome = Outcome(Condition.optimal, "", best.value, warnings=list(_doubts(search, best)))
    read(outcome, search.layout, best.lanes)
    active = [m for m in part.members if search.layout.is_on(m.within, best.lanes.inputs[0])]
    with loaded(outcome.values):
        decided = {member: _decided(member) for member in active}
        failures = list(_failures(active))
    moved = (follow(member.block, values, _FAR) for member, values in decided.items())
    if may_rescale and not settings.stopped_by and sum(moved):
        return None
    for member, message in failures:
        if member.about.level + 3 > len(LEVELS) or member.is_transformed or settings.stopped_by:
            return Outcome(Condition.solverFailure, f"{member.block.name}: {message}")
        build_choices(member.block, member.about.counts, member.about.level + 1)
    return None if failures else outcome


def _decided(member: Member) -> dict[str, float]:
    """Without those that are as good as zero, which have no scale."""
    values, typical = {n: member.block.linked[n]() for n in member.inputs}, member.about.scales
    return {name: v for name, v in values.items() if abs(v) > FEASIBLE * abs(typical[name])}


def _failures(members: list[Member]) -> Iterator[tuple[Member, str]]:
    for member in members:
        try:
            result = measured(member.block, chosen(member.block), Solved([]))
        except InputError:  # Such as a closed depot, with no demand to simulate.
            continue
        if result.status != "optimal":
            yield member, result.message


def _without_plan(search: HostSearch, best: Attempt | None) -> Outcome:
    if search.settings.stopped_by:
        return Outcome(search.settings.stopped_by)
    if best and best.outcome is Termination.UNBOUNDED:
        for place, flags in best.runaways.items():
            member = search.host.members[place]
            structure = model_of(member.about.instance)[0]
            reason = f"{member.block.name}: {explanation(flags, structure, member.about.scales)}"
            return Outcome(Condition.unbounded, reason)
        return Outcome(Condition.unbounded, NO_END)
    if not search.is_complete:
        return Outcome(
            Condition.noSolution,
            f"None of the {len(search.attempts):,} combinations of choices that were tried meets "
            "all the constraints, but not all the others are ruled out. Raise the option "
            "enumeration_limit, or give warmstart=True and a plan that works.",
        )
    # One that did not converge has not been ruled out.
    unsure = (
        each for each in search.attempts.values() if each.outcome is not Termination.INFEASIBLE
    )
    if best := min(unsure, key=lambda each: each.rank, default=None):
        is_slow = best.outcome is Termination.ITERATION_LIMIT
        return Outcome(
            Condition.maxIterations if is_slow else Condition.solverFailure, best.message
        )
    for member in filter(is_movable, search.host.members):
        return Outcome(
            Condition.noSolution,
            f"No plan was found with {first_few(member.about.counts)} cycles in "
            f"{member.block.name}. Give the block cycles= to try other numbers.",
        )
    return Outcome(Condition.infeasible, NO_POINT)


def _doubts(search: HostSearch, best: Attempt) -> Iterator[str]:
    others = search.attempts.values()
    if not search.is_complete:
        yield (
            "There are too many combinations of choices to enumerate, so a linear model of the "
            "blocks proposed some, and the best was improved block by block."
        )
    if any(other.outcome is Termination.UNBOUNDED and other.value < best.value for other in others):
        yield "The objective is better still at a search limit, which is no usable policy."
    if failed := sum(
        o.outcome in (Termination.FAILED, Termination.ITERATION_LIMIT) for o in others
    ):
        yield f"{failed} combinations of choices did not converge, and may hide a better one."
    if search.combinations.is_cut_short:
        yield "Not every choice of the integer variables was tried, so a better one may exist."
    elif search.combinations.has_branched and search.is_complete:
        yield "Bonmin chose integer variables, which proves nothing for a nonconvex model."


def _move_counts(search: HostSearch, best: Attempt | None, spread_out: set[int]) -> bool:
    """The numbers of cycles on offer are only a search limit. Returns whether any has moved."""
    has_moved, movable = False, list(filter(is_movable, search.host.members))
    width = 1 if len(movable) == 1 else 4  # Several may have to trade counts with each other.
    for member in movable:
        counts = None
        if best and best.outcome <= Termination.UNBOUNDED:
            choice = search.layout.choice_of(member, best.lanes.inputs[0])
            if choice and choice.case.is_stocked:
                counts = closer(member.about.counts, choice.case.cycles, width)
        elif id(member.block) not in spread_out:
            spread_out.add(id(member.block))
            counts = spread(member.about.counts)
        if counts and counts[-1] <= MOST_CYCLES:
            build_choices(member.block, counts, member.about.level)
            has_moved = True
    return has_moved
