import gc
import os
import random
import sys
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from invopt.cli import main

# A dependency of stockpyl would otherwise import Sphinx whenever a test starts an interpreter.
os.environ["NO_SPHINX_JINJA2_COMPAT"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=10,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--repin", action="store_true", help="Rewrite the pinned outputs.")


def pytest_collection_finish():
    """What has been imported lives to the end, so the garbage collector need not scan it."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(params=range(10))
def draw(request):
    """Runs a test once for each of some fixed seeds."""
    return random.Random(request.param)


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["invopt", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run
