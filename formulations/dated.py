"""The lot-sizing MILP of Wagner and Whitin (1958), with shelf lives, decay and a price list.

In each period, deliveries arrive, demand is served, lots past their date are written off, and the
rest pays for the night and decays. A lot is what one delivery brings. For lot l in period t,

    sales[l, t] + left[l, t] = what arrives + the share that survived of left[l, t − 1]
    Σ_l sales[l, t] + lost[t] = demand[t]
    sales[l, t] ≤ demand[t] · ordered[the period of l]

The last rows are those of the facility-location formulation (Krarup and Bilde, 1977). They keep the
linear relaxation tight.
"""

from typing import Any

import pyomo.environ as pyo

from invopt.modelling.formulation import DatedFormulation
from invopt.modelling.parameters import by_period, dated, of_decay
from invopt.modelling.periods import FLOWS, Periods

PARAMETERS = (
    *map(dated, ["demand", "demand_rate", "periods", "start"]),
    dated("demand_pattern", needs="demand_rate"),
    dated("pattern_start", needs="demand_pattern"),
    *map(dated, ["demand_sd", "demand_distribution", "random_seed"]),
    *map(by_period, ["order_cost", "unit_cost", "holding_cost", "spoilage_cost", "salvage_value"]),
    by_period("holding_rate", needs="unit_cost"),
    *map(by_period, ["lost_sale_cost", "price"]),
    dated("price_elasticity", sets_price=False),
    dated("reference_price"),
    dated("unit_cost_breaks", needs="unit_cost"),
    dated("unit_cost_break_kind", needs="unit_cost_breaks"),
    *of_decay(),
    dated("decay_start", needs="a decay"),
    dated("shelf_life", meaning="the number of periods in which a lot can be sold"),
    dated("min_remaining_life"),
    dated("sold_first"),
    dated("stock"),
    dated("lead_time", takes_working_days=True),
    *(dated(name, needs="start") for name in ["order_days", "delivery_days", "closed_dates"]),
    *map(dated, ["order_multiple", "min_order_quantity", "order_quantity"]),
    *map(dated, ["time_unit", "currency"]),
)


def build(block: Any, item: Periods) -> None:
    """The flows of each period, their rows, and the cost and the revenue."""
    for name in FLOWS:
        block.add_component(name, pyo.Var(item.periods, bounds=(0, item.most_of(name))))
    block.rows = pyo.Constraint(pyo.Any)
    _orders(block, item)
    _shelf(block, item)

    def total(price: str, flow: Any) -> Any:
        return sum(item.series[price][t] * flow[t] for t in item.periods)

    lines = {
        "ordering": total("order_cost", block.ordered),
        "purchasing": sum(block.order_value.values()),
        "holding": total("holding_cost", block.held),
        "spoilage": total("spoilage_cost", block.spoiled) - total("salvage_value", block.spoiled),
        "lost_sales": total("lost_sale_cost", block.lost),
    }
    block.cost = pyo.Expression(expr=sum(lines.values()))
    block.revenue = pyo.Expression(expr=total("price", block.sold))


def _orders(block: Any, item: Periods) -> None:
    """An order is nothing, or lies in one tier of the price list, in whole packs."""
    tiers = [(t, k) for t in item.deliveries for k in range(len(item.tiers(t)))]
    block.in_tier = pyo.Var(tiers, within=pyo.Binary)
    block.bought = pyo.Var(tiers, bounds=lambda _, t, k: (0, item.largest_order[t]))
    if item.pack:
        most = {t: (0, round(quantity / item.pack)) for t, quantity in item.largest_order.items()}
        block.packs = pyo.Var(item.deliveries, within=pyo.Integers, bounds=most)
    for t in item.periods:
        offers = [
            (tier, block.in_tier[t, k], block.bought[t, k]) for k, tier in enumerate(item.tiers(t))
        ]
        for k, (tier, is_taken, bought) in enumerate(offers):
            block.rows["reaches its tier", t, k] = bought >= tier.least * is_taken
            block.rows["stays in its tier", t, k] = bought <= tier.most * is_taken
        value = sum(tier.base * taken + tier.unit_cost * bought for tier, taken, bought in offers)
        block.rows["ordered", t] = block.ordered[t] == sum(taken for _, taken, _ in offers)
        block.rows["quantity", t] = block.order_quantity[t] == sum(bought for *_, bought in offers)
        block.rows["value", t] = block.order_value[t] == value
        if item.pack and offers:
            block.rows["packs", t] = block.order_quantity[t] == item.pack * block.packs[t]


def _shelf(block: Any, item: Periods) -> None:
    """The balance of each lot, and each period's flows as sums over its lots."""
    stays = [(lot.name, t) for lot in item.lots for t in lot.periods]
    block.sales = pyo.Var(stays, bounds=lambda _, lot, t: (0, item.most_demand[t]))
    # What is left after the sales, before anything is written off.
    block.left = pyo.Var(stays, bounds=(0, item.most_of("stock")))

    def overnight(lot: Any, t: int) -> Any:
        return item.kept(lot, t) * block.left[lot.name, t]

    for t in item.periods:
        shelf = item.shelf(t)
        for lot in shelf:
            sales, left = block.sales[lot.name, t], block.left[lot.name, t]
            arrives = block.order_quantity[t] if lot.is_new else lot.quantity
            opening = arrives if t == lot.periods[0] else 0
            opening += sum(overnight(source, t - 1) for source in item.sources(lot, t))
            block.rows["balance", lot.name, t] = sales + left == opening
            if lot.is_new:
                is_there = block.ordered[lot.periods[0]]
                block.rows["tied", lot.name, t] = sales <= item.most_demand[t] * is_there
        left = sum(block.left[lot.name, t] for lot in shelf)
        block.rows["sold", t] = block.sold[t] == sum(block.sales[lot.name, t] for lot in shelf)
        block.rows["demand", t] = block.sold[t] + block.lost[t] == item.demand[t]
        block.rows["peak", t] = block.peak_stock[t] == block.sold[t] + left
        unexpired = sum(block.left[lot.name, t] for lot in shelf if t < lot.expires)
        block.rows["held", t] = block.held[t] == unexpired
        block.rows["stock", t] = block.stock[t] == sum(overnight(lot, t) for lot in shelf)
        block.rows["spoiled", t] = block.spoiled[t] == left - block.stock[t]


def serve_in_turn(block: Any, item: Periods) -> None:
    """Customers empty one age class before they take the next, and none is refused any stock.

    Without this, the program may sell lots in a better order, so it is a bound on any plan.
    """
    block.emptied = pyo.Var(pyo.Any, within=pyo.Binary, dense=False)
    for t in item.periods:
        queue = item.queue(t)
        for place, age_class in enumerate(queue):
            later = [block.sales[lot.name, t] for lots in queue[place + 1 :] for lot in lots]
            if later or item.may_lose:
                is_empty, most = block.emptied[t, place], sum(lot.quantity for lot in age_class)
                left = sum(block.left[lot.name, t] for lot in age_class)
                block.rows["empty", t, place] = left <= most * (1 - is_empty)
                passed_on = sum(later) + block.lost[t]
                block.rows["in turn", t, place] = passed_on <= item.most_demand[t] * is_empty


FORMULATION = DatedFormulation(
    "dated",
    "What to order for each period, from a forecast and the stock on hand.",
    "Wagner and Whitin's lot sizing, with the papers' laws of decay",
    PARAMETERS,
    build_periods=build,
    serve_in_turn=serve_in_turn,
)
