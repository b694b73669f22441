"""One case as a nonlinear program: compiled, scaled, started and solved in batches."""
