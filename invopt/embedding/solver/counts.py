"""Moves the numbers of cycles that a block offers, where its host wants others."""

from __future__ import annotations

from collections.abc import Sequence

from invopt.embedding.solver.statement import Member

_FAR, _MOST = 8, 256
"""Without a plan, counts are tried up to this many times the usual, but to no more than this."""


def is_movable(member: Member) -> bool:
    if not member.about.are_counts_open or not member.block.case.active:
        return False
    return not any(each.holder.indicator_var.fixed for each in member.about.choices)


def spread(counts: Sequence[int]) -> list[int]:
    """From 1 to far above these, in doublings."""
    most = max(min(_FAR * counts[-1], _MOST), 2 * counts[-1])
    return sorted({max(most >> halvings, 1) for halvings in range(most.bit_length())})


def closer(counts: Sequence[int], best: int, width: int) -> list[int] | None:
    """Counts near the best, and towards the next on offer. None if all within `width` were."""
    if all(count in counts for count in range(max(best - width, 1), best + width + 1)):
        return None
    below = max((count for count in counts if count < best), default=0)
    above = min((count for count in counts if count > best), default=2 * best + 4)
    thirds = (round(best + (end - best) * k / 3) for end in (below, above) for k in (1, 2))
    return sorted({*range(max(best - width, 1), best + width + 1), *thirds} - {0})
