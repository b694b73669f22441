"""Proves that no policy beats the one found, or finds the better one."""
