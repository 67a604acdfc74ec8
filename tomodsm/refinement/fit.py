"""Whether one still object explains the data."""

import numpy as np

from tomodsm.axes import Indices, Sinogram, Sinograms
from tomodsm.refinement.misfit import Misfit
from tomodsm.survey.rows import evenly

_ROWS = 5  # Limit: that are looked at, in the middle half of a slab's.
# Empirical:
_BANDS = 48  # Across the detector. Finer misses are mostly the aliasing and the detail that a prior smooths away.
_MODEL_ERROR = 0.004  # Of the greatest line integral. Voxels and the prior leave so much of exact data.


def miss_over_noise(misfit: Misfit, residual: Sinograms, order: Indices) -> float:
    """Return the residual's size over what noise would leave. The views are given in `order` of angle."""
    middle = range(len(residual))[len(residual) // 4 : len(residual) - len(residual) // 4]
    misses = np.array(
        [_banded(misfit.counted(middle[at], residual[middle[at]]))[order] for at in evenly(len(middle), _ROWS)]
    )
    # Noise is independent from view to view, and what a wrong model leaves is not.
    noise = np.square(np.diff(misses, axis=1)).mean() / 2 if len(order) > 1 else np.inf
    return float(np.sqrt(np.square(misses).mean() / (noise + _MODEL_ERROR**2)))


def _banded(views: Sinogram) -> Sinogram:
    band = max(views.shape[1] // _BANDS, 1)
    return views[:, : views.shape[1] // band * band].reshape(len(views), -1, band).mean(axis=2)
