"""Tell the user what was wrong with the views."""

import numpy as np

from tomodsm.axes import Indices
from tomodsm.watcher import notice, warn

_MOST_LISTED = 8  # Limit: runs of indices that one message names.
_BAD_FIT = 2.0  # Empirical: times the residual that noise would leave.


class Report:
    """Gathers the faults of many slices, so that each is said once. Threads may add to it."""

    def __init__(self) -> None:
        self._bad_views: set[int] = set()
        self._drifts = {0.0}
        self._misses: list[float] = []

    def add(self, bad_views: Indices, drift: float) -> None:
        self._bad_views.update(bad_views.tolist())
        self._drifts.add(drift)

    def add_fit(self, miss_over_noise: float) -> None:
        self._misses.append(miss_over_noise)

    def warn(self, view_numbers: Indices) -> None:
        if self._bad_views:
            warn(
                f"left out {len(self._bad_views)} of the {len(view_numbers)} views as bad frames "
                f"(black, blank or overexposed): {listed(view_numbers[sorted(self._bad_views)])}; "
                "outliers=False keeps them"
            )
        if max(self._drifts):
            warn(
                f"the beam drifts or jumps, by about {max(self._drifts):.1g} in the line integrals, so the views "
                "were levelled; outliers=False leaves them as they are"
            )
        if max(self._misses, default=0) > _BAD_FIT:
            notice(
                "the refined slices miss the data by far more than its noise; the likely causes are a wrong centre or "
                "geometry, a sample that moved, and metal or beam hardening; compare with refine=0"
            )


def listed(indices: Indices) -> str:
    """Return rising indices as text.

    >>> listed(np.array([3, 70, 71, 72]))
    '3, 70 to 72'
    """
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    names = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(names[:_MOST_LISTED]) + (" and more" if len(names) > _MOST_LISTED else "")
