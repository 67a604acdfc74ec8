"""When flats were taken, in views from the first, as far as their names say."""

import re

import numpy as np

from tomodsm.axes import Vector
from tomodsm.io.formats.roles import words_in
from tomodsm.io.frames import Frames

_BEFORE, _AFTER = {"pre", "before", "start", "begin", "initial"}, {"post", "after", "end", "final"}
# Empirical:
_APART = 1 / 50  # Of the scan. Flats whose numbers are nearer than this, or consecutive, were taken together.
_NEAR_AN_END = 0.05  # Of the scan.


def times_by_name(flats: Frames, projections: Frames) -> Vector | None:
    """Return each flat's time, or None if the names do not put some before the scan and some after."""
    times = _by_words(flats.origins, projections.shape[0])
    return _by_numbers(flats, projections) if times is None else times


def _by_words(origins: list[str], views: int) -> Vector | None:
    names = [set(words_in(origin)) for origin in origins]
    shared = set.intersection(*names)  # Such as the sample's name.
    before, after = (np.array([bool((name - shared) & words) for name in names]) for words in (_BEFORE, _AFTER))
    if (before & after).any() or not (before | after).any():
        return None
    # Those with neither word are at the end that has none.
    unnamed = -0.5 if not before.any() else views - 0.5 if not after.any() else (views - 1) / 2
    times = np.where(before, -0.5, np.where(after, views - 0.5, unnamed))
    return times if np.ptp(times) else None


def _by_numbers(flats: Frames, projections: Frames) -> Vector | None:
    """Flats may carry the number of the next projection, or one counter may run through all the frames."""
    numbers, scan = _last_numbers(flats), _last_numbers(projections)
    if numbers is None or scan is None or len(scan) < 2 or (np.diff(scan) <= 0).any():
        return None
    span = scan[-1] - scan[0]
    if numbers.min() > scan[0] + _NEAR_AN_END * span or numbers.max() < scan[-1] - _NEAR_AN_END * span:
        return None
    distinct = np.unique(numbers)
    firsts = distinct[np.diff(distinct, prepend=-np.inf) > max(_APART * span, 1)]
    if len(firsts) < 2:
        return None
    return np.searchsorted(scan, firsts[np.searchsorted(firsts, numbers, side="right") - 1]) - 0.5


def _last_numbers(frames: Frames) -> Vector | None:
    """Return the last number in each frame's file name, if each has a file of its own."""
    found = [re.findall(r"\d+", path.stem) for path in frames.files]
    return np.array([float(each[-1]) for each in found]) if len(found) == frames.shape[0] and all(found) else None
