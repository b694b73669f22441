"""Reading instances and tables, and writing results."""
