"""What refinement solves for: the slices' supports, and whatever leaves the field of view."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Image, Mask
from tomodsm.core.domain import Domain, Support
from tomodsm.geometry import Grid


class Masks(NamedTuple):
    free: Image  # The share of each pixel that is solved for.
    shown: Mask  # Which of those the result keeps,
    unseen: Mask  # and which lie beyond the field of view.
    held: Image | None  # Truncated views hardly fix the mean level, so it is held near the start along this image.


class FreeRegion:
    """An open support goes on out to `radius`. Unless a grid `is_given`, it is cut or continued to fit the region."""

    def __init__(self, supports: Sequence[Support], radius: float, grid: Grid, is_given: bool) -> None:
        self._radius = radius
        corners = np.vstack([each.widest.visible for each in supports])
        self.reach = max(float(np.hypot(*corners.T).max()), radius) + grid.voxel
        low, high = corners.min(axis=0), corners.max(axis=0)
        if radius:
            low, high = np.minimum(low, -radius), np.maximum(high, radius)
        self.grid = grid if is_given else grid.spanning(low, high)
        made = functools.cache(self._masks)  # Like slices share theirs.
        self.masks = [made(each.domains, each.shares, each.truncated) for each in supports]

    def _masks(self, domains: tuple[Domain, ...], shares: tuple[float, ...], truncated: float) -> Masks:
        support, grid = Support(domains, shares, truncated), self.grid
        free = support.weights(grid)
        shown, unseen, held = free > 0, np.zeros(grid.shape, bool), None
        if self._radius and support.open_share:
            unseen = (np.hypot(grid.x, grid.y[:, None]) <= self._radius) & ~shown
            free[unseen] = support.open_share
            if truncated:
                held = shown * np.float32(math.sqrt(truncated / max(shown.sum(), 1)))
        return Masks(free, free > 0, unseen, held)
