"""Reorder rules: today's order for a dated item whose demand is uncertain."""
