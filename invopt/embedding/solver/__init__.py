"""The inside of SolverFactory("invopt"). run.py is the way in."""
