"""A scan's files and what the user says about them, checked and put together before any work."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from tomodsm.geometry import Beam, Grid, Scan, axis_pixel
from tomodsm.io.angles import radians
from tomodsm.io.frames import Frames
from tomodsm.io.reader import open_raw
from tomodsm.io.scan import RawScan, Reading
from tomodsm.numerics.arrays import Array
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.region import Region
from tomodsm.preparation import rings
from tomodsm.preparation.phase import blur_length
from tomodsm.reconstruction import grid_for

_FOR_PHASE = {"energy": "keV", "distance": "mm", "pixel_size": "mm"}


@dataclass(frozen=True, eq=False)
class Acquisition:
    raw: RawScan
    angles: Array
    setup: Setup  # With what phase retrieval takes from the file.
    region: Region
    frames: Frames  # The projections, in that region.
    rows: range  # Of those frames, that are asked for.
    blur: float  # The length of the phase filter in their pixels, or 0.

    @classmethod
    def of(cls, path: Path, reading: Reading, setup: Setup) -> "Acquisition":
        raw = open_raw(path, reading)
        angles, (_, count, columns) = radians(raw, reading), raw.projections.shape
        setup, region = _completed(setup, raw), Region.of(setup, count, columns)
        frames, rows = region.frames(raw.projections), region.our_rows(setup.chosen_rows(count), count)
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

    def beam(self, center: float | None) -> Beam:
        """Return the geometry of `frames`, for a centre in the file's columns."""
        beam = self.setup.beam(self.angles, None if center is None else self.region.our_column(center))
        return dataclasses.replace(beam, pixel_size=beam.pixel_size * self.region.across)

    def geometry(self, center: float | None) -> tuple[Scan, Grid]:
        scan = Scan.of(self.beam(center), self.frames.shape[2])
        return scan, grid_for(scan, self.setup.size, self.setup.voxel_size)


def _completed(setup: Setup, raw: RawScan) -> Setup:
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
