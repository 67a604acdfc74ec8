"""Whether sinograms have stripes. Those that are found in half of the views must be in the other half too.

The halves are alternate sectors of the scan. They share little of the sample's detail, but see the same brightnesses,
on which a stripe may depend.
"""

import functools

import numpy as np
from scipy import ndimage

from tomodsm.axes import Sinogram, Sinograms, Vector
from tomodsm.calibration.results import Finding
from tomodsm.numerics import machine
from tomodsm.preparation import rings
from tomodsm.survey.repair import repair
from tomodsm.survey.statistics import robust_sigma

# Empirical:
_LONE, _LONE_SHARE = 1.5, 0.25  # A stripe over what is opposite; and the share of the stripes' power that then counts.
_LEAST_GAIN = 0.1  # Of the ripple's power. Stripes gave over a fifth, and opaque metal a twentieth.
_SECTORS = 8
_QUIETEST = 1e-3  # Of the greatest line integral. Less noise counts as so much.


def stripes_in(sample: Sinograms, center: float, least: float, workers: int) -> Finding | None:
    """Return the finding, if they are at least `least` times a ray's noise."""
    if min(sample.shape[1] // 2, sample.shape[2]) < rings.FEWEST:
        return None
    each_row = machine.threaded(functools.partial(_powers, center=center), list(sample), workers)
    before, after, harm, noise = np.mean(list(each_row), axis=0)
    if before - after < max(least**2 * noise, 2 * harm, _LEAST_GAIN * before):
        return None
    size = f"stripes of {np.sqrt((before - after) / noise):.2g} times a ray's noise"
    return Finding("rings", size, float(np.sqrt(before / noise)), float(np.sqrt(after / noise)))


def _powers(sinogram: Sinogram, center: float) -> Vector:
    """Return those of second differences: in a half's mean, before and after; where that got worse; and of noise."""
    is_odd, powers = np.arange(len(sinogram)) * _SECTORS // len(sinogram) % 2 == 1, np.zeros(3)
    halves = sinogram[is_odd], sinogram[~is_odd]
    columns = np.arange(1, sinogram.shape[1] - 1)
    noise = robust_sigma(np.diff(np.diff(sinogram, 2, axis=1), axis=0)) ** 2 / 2
    noise += 6 * (_QUIETEST * np.ptp(sinogram)) ** 2 + 1e-30
    # Where the halves differ, the ripple is the sample's, as from metal, and counts less.
    detail = ndimage.uniform_filter1d(np.square(np.diff(halves[0].mean(axis=0) - halves[1].mean(axis=0), 2)), 7)
    weights = 1 / (1 + detail / noise)
    for own, other in (halves, halves[::-1]):
        repair(cleaned := (own.mean(axis=0) - rings.find_stripes(other, len(other)).mean(axis=0))[None])
        before, after = (np.square(np.diff(each, 2)) for each in (own.mean(axis=0), cleaned[0]))
        # A round layer of the sample looks like a stripe, but is on both sides of the axis.
        opposite = np.interp(2 * center - columns, columns, ndimage.maximum_filter1d(before, 3), 0, 0)
        counted = (before > _LONE**2 * opposite) * weights / (2 * _LONE_SHARE * weights.mean())
        powers += [np.mean(each * counted) for each in (before, after, (after - before).clip(0))]
    return np.append(powers, noise)
