"""A Dask client may close, and its scheduler die, at any moment. The rest is then done here."""

import json
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import invopt
from invopt.bulk import cluster
from invopt.bulk.cluster import on_cluster

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
IN_THREADS = {"n_workers": 1, "threads_per_worker": 1, "processes": False, **LOOPBACK}
ITEMS = pd.DataFrame({"demand_rate": range(50, 350), "order_cost": 5, "holding_cost": 0.5})
STORE = 'formulation = "dated"\n' + "".join(
    f'[[items]]\nname = "Loaf {n}"\n'
    f"parameters = {{demand = [4, {n}, 7], shelf_life = 2, unit_cost = 1, order_cost = 3}}\n"
    for n in range(1, 4)
)


def in_time(run):
    """A hang fails the test, and does not stop the suite."""
    answer = Future()

    def call():
        try:
            answer.set_result(run())
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return answer.result(timeout=120)


def after_submit(client, count, mishap):
    submit, sent = client.submit, []

    def counting(*arguments, **keywords):
        sent.append(submit(*arguments, **keywords))
        if len(sent) == count:
            mishap()
        return sent[-1]

    client.submit = counting
    return sent


@pytest.mark.parametrize(
    "jobs_sent",
    [pytest.param(0, marks=pytest.mark.slow), 1, pytest.param(2, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("kind", ["table", "store"])
def test_a_closed_client_changes_no_result(kind, jobs_sent, tmp_path, caplog):
    (tmp_path / "store.toml").write_text(STORE)

    def solve(client):
        if kind == "table":
            return invopt.solve_table(ITEMS, client=client).to_csv()
        return invopt.solve(invopt.load(tmp_path / "store.toml"), client=client, time_limit=600)

    client = Client(**IN_THREADS)
    sent = after_submit(client, jobs_sent, client.close)
    if not jobs_sent:
        client.close()
    assert in_time(lambda: solve(client)) == solve(None)
    assert (len(sent), client.status) == (jobs_sent, "closed")
    assert "the rest is solved here" in caplog.text


@pytest.mark.parametrize("closing", ["client", "cluster"])
def test_the_wait_for_an_answer_ends_with_the_cluster(closing):
    with LocalCluster(**IN_THREADS | {"n_workers": 0}) as local, Client(local) as client:
        closer = threading.Timer(0.3, (client if closing == "client" else local).close)
        after_submit(client, 4, closer.start)
        assert in_time(lambda: sorted(on_cluster(client, abs, iter(range(9))))) == [*range(9)]
        closer.join()


@pytest.mark.parametrize("taken", [1, 6])
@pytest.mark.parametrize("is_abandoned", [False, True])
def test_a_client_may_close_between_answers_and_after_the_last(taken, is_abandoned):
    with Client(**IN_THREADS) as client:
        answers = on_cluster(client, abs, iter(range(6)))
        first = [next(answers) for _ in range(taken)]
    if is_abandoned:
        in_time(answers.close)
    rest = in_time(lambda: list(answers))
    assert len({*first, *rest}) == len(first + rest) == (taken if is_abandoned else 6)


def test_a_healthy_cluster_does_all_the_work_and_keeps_none(monkeypatch):
    monkeypatch.setattr(cluster, "_QUIET_SECONDS", 0.01)

    def thread_name(_):
        time.sleep(0.15)
        return threading.current_thread().name

    def wait_until_empty():
        while client.cluster.scheduler.tasks:
            time.sleep(0.01)

    with Client(**IN_THREADS) as client:
        answers = on_cluster(client, thread_name, iter(range(99)))
        assert all("Dask" in next(answers) for _ in range(5))
        answers.close()
        in_time(wait_until_empty)


@pytest.fixture
def scheduler(tmp_path):
    """A process with no workers, so that no job ever ends there."""
    file = tmp_path / "scheduler.json"
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--scheduler-file", file]
    command += ["--host", "127.0.0.1", "--port", "0", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not (file.exists() and file.read_text().endswith("}")):
            assert process.poll() is None
            time.sleep(0.05)
        yield process, json.loads(file.read_text())["address"]
        process.kill()


@pytest.mark.slow
def test_a_silent_scheduler_is_given_up(scheduler, monkeypatch):
    process, address = scheduler

    def freeze():
        process.send_signal(signal.SIGSTOP)
        monkeypatch.setattr(cluster, "_REPLY_SECONDS", 0.2)

    monkeypatch.setattr(cluster, "_QUIET_SECONDS", 0.2)
    with Client(address) as client:
        after_submit(client, 2, freeze)
        assert in_time(lambda: sorted(on_cluster(client, abs, iter(range(9))))) == [*range(9)]
        process.send_signal(signal.SIGCONT)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_the_command_outlives_its_scheduler(scheduler, cli, monkeypatch, ending):
    process, address = scheduler
    submit = Client.submit

    def submit_and_end(*arguments, **keywords):
        future = submit(*arguments, **keywords)
        process.send_signal(ending)
        return future

    monkeypatch.setattr(Client, "submit", submit_and_end)
    ITEMS.to_csv("items.csv", index=False)
    assert cli("solve", "items.csv", "--scheduler", address, "-o", "plan.csv").status == 0
    assert cli("solve", "items.csv", "-o", "local.csv").status == 0
    assert Path("plan.csv").read_text() == Path("local.csv").read_text()
