"""Dated plans. store.py is the way in."""
