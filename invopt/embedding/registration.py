"""Enters the solver in the factory of `pyomo.contrib.solver`, without importing that factory.

That takes longer than all of `import invopt`, so the entry is made when someone else imports it.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from pyomo.common.factory import Factory

_FACTORY = "pyomo.contrib.solver.common.factory"


def register_with_new_factory(description: str) -> None:
    if _FACTORY in sys.modules:
        _register(sys.modules[_FACTORY], description)
    else:
        sys.meta_path.insert(0, _ImportHook(description))


def _register(module: ModuleType, description: str) -> None:
    # The factory's own `register` would also replace the solver in the legacy factory.
    Factory.register(module.SolverFactory, "invopt", description)(_solver)


def _solver(**keywords: Any) -> Any:
    return import_module("invopt.embedding.plugin").Invopt(**keywords)


class _ImportHook:
    """Lets the other finders find the factory's module, and registers once that has run."""

    def __init__(self, description: str) -> None:
        self.description = description
        self.is_searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _FACTORY or self.is_searching:
            return None
        from importlib.util import find_spec

        self.is_searching = True
        try:
            spec = find_spec(name)
        finally:
            self.is_searching = False
        if spec and spec.loader:
            spec.loader = _RegisteringLoader(spec.loader, self.description)  # type: ignore[assignment]
        return spec


class _RegisteringLoader:
    """Loads the factory's module as its own loader would, and then enters the solver in it."""

    def __init__(self, loader: Any, description: str) -> None:
        self.loader, self.description = loader, description

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self.loader.exec_module(module)
        _register(module, self.description)
