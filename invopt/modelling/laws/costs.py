"""Laws of cost. Each puts a price on some of a cycle's flows, and fills a line of the breakdown."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

from invopt.modelling.algebra import Expr, is_zero, product, total
from invopt.modelling.declaration import ANY
from invopt.modelling.laws.base import Law, borrowed, parameter
from invopt.modelling.quadrature import Instant


class Order(NamedTuple):
    """What a cost may depend on, beside the time."""

    price: Expr
    unit_cost: Expr
    """The average that was paid."""
    value: Expr
    """Of a unit in stock."""
    quantity: Expr
    stockout: Instant


class CostLaw(Law):
    """The model multiplies these prices by its integrals. The simulator adds them up as it goes."""

    kind: ClassVar[str] = "cost"
    line: ClassVar[str]

    def per(self, flow: str, order: Order) -> Expr:
        """For an "order"; for a unit "bought", "spoiled", "lost" or "sold late"; or for one
        "waiting" for one time unit."""
        return 0

    def held(self, at: Instant, order: Order) -> Expr:
        """For one unit in stock for one time unit."""
        return 0

    def sold(self, at: Instant, order: Order) -> Expr:
        """For one unit sold from stock."""
        return 0

    def made(self, demand: Expr) -> Expr:
        """For one unit produced while demand is at this rate."""
        return 0

    @classmethod
    def prices(cls, flow: str) -> bool:
        return getattr(cls, flow) is not getattr(CostLaw, flow)


# fmt: off
class Ordering(CostLaw):
    line: ClassVar[str] = "ordering"
    cost: Expr = parameter("order_cost", "money", "the fixed cost of one order or production run")

    def per(self, flow: str, order: Order) -> Expr:
        return self.cost if flow == "order" else 0


class Purchasing(CostLaw):
    """With `for_sold`, spoiled units are left to the line "spoilage", as in variable_cycle."""

    line: ClassVar[str] = "purchasing"
    listed: Expr = parameter("unit_cost", "money/unit", "the purchase cost of one unit")
    for_sold: bool | None = borrowed("charge_all_units", default=None)

    def per(self, flow: str, order: Order) -> Expr:
        signs = {None: {"bought": 1}, True: {"bought": 1, "spoiled": -1}, False: {}}[self.for_sold]
        return product(signs.get(flow, 0), order.unit_cost)


class Production(CostLaw):
    line: ClassVar[str] = "production"
    cost: Expr = parameter("production_cost", "money/unit", "the cost of making a unit when demand is 1", needs="production_rate or production_ratio")
    exponent: Expr = parameter("production_cost_exponent", "", "the power of demand that divides the production cost", range=ANY, default=1, needs="production_cost")

    def made(self, demand: Expr) -> Expr:
        return 0 if is_zero(demand) else self.cost * demand**-self.exponent


class Holding(CostLaw):
    kind: ClassVar[str] = "holding"
    line: ClassVar[str] = "holding"
    cost: Expr = parameter("holding_cost", "money/unit/time", "the cost of holding one unit for one time unit")
    slope: Expr = parameter("holding_cost_slope", "money/unit/time²", "the rise of the holding cost per time unit of age")

    def held(self, at: Instant, order: Order) -> Expr:
        return total([self.cost, product(self.slope, at.time)])


class RentedHolding(Holding):
    is_rented: ClassVar[bool] = True
    cost: Expr = parameter("rented_holding_cost", "money/unit/time", "the cost of one unit in the rented store for one time unit", needs="own_capacity")
    slope: Expr = parameter("rented_holding_cost_slope", "money/unit/time²", "the rise of the rented holding cost per time unit", needs="own_capacity")


class Capital(CostLaw):
    line: ClassVar[str] = "holding"
    rate: Expr = parameter("holding_rate", "1/time", "the holding cost per time unit, as a share of the stock's value")

    def held(self, at: Instant, order: Order) -> Expr:
        return self.rate * order.value


class Spoilage(CostLaw):
    line: ClassVar[str] = "spoilage"
    cost: Expr = parameter("spoilage_cost", "money/unit", "the cost of a spoiled unit, beyond its purchase")
    salvage: Expr = parameter("salvage_value", "money/unit", "what a spoiled or written-off unit still brings")
    for_sold: bool | None = borrowed("charge_all_units", default=None)

    def per(self, flow: str, order: Order) -> Expr:
        purchase = 0 if self.for_sold is None else order.unit_cost
        return total([self.cost, purchase, -self.salvage]) if flow == "spoiled" else 0


class Backorders(CostLaw):
    line: ClassVar[str] = "backorders"
    cost: Expr = parameter("backorder_cost", "money/unit/time", "the cost of one unit waiting for one time unit", default=None)

    def per(self, flow: str, order: Order) -> Expr:
        return self.cost if flow == "waiting" else 0

    def why_unbounded(self, decision: str, is_priced: bool) -> str:
        if decision != "price" and not self.cost:
            return "With a backorder_cost of 0, waiting is free"
        return ""


class LostSales(CostLaw):
    line: ClassVar[str] = "lost_sales"
    cost: Expr = parameter("lost_sale_cost", "money/unit", "the penalty for a lost sale, beyond its lost margin", needs="backorder_cost")

    def per(self, flow: str, order: Order) -> Expr:
        return self.cost if flow == "lost" else 0


class InterestCharged(CostLaw):
    line: ClassVar[str] = "interest_charged"
    rate: Expr = parameter("interest_charged", "1/time", "the interest rate on stock held after the credit period")
    period: Expr = borrowed("credit_period")

    def held(self, at: Instant, order: Order) -> Expr:
        is_due = 1 if is_zero(self.period) else at.is_past("credit_period", self.period)
        return product(is_due, self.rate * order.value)


class InterestEarned(CostLaw):
    """A sale earns until the credit period ends. In the paper, a sale at t earns for t."""

    line: ClassVar[str] = "interest_earned"
    rate: Expr = parameter("interest_earned", "1/time", "the interest rate that sales revenue earns", needs="credit_period and a price")
    basis: str = parameter("interest_earned_basis", "", "how long revenue earns interest", kind="choice", choices=("until_payment", "paper"), default="until_payment", needs="interest_earned")
    period: Expr = borrowed("credit_period")

    def per(self, flow: str, order: Order) -> Expr:
        return -self.rate * order.price * self.period if flow == "sold late" else 0

    def sold(self, at: Instant, order: Order) -> Expr:
        earns_for = (order.stockout if self.basis == "paper" else at).until("credit_period", self.period)
        return product(-self.rate * order.price, total([earns_for, at.time if self.basis == "paper" else 0]))
# fmt: on
