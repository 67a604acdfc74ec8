"""The projector pair of a cone beam. Its data are line integrals times `Cone.cosines`.

`footprints` has the kernels. This lays out their arrays, and shares the work among threads.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from tomodsm.axes import Array, Indices, PerView, Sinograms, Vector, Volume
from tomodsm.backends import footprints
from tomodsm.backends.footprints import GROUP, LONG_RUN
from tomodsm.backends.placing import BUNDLE, TAPS, TILE, Footprint, Placed
from tomodsm.geometry import Cone, Lattice
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Scratch, aligned
from tomodsm.numerics.lanes import FLOATS, WIDTH

VoxelColumns = Array  # (voxel column, slice): the voxels of each upright line in the volume.
Tables = Array  # (view, column, entry)

# Empirical, from timings:
_TILE_WIDTH = 8  # Voxel columns. A square tile is seen on the fewest detector columns.
VIEWS_BACK = 5 * BUNDLE  # Views that are back-projected at one visit to the voxels. One bundle is projected at a visit.
_PARTS_A_THREAD = 4
# Empirical: rows by which the outermost voxel's shadow may move within a bundle. The error inside rose by under 0.5%.
_SLIP = 1.2


class ConeProjector:
    """Between some `slices` of a lattice and a cone's detector, for voxels within `reach` of the axis.

    A `smooth` one takes no voxel as smaller than a detector pixel, and so interpolates. It is for back-projection only.
    Views within `bundle` radians share a look-up. The default is `widest_bundle`.
    """

    def __init__(
        self,
        cone: Cone,
        lattice: Lattice,
        slices: range,
        reach: float,
        workers: int,
        smooth: bool = False,
        bundle: float | None = None,
    ) -> None:
        self._cone, self._lattice, self._slices, self._workers = cone, lattice, slices, workers
        grid, scan = lattice.grid, cone.scan
        self.scale = grid.voxel**2 * lattice.thickness / cone.row_pitch
        rows, columns = np.nonzero(np.hypot(grid.x, grid.y[:, None]) <= reach)
        by_tile = np.lexsort((columns // _TILE_WIDTH, rows // (TILE // _TILE_WIDTH)))
        rows, columns = rows[by_tile], columns[by_tile]
        self._places = (rows * grid.shape[1] + columns).astype(np.uintp)  # Of each voxel column, in a flat slice.
        self._x, self._y = grid.x[columns].astype(np.float32), grid.y[rows].astype(np.float32)
        self._cos = np.cos(scan.angles).astype(np.float32)
        self._sin = np.sin(scan.angles).astype(np.float32)
        self._width = max(grid.voxel, 1) if smooth else grid.voxel
        self._spread = max(cone.row_pitch / lattice.thickness, 1) if smooth else 1
        # The widest footprint is the voxel's diagonal at most, where it is nearest the source.
        nearness = min(reach, grid.radius) * scan.divergence
        widest = self._width / (1 - nearness) / math.sqrt(1 - nearness**2)
        self._taps = TAPS * math.ceil((widest + 1) / TAPS)
        self._distances = 1 + np.array([-nearness, nearness])
        self._bundles = _bundles(scan.angles, widest_bundle(cone) if bundle is None else bundle)
        self._scratch = Scratch()

    def forward(self, slab: Volume, out: Sinograms) -> None:
        runs, layers = _runs(len(slab)), slab.reshape(len(slab), -1)
        tables = [aligned((len(self._places), _entries(len(run))), np.float32) for run in runs]
        machine.each(
            lambda at: footprints.tabulate(layers[runs[at].start : runs[at].stop], self._places, tables[at]),
            range(len(runs)),
            self._workers,
        )
        blocks = _blocks(range(len(out)))
        _, count, columns = out.shape

        def some_views(first: int) -> None:
            directions = self._directions(first, BUNDLE)
            views = self._scratch("views", (len(directions[0]), columns + 2 * self._taps, _depth(blocks)))
            views.fill(0)
            for run, table in zip(runs, tables, strict=True):
                footprint = self._going_forward(self._slices.start + run.start, blocks)
                placed = Placed.empty(footprint, table.shape[1])
                footprints.project(table, *directions, self._x, self._y, footprint, placed, views)
            for view, voxels in enumerate(views[:, self._taps : -self._taps], first):
                places = np.arange(view * columns, (view + 1) * columns, dtype=np.uintp)
                footprints.to_layers(voxels, 0, places, out.reshape(len(out), -1))

        machine.each(some_views, range(0, count, BUNDLE), self._workers)

    def adjoint(self, data: Sinograms, out: Volume) -> None:
        """Write the adjoint of `forward`, over `scale`."""
        voxels = self.empty_voxels()
        for run in _runs(len(data)):
            self.add(functools.partial(_some_views, data[run.start : run.stop]), run, voxels)
        self.write(voxels, out)

    def empty_voxels(self) -> VoxelColumns:
        """Return the (voxel column, slice) zeros to which rows are added."""
        return aligned((len(self._places), _depth(_blocks(self._slices))), np.float32, zero=True)

    def add(
        self, rows_in: Callable[[slice], Sinograms], run: range, voxels: VoxelColumns, stop: float = math.inf
    ) -> None:
        """Back-project a run of detector rows, which `rows_in` gives for a few views at a time.

        Slices from `stop` on do not see the run. They get nothing, not even its rounding errors.
        """
        is_seen = aligned((voxels.shape[1],), np.float32)
        is_seen[:] = _blocks(self._slices).start * FLOATS + np.arange(len(is_seen)) < stop
        footprint, entries = self._going_back(run.start), _entries(len(run), GROUP)
        columns = self._cone.scan.columns
        size = TILE * math.ceil(len(self._places) / TILE / (_PARTS_A_THREAD * self._workers))
        parts = [slice(first, first + size) for first in range(0, len(self._places), size or 1)]
        for first in range(0, len(self._cos), VIEWS_BACK):
            cos, sin, bundles = self._directions(first, VIEWS_BACK)
            # Footprints that miss the detector fall on columns of zeros beside it.
            tables = self._scratch("row tables", (len(cos), columns + 2 * self._taps, entries))
            tables[:, : self._taps], tables[:, -self._taps :] = 0, 0

            def tabulate(few: range, first: int = first, tables: Tables = tables) -> None:
                rows = np.ascontiguousarray(rows_in(slice(first + few.start, first + few.stop)))
                for view, table in enumerate(tables[few.start : few.stop, self._taps : -self._taps]):
                    places = np.arange(view * columns, (view + 1) * columns, dtype=np.uintp)
                    footprints.tabulate(rows.reshape(len(rows), -1), places, table)

            views = tables, cos, sin, bundles

            def back_project(part: slice, views: tuple[Tables, PerView, PerView, Indices] = views) -> None:
                placed = Placed.empty(footprint, entries)
                footprints.back_project(*views, self._x[part], self._y[part], footprint, placed, is_seen, voxels[part])

            fews = [range(len(cos))[at : at + FLOATS] for at in range(0, len(cos), FLOATS)]
            machine.each(tabulate, fews, self._workers)
            machine.each(back_project, parts, self._workers)

    def write(self, voxels: VoxelColumns, out: Volume) -> None:
        layers = out.reshape(len(out), -1)
        first = self._slices.start % FLOATS

        def some_slices(at: int) -> None:
            layers[at : at + FLOATS] = 0
            footprints.to_layers(voxels, first + at, self._places, layers[at : at + FLOATS])

        machine.each(some_slices, range(0, len(out), FLOATS), self._workers)

    def _directions(self, first: int, count: int) -> tuple[PerView, PerView, Indices]:
        """Return the cosines and the sines of some views, and where their bundles begin and end among them."""
        views, ends = slice(first, first + count), self._bundles - first
        return self._cos[views], self._sin[views], ends[(ends >= 0) & (ends <= count)]

    def _going_back(self, first_row: int) -> Footprint:
        cone, lattice = self._cone, self._lattice
        rows_a_slice = lattice.thickness / cone.row_pitch
        return self._footprint(
            gain=1 / (rows_a_slice * self._spread),
            offset=cone.center_row + 0.5 - first_row,
            slope=lattice.height(0) / cone.row_pitch,
            step=rows_a_slice,
            scales=1 / self._distances,
            blocks=_blocks(self._slices),
            is_forward=False,
        )

    def _going_forward(self, first_slice: int, blocks: range) -> Footprint:
        cone, lattice = self._cone, self._lattice
        slices_a_row = cone.row_pitch / lattice.thickness
        return self._footprint(
            gain=lattice.grid.voxel**2 / slices_a_row,
            offset=0.5 - lattice.height(first_slice) / lattice.thickness,
            slope=-cone.center_row * slices_a_row,
            step=slices_a_row,
            scales=self._distances,
            blocks=blocks,
            is_forward=True,
        )

    def _footprint(
        self, gain: float, offset: float, slope: float, step: float, scales: Vector, blocks: range, is_forward: bool
    ) -> Footprint:
        scan = self._cone.scan
        numbers = scan.divergence, scan.center + 0.5 + self._taps, self._width, gain, offset, slope, step, self._spread
        # A block that just meets a table reaches a block's steps beyond it, and the bends of eight results more.
        steps = step * scales
        margin = _entries(math.ceil(((FLOATS + self._spread) * steps + WIDTH * np.abs(steps - 1)).max()) + WIDTH)
        terms = self._taps // TAPS
        return Footprint._make([*np.array(numbers, np.float32), blocks.start, blocks.stop, terms, is_forward, margin])


def widest_bundle(cone: Cone) -> float:
    """Return the turn in which no shadow in view moves by over `_SLIP` rows."""
    farthest_row = max(abs(cone.center_row), abs(cone.rows - 1 - cone.center_row), 1)
    return _SLIP / (cone.scan.radii[1] * cone.scan.divergence * farthest_row or 1e-9)


def _bundles(angles: PerView, widest: float) -> Indices:
    """Return the first view of each bundle, and then the number of views. Every `BUNDLE`th view begins one."""
    firsts, low, high = [], 0.0, 0.0
    for view, angle in enumerate(np.unwrap(angles).tolist()):
        low, high = min(low, angle), max(high, angle)
        if view % BUNDLE == 0 or high - low > widest:
            firsts.append(view)
            low = high = angle
    return np.array([*firsts, len(angles)])


def _some_views(rows: Sinograms, views: slice) -> Sinograms:
    return rows[:, views]


def _runs(count: int) -> list[range]:
    return [range(count)[first : first + LONG_RUN] for first in range(0, count, LONG_RUN)]


def _entries(layers: int, unit: int = FLOATS) -> int:
    """Return the length of a table for so many: whole units, with a zero before the first."""
    return (layers // unit + 1) * unit


def _blocks(layers: range) -> range:
    """Return the blocks that hold these. They are fixed, so a voxel's sum is the same in whichever slab it lies."""
    return range(layers.start // FLOATS, math.ceil(layers.stop / FLOATS))


def _depth(blocks: range) -> int:
    return (len(blocks) | 1) * FLOATS  # Odd, or voxel columns would share cache sets.
