"""What the benchmarks share. Import it first: it keeps the numerical libraries to one thread.

Earlier releases load it too, so it imports the package's inner modules only where they are used.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import subprocess
import sys
import time

import numpy as np
import pandas as pd

import invopt

KEPT = ("horizon", "weibull_shape", "price_elasticity", "production_ratio")


def catalogue(example, count):
    """A shipped example with each parameter times a seeded factor between 2/3 and 3/2."""
    from invopt.files.examples import example_path

    instance, draw = invopt.load(example_path(example)), np.random.default_rng(0)
    columns = {
        name: value * (np.ones(count) if name in KEPT else 1.5 ** draw.uniform(-1, 1, count))
        for name, value in instance.parameters.items()
    }
    return pd.DataFrame({"formulation": instance.formulation, **columns})


def timed(function, *arguments, **keywords):
    """The seconds that a call takes, compilation included, and what it returns."""
    from invopt.cycles.nlp.compilation import compiled

    compiled.cache_clear()
    start = time.perf_counter()
    returned = function(*arguments, **keywords)
    return time.perf_counter() - start, returned


def best_of(times, function, *arguments, **keywords):
    return min((timed(function, *arguments, **keywords) for _ in range(times)), key=lambda r: r[0])


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True)


def report(what, figure, target=None, *, at_most=False):
    verdict = ""
    if target is not None:
        is_met = figure <= target if at_most else figure >= target
        verdict = (
            f"({'met' if is_met else 'MISSED'}: at {'most' if at_most else 'least'} {target:g})"
        )
    shown = f"{figure:,}" if isinstance(figure, int) else f"{figure:.3g}"
    print(f"{what:<68}{shown:>10}  {verdict}", flush=True)


def warm_up():
    """Imports are not part of any figure but those of startup.py."""
    invopt.solve_table(catalogue("trade_credit", 3))
