"""Whether keeping the image positive flattens a region that really lies below zero.

The data need not show it: a pore in water reads below zero, though every ray through the sample reads above. But what
the constraint holds back is left in the residual, and the residual's image shows it there as one patch.
"""

import numpy as np

from tomodsm.axes import Image, Volume
from tomodsm.numerics.arrays import block_means
from tomodsm.survey.statistics import SURE, robust_sigma, usual_density

# Empirical:
_BLOCKS = 48  # Across a slice. Patches of this size, and of twice it, are looked for.
_DEEP = 0.05  # Of the object's usual density. Streaks, hardening and the fringes of edges left shallower patches.
_DEEPER = 1.5  # Times the most that the fit leaves elsewhere. A true patch had 1.8 to 3, and a gap's shadow 1.35.


def is_held_back(slab: Volume, unsmoothed: Volume, noise: Volume) -> bool:
    """Return whether the `unsmoothed` slab has such a patch where the positive one is zero. `noise` is like its own."""
    size = max(min(slab.shape[1:]) // _BLOCKS, 2)
    if min(slab.shape[1:]) < 6 * size:
        return False
    blocks = [block_means(each, size, size) for each in (slab, unsmoothed, noise)]
    density = max(map(usual_density, blocks[0]))  # In an empty slice, any streak would seem deep.
    for fine in zip(*blocks, strict=True):
        coarse = [block_means(image, 2, 2) for image in fine]
        if _has_patch(density, *fine) or _has_patch(density, *coarse):
            return True
    return False


def _has_patch(density: float, kept: Image, unsmoothed: Image, noise: Image) -> bool:
    is_flattened = (kept <= _DEEP * density / 10) & (unsmoothed < -_DEEP * density)
    if not is_flattened.any():
        return False
    # The air is zero too. A patch must lie between material, along both its row and its column.
    is_solid = kept > density / 2
    is_enclosed = np.ones_like(is_solid)
    for axis in (0, 1):
        before = np.cumsum(is_solid, axis)
        is_enclosed &= (before > 0) & (before < is_solid.sum(axis, keepdims=True))
    # Stripes, motion and a wrong centre leave such patches in the air as well.
    in_air = unsmoothed[is_flattened & ~is_enclosed].min(initial=0)
    in_material = np.abs(unsmoothed - kept)[~is_flattened].max(initial=0)
    depth = max(SURE * robust_sigma(noise[is_enclosed]), -2 * in_air, _DEEPER * in_material)
    return bool((is_enclosed & is_flattened & (unsmoothed < -depth)).any())
