"""Runs programs as a user does: in a folder of their own, with the copy that pip installed.

INVOPT_TEST_ENV names the virtual environment that holds the copy. Without it, that is the tests' own.
"""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = next(each for each in Path(__file__).parents if (each / "pyproject.toml").exists())
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
SOURCES = PYPROJECT["tool"]["setuptools"]["package-dir"]
ENVIRONMENT = os.environ.get("INVOPT_TEST_ENV")
PROGRAMS = Path(ENVIRONMENT, "bin") if ENVIRONMENT else Path(sys.executable).parent


def run(command, folder, **variables):
    """What a command prints. It must succeed."""
    path = os.pathsep.join([str(PROGRAMS), os.environ["PATH"]])
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"PATH": path, "PYTHONPATH": "", "PYTHONUTF8": "1", **variables},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def run_shell(code, folder):
    return run(["bash", "-ec", code], folder)


def run_python(code, folder, **variables):
    (folder / "snippet.py").write_text(code, encoding="utf-8")
    return run([PROGRAMS / "python", "snippet.py"], folder, **variables)


def files_in(folder):
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path.as_posix() for path in files if "__pycache__" not in path.parts}
