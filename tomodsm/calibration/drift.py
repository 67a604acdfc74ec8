"""A beam whose pattern moves, after Van Nieuwenhove et al. (2015).

The principal components of the logged flats show how the pattern changes. Each view gets the weights of those that
leave it smoothest. The proof is that the two halves of the detector give the same weights.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from tomodsm.axes import Array, Indices, Projection, Projections, Vector
from tomodsm.calibration.coarse import Read, batches
from tomodsm.calibration.results import Finding
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import block_means
from tomodsm.preparation.steps import BeamPatterns
from tomodsm.survey.rows import evenly
from tomodsm.survey.statistics import median, quantile

Flat = Callable[[int], Projection]  # Gives one flat as line integrals, as if it were a view.

# Limits:
FEWEST_FLATS, _MOST_FLATS, MOST_PATTERNS = 4, 64, 6
_PIXELS, _SAMPLES = 256, 2**14  # Along a binned frame's longer side; and of its curvatures, for a view's weights.
_TRIAL_VIEWS = 24
# Empirical:
_DIM = 0.7  # In line integrals. A flat that is so much darker than the rest had little beam.
_ABOVE_NOISE = 2.5  # Times the variance of the median component. Noise alone gave under 1.5.
_BLUR = 1.5  # Binned pixels. The patterns' own noise would else shrink their weights.
_STEPS = 8
_AGREE = 0.6  # The two halves' difference, over their mean. Chance gives 1.
_NEAR = 9  # Samples over which a view's roughness is averaged.


def changes_in_flats(flat: Flat, count: int) -> tuple[Vector, Array]:
    """Return the flats that have a beam, and the (component, flat) shares of them in each change above their noise."""
    numbers = evenly(count, _MOST_FLATS)
    small = np.array([_smoothed(flat(number)) for number in numbers]).reshape(len(numbers), -1)
    levels = np.median(small, axis=1)
    is_lit = levels < np.quantile(levels, 0.25) + _DIM
    if is_lit.sum() < FEWEST_FLATS:
        return numbers[is_lit], np.zeros((0, is_lit.sum()))
    small = small[is_lit] - levels[is_lit, None]
    small -= small.mean(axis=0)
    variances, shares = np.linalg.eigh(np.einsum("ap,bp->ab", small, small, dtype=float))
    noise = variances[len(variances) // 2 if len(variances) > 8 else 1]  # The least is zero, since the mean has gone.
    kept = np.flatnonzero(variances > _ABOVE_NOISE * noise + 1e-10 * small.size)[::-1][:MOST_PATTERNS]
    return numbers[is_lit], shares[:, kept].T / math.sqrt(len(variances))


def flats_change(flat: Flat, count: int) -> bool:
    """Return whether some rows of the flats differ by more than their noise."""
    return count >= FEWEST_FLATS and bool(len(changes_in_flats(flat, count)[1]))


def find_drift(
    flat: Flat, flats: int, read: Read, shape: tuple[int, int, int], workers: int
) -> tuple[BeamPatterns, Finding] | None:
    """`shape` is (row, view, column)."""
    numbers, shares = changes_in_flats(flat, flats)
    if not len(shares):
        return None
    rows, count, columns = shape
    patterns = np.zeros((len(shares), rows, columns), np.float32)  # Each is one standard deviation of its change.
    for number, share in zip(numbers, shares.T.astype(np.float32), strict=True):
        frame = ndimage.median_filter(flat(number), 3, axes=1)  # Without its zingers.
        patterns += share[:, None, None] * (frame - median(frame[::4, ::4]))
    basis = np.array(list(map(_curvatures, patterns)))

    def of_views(views: Indices, function: Callable[[Vector], Vector]) -> Array:
        """Return (view, ...) results of a function of each view's curvatures."""
        results: list[Vector] = []
        for some in batches(views, rows * columns):
            frames = list(read(np.arange(rows), some).swapaxes(0, 1))
            results += machine.threaded(lambda frame: function(_curvatures(frame)), frames, workers)
        return np.array(results)

    halves = np.array_split(np.arange(basis.shape[1]), 2)
    trials = of_views(
        evenly(count, _TRIAL_VIEWS), lambda view: np.array([_weights(basis[:, at], view[at]) for at in halves])
    )
    sizes = np.sqrt(np.square(patterns).mean(axis=(1, 2)))
    left, right = (trials - trials.mean(axis=0)).swapaxes(0, 1) * sizes
    before, after = (math.sqrt(np.square(each).sum(axis=1).mean()) for each in ((left + right) / 2, (left - right) / 2))
    if not after < _AGREE * before:
        return None
    weights = of_views(np.arange(count), lambda view: _weights(basis, view)).astype(np.float32)
    words = f"the beam's pattern changes by {100 * before:.2g}%, in {len(patterns)} components of the flats"
    return BeamPatterns(patterns, weights), Finding("drift", words, before, after)


def _smoothed(frame: Projection) -> Projections:
    factor = math.ceil(max(frame.shape) / _PIXELS)
    return ndimage.gaussian_filter(block_means(frame, min(factor, len(frame)), factor), _BLUR, mode="nearest")


def _curvatures(frame: Projection) -> Vector:
    """Return some of a frame's second differences, both ways, from its left to its right."""
    smooth = _smoothed(frame)
    both = np.stack([ndimage.correlate1d(smooth, [1, -2, 1], axis, mode="nearest").T for axis in (0, 1)], axis=-1)
    return both.reshape(-1, 2)[:: 1 + both.size // _SAMPLES].ravel()


def _weights(basis: Array, view: Vector) -> Vector:
    """Return those of the (pattern, sample) basis that fit most of a view. The sample's edges count for little."""
    weights = np.zeros(len(basis))
    for _ in range(_STEPS):
        misses = view - np.einsum("k,ks->s", weights.astype(np.float32), basis)
        roughness = ndimage.uniform_filter1d(np.square(misses), _NEAR)
        weighed = basis / (roughness + quantile(roughness, 0.02) + 1e-20) ** 1.5
        products = np.einsum("as,bs->ab", weighed, basis), np.einsum("ks,s->k", weighed, view)
        weights = np.linalg.lstsq(*products, rcond=None)[0]
    return weights
