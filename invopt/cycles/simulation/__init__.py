"""A second statement of the cycle's mathematics, which checks each answer."""
