"""TomoPy's gridrec, made into a plain and accurate back-projector.

Left alone it does not pad, drops the zero frequency, grows brighter toward the border, and puts the axis up to a
pixel off the middle of the image. It is called below `tomopy.recon`, which is not re-entrant.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from tomodsm.axes import PerView, Sinogram, Sinograms, Volume
from tomodsm.backends import spectra
from tomodsm.core.backprojector import Rays
from tomodsm.geometry import Grid
from tomodsm.numerics import fft

_OTHERS = "use backend='native' or backend='astra'"


class Gridrec:
    batch = 2  # Two slices go through as one complex image.
    croppable = False
    calibrated = True

    def __init__(self, rays: Rays, grid: Grid) -> None:
        if rays.attenuation:
            raise ValueError("backend='tomopy' cannot back-project with attenuation; use backend='native'")
        _library()
        self._rays = rays
        self._voxel = grid.voxel
        self._gains = spectra.band(rays, grid.voxel)
        self._side = max(grid.shape) + max(grid.shape) % 2
        self._kept = tuple(slice((self._side - n) // 2, (self._side - n) // 2 + n) for n in grid.shape)
        # Gridrec is accurate in the middle half to two thirds of its FFT.
        self._length = 2 ** math.ceil(math.log2(max(1.5 * self._side, 32)))
        row = self._side // 2 - 1 - self._kept[0].start
        column = self._side // 2 - self._kept[1].start
        by_row, by_column = (
            _gain()(((np.arange(n) - at) / self._length) ** 2) for n, at in zip(grid.shape, (row, column), strict=True)
        )
        self._correction = (len(rays.angles) / np.outer(by_row, by_column)).astype(np.float32)
        self._origins = spectra.position(rays, grid.x[0] + column * grid.voxel, grid.y[0] - row * grid.voxel)

    def __call__(self, views: Sinograms, out: Volume) -> None:
        wide = np.zeros((*views.shape[:2], self._length), np.float32)
        # At one scale, a slice's rounding errors cannot drown the other of its pair.
        peaks = [max(sinogram.max(), -sinogram.min()) for sinogram in views]
        means = [self._resample(*each) for each in zip(views, peaks, wide, strict=True)]
        images = _gridrec(wide, self._rays.angles, self._side)
        for mean, peak, image, target in zip(means, peaks, images, out, strict=True):
            np.multiply(image[self._kept], self._correction, out=target)
            target += mean
            target *= peak

    def _resample(self, views: Sinogram, peak: float, out: Sinogram) -> float:
        """Write the views over their `peak`, one voxel apart, with gridrec's central pixel seen in the middle.

        Return the sum of their means, which gridrec drops.
        """
        period = self._rays.columns
        middle = self._length // 2
        half = min(int(period / 2 / self._voxel), middle)
        lines = np.empty((len(views), len(self._gains)), np.complex64)
        kept = out[:, middle - half : middle + half]
        spectra.shifted(views, self._origins - half * self._voxel, self._gains / np.float64(peak or 1), lines)
        if self._voxel == 1:
            fft.irfft(lines, period, kept)
        else:
            from scipy.signal import czt

            lines[:, 1:] *= 2
            kept[:] = czt(lines, 2 * half, np.exp(2j * np.pi * self._voxel / period)).real
        return float(kept.sum(axis=1).sum()) / self._length


@cache
def _library() -> Callable[..., None]:
    try:
        from tomopy.util import extern
    except ImportError as error:
        raise ImportError(
            f"backend='tomopy' needs TomoPy with gridrec ({error}); "
            f"install it with `conda install -c conda-forge tomopy`, or {_OTHERS}"
        ) from error
    if not hasattr(extern, "c_gridrec") or getattr(extern.gridrec, "LIB_TOMOPY_GRIDREC", True) is None:
        raise ImportError(f"this build of TomoPy has no gridrec; {_OTHERS}")
    function: Callable[..., None] = extern.c_gridrec
    return function


def _gridrec(views: Sinograms, angles: PerView, side: int) -> Volume:
    images = np.zeros((len(views), side, side), np.float32)
    centers = np.full(len(views), views.shape[2] / 2, np.float32)
    _library()(
        views, centers, images, (angles % (2 * np.pi)).astype(np.float32),
        num_gridx=side, num_gridy=side, filter_name="none", filter_par=np.zeros(2, np.float32),
    )  # fmt: skip
    return images


@cache
def _gain() -> np.polynomial.Polynomial:
    """Measure gridrec's gain against the squared distance from its centre, in FFT lengths.

    The gain of a pixel is that of its row times that of its column. It is fitted along the
    central row, on waves whose back-projection is known exactly.
    """
    length = 256
    side = 172
    angles = np.linspace(0, np.pi, 61, endpoint=False)
    frequency = np.random.default_rng(0).integers(8, 96, (len(angles), 1)) / length
    waves = np.cos(2 * np.pi * frequency * (np.arange(length) - length / 2))
    x = np.arange(side) - side // 2
    exact = np.cos(2 * np.pi * frequency * x * np.cos(angles)[:, None]).mean(0)
    found = _gridrec(waves[None].astype(np.float32), angles, side)[0, side // 2 - 1]
    row = np.polynomial.Polynomial.fit((x / length) ** 2, found / exact, 3, w=np.abs(exact))
    return row / np.sqrt(row(0))
