"""For each kind of beam, its projector and its one pass. This file is the only place that asks which kind it is."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tomodsm import checks
from tomodsm.core.backprojector import Backend
from tomodsm.core.views import WIDER_FIELD, widens_field
from tomodsm.geometry import AnyBeam, Cone, ConeBeam, Grid, Lattice, Planes, ScanGeometry, VectorBeam
from tomodsm.geometry.detectors import Detectors
from tomodsm.geometry.orbits import Orbit
from tomodsm.geometry.rays import refuse_wide
from tomodsm.geometry.trajectory import Trajectory
from tomodsm.geometry.vector_beam import pixel_of
from tomodsm.operators.cone import CircularConeProjector, ConePass
from tomodsm.operators.one_pass import OnePass
from tomodsm.operators.planar import PlanarPass, PlanarProjector
from tomodsm.operators.projector import Projector
from tomodsm.operators.vector import VectorProjector
from tomodsm.operators.vector_pass import VectorPass
from tomodsm.settings import Settings


def one_pass_for(projector: Projector, settings: Settings, backend: Backend) -> OnePass:
    if isinstance(projector, VectorProjector):
        return VectorPass(projector, settings, backend)
    if isinstance(projector, CircularConeProjector):
        return ConePass(projector, settings, backend)
    return PlanarPass(projector, settings, backend)


def projector_for(
    beam: AnyBeam, detector: tuple[int, int], shape: Any = None, voxel_size: float | None = None, row_pitch: float = 1
) -> Projector:
    """Return the projector for a detector of (rows, columns). `shape` and `voxel_size` are as the user gave them.

    `row_pitch` is a pixel's height over its width.
    """
    rows, columns = detector
    if isinstance(beam, VectorBeam):

        def lattice_for(scan: ScanGeometry, height: float) -> Lattice:
            lattice = _lattice_for(scan, height, shape, voxel_size)
            Detectors.of(beam, detector).in_units_of(scan.pixel).refuse_unless_seeing(lattice)
            return lattice

        return projector_for_vectors(beam, detector, lattice_for)
    if isinstance(beam, ConeBeam):
        cone = Cone.of(beam, rows, columns, row_pitch)
        return CircularConeProjector(cone, _lattice_for(cone.scan, _height_seen(cone), shape, voxel_size))
    scan = ScanGeometry.of(beam, columns)
    return projector_for_planes(scan, Lattice(grid_for(scan, shape, voxel_size), rows))


def projector_for_planes(scan: ScanGeometry, lattice: Lattice) -> Projector:
    return PlanarProjector(Planes(scan, lattice.count), lattice)


def projector_for_vectors(
    beam: VectorBeam, detector: tuple[int, int], lattice_for: Callable[[ScanGeometry, float], Lattice]
) -> Projector:
    """Return a circle's projector if it serves. `lattice_for` is told the scan, and the height that it sees."""
    detectors, orbit = Detectors.of(beam, detector), Orbit.of(beam, detector)
    if orbit and orbit.is_as_given:
        cone, level = orbit.cone, orbit.level / orbit.cone.scan.pixel
        about_origin = replace(cone, center_row=cone.center_row - level / cone.row_pitch)
        lattice = lattice_for(cone.scan, _height_seen(about_origin))
        lattice = replace(lattice, middle=lattice.middle - level)
        ends = np.array([0, lattice.count - 1])
        is_level = np.allclose(cone.row_at(lattice.height(ends)), ends, rtol=0, atol=0.01)
        if beam.parallel and lattice.count == cone.rows and is_level:
            return projector_for_planes(cone.scan, lattice)
        return CircularConeProjector(cone, lattice)
    trajectory = Trajectory.of(detectors)
    lattice = lattice_for(trajectory.scan, trajectory.height_seen)
    trajectory.measured.refuse_unless_seeing(lattice)
    refuse_wide("cone", max(trajectory.scan.columns / 2, trajectory.half_height) * trajectory.scan.divergence)
    return VectorProjector(trajectory, lattice)


def projector_for_volume(
    beam: AnyBeam, name: str, shape: tuple[int, ...], voxel_size: float | None, rows: int | None, columns: int | None
) -> Projector:
    """Return the projector for an image or a volume, called `name` in errors. By default the detector spans it."""
    voxel = 1 if voxel_size is None else checks.positive("voxel_size", voxel_size) / pixel_of(beam)

    def pixels(what: str, given: int | None, voxels: int) -> int:
        return max(math.ceil(voxels * voxel - 1e-6), 2) if given is None else checks.count(what, given, 2)

    columns, slices = pixels("columns", columns, max(shape[-2:])), math.prod(shape[:-2])
    if isinstance(beam, ConeBeam | VectorBeam):
        if len(shape) != 3:
            raise ValueError(f"for a cone beam or vectors, {name} must be (slice, row, column), got shape {shape}")
        return projector_for(beam, (pixels("rows", rows, slices), columns), shape, voxel_size)
    if rows is not None and rows != slices:
        raise ValueError(f"rows is for a cone beam, got {rows!r}; leave it out, since each slice gives one row")
    return projector_for(beam, (slices, columns), shape[-2:], voxel_size)


def grid_for(scan: ScanGeometry, shape: Any, voxel_size: float | None) -> Grid:
    voxel = 1.0 if voxel_size is None else checks.positive("voxel_size", voxel_size) / scan.pixel
    if voxel > scan.columns:
        raise ValueError(
            f"voxel_size must be smaller than the detector, {scan.columns * scan.pixel:g} at the axis, "
            f"got {voxel_size:g}; give it in the unit of pixel_size"
        )
    voxel = 1.0 if abs(voxel - 1) < 1e-9 else voxel
    if shape is None:
        across = 2 * scan.radii[1] if widens_field(scan) else scan.columns
        shape = math.ceil(across / voxel - 1e-6)
    return Grid(checks.shape(shape, 2), voxel)


def _lattice_for(scan: ScanGeometry, height: float, shape: Any, voxel_size: float | None) -> Lattice:
    """Return cubic voxels. Where the shape does not count the slices, they span the height."""
    has_slices = np.ndim(shape) == 1 and len(shape) != 2
    sides = checks.shape(shape, 3) if has_slices else None
    grid = grid_for(scan, sides[1:] if sides else shape, voxel_size)
    return Lattice(grid, sides[0] if sides else math.ceil(height / grid.voxel - 1e-3), grid.voxel)


def _height_seen(cone: Cone) -> float:
    near, far = sorted([cone.center_row + 0.5, cone.rows - 0.5 - cone.center_row])
    return (2 * far if far > WIDER_FIELD * near else cone.rows) * cone.row_pitch
