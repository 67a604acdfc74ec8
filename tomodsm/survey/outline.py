"""The object's convex outline, and how far its faint parts extend.

The object lies within its shadow in every view, so its outline is the intersection of the shadows. Its extent also
takes in what no single view shows.
"""

from dataclasses import dataclass, replace

import numpy as np

from tomodsm.axes import Polygon, Sinogram
from tomodsm.core import polygon
from tomodsm.core.domain import bounds, field_of_view
from tomodsm.geometry import ScanGeometry
from tomodsm.survey.air import Air
from tomodsm.survey.faint import AirScatter, faint_material
from tomodsm.survey.noise import Noise
from tomodsm.survey.rim import RimCheck
from tomodsm.survey.shadows import BANDS, Extents, RunningSums, Shadows, cast_by, running_sums
from tomodsm.survey.statistics import SURE, median
from tomodsm.survey.unseen import UnseenBounds

# Empirical, from trials on faint and noisy outlines:
_GROUP = np.radians(1.5)  # Views this close are averaged, which can only widen a shadow.
_FAINTEST_SHADOW = 0.015  # Of the peak line integral. What is fainter is left to the extent.
_MOST_UNEVENNESS = 0.0015  # Of the peak line integral. More could be a container, and is treated as one.


@dataclass(frozen=True, eq=False)
class Outline:
    """Three (corner, xy) polygons, each within the next. On most objects the first two are the same."""

    core: Polygon  # The object without any faint fringe, such as a container.
    body: Polygon  # What every view shows. With a limited angle, the part of that which the object is likely to fill.
    extent: Polygon  # That and all fainter material.
    fringe_strength: float  # From 0 if the fringe is barely seen, to 1 if it is beyond doubt.
    clarity: float  # From 0 if noise hides the body's edge, which is then drawn well outside it, to 1 if that is sharp.
    fullness: float  # From 0 if a few parts lie scattered within the body, to 1 if the object fills it.
    has_faint_parts: bool  # Whether the views together show material beyond the body.


class OutlineFinder:
    def __init__(self, scan: ScanGeometry) -> None:
        folded = scan.angles % (2 * np.pi)
        self._group = np.unique(np.floor(folded / _GROUP + 1e-3), return_inverse=True)[1]
        self._sizes = np.bincount(self._group).astype(float)
        self._scan = replace(scan, angles=np.bincount(self._group, folded) / self._sizes)
        self._field, self._unseen = field_of_view(scan), UnseenBounds(self._scan)

    def __call__(self, sinogram: Sinogram, noise: Noise, air: Air) -> Outline | None:
        """Return the outline, or None if no object is seen. The sinogram's air must be zero."""
        if self._scan.columns <= BANDS[-1]:
            return None
        sums = np.zeros((len(self._sizes), self._scan.columns + 1))
        running_sums(sinogram, self._group, self._sizes, sums)
        scatter = AirScatter(noise, air.stripes, min(air.unevenness, _MOST_UNEVENNESS * air.peak))
        shadows = self._shadows(sums, scatter, air.peak)
        rim = RimCheck(sums, self._sizes, self._scan, scatter)
        body = self._within(shadows.with_fringe, rim)
        if body is None:
            return None
        clarity, margin = rim.clarity(body), 0.0
        if clarity < 1:
            margin = (1 - clarity) * rim.margin(body)
            body = polygon.common(self._field, body, margin)
        core = self._within(shadows.without_fringe, rim) if shadows.strength < 1 else None
        strength = 1.0 if core is None else max(shadows.strength, 1 - rim.clarity(core))
        extent = polygon.common(self._field, body, shadows.edge_error - margin) if shadows.edge_error > margin else body
        if points := faint_material(sums, self._sizes, self._scan, body, extent, scatter):
            extent = polygon.common(polygon.around(np.vstack([extent, *points])), self._field)
        fullness = rim.fullness(body)
        if self._unseen.are_needed:
            body = self._unseen.likely_part(body, np.diff(sums, axis=1), shadows.with_fringe)
            core = core if core is None or len(within := polygon.common(core, body)) < 3 else within
        return Outline(body if core is None else core, body, extent, strength, clarity, fullness, bool(points))

    def _shadows(self, sums: RunningSums, scatter: AirScatter, peak: float) -> Shadows:
        sigmas = [np.hypot(scatter.random(band) / np.sqrt(self._sizes), scatter.fixed(band)) for band in BANDS]
        faintest = _FAINTEST_SHADOW * peak
        seen = np.maximum(SURE * np.column_stack(sigmas), faintest)  # (view, band)
        # With few counts the air has no noise, but a shadow's edge does.
        clear = 3 * np.maximum(seen, 2 * scatter.noise.quantum / np.sqrt(np.outer(self._sizes, BANDS)))
        return Shadows.of(sums, seen, clear, faintest)

    def _within(self, shadows: Extents, rim: RimCheck) -> Polygon | None:
        # An edge at the detector's end says nothing of where the object ends.
        seen = ((shadows - self._scan.ends) * [1, -1] > 0).ravel()
        if np.count_nonzero(seen) < len(shadows) / 2:
            return None
        normals, offsets = bounds(self._scan, shadows)
        corners = polygon.clip(self._field, normals[seen], offsets[seen])
        if len(corners) < 3 or polygon.area(polygon.edges(corners)) < 1:
            return None
        if not rim.grazes(corners):
            return corners
        # An intersection follows the narrowest of many shadows, which a stage's play moves. Take the typical one.
        short = median(((cast_by(corners, self._scan) - shadows) * [1, -1]).ravel()[seen])
        return polygon.clip(self._field, normals[seen], offsets[seen] + short)
