"""The proof is of the quadrature model, so its range ends where a finer one parts from that."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from invopt.modelling.quadrature import level_to_compare
from invopt.numerics import CLEARLY, TINY, Array
from invopt.solving.compilation import compiled
from invopt.solving.proofs.claims import Claim, Lead
from invopt.solving.proofs.features import first_missed
from invopt.solving.proofs.regions import Region, regions_of
from invopt.solving.starts import relative_excess
from invopt.solving.trials import Report

_SAMPLES = 144


def trusted_regions(claims: Sequence[Claim]) -> list[Region]:
    """Each claim gets the level that it needs, and the range that this can be trusted in."""
    unsettled = claims
    while unsettled:
        regions = regions_of(unsettled)
        for region in regions:
            end_where_levels_part(region, *_samples(region))
        for claim in unsettled:
            claim.doubt(first_missed(claim))
        is_all, unsettled = unsettled is claims, [each for each in unsettled if each.wants_finer]
        if is_all and not unsettled:
            return regions
        for claim in unsettled:
            claim.refine()
    return regions_of(claims)


def _samples(region: Region) -> tuple[Array, Array]:
    """Cycles of every length, each shared out among its phases at random."""
    draw, durations = np.random.default_rng(0), region.case.durations
    low, high, start = (each[:, None] for each in (region.low, region.high, region.start))
    chances = draw.random((_SAMPLES, len(durations)))
    is_narrow = high - low <= 100 * region.typical[:, None]
    others = np.where(is_narrow, low + (high - low) * chances, start * 4 ** (chances - 0.5))
    # Quadrature is at its worst where one phase takes nearly all of the cycle.
    parts = (chances / chances.max(1, keepdims=True, initial=0)) ** np.resize(
        [1, 4, 40], (_SAMPLES, 1)
    )
    parts *= durations
    parts *= np.linspace(0.03, 1, _SAMPLES)[:, None] / (parts.sum(1, keepdims=True) + TINY)
    points = np.clip(np.where(durations, high * parts, others), low, high)
    owners = np.arange(len(points)).repeat(_SAMPLES)
    return owners, points.reshape(len(owners), -1)


def end_where_levels_part(region: Region, owners: Array, points: Array) -> None:
    """A policy that is far worse than the best, or far from feasible, may be known less exactly."""
    case, inputs = region.case, region.inputs[owners]
    other = level_to_compare(case.level)
    coarse, fine = (
        Report(*each.report(points, inputs))
        for each in (case, compiled(case.structure, case.case, other))
    )
    with np.errstate(all="ignore"):
        value, size = fine.goal[:, 0], np.abs(fine.goal[:, 0]) + region.size[owners]
        excess = relative_excess(case, fine)
        shifts = np.abs(relative_excess(case, coarse) - excess)
        error = np.maximum(np.abs(coarse.goal[:, 0] - value) / size, shifts.max(1, initial=0))
        violation = np.fmax.reduce(excess[:, case.row_kinds != "fixed"], 1, initial=0)
        margin = np.fmax((value - region.column("bar")[owners]) / size, violation)
        is_ruled_out = (excess > 10 * shifts + CLEARLY)[:, ~case.is_equality].any(1)
        is_doubtful = ~(error <= CLEARLY + 0.1 * margin**2) & np.isfinite(value) & ~is_ruled_out
    cycles = coarse.quantities[:, case.structure.quantities.index("cycle_length")]
    for owner, cycle in zip(
        owners[is_doubtful].tolist(), cycles[is_doubtful].tolist(), strict=True
    ):
        region.claims[owner].doubt(cycle)
    least = np.fmin(coarse.goal[:, 0], value)
    for place in np.flatnonzero(is_doubtful & (least < region.column("bar")[owners])).tolist():
        start = tuple(zip(case.variable_names, points[place].tolist(), strict=True))
        lead = Lead(float(least[place]), case.case, region.pins[owners[place]], start)
        region.claims[owners[place]].leads.append(lead)
