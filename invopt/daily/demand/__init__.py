"""Estimates of demand from sales records.

`records` holds the sales, and `samples` selects and groups their periods. The estimators are in
`rates` (quasi-Poisson), `likelihood` (censored maximum likelihood), `prices` (the elasticity) and
`decay`, with the formulas of their intervals in `intervals`. `estimates` makes the table of them,
and `shifts` says where recent sales have left them.

`forecast` follows the sales instead, by the method of `smoothing`, with the dates of `events`.
"""
