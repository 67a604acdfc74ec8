"""The convolution `w (k * g)`, without wrap-around."""

from tomodsm.core.padding import padded
from tomodsm.core.probe import Probe, response
from tomodsm.numerics import fft
from tomodsm.numerics.arrays import Array


def apply_filter(
    views: Array, noise: float, probe: Probe, first: int, out: Array, weights: Array, attenuation: float = 0.0
) -> None:
    """Write the filtered views, times their weights, to `out` from column `first` on, which may be off the detector.

    Views whose ends stand above the `noise` of one ray are continued first.
    """
    views, margin = padded(views, noise)
    first += margin
    columns, wanted = views.shape[1], out.shape[1]
    length = fft.fast_length(max(2 * (columns - first), 2 * (first + wanted), columns, wanted))
    fft.convolve(views, response(probe, length, attenuation), out, first, weights)
