"""Estimates of demand from sales records."""
