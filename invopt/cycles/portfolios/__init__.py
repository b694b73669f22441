"""Cycle items that share limits or a supplier's deliveries."""
