"""From a grid of cells to named columns."""
