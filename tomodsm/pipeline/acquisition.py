"""A scan's files and what the user says about them, checked and put together before any work."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomodsm import checks
from tomodsm.axes import PerView
from tomodsm.geometry import Cone, ConeBeam, FanBeam, ParallelBeam, Scan, axis_pixel
from tomodsm.io.angles import radians
from tomodsm.io.frames import Frames
from tomodsm.io.raw_scan import RawScan, Reading
from tomodsm.io.reader import open_raw
from tomodsm.pipeline.methods import Method, SliceBySlice, ThroughCone, WithNeighbours
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.region import Region
from tomodsm.preparation import rings
from tomodsm.preparation.phase import blur_length
from tomodsm.reconstruction import grid_for, lattice_for, refuse_backend_for_cone
from tomodsm.settings import Settings

_FOR_PHASE = {"energy": "keV", "distance": "mm", "pixel_size": "mm"}


@dataclass(frozen=True, eq=False)
class Acquisition:
    raw: RawScan
    angles: PerView
    setup: Setup  # With what phase retrieval takes from the file.
    region: Region
    frames: Frames  # The projections, in that region.
    rows: range  # Of those frames, that are asked for.
    blur: float  # The length of the phase filter in their pixels, or 0.

    @classmethod
    def of(cls, path: Path, reading: Reading, setup: Setup) -> "Acquisition":
        raw = open_raw(path, reading, setup.cone)
        angles = radians(raw, reading)
        _, count, columns = raw.projections.shape
        setup, region = _with_phase(_with_cone(setup, raw), raw), Region.of(setup, count, columns)
        frames = region.frames(raw.projections)
        rows = region.our_rows(setup.chosen_rows(count), count)
        if setup.center is not None and not 0 <= region.our_column(setup.center) <= frames.shape[2] - 1:
            last = region.first + region.across * (frames.shape[2] - 1)
            raise ValueError(
                f"center must be a column index on the detector, {region.first:g} to {last:g}, got {setup.center:g}"
            )
        if setup.tilt and frames.shape[1] == 1:
            raise ValueError(f"--tilt needs several rows, and there is one, got {setup.tilt:g}; leave it out")
        if setup.rings and min(frames.shape[::2]) < rings.FEWEST:
            raise ValueError(
                f"--rings needs at least {rings.FEWEST} views and columns, got {frames.shape[::2]}; leave it out"
            )
        blur = 0.0
        if setup.delta_beta and setup.energy and setup.distance:
            # A point source magnifies the sample, which is then like a smaller distance and pixel (Fresnel scaling).
            pixel = axis_pixel(setup.beam(angles, None))
            distance = setup.distance * pixel / setup.pixel_size
            blur = blur_length(setup.delta_beta, setup.energy, distance, pixel, columns) / region.across
        return cls(raw, angles, setup, region, frames, rows, blur)

    def beam(self, center: float | None) -> ParallelBeam | FanBeam:
        """Return the geometry of one row of `frames`, for a centre in the file's columns."""
        beam = self.setup.beam(self.angles, None if center is None else self.region.our_column(center))
        return dataclasses.replace(beam, pixel_size=beam.pixel_size * self.region.across)

    def cone_beam(self, center: float | None) -> ConeBeam:
        return ConeBeam(**vars(self.beam(center)), center_row=self.source_row)

    @property
    def source_row(self) -> float:
        """The row of `frames` that is level with a cone's source."""
        return min(self.region.our_row(self.setup.center_row or 0), self.frames.shape[1] - 0.5)

    def method(self, center: float | None, settings: Settings) -> Method:
        (_, rows, columns), setup = self.frames.shape, self.setup
        if setup.cone:
            cone = Cone.of(self.cone_beam(center), rows, columns)
            lattice = lattice_for(cone, setup.size, setup.voxel_size)
            return ThroughCone(cone.scan, lattice.grid, settings, cone, lattice)
        scan = Scan.of(self.beam(center), columns)
        grid = grid_for(scan, setup.size, setup.voxel_size)
        if settings.volumetric and rows > 1:
            return WithNeighbours(scan, grid, settings, setup.backend, rows)
        return SliceBySlice(scan, grid, settings, setup.backend)


def _with_cone(setup: Setup, raw: RawScan) -> Setup:
    """Return the setup with all that a cone needs, if it is one. Flags come before a scanner's header."""
    scanner, rows = raw.scanner, raw.projections.shape[1]
    if not (scanner or setup.cone):
        if setup.center_row is not None:
            raise ValueError(f"--center-row is for a cone beam, got {setup.center_row:g}; add --cone, or leave it out")
        return setup
    found: dict[str, Any] = {"cone": True}
    if setup.center_row is None:
        found["center_row"] = round((rows - 1) / 2 + (scanner.source_offset if scanner else 0), 3)
    if scanner and setup.unit not in (None, "mm"):
        raise ValueError(f"the lengths in {scanner.path.name} are in mm, got --unit {setup.unit}; leave it out")
    if scanner and setup.source_origin is None:
        found |= {"source_origin": scanner.source_origin, "origin_detector": scanner.origin_detector}
    if scanner and setup.pixel_size == Setup.pixel_size:
        found |= {"pixel_size": scanner.pixel_size, "unit": "mm"}
    setup = dataclasses.replace(setup, **found)
    if setup.source_origin is None:
        raise ValueError(
            "--cone needs --source-origin, --origin-detector and --pixel-size, or a .xtekct or SkyScan .log file "
            "beside the frames"
        )
    checks.number("--center-row", setup.center_row, f"a row on the detector, 0 to {rows - 1}", -0.501, rows - 0.499)
    if setup.align:
        raise ValueError("--align cannot take a cone beam; leave it out")
    refuse_backend_for_cone(setup.backend)
    return setup


def _with_phase(setup: Setup, raw: RawScan) -> Setup:
    """Return the setup with all that phase retrieval needs, if it asks for that."""
    if setup.delta_beta is None:
        return setup
    found, missing = {}, []
    for name, unit in _FOR_PHASE.items():
        if getattr(setup, name) == getattr(Setup, name):
            stated = raw.stated.get(name)
            found[name] = stated and stated.converted(is_energy=unit == "keV")
            if not found[name]:
                missing.append(
                    f"--{name.replace('_', '-')} in {unit}" + f" (its {stated} has no known unit)" * bool(stated)
                )
    if missing:
        raise ValueError(f"--delta-beta needs what {raw.path.name} does not give; add {' and '.join(missing)}")
    return dataclasses.replace(setup, **found)  # type: ignore[arg-type]
