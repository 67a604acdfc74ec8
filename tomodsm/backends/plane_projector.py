"""Line integrals of an image along the measured rays, and the exact adjoint of that."""

import math

import numpy as np

from tomodsm.axes import Image, PerColumn, PerView, Sinogram, Sinograms, Volume
from tomodsm.backends.gridding import Gridding
from tomodsm.core.backprojector import Rays
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Scratch
from tomodsm.numerics.cubic import cubic_weights
from tomodsm.numerics.jit import kernel, subroutine

_Cubic = tuple[np.float32, np.float32, np.float32, np.float32]


def refuse_attenuation(scan: ScanGeometry) -> None:
    if scan.attenuation:
        raise ValueError(
            f"project and refine cannot serve attenuation, got {scan.attenuation / scan.pixel:g}; "
            "use attenuation=0, or reconstruct with refine=0"
        )


class SliceProjector:
    """For images that are zero beyond `reach`. A fan's rays are interpolated from dense parallel views."""

    def __init__(self, scan: ScanGeometry, grid: Grid, reach: float, sharp: bool = False) -> None:
        """A `sharp` one blurs by the detector's pixel alone, and not by linear interpolation too."""
        refuse_attenuation(scan)
        self.scan, self.grid = scan, grid
        if scan.divergence:
            count = math.ceil(np.pi * min(reach, grid.radius) / max(grid.voxel, 1)) + 8
            self._rays = Rays.covering(grid, reach, np.arange(-1, count + 2) * np.pi / count, 0)
        else:
            self._rays = Rays.covering(grid, reach, scan.angles, scan.center)
        self._gridding = Gridding(self._rays, grid, sharp)
        self._scratch = Scratch()

    def forward(self, image: Image, out: Sinogram | None = None) -> Sinogram:
        """Return the (view, column) line integrals of a (row, column) image."""
        sinogram = np.empty((len(self.scan.angles), self.scan.columns), np.float32) if out is None else out
        views = self._views()
        area = np.float32(self.grid.voxel**2)
        self._gridding.adjoint(image, views)
        if self.scan.divergence:
            _read_rays(views, sinogram, *self._fan_rays(), area)
        else:
            ours, measured = self._shared_columns()
            sinogram[:, : measured.start], sinogram[:, measured.stop :] = 0, 0
            np.multiply(views[:, ours], area, out=sinogram[:, measured])
        return sinogram

    def back(self, sinogram: Sinogram, out: Image | None = None) -> Image:
        """Return the adjoint of `forward`, over the area of a voxel."""
        views = self._views()
        image = np.empty(self.grid.shape, np.float32) if out is None else out
        if self.scan.divergence:
            views[:] = 0
            _add_rays(views, sinogram, *self._fan_rays())
        else:
            ours, measured = self._shared_columns()
            views[:, : ours.start], views[:, ours.stop :], views[:, ours] = 0, 0, sinogram[:, measured]
        self._gridding(views[None], image[None])
        return image

    def _views(self) -> Sinogram:
        return self._scratch("views", (len(self._rays.angles), self._rays.columns))

    def _fan_rays(self) -> tuple[PerView, PerColumn, PerColumn]:
        return self.scan.angles, *self.scan.rays(np.arange(self.scan.columns))

    def _shared_columns(self) -> tuple[slice, slice]:
        """Return the columns that our parallel views and the detector both have, as each counts them."""
        first = self._rays.first_column(self.scan.center)
        low = max(first, 0)
        high = min(first + self._rays.columns, self.scan.columns)
        return slice(low - first, high - first), slice(low, high)


class SlabProjector:
    """The projector pair of a slab whose slices were each scanned in their own plane."""

    def __init__(self, projector: SliceProjector, workers: int) -> None:
        self._projector, self._workers = projector, workers
        self.scale = projector.grid.voxel**2

    def forward(self, slab: Volume, out: Sinograms) -> None:
        machine.each(lambda at: self._projector.forward(slab[at], out[at]), range(len(slab)), self._workers)

    def adjoint(self, data: Sinograms, out: Volume) -> None:
        machine.each(lambda at: self._projector.back(data[at], out[at]), range(len(data)), self._workers)


@kernel
def _read_rays(
    views: Sinogram, sinogram: Sinogram, angles: PerView, turn: PerColumn, offset: PerColumn, scale: np.float32
) -> None:
    """Interpolate each of a fan's rays from parallel views over a half turn."""
    for view in range(len(angles)):
        for column in range(len(turn)):
            total = 0.0
            if abs(offset[column]) < views.shape[1] // 2 - 3:
                first_view, first_column, along, across = _neighbours(
                    views, angles[view] + turn[column], offset[column]
                )
                for i in range(4):
                    for j in range(4):
                        total += along[i] * across[j] * views[np.uintp(first_view + i), np.uintp(first_column + j)]
            sinogram[view, column] = total * scale


@kernel
def _add_rays(views: Sinogram, sinogram: Sinogram, angles: PerView, turn: PerColumn, offset: PerColumn) -> None:
    """The adjoint of `_read_rays`."""
    for view in range(len(angles)):
        for column in range(len(turn)):
            if abs(offset[column]) < views.shape[1] // 2 - 3:
                first_view, first_column, along, across = _neighbours(
                    views, angles[view] + turn[column], offset[column]
                )
                for i in range(4):
                    for j in range(4):
                        share = along[i] * across[j] * sinogram[view, column]
                        views[np.uintp(first_view + i), np.uintp(first_column + j)] += share


@subroutine
def _neighbours(views: Sinogram, angle: float, offset: float) -> tuple[int, int, _Cubic, _Cubic]:
    """Return the first of the four views and of the four columns round a ray, and the cubic weights of each."""
    count = len(views) - 3
    half_turns = math.floor(angle / np.pi)
    view = min((angle / np.pi - half_turns) * count, count - 1e-9)
    column = views.shape[1] // 2 + offset * (1 - 2 * (half_turns & 1))  # Half a turn on, a view is mirrored.
    along = cubic_weights(np.float32(view - int(view)))
    across = cubic_weights(np.float32(column - int(column)))
    return int(view), int(column) - 1, along, across
