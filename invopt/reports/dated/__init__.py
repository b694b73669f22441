"""A dated plan for its buyer: of one item and of a store alike."""
