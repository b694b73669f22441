"""The tolerances that several layers share. Each is relative to the size of what it measures."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

CHECKED = 1e-6
"""The most by which the simulator may differ from the model."""
RESOLVED = 2e-8
"""The most by which a finer quadrature may change an answer: well inside CHECKED."""
FEASIBLE = 1e-6
"""A point that breaks no constraint by more than this is feasible. Users round what they fix."""
TIGHT = 1e-7
"""A solved point this close to a limit, a border or a whole number lies on it."""
BINDING = 1e-8
"""A constraint with less slack than this is reported with none."""
CLEARLY = 1e-7
"""An objective that is better by this much is better beyond the solvers' own errors."""
PROVED = 1e-4
"""A plan this close to its bound counts as proved."""
NOISE = 1e-9
"""Differences below this come from solvers, and mean nothing."""
ROUNDING = 1e-12
"""Differences below this come from floating-point arithmetic."""
MINOR = 1e-2
"""A figure below this share of what it comes from is measured against that share, not itself."""
SHORTEST_STOCK = 1e-13
"""The least share of the time scale with stock, which keeps rates from dividing by zero."""
JUST_BELOW = 1 - 1e-6
"""Where a cost tier ends: a break's own quantity belongs to the tier above it."""
TINY = 1e-300
"""Added to a divisor that may be zero."""
TINY_IN_MODEL = 1e-60
"""The same, where second derivatives must stay finite too."""
TINY_IN_SINGLE = 1e-15
"""The same, in single precision."""
