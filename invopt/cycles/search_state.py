"""What every step of the cycle search reads and adds to: an item and the trials made so far."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from invopt.cycles.nlp.sampling import is_rough
from invopt.cycles.nlp.trials import Item, Trial
from invopt.engines.status import Termination, is_feasible
from invopt.modelling.cases import Case
from invopt.numerics import NOISE


@dataclass
class SearchState:
    """Everything tried for one item."""

    item: Item
    least_level: int = 0
    """The coarsest level of quadrature that may be used."""
    finish: bool = True
    """Whether Ipopt polishes the winner. A portfolio polishes all its items together instead."""
    thorough: bool = True
    """Whether to look harder before saying that there is no optimum."""
    trials: list[Trial] = field(default_factory=list)
    """Those whose state is OPTIMAL are the open nodes of the branch and bound."""
    winner: Trial | None = None
    """The best open node while the search runs, and then its answer."""
    ruled_out: list[Case] = field(default_factory=list)
    """The cases that the data make impossible."""
    warnings: list[str] = field(default_factory=list)
    runaway: int = 0
    """Flags of a runaway that no single trial shows."""
    gave_up: str = ""
    """The message for the user, if the search stopped without an answer."""
    branchings: int = 0

    def in_state(self, state: Termination) -> list[Trial]:
        return [trial for trial in self.trials if trial.state is state]

    def add_new(self, found: Sequence[Trial]) -> None:
        """Add the trials that are not known yet. A duplicate would be branched on a second time."""
        for trial in found:
            if not any(_is_same(trial, other) for other in self.trials):
                self.trials.append(trial)

    def first_level(self) -> int:
        """The level of quadrature at which a fresh start is solved."""
        if is_rough(self.item.structure):
            # Nodes crowded towards the start of a rough law leave too few for the lowest level.
            return max(self.least_level, 1)
        return self.least_level

    @property
    def finds_no_policy(self) -> bool:
        """Whether all that was tried is infeasible, with nothing left in doubt."""
        if self.runaway or self.gave_up:
            return False
        found = (Termination.OPTIMAL, Termination.UNBOUNDED, Termination.ON_BORDER)
        if any(trial.state in found for trial in self.trials):
            return False
        stalled = self.in_state(Termination.FAILED)
        if any(is_feasible(trial.violation) for trial in stalled):
            return False
        return not stalled or bool(self.in_state(Termination.INFEASIBLE))


def _is_same(trial: Trial, other: Trial) -> bool:
    return (
        (trial.case, trial.branch_bounds) == (other.case, other.branch_bounds)
        and other.state in (trial.state, Termination.BRANCHED, Termination.ON_BORDER)
        and abs(trial.value - other.value) <= NOISE * trial.size
    )
