"""Impulses (zingers, dropped samples), told from specks and wires by looking at the next views.

Real material is in every view: it moves a little or spreads out, and keeps its mass. A sample that
stands far out of its row is an impulse only if a neighbouring view shows neither its peak nor its mass.
"""

import math

import numpy as np

from tomodsm.core.domain import spread
from tomodsm.core.weights import Circle
from tomodsm.geometry import Scan
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel
from tomodsm.tuning.noise import roughness

_DENSE = math.radians(3.01)
_SIGMAS = 6
_BENDS = 5  # The same against the local noise, which photon statistics raise behind dense material.
_LEAST = 0.02  # Of the data's range: a smaller impulse does no harm.
_CROWDED = 1e-3
_PASSES = 4  # Impulses in consecutive views vouch for each other, and go from the ends inward.


class ImpulseFilter:
    def __init__(self, scan: Scan, always: bool) -> None:
        circle = Circle.of(scan.angles, 2 * np.pi)
        order = np.argsort(scan.angles % (2 * np.pi), kind="stable")
        apart = np.diff(scan.angles[order] % (2 * np.pi), append=scan.angles[order[0]] % (2 * np.pi) + 2 * np.pi)
        near = apart <= (max(_DENSE, 3 * circle.step) if always else _DENSE)
        before, after = np.roll(order, 1), np.roll(order, -1)
        # At the end of an arc the one neighbour serves twice; a view with none is left alone.
        self._neighbours = np.empty((len(order), 2), np.intp)
        self._neighbours[order, 0] = np.where(np.roll(near, 1), before, np.where(near, after, -1))
        self._neighbours[order, 1] = np.where(near, after, self._neighbours[order, 0])
        self._sample = spread(scan.angles, 15)
        far = scan.radii[1]
        speed = far * (1 + (far * scan.divergence) ** 2) / (1 - far * scan.divergence)
        self._travel = np.empty(len(order), np.intp)  # Columns that a point may move from view to view.
        self._travel[order] = np.ceil(speed * np.maximum(apart * near, np.roll(apart * near, 1)) + 0.5)

    def __call__(self, sinogram: Array) -> tuple[Array, int]:
        """Return the sinogram without impulses (itself, if it has none), and how many there were."""
        sample = sinogram[self._sample]
        if sinogram.shape[1] < 3:
            return sinogram, 0
        least = max(_SIGMAS * roughness(sample), _LEAST * (float(sample.max()) - float(sample.min())))
        cleaned = self._pass(sinogram, least, crowded=False)
        if cleaned is not sinogram and np.count_nonzero(cleaned != sinogram) > max(_CROWDED * sinogram.size, 20):
            for _ in range(_PASSES):
                cleaned, before = self._pass(cleaned, least, crowded=True), cleaned
                if cleaned is before:
                    break
        return cleaned, 0 if cleaned is sinogram else int(np.count_nonzero(cleaned != sinogram))

    def _pass(self, sinogram: Array, least: float, crowded: bool) -> Array:
        views, columns, values = _impulses(sinogram, self._neighbours, self._travel, np.float32(least), crowded)
        if len(views):
            sinogram = sinogram.copy()
            sinogram[views, columns] = values
        return sinogram


@kernel
def _median(values: Array) -> float:
    for i in range(1, len(values)):  # Insertion sort, since there are only a few.
        while i > 0 and values[i] < values[i - 1]:
            values[i], values[i - 1] = values[i - 1], values[i]
            i -= 1
    return values[len(values) // 2]  # type: ignore[no-any-return]


@kernel
def _background(sinogram: Array, views: tuple[int, int, int], column: int, work: Array) -> float:
    """Return the median over five columns of three views."""
    for i in range(3):
        for k in range(5):
            work[5 * i + k] = sinogram[views[i], min(max(column + k - 2, 0), sinogram.shape[1] - 1)]
    return _median(work[:15])


@kernel
def _bend(sinogram: Array, views: tuple[int, int, int], column: int, work: Array) -> float:
    """Return the median second difference nearby, which is 1.65 times the noise there."""
    for i in range(3):
        for k in range(15):
            row, at = sinogram[views[i]], min(max(column + k - 7, 1), sinogram.shape[1] - 2)
            work[15 * i + k] = abs(row[at - 1] - 2 * row[at] + row[at + 1])
    return _median(work[:45])


@kernel
def _vouches(row: Array, other: Array, column: int, travel: int, background: float, lenient: bool) -> bool:
    """Return whether the other view has the peak or the mass that this sample adds to its row."""
    sign, excess = np.sign(row[column] - background), abs(row[column] - background)
    peak = mass = sign * (other[column] - background)
    for j in range(max(column - travel, 0), min(column + travel + 1, len(row))):
        if j != column:
            left = background if j - 1 == column else row[max(j - 1, 0)]
            right = background if j + 1 == column else row[min(j + 1, len(row) - 1)]
            plain = max(min(left, right), min(max(left, right), row[j]))  # The row without its impulses.
            peak, mass = max(peak, sign * (other[j] - plain)), mass + sign * (other[j] - plain)
            if lenient:  # On a slope, a moving edge could hide the peak.
                peak = max(peak, sign * (other[j] - background))
    return bool(peak >= excess / 3 or mass >= excess / 2)


@kernel
def _impulses(
    sinogram: Array, neighbours: Array, travel: Array, least: np.float32, crowded: bool
) -> tuple[Array, Array, Array]:
    """Return the view, column and replacement of each impulse.

    Where they are `crowded`, one impulse often vouches for another, so it takes two neighbours.
    """
    found, work = [], np.empty(45, np.float32)
    for view in range(len(sinogram)):
        views = view, neighbours[view, 0], neighbours[view, 1]
        row, before, after = sinogram[view], sinogram[views[1]], sinogram[views[2]]
        for first in range(0, len(row) if views[1] >= 0 else 0, 64):
            a, b, c = row[first : first + 64], before[first : first + 64], after[first : first + 64]
            jumps = 0
            for k in range(len(a)):  # A quick look that vectorises.
                jumps += max(abs(a[k] - b[k]), abs(a[k] - c[k])) > least
            for j in range(first, first + len(a) if jumps else first):
                if max(abs(row[j] - before[j]), abs(row[j] - after[j])) <= least:
                    continue
                background = _background(sinogram, views, j, work)
                excess = abs(row[j] - background)
                if excess <= least:
                    continue
                backing = _vouches(row, before, j, travel[view], background, not crowded) + _vouches(
                    row, after, j, travel[view], background, not crowded
                )
                if backing < 2 if crowded else backing == 0 and excess > _BENDS * _bend(sinogram, views, j, work):
                    work[0], work[1], work[2] = background, before[j], after[j]
                    found.append((view, j, _median(work[:3])))
    return np.array([f[0] for f in found]), np.array([f[1] for f in found]), np.array([f[2] for f in found])
