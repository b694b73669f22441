"""How much to order or make, how often, and at what price, for stock that spoils."""

from importlib import import_module
from types import ModuleType

import invopt.embedding.plugin  # noqa: F401 (it registers SolverFactory("invopt"))
from invopt.analysis.sensitivity import sensitivity
from invopt.api import load, solve, solve_table
from invopt.embedding.blocks import block
from invopt.embedding.results import result_of
from invopt.errors import InputError, SolveError
from invopt.files.results import load_result
from invopt.instance import Instance
from invopt.portfolio import Portfolio
from invopt.result import PortfolioResult, Result
from invopt.version import VERSION as __version__

__all__ = [
    "InputError",
    "Instance",
    "Portfolio",
    "PortfolioResult",
    "Result",
    "SolveError",
    "__version__",
    "block",
    "load",
    "load_result",
    "result_of",
    "sensitivity",
    "solve",
    "solve_table",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plots":  # It imports matplotlib, which most programs never need.
        return import_module("invopt.plots")
    raise AttributeError(f"module 'invopt' has no attribute {name!r}")
