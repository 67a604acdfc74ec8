"""Whether a tilt series with no flat field is bright field, in which the sample is dark, or dark field."""

from typing import NamedTuple

import numpy as np

from tomodsm.axes import PerView, Projections
from tomodsm.preparation.stacks import Stack
from tomodsm.survey.rows import evenly

# Limits:
_MOST_FRAMES, _MOST_ROWS = 64, 256  # That are looked at.
_STEEPEST = 55  # Degrees. Beyond this the holder or a grid bar may shade the frame.
_TREND, _SIGMAS = 3, 4  # Standard errors by which the change with tilt, and the skewness, must stand out.
# Empirical, from trials on simulated tilt series:
_BLOCKS = 32  # Across a frame. Their means show particles, and little noise.
_LOPSIDED = 6  # Beside a vacuum, the sample departs from it this many times farther one way than the other.


class Contrast(NamedTuple):
    is_dark_field: bool | None  # None if the signs are missing, or disagree.
    reason: str
    is_sure: bool = True


def contrast_of(frames: Stack, degrees: PerView | None) -> Contrast:
    """Judge by the vacuum if there is any. Otherwise there are two weaker signs, which must not disagree."""
    count, rows, _ = frames.shape
    some = evenly(count, _MOST_FRAMES)
    blocks = np.array([_block_means(frames.read(evenly(rows, _MOST_ROWS), [view])[0]) for view in some])
    if sign := _against_vacuum(blocks) or _against_vacuum(blocks.swapaxes(1, 2)):  # The axis may lie either way.
        return Contrast(sign > 0, f"its sample is {_word(sign)} than the vacuum beside it")
    thicker = 0 if degrees is None else _with_thickness(blocks, degrees[some])
    features = _of_features(blocks)
    reasons = [f"it grows {_word(thicker)} as it tilts"] * abs(thicker)
    reasons += [f"its small features are {_word(features)} than their surroundings"] * abs(features)
    if not thicker + features:
        return Contrast(None, ", but ".join(reasons) or "it shows no vacuum, no film and no particles")
    return Contrast(thicker + features > 0, " and ".join(reasons), is_sure=thicker == features)


def _word(sign: int) -> str:
    return "brighter" if sign > 0 else "darker"


def _block_means(frame: Projections) -> Projections:
    means = np.nan_to_num(frame.astype(float), posinf=0, neginf=0)
    for _ in range(2):
        means = np.array([part.mean(axis=0) for part in np.array_split(means, min(_BLOCKS, len(means)))]).T
    return means


def _against_vacuum(blocks: Projections) -> int:
    """Return the sign of the sample against both sides of the frames, if those are level and at one extreme."""
    sides = blocks[..., [0, -1]].reshape(len(blocks), -1)
    level = np.median(sides, axis=1)
    above, below = (np.median(np.quantile(sign * (blocks.T - level), 0.98, axis=(0, 1))) for sign in (1, -1))
    scatter = np.median(np.quantile(np.abs(sides.T - level), 0.9, axis=0))
    return int(above > _LOPSIDED * max(below, scatter)) - int(below > _LOPSIDED * max(above, scatter))


def _with_thickness(blocks: Projections, degrees: PerView) -> int:
    """Return the sign of the frames' change with the tilt, which lengthens the path through a film. Ranks judge it."""
    usable = np.abs(degrees) <= _STEEPEST
    levels = blocks[usable].mean(axis=(1, 2))
    if np.ptp(degrees) > 180 or len(levels) < 3 or not np.ptp(levels):
        return 0
    ranks = [np.argsort(np.argsort(each)) for each in (np.abs(degrees[usable]), levels)]
    score = np.corrcoef(np.array(ranks, float))[0, 1] * np.sqrt(len(levels) - 1)
    return int(np.sign(score)) * int(abs(score) > _TREND)


def _of_features(blocks: Projections) -> int:
    """Return the sign of the details' skewness. Beads and particles are denser than what lies round them."""
    from scipy import ndimage

    details = (blocks - ndimage.median_filter(blocks, (1, 7, 7))).reshape(len(blocks), -1)
    skews = (details**3).mean(axis=1) / ((details**2).mean(axis=1) ** 1.5 + 1e-300)
    # Counting noise is itself skewed upward, by less than a tenth in a block.
    return int(np.sign(np.median(skews))) * int(abs(np.median(skews)) > 0.1 + _SIGMAS * skews.std() / len(skews) ** 0.5)
