"""Ordering period by period: plans for a known demand, and rules for an uncertain one."""
