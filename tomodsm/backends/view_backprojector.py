"""Back-projection for any trajectory, in which a view's weight changes from voxel to voxel."""

import numpy as np

from tomodsm.axes import Array, Indices, Projection, Projections, Volume
from tomodsm.backends.bilinear import POINTS, SIDE, Paired, Patch, gather, locate
from tomodsm.core.sharing import Nodes
from tomodsm.geometry import Lattice
from tomodsm.geometry.detectors import NEAREST, Detectors
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Scratch
from tomodsm.numerics.jit import kernel

_PARTS_A_THREAD = 4  # Empirical.


class ViewBackprojector:
    """For some `slices` of a lattice, and voxels within `reach` of z. The others may come out as anything."""

    def __init__(self, lattice: Lattice, slices: range, reach: float, nodes: Nodes, workers: int) -> None:
        grid = lattice.grid
        self._slices, self._nodes, self._workers, self._scratch = slices, nodes, workers, Scratch()
        # From (column, row, slice, 1) to (x, y, z, 1).
        self._places = np.diag([grid.voxel, -grid.voxel, lattice.thickness, 1])
        self._places[:3, 3] = grid.x[0], grid.y[0], lattice.height(0)
        x, y = (np.minimum.reduceat(np.abs(each), np.arange(0, len(each), SIDE)) for each in (grid.x, grid.y))
        tiles = SIDE * np.argwhere(np.hypot(x, y[:, None]) <= reach)
        self._parts = np.array_split(np.ascontiguousarray(tiles), max(min(_PARTS_A_THREAD * workers, len(tiles)), 1))

    def add(self, views: Projections, first_row: int, detectors: Detectors, weights: Array, out: Volume) -> None:
        """Add some rows of the detectors' views, over the squared depth and times their (view, node...) `weights`."""
        count, rows, columns = views.shape
        paired = self._scratch("paired", (count, rows, columns, 2))
        machine.by_slice(_pair, self._workers, views, paired)
        matrices, nodes = detectors.matrices @ self._places, self._nodes
        spacing = self._slices.start, nodes.first_slice, nodes.slices_apart, nodes.pixels_apart

        def some_tiles(tiles: Indices) -> None:
            _back_project(paired, first_row, matrices, weights, *spacing, tiles, Patch.empty(), out)

        machine.each(some_tiles, self._parts, self._workers)


def _pair(view: Projection, paired: Paired) -> None:
    paired[..., 0], paired[:-1, :, 1], paired[-1, :, 1] = view, view[1:], view[-1]


@kernel
def _back_project(
    paired: Paired, first_row: int, matrices: Array, weights: Array, first_slice: int, first_node: int,
    slices_apart: int, pixels_apart: int, tiles: Indices, tile: Patch, out: Volume,
) -> None:  # fmt: skip
    """The first and the last row stand in for those beyond them. `tiles` is (tile, top or left)."""
    count, height, width, _ = paired.shape
    f = np.float32
    lowest, highest, last_column = f(first_row), f(first_row + height - 1), f(width - 1.001)
    for at in range(len(tiles)):
        top, left = tiles[at, 0], tiles[at, 1]
        down, across = min(SIDE, out.shape[1] - top), min(SIDE, out.shape[2] - left)
        node_row, node_column, fraction = top // pixels_apart, left // pixels_apart, f(1 / pixels_apart)
        beyond_row, beyond_column = f(top % pixels_apart), f(left % pixels_apart)
        for index in range(len(out)):
            z = first_slice + index
            layer, upper = (z - first_node) // slices_apart, f((z - first_node) % slices_apart / slices_apart)
            for i in range(down):
                for j in range(across):
                    tile.values[i * SIDE + j] = out[index, top + i, left + j]
            for view in range(count):
                near, m = weights[view, layer : layer + 2, node_row:, node_column:], matrices[view]
                a = near[0, 0, 0] + upper * (near[1, 0, 0] - near[0, 0, 0])
                b = near[0, 0, 1] + upper * (near[1, 0, 1] - near[0, 0, 1])
                c = near[0, 1, 0] + upper * (near[1, 1, 0] - near[0, 1, 0])
                d = near[0, 1, 1] + upper * (near[1, 1, 1] - near[0, 1, 1])
                if a == 0 and b == 0 and c == 0 and d == 0:
                    continue
                wj, wi, wij = (b - a) * fraction, (c - a) * fraction, (a - b - c + d) * fraction * fraction
                w = a + wi * beyond_row + (wj + wij * beyond_row) * beyond_column
                wi, wj = wi + wij * beyond_column, wj + wij * beyond_row
                u, uj, ui = f(m[0, 0] * left + m[0, 1] * top + m[0, 2] * z + m[0, 3]), f(m[0, 0]), f(m[0, 1])
                v, vj, vi = f(m[1, 0] * left + m[1, 1] * top + m[1, 2] * z + m[1, 3]), f(m[1, 0]), f(m[1, 1])
                t, tj, ti = f(m[2, 0] * left + m[2, 1] * top + m[2, 2] * z + m[2, 3]), f(m[2, 0]), f(m[2, 1])
                for point in range(POINTS):
                    y, x = tile.major[point], tile.minor[point]
                    zoom = f(1) / max(t + y * ti + x * tj, f(NEAREST))
                    row = min(max((v + y * vi + x * vj) * zoom, lowest), highest)
                    column = min(max((u + y * ui + x * uj) * zoom, f(0)), last_column)
                    tile.gains[point] = (w + y * wi + x * (wj + y * wij)) * zoom * zoom
                    locate(tile, point, row, column, np.int32(width))
                gather(paired, 2 * (view * height - first_row) * width, tile)
            for i in range(down):
                for j in range(across):
                    out[index, top + i, left + j] = tile.values[i * SIDE + j]
