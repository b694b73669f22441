"""Runs many searches together, so that their requests can be served in bulk.

A search is a generator written for one item: it yields a list of requests, and is sent the list
of their answers.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

Request = TypeVar("Request")
Answer = TypeVar("Answer")
Outcome = TypeVar("Outcome")


def in_lockstep(
    searches: Sequence[Generator[list[Request], list[Answer], Outcome]],
    serve: Callable[[list[Request]], list[Answer]],
) -> list[Outcome]:
    outcomes: list[Any] = [None] * len(searches)
    replies: list[tuple[int, Any]] = [(place, None) for place in range(len(searches))]
    while replies:
        requests: list[Request] = []
        waiting = []
        for place, reply in replies:
            try:
                asked = searches[place].send(reply)
            except StopIteration as stop:
                outcomes[place] = stop.value
            else:
                waiting.append((place, len(requests), len(requests) + len(asked)))
                requests += asked
        answers = serve(requests) if requests else []
        replies = [(place, answers[first:last]) for place, first, last in waiting]
    return outcomes
