"""A seeded sweep of ordinary items for wrong verdicts. Usage: verdicts.py [ITEMS]"""

import random
import sys
from collections import Counter
from pathlib import Path

from common import report

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "generators"))
from ordinary_items import items, wrong_verdicts

count, draw = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000, random.Random(0)
# Items with the same parameters share their compiled models, so they go together.
every = sorted(items(draw, count), key=lambda item: sorted(item.parameters))
statuses, faults = Counter(), 0
for first in range(0, count, 250):
    results, wrong = wrong_verdicts(every[first : first + 250], draw)
    statuses.update(result.status for result in results)
    faults += len(wrong)
    for result, fault in wrong:
        print(dict(result.instance.parameters), fault, result.message, sep="\n  ", flush=True)
    print(f"{statuses.total():,} items", end="\r", file=sys.stderr)
for status, number in statuses.most_common():
    report(f"ordinary items that are {status}", number)
report("  failed, or contradicted by a sampled policy", faults, 0, at_most=True)
