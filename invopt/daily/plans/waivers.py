"""The periods in which no order can make a constraint hold, and what is asked there instead.

Before an item's first possible delivery, its flows are settled. From then on, orders can only raise
them, and lower `lost`. So a constraint of one period that is broken if nothing is ordered is beyond
help when each flow in it is settled, or is one that orders make worse:

- If all are settled, as for a floor on stock during the lead time, it is left out.
- Otherwise, as for a cap that today's lots exceed, it is eased: no order may add to the excess.

Any other constraint stands, and may leave no plan.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from invopt.daily.plans.constraints import Figures, Relation, slack_of
from invopt.errors import InputError
from invopt.modelling.periods import FLOWS

Statement = Callable[[Sequence[Figures]], Iterable[tuple[str, Relation]]]
"""States constraints on the figures of some items, each with its name and always in one order."""


class _Waiver(NamedTuple):
    name: str
    period: int
    excess: float
    """By how much the constraint is broken if nothing is ordered."""
    is_settled: bool


class Waivers:
    """Those of some constraints. `unordered` are the items' figures if nothing is ordered."""

    def __init__(self, state: Statement, unordered: Sequence[Figures]) -> None:
        self._state, self._unordered = state, unordered
        self._by_place = dict(_waivers(state, unordered)) if unordered else {}

    def applied(self, figures: Sequence[Figures]) -> Iterator[tuple[str, Relation]]:
        """The constraints on these figures, as far as they are asked."""
        for place, (name, relation) in enumerate(self._state(figures)):
            if (waiver := self._by_place.get(place)) is None:
                yield name, relation
            elif not waiver.is_settled:
                yield name, relation._replace(right=relation.right + waiver.excess, is_eased=True)

    @property
    def warnings(self) -> list[str]:
        by_name = defaultdict(list)
        for waiver in self._by_place.values():
            by_name[waiver.name].append(waiver)
        return [self._warning(name, waivers) for name, waivers in by_name.items()]

    def _warning(self, name: str, waivers: Sequence[_Waiver]) -> str:
        periods = sorted({each.period for each in waivers})
        firsts = [period for period in periods if period - 1 not in periods]
        lasts = [period for period in periods if period + 1 not in periods]
        when = ", ".join(map(self._span, firsts, lasts))
        if all(each.is_settled for each in waivers):
            why = "No order can arrive in time to change that."
        else:
            why = "The lots on hand or on their way cause that, and no order adds to it."
        most = max(each.excess for each in waivers)
        return f'"{name}" is missed by up to {most:.6g} in {when}. {why}'

    def _span(self, first: int, last: int) -> str:
        ends, item = dict.fromkeys([first, last]), self._unordered[0].item
        text = f"{'period' if first == last else 'periods'} {' to '.join(map(str, ends))}"
        if item.start:
            text += f" ({' to '.join(str(item.date_of(end)) for end in ends)})"
        return text


def _waivers(state: Statement, unordered: Sequence[Figures]) -> Iterator[tuple[int, _Waiver]]:
    """Each with the place of its relation among those that are stated."""
    try:
        broken = {
            place: -slack
            for place, (_, relation) in enumerate(state(unordered))
            if relation.period and (slack := slack_of(relation)) < 0
        }
    except InputError:  # It has no value, or is not linear. The MILP says which.
        return
    if not broken:
        return
    effects: dict[int, int] = {}
    symbolic = [_in_variables(figures, effects) for figures in unordered]
    for place, (name, relation) in enumerate(state(symbolic)):
        if place not in broken or relation.period is None:
            continue
        excess = generate_standard_repn(relation.left - relation.right, quadratic=False)
        if not excess.is_linear() or any(id(each) not in effects for each in excess.linear_vars):
            continue
        terms = zip(excess.linear_coefs, excess.linear_vars, strict=True)
        slopes = [weight * effects[id(flow)] for weight, flow in terms]
        is_settled = not any(slopes)
        if is_settled or (min(slopes) >= 0 and not relation.is_equality):
            yield place, _Waiver(name, relation.period, broken[place], is_settled)


def _in_variables(figures: Figures, effects: dict[int, int]) -> Figures:
    """With variables for the flows. `effects` gets the way that orders move each: 1, -1 or 0."""
    item, model = figures.item, pyo.ConcreteModel()
    model.flows, model.money = pyo.Var(FLOWS, item.periods), pyo.Var(["cost", "revenue"])
    first = min(item.deliveries, default=item.periods.stop)
    flows = {name: {t: model.flows[name, t] for t in item.periods} for name in FLOWS}
    for (name, period), flow in model.flows.items():
        direction = -1 if name == "lost" else 1
        effects[id(flow)] = direction if period >= first else 0
    return Figures(item, flows, (model.money["cost"], model.money["revenue"]), figures.given)
