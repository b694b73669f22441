"""From a grid of cells to named columns. `reader.read` is the way in."""
