"""Reorder rules for an uncertain demand."""
