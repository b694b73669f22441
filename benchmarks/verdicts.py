"""A seeded sweep of ordinary items for wrong verdicts. Usage: verdicts.py [ITEMS]"""

import random
import sys
from collections import Counter
from pathlib import Path

from common import report

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from ordinary_items import items, wrong_verdicts

count, draw = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000, random.Random(0)
results, wrong = wrong_verdicts(items(draw, count), draw)
for result, fault in wrong:
    print(result.instance, fault, result.message, sep="\n  ")
counts = ", ".join(f"{n:,} {status}" for status, n in Counter(r.status for r in results).items())
report(f"{counts}: wrong verdicts", len(wrong), 0, at_most=True)
