"""A backtest: what the rule would have earned on past sales, beside a habit and real orders.

`items` sets up each product's backtest, `policies` holds the rule and the habit, `backtest` runs
them through one product's records, and `comparison` adds up the products.
"""
