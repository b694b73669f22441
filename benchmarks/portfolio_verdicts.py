"""200 seeded small portfolios: none may fail, and no sampled plan may contradict a verdict."""

from common import report

# isort: split
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from random_portfolios import fault_of

statuses, faults = Counter(), 0
for seed in range(*map(int, sys.argv[1:] or [200])):
    status, fault = fault_of(seed)
    statuses[status] += 1
    if fault:
        faults += 1
        print(f"seed {seed}: {status}: {fault}", flush=True)
for status, count in statuses.most_common():
    report(f"small portfolios that are {status}", count)
report("  failed, or contradicted by a sampled plan", faults, 0, at_most=True)
