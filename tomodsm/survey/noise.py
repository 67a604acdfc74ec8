"""The noise of the rays. It need not be white or Gaussian, and it grows behind dense material.

The object changes smoothly with the angle, so a difference along the views cancels it and leaves the noise, with
whatever blur the detector gave that. Afterglow hides some noise from such differences; `Spectrum` allows for it.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Array, Flat, Indices, PerView, Signals, Sinogram, Vector
from tomodsm.core.padding import end_band
from tomodsm.numerics.jit import kernel
from tomodsm.survey.statistics import MEDIAN_SIZE, SURE, mean, median, quantile, ramp, robust_sigma

Windows = Array  # (window, view in it)

# Chosen, each for the reason beside it:
_FEWEST_RAYS = 24  # In one range. Their median is good to a quarter.
_LONGEST_LAG = 12  # Columns at which even that correlation has died out.
# Limits:
_LEAST_GENTLE_WINDOW, _LEAST_ZIGZAG_ORDER = 8, 6
_RANKED, _RANKED_A_VIEW = 1500, 256  # Values that give a quantile, and a view's median, well enough.
_MOST_CORRELATION = 0.95  # That of a blur of 2.2 pixels. More is the object's slope, not noise.
# Empirical:
_LEVELS = 8  # Ranges of the line integral, in each of which the noise is measured.
_USUAL = 0.8  # The share of rays that are not among the darkest.
_RAREST = 0.02  # The share of rays at either extreme that get no range of their own, as they may be zingers.


@dataclass(frozen=True, eq=False)
class ViewDifferences:
    """Sums over neighbouring views that cancel any polynomial in the angle below some order.

    The weights have unit norm, so noise keeps its size. Angles may be uneven, repeated or in any order.
    """

    views: Array  # (window, view in it)
    weights: Windows  # The same shape.
    step: float  # The typical angle from one view to the next.
    gentle_weights: Windows | None = None  # Of half the order, in the same windows.

    @classmethod
    def of(cls, angles: PerView, order: int, most: int) -> "ViewDifferences":
        """Return up to `most` windows, evenly spread over the scan. Views are alike where their `angles` are close."""
        order = min(order, len(angles) - 1)
        ranked = np.argsort(angles, kind="stable")
        first = np.linspace(0, len(angles) - order - 1, min(most, len(angles) - order)).round().astype(int)
        views = ranked[first[:, None] + np.arange(order + 1)]
        spans = np.ptp(angles[views], axis=1)
        views = views[spans <= 2 * median(spans)]  # Not those that cross a gap.
        offsets = angles[views] - angles[views].mean(axis=1, keepdims=True)
        scaled = offsets / np.maximum(np.abs(offsets).max(axis=1, keepdims=True), 1e-12)
        patterns = np.polynomial.legendre.legvander(scaled, order)  # (window, view in it, degree)
        if order >= _LEAST_ZIGZAG_ORDER:  # Every other view may be moved, as by the lag of a zigzag scan.
            patterns[..., 1:] = patterns[..., :-1].copy()
            patterns[..., 0] = (-1) ** np.arange(order + 1)
        # Each orthonormal pattern is at right angles to all those before it.
        basis = np.linalg.qr(patterns)[0].astype(np.float32)
        steep, gentle = basis[..., -1].copy(), basis[..., min(order // 2 + 1, order)].copy()
        return cls(views, steep, median(spans) / max(order, 1), gentle)

    @classmethod
    def of_triples(cls, views: Windows) -> "ViewDifferences":
        """Return the second differences within each of some evenly spaced triples."""
        return cls(views, np.tile(np.array([1, -2, 1], np.float32) / np.float32(math.sqrt(6)), (len(views), 1)), 0.0)

    @functools.cached_property
    def gentle(self) -> "ViewDifferences | None":
        """The differences of half the order, if that is high enough to cancel an object. They pass slower changes."""
        if self.gentle_weights is None or self.views.shape[1] <= _LEAST_GENTLE_WINDOW:
            return None
        return ViewDifferences(self.views, self.gentle_weights, self.step)

    @functools.cached_property
    def correlation(self) -> float:
        """That of each weight with the next. The power of noise with a correlation `a` gains `2 a` times it."""
        return mean((self.weights[:, 1:] * self.weights[:, :-1]).sum(axis=1))

    @functools.cached_property
    def distinct_views(self) -> int:
        return len(np.unique(self.views))

    @property
    def middles(self) -> Indices:
        """The view in the middle of each window."""
        return self.views[:, self.views.shape[1] // 2]

    def means_within(self, angle: float, sinogram: Sinogram) -> tuple[Sinogram, int]:
        """Return the (window, column) means of the views within an angle of each middle one, and how many those are."""
        middle = self.views.shape[1] // 2
        reach = min(int(angle / (self.step or math.inf)), self.views.shape[1] - 1 - middle)
        views = np.ascontiguousarray(self.views[:, middle - reach : middle + reach + 1])
        means = ViewDifferences(views, np.full(views.shape, 1 / views.shape[1], np.float32), self.step)
        return means(sinogram), views.shape[1]

    def __call__(self, sinogram: Sinogram) -> Sinogram:
        """Return the (window, column) differences of a (view, column) sinogram."""
        out = np.zeros((len(self.views), sinogram.shape[1]), np.float32)
        _add_views(sinogram, self.views, self.weights, out)
        return out


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of single rays. `Spectrum` has its power at each frequency."""

    levels: Vector  # Line integrals, rising.
    sigmas: Vector  # The standard deviation of the bulk of the noise at each, which zingers do not move.
    usual_level: float  # The line integral that all but the darkest rays stay below.
    quantum: float  # The smallest usual step between values: one count, if the data are counts.
    in_air: float  # The standard deviation at the detector's quieter end.
    correlation: float  # Between neighbouring columns there, as behind a scintillator.
    most_correlation: float  # That the data leave room for.

    @classmethod
    def of(cls, sinogram: Sinogram, differences: ViewDifferences) -> "Noise":
        """Measure a (view, column) sinogram, with second `differences`, of which a zinger spoils only three."""
        noise = differences(sinogram)
        views = differences.views
        some = noise[:, :: 1 + noise.shape[1] // _RANKED_A_VIEW]
        middle = some.shape[1] // 2
        noise -= np.partition(some, middle, axis=1)[:, middle, None]  # Remove the beam's changes.
        first = sinogram[views[:, 0]]
        second = sinogram[differences.middles]
        third = sinogram[views[:, -1]]
        quantum = _quantum(first, third)
        levels = np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third))  # Their median.
        ranked = np.sort(levels.ravel()[:: 1 + levels.size // _RANKED])
        low, usual, high = (float(ranked[int(share * ranked.size)]) for share in (_RAREST, _USUAL, 1 - _RAREST))
        in_air, *correlations = _at_quieter_end(noise, quantum)
        in_air = max(in_air, _along_the_ends(second))
        return cls(*_by_level(levels, low, high, noise), usual, quantum, in_air, *correlations)

    def steepest_spectrum(self, frequency: Vector) -> Vector:
        """Return the power at these cycles a pixel, for a variance of 1, behind the widest likely Gaussian blur."""
        lags = np.arange(1, _LONGEST_LAG)
        power = 1 + 2 * np.cos(2 * np.pi * np.outer(frequency, lags)) @ self.most_correlation ** (lags**2)
        return np.maximum(power, 1e-6)

    def of_band(self, columns: int) -> float:
        """Return the standard deviation of the mean of so many neighbouring rays in air."""
        lags = range(1, min(columns, _LONGEST_LAG) if self.correlation else 0)
        alike = sum((1 - lag / columns) * self.correlation ** (lag**2) for lag in lags)
        return self.in_air * math.sqrt((1 + 2 * alike) / columns)


def _by_level(levels: Sinogram, low: float, high: float, noise: Sinogram) -> tuple[Vector, Vector]:
    """Return the middle of each range of `levels` that holds enough rays, and their noise."""
    step = (high - low) / (_LEVELS - 1)
    sizes = np.empty((_LEVELS, noise.size), np.float32)
    counts = np.zeros(_LEVELS, np.intp)
    _bin_by_level(levels.ravel(), low, step or 1.0, noise.ravel(), sizes, counts)
    filled = [each for each in range(_LEVELS) if counts[each] >= _FEWEST_RAYS]
    if not filled:
        return np.array([low]), np.array([robust_sigma(noise)])
    return low + np.array(filled) * step, np.array(
        [median(sizes[each, : counts[each]]) for each in filled]
    ) / MEDIAN_SIZE


def _quantum(first: Sinogram, last: Sinogram) -> float:
    """Return the lowest tenth of the steps that are not zero, along the detector and from view to view."""
    steps = np.abs(np.concatenate([first[:, 1:] - first[:, :-1], last - first], axis=None))
    steps = steps[steps > 0]
    return quantile(steps[:: 1 + len(steps) // _RANKED], 0.1)


def _at_quieter_end(noise: Sinogram, quantum: float) -> tuple[float, float, float]:
    """Return the standard deviation, the correlation and its upper bound. An object at the ends only adds to them."""
    band, found = end_band(noise.shape[1]), []
    for end in (noise[:, :band].astype(float), noise[:, -band:].astype(float)):
        # Rare single counts are noise here, and zingers are not.
        usual = np.abs(end) <= SURE * (robust_sigma(end) + quantum)
        end *= usual
        variance = float(np.einsum("wc,wc", end, end)) / int(usual.sum())
        found.append((variance, mean(end[:, 1:] * end[:, :-1]) if band > 1 else 0.0))
    quiet = [pair for pair in found if pair[0] <= 2 * min(found)[0]]
    variance, covariance = (sum(both) / len(quiet) for both in zip(*quiet, strict=True))
    correlation = min(covariance / (variance or 1), _MOST_CORRELATION)
    error = 1 / math.sqrt(len(noise) * band)
    most = min(max(correlation, 0) + 2 * error, _MOST_CORRELATION)
    return math.sqrt(variance), correlation * ramp(correlation, 2 * error, 4 * error), most


def _along_the_ends(views: Sinogram) -> float:
    """Return a lower bound on the noise at the quieter end, which holds even if the views were smoothed together."""
    band = end_band(views.shape[1])
    if band < 8:
        return 0.0
    steps = [np.diff(end, 4) for end in (views[:, :band], views[:, -band:])]
    sigma = min(robust_sigma(each - each.mean(axis=0)) for each in steps) / math.sqrt(70)  # Without the stripes.
    return sigma * (1 - 2 / math.sqrt(steps[0].size))


@kernel
def _bin_by_level(levels: Flat, low: float, step: float, noise: Flat, sizes: Signals, counts: Vector) -> None:
    """Append the size of each ray's noise to the row of `sizes` for its level."""
    for ray in range(len(levels)):
        row = np.uintp(min(max((levels[ray] - low) / step + 0.5, 0.0), _LEVELS - 0.5))
        sizes[row, counts[row]] = abs(noise[ray])
        counts[row] += 1


@kernel
def _add_views(sinogram: Sinogram, views: Windows, weights: Windows, out: Sinogram) -> None:
    for window in range(len(views)):
        for k in range(views.shape[1]):
            view, weight, total = sinogram[views[window, k]], weights[window, k], out[window]
            for column in range(len(total)):
                total[column] += weight * view[column]
