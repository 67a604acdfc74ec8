"""Which way a divergent beam turned. The wrong sense blurs its slices, and would only mirror a parallel beam's."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tomodsm.axes import Sinogram
from tomodsm.core.weights import Circle
from tomodsm.geometry import ScanGeometry
from tomodsm.preparation.center.search import of_slice

# Empirical:
_CLEARLY_LESS = 0.6  # Of the mismatch. A round sample, or noise alone, gives about the same for both senses.
_STRIPE = 7  # Columns, of which a stripe is less than half.
_FEWEST_PAIRS = 400
_DETAIL = 1.5, 12  # Columns. Finer detail is mostly noise, and coarser is as likely to be the flat field's.


def sense_of(sinogram: Sinogram, scan: ScanGeometry) -> int:
    """Return 1 if the two rays of each line agree clearly better with these angles, -1 with them negated, or else 0."""
    senses = [replace(scan, angles=sign * scan.angles) for sign in (1, -1)]
    # A short scan's centre is unsure, so each sense is given the better of the two.
    centers = [found.column for each in senses if (found := of_slice(sinogram, each))]
    given, negated = (min((_mismatch(sinogram, each, center) for center in centers), default=1) for each in senses)
    return int(given < _CLEARLY_LESS * negated) - int(negated < _CLEARLY_LESS * given)


def _mismatch(sinogram: Sinogram, scan: ScanGeometry, center: float) -> float:
    """Return how the two rays of each line that has both differ: 0 if they are alike, and 1 if they are unrelated."""
    columns = np.arange(scan.columns)
    scan, circle = replace(scan, center=center), Circle.of(scan.angles, 2 * np.pi)
    fine, coarse = (ndimage.gaussian_filter1d(sinogram, scale, mode="nearest") for scale in _DETAIL)
    mean = sinogram.mean(axis=0)
    stripes = ndimage.gaussian_filter1d(mean - ndimage.median_filter(mean, _STRIPE, mode="nearest"), _DETAIL[0])
    detail = fine - coarse - stripes
    mirrored = 2 * scan.center - columns
    opposite = np.pi + 2 * scan.rays(columns)[0]
    squares, power, pairs = 0.0, 0.0, 0
    for column in np.flatnonzero((mirrored >= 0) & (mirrored < scan.columns - 1)):
        left = int(mirrored[column])
        share = mirrored[column] % 1
        other = detail[:, left : left + 2] @ [1 - share, share]
        angles = scan.angles + opposite[column]
        before = np.searchsorted(circle.angles - circle.angles[0], (angles - circle.angles[0]) % (2 * np.pi), "right")
        both = np.array([detail[:, column], np.interp(angles, scan.angles, other, period=2 * np.pi)])
        both = both[:, ~circle.gap[before - 1]]
        squares += float(np.sum((both[0] - both[1]) ** 2))
        power += float(np.sum(both**2))
        pairs += both.shape[1]
    return min(squares / power, 1) if pairs >= _FEWEST_PAIRS and power else 1
