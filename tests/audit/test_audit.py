import json
import re
from functools import cache
from pathlib import Path

import pytest
from helpers import shipped
from pytest import approx

from invopt.audit.production_formula import printed_cost, stationary_point
from invopt.audit.verdicts import audit

PAPERS = [
    pytest.param("variable_cycle", marks=pytest.mark.slow),
    "delayed_decay",
    pytest.param("two_warehouse", marks=pytest.mark.slow),
    pytest.param("production", marks=pytest.mark.slow),
    "trade_credit",
]
PAGE = Path(__file__).parents[2] / "docs" / "audit.md"


@cache
def paper(name):
    return audit(name)[0]


def rows(name):
    return {row["row"]: row for row in paper(name)["rows"]}


def check_variable_cycle(found):
    row = found["Table 2, row 1"]
    figures = (row["figures"]["revenue_less_cost"], row["yields"], row["optimum"])
    assert figures == approx((1809.56, 1810.46, 1812.31), abs=0.005)
    assert (row["verdict"], row["optimal_policy"]["cycles"]) == ("suboptimal", 4)
    assert "Table 1, row 1 has the same inputs" in found["Table 1, row 4"]["reason"]
    assert found["Table 3, row 1"]["optimal_policy"]["cycle_step"] == 0


def check_delayed_decay(found):
    first, best = found["Example, first iterate"], found["Example, optimum"]
    assert (first["verdict"], best["verdict"]) == ("reproduced", "misprinted")
    assert first["optimal_policy"]["cycle_length"] == approx(0.0785638, abs=5e-8)
    assert (best["optimum"], best["optimal_policy"]["price"]) == approx(
        (73578.1, 600.5681), rel=1e-6
    )
    assert found["Section 5, unit_cost -50 %"]["optimum"] == approx(94047.4, abs=0.05)


def check_two_warehouse(found):
    row = found["Example"]
    figures = (row["yields"], row["optimum"], row["figures"]["optimum_with_free_x1"])
    assert figures == approx((528.84, 506.74, 492.14), abs=0.005)
    assert row["figures"]["cost_at_long_cycle"] <= 375.6


def check_production(found):
    for name, cost, signs in (("Example 1", 1989.87, "-+"), ("Example 2", 1662.83, "-+++")):
        row, figures = found[name], found[name]["figures"]
        assert figures["stationary_point"]["objective"] == approx(cost, abs=0.005)
        assert (row["verdict"], figures["hessian_signs"], row["optimum"]) == (
            "saddle point",
            signs,
            None,
        )
        assert figures["cost_as_cycle_shrinks"] == approx(35)
    assert found["Example 1"]["figures"]["stock_runs_out"] == approx(2.8816, abs=5e-5)
    assert found["Table 1, production_cost +50 %"]["verdict"] == "unreadable"


def check_trade_credit(found):
    assert {row["verdict"] for row in found.values()} == {"not reproducible"}
    assert all("It is given for" in found[f"Example {number}"]["reason"] for number in (1, 2))


@pytest.mark.parametrize("name", PAPERS)
def test_the_findings_and_their_page(name):
    globals()[f"check_{name}"](rows(name))
    counts = ", ".join(f"{count} {verdict}" for verdict, count in paper(name)["verdicts"].items())
    page = PAGE.read_text(encoding="utf-8")
    assert f"| `{name}` | {counts} |" in page
    # Every decimal figure in the paper's section is one that the audit gives.
    section = page.partition(f"## `{name}`")[2].partition("\n## ")[0]
    known = [float(each) for each in re.findall(r"\d+\.?\d*", json.dumps(paper(name)))]
    for figure in re.findall(r"\d+\.\d+", section):
        digits = len(figure.partition(".")[2])
        assert any(round(value, digits) == float(figure) for value in known), figure


def test_the_first_example_of_production_is_a_saddle_point_of_its_formula():
    printed_times, parameters = [2.45584, 3.34311], shipped("production").parameters
    assert printed_cost(printed_times, parameters) == approx(1989.87, abs=0.01)
    point = stationary_point([2.4, 3.3], parameters)
    assert point.times == approx(printed_times, abs=1e-5)
    assert point.signs == "-+"


@pytest.mark.slow
def test_the_command(cli):
    assert json.loads(cli("reproduce", "delayed_decay", "--json").out)["papers"] == [
        paper("delayed_decay")
    ]
    assert "misprinted" in cli("reproduce", "delayed_decay").out
    assert cli("reproduce", "general").status == 2


@pytest.mark.slow
def test_the_audit_says_which_optima_are_proved():
    assert {row["proof"] for row in rows("delayed_decay").values()} == {"proved"}
    assert {row["proof"] for row in rows("variable_cycle").values() if row["optimum"]} == {"open"}
