"""Solves the rows of long tables, here, in other processes or on a cluster."""
