"""Reorder rules on a published benchmark, against the exact cost of their Markov chains."""

from common import report

# isort: split
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

import invopt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "generators"))
from plain_rules import BENCHMARK, exact_cost


def percent_above(parameters, least):
    rule = invopt.reorder_rule(invopt.Instance("dated", parameters))
    return 100 * (exact_cost(parameters, rule.order) / least - 1)


gaps = [percent_above(*setting) for setting in BENCHMARK]
report("24 settings: percent above the least cost, on average", np.mean(gaps), 0.3, at_most=True)
report("  at worst", max(gaps), 1, at_most=True)
with patch("invopt.daily.rules.exact.exact_table", return_value=None):
    gaps = [percent_above(*setting) for setting in BENCHMARK]
report("  the tuned rule, on average", np.mean(gaps), 0.3, at_most=True)
report("  the tuned rule, at worst", max(gaps), 1, at_most=True)
