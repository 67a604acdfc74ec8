"""Views in Fourier space, where they are shifted by fractions of a pixel and interpolated."""

import numpy as np

from tomodsm.axes import Array, PerFrequency, PerView, Sinogram
from tomodsm.core.backprojector import Rays, aperture
from tomodsm.numerics import fft
from tomodsm.numerics.jit import kernel

Spectra = Array  # (view, frequency), complex.


def band(rays: Rays, voxel: float, sharp: bool = False) -> PerFrequency:
    """Return the gain of each frequency that the grid can show, with the FFT's normalisation.

    It is that of linear interpolation or, if `sharp`, that of a mean over one pixel.
    """
    gains = aperture(np.fft.rfftfreq(rays.columns), voxel) ** (0.5 if sharp else 1) / rays.columns
    return gains[gains > 0].astype(np.float32)


def position(rays: Rays, x: float, y: float) -> PerView:
    """Return the column at which each view sees a point."""
    return rays.center + x * np.cos(rays.angles) + y * np.sin(rays.angles)


def shifted(views: Sinogram, origins: PerView, gains: PerFrequency, out: Spectra) -> None:
    """Write the spectrum of each view, as seen from its column in `origins`, to `out`."""
    fft.rfft(views, views.shape[1], out)
    _turn(out, np.exp(2j * np.pi * origins / views.shape[1]), gains)


def upsampled(views: Sinogram, origins: PerView, gains: PerFrequency, length: int, start: int = 0) -> Sinogram:
    """Return one period of each view in `length` samples, of which sample `-start` is its origin."""
    spectra = np.empty((len(views), len(gains)), np.complex64)
    out = np.empty((len(views), length), np.float32)
    shifted(views, origins, gains, spectra)
    fft.irfft(spectra, length, out, start)
    return out


@kernel
def _turn(spectra: Spectra, turns: PerView, gains: PerFrequency) -> None:
    """Multiply frequency k of each view by `gains[k] turns[view] ** k`."""
    for view in range(len(spectra)):
        line = spectra[view]
        turn = turns[view]
        turned = 1 + 0j
        for k in range(len(gains)):
            line[k] *= turned * gains[k]
            turned *= turn
