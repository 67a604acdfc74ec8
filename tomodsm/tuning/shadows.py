"""Where each view's shadow begins and ends. Views are given as running sums, so any band's mean is cheap."""

import numpy as np

from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel

BANDS = np.array([1, 4, 16])  # Columns averaged, in looking for an edge.
SURE = 5.3  # Standard deviations that noise reaches nowhere in a sinogram.


@kernel
def running_sums(rows: Array) -> Array:
    sums = np.zeros((len(rows), rows.shape[1] + 1))
    for view in range(len(rows)):
        for column in range(rows.shape[1]):
            sums[view, column + 1] = sums[view, column] + rows[view, column]
    return sums


@kernel
def _band(sums: Array, side: int, depth: int, band: int, level: float) -> float:
    """Return the mass, beyond the level, of the `band` columns that end `depth` from a side."""
    first = len(sums) - 1 - depth if side else depth - band
    return abs(sums[np.uintp(first + band)] - sums[np.uintp(first)] - band * level)  # type: ignore[no-any-return]


@kernel
def _reached(sums: Array, side: int, depth: int, level: float, thresholds: Array) -> int:
    """Return the first depth, from this one on, at which some band passes its threshold."""
    while depth < len(sums):
        for k in range(len(BANDS)):
            if BANDS[k] <= depth and _band(sums, side, depth, BANDS[k], level) > thresholds[k] * BANDS[k]:
                return depth
        depth += 1
    return depth


@kernel
def find_shadows(sums: Array, level: float, thresholds: Array) -> tuple[Array, Array]:
    """Return where each view's shadow begins and ends, and how much farther it may go unseen.

    A shadow that deepens slowly is that of a corner or a thin part, whose tip the noise hides.
    """
    columns, deeper = sums.shape[1] - 1, 3 * thresholds
    ends, softness = np.full((len(sums), 2), np.nan), np.zeros((len(sums), 2))
    for view in range(len(sums)):
        for side in range(2):
            depth = _reached(sums[view], side, 1, level, thresholds)
            if depth >= columns:
                continue
            # A round edge's shadow grows as the square root of depth, which places it within its pixel.
            ratio = _band(sums[view], side, depth + 1, 1, level) / max(_band(sums[view], side, depth, 1, level), 1e-30)
            edge = depth - 0.5 - 1 / max((1 + ratio) ** (2 / 3) - 1, 1)
            ends[view, side] = columns - 1 - edge if side else edge
            softness[view, side] = _reached(sums[view], side, depth, level, deeper) - depth
    return ends, softness
