"""Interval branch and bound: shows that no point of a box meets a set of constraints."""
