"""What is proved, in one sentence."""

from __future__ import annotations

import decimal
from collections.abc import Sequence

from invopt.problems.result import PortfolioResult, Result
from invopt.reports.text import capitalised, counted, rounded
from invopt.reports.wording import Terms


def _in_digits(value: float, digits: int, *, upwards: bool = False) -> float:
    """Rounded down or up, so that a claim never says more than is proved."""
    rounding = decimal.ROUND_CEILING if upwards else decimal.ROUND_FLOOR
    return float(decimal.Context(digits, rounding).create_decimal(f"{value:.12g}"))


def _margin(result: Result | PortfolioResult) -> str:
    """The gap to the bound: in percent, or in money if the objective is next to nothing."""
    assert result.objective is not None
    gap, size = abs(result.proof["bound"] - result.objective), abs(result.objective)
    is_single = isinstance(result, Result) and result.proof["status"] == "proved"
    if not gap or gap > size * (1e-6 if is_single else 1):
        terms = Terms.of_cycles(result)
        return f"{_in_digits(gap, 2, upwards=True):.2g} {terms.unit('objective')}"
    return f"{rounded(_in_digits(100 * gap / size, 2, upwards=True), 2)} %"


def of_item(result: Result) -> list[str]:
    """What is proved of one item; nothing if no proof was asked for."""
    if not (longest := result.proof.get("longest_cycle")):
        return []
    bound, objective = result.proof["bound"], result.objective or 0
    is_open = result.proof["status"] == "open"
    if bound is None or (is_open and abs(bound - objective) > abs(objective)):
        return ["It is not proved that no policy is better."]
    if result.schedule:
        claim = f"no plan is better by more than {_margin(result)}"
    else:
        # More digits where two would leave the best cycle outside the range.
        length = result.values["cycle_length"]
        shown = next(
            (x for n in (2, 3) if (x := _in_digits(longest, n)) >= length), _in_digits(longest, 3)
        )
        cycle = counted(rounded(shown, 6), result.time_unit or "time unit")
        claim = f"no policy with a cycle of up to {cycle} is better by more than {_margin(result)}"
    if result.proof["status"] == "proved":
        return [f"{capitalised(claim)}."]
    return [f"This is not proved to be the best, but {claim}."]


def of_items(items: Sequence[Result]) -> list[str]:
    """How many of a table's rows are proved."""
    if not (asked := [item for item in items if "longest_cycle" in item.proof]):
        return []
    proved = sum(item.proof["status"] == "proved" for item in asked)
    return [
        f"Proved to be the best, each up to its own longest cycle: {proved:,} of "
        f"{counted(len(asked), 'item')}."
    ]


def of_portfolio(result: PortfolioResult) -> list[str]:
    """Whether the bound is proved, and for cycles up to what length."""
    if not result.proof:
        return []
    if result.proof["bound"] is None:
        count = sum(item.proof["status"] == "open" for item in result.items)
        if not count:
            return ["The bound is not proved."]
        lack = f"{counted(count, 'item')} of {len(result.items):,} could not be proved"
        return [f"The bound is not proved: {lack}."]
    stocked = (item for item in result.items if item.values["orders_per_time"])
    reach = min((i.proof["longest_cycle"] / i.values["cycle_length"] for i in stocked), default=10)
    return [
        "The bound rests on proved items. No plan in which every cycle is at most "
        f"{_in_digits(reach, 2):g} times its present one is better by more than {_margin(result)}."
    ]
