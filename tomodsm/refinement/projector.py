"""Line integrals of an image along the measured rays, and the exact adjoint of that."""

import math

import numpy as np

from tomodsm.backends.gridding import Gridding
from tomodsm.core.backprojector import Rays
from tomodsm.geometry import Grid, Scan
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array, Scratch
from tomodsm.numerics.cubic import cubic_weights
from tomodsm.numerics.jit import kernel


def refuse_attenuation(scan: Scan) -> None:
    if scan.attenuation:
        raise ValueError(
            f"project and refine cannot serve attenuation, got {scan.attenuation / scan.pixel:g}; "
            "use attenuation=0, or reconstruct with refine=0"
        )


class Projector:
    """For images that are zero beyond `reach`. A fan's rays are interpolated from dense parallel views."""

    def __init__(self, scan: Scan, grid: Grid, reach: float, sharp: bool = False) -> None:
        """A `sharp` one blurs by the detector's pixel alone, and not by linear interpolation too."""
        refuse_attenuation(scan)
        self.scan, self.grid = scan, grid
        if scan.divergence:
            count = math.ceil(np.pi * min(reach, grid.radius) / max(grid.voxel, 1)) + 8
            self._rays = Rays.covering(grid, reach, np.arange(-1, count + 2) * np.pi / count, 0)
        else:
            self._rays = Rays.covering(grid, reach, scan.angles, scan.center)
        self._gridding, self._scratch = Gridding(self._rays, grid, sharp), Scratch()

    def forward(self, image: Array, out: Array | None = None) -> Array:
        """Return the (view, column) line integrals of a (row, column) image."""
        sinogram = np.empty((len(self.scan.angles), self.scan.columns), np.float32) if out is None else out
        views, area = self._views(), np.float32(self.grid.voxel**2)
        self._gridding.adjoint(image, views)
        if self.scan.divergence:
            sinogram[:] = 0
            _interpolate(views, sinogram, *self._fan_rays(), area, True)
        else:
            ours, measured = self._shared_columns()
            sinogram[:, : measured.start], sinogram[:, measured.stop :] = 0, 0
            np.multiply(views[:, ours], area, out=sinogram[:, measured])
        return sinogram

    def back(self, sinogram: Array, out: Array | None = None) -> Array:
        """Return the adjoint of `forward`, over the area of a voxel."""
        views, image = self._views(), np.empty(self.grid.shape, np.float32) if out is None else out
        if self.scan.divergence:
            views[:] = 0
            _interpolate(views, sinogram, *self._fan_rays(), np.float32(1), False)
        else:
            ours, measured = self._shared_columns()
            views[:, : ours.start], views[:, ours.stop :], views[:, ours] = 0, 0, sinogram[:, measured]
        self._gridding(views[None], image[None])
        return image

    def _views(self) -> Array:
        return self._scratch("views", (len(self._rays.angles), self._rays.columns))

    def _fan_rays(self) -> tuple[Array, Array, Array]:
        return self.scan.angles, *self.scan.rays(np.arange(self.scan.columns))

    def _shared_columns(self) -> tuple[slice, slice]:
        """Return the columns that our parallel views and the detector both have, as each counts them."""
        first = self._rays.first_column(self.scan.center)
        low, high = max(first, 0), min(first + self._rays.columns, self.scan.columns)
        return slice(low - first, high - first), slice(low, high)


class SlabProjector:
    """The projector pair of a slab whose slices were each scanned in their own plane."""

    def __init__(self, projector: Projector, workers: int) -> None:
        self._projector, self._workers = projector, workers

    def forward(self, slab: Array, out: Array) -> None:
        machine.each(lambda at: self._projector.forward(slab[at], out[at]), range(len(slab)), self._workers)

    def adjoint(self, data: Array, out: Array) -> None:
        machine.each(lambda at: self._projector.back(data[at], out[at]), range(len(data)), self._workers)


@kernel
def _interpolate(
    views: Array, sinogram: Array, angles: Array, turn: Array, offset: Array, scale: np.float32, reading: bool
) -> None:
    """Read each ray from views over a half turn, or else add it to them."""
    count, middle = len(views) - 3, views.shape[1] // 2
    for view in range(len(angles)):
        for column in range(len(turn)):
            if abs(offset[column]) >= middle - 3:
                continue
            halves = (angles[view] + turn[column]) / np.pi
            whole = math.floor(halves)
            a, t = min((halves - whole) * count, count - 1e-9), middle + offset[column] * (1 - 2 * (whole & 1))
            along, across = cubic_weights(np.float32(a - int(a))), cubic_weights(np.float32(t - int(t)))
            total, value = 0.0, sinogram[view, column] * scale
            for i in range(4):
                for j in range(4):
                    at = np.uintp(int(a) + i), np.uintp(int(t) - 1 + j)
                    if reading:
                        total += along[i] * across[j] * views[at]
                    else:
                        views[at] += along[i] * across[j] * value
            if reading:
                sinogram[view, column] = total * scale
