from pathlib import Path

import pyomo.environ as pyo
import pytest

import invopt
from invopt.files.examples import example_path, examples
from invopt.problems.instance import rebuilt

ROOT = Path(__file__).parents[1]
EOQ = {"demand_rate": 1300, "order_cost": 8, "holding_cost": 0.225}
SINGLE_EXAMPLES = [name for name in examples() if not name.startswith(("grocer", "dated"))]


def slow_after(count, values):
    """For a parametrised test of which `make test` runs only the first few."""
    values = list(values)
    return [*values[:count], *(pytest.param(v, marks=pytest.mark.slow) for v in values[count:])]


def shipped(name, constraints=None, **changes):
    """A shipped instance with other parameters, and with more constraints."""
    base = invopt.load(example_path(name)).changed(**changes)
    constraints = {**base.constraints, **(constraints or {})}
    return rebuilt(base, constraints=constraints)


def general(constraints=None, **parameters):
    return invopt.Instance("general", parameters, constraints)


def outcome(problem):
    """The result, whatever its status."""
    try:
        return invopt.solve(problem)
    except invopt.SolveError as error:
        return error.result


def gain(result, other):
    """How much better the first result is than the other."""
    return (result.objective - other.objective) * (1 if result.sense == "maximize" else -1)


def host_of(instance, **keywords):
    """A model of one block, with the block's own objective."""
    model = pyo.ConcreteModel()
    model.item = invopt.block(instance, **keywords)
    sense = pyo.maximize if hasattr(model.item, "price") else pyo.minimize
    model.goal = pyo.Objective(expr=model.item.objective, sense=sense)
    return model
