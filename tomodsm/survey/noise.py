"""Noise as it is: neither white nor Gaussian, and greater behind dense material.

Only one thing is assumed, that noise is independent from view to view. The object changes smoothly with the angle,
so a difference along the views cancels it and leaves the noise, with whatever blur the detector gave that.
"""

from dataclasses import dataclass

import numpy as np

from tomodsm.core.padding import end_band
from tomodsm.numerics.arrays import Array
from tomodsm.numerics.jit import kernel
from tomodsm.survey.statistics import SURE, median, ramp, robust_sigma

_LEVELS = 8  # Ranges of the line integral, in each of which the noise is measured.
_FEWEST_RAYS = 24  # In one range. Their median is good to a quarter.
_USUAL = 0.8  # The share of rays that are not among the darkest.
_RAREST = 0.02  # The share of rays at either extreme that get no range of their own, as they may be zingers.
_MOST_CORRELATION = 0.95  # That of a blur of 2.2 pixels. More is the object's slope, not noise.
_LONGEST_LAG = 12  # Columns at which even that correlation has died out.


@dataclass(frozen=True, eq=False)
class ViewDifferences:
    """Sums over neighbouring views that cancel any polynomial in the angle below some order.

    The weights have unit norm, so noise keeps its size. Angles may be uneven, repeated or in any order.
    """

    views: Array  # (window, view in it)
    weights: Array  # The same shape.
    step: float  # The typical angle from one view to the next.

    @classmethod
    def of(cls, angles: Array, order: int, most: int) -> "ViewDifferences":
        """Return up to `most` windows, evenly spread over the scan."""
        order = min(order, len(angles) - 1)
        folded = angles % (2 * np.pi)
        ranked = np.argsort(folded, kind="stable")
        first = np.linspace(0, len(angles) - order - 1, min(most, len(angles) - order)).round().astype(int)
        views = ranked[first[:, None] + np.arange(order + 1)]
        spans = np.ptp(folded[views], axis=1)
        views = views[spans <= 2 * median(spans)]  # Not those that cross a gap.
        offsets = folded[views] - folded[views].mean(axis=1, keepdims=True)
        scaled = offsets / np.maximum(np.abs(offsets).max(axis=1, keepdims=True), 1e-12)
        polynomials = np.polynomial.legendre.legvander(scaled, order)
        # The last orthonormal polynomial is at right angles to all those of lower degree.
        weights = np.linalg.qr(polynomials)[0][:, :, -1]
        return cls(views, np.ascontiguousarray(weights, np.float32), median(spans) / max(order, 1))

    @property
    def middles(self) -> Array:
        """The view in the middle of each window."""
        return self.views[:, self.views.shape[1] // 2]

    def __call__(self, sinogram: Array) -> Array:
        """Return the (window, column) differences of a (view, column) sinogram."""
        out = np.zeros((len(self.views), sinogram.shape[1]), np.float32)
        _add_views(sinogram, self.views, self.weights, out)
        return out


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of single rays. `Spectrum` has its power at each frequency."""

    levels: Array  # Line integrals, rising.
    sigmas: Array  # The standard deviation of the bulk of the noise at each, which zingers do not move.
    usual_level: float  # The line integral that all but the darkest rays stay below.
    quantum: float  # The smallest usual step between values: one count, if the data are counts.
    in_air: float  # The standard deviation at the detector's quieter end.
    correlation: float  # Between neighbouring columns there, as behind a scintillator.

    @classmethod
    def of(cls, sinogram: Array, differences: ViewDifferences) -> "Noise":
        """Measure a (view, column) sinogram, with second `differences`: few of those hold a zinger."""
        noise = differences(sinogram)
        middle = noise.shape[1] // 2
        noise -= np.partition(noise, middle, axis=1)[:, middle, None]  # What a whole view shares is the beam's.
        views = sinogram[differences.views]  # (window, view in it, column)
        quantum = _quantum(views)
        levels = _middle_value(views)
        usual = float(np.partition(levels.ravel(), int(_USUAL * levels.size))[int(_USUAL * levels.size)])
        return cls(*_by_level(levels, noise), usual, quantum, *_at_quieter_end(noise, quantum))

    def of_band(self, columns: int) -> float:
        """Return the standard deviation of the mean of so many neighbouring rays in air."""
        lags = np.arange(1, columns)
        alike = (1 - lags / columns) @ self._correlations(lags)
        return self.in_air * float(np.sqrt((1 + 2 * alike) / columns))

    def shape(self, frequency: Array) -> Array:
        """Return the power in air at cycles a pixel, over that of white noise of the same size."""
        lags = np.arange(1, _LONGEST_LAG)
        return 1 + 2 * np.cos(2 * np.pi * np.outer(frequency, lags)) @ self._correlations(lags)

    def _correlations(self, lags: Array) -> Array:
        return self.correlation ** (lags**2)  # As a Gaussian blur gives.


def _middle_value(views: Array) -> Array:
    first, second, third = views[:, 0], views[:, views.shape[1] // 2], views[:, -1]
    return np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third))


def _by_level(levels: Array, noise: Array) -> tuple[Array, Array]:
    """Return the middle of each range of `levels` that holds enough rays, and their noise."""
    ends = int(_RAREST * levels.size), int((1 - _RAREST) * levels.size)
    low, high = np.partition(levels.ravel(), ends)[list(ends)].tolist()
    span = high - low
    ranges = np.clip((levels - low) / (span or 1) * (_LEVELS - 1), 0, _LEVELS - 1).round().astype(np.int8)
    filled = np.flatnonzero(np.bincount(ranges.ravel()) >= _FEWEST_RAYS)
    if not len(filled):
        return np.array([low]), np.array([robust_sigma(noise)])
    return low + filled * span / (_LEVELS - 1), np.array([robust_sigma(noise[ranges == each]) for each in filled])


def _quantum(views: Array) -> float:
    """Return the lowest tenth of the steps that are not zero, along the detector and from view to view."""
    steps = np.abs(np.concatenate([np.diff(views[:, 0]).ravel(), (views[:, -1] - views[:, 0]).ravel()]))
    steps = steps[steps > 0]
    return float(np.partition(steps, len(steps) // 10)[len(steps) // 10]) if len(steps) else 0.0


def _at_quieter_end(noise: Array, quantum: float) -> tuple[float, float]:
    """Return the standard deviation and the correlation. The object, where it reaches an end, only adds to both."""
    band, found = end_band(noise.shape[1]), []
    for end in (noise[:, :band], noise[:, -band:]):
        # Rare single counts are noise here, and zingers are not.
        usual = np.abs(end) <= SURE * (robust_sigma(end) + quantum)
        end = np.where(usual, end, 0).astype(float)
        variance = float((end**2).sum() / usual.sum())
        covariance = float((end[:, 1:] * end[:, :-1]).mean()) if band > 1 else 0.0
        found.append((variance, covariance))
    quietest = min(found)[0]
    variance, covariance = np.mean([pair for pair in found if pair[0] <= 2 * quietest], axis=0)
    correlation, error = min(covariance / (variance or 1), _MOST_CORRELATION), 1 / np.sqrt(len(noise) * band)
    return float(np.sqrt(variance)), float(correlation * ramp(correlation, 2 * error, 4 * error))


@kernel
def _add_views(sinogram: Array, views: Array, weights: Array, out: Array) -> None:
    for window in range(len(views)):
        for k in range(views.shape[1]):
            view, weight, total = sinogram[views[window, k]], weights[window, k], out[window]
            for column in range(len(total)):
                total[column] += weight * view[column]
