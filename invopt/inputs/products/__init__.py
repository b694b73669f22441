"""A table of products. `reader.load_items` is the way in."""
