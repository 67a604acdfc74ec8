"""Whether sinograms have stripes. Those that are found in half of the views must be in the other half too.

The halves are alternate sectors of the scan. They share little of the sample's detail, but see the same brightnesses,
on which a stripe may depend. A round layer of the sample is in both halves too, but it is even about the axis, whereas
stripes are as much odd as even.
"""

import functools

import numpy as np
from scipy import ndimage

from tomodsm.axes import AnyShape, PerColumn, Sinogram, Sinograms, Vector
from tomodsm.calibration.results import Finding
from tomodsm.numerics import machine
from tomodsm.preparation import rings
from tomodsm.survey.repair import repair
from tomodsm.survey.statistics import robust_sigma

# Empirical:
_LEAST_GAIN = 0.1  # Of the ripple's power. Stripes gave over a fifth, and opaque metal a twentieth.
_SECTORS = 8
_QUIETEST = 1e-3  # Of the greatest line integral. Less noise counts as so much.


def stripes_in(sample: Sinograms, center: float, least: float, workers: int) -> Finding | None:
    """Return the finding, if they are at least `least` times a ray's noise."""
    if min(sample.shape[1] // 2, sample.shape[2]) < rings.FEWEST:
        return None
    each_row = machine.threaded(functools.partial(_powers, center=center), list(sample), workers)
    before, gain, harm, odd, even, noise = np.mean(list(each_row), axis=0)
    is_removed = gain > max(least**2 * noise, 2 * harm, _LEAST_GAIN * before)
    # Beside metal, half of the views show the stripes badly, and yet both halves have them.
    is_shared = gain > 2 * max(harm, 0) and odd > max(2 * least**2 * noise, even / 3)
    if not (is_removed or is_shared):
        return None
    gain = gain if is_removed else odd
    size = f"stripes of {np.sqrt(gain / noise):.2g} times a ray's noise"
    return Finding("rings", size, float(np.sqrt(before / noise)), float(np.sqrt(max(before - gain, 0) / noise)))


def _powers(sinogram: Sinogram, center: float) -> Vector:
    """Return six powers of the ripple: that of a half's mean; what the other half's stripes gain there, and do harm;
    what the two halves share, going by its odd part and by its even one; and that of noise.
    """
    is_odd, powers = np.arange(len(sinogram)) * _SECTORS // len(sinogram) % 2 == 1, np.zeros(3)
    halves = sinogram[is_odd], sinogram[~is_odd]
    noise = robust_sigma(np.diff(_ripple(sinogram), axis=0)) ** 2 / 2
    noise += 6 * (_QUIETEST * np.ptp(sinogram)) ** 2 + 1e-30
    # Where the halves differ, the ripple is the sample's, as from metal, and counts less.
    detail = ndimage.uniform_filter1d(np.square(_ripple(halves[0].mean(axis=0) - halves[1].mean(axis=0))), 7)
    weights = 1 / (1 + detail / noise)
    weights /= 2 * weights.mean()
    for own, other in (halves, halves[::-1]):
        stripes = rings.find_stripes(other, len(other)).mean(axis=0)
        stripes -= rings.of_the_sample(np.nan_to_num(stripes), center)
        repair(cleaned := (own.mean(axis=0) - stripes)[None])
        before, after = _ripple(own.mean(axis=0)), _ripple(cleaned[0])
        (odd_before, _), (odd_after, _) = _odd_and_even(before, center), _odd_and_even(after, center)
        odd_taken, even_taken = _odd_and_even(before - after, center)
        gain, of_layers = 2 * (odd_before**2 - odd_after**2), even_taken**2 - odd_taken**2
        powers += [np.mean(each * weights) for each in (2 * odd_before**2, gain, of_layers)]
    first, second = (_odd_and_even(_ripple(half.mean(axis=0)), center) for half in halves)
    return np.array([*powers, *(4 * np.mean(a * b * weights) for a, b in zip(first, second, strict=True)), noise])


def _ripple(lines: AnyShape) -> AnyShape:
    return ndimage.correlate1d(lines, [1, -2, 1], mode="nearest")


def _odd_and_even(profile: PerColumn, center: float) -> tuple[PerColumn, PerColumn]:
    opposite = ndimage.map_coordinates(profile, [2 * center - np.arange(len(profile))], order=3)
    return (profile - opposite) / 2, (profile + opposite) / 2
