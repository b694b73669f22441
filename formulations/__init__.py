"""The five papers and the general formulation: mathematics only."""
