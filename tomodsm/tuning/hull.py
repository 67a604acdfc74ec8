"""The object's convex outline, from its shadows.

The shadows' intersection is too small wherever a thin part is lost in noise. So it is then grown
until no band of rays outside it, of any width and over any range of views, holds mass.
"""

from dataclasses import replace

import numpy as np

from tomodsm.core import polygon
from tomodsm.core.domain import bounds, spread
from tomodsm.core.views import is_offset
from tomodsm.core.weights import Circle
from tomodsm.geometry import Grid, Scan
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel
from tomodsm.tuning.air import Air, remove_glow
from tomodsm.tuning.noise import roughness

_BANDS = np.array([1, 4, 16])  # Columns averaged, in looking for a shadow's edge.
_SECTORS = np.array([1, 4, 16, 64])  # Views averaged, in looking outside the hull.
_QUIET = 0.01  # Noise, as a share of the peak, that needs no averaging over views.
_WIDEST_GROUP = np.radians(3)
_MARGIN = 0.3  # Pixels, since the intersection follows the smallest of many uncertain shadows.
_SURE = 5.3  # Standard deviations that noise reaches nowhere in a sinogram,
_LIKELY = 3.5  # and that suffice right beside the hull, where a mistake costs a pixel or two.
_LONE = 7  # In a single view, where the tail of photon noise is long.


class HullFinder:
    def __init__(self, scan: Scan, field_of_view: Array, grid: Grid) -> None:
        self._views = spread(scan.angles, int(np.clip(200_000 / scan.columns, 128, 720)))
        self._scan, self._field = scan.subset(self._views), field_of_view
        self._step = Circle.of(self._scan.angles, 2 * np.pi).step
        self._window = (
            np.arange(4) * np.pi / 2,
            np.array([grid.x[-1], grid.y[0], -grid.x[0], -grid.y[-1]]) + grid.voxel / 2,
        )
        left_is_near = scan.center < (scan.columns - 1) / 2
        self._sides = np.array([not left_is_near, left_is_near]) | (not is_offset(scan))  # Those in air.

    def __call__(self, sinogram: Array) -> tuple[Array, float] | None:
        """Return the hull's corners and the level of air, or None if there is doubt."""
        rows = sinogram[self._views]
        if rows.shape[1] < 16:
            return None
        edge = np.median(np.hstack([rows[:, :2], rows[:, -2:]])[:, np.repeat(self._sides, 2)])
        rows -= edge
        peak = max(rows.max(), -rows.min())
        if not peak > abs(edge):  # Nothing there, or so much at the edges that it is not air.
            return None
        rows /= peak
        sums = _running_sums(rows)
        rough = _shadows(sums, 0.0, 0.05 + _SURE * roughness(rows) / np.sqrt(_BANDS))[0]
        if np.isnan(rough).all():
            return None
        rough[np.isnan(rough)] = self._scan.center
        air = Air.of(rows, rough, self._sides)
        if remove_glow(rows, rough, self._sides, air.level):
            sums = _running_sums(rows)
        corners = self._intersect(sums, air)
        if len(corners) < 3 or polygon.area(polygon.edges(corners)) < 0.1:
            return None
        corners = self._grow(corners, sums, air)
        # The image that was asked for is a hint too, to be taken unless the data contradict it.
        framed = polygon.clip(corners, *self._window)
        if 0.5 < polygon.area(polygon.edges(framed)) / polygon.area(polygon.edges(corners)) < 0.9999:
            corners = framed if self._grow(framed, sums, air) is framed else corners
        level = float(edge + air.level * peak)
        # Air that is far from zero could be the rest of a wider object, unless there is much of it.
        needed = 0.06 * rows.shape[1] if abs(level) > 0.03 * peak else 1
        room = (_tangents(corners, self._scan)[0] - self._scan.ends) * [1, -1]
        return (corners, level) if room[:, self._sides].min() >= needed else None

    def _intersect(self, sums: Array, air: Air) -> Array:
        """Return the part of the field of view that lies within every shadow."""
        angles, (left, right) = self._scan.angles % (2 * np.pi), self._scan.ends
        # Noisy views are averaged with their neighbours, which can only widen a shadow.
        size = int(np.clip((air.noise / _QUIET) ** 2, 1, max(_WIDEST_GROUP / self._step, 1)))
        first = np.arange(0, len(angles) - size + 1, max(size // 3, 1))
        first = first[angles[first + size - 1] - angles[first] <= 2 * _WIDEST_GROUP]
        members = first[:, None] + np.arange(size)
        means = sums if size == 1 else sums[members].mean(1)
        groups = replace(self._scan, angles=angles[members].mean(1))
        shadows, softness = _shadows(means, air.level, _SURE * air.scatter(size, _BANDS))
        limits = shadows + (_steady(softness) + _MARGIN) * [-1, 1]
        blind = _BANDS[-1] * ~self._sides  # An offset detector's near end is in the shadow.
        seen = ((limits > left + blind) & (limits < right - blind)).ravel()
        normals, offsets = bounds(groups, limits)
        return polygon.clip(self._field, normals[seen], offsets[seen])

    def _grow(self, corners: Array, sums: Array, air: Air) -> Array:
        limits, touching = _tangents(corners, self._scan)
        for band in (1, 2, 4, 8, 16, 32):
            push = _mass_outside(sums, limits, band, air.level, air.scatter(np.minimum(_SECTORS, len(sums)), band))
            if push.any():
                normals = bounds(self._scan, limits)[0]
                points = corners[touching.ravel()] + push.reshape(-1, 1) * np.column_stack(
                    [np.cos(normals), np.sin(normals)]
                )
                corners = polygon.around(np.vstack([corners, points[push.ravel() > 0]]))
                limits, touching = _tangents(corners, self._scan)
        return corners


def _steady(values: Array) -> Array:
    """Return no less than the median over five views, since one low value would cut the hull."""
    return np.maximum(values, np.median([np.roll(values, k, 0) for k in range(-2, 3)], axis=0))


def _tangents(corners: Array, scan: Scan) -> tuple[Array, Array]:
    """Return the (first, last) column of the polygon's shadow in each view, and the corners there."""
    return _extremes(corners.T.copy(), scan.angles, scan.center, scan.divergence)


@kernel
def _extremes(corners: Array, angles: Array, center: float, divergence: float) -> tuple[Array, Array]:
    limits, touching = np.empty((len(angles), 2)), np.empty((len(angles), 2), np.intp)
    x, y = corners[0], corners[1]
    for view in range(len(angles)):
        cos, sin = np.cos(angles[view]), np.sin(angles[view])
        limits[view] = 1e30, -1e30
        for k in range(len(x)):
            column = center + (x[k] * cos + y[k] * sin) / max(1 + divergence * (y[k] * cos - x[k] * sin), 1e-3)
            if column < limits[view, 0]:
                limits[view, 0], touching[view, 0] = column, k
            if column > limits[view, 1]:
                limits[view, 1], touching[view, 1] = column, k
    return limits, touching


@kernel
def _running_sums(rows: Array) -> Array:
    sums = np.zeros((len(rows), rows.shape[1] + 1))
    for view in range(len(rows)):
        for column in range(rows.shape[1]):
            sums[view, column + 1] = sums[view, column] + rows[view, column]
    return sums


@kernel
def _band(sums: Array, side: int, depth: int, band: int, level: float) -> float:
    """Return the mass, beyond the level, of the `band` columns that end `depth` from a side."""
    first = len(sums) - 1 - depth if side else depth - band
    return abs(sums[np.uintp(first + band)] - sums[np.uintp(first)] - band * level)  # type: ignore[no-any-return]


@kernel
def _reached(sums: Array, side: int, depth: int, level: float, thresholds: Array) -> int:
    """Return the first depth, from this one on, at which some band passes its threshold."""
    while depth < len(sums):
        for k in range(len(_BANDS)):
            if _BANDS[k] <= depth and _band(sums, side, depth, _BANDS[k], level) > thresholds[k] * _BANDS[k]:
                return depth
        depth += 1
    return depth


@kernel
def _shadows(sums: Array, level: float, thresholds: Array) -> tuple[Array, Array]:
    """Return where each view's shadow begins and ends, and how much farther it may go unseen.

    A shadow that deepens slowly is that of a corner or a thin part, whose tip the noise hides.
    """
    columns, deeper = sums.shape[1] - 1, 3 * thresholds
    ends, softness = np.full((len(sums), 2), np.nan), np.zeros((len(sums), 2))
    for view in range(len(sums)):
        for side in range(2):
            depth = _reached(sums[view], side, 1, level, thresholds)
            if depth >= columns:
                continue
            # A round edge's shadow grows as the square root of depth, which places it within its pixel.
            ratio = _band(sums[view], side, depth + 1, 1, level) / max(_band(sums[view], side, depth, 1, level), 1e-30)
            edge = depth - 0.5 - 1 / max((1 + ratio) ** (2 / 3) - 1, 1)
            ends[view, side] = columns - 1 - edge if side else edge
            softness[view, side] = _reached(sums[view], side, depth, level, deeper) - depth
    return ends, softness


@kernel
def _mass_outside(sums: Array, limits: Array, band: int, level: float, scatter: Array) -> Array:
    """Return how far beyond the limits, in each view and to each side, there is still mass."""
    views, columns = sums.shape[0], sums.shape[1] - 1
    push = np.zeros((views, 2))
    for side in range(2):
        starts = np.ceil(limits[:, 1] + 1) if side else np.ceil(columns - limits[:, 0])
        starts = np.minimum(np.maximum(starts, 0), columns)  # Columns from the other end of the detector.
        bands = int(columns - starts.min()) // band
        means, counts = np.zeros((views + 1, bands)), np.zeros((views + 1, bands))  # Summed over views.
        for view in range(views):
            for k in range(bands):
                means[view + 1, k], counts[view + 1, k] = means[view, k], counts[view, k]
            for k in range(int(columns - starts[view]) // band):
                first = int(starts[view]) + k * band
                first = first if side else columns - first - band
                means[view + 1, k] += (sums[view, first + band] - sums[view, first]) / band - level
                counts[view + 1, k] += 1
        for s in range(len(_SECTORS)):
            size = min(_SECTORS[s], views)
            for first in range(0, views - size + 1, max(size // 2, 1)):
                reach = 0
                for k in range(bands):
                    sigmas = _LONE if size == 1 else _LIKELY if k == reach and band <= 4 else _SURE
                    mass, count = means[first + size, k] - means[first, k], counts[first + size, k] - counts[first, k]
                    if mass**2 > (sigmas * scatter[s]) ** 2 * size * count:
                        reach = k + 1
                for view in range(first, first + size if reach else first):
                    push[view, side] = max(push[view, side], reach * band + 0.5)
    return push
