"""Phase retrieval for a sample of one material (Paganin, Mayo, Gureyev, Miller and Wilkins, 2002).

Propagation sharpens the transmission by `1 + (length k)^2`, at k radians a unit of length. Retrieval divides by that.
"""

import functools
import math

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import AnyShape, Indices, Projection

_DARKEST = 1e-6  # Limit: of the beam.
_KEV_MM = 1.239841984e-6  # A photon's energy in keV times its wavelength in mm.
_LEAST_BLUR = 0.02  # Pixels. Less changes no frequency by even 1%.


def retrieve_phase(
    transmission: ArrayLike, *, delta_beta: float, energy: float, distance: float, pixel_size: float
) -> AnyShape:
    """Return the line integrals of the attenuation coefficient, from frames with phase contrast.

    Parameters
    ----------
    transmission
        Counts over the open beam's, as (row, column) or (view, row, column).
    delta_beta
        The ratio of the refractive index's decrement to its imaginary part. More is smoother.
    energy
        In keV.
    distance, pixel_size
        From the sample to the detector, and the detector's pitch, both in mm.
    """
    frames = checks.array("transmission", transmission, "(row, column) or (view, row, column)", (2, 3))
    checks.finite("transmission", frames)
    blur = blur_length(delta_beta, energy, distance, pixel_size, frames.shape[-1])
    return retrieved(frames.astype(np.float32) - 1, blur)


def blur_length(delta_beta: float, energy: float, distance: float, pixel_size: float, columns: int) -> float:
    """Return the filter's length in pixels, for a detector of so many columns."""
    energy = checks.number("energy", energy, "from 0.05 to 1000, in keV", 0.05, 1000)
    area = checks.positive("delta_beta", delta_beta) * _KEV_MM / energy * checks.positive("distance", distance)
    blur = math.sqrt(area / (4 * math.pi)) / checks.positive("pixel_size", pixel_size)
    if not _LEAST_BLUR < blur < columns:
        raise ValueError(
            f"phase retrieval must smooth over {_LEAST_BLUR} to {columns} pixels, got {blur:.3g} from delta/beta "
            f"{delta_beta:g}, energy {energy:g}, distance {distance:g} and pixel size {pixel_size:g}; "
            "give the energy in keV, and both lengths in mm"
        )
    return blur


def retrieved(contrast: AnyShape, blur: float, rows: Indices | slice = slice(None)) -> AnyShape:
    """Return some rows' line integrals, from float32 frames of the transmission less 1. Those are overwritten.

    Taking 1 away keeps a faint sample's digits.
    """
    shape = contrast.shape[-2:]
    # The cosine transform mirrors each frame at its edges, so that none leaks into the opposite one.
    extra = [(0, scipy.fft.next_fast_len(n, real=True) - n) for n in shape]
    padded = np.pad(contrast, [(0, 0)] * (contrast.ndim - 2) + extra, "symmetric") if np.any(extra) else contrast
    spectrum = scipy.fft.dctn(padded, axes=(-2, -1), overwrite_x=True)
    spectrum *= _response(padded.shape[-2:], blur)
    by_row = scipy.fft.idct(spectrum, axis=-2, overwrite_x=True)[..., : shape[0], :][..., rows, :]
    smooth = scipy.fft.idct(by_row, axis=-1, overwrite_x=True)[..., : shape[1]]
    return -np.log1p(np.maximum(smooth, _DARKEST - 1, out=smooth), out=smooth)


@functools.lru_cache(maxsize=1)
def _response(shape: tuple[int, ...], blur: float) -> Projection:
    down, across = (np.linspace(0, np.pi * blur, n, endpoint=False, dtype=np.float32) for n in shape)
    return 1 / (1 + down[:, None] ** 2 + across**2)
