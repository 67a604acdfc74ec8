"""Views in Fourier space, where they are shifted by fractions of a pixel and interpolated."""

import numpy as np

from tomodsm.core.backprojector import Rays, aperture
from tomodsm.numerics import fft
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel


def band(rays: Rays, voxel: float, sharp: bool = False) -> Array:
    """Return the gain of each frequency that the grid can show, with the FFT's normalisation.

    It is that of linear interpolation or, if `sharp`, that of a mean over one pixel.
    """
    gains = aperture(np.fft.rfftfreq(rays.columns), voxel) ** (0.5 if sharp else 1) / rays.columns
    return gains[gains > 0].astype(np.float32)


def position(rays: Rays, x: float, y: float) -> Array:
    """Return the column at which each view sees a point."""
    return rays.center + x * np.cos(rays.angles) + y * np.sin(rays.angles)


def shifted(views: Array, origins: Array, gains: Array, out: Array) -> None:
    """Write the spectrum of each view, as seen from its column in `origins`, to `out`."""
    fft.rfft(views, views.shape[1], out)
    _turn(out, np.exp(2j * np.pi * origins / views.shape[1]), gains)


def upsampled(views: Array, origins: Array, gains: Array, length: int, start: int = 0) -> Array:
    """Return one period of each view in `length` samples, of which sample `-start` is its origin."""
    spectra, out = np.empty((len(views), len(gains)), np.complex64), np.empty((len(views), length), np.float32)
    shifted(views, origins, gains, spectra)
    fft.irfft(spectra, length, out, start)
    return out


@kernel
def _turn(spectra: Array, turns: Array, gains: Array) -> None:
    """Multiply frequency k of each view by `gains[k] turns[view] ** k`."""
    for view in range(len(spectra)):
        line, turn, turned = spectra[view], turns[view], 1 + 0j
        for k in range(len(gains)):
            line[k] *= turned * gains[k]
            turned *= turn
