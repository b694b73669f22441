"""The interval engine, on functions that have nothing to do with stock."""

import random

import casadi
import numpy as np
import pytest

from invopt.engines.intervals.bounding import bound
from invopt.engines.intervals.branch_and_bound import BoxSearch
from invopt.engines.intervals.enclosures import centre_and_radius, enclose
from invopt.engines.intervals.graph import Graph

X, P = casadi.SX.sym("x", 3), casadi.SX.sym("p", 2)
SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 12))]
OF_ONE = (
    casadi.exp, casadi.log, casadi.sqrt, casadi.sin, casadi.cos, casadi.fabs, lambda a: 1 / a,
    lambda a: -a, lambda a: a**2, lambda a: a**3, lambda a: a**2.5, lambda a: a ** -1.5,
    lambda a: a ** P[1], lambda a: a ** (P[1] - 5), lambda a: 0.3 * a - 1, lambda a: a / P[0],
)  # fmt: skip
OF_TWO = (
    casadi.plus, casadi.minus, casadi.times, casadi.times, casadi.rdivide,
    lambda a, b: a * casadi.fmax(X[0] * X[1], X[2]) + b, lambda a, b: a - b * casadi.fmin(X[0], X[1] ** 2),
    lambda a, b: casadi.if_else(X[0] * X[1] <= X[2], a, b),
    lambda a, b: casadi.fabs(a) ** casadi.sin(b),
)  # fmt: skip


def expression(draw, depth=4):
    if not depth or draw.random() < 0.1:
        return draw.choice([X[0], X[1], X[2], X[0], X[1], P[0], casadi.SX(1.7)])
    if draw.random() < 0.45:
        return draw.choice(OF_ONE)(expression(draw, depth - 1))
    return draw.choice(OF_TWO)(expression(draw, depth - 1), expression(draw, depth - 1))


def boxes_and_points(seed, count=60, each=12):
    draw = np.random.default_rng(seed)
    low = np.round(draw.uniform(-2, 3, (count, 3)), 1)
    high = low + 10 ** draw.uniform(-4, 0.5, (count, 3)) * (draw.random((count, 3)) < 0.9)
    shares = np.clip(draw.uniform(-0.2, 1.2, (each, count, 3)), 0, 1)
    inputs = np.column_stack([draw.uniform(-2, 2, count), draw.choice([2, 3, 0.5], count)])
    return low, high, inputs, np.clip(low + shares * (high - low), low, high)


def evaluated(results, points, inputs):
    function = casadi.Function("f", [X, P], [casadi.densify(casadi.vec(results))])
    return np.array([function.map(len(inputs))(each.T, inputs.T).full().T for each in points])


@pytest.mark.parametrize("seed", SEEDS)
def test_every_enclosure_holds_the_sampled_values_and_derivatives(seed):
    draw, known = random.Random(seed), 0
    rows = casadi.vertcat(*(expression(draw) for _ in range(25)))
    low, high, inputs, points = boxes_and_points(seed)
    graph = Graph(X, P, rows)
    found = enclose(graph, low, high, graph.known_numbers(inputs))
    gradients = casadi.vec(casadi.jacobian(rows, X).T)
    exact = [
        evaluated(e, points, inputs) for e in (rows, gradients, casadi.jacobian(gradients, X).T)
    ]
    for order, (values, ends) in enumerate(zip(exact, found, strict=False)):
        values = values.reshape(len(points), *ends[:, 0].shape)
        is_defined = np.isfinite(exact[0]).reshape(*exact[0].shape, *[1] * order) & np.isfinite(
            values
        )
        if order:  # At a kink on a box's face, only the slope from within counts.
            is_defined &= (points != 0).all(2).reshape(*points.shape[:2], *[1] * (order + 1))
        # The samples are themselves rounded, most of all where large terms cancel.
        size = np.abs(np.where(is_defined, values, 0)).max(
            tuple(range(3, 3 + order)), keepdims=True
        )
        blur = 1e-9 * (size + 1) * order + 1e-14 * (1 + size)
        is_outside = (values < ends[:, 0] - blur) | (values > ends[:, 1] + blur)
        assert not (is_outside & is_defined).any()
        known += np.isfinite(ends).mean()
    assert known > 1.2


@pytest.mark.parametrize("seed", SEEDS)
def test_no_point_that_meets_the_rows_is_cut_off_or_lies_below_the_floor(seed):
    draw, met = random.Random(seed), 0
    for trial in range(6):
        rows = casadi.vertcat(*(expression(draw, 3) for _ in range(3)))
        low, high, inputs, points = boxes_and_points(10 * seed + trial, each=40)
        values, graph = evaluated(rows, points, inputs), Graph(X, P, rows)
        found = enclose(graph, low, high, graph.known_numbers(inputs))
        # Each row is moved to pass through one sampled point, so that it matters in its box.
        shift = np.nan_to_num(values[0], posinf=0, neginf=0)
        found.values[:] -= shift[:, None]
        found.centre_values[:] -= shift[:, None]
        values = values - shift
        centre, radius = centre_and_radius(low, high)
        is_equality = np.array([False, False, trial % 3 == 0])
        bounds = bound(found, radius, is_equality)
        holds = np.where(is_equality, values == 0, values <= 0) & np.isfinite(values)
        is_feasible = holds[..., 1:].all(2) & np.isfinite(values[..., 0])
        assert not (is_feasible & (values[..., 0] < bounds.floor - 1e-12)).any()
        ends = (centre + radius * each for each in (bounds.low, bounds.high))
        is_kept = ((points >= next(ends) - 1e-12) & (points <= next(ends) + 1e-12)).all(2)
        assert is_kept[holds.all(2)].all()
        met += holds.all(2).sum()
    assert met > 500


def open_boxes(goal, *rows, is_whole=(False,) * 3, is_equality=None, rounds=60):
    search = BoxSearch(
        Graph(X, P, casadi.vertcat(X[0], 1, goal, *rows)),
        np.zeros((1, 2)),
        (np.full((1, 3), -3.0), np.full((1, 3), 3.0)),
        np.ones((1, 3)),
        is_whole=np.array(is_whole),
        is_equality=np.array(is_equality or [False] * len(rows), bool),
        highest_rank=np.array([np.inf]),
    )
    for _ in range(rounds):
        search.step(np.ones(1, bool))
    return search.open


CAMEL = (
    (4 - 2.1 * X[0] ** 2 + X[0] ** 4 / 3) * X[0] ** 2
    + X[0] * X[1]
    + (4 * X[1] ** 2 - 4) * X[1] ** 2
)


@pytest.mark.parametrize(
    ("goal", "rows", "keywords", "least"),
    [
        (CAMEL, (), {}, -1.0316284535),
        (X[0] + 2 * X[1] + 2 * X[2], (casadi.sumsqr(X) - 4,), {"is_equality": [True]}, -6),
        (
            (X[0] - 1.4) ** 2 + (X[1] - X[0]) ** 2,
            (X[1] - 0.5,),
            {"is_whole": (True, False, False)},
            0.41,
        ),
    ],
)
def test_a_search_closes_just_below_the_least_value_and_never_above(goal, rows, keywords, least):
    assert not len(open_boxes(goal - (least - 1e-7), *rows, **keywords))
    assert len(open_boxes(goal - (least + 1e-7), *rows, **keywords))


def test_an_operation_without_an_enclosure_rules_nothing_out():
    assert len(open_boxes(casadi.tanh(X[0]) + 5, rounds=6)) == 64
