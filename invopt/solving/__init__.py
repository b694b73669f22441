"""From Pyomo models to checked optima. Nothing here knows a paper."""
