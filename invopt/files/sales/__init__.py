"""Reads sales records: a row for each sale, or for each product and period."""
