"""The whole command on long CSV files: time, memory, and two workers."""

import resource
import tempfile
from pathlib import Path

from common import catalogue, python, report, timed, warm_up

import invopt

with tempfile.TemporaryDirectory() as folder:
    source, target = Path(folder, "items.csv"), Path(folder, "plan.csv")
    items = catalogue("delayed_decay", 100_000)
    items.to_csv(source, index=False)
    command = ["-m", "invopt", "solve", source, "-o", target]
    alone, _ = timed(python, *command)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    paired, _ = timed(python, *command, "--workers", "2")

report("invopt solve, 100,000 rows from CSV to CSV: seconds", alone)
report("  peak memory in GB", peak, 1, at_most=True)
report("  times as fast with two workers", alone / paired)

warm_up()
short, _ = timed(invopt.solve_table, items[:10_000])
long, _ = timed(invopt.solve_table, items)
paired, _ = timed(invopt.solve_table, items, workers=2)
report("solve_table, 100,000 items: times as slow as 10,000", long / short, 11, at_most=True)
report("  times as fast with two workers, their start included", long / paired, 1.7)
