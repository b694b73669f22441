"""Estimates demand, its response to price, and decay from sales records."""
