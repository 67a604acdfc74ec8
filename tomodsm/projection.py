"""The forward projector."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Array, Sinograms, Volume
from tomodsm.backends.cone_projector import ConeProjector
from tomodsm.geometry import BeamLike, Cone, ConeBeam, Lattice, Scan, as_beam, axis_pixel
from tomodsm.numerics import machine
from tomodsm.reconstruction import grid_for, lattice_for
from tomodsm.refinement.projector import Projector


def project(
    image: ArrayLike,
    geometry: BeamLike,
    *,
    columns: int | None = None,
    voxel_size: float | None = None,
    workers: int | None = None,
    rows: int | None = None,
) -> Array:
    """Return the line integrals of an image: the sinogram that `reconstruct` would take back to it.

    Parameters
    ----------
    image
        Attenuation per unit of the geometry's `pixel_size`, as (row, column) or (slice, row, column).
    geometry, voxel_size, workers
        As for `reconstruct`.
    columns
        The detector's width. By default it spans the image's longer side.
    rows
        For a cone beam, the detector's height. By default it spans the slices at the axis.

    Returns
    -------
    ndarray
        float32, as (view, column) or (detector row, view, column).

    Examples
    --------
    >>> sinogram = project(np.ones((8, 8)), [0.0], columns=16)
    >>> sinogram.shape, round(float(sinogram.sum()))
    ((1, 16), 64)
    """
    images = checks.array("image", image, "(row, column) or (slice, row, column)", (2, 3))
    checks.finite("image", images)
    beam = as_beam(geometry)
    shape = images.shape[-2:]
    voxel = 1 if voxel_size is None else checks.positive("voxel_size", voxel_size) / axis_pixel(beam)
    if columns is None:
        columns = max(math.ceil(max(shape) * voxel - 1e-6), 2)
    scan = Scan.of(beam, checks.count("columns", columns, 2))
    if isinstance(beam, ConeBeam):
        if images.ndim != 3:
            raise ValueError(f"for a cone beam, image must be (slice, row, column), got shape {images.shape}")
        rows = max(math.ceil(len(images) * voxel - 1e-6), 2) if rows is None else checks.count("rows", rows, 2)
        cone = Cone.of(beam, rows, scan.columns)
        return _through_cone(images, cone, lattice_for(cone, images.shape, voxel_size), checks.workers(workers))
    if rows is not None:
        raise ValueError(f"rows is for a cone beam, got {rows!r}; leave it out, since each slice gives one row")
    grid = grid_for(scan, shape, voxel_size)
    if grid.radius * scan.divergence >= 1:
        raise ValueError(f"image must not reach the source, got one of radius {grid.radius * scan.pixel:g}; crop it")
    result = (*images.shape[:-2], len(scan.angles), scan.columns)
    checks.fits(f"a result of shape {result}", 4.0 * math.prod(result), "use fewer slices or columns")
    projector = Projector(scan, grid, grid.radius)
    out = np.empty(result, np.float32)

    def one(index: tuple[int, ...]) -> None:
        out[index] = projector.forward(np.require(images[index], np.float32, ("C", "A", "W"))) * np.float32(scan.pixel)

    list(machine.threaded(one, list(np.ndindex(images.shape[:-2])), checks.workers(workers)))
    return out


def _through_cone(volume: Volume, cone: Cone, lattice: Lattice, workers: int) -> Sinograms:
    scan, grid = cone.scan, lattice.grid
    radii = np.hypot(grid.x, grid.y[:, None])[volume.any(axis=0)]
    reach = float(radii.max(initial=0)) + grid.voxel
    cone.refuse_reaching_source(reach, "image")
    result = cone.rows, len(scan.angles), scan.columns
    checks.fits(f"a result of shape {result}", 4.0 * (math.prod(result) + 2 * volume.size), "use fewer rows or columns")
    out = np.empty(result, np.float32)
    projector = ConeProjector(cone, lattice, range(lattice.count), reach, workers)
    with machine.team(workers):
        projector.forward(np.require(volume, np.float32, ("C", "A", "W")), out)
    for row, sinogram in enumerate(out):
        sinogram *= np.float32(scan.pixel) / cone.cosines(row, np.arange(scan.columns))
    return out
