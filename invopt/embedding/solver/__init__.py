"""The inside of SolverFactory("invopt"), which solves a host: a Pyomo model with invopt blocks.

`solve` is the way in, and names the steps. `search` has the algorithm for a nonlinear host.
"""
