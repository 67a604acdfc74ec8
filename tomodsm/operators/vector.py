"""Which rays of any trajectory see which slices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tomodsm.axes import Array, Indices, PerView, Sinogram, Spatial
from tomodsm.backends.ray_projector import RayProjector
from tomodsm.core import polygon
from tomodsm.core.domain import Domain, beyond_view
from tomodsm.core.sharing import Sweep
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.geometry.detectors import Detectors
from tomodsm.geometry.trajectory import Trajectory
from tomodsm.operators import sections
from tomodsm.operators.facing import FacingRows, on_detector
from tomodsm.operators.projector import Cut, Extent, Projector, ProjectorPair, overlap, spanning
from tomodsm.rows import Rows


@dataclass(frozen=True, eq=False)
class VectorProjector(Projector):
    """Its extents list their views along the path."""

    geometry: Trajectory

    def pair(self, extent: Extent, grid: Grid, reach: float, workers: int) -> ProjectorPair:
        return RayProjector(self.detectors(extent), replace(self.lattice, grid=grid), extent.slices, workers)

    def detectors(self, extent: Extent) -> Detectors:
        """Return those of an extent's rays."""
        detectors = self.geometry.facing.cropped(extent.rows, extent.columns)
        if extent.shifts is not None:
            detectors = replace(detectors, firsts=detectors.at(extent.shifts[:, :1], extent.shifts[:, 1:]))
        return detectors.subset(extent.views)

    def whole_pair(self, reach: float, workers: int) -> ProjectorPair:
        return RayProjector(self.geometry.measured, self.lattice, range(self.lattice.count), workers)

    def facing(self, rows: Rows, workers: int = 1) -> Rows:
        return FacingRows(rows, self.geometry, workers)

    def angle_weights(self, extent: Extent, is_good: Array) -> Sequence[Sinogram]:
        """The angle is shared among the views that repeat a ray's direction. `is_good` is (row, view)."""
        trajectory, sweep = self.geometry, Sweep.of(self.geometry, 0)
        views = np.arange(len(self.scan.angles))[extent.views]
        arcs = np.empty(len(sweep.source))
        arcs[sweep.source] = np.linalg.norm(sweep.strides, axis=1) * (self.scan.divergence or 1)
        angles = self.scan.angles[trajectory.round_about(views[len(views) // 2])]
        repeats = max(np.ptp(angles) * (1 + 1 / len(angles)) / np.pi, 1)
        is_measured = on_detector(self.detectors(extent), trajectory.measured.subset(views))
        return list(is_measured * (arcs[views, None] / repeats).astype(np.float32))

    @property
    def crosses_all_slices(self) -> bool:
        return self.geometry.is_steep or not self.geometry.is_upright

    def extent(self, slices: range, radius: float, outer_radius: float = 0) -> Extent:
        """The rays are followed out to the `outer_radius`, if the object goes on beyond what is to be seen."""
        every = range(self.lattice.count)
        own = every if self.crosses_all_slices else overlap(slices, every)
        rows, views = self.rays_seeing(own, radius)
        if self.crosses_all_slices:
            return Extent(rows, own, views)
        heights = self.geometry.facing.subset(views).cropped(rows).heights_within(max(radius, outer_radius))
        crossed = self.slices_between(*heights)
        return Extent(rows, spanning(range(crossed.start - 1, crossed.stop + 1), own), views)

    def slices_crossed(self, radius: float) -> range:
        """Return those that steep rays cross within a radius of z, up to that far above and below the detectors."""
        trajectory = self.geometry
        if not trajectory.is_steep:
            return range(self.lattice.count)
        (low, high), heights = trajectory.facing.heights_within(radius), trajectory.facing.corners[..., 2]
        return self.slices_between(max(low, heights.min() - radius), min(high, heights.max() + radius))

    def rays_seeing(self, slices: range, radius: float) -> tuple[range, Indices]:
        """Return the facing rows and the views that see some slices within a radius."""
        trajectory, last = self.geometry, self.geometry.detector_rows - 1
        low, high = self.lattice.height(np.array([slices.start, slices.stop]) - 0.5)
        lows, highs = trajectory.facing.rows_seeing(low, high, radius)
        sees = (highs > 0) & (lows < last)
        sees[np.abs(lows + highs - last).argmin()] = True  # The nearest view, if none does.
        views = trajectory.order[sees[trajectory.order]]
        first_row, last_row = np.clip([lows[views].min(), highs[views].max() + 1], 0, last).astype(int).tolist()
        return range(first_row, last_row + 1), views

    @cached_property
    def slices_in_view(self) -> range:
        if self.crosses_all_slices:
            return range(self.lattice.count)
        heights, half = self.geometry.aims[:, 2], self.geometry.half_height
        return self.slices_between(heights.min() - half, heights.max() + half)

    @property
    def rows_a_slice(self) -> float:
        return self.lattice.thickness / self.geometry.row_pitch

    @property
    def numbered_rows(self) -> int:
        return self.lattice.count

    def slices_at(self, rows: range) -> range:
        return range(rows.start, min(rows.stop, self.lattice.count), rows.step)

    def slices_seen_by(self, rows: Indices, views: Indices) -> range:
        heights = np.array([self.geometry.facing.at(row, self.scan.center)[views, 2] for row in rows[[0, -1]]])
        return self.slices_between(heights.min(), heights.max())

    def level_row(self, index: int) -> int:
        return -1  # No row is.

    def level_views(self, index: int) -> Indices:
        nearest = np.round(self.lattice.index_at(self.geometry.aims[:, 2])).clip(0, self.lattice.count - 1)
        return np.flatnonzero(nearest == index)

    def seen_at(self, points: Spatial, views: Indices | slice) -> tuple[PerView, PerView]:
        return self.geometry.facing.subset(views).seen_at(points)[:2]

    def cuts(self, slices: Indices) -> list[Cut]:
        if not self.geometry.is_upright:
            return []
        if self.geometry.is_steep:
            return [sections.cut_from_above(self.geometry)]
        return [sections.level_cut(self.geometry, height) for height in self.lattice.height(slices)]

    def sections(self, rows: Rows, sample_rows: Indices, sample_views: Indices) -> list[tuple[Sinogram, ScanGeometry]]:
        if self.geometry.is_steep:
            return [sections.from_above(self.facing(rows), self.geometry)]
        return sections.level(self.facing(rows), self.geometry, sample_views)

    def slices_between(self, low: float, high: float) -> range:
        """Return those whose middles lie between two heights, or else the next one."""
        first, last = self.lattice.index_at(np.array([low, high]))
        return range(math.ceil(first - 1e-6), max(math.floor(last + 1e-6), math.ceil(first - 1e-6)) + 1)

    def field_of_view(self, overhang: float) -> Domain:
        """Unless the axis is upright, the field of view is not round, and all of a slice is shown."""
        if self.geometry.is_upright:
            return beyond_view(self.scan, overhang)
        grid = self.lattice.grid
        half_sides = np.multiply(grid.shape[::-1], grid.voxel / 2)
        outline = np.array(grid.middle) + np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * half_sides
        return Domain("field of view", polygon.edges(polygon.circle(grid.radius + 3)), outline, is_open=True)
