"""A finite horizon: the number of orders, their times and their sizes.

A plan's *count* is its number of orders, m, which is also its number of cycles. Each count is a
nonlinear program of its own. A plan's *net cost* is its cost less its revenue, and is minimised.

- `search` is the way in: the `dynamic_programme` proposes plans, and Ipopt finishes them.
- `count_search` is the fallback: it solves one count after another, pruned by the `bound`.
"""
