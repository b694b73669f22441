"""Clean tables against an earlier revision. Usage: released.py REVISION"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from common import catalogue, report, timed

ROOT = Path(__file__).parent.parent
PACKAGES = {
    "invopt": "invopt",
    "formulations": "invopt_formulations",
    "instances": "invopt_instances",
}
IN_PYTHON = """
import sys, time, invopt, pandas
items = pandas.read_csv(sys.argv[1])
invopt.solve_table(items[:3].assign(formulation="general"))
start = time.perf_counter()
invopt.solve_table(items)
print(time.perf_counter() - start)
"""


def run(packages, *arguments):
    environment = os.environ | {"PYTHONPATH": str(packages)}
    command = [sys.executable, "-P", *map(str, arguments)]
    return subprocess.run(command, env=environment, check=True, capture_output=True).stdout


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    archive = subprocess.check_output(["git", "archive", sys.argv[1], *PACKAGES], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    for source, package in PACKAGES.items():
        (folder / source).rename(folder / package)
    # It must find only its own formulations, so it gets a record that hides the installed one.
    project = subprocess.check_output(["git", "show", f"{sys.argv[1]}:pyproject.toml"], cwd=ROOT)
    points = tomllib.loads(project.decode())["project"]["entry-points"]["invopt.formulations"]
    (record := folder / "invopt_inventory-0.dist-info").mkdir()
    (record / "METADATA").write_text("Name: invopt-inventory\nVersion: 0\n")
    lines = ["[invopt.formulations]", *map(" = ".join, points.items())]
    (record / "entry_points.txt").write_text("\n".join(lines))
    items = folder / "items.csv"
    catalogue("delayed_decay", 10_000).to_csv(items, index=False)
    command = ("-m", "invopt", "solve", items, "-o", folder / "plan.csv")
    # Taking turns spreads a busy spell over both.
    rounds = [
        [
            (timed(run, each, *command)[0], float(run(each, "-c", IN_PYTHON, items)))
            for each in ("", folder)
        ]
        for _ in range(5)
    ]

for place, what in enumerate(("invopt solve, CSV to CSV", "solve_table")):
    now, before = (min(each[side][place] for each in rounds) for side in (0, 1))
    report(f"{what}, 10,000 rows: times as slow as {sys.argv[1]}", now / before, 1.1, at_most=True)
