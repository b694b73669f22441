"""How far a proof about the quadrature model holds for the exact integrals.

Two tests shorten a claim's range, or raise its level of quadrature:

1. `end_where_levels_part` compares the model with the next finer one at sampled policies.
2. `first_missed` looks for bumps in a typed law that fall between the nodes. A sampled policy shows
   a bump only if its decisions make it matter, so each part of a formula is judged by its shape
   alone, whatever it is multiplied by.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from invopt.cycles.nlp.compilation import compiled
from invopt.cycles.nlp.starts import relative_excess
from invopt.cycles.nlp.trials import Report
from invopt.cycles.proofs.claims import Claim, Lead, Region, regions_of
from invopt.modelling.expressions import evaluate, names_in, parse_formula
from invopt.modelling.item_laws import with_decisions
from invopt.modelling.laws.formulas import TIMES, is_root_like
from invopt.modelling.quadrature import LEVELS, level_to_compare
from invopt.numerics import CLEARLY, MINOR, TINY, Array

_SAMPLES = 144
"""Policies of each case at which two levels are compared."""
_DENSE = (8, 256)
"""The nodes per panel, and the panels, of the rule that stands for the exact integral."""
_CYCLES = 24
"""Cycle lengths at which the parts of a typed law are integrated."""
_BUMP_MISSED, _SLOPE_MISSED = 1e-4, 1e-2
"""Errors in the integral of a part that rises and falls, and of one that only does either."""


def trusted_regions(claims: Sequence[Claim]) -> list[Region]:
    """The claims' regions, after giving each claim its level and the range where that holds."""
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
    skew = np.resize([1, 4, 40], (_SAMPLES, 1))
    parts = (chances / chances.max(1, keepdims=True, initial=0)) ** skew
    parts *= durations
    parts *= np.linspace(0.03, 1, _SAMPLES)[:, None] / (parts.sum(1, keepdims=True) + TINY)
    points = np.clip(np.where(durations, high * parts, others), low, high)
    owners = np.arange(len(points)).repeat(_SAMPLES)
    return owners, points.reshape(len(owners), -1)


def end_where_levels_part(region: Region, owners: Array, points: Array) -> None:
    """End each range before the shortest of these policies at which a finer quadrature disagrees.

    A policy that is far worse than the best, or far from feasible, may be known less exactly. One
    that seems better than the best becomes a lead.
    """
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
        lead = Lead(float(least[place]), case.case, region.branch_bounds[owners[place]], start)
        region.claims[owners[place]].leads.append(lead)


def first_missed(claim: Claim) -> float:
    """The shortest cycle in the claim's range at which its nodes miss a bump; else infinite."""
    item = claim.search.item
    laws = item.structure.formulation.own.laws
    if not (parts := [(*law, part) for law in laws for part in _curved_parts(law[1])]):
        return math.inf
    cycles = np.geomspace(MINOR * claim.cycle, claim.longest, _CYCLES)
    cycles = np.union1d(cycles, claim.cycle)[:, None]
    (dense, dense_weights), (own, own_weights) = _rule(*_DENSE), _rule(*LEVELS[claim.level])
    is_missed = np.zeros(len(cycles), bool)
    for kind, text, part in parts:
        end = min(item.numbers[f"scale.{each}_ends"] for each in (kind, "demand"))
        times = np.minimum(cycles, end) * np.append(dense, own)
        # The model crowds its nodes towards a root, which these even ones cannot stand for.
        of_slope = math.inf if is_root_like(text) and not _exponent_of(part) else _SLOPE_MISSED
        for known in _settings(claim, part):
            with np.errstate(all="ignore"):
                shape = _shape(part, known | dict.fromkeys(TIMES, times) | {"cycle_length": cycles})
                exact, found = np.split(shape, [len(dense)], 1)
                error = np.abs(exact @ dense_weights - found @ own_weights)
                error /= np.abs(exact) @ dense_weights + TINY
                is_bump = (np.diff(exact) > 0).any(1) & (np.diff(exact) < 0).any(1)
            is_missed |= error > np.where(is_bump, _BUMP_MISSED, of_slope)
    if not is_missed.any():
        return math.inf
    # The bump lies somewhere after the last cycle that passed.
    first = int(is_missed.argmax())
    passed = cycles[first - 1, 0] if first else 0
    return float(max(passed, min(cycles[first, 0], claim.cycle * 1.001)))


@cache
def _rule(nodes: int, panels: int) -> tuple[Array, Array]:
    """The nodes and weights of a composite Gauss–Legendre rule on [0, 1]."""
    roots, weights = legendre.leggauss(nodes)
    shares = (np.arange(panels)[:, None] + (roots + 1) / 2) / panels
    return shares.ravel(), np.tile(weights, panels) / (2 * panels)


@cache
def _curved_parts(text: str) -> list[ast.expr]:
    """The parts of a formula that can make a bump: functions, powers and quotients of a time."""
    return [
        node
        for node in ast.walk(parse_formula(text))
        if isinstance(node, ast.Call)
        or (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.Div))
        if TIMES.intersection(names_in(node))
    ]


def _settings(claim: Claim, part: ast.expr) -> Iterator[dict[str, float]]:
    """The best policy's decisions, and others if the part depends on any."""
    item, best = claim.search.item, {"price": claim.search.item.numbers["scale.price"]}
    best |= claim.winner.quantities() if claim.winner else {}
    own = item.structure.formulation.own
    others = own.extremes if own.decided.intersection(names_in(part)) else []
    for point in [own.middle | best, *others]:
        known = with_decisions(item.structure, item.numbers, point)
        yield {"pi": math.pi, **item.structure.formulation.defaults, **best, **known}


def _exponent_of(part: ast.expr) -> ast.expr | None:
    match part:
        case ast.Call(ast.Name("exp"), [exponent]):
            return exponent
    return None


def _shape(part: ast.expr, values: dict[str, Any]) -> Array:
    """A part's values. An exponential is scaled to its peak, as it may otherwise underflow."""
    exponent = _exponent_of(part)
    found = evaluate(exponent or part, values.__getitem__, np.float64)
    return np.asarray(np.exp(found - found.max(1, keepdims=True)) if exponent else found)
