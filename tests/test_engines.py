"""The numerical engines on programs that know nothing of inventory."""

import os
import re
import subprocess
import sys
from pathlib import Path

import casadi
import numpy as np
import pytest
from pytest import approx

from invopt.engines import bonmin, ipopt
from invopt.engines.bonmin import choose_integers
from invopt.engines.ipopt import run_ipopt
from invopt.engines.options import ipopt_value
from invopt.engines.program import Lanes, Program
from invopt.errors import InputError

posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals")


def one_lane(x, goal, rows=(), equalities=0, *, start=1.0, lower=-10.0, upper=10.0):
    """The first `equalities` of the rows are equalities."""
    rows = casadi.densify(casadi.vertcat(casadi.SX(0, 1), *rows))
    is_equality = np.arange(rows.numel()) < equalities
    program = Program(x, casadi.SX.sym("inputs", 0), goal, rows, is_equality)
    ones, none = np.ones((1, x.numel())), np.zeros((1, rows.numel()))
    arrays = (start * ones, lower * ones, upper * ones, ones, np.ones(1), none, none == 0)
    return Lanes(program, np.zeros((1, 0)), *arrays)


def nearest_on_a_line():
    """The optimum is (1, 2), where the row's multiplier is 2."""
    x = casadi.SX.sym("x", 2)
    return one_lane(x, casadi.sumsqr(x - np.array([2, 3])), [x[0] + x[1] - 3], start=0.5)


def market_split(count=30, *, exact=False):
    """Branch and bound finds points at once, but takes hours to prove one best."""
    weights = np.random.default_rng(1).integers(1, 100, (4, count))
    x = casadi.SX.sym("x", count)
    misses = casadi.DM(weights) @ x - weights.sum(1) // 2
    rows = [misses] if exact else []
    return one_lane(x, casadi.sumsqr(misses), rows, 4, start=0.5, lower=0.0, upper=1.0)


def choose(lanes, options=None, seconds=60):
    is_integer = np.ones(lanes.x.size, dtype=bool)
    return choose_integers(lanes, is_integer, options or {}, seconds, tee=False)


def is_binary(x):
    return x is not None and np.minimum(np.abs(x), np.abs(x - 1)).max() < 1e-6


DIVING = {"node_comparison": "depth-first", "tree_search_strategy": "dive"}


def test_bonmin_ignores_an_option_file_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bonmin.opt").write_text("bonmin.cutoff -1e9\n")
    x, status = choose(nearest_on_a_line(), {"time_limit": 30, "node_limit": np.float64(1e3)})
    assert (status, x) == ("SUCCESS", approx([1, 2]))


def test_bonmin_keeps_its_best_point_at_a_node_limit():
    x, status = choose(market_split(), {"node_limit": 60.0, **DIVING})
    assert status == "LIMIT_EXCEEDED" and is_binary(x)


def test_bonmin_has_no_point_at_a_limit_before_it_finds_one():
    """Ipopt also fails on the third node, which takes a second search to get past."""
    assert choose(market_split(exact=True), {"node_limit": 5}) == (None, "LIMIT_EXCEEDED")


def test_bonmin_keeps_its_best_point_when_the_time_is_up(monkeypatch):
    monkeypatch.setattr(bonmin, "_SHARE_TO_STOP", 0.4)
    x, status = choose(market_split(), DIVING, seconds=5)
    assert status == "LIMIT_EXCEEDED" and is_binary(x)


def test_bonmin_without_time_to_start_reports_the_limit():
    assert choose(market_split(), seconds=1e-3) == (None, "LIMIT_EXCEEDED")


@pytest.mark.parametrize("option", [{"node_limt": 5}, {"node_limit": "few"}])
def test_bonmin_refuses_a_wrong_option(option):
    with pytest.raises(InputError, match=next(iter(option))):
        choose(nearest_on_a_line(), option)


@posix_only
def test_bonmin_ends_with_a_killed_parent(tmp_path):
    code = (
        "from test_engines import *; lanes = market_split(); "
        "choose_integers(lanes, lanes.x[0] > 0, {}, 100, tee=True)"
    )
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    variables = {"PYTHONPATH": paths, "PYTHONUNBUFFERED": "1", "TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | variables) as parent:
        assert any(b"Cbc0010I" in line for line in parent.stdout)  # The search is under way.
        parent.kill()
        parent.communicate(timeout=30)  # Bonmin shares the pipe, which ends only when it does.
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": 1e3, "bound_push": 1, "mu_max": 1000, "acceptable_iter": 5.0},
        {"max_iter": np.int64(99), "tol": np.float32(1e-9), "max_soc": np.float64(2)},
        {"max_iter": 1e12, "max_wall_time": np.inf},
        {"expect_infeasible_problem": False, "honor_original_bounds": np.True_},
    ],
)
def test_ipopt_takes_numbers_of_any_type_in_silence(options, capfd):
    lanes = nearest_on_a_line()
    assert run_ipopt([lanes], warm=False, options=options).code in ipopt.SOLVED
    assert lanes.x[0] == approx([1, 2])
    assert capfd.readouterr() == ("", "")


def test_every_numeric_option_that_ipopt_documents_gets_its_type(capfd):
    listing = {"print_options_documentation": True, "print_options_mode": "doxygen"}
    listing |= {"print_advanced_options": True, "print_level": 5}
    run_ipopt([nearest_on_a_line()], warm=False, options=listing)
    entries = capfd.readouterr().out.split("anchor OPT_")[1:]
    kinds = {e.split()[0]: m[1] for e in entries if (m := re.search(r"(integer|real) option", e))}
    assert len(kinds) > 150
    names = {int: "integer", float: "real"}
    assert {name: names[type(ipopt_value(name, 1))] for name in kinds} == kinds


@pytest.mark.parametrize(
    "option",
    [
        {"max_itr": 5},
        {"max_iter": 2.5},
        {"max_iter": -1},
        {"tol": "small"},
        {"tol": None},
        {"tol": np.nan},
        {"mu_strategy": "quick"},
        {"file_append": "maybe"},
    ],
)
def test_ipopt_refuses_a_wrong_option(option):
    with pytest.raises(InputError, match=next(iter(option))):
        run_ipopt([nearest_on_a_line()], warm=False, options=option)


@pytest.mark.parametrize(("appends", "runs"), [(True, 2), ("yes", 2), ("no", 1)])
def test_ipopt_writes_its_log_to_a_file(appends, runs, tmp_path, capfd):
    log = tmp_path / "ipopt.log"
    options = {"output_file": log, "file_print_level": 5.0, "file_append": appends}
    for _ in range(2):
        run_ipopt([nearest_on_a_line()], warm=False, options=options)
    assert log.read_text().count("EXIT: Optimal Solution Found") == runs
    assert capfd.readouterr() == ("", "")


def test_a_log_that_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        run_ipopt([nearest_on_a_line()], warm=False, options={"output_file": tmp_path / "no/log"})
