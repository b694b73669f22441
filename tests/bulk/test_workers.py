"""Local processes, a real Dask cluster on loopback, and going on after Ctrl-C."""

import os
import random
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pandas as pd
import pytest
import random_items
from distributed import Client, LocalCluster

import invopt
from invopt.bulk import rows
from invopt.bulk.workers import in_processes


@pytest.fixture(scope="module")
def items():
    draw = random.Random(0)
    frame = pd.DataFrame([random_items.trade_credit(draw) for _ in range(600)])
    frame.loc[7, "decay_rate"] = -1
    return frame.assign(formulation="trade_credit")


@pytest.fixture
def client():
    addresses = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.mark.slow
@pytest.mark.parametrize("has_threads", [False, True])
def test_local_processes_give_the_same_table_from_an_unguarded_script(items, tmp_path, has_threads):
    items.to_parquet(tmp_path / "items.parquet")
    (tmp_path / "script.py").write_text(
        "import threading, pandas, invopt\n"
        f"if {has_threads}: threading.Thread(target=threading.Event().wait, daemon=True).start()\n"
        "items = pandas.read_parquet('items.parquet')\n"
        "print(invopt.solve_table(items, workers=2).equals(invopt.solve_table(items)))\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("True\n", "")


PRELUDE = """
import ctypes, os, signal, sys, threading, time
from multiprocessing.connection import Connection
from pathlib import Path
from invopt.bulk.workers import in_processes
PARENT = os.getpid()
def in_worker():
    return os.getpid() != PARENT
def wait_for(name):
    while not Path(name).exists():
        time.sleep(0.01)
"""


@pytest.fixture(params=["forked", pytest.param("fresh", marks=pytest.mark.slow)])
def script(request, tmp_path):
    """Starts a script in a process group of its own. A second thread rules out forking."""
    started = []

    def start(body):
        thread = "threading.Thread(target=threading.Event().wait, daemon=True).start()\n"
        text = PRELUDE + (thread if request.param == "fresh" else "") + textwrap.dedent(body)
        (tmp_path / "script.py").write_text(text)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "script.py"]
        started.append(subprocess.Popen(command, cwd=tmp_path, start_new_session=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        if not process.stdout.closed:
            os.killpg(process.pid, signal.SIGKILL)
            process.communicate()


def output(process):
    """The pipes close only when the workers, which share them, have ended too."""
    return process.communicate(timeout=60)


@pytest.mark.parametrize(
    "mishap",
    [
        pytest.param("os.kill(os.getpid(), signal.SIGKILL)", marks=pytest.mark.slow),
        "Connection._send = die_in_mid_message",
        pytest.param("raise MemoryError", marks=pytest.mark.slow),
        pytest.param("return threading.Lock()", marks=pytest.mark.slow),
    ],
)
def test_a_job_that_a_local_process_loses_is_done_again(script, tmp_path, mishap):
    process = script(f"""
        def die_in_mid_message(self, message):
            os.write(self.fileno(), message[:-1])
            os.kill(os.getpid(), signal.SIGKILL)
        def work(job):
            if in_worker():
                Path("mishap").touch()
                {mishap}
            return job
        print(sorted(in_processes(3, work, iter(range(9)))))
    """)
    assert output(process) == (f"{list(range(9))}\n", "")
    assert (tmp_path / "mishap").exists()


@pytest.mark.slow
def test_a_worker_goes_on_with_large_jobs_while_the_parent_is_busy(script):
    process = script("""
        def work(job):
            Path(str(job[0])).touch()
            if not in_worker():
                wait_for("5")
            return in_worker(), job
        jobs = ((number, bytes(3_000_000)) for number in range(6))
        print(sorted(job[0] for is_remote, job in in_processes(2, work, jobs) if is_remote))
    """)
    assert output(process) == ("[1, 2, 3, 4, 5]\n", "")


@pytest.mark.parametrize(
    ("ending", "has_kernel_help"),
    [
        ("SIGINT", True),
        pytest.param("SIGTERM", True, marks=pytest.mark.slow),
        pytest.param("SIGKILL", True, marks=pytest.mark.slow),
        pytest.param("SIGKILL", False, marks=pytest.mark.slow),
    ],
)
def test_busy_workers_end_with_their_parent(script, ending, has_kernel_help, monkeypatch, tmp_path):
    if not has_kernel_help:  # As on other platforms, only the end of file tells them.
        (tmp_path / "sitecustomize.py").write_text(
            "import ctypes\nctypes.CDLL.prctl = lambda *_: -1\n"
        )
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    has_kernel_help &= sys.platform == "linux"
    process = script(f"""
        def work(job):
            if in_worker():
                os.write(1, b"busy\\n")
                # PyDLL keeps the interpreter's lock, as a solver may.
                (ctypes.PyDLL if {has_kernel_help} else ctypes.CDLL)(None).sleep(600)
        try:
            list(in_processes(3, work, iter(range(3))))
        except KeyboardInterrupt:
            print("stopped")
    """)
    assert [process.stdout.readline() for _ in range(2)] == ["busy\n"] * 2
    send = os.killpg if ending == "SIGINT" else os.kill  # Ctrl-C goes to the whole group.
    send(process.pid, getattr(signal, ending))
    assert output(process) == ("stopped\n" if ending == "SIGINT" else "", "")


def test_lambdas_work_and_nothing_is_left_running(script):
    process = script("""
        import multiprocessing
        before = threading.active_count()
        print(sorted(in_processes(2, lambda job: 2 * job(), (lambda n=n: n for n in range(4)))))
        abandoned = in_processes(2, abs, iter(range(99)))
        next(abandoned)
        abandoned.close()
        print(threading.active_count() - before, multiprocessing.active_children())
    """)
    assert output(process) == ("[0, 2, 4, 6]\n0 []\n", "")


def test_two_workers_give_the_same_table(items):
    table = items[:120]  # Two chunks.
    shared = invopt.solve_table(table, workers=2)
    pd.testing.assert_frame_equal(shared, invopt.solve_table(table), check_exact=True)


def test_errors_of_the_work_and_of_the_jobs_reach_the_caller():
    with pytest.raises(ValueError, match="brie"):
        list(in_processes(2, int, iter(["1", "brie"])))
    with pytest.raises(ValueError, match="feta"):
        list(in_processes(2, abs, map(int, ["1", "2", "3", "feta"])))


@pytest.mark.slow
def test_a_cluster_gives_the_same_table(items, client, cli):
    local = invopt.solve_table(items)
    pd.testing.assert_frame_equal(invopt.solve_table(items, client=client), local, check_exact=True)
    items.to_csv("items.csv", index=False)
    run = cli("solve", "items.csv", "--scheduler", client.scheduler.address, "-o", "plan.parquet")
    assert run.status == 1
    pd.testing.assert_series_equal(pd.read_parquet("plan.parquet")["objective"], local["objective"])


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_loses_no_row(items, client, monkeypatch, tmp_path):
    monkeypatch.setattr(rows, "_LARGEST_CHUNK", 50)
    items = items[:200]  # Two chunks for each worker.
    parent, marker = os.getpid(), tmp_path / "killed"

    def kills_one_worker(block):
        assert os.getpid() != parent
        if not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block.price >= 0

    remote = invopt.solve_table(items, client=client, constraints={"rule": kills_one_worker})
    assert marker.exists()
    pd.testing.assert_frame_equal(
        remote, invopt.solve_table(items, constraints={"rule": "price >= 0"})
    )


def test_an_unreachable_scheduler_is_a_fault_of_the_call(items, cli):
    items[:3].to_csv("items.csv", index=False)
    run = cli("solve", "items.csv", "--scheduler", "nonsense://127.0.0.1:1", "-o", "plan.csv")
    assert (run.status, list(Path().iterdir())) == (2, [Path("items.csv")])
    assert "cannot reach" in run.err


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["1", "2"])
def test_resume_goes_on_after_ctrl_c(items, cli, workers):
    items = items[:300]  # Six chunks, so that some are left when the first is kept.
    items.to_csv("items.csv", index=False)
    arguments = ["solve", "items.csv", "--verify", "--workers", workers, "-o", "plan.csv"]
    process = subprocess.Popen(
        [sys.executable, "-m", "invopt", *arguments], stderr=subprocess.PIPE, text=True
    )
    journal = Path("plan.csv.partial")
    while process.poll() is None and not (journal.exists() and journal.stat().st_size > 1000):
        time.sleep(0.02)
    process.send_signal(signal.SIGINT)
    message = process.communicate()[1]
    assert process.returncode == 130
    assert "--resume" in message
    assert "Traceback" not in message
    assert not Path("plan.csv").exists()
    kept = journal.read_text().count("\n") - 1
    assert 0 < kept < len(items)

    with journal.open("a") as file:
        file.write('299 {"format": 1, "na')
    assert f"after {kept} rows" in cli(*arguments, "--resume").err
    assert not journal.exists()
    resumed, whole = pd.read_csv("plan.csv"), invopt.solve_table(items)
    pd.testing.assert_frame_equal(resumed[["status", "objective"]], whole[["status", "objective"]])


def test_rows_kept_for_another_input_are_not_used(items, cli):
    items[:3].to_csv("items.csv", index=False)
    Path("plan.csv.partial").write_text(
        '0123\n0 {"name": "", "formulation": "x", "status": "failed"}\n'
    )
    run = cli("solve", "items.csv", "-o", "plan.csv", "--resume")
    assert run.status == 0
    assert "after 0 rows" in run.err
