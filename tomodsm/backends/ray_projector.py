"""The projector pair for any trajectory (Joseph 1982).

A ray is interpolated in each plane of voxels that it crosses. The planes are those which its view faces most.
"""

import math
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Image, Indices, Sinograms, Vector, Volume
from tomodsm.backends.bilinear import POINTS, SIDE, Paired, Patch, gather, locate, scatter
from tomodsm.geometry import Lattice
from tomodsm.geometry.detectors import Detectors
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Scratch
from tomodsm.numerics.jit import kernel, subroutine

# (view, 6, 3): a pixel and its ray's direction, each with its change by row and by column, as (plane, row, column).
RayTable = Array

# Empirical, from timings:
_PLANES = 32  # At one visit to the rays. A tile's path through them stays in cache for the next view.
_VIEWS = 8  # In one thread's task.

# Kernels are compiled on the promise that no value is infinite.
_NEVER = 1e9  # Planes: beyond any volume.
_GRAZING = 1e-6  # The least step across the planes that a ray is taken to have, over a voxel.


class _Group(NamedTuple):
    """The views that face the same planes."""

    axes: list[int]  # Of the volume: across those planes, and then along their rows and their columns.
    views: Indices
    rays: RayTable
    lengths: Vector  # Of a voxel, along those axes.


class RayProjector:
    """Between some `slices` of a lattice and the detectors."""

    def __init__(self, detectors: Detectors, lattice: Lattice, slices: range, workers: int) -> None:
        grid, self._workers, self._scratch = lattice.grid, workers, Scratch()
        areas = np.linalg.norm(np.cross(detectors.alongs, detectors.upwards), axis=1)
        self.scale = grid.voxel**2 * lattice.thickness / float(np.median(areas))
        sizes = np.array([grid.voxel, -grid.voxel, lattice.thickness])  # Of a step in each index, along x, y and z.
        corner = np.array([grid.x[0], grid.y[0], lattice.height(slices.start)])
        sources, firsts, alongs, upwards = detectors.arrays
        directions = (
            [sources, 0 * upwards, 0 * alongs] if detectors.is_parallel else [firsts - sources, upwards, alongs]
        )
        rays = (np.stack([firsts - corner, upwards, alongs, *directions], axis=1) / sizes)[..., ::-1]
        faced = np.abs(detectors.rays_to(detectors.middles) / sizes)[:, ::-1].argmax(axis=1)
        self._groups = []
        for axis in np.unique(faced).tolist():
            axes = [axis, *(other for other in range(3) if other != axis)]
            lengths = np.abs(sizes[::-1][axes]).astype(np.float32)
            views = np.flatnonzero(faced == axis)
            self._groups.append(_Group(axes, views, np.ascontiguousarray(rays[..., axes]), lengths))

    def forward(self, slab: Volume, out: Sinograms) -> None:
        out.fill(0)
        for group in self._groups:
            for first in range(0, slab.shape[group.axes[0]], _PLANES):
                self._project(slab.transpose(group.axes)[first : first + _PLANES], first, group, out)

    def adjoint(self, data: Sinograms, out: Volume) -> None:
        """Write the adjoint of `forward`, over `scale`."""
        out.fill(0)
        for group in self._groups:
            self._spread(data, group, out.transpose(group.axes))

    def _project(self, planes: Volume, first: int, group: _Group, out: Sinograms) -> None:
        """Threads take views."""
        machine.by_slice(_pair, self._workers, planes, paired := self._empty(planes))

        def some_views(at: int) -> None:
            _trace(paired, first, group.views[at : at + _VIEWS], group.rays, group.lengths, True, Patch.empty(), out)

        machine.each(some_views, range(0, len(group.views), _VIEWS), self._workers)

    def _spread(self, data: Sinograms, group: _Group, planes: Volume) -> None:
        """Threads take planes."""
        size = min(math.ceil(len(planes) / self._workers), _PLANES)

        def some_planes(first: int) -> None:
            paired = self._empty(some := planes[first : first + size])
            _trace(paired, first, group.views, group.rays, group.lengths, False, Patch.empty(), data)
            some += (paired[:, 1:-1, 1:-2, 0] + paired[:, :-2, 1:-2, 1]) / np.float32(self.scale)

        machine.each(some_planes, range(0, len(planes), size), self._workers)

    def _empty(self, planes: Volume) -> Paired:
        """Return zeros for these planes, with a border. Rays that miss them fall on it."""
        count, rows, columns = planes.shape
        paired = self._scratch("paired", (count, rows + 2, columns + 3, 2))
        paired.fill(0)
        return paired


def _pair(plane: Image, paired: Paired) -> None:
    paired[1:-1, 1:-2, 0] = paired[:-2, 1:-2, 1] = np.ascontiguousarray(plane)


@kernel
def _trace(
    paired: Paired, first_plane: int, views: Indices, rays: RayTable, lengths: Vector, is_forward: bool, tile: Patch,
    data: Sinograms,
) -> None:  # fmt: skip
    """Add the planes' line integrals to these views of the data, or else do the adjoint."""
    planes, height, width, _ = paired.shape
    zero, last_row, last_column = np.float32(0), np.float32(height - 1), np.float32(width - 2)
    rows, columns, row_steps, column_steps = tile.lines[0], tile.lines[1], tile.lines[2], tile.lines[3]
    for few in range(0, len(views), _VIEWS):
        for top in range(0, data.shape[0], SIDE):
            for left in range(0, data.shape[2], SIDE):
                for view in views[few : few + _VIEWS]:
                    first, stop = _crossed(rays[view], top, left, first_plane, planes, height, width)
                    if first >= stop:
                        continue
                    _aim(rays[view], top, left, lengths, tile)
                    down, across = min(SIDE, data.shape[0] - top), min(SIDE, data.shape[2] - left)
                    for point in range(POINTS):
                        tile.values[point] = 0
                    for i in range(0 if is_forward else down):
                        for j in range(across):
                            tile.values[j * SIDE + i] = data[top + i, view, left + j] * tile.gains[j * SIDE + i]
                    for plane in range(first, stop):
                        depth = np.float32(first_plane + plane)
                        for point in range(POINTS):
                            row = min(max(rows[point] + depth * row_steps[point], zero), last_row)
                            column = min(max(columns[point] + depth * column_steps[point], zero), last_column)
                            locate(tile, point, row, column, np.int32(width))
                        if is_forward:
                            gather(paired, 2 * plane * height * width, tile)
                        else:
                            scatter(tile, paired, 2 * plane * height * width)
                    for i in range(down if is_forward else 0):
                        for j in range(across):
                            data[top + i, view, left + j] += tile.values[j * SIDE + i]


@subroutine
def _at(ray: RayTable, first: int, axis: int, row: float, column: float) -> float:
    return ray[first, axis] + row * ray[first + 1, axis] + column * ray[first + 2, axis]


@subroutine
def _crossed(
    ray: RayTable, top: int, left: int, first_plane: int, planes: int, height: int, width: int
) -> tuple[int, int]:
    """Return the range of the planes that a tile's rays may meet. Those at its corners enclose the others."""
    first, stop = 0.0, float(planes)
    ahead = _at(ray, 3, 0, top, left)
    for corner in range(4):
        if ahead * _at(ray, 3, 0, top + corner // 2 * (SIDE - 1), left + corner % 2 * (SIDE - 1)) <= _GRAZING**2:
            return 0, planes  # A ray runs along the planes, so the corners enclose nothing.
    for axis, size in ((1, height - 2), (2, width - 3)):
        for sign, limit in ((1.0, -1.0), (-1.0, -float(size))):  # Some corner must be past each of the four edges.
            enters, leaves = _NEVER, -_NEVER
            for corner in range(4):
                row, column = top + corner // 2 * (SIDE - 1), left + corner % 2 * (SIDE - 1)
                slope = sign * _at(ray, 3, axis, row, column) / _at(ray, 3, 0, row, column)
                past = (
                    sign * _at(ray, 0, axis, row, column) + (first_plane - _at(ray, 0, 0, row, column)) * slope - limit
                )
                if past > 0 or slope > 1e-9:
                    enters = min(enters, 0.0 if past > 0 else -past / slope)
                    leaves = max(leaves, past / -slope if slope < -1e-9 else _NEVER)
            first, stop = max(first, enters), min(stop, max(leaves + 1, 0.0))
    return int(first), int(stop)


@subroutine
def _aim(ray: RayTable, top: int, left: int, lengths: Vector, tile: Patch) -> None:
    """Find where a tile's rays meet the first plane, their steps to the next, and the length of each step.

    Points go down the detector's columns. Neighbours then seldom scatter to the same place, which would stall.
    """
    f = np.float32
    z, y, x = f(_at(ray, 0, 0, top, left)), f(_at(ray, 0, 1, top, left) + 1), f(_at(ray, 0, 2, top, left) + 1)
    dz, dy, dx = f(_at(ray, 3, 0, top, left)), f(_at(ray, 3, 1, top, left)), f(_at(ray, 3, 2, top, left))
    zi, yi, xi, zj, yj, xj = f(ray[1, 0]), f(ray[1, 1]), f(ray[1, 2]), f(ray[2, 0]), f(ray[2, 1]), f(ray[2, 2])
    dzi, dyi, dxi, dzj, dyj, dxj = f(ray[4, 0]), f(ray[4, 1]), f(ray[4, 2]), f(ray[5, 0]), f(ray[5, 1]), f(ray[5, 2])
    deep, high, wide = lengths[0], lengths[1], lengths[2]
    rows, columns, row_steps, column_steps = tile.lines[0], tile.lines[1], tile.lines[2], tile.lines[3]
    for point in range(POINTS):
        i, j = tile.minor[point], tile.major[point]
        across = dz + i * dzi + j * dzj
        inverse, depth = f(1) / (across if abs(across) > f(_GRAZING) else f(_GRAZING)), z + i * zi + j * zj
        down, right = (dy + i * dyi + j * dyj) * inverse, (dx + i * dxi + j * dxj) * inverse
        rows[point], columns[point] = y + i * yi + j * yj - depth * down, x + i * xi + j * xj - depth * right
        row_steps[point], column_steps[point] = down, right
        tile.gains[point] = np.sqrt(deep * deep + down * high * down * high + right * wide * right * wide)
