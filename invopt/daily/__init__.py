"""Ordering period by period.

`plans` sizes the orders for a known demand, `rules` those for an uncertain one, and `demand`
estimates it from sales. `simulation` follows any orders day by day, as the check on both.
"""
