"""Plots of results. Each takes matplotlib axes, or makes its own, and returns them."""

from invopt.reports.charts import contours, costs, cycles
from invopt.reports.replay_plots import replay
from invopt.reports.sensitivity_plots import spider, tornado
from invopt.reports.stock_plot import stock

__all__ = ["contours", "costs", "cycles", "replay", "spider", "stock", "tornado"]
