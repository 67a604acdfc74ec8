"""The scale of a scan: how many detector pixels may be binned before anything is lost that stands above the noise."""

import math
from typing import NamedTuple

import numpy as np

from tomodsm import fitted
from tomodsm.settings import IN_BINS, LARGEST_SCALE, Settings
from tomodsm.survey.findings import Findings
from tomodsm.tuning.prior import clear_frequency, shares_of
from tomodsm.tuning.sampling import Sampling

_WIDE_BIN = 5  # Empirical: columns. Beyond it, bins grow only as the root of what the noise would allow.


class Binning(NamedTuple):
    down: int = 1  # Rows.
    across: int = 1  # Columns.


def choose_binning(found: Findings | None, settings: Settings, most: Binning) -> Binning:
    """Return the settings' bins, with what is "auto" in them chosen from the survey, up to the `most`."""
    is_free = all(getattr(settings, name) == "auto" for name in IN_BINS)
    if not (found and is_free):
        most = Binning()
    elif settings.width != "auto":  # The probe that was asked for is not to be blurred.
        most = most._replace(across=min(most.across, max(math.floor(settings.width), 1)))

    def with_rows(across: int) -> Binning:
        if settings.scale_across != "auto":
            return Binning(settings.scale_across, across)
        stretch = found.correlation.least_stretch if found and found.correlation else 1
        return Binning(min(max(round(across / max(stretch, 1)), 1), most.down), across)

    if settings.scale != "auto":
        return with_rows(settings.scale)
    spared = fitted.SPARED_PIXELS + (fitted.SPARED_FOR_EDGES if settings.refine or settings.learn else 0)
    binning = with_rows(1)
    for across in range(2, min(most.across, LARGEST_SCALE) + 1):
        assert found
        clear = _clear_frequency(found, with_rows(across).down) * 2.0**settings.sharpness
        if (across + spared) * clear > fitted.CLEAR_IN_A_BIN:
            break
        binning = with_rows(across)
    # So noisy a scan has few features across it, and the prior would smooth wider bins too much.
    return with_rows(min(binning.across, round(math.sqrt(_WIDE_BIN * binning.across))))


def _clear_frequency(found: Findings, rows: int) -> float:
    """Return the cycles a pixel up to which the mean of so many rows shows the object."""
    noise_left = 1.0
    if found.correlation:
        noise_left = float(found.correlation.of_noise(np.subtract.outer(np.arange(rows), np.arange(rows))).mean())
    each = [clear_frequency(one.spectrum, Sampling.of(one.scan), noise_left) for one in found.surveys if one.spectrum]
    return float(shares_of(found.surveys) @ each)
