"""What the angles alone decide."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tomodsm.core.weights import Circle
from tomodsm.geometry import ScanGeometry

# Empirical, from trials on simulated samples:
_DENSE_STEP = math.radians(1.51)  # With views farther apart, streaks are worth the hull.
_NO_GAP = 0.03  # Of the half turn: 5 degrees, which the tapers at its edges bridge.


@dataclass(frozen=True)
class Sampling:
    coverage: float  # The fraction of the half turn that was measured.
    step: float  # The typical angle between directions.
    noise_gain: float  # The sum of the views' squared weights.
    dimensions: int = 2

    @staticmethod
    @functools.lru_cache(maxsize=8)
    def of(scan: ScanGeometry) -> "Sampling":
        circle = Circle.of(scan.angles, np.pi)
        repeats = np.bincount(circle.direction)
        step = circle.step * _interleaving(scan, circle)
        return Sampling(1 - circle.missing, step, float((circle.shares**2 / repeats).sum()))


def _interleaving(scan: ScanGeometry, half_turn: Circle) -> float:
    """Return the share of the step that is left, where a divergent beam's opposite views fall between each other.

    A direction that falls at random between two others leaves two thirds of their spacing, weighted by length.
    """
    if not (spread := scan.opposite_spread):
        return 1.0
    opposed = len(Circle.of(scan.angles, 2 * np.pi).angles) / len(half_turn.angles) - 1
    return 1 - float(np.clip(opposed, 0, 1)) * min(spread / half_turn.step, 1) / 3


@functools.lru_cache(maxsize=8)
def is_dense(scan: ScanGeometry) -> bool:
    return Circle.of(scan.angles, np.pi).step <= _DENSE_STEP


def is_complete(scan: ScanGeometry) -> bool:
    """Return whether every line through the field of view was measured. A fan needs its own angle more."""
    fan = scan.fan_angle
    turned = 2 * np.pi * (1 - Circle.of(scan.angles, 2 * np.pi).missing)
    return Sampling.of(scan).coverage >= 1 - _NO_GAP and (not fan or turned >= np.pi * (1 - _NO_GAP) + fan)
