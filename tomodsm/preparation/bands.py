"""Faults of several neighbouring detector columns. Each begins and ends with a step that is there in every view.

A sample's grains move from view to view, so the median of each step over the views hardly holds them. A centred tube
or pin does not move, but it is round: its shadow goes on rising after the first column.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from tomodsm.axes import PerColumn, Sinogram
from tomodsm.survey.statistics import MEDIAN_SIZE, median_along, robust_sigma

WIDEST = 12  # Limit: columns.
# Chosen, each for the reason beside it:
_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # The standard error of a median, over that of a mean.
_STEADY = 2  # Standard errors, beyond which a step's median is unlikely to be chance.
# Empirical, from trials on scans with added stripes:
STUCK = 0.4  # A stuck column changes from view to view by less than this share of what its neighbours do.
ERRATIC = 3  # An erratic one changes this many times more.
_ABRUPT = 4  # An edge is so many times the steps beside it, and so many standard deviations of all steps.


def find_bands(means: Sinogram) -> PerColumn:
    """Return what bands of 3 or more columns add to (group, column) means. A dead or hot band is NaN."""
    by_group = np.ascontiguousarray(np.diff(means, axis=1).T)  # (step, group), from each column to the next.
    steps = median_along(by_group)
    scatter = median_along(np.abs(by_group - steps[:, None])) / MEDIAN_SIZE
    steps, errors = steps.astype(float), _MEDIAN_ERROR * scatter / math.sqrt(len(means))
    steps -= ndimage.median_filter(steps, 7, mode="nearest")
    least = _ABRUPT * robust_sigma(steps) + 1e-5 * float(np.abs(means).max())
    sizes, change = np.abs(steps), np.abs(np.diff(means, axis=0)).mean(axis=0)
    steady = sizes * (sizes > _STEADY * errors)  # The edge of a wall that wobbles is there in some views only.
    bands = np.zeros(means.shape[1])
    for width in range(3, min(WIDEST, means.shape[1] - 4) + 1):
        near = sliding_window_view(sizes, width + 3)  # (band, step): outside, an edge, inside, an edge, outside.
        edge = np.minimum(steady[1 : -width - 1], steady[width + 1 : -1])
        for first in np.flatnonzero(edge > np.maximum(_ABRUPT * np.maximum(near[:, 0], near[:, -1]), least)) + 2:
            band = slice(first, first + width)
            rise, fall, beside = steps[first - 1], -steps[band.stop - 1], change[[first - 1, band.stop]]
            is_level = _ABRUPT * sizes[first : band.stop - 1].max() < edge[first - 2] and 0.5 < rise / fall < 2
            if change[band].max() < STUCK * beside.min() or (is_level and change[band].min() > ERRATIC * beside.max()):
                bands[band] = np.nan
            elif is_level:
                bands[band] += (rise + fall) / 2
    return bands
