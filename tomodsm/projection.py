"""The forward projector."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.geometry import BeamLike, Scan, as_beam, axis_pixel
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array
from tomodsm.reconstruction import grid_for
from tomodsm.refinement.projector import Projector


def project(
    image: ArrayLike,
    geometry: BeamLike,
    *,
    columns: int | None = None,
    voxel_size: float | None = None,
    workers: int | None = None,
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

    Returns
    -------
    ndarray
        float32, as (view, column) or (slice, view, column).

    Examples
    --------
    >>> sinogram = project(np.ones((8, 8)), [0.0], columns=16)
    >>> sinogram.shape, round(float(sinogram.sum()))
    ((1, 16), 64)
    """
    images = checks.array("image", image, "(row, column) or (slice, row, column)", (2, 3))
    checks.finite("image", images)
    beam, shape = as_beam(geometry), images.shape[-2:]
    if columns is None:
        voxel = 1 if voxel_size is None else checks.positive("voxel_size", voxel_size) / axis_pixel(beam)
        columns = max(math.ceil(max(shape) * voxel - 1e-6), 2)
    scan = Scan.of(beam, checks.count("columns", columns, 2))
    grid = grid_for(scan, shape, voxel_size)
    if grid.radius * scan.divergence >= 1:
        raise ValueError(f"image must not reach the source, got one of radius {grid.radius * scan.pixel:g}; crop it")
    result = (*images.shape[:-2], len(scan.angles), scan.columns)
    checks.fits(f"a result of shape {result}", 4.0 * math.prod(result), "use fewer slices or columns")
    projector, out = Projector(scan, grid, grid.radius), np.empty(result, np.float32)

    def one(index: tuple[int, ...]) -> None:
        out[index] = projector.forward(np.require(images[index], np.float32, ("C", "A", "W"))) * np.float32(scan.pixel)

    list(machine.threaded(one, list(np.ndindex(images.shape[:-2])), checks.workers(workers)))
    return out
