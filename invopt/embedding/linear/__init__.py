"""Linear blocks: an item's optimum as a piecewise-linear function, for MILP solvers."""
