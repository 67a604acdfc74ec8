"""Growing a hull round any mass in the rays that miss it. A hull with none outside is returned itself."""

import numpy as np

from tomodsm.core import polygon
from tomodsm.core.domain import bounds
from tomodsm.geometry import Scan
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel
from tomodsm.tuning.air import Air
from tomodsm.tuning.shadows import SURE

_SECTORS = np.array([1, 4, 16, 64])  # Views averaged.
_LIKELY = 3.5  # Standard deviations that suffice right beside the hull, where a mistake costs little.
_LONE = 7  # Those needed in a single view, since the tail of photon noise is long.
_MOST_WORK = 1e8  # Places times views squared. Finer bands are left to `strays`, which many views make keen.


def grow(corners: Array, scan: Scan, sums: Array, air: Air) -> Array:
    """Return the polygon, pushed out until no band beside it, over any range of views, holds mass."""
    limits, touching = tangents(corners, scan)
    for band in (1, 2, 4, 8, 16, 32):
        push = _mass_outside(sums, limits, band, air.level, air.scatter(np.minimum(_SECTORS, len(sums)), band))
        if push.any():
            normals = bounds(scan, limits)[0]
            points = corners[touching.ravel()] + push.reshape(-1, 1) * np.column_stack(
                [np.cos(normals), np.sin(normals)]
            )
            corners = polygon.around(np.vstack([corners, points[push.ravel() > 0]]))
            limits, touching = tangents(corners, scan)
    return corners


def gather(corners: Array, scan: Scan, sums: Array, air: Air) -> Array:
    """Take in what no range of views shows, but all the rays through one place outside do."""
    far, limits = scan.radii[1], tangents(corners, scan)[0]
    found = [corners]
    for band in (2, 6, 18, 54, 162):
        step = band / 2 + 0.5
        if (2 * far / step) ** 2 * len(sums) ** 2 <= _MOST_WORK and band < far / 2:
            axis = np.arange(step / 2 - far, far, step)
            places = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
            places = places[np.hypot(*places.T) < far - step]
            means, counts = _through(places, sums, limits, band, scan.angles, scan.center, scan.divergence)
            full = places[(counts > 3) & (np.abs(means - air.level) > SURE * air.scatter(counts.clip(1), band))]
            found += [full + np.multiply(corner, 2 * band) for corner in ((-1, -1), (-1, 1), (1, -1), (1, 1))]
    points = np.vstack(found)
    return polygon.around(points) if len(points) > len(corners) else corners


def tangents(corners: Array, scan: Scan) -> tuple[Array, Array]:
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
            column = _column(x[k], y[k], cos, sin, center, divergence)
            if column < limits[view, 0]:
                limits[view, 0], touching[view, 0] = column, k
            if column > limits[view, 1]:
                limits[view, 1], touching[view, 1] = column, k
    return limits, touching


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
                    sigmas = _LONE if size == 1 else _LIKELY if k == reach and band <= 4 else SURE
                    mass, count = means[first + size, k] - means[first, k], counts[first + size, k] - counts[first, k]
                    if mass**2 > (sigmas * scatter[s]) ** 2 * size * count:
                        reach = k + 1
                spare = 0.5 + band * (band > 2) + 0.3 * band * max(reach - 2, 0)  # What is faint or far goes on unseen.
                for view in range(first, first + size if reach else first):
                    push[view, side] = max(push[view, side], reach * band + spare)
    return push


@kernel
def _through(
    places: Array, sums: Array, limits: Array, band: int, angles: Array, center: float, divergence: float
) -> tuple[Array, Array]:
    """Return the mean and the number of the bands through each place that miss the hull."""
    totals, counts = np.zeros(len(places)), np.zeros(len(places))
    for view in range(len(angles)):
        cos, sin, row = np.cos(angles[view]), np.sin(angles[view]), sums[view]
        for k in range(len(places)):
            first = np.floor(_column(places[k, 0], places[k, 1], cos, sin, center, divergence) + 1 - band / 2)
            if 0 <= first < len(row) - band and (first > limits[view, 1] + 1 or first + band < limits[view, 0]):
                totals[k] += row[np.uintp(first + band)] - row[np.uintp(first)]
                counts[k] += 1
    return totals / (band * np.maximum(counts, 1)), counts


@kernel
def _column(x: float, y: float, cos: float, sin: float, center: float, divergence: float) -> float:
    across = x * cos + y * sin
    return center + (across / max(1 + divergence * (y * cos - x * sin), 1e-3) if divergence else across)
