"""The centre from opposite views, each of which is the other's mirror image about the axis.

A full turn has such pairs in every direction. A half turn has one, where its two ends meet: each end is continued to
the middle of the seam. Pairs are compared at several scales of detail. Coarse ones stand up to noise and to the motion
between views, and fine ones are precise. The object need not stay in view.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from tomodsm.axes import AnyShape, Array, PerView, Sinogram, Vector
from tomodsm.core.weights import Circle
from tomodsm.survey.center.estimate import Estimate, combined

PerCenter = Array  # One axis. Index k is for a centre at column k / 2.

_MOST_PAIRS = 32  # Limit: more take longer, and gain nothing that matters.
# Empirical, from trials on scans with a known centre:
_COARSEST = 1 / 16  # Of the detector. Coarser detail is as likely to be the flat field's.
_MOTION = 0.7  # The finest scale, over how far the fastest detail moves across the seam.
# In steps between views: the least spread of a blend, the farthest from a view within a scan, and pairs' least spacing.
_VIEWS_BLENDED, _BETWEEN_VIEWS, _DISTINCT = 0.7, 0.55, 0.9
_FLOOR = 0.01  # Of the mean power. It keeps two stretches of empty air from being a perfect match.
_SAMPLE = 5  # Scales from one independent difference to the next. Each also appears twice, once from either side.
_ALIKE = 0.12  # Of the views' range. Opposite views that differ by much more are no mirror images.
_WEAK = 0.5  # Views that differ by this much even at their best scale may match by chance.
_RIVAL = 0.7  # Another match with this share of the best one's evidence may be the true one.
_CHANCE = 5  # The evidence that the best of many chance matches reaches, as a log likelihood.


def by_opposite_views(views: Sinogram, angles: PerView, expected: Estimate | None = None) -> Estimate | None:
    """Return the centre of parallel (view, column) views, or None if no two are nearly opposite.

    If the best match agrees with the `expected` centre, matches farther off do not make it ambiguous.
    """
    columns = views.shape[1]
    step = Circle.of(angles, 2 * np.pi).step
    directions, seam = _opposed_directions(angles, step)
    if len(directions) == 1:  # The views may be denser there than elsewhere.
        step = min(step, np.sort(np.abs(_wrapped(angles - directions[0])))[2] / 2)
    # Over many pairs the motion goes both ways, and cancels.
    finest = max(_MOTION * seam * columns / 2 / math.sqrt(len(directions)), 1)
    octaves = math.floor(math.log2(max(_COARSEST * columns, 1) / finest)) + 1
    if octaves < 1:
        return None
    matches = []
    for scale in finest * 2.0 ** np.arange(octaves):
        # The angle within which no detail moves by more than half this scale.
        spread = max(scale / columns, _VIEWS_BLENDED * step)
        front, back = (_seen_from(views, angles, directions + turn, spread) for turn in (0, np.pi))
        matches += _matches(_details(front, scale), _details(back, scale), scale)
    evidence = np.sum([match.evidence for match in matches], axis=0)
    if len(directions) > 1:  # The two ends of a half turn may differ in level by all that the beam has faded.
        evidence *= _plausibility(front, back)
    best = int(evidence.argmax())
    found = combined(match.near(best) for match in matches)
    is_weak = min(match.mismatch[best] for match in matches) > _WEAK
    return found and Estimate(found.column, max(found.error, _ambiguity(evidence, best, expected), float(is_weak)))


@dataclass(frozen=True, eq=False)
class _Match:
    """How well the pairs agree at one scale. Index k of each array is for a centre at column k / 2."""

    scale: float
    mismatch: PerCenter  # 0 for mirror images, and 1 for unrelated views.
    samples: PerCenter  # How many independent differences that rests on.

    @classmethod
    def of(cls, front: Sinogram, back: Sinogram, scale: float) -> "_Match":
        """Compare the (pair, column) details of views and of their opposites."""
        columns = np.arange(front.shape[1])
        usable = (np.minimum(columns, columns[::-1]) >= 2 * scale).astype(float)  # The filter cannot see past the ends.
        front, back = front * usable, back * usable
        power = (front**2 + back**2).sum(axis=0)
        overlap = np.round(_convolved(usable, usable))
        floor = _FLOOR * power.mean() * np.maximum(overlap, 1) + 1e-300
        mismatch = 1 - 2 * _convolved(front, back) / (_convolved(power, usable) + floor)
        return cls(scale, mismatch, overlap * len(front) / (_SAMPLE * scale))

    @property
    def evidence(self) -> PerCenter:
        """The log likelihood of each centre, over that of unrelated views."""
        correlation = np.maximum(1 - self.mismatch, 0)
        return -self.samples / 2 * np.log1p(-(correlation**2))

    def near(self, index: int) -> Estimate | None:
        """Return the least mismatch within a scale of this index, by a parabola, if there is one."""
        reach = math.ceil(self.scale) + 1
        first = max(index - reach, 0)
        nearby = self.mismatch[first : index + reach + 1]
        least = int(nearby.argmin())
        if not 0 < least < len(nearby) - 1 or nearby[least] >= 1 or self.samples[first + least] < 2:
            return None
        before, here, after = nearby[least - 1 : least + 2]
        curvature = (before + after) / 2 - here
        vertex = first + least + (before - after) / (4 * curvature)
        variance = here / (1 - here) / (curvature * self.samples[first + least])
        return Estimate(float(vertex) / 2, math.sqrt(variance) / 2)


def _matches(front: Sinogram, back: Sinogram, scale: float) -> list[_Match]:
    """Compare what all pairs share, and what changes. Stripes are in the first only, and so count only once."""
    if len(front) == 1:
        return [_Match.of(front, back, scale)]
    front_mean = front.mean(axis=0, keepdims=True)
    back_mean = back.mean(axis=0, keepdims=True)
    return [_Match.of(front_mean, back_mean, scale), _Match.of(front - front_mean, back - back_mean, scale)]


def _plausibility(front: Sinogram, back: Sinogram) -> PerCenter:
    """Return from 1 down to 0 for each centre, as the (pair, column) views differ in level.

    Detail alone would match a tube's wall with itself, though there is air on one side of it only.
    """
    everywhere = np.ones(front.shape[1])
    squares = _convolved((front**2 + back**2).sum(axis=0), everywhere) - 2 * _convolved(front, back)
    mean_square = squares / (_convolved(everywhere, everywhere) * len(front))
    return 1 / (1 + (mean_square / (_ALIKE * np.ptp([front, back]) + 1e-30) ** 2) ** 2)


def _ambiguity(evidence: PerCenter, best: int, expected: Estimate | None) -> float:
    """Return how many columns away the farthest match lies that may be as good as the best."""
    is_rival = (evidence >= np.roll(evidence, 1)) & (evidence >= np.roll(evidence, -1))
    is_rival &= evidence >= min(_RIVAL * evidence[best], evidence[best] - _CHANCE)
    if expected:
        is_expected = np.abs(np.arange(len(evidence)) / 2 - expected.column) < 3 * expected.error + 1
        is_rival &= is_expected | ~is_expected[best]
    return float(np.abs(np.flatnonzero(is_rival) - best).max(initial=0)) / 2


def _opposed_directions(angles: PerView, step: float) -> tuple[Vector, float]:
    """Return directions that are seen from both sides, or as nearly as any, and the angle by which they miss."""
    half_turn = Circle.of(angles, np.pi)
    candidates = np.concatenate([half_turn.angles, half_turn.angles + half_turn.spacing / 2])
    misses = np.maximum(_to_nearest(angles, candidates), _to_nearest(angles, candidates + np.pi))
    is_open = misses <= max(misses.min(), _BETWEEN_VIEWS * step)
    chosen = []
    while is_open.any():
        chosen.append(np.where(is_open, misses, np.inf).argmin())
        apart = np.abs(_wrapped(2 * (candidates - candidates[chosen[-1]]))) / 2  # Over a half turn.
        is_open &= apart > max(_DISTINCT * step, np.pi / _MOST_PAIRS)
    return candidates[chosen], 2 * float(misses[chosen].mean())


def _seen_from(views: Sinogram, angles: PerView, directions: Vector, spread: float) -> Sinogram:
    """Return the (direction, column) views there, from a straight line through those within about `spread`."""
    offsets = _wrapped(angles - directions[:, None]) / spread  # (direction, view)
    beyond_nearest = np.abs(offsets) - np.abs(offsets).min(axis=1, keepdims=True)
    weights = np.exp(-(beyond_nearest**2) / 2) * (beyond_nearest < 4)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (weights * offsets).sum(axis=1, keepdims=True)
    variance = (weights * (offsets - mean) ** 2).sum(axis=1, keepdims=True)
    weights *= 1 - mean * (offsets - mean) / (variance + 1e-3)
    return (weights.astype(np.float32) @ views).astype(float)


def _details(views: Sinogram, scale: float) -> Sinogram:
    """Return the curvature at a scale in columns. A fading beam or a sloping flat field has none."""
    columns = views.shape[1]
    frequency = np.pi * np.arange(columns) / columns * scale
    return scipy.fft.idct(scipy.fft.dct(_levelled(views)) * frequency**2 * np.exp(-(frequency**2) / 2))


def _levelled(views: Sinogram) -> Sinogram:
    """Take away the line from end to end, whose reflection there would be a kink."""
    return views - np.linspace(views[:, 0], views[:, -1], views.shape[1], axis=1)


def _convolved(one: AnyShape, other: AnyShape) -> PerCenter:
    """Return the convolution along the last axis, summed over any other."""
    count = 2 * one.shape[-1] - 1
    length = scipy.fft.next_fast_len(count, real=True)
    product = np.atleast_2d(scipy.fft.rfft(one, length) * scipy.fft.rfft(other, length))
    return scipy.fft.irfft(product.sum(axis=0), length)[:count]


def _to_nearest(angles: PerView, directions: Vector) -> Vector:
    ordered = np.sort(angles % (2 * np.pi))
    after = np.searchsorted(ordered, directions % (2 * np.pi))
    return np.abs(_wrapped(ordered.take([after - 1, after], mode="wrap") - directions)).min(axis=0)


def _wrapped(angles: AnyShape) -> AnyShape:
    return (angles + np.pi) % (2 * np.pi) - np.pi
