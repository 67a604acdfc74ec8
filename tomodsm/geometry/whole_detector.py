"""The rays of a whole detector, and what a survey must know of them. `Trajectory` is the third kind."""

import abc
import dataclasses
import math
from typing import Any, Self

import numpy as np

from tomodsm.axes import Indices, PerColumn, PerView, Vector
from tomodsm.geometry.beams import ConeBeam
from tomodsm.geometry.detectors import Detectors
from tomodsm.geometry.rays import ScanGeometry, ViewPath, refuse_wide
from tomodsm.geometry.voxels import Lattice

_NEAREST_SOURCE = 0.9  # Limit: of its distance. A voxel there is magnified ten times more than one on the axis.


class BeamGeometry(abc.ABC):
    """The defaults are those of a level circle."""

    scan: ScanGeometry  # The rays as seen along the axis.

    @property
    @abc.abstractmethod
    def detector_rows(self) -> int: ...

    @abc.abstractmethod
    def subset(self, views: Indices | slice) -> Self: ...

    @abc.abstractmethod
    def binned(self, down: int, across: int) -> Self:
        """Return the geometry of bins of so many measured rows and columns. The last may reach beyond the detector."""

    def with_columns(self, columns: range) -> Self:
        """Return the geometry of a narrower detector."""
        scan = dataclasses.replace(self.scan, columns=len(columns), center=self.scan.center - columns.start)
        return dataclasses.replace(self, scan=scan)  # type: ignore[type-var]

    @property
    def sinogram_rows(self) -> range:
        """The rows that see the same slices in every view."""
        return range(self.detector_rows)

    @property
    def planar_rows(self) -> range:
        """The rows whose rays stay within one slice."""
        return range(0)

    @property
    def prism_rows(self) -> range:
        """The rows whose shadows together give one outline for all slices."""
        return range(0)

    @property
    def steep_rays(self) -> Detectors | None:
        """The detectors, if every ray crosses the slices at an angle, as in laminography."""
        return None

    @property
    def travel(self) -> float:
        """How far the views move along the axis, over half the detector's height."""
        return 0.0

    @property
    def views_a_turn(self) -> int:
        """How many a sinogram has, as it is surveyed."""
        return len(self.scan.angles)

    @property
    def order(self) -> Indices:
        """The views, in the order in which they were taken."""
        return np.arange(len(self.scan.angles))

    @property
    def path(self) -> ViewPath:
        return self.scan.path

    def positions(self, period: float) -> PerView:
        """Return angles that are close for views that are alike. On a circle they repeat with the `period`."""
        return self.scan.angles % period

    def round_about(self, view: int) -> Indices:
        """Return the views that see what one view looks at."""
        return self.order

    def turn(self, view: int) -> Indices:
        """Return those of them in which a detector row can be read as a sinogram."""
        return self.order

    def stretches(self, view: int) -> list[Indices]:
        """Return the runs of views in which the rows must find bad views together. The first is the view's `turn`.

        One row can tell them only if its mass is the same in every view. So there are no runs if all rows are planar.
        """
        return [self.order]

    @property
    def measured_shape(self) -> tuple[int, int, int]:
        """That of the data: (detector row, view, column)."""
        return self.detector_rows, len(self.scan.angles), self.scan.columns

    def measured_rows(self, rows: Indices) -> Indices:
        """Return the rows of the data that are read for these."""
        return rows


@dataclasses.dataclass(frozen=True, eq=False)
class Planes(BeamGeometry):
    """A parallel or a fan beam: each row scans one slice."""

    scan: ScanGeometry
    rows: int

    @property
    def detector_rows(self) -> int:
        return self.rows

    @property
    def planar_rows(self) -> range:
        return range(self.rows)

    def subset(self, views: Indices | slice) -> Self:
        return dataclasses.replace(self, scan=self.scan.subset(views))

    def binned(self, down: int, across: int) -> Self:
        return dataclasses.replace(self, scan=self.scan.binned(across), rows=math.ceil(self.rows / down))

    def stretches(self, view: int) -> list[Indices]:
        return []


@dataclasses.dataclass(frozen=True, eq=False)
class Cone(BeamGeometry):
    """A point source on a circle."""

    scan: ScanGeometry
    rows: int
    center_row: float
    row_pitch: float = 1.0

    @classmethod
    def of(cls, beam: ConeBeam, rows: int, columns: int, row_pitch: float = 1) -> "Cone":
        center_row = (rows - 1) / 2 if beam.center_row is None else beam.center_row
        if not -0.5 <= center_row <= rows - 0.5:
            raise ValueError(f"center_row must be a row index on the detector, 0 to {rows - 1}, got {center_row:g}")
        return cls(ScanGeometry.of(beam, columns), rows, center_row, row_pitch).checked()

    def checked(self) -> "Cone":
        """Return the cone of a whole detector, if a scanner could have it. A part of one need not pass."""
        if self.rows < 2:
            raise ValueError(f"a cone beam needs at least 2 detector rows, got {self.rows}; one row is a fan beam")
        farthest = np.abs([*self._edges(range(self.rows)), *(self.scan.ends - self.scan.center)]).max()
        refuse_wide("cone", float(farthest) * self.scan.divergence)
        return dataclasses.replace(self, scan=dataclasses.replace(self.scan, is_rebinned=False))

    @property
    def detector_rows(self) -> int:
        return self.rows

    @property
    def planar_rows(self) -> range:
        level = min(max(round(self.center_row), 0), self.rows - 1)
        return range(level, level + 1)

    @property
    def prism_rows(self) -> range:
        return range(self.rows)

    def subset(self, views: Indices | slice) -> Self:
        return dataclasses.replace(self, scan=self.scan.subset(views))

    def binned(self, down: int, across: int) -> "Cone":
        rows, center_row = math.ceil(self.rows / down), (self.center_row + 0.5) / down - 0.5
        return Cone(self.scan.binned(across), rows, center_row, self.row_pitch * down / across)

    def cropped(self, rows: range) -> "Cone":
        return dataclasses.replace(self, rows=max(len(rows), 2), center_row=self.center_row - rows.start)

    def height(self, row: Any) -> Any:
        """Return the height at which a row's rays cross the axis."""
        return (row - self.center_row) * self.row_pitch

    def row_at(self, height: Any) -> Any:
        return height / self.row_pitch + self.center_row

    def cosines(self, row: float, columns: PerColumn) -> PerColumn:
        """Return the cosine of the angle between each of these rays and the ray through the origin."""
        aside = np.hypot(columns - self.scan.center, self.height(row))
        return (1 / np.hypot(1, aside * self.scan.divergence)).astype(np.float32)

    def slices_in_view(self, lattice: Lattice) -> range:
        """Return the slices that the detector sees at the axis."""
        low, high = lattice.index_at(self._edges(range(self.rows)))
        return range(math.ceil(low - 1e-6), math.floor(high + 1e-6) + 1)

    def rows_seeing(self, lattice: Lattice, slices: range, reach: float) -> range:
        """Return the rows, on the detector or beyond it, that see any of these slices within `reach` of the axis."""
        half = max(lattice.thickness, self.row_pitch) / 2
        heights = np.array([lattice.height(slices[0]) - half, lattice.height(slices[-1]) + half])
        rows = self.row_at(np.outer(heights, 1 / self._distances(reach)))
        return range(math.floor(rows.min() + 0.5), math.ceil(rows.max() + 0.5))

    def slices_crossed(self, lattice: Lattice, rows: range, reach: float) -> range:
        """Return the slices that the rays of these rows cross within `reach` of the axis."""
        indices = lattice.index_at(np.outer(self._edges(rows), self._distances(reach)))
        return range(math.floor(indices.min() + 0.5), math.ceil(indices.max() + 0.5))

    def refuse_reaching_source(self, reach: float, name: str) -> None:
        if reach * self.scan.divergence > _NEAREST_SOURCE:
            pixel = self.scan.pixel
            raise ValueError(
                f"{name} must stay clear of the source, {pixel / self.scan.divergence:g} from the axis, got a radius "
                f"of {reach * pixel:g}; use a smaller one"
            )

    def _edges(self, rows: range) -> Vector:
        return self.height(np.array([rows.start, rows.stop]) - 0.5)

    def _distances(self, reach: float) -> Vector:
        """Return the least and the greatest distance from the source, over that of the axis."""
        return 1 + np.array([-reach, reach]) * self.scan.divergence
