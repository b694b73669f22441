"""Sensitivity analysis: how the optimum moves with the parameters, and what it costs not to follow.

Each parameter in turn, or all together, is changed by some percent, and the item is solved twice:
freely, and with its decisions fixed at those of the base case. The difference between the two
objectives is the regret, which is what keeping the base policy loses.

What differs between cycles, dated plans and reorder rules is in one `_Study` for each.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from invopt.errors import InputError, SolveError, did_you_mean
from invopt.methods import CYCLE, DATED_PLAN, REORDER_RULE, Budget, Method, method_for, solve_all
from invopt.modelling.item_laws import with_decisions
from invopt.numerics import CLEARLY, NOISE, TINY
from invopt.problems.calendars import with_plain_lead_time
from invopt.problems.dates import working_days_in
from invopt.problems.instance import Instance, is_number, lists_of, model_of, rebuilt, series_names
from invopt.problems.result import Result
from invopt.problems.validation import accepted

if TYPE_CHECKING:
    import pandas as pd

STEPS = (-50, -25, 25, 50)
DEPENDENT_TIMES = ("rented_empty_time", "production_end", "production_restart")
"""Decisions that the balance of stock ties to the others."""
_NO_REGRET = "The base policy is not possible here, so it has no regret."

_Scenario: TypeAlias = Instance | InputError
"""The item after a change, or why the change is not valid."""


def sensitivity(
    instance: Instance,
    parameters: Sequence[str] | None = None,
    steps: Sequence[float] = STEPS,
    together: bool = False,
) -> pd.DataFrame:
    """Change parameters by percentages, and solve again.

    Args:
        instance: The base case, with its constraints.
        parameters: Parameters, limits, fixed decisions or data. If left out, every parameter
            of the formulation that is given and not zero, and the data that formulas use.
            A dated item's lists are scaled as a whole, and their `value` is their mean.
        steps: The changes, in percent.
        together: Change all the parameters at once, instead of one at a time.

    Returns:
        A row for each change. `regret` is what the objective loses by keeping the base policy,
        and is empty where demand is uncertain. `attrs["base"]` is the base result, as a dictionary.

    Raises:
        SolveError: If the base case has no optimum.
    """
    import pandas as pd

    if not isinstance(instance, Instance):
        raise InputError(
            "sensitivity takes one item, not a table or a portfolio. Give one Instance."
        )
    study = _STUDIES[method_for(instance)](instance)
    names = _names_to_vary(study, parameters)
    if not len(steps) or not all(map(is_number, steps)):
        raise InputError(f"steps: {list(steps)} are not percentages. Give some like -50,-25,25,50.")
    (base,) = solve_all([instance], Budget(simulate=True))
    if not base.has_plan:
        raise SolveError(base)

    groups = [names] if together else [[name] for name in names]
    changes = [(group, step) for group in groups for step in steps]
    outcomes = study.outcomes(base, [_scenario(instance, group, step) for group, step in changes])
    given = {**instance.data, **instance.parameters, **study.base_values(base)}
    rows = [
        {
            "parameter": "all" if together else group[0],
            "step": step,
            "value": math.nan if together else given[group[0]] * (1 + step / 100),
            **_cells(outcome, base, study.columns()),
        }
        for (group, step), outcome in zip(changes, outcomes, strict=True)
    ]
    frame = pd.DataFrame(rows)
    frame.attrs["base"] = base.to_dict()
    return frame


class _Outcome(NamedTuple):
    result: Result
    """The best that is known for a scenario."""
    regret: float = math.nan
    message: str = ""


class _Study(ABC):
    """The part of the analysis that depends on how the item is solved."""

    only_on_request: tuple[str, ...] = ()
    """Parameters that are varied only if they are named."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance

    def lists(self) -> dict[str, list[float]]:
        """The parameters that are lists by period. Each is scaled as a whole."""
        return {}

    @abstractmethod
    def base_values(self, base: Result) -> Mapping[str, float]:
        """A number for each parameter, also for one that is given as a formula or a list."""

    @abstractmethod
    def columns(self) -> Sequence[str]:
        """The values of a result that its row shows."""

    @abstractmethod
    def with_base_policy(self, item: Instance, base: Result) -> Instance:
        """The changed item, with its decisions fixed at those of the base case."""

    @abstractmethod
    def outcome(self, base: Result, optimum: Result, kept: Result) -> _Outcome:
        """Compare a scenario's optimum with the result of keeping the base policy."""

    def outcomes(self, base: Result, scenarios: Sequence[_Scenario]) -> list[_Outcome]:
        """Solve each scenario freely and with the base policy, and compare the two."""

        def fixed(scenario: _Scenario) -> _Scenario:
            if isinstance(scenario, InputError):
                return scenario
            try:
                return self.with_base_policy(scenario, base)
            except InputError as error:
                return error

        optima, kept = _solve_valid(scenarios), _solve_valid(list(map(fixed, scenarios)))
        return [self.outcome(base, *pair) for pair in zip(optima, kept, strict=True)]


class _CycleStudy(_Study):
    def base_values(self, base: Result) -> Mapping[str, float]:
        return with_decisions(*model_of(self.instance), base.values)

    def columns(self) -> Sequence[str]:
        return [*model_of(self.instance)[0].decisions, "order_quantity"]

    def with_base_policy(self, item: Instance, base: Result) -> Instance:
        if not base.values["orders_per_time"]:  # Only a limit that nothing meets keeps an item out.
            return rebuilt(item, constraints={"left out": "order_quantity <= -1"})
        item = item.changed(optional=None)
        policy = {k: v for k, v in base_policy(base).items() if k not in item.parameters}
        if item.parameters.keys() & set(DEPENDENT_TIMES):
            # The user has fixed one of those, so the time at which stock ends follows from it.
            has_backlog = "backorder_cost" in item.parameters
            policy.pop("stockout_time" if has_backlog else "cycle_length", None)
        if "packs" in base.values and not base.schedule:
            # The same times no longer give whole packs, and the packs are what a buyer keeps.
            policy.pop("stockout_time" if "stockout_time" in policy else "cycle_length", None)
            order = f"order_quantity == {base.values['order_quantity']!r}"
            item = item.changed(**policy, order_multiple=None)
            return rebuilt(item, constraints={**item.constraints, "the base order": order})
        return item.changed(**policy)

    def outcome(self, base: Result, optimum: Result, kept: Result) -> _Outcome:
        outcome = _with_regret(base, optimum, kept)
        if outcome.regret < 0 and outcome.regret < -CLEARLY * _gross(optimum):
            message = "The base policy beats the optimum that was found here, which is a fault."
            return outcome._replace(message=message)
        return outcome


class _DatedPlanStudy(_Study):
    only_on_request = (
        "lead_time", "shelf_life", "min_remaining_life", "order_multiple", "min_order_quantity",
    )  # fmt: skip

    def lists(self) -> dict[str, list[float]]:
        lists = lists_of(self.instance)
        names = ("demand", "demand_sd", *series_names(self.instance))
        return {name: lists[name] for name in names if name in lists}

    def base_values(self, base: Result) -> Mapping[str, float]:
        means = {name: fmean(values) for name, values in self.lists().items()}
        return model_of(self.instance)[1] | means

    def columns(self) -> Sequence[str]:
        return ["order_today", "orders"]

    def with_base_policy(self, item: Instance, base: Result) -> Instance:
        return item.changed(order_quantity=[row["order_quantity"] for row in base.schedule])

    def outcome(self, base: Result, optimum: Result, kept: Result) -> _Outcome:
        result, regret, message = _with_regret(base, optimum, kept)
        if regret < 0:  # The search may stop short of its bound, so the base orders can be better.
            result, regret = kept, 0
        if result.has_plan and kept.has_plan:
            message = ""  # The status says whether it is within reach of its bound.
        return _Outcome(result, regret, message)


class _ReorderRuleStudy(_DatedPlanStudy):
    """A rule reacts to the stock, so its base orders are no policy to keep, and have no regret."""

    def columns(self) -> Sequence[str]:
        return ["order_today", "safety_stock", "fill_rate"]

    def outcomes(self, base: Result, scenarios: Sequence[_Scenario]) -> list[_Outcome]:
        # Where there is a rule, the status and the case say how it was found.
        return [
            _Outcome(result, message=result.message if result.objective is None else "")
            for result in _solve_valid(scenarios)
        ]


_STUDIES: dict[Method, type[_Study]] = {
    CYCLE: _CycleStudy,
    DATED_PLAN: _DatedPlanStudy,
    REORDER_RULE: _ReorderRuleStudy,
}


def _names_to_vary(study: _Study, asked: Sequence[str] | None) -> list[str]:
    """The names that were asked for, checked; or else the item's own that are not zero."""
    instance = study.instance
    structure, numbers = model_of(instance)
    formulation = structure.formulation
    formulas = {name: numbers[name] for name in formulation.own.formulas}
    given = {**with_plain_lead_time(instance.parameters), **instance.data, **formulas}
    numeric = [name for name, value in given.items() if is_number(value) and name != "cycles"]
    numeric += study.lists()
    if "random_seed" in instance.parameters:
        numeric.remove("random_seed")
    if asked is None:
        usual = {each.name for each in formulation.parameters if each.role != "decision"}
        usual |= formulation.own.names.intersection(instance.data)
        usual -= set(study.only_on_request)
        return [name for name in numeric if name in usual and given[name]]

    names = [asked] if isinstance(asked, str) else list(dict.fromkeys(asked))
    if not names:
        raise InputError("parameters: the list is empty. Name some, or leave it out.")
    faults = [
        f'parameters: this item has no number "{name}" to change. '
        + did_you_mean(name, numeric, f"Choose from {', '.join(numeric)}.")
        for name in names
        if name not in numeric
    ]
    if faults:
        raise InputError(*faults)
    return names


def _scenario(instance: Instance, names: Sequence[str], step: float) -> _Scenario:
    """The item with these parameters or data changed by `step` percent."""

    def scaled(values: Mapping[str, Any]) -> dict[str, Any]:
        return {k: _scaled(v, step) if k in names else v for k, v in values.items()}

    if "price_elasticity" in names and step < -100:  # Its minus sign would be ignored.
        return InputError("price_elasticity: this step takes it below 0. Give a smaller one.")
    try:
        return rebuilt(instance, parameters=scaled(instance.parameters), data=scaled(instance.data))
    except InputError as error:
        return error


def _scaled(value: Any, step: float) -> Any:
    """A number, a list or a formula, changed by `step` percent."""
    if isinstance(value, list | tuple):
        return [_scaled(each, step) for each in value]
    factor = float(1 + step / 100)
    if (days := working_days_in(value)) is not None:
        return f"{days * factor:g} working days"
    return f"{factor!r} * ({value})" if isinstance(value, str) else value * factor


def base_policy(result: Result) -> dict[str, Any]:
    """A cycle's independent decisions, as parameters that fix them."""
    assert result.instance is not None
    structure, _ = model_of(result.instance)
    names = [name for name in structure.decisions if name not in DEPENDENT_TIMES]
    if not structure.has("backorder_cost") and "stockout_time" in names:
        names.remove("stockout_time")
    return {
        name: [max(cycle[name], TINY) for cycle in result.schedule]
        if result.schedule and accepted(structure.formulation)[name].kind == "times"
        else result.values[name]
        for name in names
    }


def _solve_valid(scenarios: Sequence[_Scenario]) -> list[Result]:
    """A result for each scenario. The valid ones are solved together."""
    solved = iter(solve_all([each for each in scenarios if isinstance(each, Instance)]))
    return [
        next(solved)
        if isinstance(each, Instance)
        else Result("", "", "invalid", " ".join(each.faults))
        for each in scenarios
    ]


def _with_regret(base: Result, optimum: Result, kept: Result) -> _Outcome:
    """The optimum, and by how much it beats the result of keeping the base policy."""
    if optimum.objective is None:
        return _Outcome(optimum, message=optimum.message)
    if kept.objective is None:
        return _Outcome(optimum, message=_NO_REGRET)
    regret = (optimum.objective - kept.objective) * (1 if base.sense == "maximize" else -1)
    if abs(regret) < NOISE * _gross(optimum):
        regret = 0
    return _Outcome(optimum, regret, optimum.message)


def _gross(result: Result) -> float:
    """The size of the sums behind an objective, to which the solver's error is in proportion."""
    assert result.objective is not None
    return abs(result.objective) + sum(map(abs, result.costs.values()))


def _cells(outcome: _Outcome, base: Result, columns: Sequence[str]) -> dict[str, Any]:
    assert base.objective is not None
    result = outcome.result
    objective = math.nan if result.objective is None else result.objective
    return {
        "status": result.status,
        "case": result.case or "",
        **{name: result.values.get(name, math.nan) for name in columns},
        "objective": objective,
        "change_percent": 100 * (objective - base.objective) / (abs(base.objective) or math.nan),
        "regret": outcome.regret,
        "message": outcome.message,
    }
