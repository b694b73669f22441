"""Seeded hosts of 7 to 10 coupled blocks against full enumeration. Usage: host_search.py [HOSTS]"""

from common import report

# isort: split
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from random_hosts import searched_and_enumerated

count, worst = int(sys.argv[1]) if len(sys.argv) > 1 else 30, 0.0
for seed in range(count):
    searched, enumerated = searched_and_enumerated(seed)
    worst = max(worst, difference := abs(searched / enumerated - 1))
    if difference > 1e-7:
        print(f"seed {seed}: {searched} where enumeration gives {enumerated}", flush=True)
report(f"{count} hosts: the largest difference from enumeration", worst, 1e-7, at_most=True)
