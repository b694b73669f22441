"""The options of one solve of a host, its limits and its log."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyomo.opt import TerminationCondition as Condition

from invopt.engines.highs import solve_milp
from invopt.engines.milp import Milp
from invopt.errors import InputError, did_you_mean, first_few
from invopt.numerics import NOISE
from invopt.problems.instance import is_number

ENUMERATION_LIMIT = 64


class OutOfTimeError(Exception):
    pass


class Settings:
    def __init__(
        self, options: Mapping[str, Any], *, tee: bool, logfile: str | Path | None, warm: bool
    ) -> None:
        self.tee, self.logfile, self.warm = tee, logfile, warm
        given = {name: value for name, value in options.items() if value is not None}

        def least(*names: str, default: float = math.inf) -> float:
            found = {name: given.pop(name) for name in names if name in given}
            for name, value in found.items():
                if value != math.inf and not (is_number(value) and value >= 0):
                    raise InputError(f"{name}: {value!r} is no limit. Give a number from 0.")
            return min(found.values(), default=default)

        self.deadline = time.monotonic() + least("time_limit", "timelimit")
        self.node_limit = least("node_limit", "bonmin.node_limit")
        self.enumeration_limit = least("enumeration_limit", default=ENUMERATION_LIMIT)
        self.stopped_by: Any = None
        """The termination condition of a limit that has cut a search short."""

        self._ignored: list[str] = []
        by_solver: dict[str, dict[str, Any]] = {"ipopt": {}, "bonmin": {}, "highs": {}}
        for name, value in given.items():
            solver, _, option = name.rpartition(".")
            if isinstance(value, str) and re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", value):
                with suppress(ValueError):  # As from a command line.
                    value = float(value)
            solver = solver.partition(".")[0].lower() or "ipopt"
            if solver in by_solver:
                by_solver[solver][option] = value
            else:
                self._ignored.append(
                    f'The option {name} is ignored, as invopt runs no solver "{solver}". '
                    + did_you_mean(solver, by_solver, 'Start it with "highs." or "bonmin.".')
                )
        self._for_ipopt = list(by_solver["ipopt"])
        self.ipopt = {"max_iter": 500, "print_level": 5 * tee} | by_solver["ipopt"]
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
        if not (is_linear and self._for_ipopt):
            return self._ignored
        unused = (
            f"Ipopt's options ({first_few(self._for_ipopt)}) are ignored, as HiGHS solves a linear "
            'model. Start an option for HiGHS with "highs.".'
        )
        return [*self._ignored, unused]

    def seconds_left(self, at_least: float = 0) -> float:
        if (left := max(self.deadline - time.monotonic(), at_least)) <= 0:
            raise OutOfTimeError
        return min(left, 1e6)

    def highs(self, **usual: Any) -> dict[str, Any]:
        options = usual | {"time_limit": self.seconds_left(NOISE), "log_to_console": self.tee}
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

    def stop(self, *, by_time: bool) -> None:
        if self.stopped_by != Condition.maxTimeLimit:
            self.stopped_by = Condition.maxTimeLimit if by_time else Condition.maxEvaluations

    def say(self, text: str) -> None:
        if self.tee:
            print(f"invopt: {text}", flush=True)
        if self.logfile is not None:
            with Path(self.logfile).open("a", encoding="utf-8") as log:
                log.write(f"invopt: {text}\n")
