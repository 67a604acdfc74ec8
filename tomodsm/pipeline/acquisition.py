"""A scan's files and what the user says about them, checked and put together before any work."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomodsm import backends, checks
from tomodsm.axes import Indices, PerView, Shifts
from tomodsm.calibration.results import Calibration, Finding
from tomodsm.engine.plan import Plan
from tomodsm.geometry import AnyBeam, BeamGeometry, ConeBeam, FanBeam, ParallelBeam, ScanGeometry, VectorBeam
from tomodsm.geometry.orbits import Orbit
from tomodsm.geometry.vector_beam import pixel_of, running_on, views_numbered
from tomodsm.io.angles import radians
from tomodsm.io.reader import Opener
from tomodsm.io.scan_files import Reading, ScanFiles
from tomodsm.io.shifts import checked_shifts
from tomodsm.operators import projector_for
from tomodsm.operators.projector import Projector
from tomodsm.pipeline import motion
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.region import Region
from tomodsm.preparation import rings
from tomodsm.preparation.phase import blur_length
from tomodsm.preparation.steps import Block
from tomodsm.settings import Settings
from tomodsm.watcher import doubt

_FOR_PHASE = {"energy": "keV", "distance": "mm", "pixel_size": "mm"}


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the axis is, in the file's own pixels, as users see it; and what calibration then found."""

    center: float
    tilt: float = 0.0
    shifts: Shifts | None = None
    calibration: Calibration | None = None  # Without its frames, which are in the workspace.

    @property
    def moves_frames(self) -> bool:
        return bool(self.tilt) or self.shifts is not None

    def as_record(self) -> dict[str, Any]:
        shifts = {} if self.shifts is None else {"shifts": self.shifts.tolist()}
        calibration = {"calibration": self.calibration.as_record()} if self.calibration else {}
        return {"center": self.center, "tilt": self.tilt} | shifts | calibration

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Placement":
        shifts = np.array(record["shifts"]) if "shifts" in record else None
        calibration = Calibration.from_record(record["calibration"]) if "calibration" in record else None
        return cls(record["center"], record.get("tilt", 0.0), shifts, calibration)


class Alignment(NamedTuple):
    """One that was made before a job, which need not make it again."""

    placed: Placement
    notices: list[str]


@dataclass(frozen=True, eq=False)
class Acquisition:
    files: ScanFiles
    angles: PerView
    setup: Setup  # With what phase retrieval takes from the file.
    region: Region
    shape: tuple[int, int, int]  # (view, row, column), in that region's pixels.
    rows: range  # Those that are asked for.
    blur: float  # The length of the phase filter in their pixels, or 0.
    findings: tuple[Finding, ...] = ()  # Of what calibration has changed in the setup.
    repeated: Calibration | None = None  # Another scan's, which this one is to share.
    shifts: Shifts | None = None  # That the file states, as far as its frames bear them out.

    @classmethod
    def of(cls, path: Path, reading: Reading, setup: Setup, opener: Opener | None = None) -> "Acquisition":
        files = (opener or Opener())(path, reading, setup.cone)
        angles = radians(files, reading) if files.vectors is None else np.zeros(len(files.vectors))
        setup = motion.with_stated_pitch(setup, files)
        angles = running_on(angles, files.view_numbers) if setup.pitch else angles
        if files.problem:
            raise ValueError(files.problem)
        if files.vectors is not None and reading.axis == "horizontal":  # They describe the frames as saved.
            files.vectors = files.vectors[:, [0, 1, 2, 3, 4, 5, 9, 10, 11, 6, 7, 8]]
        _, count, columns = files.projections.shape
        setup = _with_cone(setup, files) if files.vectors is None else motion.with_vectors(setup, files)
        setup, region = _with_phase(setup, files), Region.of(setup, count, columns)
        shape = len(angles), count // region.down, len(region.columns) // region.across
        if setup.center is not None and not 0 <= region.our_column(setup.center) <= shape[2] - 1:
            last = region.file_column(shape[2] - 1)
            raise ValueError(
                f"center must be a column index on the detector, {region.first:g} to {last:g}, got {setup.center:g}"
            )
        if setup.tilt and shape[1] == 1:
            raise ValueError(f"--tilt needs several rows, and there is one, got {setup.tilt:g}; leave it out")
        if setup.rings and min(shape[::2]) < rings.FEWEST:
            raise ValueError(f"--rings needs at least {rings.FEWEST} views and columns, got {shape[::2]}; leave it out")
        acquired = cls(files, angles, setup, region, shape, range(shape[1]), 0.0, shifts=checked_shifts(files))
        with views_numbered(files.view_numbers):
            projector = acquired.projector(setup.center)
        if files.vectors is not None:
            acquired = dataclasses.replace(acquired, angles=projector.scan.angles)
        blur = 0.0
        if setup.delta_beta and setup.energy and setup.distance:
            # A point source magnifies the sample, which is then like a smaller distance and pixel (Fresnel scaling).
            pixel = pixel_of(acquired.beam(None)) / region.across
            distance = setup.distance * pixel / setup.pixel
            blur = blur_length(setup.delta_beta, setup.energy, distance, pixel, columns) / region.across
        return dataclasses.replace(acquired, blur=blur).with_rows()

    def with_rows(self) -> "Acquisition":
        """Return it with the rows that its setup asks for."""
        more = self.projector(self.setup.center).numbered_rows - self.shape[1]
        count = self.files.projections.shape[1] + more * self.region.down
        return dataclasses.replace(self, rows=self.region.our_rows(self.setup.chosen_rows(count), count))

    @cached_property
    def rays(self) -> BeamGeometry:
        """About the centre that was given, or else about the middle."""
        return self.projector(self.setup.center).geometry

    @property
    def has_own_axis(self) -> bool:
        """Whether the geometry says where the axis is, so that none is sought or given."""
        return self.files.vectors is not None

    @cached_property
    def orbit(self) -> Orbit | None:
        """The circle that a file of vectors gives, if its frames need no more than flipping."""
        orbit = None if self.files.vectors is None else Orbit.of(self._listed, self.shape[1:])
        return orbit if orbit and orbit.plane.shifts is None else None

    @property
    def flips(self) -> tuple[bool, bool]:
        """Whether the rows, and the columns, are taken in reverse."""
        return (self.orbit.upside_down, self.orbit.plane.mirrored) if self.orbit else (False, False)

    @cached_property
    def _listed(self) -> VectorBeam:
        return motion.listed(self.files, self.setup, self.region)

    def row_beam(self, center: float | None) -> ParallelBeam | FanBeam:
        """Return the beam of one of our rows, for a centre in the file's columns."""
        beam = self.setup.beam(self.angles, None if center is None else self.region.our_column(center))
        return dataclasses.replace(beam, pixel_size=beam.pixel_size * self.region.across)

    def beam(self, center: float | None) -> AnyBeam:
        if self.files.vectors is not None:
            return self.orbit.aligned_beam(self._listed) if self.orbit else self._listed
        beam = self.row_beam(center)
        circle = ConeBeam(**vars(beam), center_row=self.source_row) if self.setup.cone else beam
        return motion.moved(circle, self.setup, self.shape[1:], self.source_row) if self.setup.moves else circle

    def geometry(self, center: float | None) -> ScanGeometry:
        return ScanGeometry.of(self.row_beam(center), self.shape[2])

    @property
    def as_saved(self) -> Placement:
        """The placement that moves the frames only by the shifts that their file states."""
        return Placement(self.region.file_column((self.shape[2] - 1) / 2), shifts=self.shifts)

    @property
    def tilt(self) -> float | None:
        """The axis's, if a flag or the file gives it."""
        stated = self.files.tilt.value if self.files.tilt and self.shape[1] > 1 else None
        return stated if self.setup.tilt is None else self.setup.tilt

    @property
    def stated_pixel(self) -> float | None:
        """The pitch in nm that a tilt series states, if no flag gives one. It labels voxels, and scales no value."""
        stated = self.files.stated.get("pixel_size")
        is_free = self.files.kind.startswith("MRC") and not (self.setup.pixel_size or self.setup.unit)
        return float(f"{stated.value / 10:.6g}") if stated and is_free else None

    @property
    def unit(self) -> str:
        """That of the voxels' size."""
        return "nm" if self.stated_pixel else self.setup.unit or ("mm" if self.setup.pixel_size else "pixel")

    @property
    def source_row(self) -> float:
        """Our row that is level with a cone's source."""
        row = self.setup.center_row
        return (self.shape[1] - 1) / 2 if row is None else min(self.region.our_row(row), self.shape[1] - 0.5)

    def projector(self, center: float | None) -> Projector:
        return projector_for(self.beam(center), self.shape[1:], self.setup.size, self.setup.voxel_size)

    def draft(self, center: float | None, settings: Settings) -> Plan:
        return Plan.draft(self.projector(center), settings, backends.named(self.setup.backend))

    def raw_block(self, rows: Indices, views: Indices) -> Block:
        """Read some of the file's own rows, in the columns that are used."""
        frames, columns = self.files.projections.read(rows, views), self.region.columns
        return Block.of(frames[..., columns.start : columns.stop].swapaxes(0, 1), rows, views)


def _with_cone(setup: Setup, files: ScanFiles) -> Setup:
    """Return the setup with all that a cone needs, if it is one. Flags come before a scanner's header."""
    scanner, rows = files.scanner, files.projections.shape[1]
    is_path = setup.pitch is not None or setup.laminography is not None  # Even at zero, whole frames are meant.
    if setup.center_row is not None:
        checks.number("--center-row", setup.center_row, f"a row on the detector, 0 to {rows - 1}", -0.501, rows - 0.499)
    if scanner and setup.unit not in (None, "mm"):
        raise ValueError(f"the lengths in {scanner.path.name} are in mm, got --unit {setup.unit}; leave it out")
    if scanner and setup.pixel_size is None:
        setup = dataclasses.replace(setup, pixel_size=scanner.pixel_size, unit="mm")
    scanner = scanner if scanner and scanner.source_origin else None
    if not (scanner or setup.cone or (is_path and setup.source_origin)):
        if setup.center_row is not None and not setup.moves:
            raise ValueError(f"--center-row is for a cone beam, got {setup.center_row:g}; add --cone, or leave it out")
        return setup
    found: dict[str, Any] = {"cone": True}
    if setup.center_row is None:
        found["center_row"] = round((rows - 1) / 2 + (scanner.source_offset if scanner else 0), 3)
        if scanner and not scanner.is_offset_known and abs(scanner.source_offset) >= 0.5:
            doubt(
                f"no two readers agree on the sign of the detector's offset in {scanner.path.name}, so the source's "
                f"row, {found['center_row']:g}, is unsure; if slices far from it are blurred, try --center-row "
                f"{rows - 1 - found['center_row']:g}"
            )
    if scanner and setup.source_origin is None:
        found |= {"source_origin": scanner.source_origin, "origin_detector": scanner.origin_detector}
    setup = dataclasses.replace(setup, **found)
    if setup.source_origin is None:
        raise ValueError(
            "--cone needs --source-origin, --origin-detector and --pixel-size, or a scanner's .xtekct, .pca or .log "
            "beside the frames"
        )
    checks.number("--center-row", setup.center_row, f"a row on the detector, 0 to {rows - 1}", -0.501, rows - 0.499)
    return setup


def _with_phase(setup: Setup, files: ScanFiles) -> Setup:
    """Return the setup with all that phase retrieval needs, if it asks for that."""
    if setup.delta_beta is None:
        return setup
    if setup.origin_detector and not setup.distance:
        setup = dataclasses.replace(setup, distance=setup.origin_detector)
    # With a point source, the flags are lengths at the detector.
    magnification = 1 + (setup.origin_detector or 0) / (setup.source_origin or 1)
    found, missing = {}, []
    for name, unit in _FOR_PHASE.items():
        if getattr(setup, name) is None:
            stated = files.stated.get(name)
            if stated and (value := stated.converted(is_energy=unit == "keV")):
                found[name] = value * (magnification if stated.is_at_sample else 1)
            else:
                missing.append(
                    f"--{name.replace('_', '-')} in {unit}" + f" (its {stated} has no known unit)" * bool(stated)
                )
    if missing:
        raise ValueError(f"--delta-beta needs what {files.path.name} does not give; add {' and '.join(missing)}")
    return dataclasses.replace(setup, **found)  # type: ignore[arg-type]
