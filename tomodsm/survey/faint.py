"""Material that is too faint or too small for one view to show, but not for many rays together.

The rays that miss the object's body are averaged in bands of columns, from wide to narrow, and back-projected to a
lattice of places. A place, or a ring about the axis, holds material if its sum is `SURE` standard deviations from zero.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Flat, Mask, PerView, Points, Polygon, Signals, Sinogram, Vector
from tomodsm.core import polygon
from tomodsm.core.padding import end_band
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.numerics.jit import kernel
from tomodsm.survey.noise import Noise
from tomodsm.survey.shadows import Extents, RunningSums, cast_by
from tomodsm.survey.statistics import SURE, mean, mean_along

_OCTAGON = np.column_stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)])  # Round a place.
_MOST_PLACES = 192  # Limit: across the field, which bounds the time that a wide detector takes.
# Empirical, from trials on faint and noisy outlines:
_BLUR = 0.9  # Columns beside a shadow that a scintillator lights up.
_COARSE_SHARE = 0.35  # Of the threshold. A speck just above it gives 0.5 to 0.7 of it in bands twice as wide.
_MARGIN = 1  # Bands round what is found, since its own edge is fainter still.
_CLIP = 3  # Standard deviations at which a band is clipped, so that a zinger or a few strong rays decide nothing.
# Empirical, from trials on measured scans:
# Scatter in the detector lights up the air beside a shadow: closely, and faintly far off. Each glow has a reach, as a
# share of the detector, and takes at most a share of the light. The measured scans of docs/quality.md have up to half.
_GLOW_REACHES, _MOST_GLOW = np.array([0.025, 0.15]), np.array([0.06, 0.02])
_GLOW_ERROR = 0.25  # Of the glow: what so simple a model leaves of it.


@dataclass(frozen=True, eq=False)
class AirScatter:
    """How far the mean of some rays in air strays from zero."""

    noise: Noise
    stripes: float
    unevenness: float

    def random(self, band: int) -> float:
        """The part that averaging over views reduces, for one view."""
        return self.noise.of_band(band)

    def fixed(self, band: int) -> float:
        """The part that it does not."""
        return math.hypot(self.stripes / math.sqrt(band), self.unevenness)

    def threshold(self, band: int) -> tuple[float, float]:
        """Return a and b, where a sum of n bands is more than air gives if its square exceeds `a n + b n^2`."""
        return (SURE * self.random(band)) ** 2, (SURE * self.fixed(band)) ** 2


def faint_material(
    sums: RunningSums, sizes: PerView, scan: ScanGeometry, body: Polygon, known: Polygon, scatter: AirScatter
) -> list[Points]:
    """Return (point, xy) points round the material that lies outside the `known` polygon, which holds the `body`.

    `sums` are the running sums, as (view, column + 1), of views that are each the mean of `sizes` measured ones.
    """
    band = max(2, int(4 * scan.radii[1] / _MOST_PLACES))
    cell = band // 2  # Columns that are taken together.
    sums = sums[:, ::cell].copy()
    band = band // cell * cell
    shadow = shadow_of(body, scan)
    firsts = np.arange(sums.shape[1] - 1) * cell
    in_air = (firsts + cell <= shadow[:, :1]) | (firsts >= shadow[:, 1:])  # (view, cell)
    glow = _glow((sums[:, 1:] - sums[:, :-1]) / cell, in_air)
    sums[:, 1:] -= np.cumsum(glow, axis=1) * cell
    glow_error = _GLOW_ERROR * math.sqrt(mean(glow[in_air] ** 2)) if in_air.any() else 0.0
    scatter = replace(scatter, unevenness=math.hypot(scatter.unevenness, glow_error))
    points = []
    places = _Places.of(scan, known, band / 2)
    shadow = shadow if known is body else shadow_of(known, scan)
    for octave in reversed(range(math.ceil(math.log2(scan.radii[1] / 2 / band)))):
        bands = _Bands.of(sums, cell, band * 2**octave, sizes, shadow, scatter)
        points += bands.round_places(scan, places) + bands.round_rings(scan, sizes.sum())
    return points


def shadow_of(corners: Polygon, scan: ScanGeometry) -> Extents:
    """Return the (first, stop) columns that a polygon touches in each view. They may be off the detector."""
    first, last = (cast_by(corners, scan) + np.array([-_BLUR, _BLUR])).T
    return np.column_stack([np.ceil(first - 0.5), np.floor(last + 1.5)]).astype(int)


class _Places(NamedTuple):
    """A square lattice, of which each row is searched within its `outer` span and outside its `inner` one."""

    spacing: float
    x: Vector
    y: Vector
    outer: Array  # (row, first and stop column)
    inner: Array  # The same.
    candidates: Mask  # Coarse pass: the blocks of 2 x 2 places that reached `_COARSE_SHARE`. Others are skipped.

    @classmethod
    def of(cls, scan: ScanGeometry, known: Polygon, spacing: float) -> "_Places":
        grid = Grid((math.ceil(2 * scan.radii[1] / spacing),) * 2, spacing)
        x, y = grid.x, grid.y
        reach = np.sqrt(np.maximum((scan.radii[1] - spacing) ** 2 - y**2, 0))
        outer = np.searchsorted(x, reach[:, None] * [-1, 1])
        candidates = np.ones((len(x) // 2 + 1,) * 2, bool)
        return cls(spacing, x, y, outer, polygon.spans(known, grid), candidates)


@dataclass(frozen=True, eq=False)
class _Bands:
    """The means of `width` columns that miss a shadow, starting every `stride` columns."""

    width: int
    stride: int
    values: Array  # (view, 1 + band + 1), zero at both ends: each mean times its weight.
    weights: Array  # The same shape: the measured views behind each mean, or 0 where it touches the shadow.
    threshold: tuple[float, float]  # As `AirScatter.threshold`, in the unit of the values.

    @classmethod
    def of(
        cls, sums: RunningSums, cell: int, width: int, sizes: PerView, shadow: Extents, scatter: AirScatter
    ) -> "_Bands":
        stride = max(width // cell // 8, 1) * cell
        random, fixed = scatter.threshold(width)
        limits = np.maximum(_CLIP * np.sqrt(random / SURE**2 / sizes + fixed), scatter.noise.quantum / width)
        unit = math.sqrt(random + fixed) or 1.0  # Keeps the values within single precision.
        values, weights = np.zeros((2, len(sums), ((sums.shape[1] - 1) * cell - width) // stride + 3), np.float32)
        _clipped_means(sums, cell, width, stride, shadow, limits, sizes, unit, values, weights)
        return cls(width, stride, values, weights, (random / unit**2, fixed / unit**2))

    def round_places(self, scan: ScanGeometry, places: _Places) -> list[Points]:
        every = round(self.width / 2 / places.spacing)
        axis = (scan.center - (self.width - 1) / 2) / self.stride + 1.5  # As an index, once it is rounded down.
        directions = np.array([np.cos(scan.angles), np.sin(scan.angles)], np.float32)
        found = np.empty((len(places.x) ** 2, 2))
        indices = np.empty(len(scan.angles), np.uint32)
        count = _search(
            self.values.ravel(), self.weights.ravel(), directions, axis, self.stride, scan.divergence,
            places, every, self.threshold, indices, found,
        )  # fmt: skip
        return [(found[:count, None] + _MARGIN * self.width * _OCTAGON).reshape(-1, 2)] if count else []

    def round_rings(self, scan: ScanGeometry, views: float) -> list[Points]:
        """A container is usually centred, and then its wall is at the same columns in every view."""
        total, count = self.values[:, 1:-1].sum(axis=0), self.weights[:, 1:-1].sum(axis=0)
        rings = np.flatnonzero(
            (total**2 > count * (self.threshold[0] + self.threshold[1] * count)) & (count > views / 2)
        )
        if not len(rings):
            return []
        radius = np.abs(scan.rays(rings * self.stride + (self.width - 1) / 2)[1]).max()
        return [polygon.circle(radius + _MARGIN * self.width)]


def _glow(views: Sinogram, in_air: Sinogram) -> Sinogram:
    """Return the blurred shadows that best explain the rays `in_air`. All are (view, column)."""
    glows = np.zeros((len(_GLOW_REACHES), *views.shape))
    for glow, reach in zip(glows, _GLOW_REACHES, strict=True):
        _blur(views, math.exp(-1 / (reach * views.shape[1])), glow)
    band = end_band(views.shape[1])
    ends = np.minimum(mean_along(glows[..., :band]), mean_along(glows[..., -band:]))
    glows -= mean_along(ends)[:, None, None]  # What reaches the ends was removed with the air's level.
    beside = glows.reshape(len(glows), -1).compress(in_air.ravel(), axis=1)  # (glow, ray)
    (aa, ab), (_, bb) = np.einsum("ar,br->ab", beside, beside).tolist()
    a, b = np.einsum("ar,r", beside, views[in_air])
    shares = np.array([a * bb - b * ab, b * aa - a * ab]) / max(aa * bb - ab * ab, 1e-300)  # By least squares.
    if shares.min() <= 0:  # Then the best fit has one glow alone.
        alone = np.maximum([a, b], 0) / np.maximum([aa, bb], 1e-300)
        shares = alone * (np.arange(2) == np.argmax(alone * [a, b]))
    return np.einsum("a,avc->vc", np.minimum(shares, _MOST_GLOW), glows)


@kernel
def _blur(views: Sinogram, keep: float, out: Sinogram) -> None:
    """Add each view, convolved with a two-sided exponential that keeps this share from column to column."""
    last = views.shape[1] - 1
    for view in range(len(views)):
        from_left = from_right = 0.0
        for column in range(views.shape[1]):
            from_left = keep * from_left + views[view, column]
            from_right = keep * from_right + views[view, np.uintp(last - column)]
            out[view, column] += from_left * (1 - keep) / 2
            out[view, np.uintp(last - column)] += from_right * (1 - keep) / 2


@kernel
def _clipped_means(
    sums: RunningSums, cell: int, width: int, stride: int, shadow: Extents, limits: PerView, sizes: PerView,
    unit: float, values: Sinogram, weights: Sinogram,
) -> None:  # fmt: skip
    cells = np.uintp(width // cell)
    step = stride // cell
    for view in range(len(sums)):
        for band in range(values.shape[1] - 2):
            if band * stride + width <= shadow[view, 0] or band * stride >= shadow[view, 1]:
                first = np.uintp(band * step)
                level = (sums[view, first + cells] - sums[view, first]) / width
                clipped = min(max(level, -limits[view]), limits[view])
                values[view, band + 1] = clipped / unit * sizes[view]
                weights[view, band + 1] = sizes[view]


@kernel
def _search(
    values: Flat, weights: Flat, directions: Signals, axis: float, stride: int, divergence: float,
    places: _Places, every: int, threshold: tuple[float, float], indices: PerView, found: Points,
) -> int:  # fmt: skip
    """Back-project the values to `every` so many places, list those that hold material in `found`, and count them."""
    cos = directions[0]
    sin = directions[1]
    length = len(values) // len(indices)
    count = 0
    middle = np.float32(axis)
    last = np.float32(length - 1)
    for row in range(every // 2, len(places.y), every):
        for column in range(every // 2, places.outer[row, 1], every):
            if column < places.outer[row, 0] or places.inner[row, 0] <= column < places.inner[row, 1]:
                continue
            if every == 1 and not places.candidates[row // 2, column // 2]:
                continue
            x, y = np.float32(places.x[column] / stride), np.float32(places.y[row] / stride)
            spread = np.float32(divergence * stride)
            for view in range(len(indices)):  # Apart from the sum, so that it vectorises.
                distance = np.float32(1) + spread * (y * cos[view] - x * sin[view])
                at = min(max(middle + (x * cos[view] + y * sin[view]) / distance, np.float32(0)), last)
                indices[view] = np.int32(at) + np.int32(view * length)
            total = weight = np.float32(0)
            for view in range(len(indices)):
                total += values[indices[view]]
                weight += weights[indices[view]]
            square = total * total
            bound = weight * (threshold[0] + threshold[1] * weight)
            if square > bound:
                found[count, 0], found[count, 1] = places.x[column], places.y[row]
                count += 1
            if every == 2:
                places.candidates[row // 2, column // 2] = square > _COARSE_SHARE**2 * bound
    return count
