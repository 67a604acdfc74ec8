"""Views that something opaque covers in part, as the pillar of a load frame does when it turns through the beam.

It comes in from one end of the detector. It adds to the view's mass, and behind it next to no photons are left.
"""

import numpy as np
from scipy import ndimage

from tomodsm.axes import PerView, Sinogram
from tomodsm.survey.rows import evenly
from tomodsm.survey.statistics import median, quantile

# Chosen, each for the reason beside it:
_USUAL_VIEWS = 9  # Limit: from which the usual range of the rays is taken.
_LEAST_COVER = 1 / 16  # Of the detector. A pillar covers as much in some view, and a pin or a wire does not.
_STARVED = 10  # Times the usual noise. Such rays have a hundredth of the photons.


def covered_views(sinogram: Sinogram, means: PerView, known: PerView) -> PerView:
    """Return which views of a (view, column) sinogram are covered. Some are `known` to be bad already."""
    clear = np.flatnonzero(~known & (means <= median(means[~known])))
    usual = sinogram[clear[evenly(len(clear), _USUAL_VIEWS)]]
    ceiling, floor = median(usual.max(axis=1)), median(usual.min(axis=1))
    dark = 2 * ceiling - floor  # As far above the darkest usual ray as that is above the brightest.
    covered = np.zeros(len(sinogram), bool)
    if means.max() - means[clear].min() <= _LEAST_COVER * (ceiling - floor) or sinogram.max() <= dark:
        return covered

    is_dark = sinogram > dark
    is_shade = is_dark[:, 2:] & is_dark[:, 1:-1] & is_dark[:, :-2]  # Three columns, since a zinger is narrower.
    # A dimmer beam darkens all the rays of a view.
    is_partial = (is_shade.any(axis=1) | is_dark[:, [0, -1]].any(axis=1)) & (sinogram.min(axis=1) < ceiling)
    usual_noise = median(np.abs(np.diff(usual, 2)))
    runs, count = ndimage.label(is_partial | is_dark.all(axis=1))
    for run in (np.flatnonzero(runs == label) for label in range(1, count + 1)):
        partial = run[is_partial[run]]
        if not is_dark[partial][:, [0, -1]].any() or is_shade[run].mean(axis=1).max() < _LEAST_COVER:
            continue
        # Without photons the rays are either far noisier, or clipped to one value.
        bends = np.abs(np.diff(sinogram[run], 2))[is_shade[run]]
        covered[run] = median(bends) > _STARVED * usual_noise > 0 or not quantile(bends, 0.25)
    return covered
