"""A beam and a volume: the projector pair between them, and which rays see which slices. No settings, and no data."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from tomodsm.axes import AnyShape, Array, Indices, Sinogram, Sinograms, Volume
from tomodsm.core.weights import view_weights
from tomodsm.geometry import BeamGeometry, Grid, Lattice, ScanGeometry
from tomodsm.rows import Rows


class ProjectorPair(Protocol):
    """Between a (slice, row, column) slab and its (detector row, view, column) line integrals."""

    scale: float  # A voxel's volume over a detector pixel's area.

    def forward(self, slab: Volume, out: Sinograms) -> None: ...

    def adjoint(self, data: Sinograms, out: Volume) -> None:
        """Write the adjoint over `scale`, so that a ramp between the two makes it nearly an inverse."""


class Extent(NamedTuple):
    """The detector rows and the views that see a slab, and all the slices that their rays cross."""

    rows: range
    slices: range
    views: Indices | slice = slice(None)
    columns: range | None = None  # If not all.
    shifts: Array | None = None  # (view of the scan, row or column): by which each view's window is moved.

    def shape_in(self, scan: ScanGeometry) -> tuple[int, int, int]:
        """Return that of its rays: (row, view, column)."""
        return len(self.rows), len(scan.angles[self.views]), len(self.columns or range(scan.columns))

    def columns_in(self, scan: ScanGeometry) -> Array:
        """Return its rays' columns. They broadcast to (view, column)."""
        columns = np.array(self.columns or range(scan.columns))
        return columns if self.shifts is None else columns + self.shifts[self.views, 1:]

    def widened(self, rays: Sinograms, scan: ScanGeometry) -> Sinograms:
        """Return rays of its columns with zeros for the others. The window must be the same in every view."""
        assert self.shifts is None
        if self.columns is None:
            return rays
        return np.pad(rays, ((0, 0), (0, 0), (self.columns.start, scan.columns - self.columns.stop)))


class Cut(NamedTuple):
    """Where in the measured frames a plane's sinogram lies. It is the weighted mean of some lines."""

    scan: ScanGeometry
    views: Indices
    rows: Array  # These three broadcast to (line, view, column).
    columns: Array
    weights: Array
    is_slice: bool = True  # Or else it is of a whole plate, seen from above.

    @classmethod
    def along_row(cls, scan: ScanGeometry, row: int) -> "Cut":
        views, columns = np.arange(len(scan.angles)), np.arange(scan.columns)
        return cls(scan, views, np.full((1, 1, 1), row), columns, np.ones(1, np.float32))


@dataclasses.dataclass(frozen=True, eq=False)
class Projector(abc.ABC):
    """The defaults are those of a beam that gives one slice for each detector row."""

    geometry: BeamGeometry
    lattice: Lattice

    @property
    def scan(self) -> ScanGeometry:
        return self.geometry.scan

    def with_views(self, views: Indices) -> Self:
        return dataclasses.replace(self, geometry=self.geometry.subset(views))

    def binned(self, down: int, across: int) -> Self:
        """Return the projector for bins of so many rows and columns, whose voxels are no smaller than a bin."""
        geometry, grid = self.geometry.binned(down, across), self.lattice.grid
        bin_width = geometry.scan.pixel / self.scan.pixel
        voxel = max(grid.voxel, bin_width)
        shape = tuple(math.ceil(side * grid.voxel / voxel - 1e-6) for side in grid.shape)
        coarse = Grid(shape, voxel / bin_width, (grid.middle[0] / bin_width, grid.middle[1] / bin_width))
        slices = self.slices_a_bin(down)
        count, thickness = math.ceil(self.lattice.count / slices), slices * self.lattice.thickness
        middle = self.lattice.height((count * slices - 1) / 2)
        lattice = Lattice(coarse, count, thickness / bin_width, middle / bin_width)
        return dataclasses.replace(self, geometry=geometry, lattice=lattice)

    def slices_a_bin(self, down: int) -> int:
        """Return how many slices become one, if so many rows do."""
        return max(round(down / self.rows_a_slice), 1)

    # The pair.

    @abc.abstractmethod
    def pair(self, extent: Extent, grid: Grid, reach: float, workers: int) -> ProjectorPair:
        """Return the pair between the `facing` rays of an extent, and voxels that lie within `reach` of the axis."""

    @abc.abstractmethod
    def whole_pair(self, reach: float, workers: int) -> ProjectorPair:
        """Return the pair between the rays as they were measured, and the whole volume."""

    def facing(self, rows: Rows, workers: int = 1) -> Rows:
        """Return the data on detectors that face the source, and whose rows follow its motion."""
        return rows

    def cosine_weights(self, rows: range) -> Sinograms:
        """Return what a pair's data are, over the line integrals. It broadcasts to these rows' rays."""
        return np.ones((len(rows), 1, 1), np.float32)

    def angle_weights(self, extent: Extent, is_good: Array) -> Sequence[Sinogram]:
        """Return for each of an extent's rows the angle that its rays stand for. `is_good` is (row, view)."""
        weights = {}  # Rows with the same good views share theirs.
        for good in is_good:
            if good.tobytes() not in weights:
                by_view = weights[good.tobytes()] = np.zeros((len(good), 1), np.float32)
                by_view[good, 0] = view_weights(self.scan.angles[good], 0)[2]
        return [weights[good.tobytes()] for good in is_good]

    # Which rays see which slices.

    def extent(self, slices: range, radius: float) -> Extent:
        """Return the extent of some slices of an object of this radius. Some slices may lie beyond the volume."""
        inside = overlap(slices, range(self.lattice.count))
        return Extent(inside, inside)

    @property
    def slices_in_view(self) -> range:
        """They may go on beyond the volume."""
        return range(self.lattice.count)

    @property
    def rows_a_slice(self) -> float:
        return 1.0

    @property
    def numbered_rows(self) -> int:
        """Users pick slices by detector rows, or by the slices themselves if no row is level with one."""
        return self.geometry.detector_rows

    def slices_at(self, rows: range) -> range:
        """Return the slices that are level with some of the `numbered_rows`."""
        return rows

    def slices_seen_by(self, rows: Indices, views: Indices) -> range:
        """Return the slices that some rising rows of some views see at the axis."""
        return self.slices_at(range(rows[0], rows[-1] + 1))

    def level_row(self, index: int) -> int:
        """Return the detector row that is level with a slice. It may lie beyond the detector."""
        return index

    def level_views(self, index: int) -> Indices:
        """Return the views that look at a slice, if no row is level with it."""
        return np.zeros(0, int)

    def seen_at(self, points: Array, views: Indices | slice) -> tuple[Array, Array]:
        """Return the `facing` rows and columns at which some views see (point, 1, xyz) points, as (point, view)."""
        x, y, z = np.moveaxis(points, -1, 0)
        cosines, sines = np.cos(self.scan.angles[views]), np.sin(self.scan.angles[views])
        depths = 1 + self.scan.divergence * (y * cosines - x * sines)
        return self._row_seeing(z, depths), self.scan.center + (x * cosines + y * sines) / depths

    def _row_seeing(self, heights: AnyShape, depths: AnyShape) -> AnyShape:
        return self.lattice.index_at(heights) + 0 * depths

    def cuts(self, slices: Indices) -> list[Cut]:
        """Return the cuts that come nearest to some slices."""
        rows = np.unique(np.clip([self.level_row(index) for index in slices], 0, self.geometry.detector_rows - 1))
        return [Cut.along_row(self.scan, row) for row in rows]

    def sections(self, rows: Rows, sample_rows: Indices, sample_views: Indices) -> list[tuple[Sinogram, ScanGeometry]]:
        """Return sinograms of the sample in which opposite rays agree if the centre is right."""
        return [(sinogram, self.scan) for sinogram in rows.read(sample_rows).values]


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def spanning(one: range, other: range) -> range:
    return range(min(one.start, other.start), max(one.stop, other.stop))
