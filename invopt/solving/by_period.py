"""The way into the solvers for dated items, which are imported only when one is met."""

from __future__ import annotations

from invopt.problems.dated import is_uncertain
from invopt.problems.instance import Instance
from invopt.problems.result import Result


def solve_dated(instance: Instance, time_limit: float | None = None) -> Result:
    if is_uncertain(instance.parameters):
        from invopt.solving.rules.results import result_of_rule
        from invopt.solving.rules.rule import Rule

        return result_of_rule(Rule(instance))
    from invopt.solving.dated.store import solve_item

    return solve_item(instance, time_limit)
