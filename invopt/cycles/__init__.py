"""Repeating cycles and horizons in continuous time: the papers' solver."""
