"""How much to order or make, how often, and at what price, for stock that spoils."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo.opt import SolverFactory

from invopt.embedding.registration import register_with_new_factory
from invopt.errors import InputError, SolveError
from invopt.problems.result import PortfolioResult, Result, show_in_notebooks_with
from invopt.version import VERSION as __version__

if TYPE_CHECKING:
    from invopt.api import fit, forecast, load, reorder_rule, replay, solve, solve_table
    from invopt.embedding.blocks import block
    from invopt.embedding.linear.blocks import linear_block
    from invopt.embedding.results import result_of
    from invopt.inputs.results import load_result
    from invopt.problems.instance import Instance
    from invopt.problems.portfolio import Portfolio
    from invopt.studies.sensitivity import sensitivity

__all__ = [
    "InputError",
    "Instance",
    "Portfolio",
    "PortfolioResult",
    "Result",
    "SolveError",
    "__version__",
    "block",
    "fit",
    "forecast",
    "linear_block",
    "load",
    "load_result",
    "reorder_rule",
    "replay",
    "result_of",
    "sensitivity",
    "solve",
    "solve_table",
]

# The numerical libraries take seconds to import, so each name is loaded when it is first used.
_HOMES = {
    "Instance": "problems.instance",
    "Portfolio": "problems.portfolio",
    "block": "embedding.blocks",
    "fit": "api",
    "forecast": "api",
    "linear_block": "embedding.linear.blocks",
    "load": "api",
    "load_result": "inputs.results",
    "reorder_rule": "api",
    "replay": "api",
    "result_of": "embedding.results",
    "sensitivity": "studies.sensitivity",
    "solve": "api",
    "solve_table": "api",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("invopt.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'invopt' has no attribute {name!r}")
    found = globals()[name] = getattr(import_module(f"invopt.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return [*__all__, "plots"]


_DESCRIPTION = "Solves Pyomo models that hold invopt blocks"


@SolverFactory.register("invopt", doc=_DESCRIPTION)
def _solver(**keywords: Any) -> Any:
    return import_module("invopt.embedding.plugin").InvoptSolver(**keywords)


register_with_new_factory(_DESCRIPTION)
show_in_notebooks_with(lambda result: import_module("invopt.reports.pages").notebook_html(result))
