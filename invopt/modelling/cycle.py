"""A row of phases, and the units that pass through it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import pyomo.environ as pyo

from invopt.modelling.algebra import Expr, is_zero, largest, ratio, total, whole_part
from invopt.modelling.phases import Backlog, Phase, Stock
from invopt.modelling.quadrature import Quadrature
from invopt.modelling.timeline import Timeline
from invopt.modelling.weights import UNDISCOUNTED, Discount, Weight
from invopt.numerics import ROUNDING


class Cycle:
    """One order's life. Sums run over all its phases and stores."""

    def __init__(self, timeline: Timeline, *phases: Phase, rented: Stock | None = None) -> None:
        self.timeline, self.rented = timeline, rented
        self.length = timeline.at("cycle_length").time
        self.phases = phases
        self.stock = [phase for phase in phases if isinstance(phase, Stock)]
        self.backlog = [phase for phase in phases if isinstance(phase, Backlog)]
        self.previous: Cycle | None = self
        """The cycle whose backlog this one's delivery serves: itself, if it repeats."""

    @cached_property
    def stocked(self) -> Expr:
        """The units put into store at the start."""
        return total(phase.opening for phase in self.stock if is_zero(phase.grid.span.start.time))

    @cached_property
    def owed(self) -> Expr:
        """The backlog that the next delivery must serve."""
        return self.backlog[-1].closing if self.backlog else 0

    @cached_property
    def order_quantity(self) -> Expr:
        return total([self.stocked, self.made(), self.previous.owed if self.previous else 0])

    def made(
        self, worth: Weight = UNDISCOUNTED, each: Callable[[Expr], Expr] = lambda _: 1
    ) -> Expr:
        return total(phase.made(worth, each) for phase in self.phases)

    def duration(self, worth: Weight) -> Expr:
        """With a discount, (1 − e^(−rT))/r without its hole at r = 0."""
        grid = Quadrature(self.timeline.until("cycle_length"))
        return grid.integral([worth(at) for at in grid.instants])

    def sold_from_stock(self, worth: Weight = UNDISCOUNTED) -> Expr:
        return total(phase.demanded(worth) for phase in self.stock)

    def sold_late(self, worth: Weight = UNDISCOUNTED) -> Expr:
        """The units that customers waited for, counted when they are delivered."""
        delivered = worth(self.timeline.at("cycle_length")) * self.owed
        return total([delivered, *(phase.made(worth) for phase in self.backlog)])

    def sold(self, worth: Weight = UNDISCOUNTED) -> Expr:
        return self.sold_from_stock(worth) + self.sold_late(worth)

    def held(self, worth: Weight = UNDISCOUNTED) -> Expr:
        """∫I."""
        return total(phase.held(worth) for phase in self.stock)

    def waited(self, worth: Weight = UNDISCOUNTED) -> Expr:
        """∫B."""
        return total(phase.held(worth) for phase in self.backlog)

    def spoiled(self, discount: Discount = UNDISCOUNTED) -> Expr:
        return total(phase.spoiled(discount) for phase in self.stock)

    def lost(self, worth: Weight = UNDISCOUNTED) -> Expr:
        return total(phase.lost(worth) for phase in self.backlog)

    def reorder_point(self, lead_time: Expr) -> Expr:
        """What leaves during the lead time, less the backlog that is left for the order to meet."""

        def gone_by(time: Expr) -> Expr:
            gone = total(phase.gone_by(time) for phase in self.phases)
            if is_zero(left := self.timeline.leftover):
                return gone
            stockout = self.timeline.at("stockout_time").time
            return gone + pyo.Expr_if(stockout - ROUNDING * self.length <= time, left, 0)

        due = "production_restart" if "production_restart" in self.timeline else "cycle_length"
        arrives = self.timeline.at(due).time
        cycles = whole_part((arrives - lead_time) / self.length)
        placed = gone_by(arrives - lead_time - cycles * self.length) + cycles * self.order_quantity
        return gone_by(arrives) - placed - self.quantities()["peak_backlog"]

    def quantities(self) -> dict[str, Expr]:
        """The vocabulary's per-cycle quantities."""
        runs = [phase.peak() for phase in self.stock if not is_zero(phase.supply[-1])]
        return {
            "cycle_length": self.length,
            "stockout_time": self.timeline.at("stockout_time").time,
            "order_quantity": self.order_quantity,
            "peak_stock": largest(runs) if runs else self.stocked,
            "average_stock": ratio(self.held(), self.length),
            "peak_backlog": self.backlog[0].closing if self.backlog else 0,
        }


def in_sequence(cycles: Sequence[Cycle]) -> None:
    """Let each cycle's delivery serve the backlog of the one before."""
    for previous, cycle in zip([None, *cycles], cycles, strict=False):
        cycle.previous = previous


def shares(cycles: Sequence[Cycle]) -> dict[str, Expr]:
    """The vocabulary's shares, over all the cycles together."""
    late = total(phase.demanded() for cycle in cycles for phase in cycle.backlog)
    demanded = late + total(cycle.sold_from_stock() for cycle in cycles)
    ordered = total(cycle.order_quantity for cycle in cycles)
    return {
        "fill_rate": 1 - ratio(late, demanded),
        "lost_fraction": ratio(total(cycle.lost() for cycle in cycles), demanded),
        "spoiled_fraction": ratio(total(cycle.spoiled() for cycle in cycles), ordered),
    }
