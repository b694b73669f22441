"""Processor time against an earlier revision. Usage: released.py REVISION [WORKLOAD ...]"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from common import report
from workloads import WORKLOADS

ROOT = Path(__file__).parent.parent
PACKAGES = {
    "invopt": "invopt",
    "formulations": "invopt_formulations",
    "instances": "invopt_instances",
}
ROUNDS = 3


def seconds(packages, workload, folder):
    environment = os.environ | {"PYTHONPATH": str(packages)}
    command = [sys.executable, "-P", Path(__file__).with_name("workloads.py"), workload, folder]
    return float(subprocess.check_output(command, env=environment))


def unpack(revision, folder):
    """So that the revision runs with this folder on the path."""
    archive = subprocess.check_output(["git", "archive", revision, *PACKAGES], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    for source, package in PACKAGES.items():
        (folder / source).rename(folder / package)
    # It must find only its own formulations, so it gets a record that hides the installed one.
    project = subprocess.check_output(["git", "show", f"{revision}:pyproject.toml"], cwd=ROOT)
    points = tomllib.loads(project.decode())["project"]["entry-points"]["invopt.formulations"]
    (record := folder / "invopt_inventory-0.dist-info").mkdir()
    (record / "METADATA").write_text("Name: invopt-inventory\nVersion: 0\n")
    lines = ["[invopt.formulations]", *map(" = ".join, points.items())]
    (record / "entry_points.txt").write_text("\n".join(lines))


def main(revision, *workloads):
    with tempfile.TemporaryDirectory() as name:
        unpack(revision, folder := Path(name))
        for workload in workloads or WORKLOADS:
            # Taking turns spreads a busy spell over both.
            rounds = [
                [seconds(each, workload, folder) for each in ("", folder)] for _ in range(ROUNDS)
            ]
            now, before = map(min, zip(*rounds, strict=True))
            what = f"{workload} ({now:.1f} s): times as slow as {revision}"
            report(what, now / before, 1.15, at_most=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
