"""Numerical solvers and derivatives. They know nothing of inventory."""
