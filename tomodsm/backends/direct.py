"""The sum over views, pixel by pixel: the exact reference, and the only way with attenuation."""

import numpy as np

from tomodsm.axes import Image, PerView, Sinogram, Sinograms, Vector, Volume
from tomodsm.backends import spectra
from tomodsm.core.backprojector import Rays
from tomodsm.geometry import Grid
from tomodsm.numerics.jit import kernel

_FINE = 16  # Samples a pixel; linear interpolation between them is then exact to 0.1%.
_VIEWS_AT_ONCE = 32  # Limit: views that are finely sampled at one time.


class DirectBackprojector:
    batch = 1
    croppable = True
    calibrated = True

    def __init__(self, rays: Rays, grid: Grid) -> None:
        self._rays = rays
        self._grid = grid
        self._gains = spectra.band(rays, grid.voxel)

    def __call__(self, views: Sinograms, out: Volume) -> None:
        rays = self._rays
        length = _FINE * self._rays.columns
        origins = spectra.position(rays, 0, 0)
        out[:] = 0
        along_row = np.empty(self._grid.shape[1])
        for sinogram, image in zip(views, out, strict=True):
            for first in range(0, len(sinogram), _VIEWS_AT_ONCE):
                some = slice(first, first + _VIEWS_AT_ONCE)
                fine = spectra.upsampled(sinogram[some], origins[some], self._gains, length, -length // 2)
                _smear(fine, rays.angles[some], self._grid.x, self._grid.y, rays.attenuation, along_row, image)


@kernel
def _smear(fine: Sinogram, angles: PerView, x: Vector, y: Vector, mu: float, along_row: Vector, image: Image) -> None:
    middle = fine.shape[1] // 2
    last = fine.shape[1] - 1.001
    for view in range(len(angles)):
        cos, sin = np.cos(angles[view]), np.sin(angles[view])
        for column in range(len(x)):
            along_row[column] = np.exp(mu * sin * x[column])
        for row in range(len(y)):
            weight = np.exp(-mu * cos * y[row])
            for column in range(len(x)):
                at = min(max(middle + _FINE * (x[column] * cos + y[row] * sin), 0), last)
                i = np.uintp(at)
                value = fine[view, i] + (at - i) * (fine[view, i + np.uintp(1)] - fine[view, i])
                image[row, column] += weight * along_row[column] * value
