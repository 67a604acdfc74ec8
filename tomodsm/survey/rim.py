"""Whether the data bear an outline out. The rays just inside its shadow must hold the object, and those outside air.

Noise hides a shadow's edge, so an outline that is drawn through the edges as seen can lie within the object.
"""

import math
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Array, PerView, Polygon
from tomodsm.geometry import ScanGeometry
from tomodsm.survey.faint import AirScatter
from tomodsm.survey.rows import evenly
from tomodsm.survey.shadows import Extents, RunningSums, cast_by, unlikeness
from tomodsm.survey.statistics import mean, median, ramp

_INWARD = np.array([1, -1])
_BLURRED = 0.5  # Columns beside a shadow that its last pixel may cover.
# Empirical, from some thousand random scans. The hull did harm only if the rim stood out by 2 to 7 standard
# deviations, and gained only from about 15.
_STANDS_OUT = 6, 11
# What lies outside, over what lies inside:
_SPILT, _SURELY_EMPTY, _GRAZED = (0.05, 0.15), (0.03, 0.06), 0.03
_SCATTERED = 0.35, 0.45  # Of `unlikeness`. Tubes and foams had less, and beyond it the hull's map gained nothing.
_VIEWS = 16  # Limit: that tell it.
_RIMS, _NARROWEST = 48, 4  # The rim's width is the detector's over the first, but at least the second, in columns.


@dataclass(frozen=True, eq=False)
class RimCheck:
    sums: RunningSums
    sizes: PerView  # The measured views of which each is the mean.
    scan: ScanGeometry
    scatter: AirScatter

    @property
    def width(self) -> int:
        return max(self.scan.columns // _RIMS, _NARROWEST)

    def clarity(self, corners: Polygon) -> float:
        """Return from 0 for an outline that the data do not show, to 1 for one that is the object's sharp edge."""
        shadows = cast_by(corners, self.scan)
        inside = np.abs(self._means(shadows, 0, self.width))
        outside = self._means(shadows, -_BLURRED - self.width, -_BLURRED)
        stands_out = median(inside * np.sqrt(self.sizes)[:, None]) / (self.scatter.random(self.width) + 1e-300)
        spilt, by_chance = np.array([abs(mean(outside)), 2 * self._error(self.width)]) / (mean(inside) + 1e-300)
        # A corner's shadow rises slowly. But enough views can still show that nothing lies beyond it.
        is_shown = max(ramp(stands_out, *_STANDS_OUT), 1 - ramp(spilt + by_chance, *_SURELY_EMPTY))
        return is_shown * (1 - ramp(spilt, *_SPILT))

    def margin(self, corners: Polygon) -> float:
        """Return how many columns outside an outline the views, all together, show only air, and half as many again."""
        shadows = cast_by(corners, self.scan)
        for margin in range(0, self.scan.columns, self.width // 2):
            if abs(mean(self._means(shadows, -margin - self.width, -margin))) <= 2 * self._error(self.width):
                return 1.5 * margin
        return self.scan.columns

    def grazes(self, corners: Polygon) -> bool:
        """Return whether the very first rays outside an outline hold some of the object."""
        shadows = cast_by(corners, self.scan)
        outside = abs(mean(self._means(shadows, -_BLURRED - 1, -_BLURRED)))
        return outside > max(3 * self._error(1), _GRAZED * abs(mean(self._means(shadows, 0, _NARROWEST))))

    def fullness(self, corners: Polygon) -> float:
        """Return from 1 for an object that fills its outline about evenly, to 0 for a few parts within it."""
        some = evenly(len(self.sums), _VIEWS)
        return 1 - ramp(unlikeness(np.diff(self.sums[some]), corners, self.scan.subset(some)), *_SCATTERED)

    def _error(self, band: int) -> float:
        """Return the standard error of the mean of a band of air, at both sides of every shadow."""
        return math.hypot(self.scatter.random(band) / math.sqrt(2 * self.sizes.sum()), self.scatter.fixed(band))

    def _means(self, shadows: Extents, first: float, stop: float) -> Array:
        """Return the (view, side) means of the rays between two depths within each shadow, in columns."""
        views = np.arange(len(self.sums))[:, None]
        totals = []
        for depth in (first, stop):
            places = np.clip(shadows + depth * _INWARD + 0.5, 0, self.scan.columns - 1e-6)
            before = places.astype(int)
            low, high = self.sums[views, before], self.sums[views, before + 1]
            totals.append(low + (places - before) * (high - low))
        return (totals[1] - totals[0]) * _INWARD / (stop - first)
