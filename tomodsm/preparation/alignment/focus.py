"""The axis's tilt, as that which gives the sharpest volume.

Under a wrong tilt each feature rises and falls from view to view, and is smeared along the axis. In a film the trial
volume of the match adapts to that. But the kurtosis of a plain back-projection shows it.
"""

from typing import NamedTuple

import numpy as np

from tomodsm.axes import Vector
from tomodsm.preparation.alignment.frames import details
from tomodsm.preparation.alignment.matching import Matcher, Pose, TrialVolume

ANY_TILT = np.arange(-18.0, 19, 3)  # Limit: degrees.
# Empirical, from trials on simulated tilt series:
NEARBY = np.array([-5, -2.5, 0, 2.5, 5])  # Degrees from a first estimate.
_FADE = 0.1  # Of the frame. Its corners fade out, since a tilt would move them in and out of it.
_CHANCE = 3  # Over the root of the number of rays: the share by which chance moves the score from tilt to tilt.


class Tilt(NamedTuple):
    degrees: float
    error: float  # One standard deviation.


def sharpest_tilt(matcher: Matcher, pose: Pose, tilts: Vector) -> Tilt:
    """Return the best of some rising tilts, or one between them, for views with these shifts."""
    _, rows, columns = matcher.evidence.values.shape
    radii = np.hypot(np.linspace(-0.5, 0.5, rows)[:, None, None], np.linspace(-0.5, 0.5, columns))
    window = np.clip((0.5 - radii) / _FADE + 0.5, 0, 1).astype(np.float32)  # (row, 1, column)
    frames, weights = matcher.sources
    frames = details(frames, weights) if matcher.evidence.is_isolated else frames * weights
    frames = np.arcsinh(frames / (frames.std() or 1))  # So that a few strong features do not decide alone.
    volume = TrialVolume(matcher.projector, matcher.evidence.is_isolated, matcher.workers)
    scores = []
    for tilt in tilts:
        squares = np.square(volume.back_projected(window * matcher.straightened(frames, Pose(pose.shifts, tilt))))
        kurtosis = np.square(squares).mean(dtype=float) / (squares.mean(dtype=float) ** 2 + 1e-60)
        scores.append(np.log(kurtosis + 1e-30))
    # The top of a parabola through the five scores round the best.
    best = int(np.argmax(scores))
    near = slice(first := int(np.clip(best - 2, 0, len(tilts) - 5)), first + 5)
    curve, slope, _ = np.polyfit(tilts[near], scores[near], 2)
    span = float(np.ptp(tilts[near]))
    if curve >= 0 or not tilts[0] <= -slope / (2 * curve) <= tilts[-1]:
        return Tilt(float(tilts[best]), span)
    return Tilt(float(-slope / (2 * curve)), min(float(_CHANCE / np.sqrt(weights.sum()) / (-curve * span)), span))
