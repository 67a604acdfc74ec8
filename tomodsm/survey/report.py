"""Tell the user what was wrong with the views."""

import warnings

import numpy as np

from tomodsm.axes import Indices
from tomodsm.survey.statistics import SURE
from tomodsm.survey.surveyor import Survey

_NOTABLE_DRIFT = 0.05  # Of the peak line integral. Every beam varies by less, and that is only logged.
_MOST_LISTED = 8


class Report:
    """Gathers the faults of many slices, so that each is said once. Threads may add to it."""

    def __init__(self) -> None:
        self._bad_views: set[int] = set()
        self._drifts: list[float] = []

    def add(self, survey: Survey) -> None:
        self._bad_views.update(survey.bad_views.tolist())
        drift = float(np.ptp(survey.air.drift))
        if drift > max(_NOTABLE_DRIFT * survey.air.peak, SURE * survey.noise.in_air / 2):
            self._drifts.append(drift)

    def warn(self, views: int) -> None:
        if self._bad_views:
            warnings.warn(
                f"left out {len(self._bad_views)} of the {views} views as bad frames (black, blank or overexposed): "
                f"{listed(np.array(sorted(self._bad_views)))}; outliers=False keeps them",
                stacklevel=2,
            )
        if self._drifts:
            warnings.warn(
                f"the beam drifts or jumps, by about {max(self._drifts):.1g} in the line integrals, so the views "
                "were levelled; outliers=False leaves them as they are",
                stacklevel=2,
            )


def listed(indices: Indices) -> str:
    """Return rising indices as text.

    >>> listed(np.array([3, 70, 71, 72]))
    '3, 70 to 72'
    """
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    names = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(names[:_MOST_LISTED]) + (" and more" if len(names) > _MOST_LISTED else "")
