"""The cost formula as Begum, Sahu and Sahoo print it, slips included. It serves the audit only.

It truncates the decay's series, and lets the times vary freely although the balances of stock
and backlog tie them together.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import casadi
import numpy as np

_PARAMETERS = (
    "demand_rate", "demand_slope", "demand_curvature", "production_ratio", "weibull_scale",
    "weibull_shape", "production_cost", "holding_cost", "spoilage_cost", "backorder_cost",
)  # fmt: skip


class StationaryPoint(NamedTuple):
    times: list[float]
    cost: float
    signs: str
    """The signs of the Hessian's eigenvalues, in rising order, such as "-+"."""


def _cost(times: Sequence[Any], parameters: Sequence[Any]) -> Any:
    """The cost per time unit, for demand a + b·t + c·t², produced at r times that rate.

    Production ends at t1, and stock runs out at t2. With shortages, production starts again at t3,
    and the cycle ends at t4. Decay is Weibull's, with the scale alpha and the shape beta.
    """
    a, b, c, r, alpha, beta, making, holding, spoiling, waiting = parameters
    t1, t2 = times[:2]

    def stock_time(k: int) -> Any:
        """The integral of the stock for a demand of t^(k − 1), to first order in alpha."""
        power = k + 1 + beta
        plain = r * t1 ** (k + 1) / (k * (k + 1)) + t2 ** (k + 1) / (k + 1) - t1 * t2**k / k
        decayed = (
            (t2**k * t1 ** (1 + beta) - t2**power) / (k * (1 + beta))
            + (t2**power - t1 * t2 ** (k + beta)) / (k + beta)
            + (t2**power - r * t1**power) * (1 / k - 1 / (k + beta)) / power
        )
        return plain + alpha * decayed

    slip = a * alpha * (t2 ** (2 + beta) - t1 ** (2 + beta)) / (2 + beta)
    held = a * stock_time(1) + b * stock_time(2) + c * stock_time(3) - slip
    # The last term should be c/3.
    spoiled = a * (r * t1 - t2) + b * (r * t1**2 - t2**2) / 2 + c * (r * t1**3 - t2**3) / 6
    total = holding * held + spoiling * spoiled + making * r * t1
    if len(times) == 2:
        return total / t2

    def demanded(t: Any) -> Any:
        """The demand up to t."""
        return a * t + b * t**2 / 2 + c * t**3 / 3

    def area(start: Any, end: Any) -> Any:
        """The integral of `demanded`."""
        return sum(k * (end**n - start**n) for k, n in ((a / 2, 2), (b / 6, 3), (c / 12, 4)))

    t3, t4 = times[2:]
    # The integrals of the backlog, while it builds up and while production clears it.
    building = area(t2, t3) - demanded(t2) * (t3 - t2)
    clearing = (r - 1) * (demanded(t4) * (t4 - t3) - area(t3, t4))
    return (total + waiting * (building + clearing) + making * r * (t4 - t3)) / t4


@cache
def _derivatives(count: int) -> Any:
    """A function of so many times and the parameters, for the cost, Hessian and gradient."""
    times, parameters = casadi.SX.sym("t", count), casadi.SX.sym("p", len(_PARAMETERS))
    cost = _cost(casadi.vertsplit(times), casadi.vertsplit(parameters))
    return casadi.Function("cost", [times, parameters], [cost, *casadi.hessian(cost, times)])


def _listed(parameters: Mapping[str, float]) -> list[float]:
    return [parameters.get(name, 0) for name in _PARAMETERS]


def printed_cost(times: Sequence[float], parameters: Mapping[str, float]) -> float:
    """The formula's cost, at (t₁, t₂) for Model I, or (t₁, t₂, t₃, t₄) for Model II."""
    return float(_cost(times, _listed(parameters)))


def stationary_point(
    start: Sequence[float], parameters: Mapping[str, float]
) -> StationaryPoint | None:
    """Where the gradient vanishes near the start, by Newton's method."""
    times = np.array(start, dtype=float)
    for _ in range(50):
        cost, hessian, gradient = map(
            np.array, _derivatives(len(times))(times, _listed(parameters))
        )
        if not np.isfinite(hessian).all():
            return None
        step = np.linalg.solve(hessian, -gradient.ravel())
        times += step
        if np.abs(step).max() < 1e-11:
            signs = "".join("+" if value > 0 else "-" for value in np.linalg.eigvalsh(hessian))
            return StationaryPoint(times.tolist(), cost.item(), signs)
    return None
