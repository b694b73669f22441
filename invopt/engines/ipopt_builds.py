"""Which build of Ipopt solves: cyipopt's where it is installed, and otherwise CasADi's."""

from __future__ import annotations

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

from invopt.errors import InputError


class Build(NamedTuple):
    name: str
    version: str
    problem: Any
    """`cyipopt.Problem`, or a class that is used in the same way."""


def ipopt_build() -> Build:
    """Loading it takes longer than a solve does, so only solving should ask for it."""
    return _loaded(os.environ.get("INVOPT_IPOPT", "").strip().lower())


@cache
def _loaded(wanted: str) -> Build:
    if wanted not in ("", "cyipopt", "casadi"):
        raise InputError(f'INVOPT_IPOPT is "{wanted}". Set it to cyipopt or casadi, or unset it.')
    if wanted != "casadi" and find_spec("cyipopt"):
        cyipopt = import_module("cyipopt")
        return Build("cyipopt", ".".join(map(str, cyipopt.IPOPT_VERSION)), cyipopt.Problem)
    if wanted == "cyipopt":
        raise InputError("INVOPT_IPOPT asks for cyipopt, which is not installed. Unset it.")
    from invopt.engines import casadi_ipopt

    return Build("casadi", casadi_ipopt.version(), casadi_ipopt.Problem)
