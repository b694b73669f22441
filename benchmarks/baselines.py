"""delayed_decay as one would write it without invopt. Each solves both cases from a good start."""

import math

import casadi
import numpy as np
from scipy.integrate import quad
from scipy.optimize import minimize

NAMES = [
    "demand_rate", "price_slope", "demand_growth", "decay_rate", "decay_start", "impatience",
    "unit_cost", "holding_cost", "backorder_cost", "lost_sale_cost", "order_cost",
]  # fmt: skip


def reduced_profit(x, row, spoils, exp, integral):
    """x is the price, the time with stock (past decay_start, if it spoils), and the shortage.

    The double integrals are reduced by hand, which divides by the decay rate.
    """
    a, slope, growth, decay, fresh, impatience, unit, holding, waiting, losing, ordering = row
    price, stock_time, shortage = x[0], x[1] + fresh * spoils, x[2]
    length, level = stock_time + shortage, a - slope * price
    fresh_end = fresh if spoils else stock_time
    sold = opening = integral(lambda t: exp(growth * t), 0, fresh_end)
    held = integral(lambda t: t * exp(growth * t), 0, fresh_end)
    if spoils:
        late = integral(lambda t: exp(growth * t), fresh, stock_time)
        needed = integral(lambda t: exp(growth * t + decay * (t - fresh)), fresh, stock_time)
        sold, opening = sold + late, opening + needed
        held += fresh * needed + (needed - late) / decay

    def waits(t):
        return exp(growth * t - impatience * (length - t))

    owed = integral(waits, stock_time, length)
    waited = integral(lambda t: (length - t) * waits(t), stock_time, length)
    lost = integral(lambda t: exp(growth * t), stock_time, length) - owed
    margin = price * (sold + owed) - unit * (opening + owed) - holding * held
    return (level * (margin - waiting * waited - losing * lost) - ordering) / length


def nested_profit(x, row, spoils, exp, integral):
    """The same, straight from the equations: each stock and backlog level is an integral too."""
    a, slope, growth, decay, fresh, impatience, unit, holding, waiting, losing, ordering = row
    price, stock_time = x[0], x[1] + fresh * spoils
    length, fresh_end = stock_time + x[2], fresh if spoils else stock_time

    def demand(t):
        return (a - slope * price) * exp(growth * t)

    def spoiling_stock(t):
        return integral(lambda u: demand(u) * exp(decay * (u - t)), t, stock_time)

    def fresh_stock(t):
        return left + integral(demand, t, fresh_end)

    def backlog(t):
        return integral(lambda u: demand(u) * exp(-impatience * (length - u)), stock_time, t)

    left, owed = spoiling_stock(fresh_end), backlog(length)
    held = integral(fresh_stock, 0, fresh_end) + integral(spoiling_stock, fresh_end, stock_time)
    revenue = price * (integral(demand, 0, stock_time) + owed)
    lost = integral(demand, stock_time, length) - owed
    shortage = waiting * integral(backlog, stock_time, length) + losing * lost
    return (
        revenue - unit * (fresh_stock(0) + owed) - holding * held - shortage - ordering
    ) / length


def start_and_bounds(row, spoils):
    a, slope, growth, _, fresh, _, unit, holding, *_, ordering = row
    price = (a / slope + unit) / 2
    length = math.sqrt(2 * ordering / (a - slope * price) / (holding - growth * (price - unit)))
    stock = max(0.75 * length - fresh, 0.1 * length) if spoils else min(0.75 * length, 0.9 * fresh)
    upper = [a / slope, 50 * length if spoils else fresh, 50 * length]
    return np.array([price, stock, 0.25 * length]), np.array([0, 1e-9, 0]), np.array(upper)


def casadi_loop(frame):
    """Compiled once for each case, with 8-point Gauss–Legendre; then CasADi's Ipopt per item."""
    nodes, weights = np.polynomial.legendre.leggauss(8)

    def integral(function, low, high):
        points = low + (high - low) * casadi.DM((nodes + 1) / 2)
        return (high - low) / 2 * casadi.dot(casadi.SX(weights), function(points))

    x, row = casadi.SX.sym("x", 3), casadi.SX.sym("row", len(NAMES))
    options = {"print_time": False, "calc_lam_p": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solvers = {
        spoils: casadi.nlpsol(
            "case",
            "ipopt",
            {
                "x": x,
                "p": row,
                "f": -reduced_profit(x, casadi.vertsplit(row), spoils, casadi.exp, integral),
            },
            options,
        )
        for spoils in (False, True)
    }

    def solve(row, spoils):
        start, lower, upper = start_and_bounds(row, spoils)
        return -float(solvers[spoils](x0=start, p=row, lbx=lower, ubx=upper)["f"])

    return [max(solve(row, False), solve(row, True)) for row in frame[NAMES].to_numpy().tolist()]


def scipy_loop(frame, profit):
    """quad and SLSQP, on variables scaled by their starting values."""

    def integral(function, low, high):
        return quad(function, low, high)[0]

    def solve(row, spoils):
        start, lower, upper = start_and_bounds(row, spoils)
        size = row[-1] / (start[2] * 4)
        found = minimize(
            lambda y: -profit((y * start).tolist(), row, spoils, math.exp, integral) / size,
            np.ones(3),
            method="SLSQP",
            bounds=list(zip(lower / start, upper / start, strict=True)),
            options={"ftol": 1e-9},
        )
        return -found.fun * size

    return [max(solve(row, False), solve(row, True)) for row in frame[NAMES].to_numpy().tolist()]
