"""The audit: sets each row that a paper prints beside what the paper's own equations give.

The rows are in the instances' folder, under `printed/`. For each, three figures are compared: the
printed objective, what the printed policy yields, and the optimum. The first verdict that applies
is given, from: unreadable, infeasible, not reproducible, suboptimal, misprinted, reproduced.

The paper of `production` optimises a formula of its own, so its rows are set beside that formula's
stationary point instead, which may be a saddle point.
"""

from __future__ import annotations

import tomllib
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from invopt.api import attempt, load
from invopt.audit.production_formula import printed_cost, stationary_point
from invopt.cycles.simulation.accounts import simulate
from invopt.errors import InputError, did_you_mean
from invopt.files.examples import example_path, folder
from invopt.methods import Budget, solve_all
from invopt.modelling.vocabulary import EVENTS
from invopt.problems.instance import Instance, model_of
from invopt.problems.result import Result
from invopt.reports.text import number

TOLERANCES = {
    "figure": 1e-4,  # Relative, between a printed figure and what its policy yields.
    "policy": 1e-3,  # Relative, between what the policy yields and the optimum.
    "unrelated": 5e-2,  # Relative. Beyond it, a figure has no relation to its policy.
    "last_digits": 1,  # In units of the last digit printed.
}
_MOST_DECIMALS = 5
"""Printed digits beyond these are not compared."""


@dataclass
class AuditedRow:
    """One printed row and its verdict. The fields are the keys of the command's JSON."""

    row: str
    printed: str | None = None
    printed_policy: dict[str, float] = field(default_factory=dict)
    yields: float | None = None
    """The objective of the printed policy."""
    optimum: float | None = None
    optimal_policy: dict[str, float] = field(default_factory=dict)
    proof: str = ""
    """Whether that optimum is "proved" or "open"."""
    longest_cycle: float | None = None
    """The longest cycle that the proof covers."""
    verdict: str = ""
    reason: str = ""
    figures: dict[str, Any] = field(default_factory=dict)
    """The further figures that the reason quotes."""

    def remark(self, sentence: str, **figures: Any) -> None:
        self.reason = f"{self.reason} {sentence}".strip()
        self.figures |= figures


def audit(formulation: str | None = None) -> list[dict[str, Any]]:
    """For each paper: its citation, its rows, and a count of their verdicts."""
    paths = {path.stem: path for path in sorted((folder() / "printed").glob("*.toml"))}
    if formulation is not None and formulation not in paths:
        advice = did_you_mean(formulation, paths, f"Choose from {', '.join(paths)}.")
        raise InputError(f'there is no paper "{formulation}". {advice}')
    papers = []
    for name in [formulation] if formulation else paths:
        document = tomllib.loads(paths[name].read_text(encoding="utf-8"))
        rows = [row for table in document["table"] for row in _audit_table(table)]
        papers.append(
            {
                "formulation": name,
                "citation": document["citation"],
                "verdicts": dict(Counter(row.verdict for row in rows).most_common()),
                "rows": [asdict(row) for row in rows],
            }
        )
    return papers


def _audit_table(table: Mapping[str, Any]) -> list[AuditedRow]:
    """The rows of one printed table or example. Their optima are found in one batch."""
    base = load(example_path(table["instance"]))
    assert isinstance(base, Instance)
    base = base.changed(**table.get("set", {}))
    rows, readable = [], []
    for place, line in enumerate(table["rows"], 1):
        # After "!" stands why the row has no figures.
        text, _, gap = (part.strip() for part in line.partition("!"))
        cells = dict(zip(table["columns"], text.split(), strict=False))
        row = AuditedRow(_label(table, place, cells), cells.get("objective"))
        row.printed_policy = {name: float(cells[name]) for name in table["policy"] if name in cells}
        rows.append(row)
        if cause := gap or table.get("lacks"):
            row.verdict = "unreadable" if cause.startswith("Garbled") else "not reproducible"
            row.remark(cause)
            _remark_on_case(row, base, table)
        else:
            readable.append((row, _instance_of(base, cells, table["policy"]), cells))

    judge = _judge_formula if base.formulation == "production" else _judge_policy
    first_with_inputs: dict[str, AuditedRow] = {}
    optima = solve_all([instance for _, instance, _ in readable], Budget(prove=True))
    for (row, instance, cells), best in zip(readable, optima, strict=True):
        row.optimum = best.objective
        row.proof, row.longest_cycle = best.proof.get("status", ""), best.proof.get("longest_cycle")
        row.optimal_policy = {
            n: v for n, v in best.values.items() if n in model_of(instance)[0].decisions
        }
        judge(row, instance, cells)
        _remark_on_table(row, instance, cells, table)
        twin = first_with_inputs.setdefault(repr((instance, cells.get("cycles"))), row)
        if twin.printed != row.printed:
            row.remark(f"{twin.row} has the same inputs and prints {twin.printed}.")
    return rows


def _label(table: Mapping[str, Any], place: int, cells: Mapping[str, str]) -> str:
    if len(table["rows"]) == 1:
        return str(table["title"])
    if "change" in cells:
        return f"{table['title']}, {cells['parameter']} {cells['change']} %"
    return f"{table['title']}, row {place}"


def _instance_of(base: Instance, cells: Mapping[str, str], policy: list[str]) -> Instance:
    """The row's inputs: the base with one parameter changed by a percentage, or its cells."""
    if name := cells.get("parameter"):
        return base.changed(**{name: base.parameters[name] * (1 + float(cells["change"]) / 100)})
    declared = model_of(base)[0].formulation.declared
    return base.changed(
        **{k: float(v) for k, v in cells.items() if k in declared and k not in policy}
    )


def _value_of_policy(instance: Instance, policy: Mapping[str, float]) -> tuple[float | None, str]:
    """What a printed policy yields, and why it is not possible, if it is not."""
    if "own_capacity" not in instance.parameters:
        (priced,) = solve_all([instance.changed(**policy)], Budget(simulate=True))
        return priced.objective, priced.message
    # With two stores, all three times are printed, and the own store's opening stock follows.
    given = {**instance.parameters, **policy}
    times = [{name: given[name] for name in EVENTS if name in given}]
    _, waiting, drawn, *_ = simulate(instance, times).stretches
    capacity = given["own_capacity"]
    needed = capacity * drawn.levels[0] / waiting.levels[-1]
    cost = simulate(instance.changed(own_capacity=needed), times).values["objective"]
    if _is_near(needed, capacity, "policy"):
        return cost, ""
    return (
        cost,
        f"Its times need {needed:.1f} units in an own store that is filled with {capacity:g}.",
    )


def _is_near(first: float, second: float, tolerance: str) -> bool:
    return abs(first - second) <= TOLERANCES[tolerance] * abs(second)


def _judge_policy(row: AuditedRow, instance: Instance, cells: Mapping[str, str]) -> None:
    """Give the verdict from the printed figure, what its policy yields, and the optimum."""
    printed = float(cells["objective"])
    row.yields, obstacle = _value_of_policy(instance, row.printed_policy)
    assert row.optimum is not None
    if obstacle or row.yields is None:
        row.verdict = "infeasible"
        row.remark(obstacle)
    elif not _is_near(printed, row.yields, "unrelated"):
        row.verdict = "not reproducible"
    elif not _is_near(row.yields, row.optimum, "policy"):
        row.verdict = "suboptimal"
        row.remark(
            f"The policy is {number(100 * abs(row.yields / row.optimum - 1), 2)} % off the optimum."
        )
    else:
        row.verdict = "reproduced" if _is_near(printed, row.yields, "figure") else "misprinted"
    if row.yields is not None and not _is_near(printed, row.yields, "figure"):
        off = number(100 * abs(printed / row.yields - 1), 3)
        row.remark(f"The figure is {off} % off what the policy yields.")
    ours = ", ".join(f"{name} {number(row.optimal_policy[name], 7)}" for name in row.printed_policy)
    row.remark(f"Best: {ours}.")


def _judge_formula(row: AuditedRow, instance: Instance, cells: Mapping[str, str]) -> None:
    """Give the verdict from the stationary point of the paper's formula, digit by digit."""
    times = list(row.printed_policy.values())
    row.yields = printed_cost(times, instance.parameters)
    point = stationary_point(times, instance.parameters)
    if point is None:
        row.verdict = "not reproducible"
        row.remark("The paper's formula has no stationary point nearby.")
        return
    found = dict(zip([*row.printed_policy, "objective"], [*point.times, point.cost], strict=True))
    wrong = [
        f"{name} is {number(value, 6)}, not {cells[name]}"
        for name, value in found.items()
        if _is_misprinted(cells[name], value)
    ]
    if wrong:
        row.verdict = "misprinted"
        row.remark(f"At the formula's stationary point {' and '.join(wrong)}.")
    else:
        is_saddle = len(set(point.signs)) > 1
        row.verdict = "saddle point" if is_saddle else "reproduced"
        row.remark("Every digit reproduces.")
    row.remark(f"Hessian: {point.signs}.", stationary_point=found, hessian_signs=point.signs)


def _is_misprinted(printed: str, value: float) -> bool:
    decimals = min(len(printed.partition(".")[2]), _MOST_DECIMALS)
    return abs(value - float(printed)) > TOLERANCES["last_digits"] * 10.0**-decimals


def _remark_on_case(row: AuditedRow, base: Instance, table: Mapping[str, Any]) -> None:
    """Say so if a printed cycle lies outside the case that it is given for."""
    if claim := table.get("claims"):
        length, period = row.printed_policy["cycle_length"], base.parameters["credit_period"]
        if (length > period) != (claim == "cycle_length > credit_period"):
            row.remark(f"It is given for {claim}, but has {length:g} and {period:g}.")


def _remark_on_table(
    row: AuditedRow, instance: Instance, cells: Mapping[str, str], table: Mapping[str, Any]
) -> None:
    """Further comparisons that the table's data make possible, or that it asks for."""
    if "cost" in cells:
        given = {**instance.parameters, **row.printed_policy}
        demand = given["demand_rate"] - given["price_slope"] * given["price"]
        own = given["price"] * demand * given["horizon"] - float(cells["cost"])
        if abs(own / float(cells["objective"]) - 1) > TOLERANCES["figure"]:
            row.remark(f"Its own revenue less its own cost is {own:.2f}.", revenue_less_cost=own)
    # A probe solves a variant of the row, and quotes one value of it.
    for probe in table.get("probe", ()):
        changes = {name: value if value != "free" else None for name, value in probe["set"].items()}
        result = attempt(instance.changed(**changes))
        assert isinstance(result, Result)
        limits = [each["objective"] for each in result.candidates if each["status"] == "unbounded"]
        value = result.values[probe["read"]] if result.values else min(limits)
        row.remark(probe["says"].format(number(value, probe["digits"])), **{probe["name"]: value})
