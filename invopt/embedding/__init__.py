"""Items as blocks of a larger Pyomo model, and the solver plug-in for such models."""
