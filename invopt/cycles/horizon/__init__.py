"""A finite horizon: the number of orders, their times and their sizes."""
