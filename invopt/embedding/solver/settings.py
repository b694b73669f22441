"""The options of one solve of a host, its limits and its log."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyomo.opt import TerminationCondition

from invopt.engines.highs import solve_milp
from invopt.engines.milp import Milp
from invopt.errors import InputError, did_you_mean, first_few
from invopt.numerics import NOISE
from invopt.problems.instance import is_number

ENUMERATION_LIMIT = 64
"""Up to so many combinations of discrete choices, all are solved."""


class OutOfTimeError(Exception):
    pass


class HostSettings:
    """`options` are limits, Ipopt's options by name, and others as highs.NAME or bonmin.NAME."""

    def __init__(
        self,
        options: Mapping[str, Any],
        *,
        tee: bool,
        logfile: str | Path | None = None,
        warm_start: bool = False,
    ) -> None:
        self.tee, self.logfile, self.warm_start = tee, logfile, warm_start
        given = {name: value for name, value in options.items() if value is not None}
        self.deadline = time.monotonic() + _pop_limit(given, "time_limit", "timelimit")
        self.node_limit = _pop_limit(given, "node_limit", "bonmin.node_limit")
        self.enumeration_limit = _pop_limit(given, "enumeration_limit", default=ENUMERATION_LIMIT)
        self.stopped_by: Any = None
        """The termination condition of a limit that has cut a search short."""

        by_solver, self._ignored = _by_solver(given)
        self._nonlinear_options = [
            *by_solver["ipopt"],
            *(f"bonmin.{n}" for n in by_solver["bonmin"]),
        ]
        self.ipopt = {"max_iter": 500, "print_level": 5 if tee else 0} | by_solver["ipopt"]
        self.bonmin, self._highs = by_solver["bonmin"], by_solver["highs"]
        if self._highs:  # A wrong option is refused even where HiGHS is not needed.
            solve_milp(Milp(), self._highs)
        if logfile is not None:
            try:
                Path(logfile).write_text("", encoding="utf-8")
            except OSError as error:
                raise InputError(f"logfile: {error}. Give a path that can be written.") from None
            self.ipopt |= {"output_file": str(logfile), "file_append": "yes", "file_print_level": 5}

    def ignored_options(self, *, is_linear: bool) -> list[str]:
        """A warning for each option that no solver of this model gets."""
        if not (is_linear and self._nonlinear_options):
            return self._ignored
        unused = (
            f"The options for Ipopt and Bonmin ({first_few(self._nonlinear_options)}) are ignored, "
            'as HiGHS solves a linear model. Start an option for HiGHS with "highs.".'
        )
        return [*self._ignored, unused]

    def seconds_left(self, at_least: float = 0) -> float:
        """Raises `OutOfTimeError` if there are none."""
        if (left := max(self.deadline - time.monotonic(), at_least)) <= 0:
            raise OutOfTimeError
        return min(left, 1e6)

    def highs(self, **defaults: Any) -> dict[str, Any]:
        """The options for one run of HiGHS. The user's own override the defaults."""
        options = defaults | {"time_limit": self.seconds_left(NOISE), "log_to_console": self.tee}
        options["output_flag"] = self.tee or self.logfile is not None
        if self.logfile is not None:
            options["log_file"] = str(self.logfile)
        if self.node_limit < options.get("mip_max_nodes", 2**31):
            options["mip_max_nodes"] = self.node_limit
        return options | self._highs

    def allowed_gap(self, goal: float) -> float:
        """How far from its bound the user's own options let HiGHS stop."""
        share, amount = (float(self._highs.get(n, 0)) for n in ("mip_rel_gap", "mip_abs_gap"))
        return max(share * abs(goal), amount)

    @property
    def limits_nodes(self) -> bool:
        """Whether the user has given HiGHS a node limit."""
        return self.node_limit < math.inf or "mip_max_nodes" in self._highs

    def record_limit(self, *, by_time: bool) -> None:
        """Record that the time limit, or else the node limit, was reached. Time counts first."""
        if by_time:
            self.stopped_by = TerminationCondition.maxTimeLimit
        elif self.stopped_by is None:
            self.stopped_by = TerminationCondition.maxEvaluations

    def log(self, text: str) -> None:
        if self.tee:
            print(f"invopt: {text}", flush=True)
        if self.logfile is not None:
            with Path(self.logfile).open("a", encoding="utf-8") as log:
                log.write(f"invopt: {text}\n")


def _pop_limit(options: dict[str, Any], *names: str, default: float = math.inf) -> float:
    """Take a limit out of the options: the least, if it is given by several of its names."""
    found = {name: options.pop(name) for name in names if name in options}
    for name, value in found.items():
        if value != math.inf and not (is_number(value) and value >= 0):
            raise InputError(f"{name}: {value!r} is no limit. Give a number from 0.")
    return min(found.values(), default=default)


def _by_solver(options: Mapping[str, Any]) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Each solver's options, without their prefix; and a warning for each with an unknown one."""
    by_solver: dict[str, dict[str, Any]] = {"ipopt": {}, "bonmin": {}, "highs": {}}
    warnings = []
    for name, value in options.items():
        prefix, _, option = name.rpartition(".")
        if isinstance(value, str) and re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", value):
            with suppress(ValueError):  # A command line gives numbers as text.
                value = float(value)
        solver = prefix.partition(".")[0].lower() or "ipopt"
        if solver in by_solver:
            by_solver[solver][option] = value
        else:
            warnings.append(
                f'The option {name} is ignored, as invopt runs no solver "{solver}". '
                + did_you_mean(solver, by_solver, 'Start it with "highs." or "bonmin.".')
            )
    return by_solver, warnings
