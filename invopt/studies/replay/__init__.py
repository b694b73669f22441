"""Walks through sales records, and compares the orders of a rule with a habit and real ones."""
