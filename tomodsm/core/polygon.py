"""Convex polygons, as (corner, xy) arrays in anticlockwise order."""

import math

import numpy as np

from tomodsm.geometry import Grid
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel


def circle(radius: float, middle: tuple[float, float] = (0.0, 0.0)) -> Array:
    """Return a polygon within a fiftieth of a pixel of the circle."""
    angles = np.linspace(0, 2 * np.pi, 4 * math.ceil(3 * math.sqrt(radius) + 4), endpoint=False)
    same_area = math.sqrt(angles[1] / math.sin(angles[1]))
    return middle + radius * same_area * np.column_stack([np.cos(angles), np.sin(angles)])


def around(points: Array) -> Array:
    """Return the convex hull of the points."""
    from scipy.spatial import ConvexHull

    return points[ConvexHull(points).vertices]


def edges(corners: Array) -> Array:
    """Return the sides, as rows of x0, y0, x1, y1."""
    return np.hstack([corners, np.roll(corners, -1, axis=0)])


def area(sides: Array) -> float:
    x0, y0, x1, y1 = sides.T
    return float((x0 * y1 - x1 * y0).sum() / 2)


@kernel
def clip(corners: Array, angles: Array, offsets: Array) -> Array:
    """Return the part with `x cos(angle) + y sin(angle) <= offset` for every angle."""
    now, kept = np.empty((2, len(corners) + 2 * len(angles), 2))
    count = len(corners)
    now[:count] = corners
    for k in range(len(angles)):
        cos, sin, found, before = np.cos(angles[k]), np.sin(angles[k]), 0, max(count - 1, 0)
        was = now[before, 0] * cos + now[before, 1] * sin - offsets[k]
        for i in range(count):
            beyond = now[i, 0] * cos + now[i, 1] * sin - offsets[k]
            if (beyond > 1e-9) != (was > 1e-9):
                part = min(max(was / (was - beyond), 0), 1)
                for axis in range(2):
                    kept[found, axis] = now[before, axis] + part * (now[i, axis] - now[before, axis])
                found += 1
            if beyond <= 1e-9:
                kept[found, 0], kept[found, 1] = now[i, 0], now[i, 1]
                found += 1
            before, was = i, beyond
        now, kept, count = kept, now, found
    return now[:count].copy()


def common(corners: Array, other: Array, margin: float = 0.0) -> Array:
    """Return the part of a polygon that lies within `margin` of the sides of another."""
    normal_x, normal_y, offsets = half_planes(other)
    return clip(corners, np.arctan2(normal_y, normal_x), offsets + margin)


def half_planes(corners: Array) -> Array:
    """Return each side's outward normal and offset, as three rows."""
    x0, y0, x1, y1 = edges(corners).T
    length = np.hypot(x1 - x0, y1 - y0)
    real = length > 1e-6
    return np.stack([y1 - y0, x0 - x1, y1 * x0 - x1 * y0])[:, real] / length[real]


def spans(corners: Array, grid: Grid, margin: float = 0.0) -> Array:
    """Return for each row of the grid the range of columns within `margin` of the polygon."""
    return _spans(half_planes(corners), margin, grid.x, grid.y, grid.voxel)


def weigh(image: Array, corners: Array, grid: Grid, depths: Array, gains: Array) -> None:
    """Multiply each pixel by the gain for its depth in the polygon: 0 before `depths`, and 1 after."""
    outer, inner = spans(corners, grid, -depths[0]), spans(corners, grid, -depths[-1])
    planes = np.ascontiguousarray(half_planes(corners), np.float32)
    _weigh(image, planes, outer, inner, grid.x, grid.y, depths, gains)


@kernel
def _spans(planes: Array, margin: float, x: Array, y: Array, voxel: float) -> Array:
    low, high = np.full(len(y), x[0]), np.full(len(y), x[-1])
    for k in range(planes.shape[1]):
        across, up, offset = planes[0, k], planes[1, k], planes[2, k] + margin
        rate = 1 / (max(across, 1e-12) if across >= 0 else min(across, -1e-12))
        for row in range(len(y)):
            limit = (offset - up * y[row]) * rate
            high[row] = limit if rate > 0 and limit < high[row] else high[row]
            low[row] = limit if rate < 0 and limit > low[row] else low[row]
    out = np.zeros((len(y), 2), np.intp)
    for row in range(len(y)):
        first, last = np.ceil((low[row] - x[0]) / voxel - 1e-9), np.floor((high[row] - x[0]) / voxel + 1e-9)
        if first <= last:
            out[row] = int(first), int(last) + 1
    return out


@kernel
def _weigh(
    image: Array, planes: Array, outer: Array, inner: Array, x: Array, y: Array, depths: Array, gains: Array
) -> None:
    depth = np.empty(len(x), np.float32)
    xs, rate = x.astype(np.float32), (len(depths) - 1) / (depths[-1] - depths[0])
    for row in range(len(y)):
        first, stop = outer[row]
        deep, shallow = (inner[row, 0], inner[row, 1]) if inner[row, 1] else (stop, stop)
        image[row, :first], image[row, stop:] = 0, 0
        for a, b in ((first, deep), (shallow, stop)):
            if a >= b:
                continue
            depth[a:b] = depths[-1]
            for k in range(planes.shape[1]):
                room = planes[2, k] - planes[1, k] * np.float32(y[row])
                if room - max(planes[0, k] * xs[a], planes[0, k] * xs[b - 1]) < depths[-1]:
                    for column in range(np.uintp(a), np.uintp(b)):
                        depth[column] = min(depth[column], room - planes[0, k] * xs[column])
            for column in range(a, b):
                at = min(max((depth[column] - depths[0]) * rate, 0), len(depths) - 1.000001)
                image[row, column] *= gains[int(at)] + (at - int(at)) * (gains[int(at) + 1] - gains[int(at)])
