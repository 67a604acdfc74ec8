"""The few statistical tools that every measurement shares."""

import numpy as np

from tomodsm.axes import AnyShape, AtEnds, PerView, Vector
from tomodsm.numerics.jit import subroutine

# Chosen, each for the reason beside it:
# Standard deviations that Gaussian noise passes once in ten million tries, and so nowhere in a sinogram.
SURE = 5.3
MEDIAN_SIZE = 0.6745  # The median absolute value of a standard normal variable.
_NEAR = 5  # Steps to each side. Their median is unmoved by two bad frames among them.


def median(values: AnyShape) -> float:
    """Return the middle value. It is several times quicker than `numpy.median` on small arrays."""
    return quantile(values, 0.5)


def median_along(values: AnyShape) -> AnyShape:
    """Return the medians along the last axis. Sorting is several times quicker than `numpy.median`."""
    ranked, count = np.sort(np.ascontiguousarray(values)), values.shape[-1]
    return (ranked[..., (count - 1) // 2] + ranked[..., count // 2]) / 2


def quantile(values: AnyShape, share: float) -> float:
    """Return the value that this share of them lie below, with no interpolation."""
    flat = values.flatten()
    rank = int(share * values.size)
    if not flat.size:
        return 0.0
    flat.partition(rank)
    return float(flat[rank])


def mean(values: AnyShape) -> float:
    """Return the mean of all. It is several times quicker than `numpy.mean` on small arrays."""
    return float(np.add.reduce(values, None)) / values.size


def mean_along(values: AnyShape) -> AnyShape:
    """Return the means along the last axis, in double precision. `numpy.mean` is slow if that axis is short."""
    return np.einsum("...c->...", values).astype(float) / values.shape[-1]


@subroutine
def middle(a: float, b: float, c: float) -> float:
    """Return the median of three."""
    return max(min(a, b), min(max(a, b), c))


def robust_sigma(values: AnyShape) -> float:
    """Return the standard deviation of zero-mean Gaussian values, unmoved by a minority of others."""
    return median(np.abs(values)) / MEDIAN_SIZE


def local_step(values: Vector) -> Vector:
    """Return, for each step in a series, the median size of the steps round it, or of all if that is more."""
    steps = np.abs(values[1:] - values[:-1])
    near = np.arange(len(steps))[:, None] + np.arange(-_NEAR, _NEAR + 1)
    local = np.partition(steps.take(near, mode="wrap"), _NEAR, axis=1)[:, _NEAR]
    return np.maximum(local, median(steps))


def abrupt(values: Vector) -> Vector:
    """Return which steps in a series are far larger than those round them, and than quantisation."""
    steps = np.abs(values[1:] - values[:-1])
    quantisation = 1e-5 * np.abs(values).max()
    found = steps > SURE / MEDIAN_SIZE * median(steps) + quantisation
    return steps > SURE / MEDIAN_SIZE * local_step(values) + quantisation if found.any() else found


def polarity(means: PerView, ends: AtEnds) -> int:
    """Return -1 if the (view) means lie below all the (side, view) ends, as a negative object's do, and else 1."""
    return -1 if median(means - ends.min(axis=0)) < 0 else 1


def ramp(value: float, low: float, high: float) -> float:
    """Return 0 up to `low` and 1 from `high` on, with a straight line between: a test that does not jump."""
    if value <= low:
        return 0.0
    return 1.0 if value >= high else (value - low) / (high - low)


def beyond_noise(size: float, sigma: float) -> float:
    """Return the lower confidence bound of a measured size: that less `SURE` standard deviations, or 0."""
    return max(abs(size) - SURE * sigma, 0.0)


def usual_density(values: AnyShape) -> float:
    """Return the value above which half of an image's mass lies."""
    ordered = np.sort(values.clip(0), axis=None)
    masses = np.cumsum(ordered, dtype=float)
    return float(ordered[np.searchsorted(masses, masses[-1] / 2)]) if masses.size else 0.0
