"""Items as blocks of a larger Pyomo model, which is called the host, and a solver for hosts."""
