"""Line integrals of an image along the measured rays, and the exact adjoint of that."""

import math

import numpy as np

from tomodsm.backends.gridding import Gridding
from tomodsm.core.backprojector import Rays
from tomodsm.geometry import Grid, Scan
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel


def refuse_attenuation(scan: Scan) -> None:
    if scan.attenuation:
        raise ValueError(
            f"project and refine cannot serve attenuation, got {scan.attenuation / scan.pixel:g}; "
            "use attenuation=0, or reconstruct with refine=0"
        )


class Projector:
    """For images that are zero beyond `reach`. A fan's rays are interpolated from dense parallel views."""

    def __init__(self, scan: Scan, grid: Grid, reach: float) -> None:
        refuse_attenuation(scan)
        self._scan, self._grid = scan, grid
        if scan.divergence:
            count = math.ceil(np.pi * min(reach, grid.radius) / max(grid.voxel, 1)) + 8
            self._rays = Rays.covering(grid, reach, np.arange(-1, count + 2) * np.pi / count, 0)
        else:
            self._rays = Rays.covering(grid, reach, scan.angles, scan.center)
        self._gridding = Gridding(self._rays, grid)

    def forward(self, image: Array) -> Array:
        views = np.empty((len(self._rays.angles), self._rays.columns), np.float32)
        sinogram = np.zeros((len(self._scan.angles), self._scan.columns), np.float32)
        self._gridding.adjoint(image, views)
        self._exchange(views, sinogram, reading=True)
        return sinogram

    def adjoint(self, sinogram: Array) -> Array:
        views = np.zeros((1, len(self._rays.angles), self._rays.columns), np.float32)
        image = np.empty((1, *self._grid.shape), np.float32)
        self._exchange(views[0], sinogram, reading=False)
        self._gridding(views, image)
        return image[0]

    def _exchange(self, views: Array, sinogram: Array, reading: bool) -> None:
        scan, area = self._scan, np.float32(self._grid.voxel**2)
        if scan.divergence:
            _interpolate(views, sinogram, scan.angles, *scan.rays(np.arange(scan.columns)), area, reading)
            return
        first = self._rays.first_column(scan.center)
        low, high = max(first, 0), min(first + self._rays.columns, scan.columns)
        parts = views[:, low - first : high - first], sinogram[:, low:high]
        np.multiply(parts[not reading], area, out=parts[reading])


@kernel
def _cubic(f: float) -> tuple[float, float, float, float]:
    """Return Keys' weights for the samples at -1, 0, 1 and 2, at `f` between 0 and 1."""
    g = 1 - f
    return -f * g * g / 2, 1 + f * f * (1.5 * f - 2.5), 1 + g * g * (1.5 * g - 2.5), -g * f * f / 2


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
            along, across = _cubic(a - int(a)), _cubic(t - int(t))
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
