"""A circular cone beam. A slab is made from the detector rows that see it, a few at a time."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tomodsm import backends
from tomodsm.axes import AnyShape, Sinograms, Vector, Volume
from tomodsm.backends.cone_projector import VIEWS_BACK, ConeProjector
from tomodsm.backends.footprints import RUN
from tomodsm.geometry import Cone, Grid
from tomodsm.operators.cone_index import ConeIndexFunction, runs_seeing
from tomodsm.operators.one_pass import ROWS_READ, Feed, Memory, OnePass, Work
from tomodsm.operators.projector import Extent, Projector, ProjectorPair, spanning
from tomodsm.survey.mending import SMALL_ROW
from tomodsm.tuning.across import unblurred
from tomodsm.tuning.tuner import Choice

_WITH_TAPERS = 1.2  # Two default tapers of 10 degrees on a scan of 100, over its measured views.
# Empirical: the peak bytes for a ray that is being surveyed or read, and for a pixel's map and padding.
_SURVEYED_RAY, _READ_RAY, _PIXEL = 100, 16, 130


@dataclass(frozen=True, eq=False)
class CircularConeProjector(Projector):
    geometry: Cone

    def pair(self, extent: Extent, grid: Grid, reach: float, workers: int) -> ProjectorPair:
        cone, lattice = self.geometry.subset(extent.views).cropped(extent.rows), replace(self.lattice, grid=grid)
        return ConeProjector(cone, lattice, extent.slices, reach, workers)

    def whole_pair(self, reach: float, workers: int) -> ProjectorPair:
        self.geometry.refuse_reaching_source(reach, "image")
        return ConeProjector(self.geometry, self.lattice, range(self.lattice.count), reach, workers, bundle=0)

    def cosine_weights(self, rows: range) -> Sinograms:
        return np.array([self.geometry.cosines(row, np.arange(self.scan.columns)) for row in rows])[:, None]

    def extent(self, slices: range, radius: float) -> Extent:
        cone, reach = self.geometry, radius + self.lattice.grid.voxel
        rows = self.on_detector(cone.rows_seeing(self.lattice, slices, reach))
        crossed = cone.slices_crossed(self.lattice, rows, reach)
        return Extent(rows, spanning(crossed, super().extent(slices, radius).slices))

    @property
    def slices_in_view(self) -> range:
        return self.geometry.slices_in_view(self.lattice)

    @property
    def rows_a_slice(self) -> float:
        return self.lattice.thickness / self.geometry.row_pitch

    def slices_at(self, rows: range) -> range:
        if len(rows) == self.geometry.rows:
            return range(self.lattice.count)
        ends = np.floor(self.lattice.index_at(self.geometry.height(np.array([rows[0], rows[-1]]))) + 0.5)
        first, last = ends.clip(0, self.lattice.count - 1).astype(int).tolist()
        return range(first, last + 1, 1 if rows.step == 1 else max(round(rows.step / self.rows_a_slice), 1))

    def level_row(self, index: int) -> int:
        return round(self.geometry.row_at(self.lattice.height(index)))

    def _row_seeing(self, heights: AnyShape, depths: AnyShape) -> AnyShape:
        return self.geometry.row_at(heights / depths)

    def on_detector(self, rows: range) -> range:
        """Return the part that is on the detector, or else its nearest row."""
        count = self.geometry.rows
        return range(min(max(rows.start, 0), count - 1), max(min(rows.stop, count), 1))


@dataclass(frozen=True, eq=False)
class ConePass(OnePass):
    projector: CircularConeProjector
    is_frugal: bool = False

    def __post_init__(self) -> None:
        if self.backend is not backends.native:
            raise ValueError("that backend cannot take a cone beam on a CPU; use backend='native'")

    def write(self, feed: Feed, slices: range, choice: Choice, out: Volume, work: Work) -> None:
        assert choice.probe  # It is chosen once for any beam whose rays cross slices.
        taps = self._unblurred(choice.taps) if self.smooths_across else choice.taps
        self._index.write(feed, slices, choice.probe, taps, out, work)

    def rows_read(self, slices: range, halo: int) -> range:
        runs = runs_seeing(self.projector.geometry, self.lattice, slices, self._voxel_reach)
        margin = halo + 2  # One row to take back the interpolation's blur, and one for a short scan's correction.
        return self.projector.on_detector(range(runs[0] - margin, runs[-1] + RUN + margin))

    def memory(self, halo: int, row_ahead: float) -> Memory:
        scan, views = self.scan, len(self.scan.angles)
        pixels = math.prod(self.lattice.grid.shape)
        columns = max(2 * (float(scan.column(np.array(self._voxel_reach))) - scan.center), scan.columns)
        filtered = 4 * columns * _WITH_TAPERS * views * (RUN + 2 * (halo + self.smooths_across))
        tables = 4 * columns * 3 * (RUN + 1) * min(views, VIEWS_BACK)
        surveyed_ahead = 5 * RUN * views * scan.columns * self._surveys_ahead
        shared = filtered + tables + surveyed_ahead + _READ_RAY * ROWS_READ * views * scan.columns + _PIXEL * pixels
        return Memory(shared, 8.0 * pixels, _SURVEYED_RAY * views * scan.columns)  # A slice is in two layouts.

    @cached_property
    def _voxel_reach(self) -> float:
        """How far from the axis the middle of a voxel may lie, if any of it is shown."""
        reach = min(self.reach + self.grid.voxel, self.grid.radius)
        self.projector.geometry.refuse_reaching_source(reach, "support")
        return reach

    def frugal(self) -> "ConePass":
        return replace(self, is_frugal=True)

    @property
    def _surveys_ahead(self) -> bool:
        """The survey of a small row holds the GIL. So one thread does it while the others back-project earlier rows."""
        return len(self.scan.angles) * self.scan.columns < SMALL_ROW and not self.is_frugal

    @cached_property
    def _index(self) -> ConeIndexFunction:
        lattice = replace(self.lattice, grid=self.grid)
        return ConeIndexFunction(
            self.projector.geometry, lattice, self._voxel_reach, self.settings.taper, self.support, self._surveys_ahead
        )

    def _unblurred(self, taps: Vector) -> Vector:
        """Return the probe across rows, less the blur of the linear interpolation from rows to slices."""
        distances = 1 + np.linspace(-0.5, 0.5, 15) * min(self.reach * self.scan.divergence, 1)
        heights = self.lattice.height(np.arange(self.lattice.count))
        phases = self.projector.geometry.row_at(heights[:, None] / distances) % 1
        return unblurred(taps, float(np.mean(phases * (1 - phases))))
