"""Give a volume that was made on a coarse grid the finer detail that the data do show, such as a thin dense wire.

What a sharp one pass adds to the coarse image is nearly all noise. It is split into octaves (the undecimated wavelets
of Starck and Murtagh), and of each only what stands well above the noise round it is kept.
"""

import math

import numpy as np

from tomodsm.axes import Flat, Image, Mask, Volume
from tomodsm.numerics.arrays import block_means
from tomodsm.numerics.filters import filtered, gaussian
from tomodsm.numerics.jit import kernel
from tomodsm.numerics.resizing import Resizer

# Limits, in standard deviations, at which a feature begins to come in. Noise reaches the first in one of fifty million
# pixels. Each coarser octave has a quarter of the chances, and a false speck there is a quarter as high.
_DOUBTFUL = 5.6, 5.1, 4.5, 4.0
_CERTAIN = 1.4  # So much higher, a feature is whole.
# Empirical:
_FINEST = 0.8  # The Gaussian of the first octave, in pixels; and that of the last, at least, in coarse voxels.
_NOISE_BLOCK = 12  # Over the last octave's Gaussian: the side of the blocks in which noise is measured.
_NOISE_LEFT = 0.4  # The noise of a slice beyond its last octave, over that within it.


def add_detail(images: Volume, sharp: Volume, scale: float) -> None:
    """Add to the enlarged `images` of one bin of slices, whose voxels were `scale` times as wide.

    The `sharp` images are overwritten. They are zero where nothing is shown.
    """
    sigmas = _FINEST * 2.0 ** np.arange(max(math.ceil(math.log2(scale)), 0) + 1)
    block = min(round(_NOISE_BLOCK * max(sigmas[-1], 2)), *images.shape[1:])
    noises = []
    for image, rest in zip(images, sharp, strict=True):
        is_shown = rest != 0
        rest -= image
        rest *= is_shown
        gauge = _NoiseGauge(is_shown, block)
        for octave, step in enumerate(np.sqrt(np.diff(sigmas**2, prepend=0))):
            smoother = filtered(rest, gaussian(step))
            rest -= smoother
            rest *= is_shown
            noise, doubtful = gauge(rest), _DOUBTFUL[min(octave, len(_DOUBTFUL) - 1)]
            _add_if_sure(rest.reshape(-1), noise.reshape(-1), np.float32(doubtful), image.reshape(-1))
            np.multiply(smoother, is_shown, rest)
        noises.append(noise * np.float32(_NOISE_LEFT))
    if len(images) > 1:  # A crack along the slices has no detail within them.
        sharp -= sharp.mean(axis=0)
        for image, rest, noise in zip(images, sharp, noises, strict=True):
            _add_if_sure(rest.reshape(-1), noise.reshape(-1), np.float32(_DOUBTFUL[0]), image.reshape(-1))


class _NoiseGauge:
    """Gives the standard deviation round each pixel of an octave. It is higher where rays have fewer photons."""

    def __init__(self, is_shown: Mask, block: int) -> None:
        self._block = block
        self._shown = self._means(is_shown) + np.float32(1e-6)
        places = ((np.arange(side) + 0.5) / block - 0.5 for side in is_shown.shape)
        self._enlarge = Resizer.linear(self._shown.shape, *places)

    def __call__(self, octave: Image) -> Image:
        mean_size = self._means(np.abs(octave)) / self._shown
        return self._enlarge(mean_size * np.float32(math.sqrt(np.pi / 2)))

    def _means(self, image: Image) -> Image:
        """Return the mean in and round each block. Sums down the columns come first, since NumPy is quick at those."""
        rows = len(image) // self._block
        bands = image[: rows * self._block].reshape(rows, self._block, -1).mean(axis=1, dtype=np.float32)
        return filtered(block_means(bands, 1, self._block), np.array([0.25, 0.5, 0.25]))


@kernel
def _add_if_sure(octave: Flat, noise: Flat, doubtful: np.float32, image: Flat) -> None:
    span, zero, one = np.float32(_CERTAIN), np.float32(0), np.float32(1)
    for i in range(len(image)):
        over_noise = abs(octave[i]) / (noise[i] + np.float32(1e-30))
        image[i] += octave[i] * min(max((over_noise - doubtful) / span, zero), one)
