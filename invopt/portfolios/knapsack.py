"""Picks one known policy for each item so that the limits hold: a multiple-choice knapsack.

Charges alone cannot do that, since at the best ones the items' choices jump across the limits.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from invopt.engines.status import State
from invopt.numerics import MINOR, Array
from invopt.portfolios.lagrangian import Lagrangian, Mix
from invopt.solving.trials import Trial

_MOST_NODES = 200
_DIGITS = 9
"""Policies whose usage agrees to so many digits count as one."""


class Policy(NamedTuple):
    place: int
    trial: Trial
    multiple: int = 0
    cycle: float = 0
    """Of its supplier."""


class Knapsack:
    def __init__(self, lagrangian: Lagrangian) -> None:
        self._lagrangian = lagrangian
        self._known: dict[tuple[float, ...], tuple[Policy, float, Array]] = {}

    def add(self, policies: Iterable[Policy]) -> None:
        magnitudes, supplied = self._lagrangian.magnitudes, self._lagrangian.supplied
        for policy in policies:
            place, trial, multiple, cycle = policy
            is_apart = place in supplied and trial.case.is_stocked and not multiple
            if trial.state is State.RUNAWAY or is_apart:
                continue
            usage = trial.usage() / magnitudes
            column = trial.compiled.structure.quantities.index("profit_rate")
            cost = -float(trial.points[2].quantities[trial.place, column])
            key = (place, cycle, multiple, *usage.round(_DIGITS).tolist())
            if key not in self._known or cost < self._known[key][1]:
                self._known[key] = policy, cost, usage

    def add_mix(self, mix: Mix) -> None:
        cycles = {p: mix.cycles[number] for p, (number, _) in self._lagrangian.supplied.items()}
        self.add(
            Policy(place, trial, multiple, cycles.get(place, 0))
            for place, (trial, multiple) in enumerate(zip(mix.trials, mix.multiples, strict=True))
        )

    def drop_cycles(self, mix: Mix) -> None:
        """Forget the policies at these base cycles, for the suppliers that have others."""
        supplied = self._lagrangian.supplied
        bases = {
            k: (supplied[p.place][0], p.cycle) for k, (p, _, _) in self._known.items() if p.cycle
        }
        dropped = set(enumerate(mix.cycles))
        with_others = {number for number, _ in set(bases.values()) - dropped}
        for key, base in bases.items():
            if base in dropped and base[0] in with_others:
                del self._known[key]

    def best_mix(self, charges: Array, gap: float, leeway: float = 0) -> Mix | None:
        """To within `gap` of net cost. A limit may be passed by `leeway`, at its charge."""
        lagrangian, known = self._lagrangian, list(self._known.values())
        if len({policy.place for policy, _, _ in known}) < len(lagrangian.items):
            return None
        policies = [policy for policy, _, _ in known]
        links, bases = self._one_policy_each(policies)
        fees = [lagrangian.suppliers[n].order_cost / cycle if cycle else 0 for n, cycle in bases]
        costs, usage = np.array([c for _, c, _ in known]), np.array([u for _, _, u in known])
        places = np.array([policy.place for policy in policies])
        least = np.full(len(lagrangian.items), np.inf)
        np.minimum.at(least, places, costs)
        # An equality is met by the joint solve, so here it may be missed either way, at a cost.
        count, is_equality = len(charges), lagrangian.is_equality
        prices = np.abs(charges) * lagrangian.magnitudes
        above = prices + is_equality * (prices + MINOR * lagrangian.size)
        goal = np.concatenate([costs - least[places], fees, above, above]) / lagrangian.size
        rows = np.hstack([usage.T, np.zeros((count, len(bases))), -np.eye(count), np.eye(count)])
        amounts = lagrangian.amounts / lagrangian.magnitudes
        whole = len(policies) + len(bases)
        upper = [
            np.ones(whole),
            np.where(is_equality, np.inf, leeway),
            np.where(is_equality, np.inf, 0),
        ]
        matrix, totals = links
        matrix.resize((matrix.shape[0], len(goal)))
        found = milp(
            goal,
            integrality=np.arange(len(goal)) < whole,
            bounds=Bounds(0, np.concatenate(upper)),
            constraints=[
                LinearConstraint(matrix, totals, totals),
                LinearConstraint(rows, np.where(is_equality, amounts, -np.inf), amounts),
            ],
            options={"node_limit": _MOST_NODES, "mip_rel_gap": min(gap / lagrangian.size, MINOR)},
        )
        if found.x is None:
            return None
        chosen = sorted(
            (policies[column] for column in np.flatnonzero(found.x[: len(policies)] > 0.5)),
            key=lambda policy: policy.place,
        )
        cycles = [
            max(chosen[m.place].cycle * bool(chosen[m.place].multiple) for m in supplier.members)
            for supplier in lagrangian.suppliers
        ]
        return Mix([each.trial for each in chosen], [each.multiple for each in chosen], cycles)

    def _one_policy_each(
        self, policies: list[Policy]
    ) -> tuple[tuple[coo_array, Array], list[tuple[int, float]]]:
        """The rows and their totals, and the base cycles, whose columns follow the policies'."""
        lagrangian = self._lagrangian
        supplied = lagrangian.supplied
        bases = sorted({(supplied[p.place][0], p.cycle) for p in policies if p.place in supplied})
        terms: dict[tuple[float, ...], list[tuple[int, int]]] = defaultdict(list)
        for column, policy in enumerate(policies):
            key = (policy.place, policy.cycle) if policy.place in supplied else (policy.place,)
            terms[key].append((column, 1))
        for column, (number, cycle) in enumerate(bases, len(policies)):
            terms[(-1 - number,)].append((column, 1))
            for member in lagrangian.suppliers[number].members:
                terms[member.place, cycle].append((column, -1))
        entries = [(row, *term) for row, each in enumerate(terms.values()) for term in each]
        rows, columns, signs = np.array(entries).T
        totals = np.array([len(key) == 1 for key in terms], dtype=float)
        return (coo_array((signs.astype(float), (rows, columns))), totals), bases
