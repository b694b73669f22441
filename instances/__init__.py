"""The shipped instances: the papers' examples and tables, and a gallery of business cases."""
