"""A measured column, and how far it can be trusted."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

FINEST = 0.02  # Empirical: columns. Sampling alone moves any estimate by this much.


@dataclass(frozen=True)
class Estimate:
    column: float
    error: float  # One standard deviation, in columns.


def combined(estimates: Iterable[Estimate | None]) -> Estimate | None:
    """Return the mean of the estimates, weighted by precision. If they disagree, their scatter is its error."""
    usable = [each for each in estimates if each and math.isfinite(each.column + each.error)]
    if not usable:
        return None
    columns = np.array([each.column for each in usable])
    weights = 1 / np.hypot([each.error for each in usable], FINEST) ** 2
    mean = np.average(columns, weights=weights)
    scatter = np.average((columns - mean) ** 2, weights=weights)
    return Estimate(float(mean), math.sqrt(max(1 / weights.sum(), scatter)))
