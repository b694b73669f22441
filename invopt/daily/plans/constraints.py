"""A user's constraints on a dated plan, as rows for the MILP or as slacks of a simulated plan.

Both come from the same code, which evaluates a constraint on Pyomo variables or on numbers. One
that names a figure of a period holds in every period. Any other holds once, for the whole plan.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import pyomo.environ as pyo

from invopt.errors import InputError
from invopt.modelling.algebra import Expr, sides_of
from invopt.modelling.expressions import evaluate, parse
from invopt.modelling.periods import FLOWS, Periods
from invopt.modelling.structure import Rule
from invopt.modelling.vocabulary import SHARES
from invopt.numerics import FEASIBLE
from invopt.problems.shared_limits import SharedLimit


class Relation(NamedTuple):
    """left <= right, or left == right."""

    period: int | None
    """None if it is on the whole plan."""
    left: Expr
    right: Expr
    is_equality: bool
    is_eased: bool = False
    """Whether the right side was raised to what today's lots make unavoidable."""


class Figures:
    """What a constraint can name. `flows` hold Pyomo variables or numbers, by name and period."""

    def __init__(
        self,
        item: Periods,
        flows: Mapping[str, Any],
        money: tuple[Expr, Expr],
        given: Mapping[str, Any],
    ) -> None:
        self.item, self.flows, self.given = item, flows, given
        self.cost, self.revenue = money
        self.asked: set[str] = set()
        """The names that constraints have read."""

    def total(self, flow: str) -> Expr:
        return sum(self.flows[flow][period] for period in self.item.periods)

    @cached_property
    def received(self) -> Expr:
        """All units that were on hand or arrived."""
        return self.total("order_quantity") + sum(lot.quantity for lot in self.item.given_lots)

    @cached_property
    def totals(self) -> dict[str, Expr]:
        """The figures of the whole plan."""
        count, profit = len(self.item.periods), self.revenue - self.cost
        lost = _share(self.total("lost"), sum(self.item.demand.values()))
        return {
            "objective": profit if self.item.is_priced else self.cost,
            "cost": self.cost,
            "revenue": self.revenue,
            "cost_rate": self.cost / count,
            "revenue_rate": self.revenue / count,
            "profit_rate": profit / count,
            "average_stock": self.total("stock") / count,
            "orders_per_time": self.total("ordered") / count,
            "fill_rate": 1 - lost,
            "lost_fraction": lost,
            "spoiled_fraction": _share(self.total("spoiled"), self.received),
        }


def _share(part: Expr, whole: Expr) -> Expr:
    return 0 if isinstance(whole, int | float) and not whole else part / whole


class _View:
    """The figures in one period. It notes whether a constraint has read any that is by period."""

    def __init__(self, figures: Figures, period: int) -> None:
        self._figures, self._period, self.is_by_period = figures, period, False
        self._handed_out: dict[str, Expr] = {}

    def value_of(self, name: str) -> Expr:
        figures, period = self._figures, self._period
        figures.asked.add(name)
        given = figures.given.get(name)
        if name in FLOWS or name == "demand" or isinstance(given, list):
            self.is_by_period = True
        if name == "demand":
            return figures.item.demand[period]
        if name in FLOWS:
            return figures.flows[name][period]
        if isinstance(given, list):
            return given[period - 1]
        if given is not None:
            return given
        if name in figures.totals:
            return figures.totals[name]
        raise AttributeError(name)

    def __getattr__(self, name: str) -> Expr:
        """A figure for a constraint that is a Python function.

        A number is wrapped in a variable: comparing plain numbers would give a bool, and no slack.
        """
        value = self.value_of(name)
        if name in (*FLOWS, *self._figures.totals) and isinstance(value, int | float):
            value = _variable(value)
        return self._handed_out.setdefault(name, value)

    def _name_of(self, side: Expr) -> str:
        """The quantity's name, if a function put it alone on this side of its comparison."""
        return next((name for name, value in self._handed_out.items() if value is side), "")


def _variable(value: float) -> Expr:
    variable = pyo.Var(initialize=value)
    variable.construct()
    return variable


def _over_periods(
    every: Sequence[Figures], state: Callable[[list[_View]], list[tuple[Expr, Expr, bool]]]
) -> Iterator[Relation]:
    """The comparisons that `state` makes of these items: in each period, or once if none varies."""
    for period in every[0].item.periods:
        views = [_View(figures, period) for figures in every]
        stated = state(views)
        is_by_period = any(view.is_by_period for view in views)
        yield from (Relation(period if is_by_period else None, *each) for each in stated)
        if not is_by_period:
            return


def relations(rule: Rule, figures: Figures) -> Iterator[Relation]:
    """One of an item's own constraints, on its figures."""

    def state(views: list[_View]) -> list[tuple[Expr, Expr, bool]]:
        return [
            (*_multiplied_out(left, right, figures), is_equality)
            for left, right, is_equality in _comparisons(rule, views[0])
        ]

    return _over_periods([figures], state)


def names_read(rule: Rule, item: Periods, given: Mapping[str, Any]) -> set[str]:
    """The names in a constraint. A function may read others in each period, so all are tried."""
    if isinstance(rule.statement, str):
        return set(parse(rule.statement).names)
    flows = {name: {period: _variable(1) for period in item.periods} for name in FLOWS}
    figures = Figures(item, flows, (_variable(1), _variable(1)), given)
    list(relations(rule, figures))
    return figures.asked


class _Side(NamedTuple):
    value: Expr
    name: str
    """Empty unless the side is one name alone."""


def _comparisons(rule: Rule, view: _View) -> list[tuple[_Side, _Side, bool]]:
    """The two sides of each comparison in a text or a function, and whether it is an equality."""
    if isinstance(rule.statement, str):

        def side(tree: ast.expr) -> _Side:
            return _Side(evaluate(tree, view.value_of), getattr(tree, "id", ""))

        try:
            parts = parse(rule.statement).comparisons
            return [(side(part.left), side(part.right), part.is_equality) for part in parts]
        except (ArithmeticError, ValueError) as error:
            raise _undefined(rule.name, view._period, error) from error
    try:
        stated = rule.statement(view)
        return [
            (_Side(left, view._name_of(left)), _Side(right, view._name_of(right)), is_equality)
            for comparison in (stated if isinstance(stated, list) else [stated])
            for left, right, is_equality in sides_of(comparison)
        ]
    except Exception as error:
        raise InputError(
            f'constraint "{rule.name}": its function raised {type(error).__name__}: {error}. '
            "Return a Pyomo comparison of the block's quantities, like block.peak_stock <= 9."
        ) from error


def _undefined(name: str, period: int, error: Exception) -> InputError:
    return InputError(
        f'constraint "{name}": it has no value in period {period} ({error}). '
        "Multiply it out, so that nothing is divided by what may be 0."
    )


def _multiplied_out(left: _Side, right: _Side, figures: Figures) -> tuple[Expr, Expr]:
    """The two sides, with part / whole <= x written as part <= x · whole, which is linear."""
    if (share := next((s.name for s in (left, right) if s.name in SHARES), None)) is None:
        return left.value, right.value
    part = figures.total({"fill_rate": "sold", "lost_fraction": "lost"}.get(share, "spoiled"))
    whole = figures.received if share == "spoiled_fraction" else sum(figures.item.demand.values())
    first, second = (part if name == share else value * whole for value, name in (left, right))
    return first, second


def shared_relations(limit: SharedLimit, every: Sequence[Figures]) -> Iterator[Relation]:
    """A limit on what `every` item uses together."""

    def state(views: list[_View]) -> list[tuple[Expr, Expr, bool]]:
        period, terms = views[0]._period, limit.usage
        try:
            used = sum(w * evaluate(tree, view.value_of) for view in views for w, tree in terms)
        except (ArithmeticError, ValueError) as error:
            raise _undefined(limit.name, period, error) from error
        return [(used, limit.limit_in(period), limit.is_equality)]

    return _over_periods(every, state)


def as_pyomo(name: str, relation: Relation) -> tuple[float | None, Any, float]:
    """The lower bound, the body and the upper bound of a relation among variables."""
    excess = relation.left - relation.right
    if pyo.polynomial_degree(excess) not in (0, 1):
        raise InputError(
            f'constraint "{name}": a dated plan takes only linear constraints. Multiply it out, '
            "so that no quantity multiplies or divides another."
        )
    return 0 if relation.is_equality else None, excess, 0


def least_slacks(named: Iterable[tuple[str, Relation]]) -> dict[str, float]:
    """For each name, the least slack of its relations among numbers. It is negative if broken.

    An eased relation counts only if it is broken, since the constraint itself does not hold there.
    """
    least: dict[str, float] = {}
    for name, relation in named:
        slack = slack_of(relation)
        if slack < 0 or not relation.is_eased:
            least[name] = min(least.get(name, slack), slack)
    return least


def slack_of(relation: Relation) -> float:
    """A relation whose sides are equal within the tolerance has none."""
    left, right = pyo.value(relation.left), pyo.value(relation.right)
    slack = -abs(right - left) if relation.is_equality else right - left
    return 0.0 if abs(slack) <= FEASIBLE * max(abs(left), abs(right), 1e-3) else slack
