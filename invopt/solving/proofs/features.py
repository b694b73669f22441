"""Bumps and steep slopes of a typed law that lie between the nodes, and so escape a proof.

A sampled policy shows one only if its decisions make the bump matter. So each part of a formula is
judged here by its shape alone, whatever it is multiplied by.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from invopt.modelling.expressions import evaluate, names_in, parse_formula
from invopt.modelling.item_laws import with_decisions
from invopt.modelling.laws.formulas import TIMES, is_root_like
from invopt.modelling.quadrature import LEVELS
from invopt.numerics import MINOR, TINY, Array
from invopt.solving.proofs.claims import Claim

_DENSE = (8, 256)
_CYCLES = 24
_BUMP_MISSED, _SLOPE_MISSED = 1e-4, 1e-2
"""Errors in the integral of a part that rises and falls, and of one that only does either."""


@cache
def _rule(nodes: int, panels: int) -> tuple[Array, Array]:
    roots, weights = legendre.leggauss(nodes)
    shares = (np.arange(panels)[:, None] + (roots + 1) / 2) / panels
    return shares.ravel(), np.tile(weights, panels) / (2 * panels)


@cache
def _curved_parts(text: str) -> list[ast.expr]:
    """Those that a bump can come from: functions, powers and quotients of a time."""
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
    """An exponential is scaled to its peak, since it may underflow at other decisions."""
    exponent = _exponent_of(part)
    found = evaluate(exponent or part, values.__getitem__, np.float64)
    return np.asarray(np.exp(found - found.max(1, keepdims=True)) if exponent else found)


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
    return float(
        max(cycles[first - 1, 0] if first else 0, min(cycles[first, 0], claim.cycle * 1.001))
    )
