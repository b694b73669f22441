"""Runs the manual. Run as a script, it rewrites the tables that come from declarations.

A block whose first line is a file's name is saved. `sh` and `python` blocks are run in order, and
each line of a `text` block must be in the output of the block before it. `console` blocks install
the package: CI and test_packaging.py run those.

Where a process can fork, a page's `invopt` commands and snippets run in forks of one process that
has imported the libraries, which saves seconds on each. A real bash still runs the `sh` blocks.
"""

import inspect
import json
import multiprocessing
import os
import re
import runpy
import socket
import subprocess
import sys
import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

import invopt
from invopt.modelling.formulation import find_formulation
from invopt.reports import description

ROOT = Path(__file__).parent.parent
INSTALLED = Path(sys.executable).parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
GENERATED = re.compile(r"(<!-- (\w+): (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)

PRELOADED = [
    *(["cyipopt"] if find_spec("cyipopt") else []),
    "pandas",
    "matplotlib.figure",
    "invopt.embedding.plugin",
    "invopt.reports.pages",
    "invopt.cli.actions",
]
# It stands in for `invopt` and `python`, and hands its arguments and streams to the server.
STAND_IN = """
import json, os, socket, sys
with socket.socket(socket.AF_UNIX) as server:
    server.connect(os.path.join(os.path.dirname(sys.argv[0]), "socket"))
    socket.send_fds(server, [b"."], [0, 1, 2])
    server.sendall(json.dumps([sys.argv, os.getcwd(), dict(os.environ)]).encode() + b"\\n")
    sys.exit(int(server.makefile().read()))
"""


def run_request(connection):
    """Become the program that a stand-in was called as."""
    for stream, theirs in enumerate(socket.recv_fds(connection, 1, 3)[1]):
        os.dup2(theirs, stream)
        os.close(theirs)
    (program, *arguments), folder, variables = json.loads(connection.makefile().readline())
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    sys.stdin, sys.stdout, sys.stderr = (
        open(stream, mode, buffering=1, encoding="utf-8", closefd=False)  # noqa: SIM115
        for stream, mode in enumerate("rww")
    )
    if Path(program).name == "invopt":
        sys.argv = [program, *arguments]
        runpy.run_module("invopt", run_name="__main__")
    else:
        sys.argv = arguments
        sys.path.insert(0, folder)
        runpy.run_path(str(Path(arguments[0]).resolve()), run_name="__main__")


def forked(target, connection):
    process = multiprocessing.get_context("fork").Process(target=target, args=[connection])
    process.start()
    return process


def answer(connection):
    program = forked(run_request, connection)
    program.join()
    connection.sendall(b"%d" % program.exitcode)


def serve(listener):
    """Requests run side by side, as in a pipeline, and none sees what another has left."""
    for module in PRELOADED:
        import_module(module)
    while True:
        with listener.accept()[0] as connection:
            forked(answer, connection)


@pytest.fixture(scope="module")
def programs():
    """The folder with the `invopt` and `python` that the pages run."""
    if sys.platform != "linux":  # Elsewhere, the numerical libraries may not survive a fork.
        yield INSTALLED
        return
    # A socket's path must be short, which pytest's own folders are not.
    with tempfile.TemporaryDirectory() as name, socket.socket(socket.AF_UNIX) as listener:
        folder = Path(name)
        for program in (folder / "invopt", folder / "python"):
            program.write_text(f"#!{sys.executable} -IS{STAND_IN}")
            program.chmod(0o700)
        listener.bind(str(folder / "socket"))
        listener.listen()
        # This process has threads and the other tests' state, so the server is a fresh one.
        server = multiprocessing.get_context("spawn").Process(target=serve, args=[listener])
        server.start()
        listener.close()  # If the server dies, a stand-in now fails and does not wait.
        yield folder
        server.kill()
        server.join()


def run(command, folder, programs=INSTALLED, **variables):
    path = os.pathsep.join([str(programs), str(INSTALLED), os.environ["PATH"]])
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"PATH": path, "PYTHONUTF8": "1", **variables},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def follow(page, folder, programs=INSTALLED):
    script = output = ""
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language in ("sh", "python", "toml", "text", "console")
        if name := re.match(r"# (\w+\.\w+)\n", code):
            (folder / name[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            output = run(["bash", "-ec", code], folder, programs)
        elif language == "python":
            script += code
            (folder / "snippet.py").write_text(script, encoding="utf-8")
            output = run([programs / "python", "snippet.py"], folder)
        elif language == "text":
            printed = [line.split() for line in output.splitlines()]
            assert all(line.split() in printed for line in code.splitlines()), output


@every_page
def test_every_command_and_snippet_runs(page, tmp_path, programs):
    # The README keeps to the installed command, so that a real start is tested too.
    follow(page, tmp_path, INSTALLED if page.name == "README.md" else programs)


def with_current_tables(text):
    def table(match):
        grid = getattr(description, match[2])(find_formulation(match[3]))
        rows = [grid.header, ["---"] * len(grid.header)]
        rows += [(f"`{name}`", *rest) for name, *rest in grid.rows]
        return match[1] + "".join(f"| {' | '.join(row)} |\n" for row in rows) + match[4]

    return GENERATED.sub(table, text)


@every_page
def test_tables_are_current_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert text == with_current_tables(text)
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall("^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
            ]


def test_the_reference_has_every_public_name_and_argument():
    text = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in invopt.__all__:
        assert f"`{name}" in text
        if listed := re.search(rf"`{name}\((.*?)\)`", text):
            arguments = re.findall(r"(?:^|, )\**([a-z_]+)", listed[1])
            assert arguments == list(inspect.signature(getattr(invopt, name)).parameters)


def test_a_formulation_can_be_added_as_the_manual_says(tmp_path):
    page = ROOT / "docs/architecture.md"
    follow(page, tmp_path)
    entry = re.search('^lot_size = "(.*)"', page.read_text(encoding="utf-8"), re.M)[1]
    (metadata := tmp_path / "lot_size-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: lot_size\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[invopt.formulations]\nlot_size = {entry}\n")
    parameters = {"demand_rate": 100, "decay_rate": 0.1, "spoilage_cost": 3, "order_cost": 9}
    code = f"from invopt import *; print(solve(Instance('lot_size', {parameters})).objective)"
    objective = float(run([sys.executable, "-c", code], tmp_path, PYTHONPATH=str(tmp_path)))
    assert objective == pytest.approx(
        invopt.solve(invopt.Instance("general", parameters)).objective
    )


if __name__ == "__main__":
    for each in PAGES:
        each.write_text(with_current_tables(each.read_text(encoding="utf-8")), encoding="utf-8")
