"""Zingers in views that lie too far apart for a wire to be followed from one to the next.

A dark spot may then be a wire, or a plate that is seen edge on, and a bright one may be a crack. But no object makes a
ray brighter than the open beam. So a spot that reads below air is a zinger, unless the next views have one too, as they
do for a fringe of phase contrast.
"""

import numpy as np

from tomodsm.axes import Signals, Vector
from tomodsm.core.padding import end_means
from tomodsm.survey.noise import Noise
from tomodsm.survey.statistics import SURE, mean_along, polarity

# Chosen, each for the reason beside it:
PEAK_SEEN = 1 / 3  # A wire that falls between two pixels keeps half its peak, less the noise.
_AROUND = np.arange(-4, 5)  # Columns whose median a spot of four does not move.
_AIR_SHARE = 0.1  # Of a line's rays, from the brightest. Zingers are fewer.
# Empirical:
SIGMAS = 8  # More than a Gaussian needs, since the logarithm of few counts has a long tail.
HARMLESS = 0.02  # Of the data's range. A smaller zinger does not show in the image.


def without_bright_spots(lines: Signals, neighbours: Signals, travel: Vector, noise: Noise) -> tuple[Signals, int]:
    """Return (line, column) line integrals without such spots (themselves, if they have none), and their number.

    Each line has two `neighbours`, or -1 if it is to be left alone, and a `travel` in columns to them.
    """
    sigma, harmless = float(np.hypot(noise.in_air, noise.quantum)), HARMLESS * np.ptp(noise.levels)
    below_air = max(SURE * sigma, harmless)
    ends = end_means(lines)
    suspects = np.flatnonzero((lines.min(axis=1) < ends.min(axis=0) - below_air / 2) & (neighbours[:, 0] >= 0))
    if not len(suspects) or polarity(mean_along(lines), ends) < 0:
        return lines, 0

    rank = int(_AIR_SHARE * lines.shape[1])
    air = np.partition(lines, rank, axis=1)[:, rank]
    depths = air[:, None] - lines
    cleaned, count = lines.copy(), 0
    for at, column in np.argwhere(depths[suspects] > below_air):
        line = suspects[at]
        background = np.median(lines[line].take(column + _AROUND, mode="clip"))
        near = depths[neighbours[line], max(column - travel[line], 0) : column + travel[line] + 1]
        is_fringe = near.max(axis=1).min() > max(PEAK_SEEN * depths[line, column], below_air / 2)
        if background - lines[line, column] > max(SIGMAS * sigma, harmless) and not is_fringe:
            cleaned[line, column] = background
            count += 1
    return (cleaned, count) if count else (lines, 0)
