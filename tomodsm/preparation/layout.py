"""Where a scan's rays are: the beam, and the part of the detector that is used. Users count in the file's pixels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tomodsm.axes import PerView, Shifts
from tomodsm.geometry import AnyBeam, BeamGeometry, ConeBeam, FanBeam, ParallelBeam, VectorBeam
from tomodsm.geometry.vector_beam import orbit_vectors
from tomodsm.operators import projector_for
from tomodsm.operators.projector import Projector


@dataclass(frozen=True)
class Region:
    columns: range  # Of the file.
    down: int  # The file's rows in one of ours,
    across: int  # and its columns.

    @property
    def first(self) -> float:
        """The file's column at the middle of our first."""
        return self.columns.start + (self.across - 1) / 2

    def our_column(self, column: float) -> float:
        return (column - self.first) / self.across

    def file_column(self, column: float) -> float:
        return self.first + self.across * column

    def our_row(self, row: float) -> float:
        return (row - (self.down - 1) / 2) / self.down

    def our_rows(self, rows: range, count: int) -> range:
        """Return the rows that hold these of the file's `count`."""
        if len(rows) > 1 and rows.step > self.down and rows.step % self.down:
            raise ValueError(f"the step of --rows must be a multiple of --bin, {self.down}, got {rows.step}")
        ours = range(
            rows[0] // self.down,
            min((rows.stop - 1) // self.down + 1, count // self.down),
            max(rows.step // self.down, 1),
        )
        if not ours:
            raise ValueError(
                f"--rows must start below {count // self.down * self.down}, where the last bin ends, got {rows[0]}"
            )
        return ours

    def file_rows(self, rows: range) -> range:
        """Return the first of the file's rows in each of these."""
        return range(rows.start * self.down, rows.stop * self.down, rows.step * self.down)


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """All is in the region's own pixels."""

    shape: tuple[int, int, int]  # (view, row, column)
    region: Region
    row_beam: ParallelBeam | FanBeam  # Of one row. For a cone it is that of the middle plane.
    is_cone: bool = False
    center_row: float | None = None  # That is level with a cone's source, or sees a plate's middle.
    laminography: float | None = None  # In degrees.
    pitch: float | None = None
    given: AnyBeam | None = None  # In place of all that, a beam that says where its own axis is.
    size: int | None = None  # Of a slice,
    voxel_size: float | None = None  # and of its pixels.

    @classmethod
    def of(cls, beam: AnyBeam, shape: tuple[int, int, int]) -> "Layout":
        """Return that of whole (view, row, column) frames, whose beam is known."""
        angles = projector_for(beam, shape[1:]).scan.angles
        return cls(shape=shape, region=Region(range(shape[2]), 1, 1), row_beam=ParallelBeam(angles), given=beam)

    @property
    def angles(self) -> PerView:
        return self.row_beam.angles

    @property
    def moves(self) -> bool:
        """Whether the circle is tilted, or rises."""
        return bool(self.laminography or self.pitch)

    @property
    def middle(self) -> float:
        """The file's column at the middle of the region."""
        return self.region.file_column((self.shape[2] - 1) / 2)

    @property
    def axis_column(self) -> float:
        """Our column in which the middle row sees the axis."""
        if self.given:
            return self.rays.scan.center
        return (self.shape[2] - 1) / 2 if self.row_beam.center is None else self.row_beam.center

    def about(self, center: float) -> "Layout":
        """Return it with the axis at a column of the file."""
        return self if self.given else self.with_beam(center=self.region.our_column(center))

    def with_beam(self, **changes: Any) -> "Layout":
        return replace(self, row_beam=replace(self.row_beam, **changes))

    @cached_property
    def beam(self) -> AnyBeam:
        if self.given:
            return self.given
        detector, middle_row = self.shape[1:], (self.shape[1] - 1) / 2
        center_row = middle_row if self.center_row is None else self.center_row
        circle = ConeBeam(**vars(self.row_beam), center_row=center_row) if self.is_cone else self.row_beam
        if not self.moves:
            return circle
        if self.pitch:
            beam = orbit_vectors(circle, detector, 0.0, self.pitch)
        else:
            beam = VectorBeam.laminography(circle, math.radians(self.laminography or 0), detector=detector)
        if self.is_cone:
            return beam
        source, middle, along, upward = beam.triples
        return beam.with_triples(source, middle + (middle_row - center_row) * upward, along, upward)

    @cached_property
    def projector(self) -> Projector:
        return projector_for(self.beam, self.shape[1:], self.size, self.voxel_size)

    @property
    def rays(self) -> BeamGeometry:
        return self.projector.geometry

    def __getstate__(self) -> dict[str, Any]:
        """What can be made again is not sent to a cluster."""
        return {name: value for name, value in vars(self).items() if name not in ("beam", "projector")}


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the axis is in the frames, in the file's own pixels."""

    center: float
    tilt: float = 0.0  # In degrees.
    shifts: Shifts | None = None
    turn: float = 0.0  # The degrees that are added to every angle, so that the sample lies as in another scan.

    @property
    def moves_frames(self) -> bool:
        return bool(self.tilt) or self.shifts is not None

    def as_record(self) -> dict[str, Any]:
        shifts = {} if self.shifts is None else {"shifts": self.shifts.tolist()}
        return {"center": self.center, "tilt": self.tilt} | shifts | ({"turn": self.turn} if self.turn else {})

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Placement":
        shifts = np.array(record["shifts"]) if "shifts" in record else None
        return cls(record["center"], record.get("tilt", 0.0), shifts, record.get("turn", 0.0))
