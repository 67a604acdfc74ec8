"""The object's convex outline, and how far its faint parts extend.

The object lies within its shadow in every view, so its outline is the intersection of the shadows. But one view cannot
show what is faint or tiny, where many rays together can. So the extent also takes in every place whose rays hold more
than air does, and every ring about the axis that does, looked at with bands from narrow to wide.
"""

from dataclasses import dataclass, replace

import numpy as np

from tomodsm.core import polygon
from tomodsm.core.domain import bounds, field_of_view
from tomodsm.core.padding import end_band
from tomodsm.geometry import Scan
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel
from tomodsm.survey.air import Air
from tomodsm.survey.noise import Noise
from tomodsm.survey.shadows import BANDS, Shadows, running_sums
from tomodsm.survey.statistics import SURE

_GROUP = np.radians(1.5)  # Views this close are averaged, which can only widen a shadow.
_FAINTEST_SHADOW = 0.015  # Of the shadow's depth. What is fainter is left to the extent.
_BLUR = 0.9  # Columns beside a shadow that a scintillator lights up.
_MOST_PLACES = 256  # Across the field, which bounds the time that a wide detector takes.
_MARGIN = 1  # Bands round what is found, since its own edge is fainter still.
_OCTAGON = np.column_stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)])
_CLIP = 3  # Standard deviations at which a band is clipped, so that a zinger or a few strong rays decide nothing.
# Scatter in the detector lights up the air beside a shadow: closely, and faintly far off. Each glow has a reach, as a
# share of the detector, and takes at most a share of the light. The measured scans of docs/quality.md have up to half.
_GLOW_REACHES, _MOST_GLOW = np.array([0.025, 0.15]), np.array([0.06, 0.02])
_GLOW_ERROR = 0.25  # Of the glow: what so simple a model leaves of it.
_MOST_UNEVENNESS = 0.0015  # Of the shadow's depth. More could be a container, and is treated as one.


@dataclass(frozen=True, eq=False)
class _AirScatter:
    """How far the mean of some rays in air strays from zero."""

    noise: Noise
    stripes: float
    unevenness: float

    def random(self, band: int) -> float:
        """The part that averaging over views reduces, for one view."""
        return self.noise.of_band(band)

    def fixed(self, band: int) -> float:
        """The part that it does not."""
        return float(np.hypot(self.stripes / np.sqrt(band), self.unevenness))

    def exceeded(self, totals: Array, counts: Array, band: int) -> Array:
        """Return which sums of so many bands are more than air gives."""
        counts = np.maximum(counts, 1)
        return np.abs(totals) / counts > SURE * np.hypot(self.random(band) / np.sqrt(counts), self.fixed(band))


@dataclass(frozen=True, eq=False)
class Outline:
    """Three (corner, xy) polygons, each within the next. On most objects the first two are the same."""

    core: Array  # The object without any faint fringe, such as a container.
    body: Array  # What every view shows.
    extent: Array  # That and all fainter material.
    fringe_strength: float  # From 0 if the fringe is barely seen, to 1 if it is beyond doubt.
    fringe_mass: float  # The share of all the mass that is in rays which miss the core.


class OutlineFinder:
    def __init__(self, scan: Scan) -> None:
        folded = scan.angles % (2 * np.pi)
        self._group = np.unique(np.floor(folded / _GROUP + 1e-3), return_inverse=True)[1]
        self._sizes = np.bincount(self._group).astype(float)
        self._scan = replace(scan, angles=np.bincount(self._group, folded) / self._sizes)
        self._field = field_of_view(scan)

    def __call__(self, sinogram: Array, noise: Noise, air: Air) -> Outline | None:
        """Return the outline, or None if no object is seen. The sinogram's air must be zero."""
        if self._scan.columns <= BANDS[-1]:
            return None
        sums = np.zeros((len(self._sizes), self._scan.columns + 1))
        running_sums(sinogram, self._group, self._sizes, sums)
        scatter = _AirScatter(noise, air.stripes, min(air.unevenness, _MOST_UNEVENNESS * air.depth))
        shadows = self._shadows(sums, scatter, air.depth)
        body = self._within(shadows.with_fringe)
        if body is None:
            return None
        core = self._within(shadows.without_fringe) if shadows.strength < 1 else None
        core = body if core is None else core
        views = np.diff(sums)
        fringe_mass = abs(float(views[_missing(core, self._scan, 1)].sum() / (views.sum() or 1)))
        in_air = _missing(body, self._scan, 1)
        glow = _glow(views, in_air)
        glow_error = _GLOW_ERROR * float(np.sqrt(np.square(glow[in_air]).sum() / max(in_air.sum(), 1)))
        scatter = replace(scatter, unevenness=float(np.hypot(scatter.unevenness, glow_error)))
        sums[:, 1:] -= np.cumsum(glow, axis=1)
        return Outline(core, body, self._extent(body, shadows.doubt, sums, scatter), shadows.strength, fringe_mass)

    def _extent(self, body: Array, doubt: float, sums: Array, scatter: _AirScatter) -> Array:
        # An intersection follows the narrowest of many uncertain shadows, so the extent starts a little wider.
        body = polygon.common(self._field, body, doubt) if doubt else body
        points, radius = [], self._scan.radii[1]
        band = max(2, round(4 * radius / _MOST_PLACES))
        while band < radius / 2:
            points += self._round_material(body, sums, scatter, band)
            band *= 2
        return polygon.common(polygon.around(np.vstack([body, *points])), self._field) if points else body

    def _shadows(self, sums: Array, scatter: _AirScatter, depth: float) -> Shadows:
        sigmas = [np.hypot(scatter.random(band) / np.sqrt(self._sizes), scatter.fixed(band)) for band in BANDS]
        faintest = _FAINTEST_SHADOW * depth
        seen = np.maximum(SURE * np.column_stack(sigmas), faintest)  # (view, band)
        # With few counts the air has no noise, but a shadow's edge does.
        clear = 3 * np.maximum(seen, 2 * scatter.noise.quantum / np.sqrt(np.outer(self._sizes, BANDS)))
        return Shadows.of(sums, seen, clear, faintest)

    def _within(self, shadows: Array) -> Array | None:
        # A shadow that runs off the detector bounds nothing.
        seen = ((shadows - self._scan.ends) * [1, -1] > 0).ravel()
        if np.count_nonzero(seen) < len(shadows) / 2:
            return None
        normals, offsets = bounds(self._scan, shadows)
        corners = polygon.clip(self._field, normals[seen], offsets[seen])
        return corners if len(corners) >= 3 and polygon.area(polygon.edges(corners)) >= 1 else None

    def _round_material(self, body: Array, sums: Array, scatter: _AirScatter, band: int) -> list[Array]:
        """Return (point, xy) points round the places where the bands that miss the body hold material."""
        scan, spacing = self._scan, band / 2
        means = (sums[:, band:] - sums[:, :-band]) / band  # (view, first column)
        sigma = np.hypot(scatter.random(band) / np.sqrt(self._sizes[:, None]), SURE * scatter.fixed(band))
        limit = np.maximum(_CLIP * sigma, scatter.noise.quantum / band)
        weights = _missing(body, scan, band) * self._sizes[:, None]
        bands = np.stack([np.clip(means, -limit, limit) * weights, weights], axis=-1).astype(np.float32)
        center = scan.center - (band - 1) / 2  # As a band's first column.

        axis = np.arange(spacing / 2 - scan.radii[1], scan.radii[1], spacing)
        places = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        places = places[np.hypot(*places.T) < scan.radii[1] - spacing]
        total, count = _through(places, bands, scan.angles, center, scan.divergence)
        found = places[scatter.exceeded(total, count, band)]
        points = [(found[:, None] + _MARGIN * band * _OCTAGON).reshape(-1, 2)] if len(found) else []

        # A container is usually centred, and then its wall is at the same columns in every view.
        total, count = bands.sum(axis=0).T
        rings = np.flatnonzero(scatter.exceeded(total, count, band) & (count > self._sizes.sum() / 2))
        if len(rings):
            points.append(polygon.circle(np.abs(scan.rays(rings + (band - 1) / 2)[1]).max() + _MARGIN * band))
        return points


def _missing(corners: Array, scan: Scan, band: int) -> Array:
    """Return which bands of rays miss a polygon, as (view, first column)."""
    cos, sin = np.cos(scan.angles)[:, None], np.sin(scan.angles)[:, None]
    x, y = corners.T
    seen_at = scan.center + (x * cos + y * sin) / (1 + scan.divergence * (y * cos - x * sin))  # (view, corner)
    left_edges = np.arange(scan.columns - band + 1) - 0.5
    before = left_edges + band < seen_at.min(axis=1, keepdims=True) - _BLUR
    return before | (left_edges > seen_at.max(axis=1, keepdims=True) + _BLUR)


def _glow(views: Array, in_air: Array) -> Array:
    """Return the blurred shadows that best explain the rays `in_air`. All are (view, column)."""
    glows = np.stack([_blurred(views, reach * views.shape[1]) for reach in _GLOW_REACHES])
    band = end_band(views.shape[1])
    ends = np.minimum(glows[..., :band].mean(axis=2), glows[..., -band:].mean(axis=2))
    glows -= ends.mean(axis=1)[:, None, None]  # That much went with the air's level.
    beside = glows[:, in_air]  # (glow, ray)
    products = np.einsum("ar,br->ab", beside, beside), np.einsum("ar,r->a", beside, views[in_air])
    shares = np.linalg.lstsq(*products, rcond=None)[0]
    if shares.min() < 0:  # Then the best fit has one glow alone.
        alone = np.maximum(products[1], 0) / np.diag(products[0])
        shares = alone * (np.arange(len(alone)) == np.argmax(alone * products[1]))
    return np.einsum("a,avc->vc", np.minimum(shares, _MOST_GLOW), glows)


@kernel
def _blurred(views: Array, reach: float) -> Array:
    """Convolve each view with a two-sided exponential."""
    out, keep = np.zeros_like(views), np.exp(-1 / reach)
    for view in range(len(views)):
        from_left = from_right = 0.0
        for column in range(views.shape[1]):
            from_left = keep * from_left + views[view, column]
            from_right = keep * from_right + views[view, -1 - column]
            out[view, column] += from_left * (1 - keep) / 2
            out[view, -1 - column] += from_right * (1 - keep) / 2
    return out


@kernel
def _through(places: Array, bands: Array, angles: Array, center: float, divergence: float) -> Array:
    """Back-project the two layers of (view, column, 2) `bands` to (place, xy) `places`, as (2, place)."""
    out = np.zeros((2, len(places)), np.float32)
    for view in range(len(angles)):
        cos, sin, line = np.cos(angles[view]), np.sin(angles[view]), bands[view]
        for k in range(len(places)):
            x, y = places[k, 0], places[k, 1]
            column = center + 0.5 + (x * cos + y * sin) / (1 + divergence * (y * cos - x * sin))
            if 0 <= column < len(line):
                out[0, k] += line[np.uintp(column), 0]
                out[1, k] += line[np.uintp(column), 1]
    return out
