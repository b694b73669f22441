"""Solves items that share limits."""
