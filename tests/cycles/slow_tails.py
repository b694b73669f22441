"""Keeps the start of a long parametrisation in `make test`, and leaves the rest to the slow run."""

import pytest


def slow_after(count, cases):
    """The cases, with all but the first `count` marked slow. A tuple holds several arguments."""
    cases = [each if isinstance(each, tuple) else (each,) for each in cases]
    return [
        pytest.param(*each, marks=pytest.mark.slow if place >= count else ())
        for place, each in enumerate(cases)
    ]
