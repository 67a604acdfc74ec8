"""Rays that were never measured: what a script padded its views with, and the zeros that a shift brought in.

Either would pass for air, though the real air may not read zero, and the object may go on beyond it.
"""

import math

import numpy as np

from tomodsm.axes import AnyShape, Array, Sinogram
from tomodsm.survey.statistics import robust_sigma

_BEYOND_CHANCE = 8  # Limit: times the zeros that the ends would have at the rate of the columns beside them.
_PROFILE = 6  # Limit: columns beside the zeros that are looked at.
_WAVERING = 0.1  # Limit: the variance of a width that is one column less in about a tenth of the views.
# Empirical. The edge of a round body, or of a wall, departed from a straight line by more.
_STRAIGHT, _LEVEL = 0.02, 0.15  # Shares of the mean level: the greatest departure, and the greatest rise or fall.


def measured_columns(sinograms: AnyShape) -> range:
    """Return the columns of a sinogram, or of a stack, but for padding that all its views share."""
    columns = sinograms.shape[-1]
    lines = sinograms.reshape(1, *sinograms.shape) if sinograms.ndim == 2 else sinograms
    some = lines[[0, len(lines) // 2, -1], :: 1 + lines.shape[1] // 16]
    if (zeros := filled_with_zeros(some.reshape(-1, columns))) is not None:
        first, last = zeros.min(axis=1).tolist()
        if not (lines[..., :first].any() or lines[..., columns - last :].any()):
            return range(first, columns - last)

    # Scripts pad with edge values for gridrec. Exact data of a changing beam have flat ends too, but the same at both.
    first, last = (int((each == each[..., :1]).all(axis=(0, 1)).argmin()) for each in (some, some[..., ::-1]))
    is_padded = min(first, last) > 1 and first + last < columns and np.mean(some[..., 0] != some[..., -1]) > 0.5
    if is_padded and all((end == end[..., :1]).all() for end in (lines[..., :first], lines[..., columns - last :])):
        return range(first - 1, columns - last + 1)
    return range(columns)


def filled_with_zeros(views: Sinogram) -> Array | None:
    """Return how many columns at each (side, view) are zeros that stand for no measurement, if any are.

    Exact data have zeros too, but their shadows rise from them, and change in width. Beside a filled end the data are
    at once at their level, and a shift fills only one end, or keeps the width.
    """
    if views[:, 0].all() and views[:, -1].all():
        return None
    columns, is_measured = views.shape[1], views != 0
    zeros = np.array([is_measured.argmax(axis=1), is_measured[:, ::-1].argmax(axis=1)])
    is_blank = ~is_measured.any(axis=1)
    totals = zeros.sum(axis=0)[~is_blank]
    if not zeros.any() or totals.max() > columns - 2 * _PROFILE:
        return None
    # A shift moves the two ends together. A faint shadow's edges each waver by themselves, if only by one column.
    wavers = totals.var() > max(np.diff(zeros[:, ~is_blank], axis=0).var() / 2, _WAVERING)
    if (np.ptp(totals) > 1 or wavers) and np.mean(zeros.all(axis=0)) > 0.1:
        return None
    profiles = np.abs(_beside(views, zeros)).astype(float)
    typical, inward = np.median(profiles, axis=0), np.arange(1, _PROFILE)
    slope, intercept = np.polyfit(inward, typical[1:], 1)  # A shift by a fraction of a pixel dims the first.
    departures = typical - intercept - slope * np.arange(_PROFILE)
    departures[0] = max(departures[0], 0)
    error = robust_sigma(np.diff(profiles[:, 1:] - typical[1:], 2)) / math.sqrt(4 * len(profiles))
    level = typical[1:].mean()
    is_straight = np.abs(departures).max() <= _STRAIGHT * level + 4 * error
    is_level = abs(slope) * len(inward) <= _LEVEL * level + 2 * error
    # Whole counts give a zero now and then, and sparse counts or air that was clipped give many.
    rate = (np.count_nonzero(profiles == 0) + 1) / profiles.size
    is_no_chance = rate < 0.1 and zeros.sum() > _BEYOND_CHANCE * rate * zeros.size
    return zeros if is_straight and is_level and is_no_chance else None


def continued(views: Sinogram, zeros: Array) -> tuple[Sinogram, Sinogram]:
    """Return the (view, column) views, continued over the (side, view) `zeros`, and which rays were made up so."""
    columns = np.arange(views.shape[1])
    beside = np.median(_beside(views, zeros), axis=0).astype(float)
    inward_slope, intercept = np.polyfit(np.arange(1, _PROFILE), beside[1:], 1)
    is_dimmed = abs(beside[0]) < (1 - _LEVEL) * abs(intercept)
    first, last = zeros + is_dimmed * (zeros > 0)
    nearest = np.clip(columns, first[:, None], (columns[-1] - last)[:, None])
    beyond = np.abs(nearest - columns)
    slope = inward_slope if abs(inward_slope) * beyond.max() < abs(intercept) else 0.0
    filled = np.take_along_axis(views, nearest, axis=1) - (slope * beyond).astype(np.float32)
    return filled, beyond > 0


def _beside(views: Sinogram, zeros: Array) -> Array:
    """Return the (end, inward) rays that follow the zeros, at each end of a view that has any."""
    sides, at = np.nonzero(zeros)
    inward = zeros[sides, at, None] + np.arange(_PROFILE)
    return views[at[:, None], np.where(sides[:, None], views.shape[1] - 1 - inward, inward)]
