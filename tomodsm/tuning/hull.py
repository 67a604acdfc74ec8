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
from tomodsm.tuning.air import Air, remove_glow
from tomodsm.tuning.growth import gather, grow, tangents
from tomodsm.tuning.noise import roughness
from tomodsm.tuning.shadows import BANDS, SURE, find_shadows, running_sums

_QUIET = 0.01  # Noise, as a share of the peak, that needs no averaging over views.
_WIDEST_GROUP = np.radians(3)
_MARGIN = 0.3  # Pixels, since the intersection follows the smallest of many uncertain shadows.


class HullFinder:
    def __init__(self, scan: Scan, field_of_view: Array, grid: Grid) -> None:
        self._views = spread(scan.angles, int(np.clip(150_000 / scan.columns, 128, 720)))
        self._scan, self._field = scan.subset(self._views), field_of_view
        self._step = Circle.of(self._scan.angles, 2 * np.pi).step
        self._window = (
            np.arange(4) * np.pi / 2,
            np.array([grid.x[-1], grid.y[0], -grid.x[0], -grid.y[-1]]) + grid.voxel / 2,
        )
        self._sides = np.array([not scan.left_is_near, scan.left_is_near]) | (not is_offset(scan))  # Those in air.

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
        sums = running_sums(rows)
        rough = find_shadows(sums, 0.0, 0.05 + SURE * roughness(rows) / np.sqrt(BANDS))[0]
        if np.isnan(rough).all():
            return None
        rough[np.isnan(rough)] = self._scan.center
        air = Air.of(rows, rough, self._sides)
        if remove_glow(rows, rough, self._sides, air.level):
            sums = running_sums(rows)
        corners = self._intersect(sums, air)
        if len(corners) < 3 or polygon.area(polygon.edges(corners)) < 0.1:
            return None
        corners = grow(corners, self._scan, sums, air)
        if (wider := gather(corners, self._scan, sums, air)) is not corners:
            corners = polygon.common(wider, self._field)
        # The image that was asked for is a hint too, to be taken unless the data contradict it.
        framed = polygon.clip(corners, *self._window)
        if 0.5 < polygon.area(polygon.edges(framed)) / polygon.area(polygon.edges(corners)) < 0.9999:
            corners = framed if grow(framed, self._scan, sums, air) is framed else corners
        level = float(edge + air.level * peak)
        # Air that is far from zero could be the rest of a wider object, unless there is much of it.
        needed = 0.06 * rows.shape[1] if abs(level) > 0.03 * peak else 1
        room = (tangents(corners, self._scan)[0] - self._scan.ends) * [1, -1]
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
        shadows, softness = find_shadows(means, air.level, SURE * air.scatter(size, BANDS))
        limits = shadows + (_steady(softness) + _MARGIN) * [-1, 1]
        blind = BANDS[-1] * ~self._sides  # An offset detector's near end is in the shadow.
        seen = ((limits > left + blind) & (limits < right - blind)).ravel()
        normals, offsets = bounds(groups, limits)
        return polygon.clip(self._field, normals[seen], offsets[seen])


def _steady(values: Array) -> Array:
    """Return no less than the median over five views, since one low value would cut the hull."""
    return np.maximum(values, np.median([np.roll(values, k, 0) for k in range(-2, 3)], axis=0))
