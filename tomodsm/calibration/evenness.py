"""How far a trial slice's commonest material is from flat, and its air from zero."""

import numpy as np
from scipy import ndimage

from tomodsm.axes import Image, Mask, Matrix, Vector, Volume
from tomodsm.numerics.arrays import block_means
from tomodsm.survey.statistics import usual_density

_FEWEST = 100  # Limit: pixels of the material.
# Empirical:
_BLOCKS = 10  # Across the sample. Their means show cupping and bands. With more, noise held the correction back.
_EDGE = 4.5  # Times the slope that noise gives.
_STEEPEST_CUPPING = 0.022  # Of the density, in a pixel.
_NEAR_METAL = 0.15  # Of its greatest density, and then three pixels more.


def unevenness(images: Volume, metal: Image | None) -> tuple[Matrix, Vector] | None:
    """Return the quadratic form that gives the squared unevenness of a sum of images, and each one's density.

    The material and the air are told in the first image. If it has no flat parts, there is no form.
    """
    is_seen = ndimage.binary_erosion(images[0] != 0, iterations=2)
    if metal is not None and metal.any():
        is_seen &= ~ndimage.binary_dilation(metal > _NEAR_METAL * metal.max(), iterations=3)
    material, air, area = _material_and_air(images[0], is_seen)
    if material.sum() < _FEWEST:
        return None
    size = max(round(np.sqrt(area) / _BLOCKS), 1)
    density = np.einsum("irc,rc->i", images, material, dtype=float) / material.sum()
    misses = (images - density[:, None, None].astype(np.float32)) * material, images * air
    blocks = block_means(np.concatenate(misses, axis=1), size, size)
    form = np.einsum("arc,brc->ab", blocks, blocks, dtype=float)
    return form / np.square(block_means(material, size, size)).sum(), density


def _material_and_air(image: Image, is_seen: Mask) -> tuple[Image, Image, int]:
    """Return how surely each pixel is of the commonest material, and of air; and the sample's area."""
    smooth = ndimage.gaussian_filter(image, 0.8)
    slope, usual = np.hypot(*np.gradient(smooth)), usual_density(smooth[is_seen])
    is_solid = is_seen & (smooth > usual / 3)
    noise = np.quantile(slope[is_solid], 0.2) if is_solid.any() else 0
    is_flat = is_seen & ndimage.binary_erosion(slope < max(_EDGE * noise, _STEEPEST_CUPPING * usual))
    values = np.sort(smooth[is_flat & is_solid])
    if not (third := len(values) // 3):
        return np.zeros_like(image), np.zeros_like(image), 0
    # The mode is the middle of the shortest interval that holds a third of the values.
    lengths = values[third:] - values[:-third]
    mode, spread = values[lengths.argmin() + third // 2], 3 * lengths.min() + 0.02 * usual
    material, air = (is_flat * np.exp(-(np.clip((smooth - level) / spread, -3, 3) ** 4)) for level in (mode, 0))
    return material.astype(np.float32), (air * (smooth < mode / 4)).astype(np.float32), int(is_solid.sum())
