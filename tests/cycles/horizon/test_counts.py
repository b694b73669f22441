"""The stride over the number of orders, on objectives that need no solver."""

import math

import pytest

from invopt.cycles.horizon.counts import stride_search
from invopt.cycles.nlp.local_solves import in_lockstep


def stride(start, best, *, fewest=1, most=2000, doubling=True):
    """Where it ends on a lot size's cost curve, and the counts that it tries."""
    tried = []

    def improves(here, there):
        (is_better,) = yield [(here, there)]
        return is_better

    def compare(pairs):
        tried.extend(there for _, there in pairs)
        return [there + best**2 / there < here + best**2 / here for here, there in pairs]

    (end,) = in_lockstep([stride_search(start, fewest, most, improves, doubling=doubling)], compare)
    return end, tried


@pytest.mark.parametrize(("start", "best"), [(1, 1), (1, 777), (1500, 3), (40, 41), (2000, 1999)])
def test_a_doubling_stride_finds_the_best_count_in_logarithmic_time(start, best):
    end, tried = stride(start, best)
    assert end == best
    # Each length of stride is tried once while it doubles, and up to four times after that.
    assert len(tried) <= 5 * math.log2(abs(best - start) + 2) + 2


def test_without_doubling_it_tries_only_the_next_count():
    assert stride(10, 7, doubling=False) == (7, [11, 9, 8, 7, 6, 8])


@pytest.mark.parametrize(("best", "end"), [(2, 5), (90, 20)])
def test_it_keeps_to_the_allowed_range(best, end):
    found, tried = stride(10, best, fewest=5, most=20)
    assert found == end
    assert min(tried) >= 5 and max(tried) <= 20
