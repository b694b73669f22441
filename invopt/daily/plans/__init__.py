"""Dated plans for a known demand, by MILP and beam search."""
