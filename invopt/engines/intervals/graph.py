"""A CasADi graph as layers, each of sums and then of one nonlinear step for each sum.

Collecting the sums lets terms cancel before intervals are taken: (a + b) − a is just b. It also
makes the graph shallow, so that a few NumPy calls evaluate it.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple, TypeAlias

import casadi
import numpy as np
from scipy import sparse

from invopt.numerics import Array

_NAMES = {
    casadi.OP_SQ: "square",
    casadi.OP_INV: "inverse",
    casadi.OP_EXP: "exp",
    casadi.OP_LOG: "log",
    casadi.OP_SQRT: "sqrt",
    casadi.OP_SIN: "sin",
    casadi.OP_COS: "cos",
}


class _Known(NamedTuple):
    """A number that depends on the inputs alone."""

    place: int


_Sum: TypeAlias = dict[int, float]
"""The factor of each node."""
_Value: TypeAlias = float | _Known | _Sum


class _Node(NamedTuple):
    depth: int
    kind: str
    operands: tuple[_Sum, ...] = ()
    known: int = 0


class Step(NamedTuple):
    """Nodes of one kind: "scale" and "power" by a known number, "product", or a function."""

    kind: str
    operands: slice
    """Among the layer's sums. A product has all its first factors, and then the second ones."""
    results: slice
    known: Array


class Layer(NamedTuple):
    sums: Any
    """From both ends of all earlier nodes to both ends of each sum."""
    steps: list[Step]


class Graph:
    """The layered form of a CasADi expression in variables `x` and fixed `inputs`.

    Its nodes are the variables, then known numbers, and then the results of each layer.
    """

    def __init__(self, x: Any, inputs: Any, results: Any) -> None:
        self.variable_count: int = x.numel()
        self._nodes = [_Node(0, "variable")] * self.variable_count
        self._known: list[tuple[Any, ...]] = [(casadi.OP_CONST, 1.0)]
        self._places: dict[Any, int] = {}
        outputs = self._read(casadi.Function("graph", [x, inputs], [casadi.densify(results)]))
        self._lay_out(outputs)

    @property
    def terms(self) -> int:
        """The intervals that it takes to enclose one box."""
        curved = len(self.curved)
        return self.node_count * (2 + 2 * self.variable_count + curved * (curved + 1) // 2)

    def known_numbers(self, inputs: Array) -> Array:
        """The numbers that depend on the inputs alone: a column for each row of inputs."""
        rows: list[Any] = []
        for code, *operands in self._known:
            if code in (casadi.OP_CONST, casadi.OP_INPUT):
                is_input = code == casadi.OP_INPUT
                rows.append(casadi.DM(inputs[:, operands[0]] if is_input else operands[0]))
            else:
                operation = casadi.DM.unary if len(operands) == 1 else casadi.DM.binary
                rows.append(operation(code, *(rows[place] for place in operands)))
        return np.array([np.broadcast_to(row.nonzeros(), len(inputs)) for row in rows])

    def _read(self, function: Any) -> list[_Sum]:
        """Replay CasADi's instructions on sums of nodes. Returns the sum for each result."""
        work: dict[int, _Value] = {}
        outputs: list[_Sum] = [{}] * function.nnz_out(0)
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, target = function.instruction_input(k), function.instruction_output(k)
            if code == casadi.OP_CONST:
                work[target[0]] = function.instruction_constant(k)
            elif code == casadi.OP_INPUT:
                is_input = sources[0] == 1
                work[target[0]] = self._number(code, sources[1]) if is_input else {sources[1]: 1.0}
            elif code == casadi.OP_OUTPUT:
                outputs[target[1]] = self._as_sum(work[sources[0]])
            else:
                work[target[0]] = self._apply(code, *(work[source] for source in sources))
        return outputs

    def _number(self, *recipe: Any) -> _Known:
        """The known number that this operation gives. Equal ones are shared."""
        if recipe not in self._places:
            self._places[recipe] = len(self._known)
            self._known.append(recipe)
        return _Known(self._places[recipe])

    def _place_of(self, value: _Value) -> int:
        return (value if isinstance(value, _Known) else self._number(casadi.OP_CONST, value)).place

    def _node(self, kind: str, *operands: _Sum, known: int = 0) -> _Sum:
        """The node that this operation gives, as a sum. Equal ones are shared."""
        key = (kind, known, *(frozenset(each.items()) for each in operands))
        if key not in self._places:
            below = (self._nodes[node].depth for each in operands for node in each)
            depth = 1 + max(below, default=0) if operands else 0
            self._places[key] = len(self._nodes)
            self._nodes.append(_Node(depth, kind, operands, known))
        return {self._places[key]: 1.0}

    def _as_sum(self, value: _Value) -> _Sum:
        if isinstance(value, dict):
            return value
        if isinstance(value, _Known):
            return self._node("known", known=value.place)
        return _combined((value, self._node("known")))

    def _apply(self, code: int, a: _Value, b: _Value | None = None) -> _Value:
        """One of CasADi's operations, in terms of sums and the few kinds of node."""
        if not isinstance(a, dict) and not isinstance(b, dict):
            return self._number(
                code, *(self._place_of(each) for each in (a, b) if each is not None)
            )
        if b is None:
            return self._of_one(code, self._as_sum(a))
        if code == casadi.OP_MUL:
            return self._product(a, b)
        if code == casadi.OP_DIV:
            return self._product(
                a, 1 / b if isinstance(b, float) and b else self._apply(casadi.OP_INV, b)
            )
        if code in (casadi.OP_POW, casadi.OP_CONSTPOW):
            return self._power(a, b)
        first, second = self._as_sum(a), self._as_sum(b)
        if code in (casadi.OP_ADD, casadi.OP_SUB):
            return _combined((1, first), (1 if code == casadi.OP_ADD else -1, second))
        if code in (casadi.OP_LE, casadi.OP_LT):
            return self._node("step", _combined((1, second), (-1, first)))
        if code == casadi.OP_IF_ELSE_ZERO:
            return self._product(self._is_true(first), b)
        if code not in (casadi.OP_FMAX, casadi.OP_FMIN):
            return self._node("unknown", first)
        lead = self._node("positive part", _combined((1, first), (-1, second)))
        is_larger = code == casadi.OP_FMAX
        return _combined((1, second), (1, lead)) if is_larger else _combined((1, first), (-1, lead))

    def _of_one(self, code: int, a: _Sum) -> _Sum:
        if code in (casadi.OP_NEG, casadi.OP_TWICE):
            return _combined((-1 if code == casadi.OP_NEG else 2, a))
        if code == casadi.OP_NOT:
            return _combined((1, self._as_sum(1.0)), (-1, self._is_true(a)))
        if code == casadi.OP_FABS:
            return _combined((2, self._node("positive part", a)), (-1, a))
        return self._node(_NAMES.get(code, "unknown"), a)

    def _is_true(self, a: _Sum) -> _Sum:
        """A comparison's outcome is 0 or 1 already. Any other number is left unknown."""
        steps = [node for node in a if self._nodes[node].kind == "step"]
        is_outcome = len(steps) == 1 and (
            a == {steps[0]: 1} or a == _combined((1, self._as_sum(1.0)), (-1, {steps[0]: 1}))
        )
        return a if is_outcome else self._node("unknown", a)

    def _product(self, a: _Value, b: _Value) -> _Sum:
        if not isinstance(a, dict):
            a, b = b, a
        first = self._as_sum(a)
        if isinstance(b, float):
            return _combined((b, first))
        # With their leading factors taken out, multiples of one product share its node.
        factor, first = _normalised(first)
        if isinstance(b, _Known):
            return _combined((factor, self._node("scale", first, known=b.place)))
        other, second = _normalised(b)
        node = (
            self._node("square", first) if first == second else self._node("product", first, second)
        )
        return _combined((factor * other, node))

    def _power(self, base: _Value, exponent: _Value) -> _Sum:
        if not isinstance(exponent, dict):
            return self._node("power", self._as_sum(base), known=self._place_of(exponent))
        return self._node("exp", self._product(self._apply(casadi.OP_LOG, base), exponent))

    def _lay_out(self, outputs: list[_Sum]) -> None:
        """Drop the nodes that no result needs, and sort the others into layers by depth."""
        nodes, count = self._nodes, self.variable_count
        needed = {node for each in outputs for node in each}
        for place in reversed(range(len(nodes))):
            if place in needed:
                needed.update(node for each in nodes[place].operands for node in each)
        groups = defaultdict(list)
        for place in sorted(needed - set(range(count))):
            groups[nodes[place][:2]].append(place)
        constants = groups.pop((0, "known"), [])
        self.constants = np.array([nodes[place].known for place in constants], int)
        rows = {place: row for row, place in enumerate([*range(count), *constants])}

        self.layers: list[Layer] = []
        for depth in sorted({depth for depth, _ in groups}):
            sums, steps, before = list[_Sum](), list[Step](), len(rows)
            for kind in sorted(kind for at, kind in groups if at == depth):
                members, first, start = groups[depth, kind], len(sums), len(rows)
                for side in zip(*(nodes[member].operands for member in members), strict=True):
                    sums += side
                rows |= {member: row for row, member in enumerate(members, start)}
                known = np.array([nodes[member].known for member in members])
                steps.append(Step(kind, slice(first, len(sums)), slice(start, len(rows)), known))
            self.layers.append(Layer(_matrix(sums, rows, before), steps))
        self.node_count, self.outputs = len(rows), _matrix(outputs, rows, len(rows))
        self.curved = self._curved_variables(needed)

    def _curved_variables(self, needed: set[int]) -> Array:
        """The variables that can have a second derivative."""
        is_bent = set[int]()
        for place in sorted(needed, reverse=True):
            node = self._nodes[place]
            if node.kind != "scale" or place in is_bent:
                is_bent.update(operand for each in node.operands for operand in each)
        return np.array([place for place in range(self.variable_count) if place in is_bent], int)


def _combined(*terms: tuple[float, _Sum]) -> _Sum:
    """A linear combination of sums, in which terms may cancel."""
    total: _Sum = {}
    for factor, each in terms:
        for node, weight in each.items():
            total[node] = total.get(node, 0) + factor * weight
    return {node: weight for node, weight in total.items() if weight}


def _normalised(each: _Sum) -> tuple[float, _Sum]:
    """A factor and a sum, with the factor taken out if the sum has one term."""
    if len(each) != 1:
        return 1, each
    ((node, factor),) = each.items()
    return factor, {node: 1.0}


def _matrix(sums: list[_Sum], rows: dict[int, int], width: int) -> Any:
    """Sums as a sparse matrix on ends. A negative factor takes a node's upper end to the lower."""
    weights = np.array([weight for each in sums for weight in each.values()])
    nodes = np.array([rows[node] for each in sums for node in each], int)
    owners = np.repeat(np.arange(len(sums)), [len(each) for each in sums])
    ends = np.array([[0], [1]])
    places = (2 * owners + ends).ravel(), (2 * nodes + (ends ^ (weights < 0))).ravel()
    return sparse.csr_array((np.tile(weights, 2), places), (2 * len(sums), 2 * width))
