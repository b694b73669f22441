"""Plots of results. Each takes matplotlib axes, or makes its own, and returns them."""

from invopt.reports.plots.figures import contours, costs, cycles, stock
from invopt.reports.plots.studies import replay, spider, tornado

__all__ = ["contours", "costs", "cycles", "replay", "spider", "stock", "tornado"]
