"""Sales records. `reader.read_sales` is the way in."""
