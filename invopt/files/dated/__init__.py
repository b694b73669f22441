"""Reads the forecast and the stock of a dated plan, and gives each product its part."""
