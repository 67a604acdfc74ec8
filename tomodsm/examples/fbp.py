"""Textbook filtered back-projection, for even parallel views about the detector's middle."""

from collections.abc import Callable

import numpy as np

from tomodsm.axes import Image, PerFrequency, PerView, Sinogram
from tomodsm.backends import native
from tomodsm.core.backprojector import Rays
from tomodsm.geometry import Grid

WINDOWS: dict[str, Callable[[PerFrequency], PerFrequency]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda v: np.cos(np.pi * v),
    "hamming": lambda v: 0.54 + 0.46 * np.cos(2 * np.pi * v),
    "hann": lambda v: np.cos(np.pi * v) ** 2,
    "parzen": lambda v: np.where(v < 0.25, 1 - 24 * v**2 * (1 - 2 * v), 2 * (1 - 2 * v) ** 3),
}


def fbp(sinogram: Sinogram, angles: PerView, window: str = "hamming", size: int | None = None) -> Image:
    columns = sinogram.shape[1]
    grid = Grid((size or columns,) * 2)
    center = (columns - 1) / 2
    rays = Rays.covering(grid, np.inf, angles, center)
    length = 2 * (rays.columns + columns)
    lags = np.minimum(np.arange(length), length - np.arange(length))
    ramp = np.fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(lags, 1)) ** 2)).real
    filtered = np.fft.irfft(np.fft.rfft(sinogram, length) * ramp * WINDOWS[window](np.fft.rfftfreq(length)))
    views = filtered.take(rays.first_column(center) + np.arange(rays.columns), 1, mode="wrap") * np.pi / len(angles)
    image = np.empty((1, *grid.shape), np.float32)
    native(rays, grid)(views[None].astype(np.float32), image)
    return image[0]
