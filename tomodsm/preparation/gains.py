"""The first stage of ring removal, where neighbouring rows are at hand: each pixel's own gain.

In the mean of all the views, gains are white noise on a smooth image. That image is split into bands both ways, so a
centred tube or a level layer falls in a few of them. In each band Wiener's rule tells the gains from the sample.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from tomodsm.axes import Array, Projection, Sinograms, Vector
from tomodsm.survey.statistics import robust_sigma

FEWEST_ROWS = 6  # Limit.
# Empirical, from trials on scans with added gains:
_DOWN, _ACROSS = (0.7, 1.4), (0.7, 1.4, 2.8, 5.6)  # The blurs between bands, in pixels.
_HARMONICS = 3
_DETAIL = 2.5  # Standard deviations of the gains, from which a band holds the sample's detail.
_LEVELS = 8


def find_gains(means: Sinograms) -> Sinograms:
    """Return what the pixels' gains add to (row, group, column) means of consecutive views."""
    if len(means) < FEWEST_ROWS:
        return np.zeros_like(means)
    groups = means.shape[1]
    # The sample leaves as much in the mean as in each of its slowest harmonics. Gains are in the mean alone.
    cosines = np.cos(np.outer(np.arange(_HARMONICS + 1), np.pi * (np.arange(groups) + 0.5) / groups))
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True) * np.sqrt(groups)
    images = np.einsum("hg,rgc->hrc", cosines.astype(np.float32), means)
    bands = list(_bands(images))
    level = ndimage.gaussian_filter(images[0], (1, 2))
    finest, _, share = bands[0]
    offset, gain = _variances(finest[0] / np.sqrt(share), level)
    variance = offset + gain * level**2
    found = np.zeros_like(level)
    for band, widths, share in bands[:-1]:
        own = ndimage.gaussian_filter(band[0] ** 2, widths, mode="nearest")
        sample = ndimage.gaussian_filter(np.square(band[1:]).mean(axis=0), widths, mode="nearest")
        # A scintillator's grain is coarser than white noise. Where a band passes no prism, its bulk shows by how much.
        bulk = robust_sigma(band[0] / np.sqrt(variance)) ** 2 - robust_sigma(band[1:] / np.sqrt(variance)) ** 2
        expected = variance * (max(share, bulk) if widths[0] <= 2 * _DOWN[-1] else share)
        excess = np.minimum(own / (_DETAIL**2 * expected), 1e3)
        found += band[0] * expected / (expected + sample) / (1 + excess**2)
    return found[:, None] * np.sqrt((offset + gain * means**2) / variance[:, None])


def _bands(images: Array) -> Iterator[tuple[Array, tuple[float, float], float]]:
    """Yield each band of (image, row, column), from fine to coarse, with its widths and its share of white noise."""
    spectra = fft.dctn(images, axes=(1, 2))
    filters = _filters(images.shape[1], _DOWN), _filters(images.shape[2], _ACROSS)
    for (down, height), (across, width) in itertools.product(*filters):
        passed = np.outer(down, across).astype(np.float32)
        yield fft.idctn(spectra * passed, axes=(1, 2)), (height, width), float(np.square(passed).mean())


def _filters(count: int, blurs: tuple[float, ...]) -> list[tuple[Vector, float]]:
    """Return responses that add up to 1, and the width over which each band's power is averaged."""
    gaussians = np.exp(-(np.outer(blurs, np.linspace(0, np.pi, count, endpoint=False)) ** 2) / 2)
    kept = np.cumprod([np.ones(count), *(gaussians * (2 - gaussians)), np.zeros(count)], axis=0)
    return list(zip(-np.diff(kept, axis=0), 2 * np.array([*blurs, 2 * blurs[-1]]), strict=True))


def _variances(noise: Projection, level: Projection) -> tuple[np.float32, np.float32]:
    """Return a and b in the noise's variance, `a + b * level^2`. A flat removes most of a gain where there is air."""
    from scipy.optimize import nnls

    parts = np.array_split(np.argsort(level, axis=None), _LEVELS)
    variances = np.array([robust_sigma(noise.flat[part]) ** 2 for part in parts]) + 1e-12
    squares = np.array([np.square(level.flat[part]).mean() for part in parts])
    offset, gain = nnls(np.column_stack([np.ones(_LEVELS), squares]) / variances[:, None], np.ones(_LEVELS))[0]
    return np.float32(offset + 1e-12), np.float32(gain)
