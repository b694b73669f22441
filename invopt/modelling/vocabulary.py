"""The names of the quantities and times of cycles and of dated plans, with their meanings."""

QUANTITIES = {
    "price": "selling price, where the item has one",
    "cycle_length": "length of a cycle",
    "stockout_time": "time from a cycle's start until its stock is gone",
    "order_quantity": "units ordered or made per cycle, backlog included",
    "peak_stock": "most units in stock, all stores together",
    "average_stock": "units in stock, averaged over a cycle",
    "peak_backlog": "most units owed to waiting customers",
    "fill_rate": "share of demand served at once from stock",
    "lost_fraction": "share of demand never served",
    "spoiled_fraction": "units spoiled as a share of units ordered",
    "orders_per_time": "orders per time unit",
    "revenue_rate": "revenue per time unit",
    "cost_rate": "cost per time unit",
    "profit_rate": "revenue less cost, per time unit",
    "objective": "the formulation's own objective",
}

UNITS = {
    **dict.fromkeys(["order_quantity", "peak_stock", "average_stock", "peak_backlog"], "units"),
    **dict.fromkeys(["revenue_rate", "cost_rate", "profit_rate"], "money/time"),
    **dict.fromkeys(["revenue", "cost", "objective"], "money"),
    "orders_per_time": "1/time",
}
"""Of the quantities that are neither shares nor decisions."""

HORIZON_TOTALS = {
    "revenue": "revenue over the whole horizon",
    "cost": "cost over the whole horizon",
}

PER_CYCLE = (
    "cycle_length",
    "stockout_time",
    "order_quantity",
    "peak_stock",
    "average_stock",
    "peak_backlog",
)
"""Over a horizon, these differ from cycle to cycle."""

SHARES = ("fill_rate", "lost_fraction", "spoiled_fraction")

SIGNED = ("cost_rate", "profit_rate", "objective", "cost")
"""These can be negative: interest earned counts as a negative cost."""

EVENTS = (
    "rented_empty_time",
    "production_end",
    "stockout_time",
    "production_restart",
    "cycle_length",
)
"""The decided times of a cycle, in the order in which they happen."""

BREAKPOINTS = ("decay_start", "ramp_end", "credit_period")
"""The given times at which a law changes."""

BY_PERIOD = {
    "order_quantity": "units of a new order that arrive",
    "order_value": "what those units cost",
    "peak_stock": "units on the shelf once the deliveries are in",
    "sold": "units sold",
    "lost": "demand that is not served",
    "spoiled": "units written off, or decayed overnight",
    "stock": "units that last the night",
}
"""The quantities of a dated plan that differ from period to period."""

OF_DATED_PLAN = {
    "fill_rate": "share of demand served",
    "lost_fraction": QUANTITIES["lost_fraction"],
    "spoiled_fraction": "units spoiled as a share of all that were on hand or arrived",
    "average_stock": "stock, averaged over the periods",
    "orders_per_time": "orders for each period",
    **{name: QUANTITIES[name] for name in ("revenue_rate", "cost_rate", "profit_rate")},
    **HORIZON_TOTALS,
    "objective": "the total profit if there is a price, and otherwise the total cost",
}
