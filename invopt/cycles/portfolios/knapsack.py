"""A multiple-choice knapsack over each item's near-best policies, so that the limits hold.

Multipliers alone cannot see to that, since at the best ones the items' discrete choices jump across
the limits. Policy j of item i has the net cost c_ij and the usage a_ij, and x_ij = 1 picks it. A
supplier's base cycle T is picked by y_T = 1, and each policy of its items belongs to one T.

    minimise    Σ c_ij·x_ij + Σ (K / T)·y_T + λ·s
    subject to  Σ a_ij·x_ij − s ≤ b
                Σ_j x_ij = 1                    for each item without a supplier
                Σ_T y_T = 1                     for each supplier
                Σ_{j at T} x_ij = y_T           for each of its items and base cycles

The overrun s lets a mix pass a limit a little, at the price of its multiplier, because the joint
solve that follows can still move the continuous decisions.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from invopt.cycles.nlp.trials import Trial
from invopt.cycles.portfolios.lagrangian import Mix, Relaxation
from invopt.engines.highs import solve_milp
from invopt.engines.milp import Milp
from invopt.engines.status import Termination
from invopt.numerics import MINOR, Array

_MOST_NODES = 200
_ABSOLUTE_GAP = 1e-6
"""As a share of the relaxation's `size`."""
_DIGITS = 9
"""Policies whose usage agrees to so many digits count as one."""


class ItemPolicy(NamedTuple):
    """A policy that the knapsack may pick for the item at `place`."""

    place: int
    trial: Trial
    multiple: int = 0
    cycle: float = 0
    """Its supplier's base cycle."""


class _Entry(NamedTuple):
    policy: ItemPolicy
    net_cost: float
    usage: Array
    """As a share of each limit's magnitude."""


class Knapsack:
    """Collects policies, and picks the best mix of them."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation = relaxation
        self._entries: dict[tuple[float, ...], _Entry] = {}

    def add(self, policies: Iterable[ItemPolicy]) -> None:
        """Leaves out runaways, and a supplied item's policies that join no delivery."""
        magnitudes, supplied = self._relaxation.magnitudes, self._relaxation.supplier_numbers
        for policy in policies:
            place, trial, multiple, cycle = policy
            is_undelivered = place in supplied and trial.case.is_stocked and not multiple
            if trial.state is Termination.UNBOUNDED or is_undelivered:
                continue
            usage = trial.usage() / magnitudes
            column = trial.compiled.structure.quantities.index("profit_rate")
            net_cost = -float(trial.points[2].quantities[trial.place, column])
            key = (place, cycle, multiple, *usage.round(_DIGITS).tolist())
            if key not in self._entries or net_cost < self._entries[key].net_cost:
                self._entries[key] = _Entry(policy, net_cost, usage)

    def add_mix(self, mix: Mix) -> None:
        cycles = {p: mix.cycles[number] for p, number in self._relaxation.supplier_numbers.items()}
        self.add(
            ItemPolicy(place, trial, multiple, cycles.get(place, 0))
            for place, (trial, multiple) in enumerate(zip(mix.trials, mix.multiples, strict=True))
        )

    def drop_cycles(self, mix: Mix) -> None:
        """Forget the policies at this mix's base cycles, for the suppliers that have others."""
        numbers = self._relaxation.supplier_numbers
        bases = {
            key: (numbers[policy.place], policy.cycle)
            for key, (policy, _, _) in self._entries.items()
            if policy.cycle
        }
        dropped = set(enumerate(mix.cycles))
        with_others = {number for number, _ in set(bases.values()) - dropped}
        for key, (number, cycle) in bases.items():
            if (number, cycle) in dropped and number in with_others:
                del self._entries[key]

    def best_mix(self, multipliers: Array, gap: float, overrun: float = 0) -> Mix | None:
        """The best mix, to within `gap` of net cost. It may pass a limit by the share `overrun`."""
        relaxation, entries = self._relaxation, list(self._entries.values())
        if len({entry.policy.place for entry in entries}) < len(relaxation.items):
            return None
        milp = Milp()
        self._add_policies(milp, entries)
        self._add_one_policy_each(milp, [entry.policy for entry in entries])
        self._add_limits(milp, entries, multipliers, overrun)
        options = {
            "mip_max_nodes": _MOST_NODES,
            "mip_rel_gap": min(gap / relaxation.size, MINOR),
            "mip_abs_gap": _ABSOLUTE_GAP,
        }
        if (x := solve_milp(milp, options).x) is None:
            return None
        return self._mix_of([entries[j].policy for j in np.flatnonzero(x[: len(entries)] > 0.5)])

    def _add_policies(self, milp: Milp, entries: list[_Entry]) -> None:
        """The columns x, which come first. Each costs what it adds to its item's cheapest."""
        least = [math.inf] * len(self._relaxation.items)
        for policy, net_cost, _ in entries:
            least[policy.place] = min(least[policy.place], net_cost)
        for policy, net_cost, _ in entries:
            self._add_column(milp, net_cost - least[policy.place], 1, whole=True)

    def _add_one_policy_each(self, milp: Milp, policies: list[ItemPolicy]) -> None:
        """The columns y, and the rows that pick one base cycle and one policy at it."""
        suppliers, numbers = self._relaxation.suppliers, self._relaxation.supplier_numbers
        # By item and base cycle, which is 0 for an item without a supplier.
        item_rows: dict[tuple[int, float], dict[int, float]] = defaultdict(dict)
        supplier_rows: dict[int, dict[int, float]] = defaultdict(dict)
        for column, policy in enumerate(policies):
            item_rows[policy.place, policy.cycle][column] = 1
        bases = {(numbers[each.place], each.cycle) for each in policies if each.place in numbers}
        for number, cycle in sorted(bases):
            deliveries = suppliers[number].order_cost / cycle if cycle else 0
            column = self._add_column(milp, deliveries, 1, whole=True)
            supplier_rows[number][column] = 1
            for member in suppliers[number].members:
                item_rows[member.place, cycle][column] = -1
        for (place, _), terms in item_rows.items():
            total = 0 if place in numbers else 1
            milp.row(terms, total, total)
        for terms in supplier_rows.values():
            milp.row(terms, 1, 1)

    def _add_limits(
        self, milp: Milp, entries: list[_Entry], multipliers: Array, overrun: float
    ) -> None:
        """The columns s, and a row for each limit."""
        relaxation = self._relaxation
        usages = np.array([entry.usage for entry in entries]).T
        prices = np.abs(multipliers) * relaxation.magnitudes
        amounts = relaxation.amounts / relaxation.magnitudes
        for k, is_equality in enumerate(relaxation.is_equality):
            terms = {column: used for column, used in enumerate(usages[k].tolist()) if used}
            if is_equality:  # The joint solve meets it, so here it may be missed either way.
                penalty = 2 * prices[k] + MINOR * relaxation.size
                terms[self._add_column(milp, penalty, math.inf)] = -1
                terms[self._add_column(milp, penalty, math.inf)] = 1
                milp.row(terms, amounts[k], amounts[k])
            else:
                terms[self._add_column(milp, prices[k], overrun)] = -1
                milp.row(terms, upper=amounts[k])

    def _add_column(self, milp: Milp, cost: float, upper: float, *, whole: bool = False) -> int:
        column = milp.column(0, upper, whole=whole)
        milp.cost[column] = cost / self._relaxation.size
        return column

    def _mix_of(self, policies: list[ItemPolicy]) -> Mix:
        chosen = sorted(policies, key=lambda policy: policy.place)
        cycles = []
        for supplier in self._relaxation.suppliers:
            own = (chosen[member.place] for member in supplier.members)
            cycles.append(next((policy.cycle for policy in own if policy.multiple), 0.0))
        return Mix([each.trial for each in chosen], [each.multiple for each in chosen], cycles)
