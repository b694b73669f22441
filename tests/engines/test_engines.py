"""The numerical engines on programs that know nothing of inventory."""

import os
import re
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import casadi
import numpy as np
import pytest
from pytest import approx
from scipy.linalg import null_space

import invopt
from invopt.cycles.solve import SOLVER_LOCK
from invopt.engines import bonmin, ipopt, optimality
from invopt.engines.bonmin import choose_integers
from invopt.engines.interrupts import Shield
from invopt.engines.ipopt import run_ipopt
from invopt.engines.ipopt_runs import solve_alone
from invopt.engines.optimality import conditions
from invopt.engines.options import ipopt_value
from invopt.engines.program import Lanes, Program
from invopt.engines.status import Termination
from invopt.errors import InputError

posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals")


@pytest.fixture(params=["cyipopt", "casadi"])
def either_ipopt(request, monkeypatch):
    pytest.importorskip(request.param)
    monkeypatch.setenv("INVOPT_IPOPT", request.param)


with_either_ipopt = pytest.mark.usefixtures("either_ipopt")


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


@pytest.mark.slow
def test_bonmin_keeps_its_best_point_when_the_time_is_up(monkeypatch):
    monkeypatch.setattr(bonmin, "_SHARE_TO_STOP", 0.4)
    x, status = choose(market_split(), DIVING, seconds=5)
    assert status == "LIMIT_EXCEEDED" and is_binary(x)


def test_bonmin_without_time_to_start_reports_the_limit():
    assert choose(market_split(), seconds=1e-3) == (None, "LIMIT_EXCEEDED")


@pytest.mark.parametrize("option", [{"node_limt": 5}, {"node_limit": "few"}])
def test_bonmin_refuses_a_wrong_option(option):
    x, status = choose(nearest_on_a_line(), option)
    assert x is None and "refused an option" in status


@posix_only
@pytest.mark.slow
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
@with_either_ipopt
def test_ipopt_takes_numbers_of_any_type_in_silence(options, capfd):
    lanes = nearest_on_a_line()
    assert run_ipopt([lanes], warm=False, options=options).code in ipopt.SOLVED
    assert lanes.x[0] == approx([1, 2])
    assert capfd.readouterr() == ("", "")


@with_either_ipopt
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
@with_either_ipopt
def test_ipopt_refuses_a_wrong_option(option):
    with pytest.raises(InputError, match=next(iter(option))):
        run_ipopt([nearest_on_a_line()], warm=False, options=option)


@pytest.mark.parametrize(("appends", "runs"), [(True, 2), ("yes", 2), ("no", 1)])
@with_either_ipopt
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


def random_stationary_point(seed):
    """A quadratic program at a stationary point, with active rows, idle rows and held bounds."""
    random = np.random.default_rng(seed)
    count, row_count = 24, 12
    mixed = random.normal(size=(count, count)) * (random.random((count, count)) < 0.08)
    hessian = mixed + mixed.T + random.uniform(0.5, 3.5) * np.eye(count)
    normals = random.normal(size=(row_count, count)) * (random.random((row_count, count)) < 0.2)
    normals[0], normals[1] = 1, 2  # A full row, and one that repeats it.
    is_idle, is_held = np.arange(row_count) >= 9, random.random(count) < 0.2
    multipliers = random.uniform(0.5, 1, row_count) * ~is_idle
    x = casadi.SX.sym("x", count)
    step, slope = x - 1, is_held - normals.T @ multipliers
    goal = casadi.dot(slope, step) + casadi.bilin(casadi.sparsify(casadi.DM(hessian)), step) / 2
    rows = casadi.sparsify(casadi.DM(normals)) @ step - 1.0 * is_idle
    lanes = one_lane(x, goal, [rows], 4, lower=np.where(is_held, 1.0, -10.0))
    lanes.multipliers[0] = multipliers
    return lanes, hessian, np.vstack([normals[~is_idle], np.eye(count)[is_held]])


def test_the_sparse_check_gives_the_dense_verdicts(monkeypatch):
    verdicts = []
    for seed in range(40):
        lanes, hessian, held = random_stationary_point(seed)
        along = null_space(held)
        is_optimal = np.linalg.eigvalsh(along.T @ hessian @ along)[0] > 0
        verdicts.append(is_optimal)
        for most_dense in (10**9, 0):
            monkeypatch.setattr(optimality, "_MOST_DENSE", most_dense)
            found = conditions(lanes)
            assert (found.stationary[0], found.optimal[0]) == (True, is_optimal)
            (escape,) = found.escape
            assert is_optimal or escape @ hessian @ escape < 0
            assert np.abs(held @ escape).max() < 1e-6
    assert 10 <= sum(verdicts) <= 30


def under_one_total(bends):
    """Stationary at zero, where the variables must add up to zero."""
    x = casadi.SX.sym("x", len(bends))
    goal = casadi.dot(bends, x**2) + casadi.sum1(x**4)
    return one_lane(x, goal, [casadi.sum1(x)], 1, start=0.0)


@pytest.mark.parametrize(("bend", "is_optimal"), [(-1e-4, True), (-1.0, False)])
def test_a_large_program_with_a_full_row_is_checked_in_little_memory(bend, is_optimal):
    """With n variables, the row makes up for one bend down to −1/(n − 1) of the others'."""
    bends = np.full(5000, 1e3)
    bends[7] *= bend
    lanes = under_one_total(bends)
    conditions(lanes)
    tracemalloc.start()
    found = conditions(lanes)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (found.stationary[0], found.optimal[0]) == (True, is_optimal)
    assert peak < 10e6  # One dense matrix would take 200e6 bytes.


def test_a_large_program_leaves_many_saddles_at_once():
    lanes = under_one_total(np.where(np.arange(400) < 20, -1.0, 1.0))
    assert solve_alone(lanes, 0)[0] is Termination.OPTIMAL
    assert np.abs(lanes.x[0, :20]) == approx(0.5**0.5, abs=0.02)


def test_derivatives_with_full_rows_and_columns_are_exact():
    x = casadi.SX.sym("x", 400)
    cycle, price, shops = x[5], x[200], x[[k for k in range(400) if k not in (5, 200)]]
    goal = casadi.sum1(price / shops + shops * cycle**2) + casadi.dot(shops[1:], shops[:-1])
    rows = casadi.vertcat(shops * price - cycle, casadi.sum1(shops * cycle * price))
    program = one_lane(x, goal, [rows]).program
    random = np.random.default_rng(0)
    point, multipliers = random.uniform(1, 2, (1, 400)), random.normal(size=(1, 399))
    _, jacobian, hessian = program.curvature(point, np.zeros((1, 0)), np.ones((1, 1)), multipliers)
    lagrangian = goal + casadi.dot(multipliers[0], rows)
    plain = casadi.Function("f", [x], [casadi.jacobian(rows, x), casadi.hessian(lagrangian, x)[0]])
    found = program.dense_jacobian(jacobian)[0], program.dense_hessian(hessian)[0]
    for ours, theirs in zip(found, plain(point[0]), strict=True):
        np.testing.assert_allclose(ours, theirs.full(), rtol=1e-12, atol=1e-12)
    assert np.greater_equal(*program.hessian_pattern).all()


@with_either_ipopt
def test_a_warm_start_from_the_optimum_needs_almost_no_iterations():
    lanes = nearest_on_a_line()
    assert run_ipopt([lanes], warm=False, options={"max_iter": 2}).code in ipopt.OUT_OF_ITERATIONS
    assert run_ipopt([lanes], warm=False).code in ipopt.SOLVED
    assert lanes.multipliers[0] == approx([2])
    assert run_ipopt([lanes], warm=True, options={"max_iter": 2}).code in ipopt.SOLVED


@with_either_ipopt
def test_ipopt_gives_its_verdicts():
    x = casadi.SX.sym("x")

    def code(lanes, **options):
        return run_ipopt([lanes], warm=False, options=options).code

    assert code(one_lane(x, x)) in ipopt.SOLVED
    assert code(one_lane(x, x, [x**2 + 1])) in ipopt.INFEASIBLE
    assert code(one_lane(x, -(x**2), upper=np.inf)) in ipopt.DIVERGED
    assert code(nearest_on_a_line(), max_wall_time=1e-9) in ipopt.OUT_OF_TIME


@with_either_ipopt
def test_an_error_in_a_callback_is_raised(monkeypatch):
    monkeypatch.setattr(ipopt._Stack, "gradient", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run_ipopt([nearest_on_a_line()], warm=False)


def test_casadi_stands_in_where_cyipopt_is_missing(monkeypatch):
    monkeypatch.setattr(ipopt, "find_spec", lambda _: None)
    load = ipopt._loaded.__wrapped__
    assert load("").name == "casadi" and load("").version.startswith("3.")
    with pytest.raises(InputError, match="not installed"):
        load("cyipopt")
    with pytest.raises(InputError, match="cyipopt or casadi"):
        load("snopt")


def test_cyipopt_is_the_default(monkeypatch):
    pytest.importorskip("cyipopt")
    monkeypatch.delenv("INVOPT_IPOPT", raising=False)
    assert ipopt.ipopt_build().name == "cyipopt"


@pytest.fixture
def on_ctrl_c():
    """Sets the handler, which is Python's usual one at first."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda handler: signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGINT, before)


def press_ctrl_c_in(callback, monkeypatch):
    """Returns a list that counts the calls."""
    original, calls = getattr(ipopt._Stack, callback), []

    def interrupted(*arguments):
        calls.append(callback)
        signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(ipopt._Stack, callback, interrupted)
    return calls


@with_either_ipopt
@pytest.mark.parametrize(
    "callback", ["jacobianstructure", "hessianstructure", "objective", "hessian", "intermediate"]
)
def test_ctrl_c_in_a_callback_stops_ipopt_at_once(callback, monkeypatch, on_ctrl_c):
    calls, lanes = press_ctrl_c_in(callback, monkeypatch), nearest_on_a_line()
    with pytest.raises(KeyboardInterrupt):
        run_ipopt([lanes], warm=False)
    assert len(calls) <= 2 and (lanes.x == 0.5).all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@with_either_ipopt
def test_a_handler_that_does_not_raise_lets_ipopt_finish(monkeypatch, on_ctrl_c):
    heard, lanes = [], nearest_on_a_line()
    on_ctrl_c(lambda *_: heard.append(True))
    calls = press_ctrl_c_in("hessian", monkeypatch)
    assert run_ipopt([lanes], warm=False).code in ipopt.SOLVED
    assert len(heard) == len(calls) > 2


def test_a_handler_that_a_handler_sets_is_shielded_too(on_ctrl_c):
    on_ctrl_c(lambda *_: on_ctrl_c(signal.default_int_handler))
    with pytest.raises(KeyboardInterrupt), Shield():
        signal.raise_signal(signal.SIGINT)
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_casadi_arrives_as_its_call_returns(on_ctrl_c):
    one = casadi.SX(1)  # CasADi 3.7 crashes on a result that nothing else holds.

    class Interrupting:
        def __SX__(self):
            signal.raise_signal(signal.SIGINT)
            return one

    reached = []
    with pytest.raises(KeyboardInterrupt), Shield():
        reached.append(casadi.sin(Interrupting()))
    assert not reached and sys.getprofile() is None


def test_an_interrupt_that_is_turned_into_another_error_is_restored(on_ctrl_c):
    with pytest.raises(KeyboardInterrupt), Shield():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise SystemError from None


def solve_an_item():
    rates = {"demand_rate": 100, "order_cost": 50, "holding_cost": 1, "decay_rate": 0.1}
    return invopt.solve(invopt.Instance(parameters=rates)).objective


@posix_only
@with_either_ipopt
def test_any_handlers_exception_arrives_from_anywhere_in_a_solve():
    class Alarm(BaseException):
        pass

    def ring(*_):
        raise Alarm

    expected, before = solve_an_item(), signal.signal(signal.SIGVTALRM, ring)
    try:
        for delay in np.random.default_rng(0).uniform(0.001, 0.03, 20):
            with pytest.raises(Alarm):
                signal.setitimer(signal.ITIMER_VIRTUAL, delay)
                for _ in range(200):
                    solve_an_item()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    with ThreadPoolExecutor(1) as pool:  # No interrupt has left the lock held.
        assert pool.submit(solve_an_item).result(30) == approx(expected)


def test_ctrl_c_ends_the_wait_for_another_threads_solve(on_ctrl_c):
    is_held, may_end = threading.Event(), threading.Event()

    def hold():
        with SOLVER_LOCK:
            is_held.set()
            may_end.wait(0.2)
            signal.raise_signal(signal.SIGINT)
            may_end.wait(30)
            return run_ipopt([nearest_on_a_line()], warm=False).code

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            other = pool.submit(hold)
            is_held.wait()
            solve_an_item()
        assert not other.done()
        may_end.set()
        assert other.result() in ipopt.SOLVED
