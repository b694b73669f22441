"""An item with one number left open, and its optimum at given values of that number."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from invopt.errors import InputError
from invopt.methods import Budget, solve_all
from invopt.modelling.cases import NOT_STOCKED
from invopt.problems.instance import Instance, labels_of, model_of, rebuilt
from invopt.problems.result import Result

NO_DEMAND = "It is not stocked, because it has no demand."


@dataclass(frozen=True)
class VariedItem:
    """Two are equal if they have the same optimum at every value, whatever they are called."""

    name: str
    """Of the parameter, limit or datum that varies."""
    identity: Hashable
    instance: Instance = field(compare=False)
    others: Mapping[str, Any] = field(compare=False)
    """Further values in place of the instance's. They may be valid only along with the open one."""

    @classmethod
    def of(cls, instance: Instance, name: str, others: Mapping[str, Any]) -> VariedItem:
        numbers = {**instance.parameters, **instance.data, **others, name: None}
        texts = sorted(numbers.items(), key=str), instance.decisions, instance.laws, instance.costs
        constraints = tuple(instance.constraints.items())
        return cls(name, (instance.formulation, repr(texts), constraints), instance, others)

    @property
    def has_horizon(self) -> bool:
        return {**self.instance.parameters, **self.others, self.name: 1}.get("horizon") is not None

    def at(self, value: float) -> Instance:
        instance, values = self.instance, {**self.others, self.name: value}
        if data := {name: values.pop(name) for name in instance.data if name in values}:
            instance = rebuilt(instance, data={**instance.data, **data})
        return instance.changed(**values) if values else instance

    def results(self, values: Sequence[float], *, checked: bool = False) -> list[Result]:
        """One for each value, whatever its status. They are solved as one batch."""
        cases = [self._instance_or_result(value) for value in values]
        instances = [case for case in cases if isinstance(case, Instance)]
        solved = iter(solve_all(instances, Budget(simulate=checked, diagnose=checked)))
        return [next(solved) if isinstance(case, Instance) else case for case in cases]

    def _instance_or_result(self, value: float) -> Instance | Result:
        is_zero_rate = value == 0 and self.name == "demand_rate"
        try:
            instance = self.at(value)
        except InputError as error:
            # A datum of the user's own law of demand can end the demand too.
            if is_zero_rate or (value == 0 and "leaves no demand" in str(error)):
                return self._without_demand()
            return Result(self.instance.name, self.instance.formulation, "invalid", str(error))
        return self._without_demand() if is_zero_rate and not _may_grow(instance) else instance

    def _without_demand(self) -> Result:
        instance, (structure, numbers) = self.instance, model_of(self.instance)
        result = Result(instance.name, instance.formulation, "optimal", NO_DEMAND)
        result.sense = "maximize" if structure.is_priced else "minimize"
        result.objective, result.case = 0.0, NOT_STOCKED.name
        result.values = dict.fromkeys(structure.quantities, 0.0)
        if "price" in numbers:
            result.values["price"] = numbers["price"]
        result.check = {"method": "nothing to check", "deviation": 0.0, "nodes": 0}
        result.time_unit, result.currency = labels_of(instance)
        return result


def _may_grow(instance: Instance) -> bool:
    """Whether there can be demand although demand_rate is 0."""
    numbers = model_of(instance)[1]
    has_trend = any(numbers.get(name, 0) > 0 for name in ("demand_slope", "demand_curvature"))
    return has_trend or "demand" in instance.laws
