"""The forward projector, and its adjoint."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import AnyShape, Array, Sinograms, Volume
from tomodsm.geometry import AnyBeamLike, as_any_beam
from tomodsm.numerics import machine
from tomodsm.operators import projector_for_volume
from tomodsm.operators.projector import Projector

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_Map = Callable[[AnyShape], AnyShape]


def project(
    image: ArrayLike,
    geometry: AnyBeamLike,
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
        For a cone beam or vectors, the detector's height. By default it spans the slices at the axis.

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
    projector = projector_for_volume(as_any_beam(geometry), "image", images.shape, voxel_size, rows, columns)
    volume, grid = images.reshape(projector.lattice.shape), projector.lattice.grid
    reach = float(np.hypot(grid.x, grid.y[:, None])[volume.any(axis=0)].max(initial=0)) + grid.voxel
    out = _Pair(projector, reach, checks.workers(workers)).forward(volume)
    return out if images.ndim == 3 else out[0]


def linear_operator(
    beam: AnyBeamLike,
    *,
    shape: int | tuple[int, ...],
    columns: int,
    rows: int | None = None,
    voxel_size: float | None = None,
    workers: int | None = None,
) -> "LinearOperator":
    """Return `project` as a SciPy `LinearOperator`, with its exact adjoint, for solvers such as `lsqr`.

    It takes a flat image or volume to flat (view, column) or (detector row, view, column) line integrals, in single
    precision.

    Parameters
    ----------
    beam, voxel_size, workers
        As `geometry` and the rest for `reconstruct`.
    shape
        The image's (rows, columns), or the volume's (slices, rows, columns). One number is a square image.
    columns, rows
        The detector's width and height, as for `project`.

    Examples
    --------
    >>> operator = linear_operator(np.radians(np.arange(0, 180, 2)), shape=(32, 32), columns=48)
    >>> operator.shape
    (4320, 1024)
    """
    sides = checks.shape(shape, 3 if np.size(shape) > 2 else 2)
    columns = checks.count("columns", columns, 2)
    projector = projector_for_volume(as_any_beam(beam), "shape", sides, voxel_size, rows, columns)
    pair = _Pair(projector, projector.lattice.grid.radius, checks.workers(workers))
    volume_shape, data_shape = projector.lattice.shape, projector.geometry.measured_shape

    def flat(apply: _Map, name: str, shape: tuple[int, ...]) -> _Map:
        def applied(vector: AnyShape) -> AnyShape:
            if np.iscomplexobj(vector):
                return applied(vector.real) + 1j * applied(vector.imag)
            checks.finite(name, given := np.asarray(vector).reshape(shape))
            return apply(given).ravel()

        return applied

    from scipy.sparse.linalg import LinearOperator

    return LinearOperator(
        (math.prod(data_shape), math.prod(volume_shape)),
        matvec=flat(pair.forward, "image", volume_shape),
        rmatvec=flat(pair.adjoint, "sinograms", data_shape),
        dtype=np.float32,
    )


class _Pair:
    """The projector pair in the user's units, for voxels within `reach` of the axis."""

    def __init__(self, projector: Projector, reach: float, workers: int) -> None:
        self._volume_shape, self._data_shape = projector.lattice.shape, projector.geometry.measured_shape
        size = 4.0 * (math.prod(self._data_shape) + 2 * math.prod(self._volume_shape))
        checks.fits(f"a result of shape {self._data_shape}", size, "use fewer rows or columns")
        self._pair, self._workers = projector.whole_pair(reach, workers), workers
        self._gains = np.float32(projector.scan.pixel) / projector.cosine_weights(range(self._data_shape[0]))

    def forward(self, volume: Volume) -> Sinograms:
        out = np.empty(self._data_shape, np.float32)
        with machine.team(self._workers):
            self._pair.forward(np.require(volume, np.float32, ("C", "A", "W")), out)
        out *= self._gains
        return out

    def adjoint(self, data: Sinograms) -> Volume:
        out = np.empty(self._volume_shape, np.float32)
        weighed = np.multiply(data, self._gains * np.float32(self._pair.scale), dtype=np.float32, order="C")
        with machine.team(self._workers):
            self._pair.adjoint(weighed, out)
        return out
