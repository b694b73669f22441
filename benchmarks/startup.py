"""The whole `invopt solve` command, against importing the libraries that it stands on."""

import json

from common import best_of, python, report

from invopt.files.examples import example_path

imports, _ = best_of(5, python, "-c", "import pyomo.environ, casadi, cyipopt")
solve = ("-m", "invopt", "solve")
single, _ = best_of(5, python, *solve, example_path("delayed_decay"))
cheap_orders = (example_path("variable_cycle"), "--set", "order_cost=0.00471", "--json")
horizon, run = best_of(3, python, *solve, *cheap_orders)
cycles = json.loads(run.stdout)["values"]["cycles"]

report("importing Pyomo, CasADi and cyipopt: seconds", imports)
report("invopt solve delayed_decay: times as slow as that", single / imports, 2, at_most=True)
report(f"a horizon of {cycles} cycles: times as slow as that", horizon / single, 5, at_most=True)
