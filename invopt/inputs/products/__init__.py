"""A table of products: the values of its parameters, and what the user is told about them."""
