"""The noise's power at each frequency. Differences between views show it, but can mislead in two ways.

If neighbouring views share their noise, the differences show too little. If views are few, they also show the object.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from tomodsm.axes import PerFrequency, Sinogram
from tomodsm.survey.bands import Bands, Tapers
from tomodsm.survey.noise import Noise, ViewDifferences
from tomodsm.survey.statistics import mean, ramp, robust_sigma

# Chosen, each for the reason beside it:
_CANCELLED = 0.12  # Cycles a view, below which the differences leave under 1e-3 of a detail's power.
_INDEPENDENT = 0.28  # The differences overlap, so each view adds only this share of an independent one.
_SLOWEST_FALL = 2.5  # Of a signal's power over the noise's, from a quarter of a cycle a pixel to the highest.
_RATIO_ERROR = 5  # Of the logarithm of a ratio of two robust variances, times the root of the number of rays.
_CHANCE = 1e-3  # That one band's power is taken too low. There are two dozen.
_ENOUGH_SAMPLES = 15, 60  # They give a power to a quarter, and to an eighth.
_DARKEST = 5  # A usual ray's noise over the air's, if the sample lets through as little as 4% of the photons.
_MOST_SHARED = 0.5  # The correlation of afterglow that adds up in a slice as that of interpolated views does.
# Empirical, from trials on simulated samples:
_MEAN_OVER_MEDIAN = 1.5  # The mean variance in a shadow over the median ray's, since dark rays are noisier.
_OUTLYING = 2.5  # Standard errors.
_MOST_HIDDEN = 0.9  # As by an afterglow of a half. Bands with the object in them mostly had more.
_SURELY_SHARED = 3, 5  # Standard errors, from none to all. A faint signal under smooth noise gave up to 3.
_LEVELS_OFF = 1, 2.5  # The same. To miss shared noise costs far more than to see a little too much.
_BEYOND_AFTERGLOW = 1.5  # Two estimates of one afterglow agreed within this factor.
_HIGHEST_BANDS = 3  # A quarter of the frequencies.


class NoiseSpectrum(NamedTuple):
    power: PerFrequency  # In one view.
    samples: PerFrequency  # The independent values that this rests on.
    build_up: PerFrequency  # What a slice gets of it, over what it would get of independent views.
    hidden: float = 1.0  # The power over what differences between neighbouring views show of it.
    unconfirmed: float = 0.0  # From 0 to 1, as views are so few that the power is only an upper bound.

    @classmethod
    def of(
        cls, sinogram: Sinogram, differences: ViewDifferences, noise: Noise, windows: Tapers, width: float
    ) -> "NoiseSpectrum":
        """Measure a (view, column) sinogram under `windows` on its shadows, whose mean `width` is in columns."""
        columns = sinogram.shape[1]
        bands, steep = Bands.of(columns), differences(sinogram)
        power = bands.power(steep, windows)
        samples = bands.bandwidth * width * min(len(steep), _INDEPENDENT * differences.distinct_views)

        # The logarithm of the whole noise over what is shown. Zingers and wires in the differences are not hidden.
        views = sinogram[differences.middles]
        if hidden := _hidden_at_the_top(sinogram, steep, differences):
            shown = 2 * (power * _bend_gains(bands)) @ bands.bandwidth
            hidden = min(hidden, math.log(max(_roughness(views, windows) / shown, 1)))
        if gentle := differences.gentle:
            ratio = _hidden_by_afterglow(power, bands.power(gentle(sinogram), windows), samples)
            share = min(ratio / (2 * (gentle.correlation - differences.correlation)), _MOST_SHARED)
            by_afterglow = math.log((1 - 2 * share * differences.correlation + share**2) / (1 - share**2))
            if hidden < _BEYOND_AFTERGLOW * by_afterglow:  # It is the more precise, but sees only a mild sharing.
                hidden = by_afterglow
        power *= math.exp(hidden)

        cycles_a_view = bands.frequency * differences.step * columns / 2  # Of the fastest detail.
        clean = int(np.count_nonzero(cycles_a_view < _CANCELLED))
        continued, basis = _without_detail(power, samples, clean)
        if unconfirmed := 1 - ramp(samples[:clean].sum(), *_ENOUGH_SAMPLES):
            ceiling = _ceiling(views, windows, noise, power, samples)
            continued *= np.minimum(ceiling / (continued + 1e-300), 1) ** unconfirmed

        # Shared noise adds up in a slice, as far as a voxel's ray stays in phase from one view to the next.
        shared = min(_afterglow(math.exp(hidden), differences.correlation), _MOST_SHARED)
        in_phase = np.exp(-((np.pi * bands.frequency * differences.step * width) ** 2) / 8)
        return cls(continued, basis, 1 + 2 * shared / (1 - shared) * in_phase, math.exp(hidden), unconfirmed)


def _hidden_at_the_top(sinogram: Sinogram, steep: Sinogram, differences: ViewDifferences) -> float:
    """Return the logarithm of the noise's power over that of the `steep` differences, from the finest detail.

    Smoothing or interpolating the views hides the same share of the noise at every frequency. So the views' power, over
    that of their differences, levels off above 1, where an object's would go on falling. Medians leave wires out of it.
    """
    if sinogram.shape[1] < 16 or differences.views.shape[1] < 4:
        return 0.0
    views = sinogram[differences.middles]
    middle_noise, top_noise = _fine_powers(steep)
    if not (middle_noise and top_noise):
        return 0.0
    error = _RATIO_ERROR / math.sqrt(steep.shape[1] * min(len(steep), differences.distinct_views / 2))
    middle, top = _fine_powers(views)
    signal = max(middle / middle_noise - top / top_noise, 0) / (_SLOWEST_FALL - 1)
    if (level := top / top_noise - signal) <= 1:
        return 0.0
    # Stripes level off too, but are the same in views that lie far apart.
    far_apart = (sinogram[differences.views[:, 0]] - sinogram[differences.views[:, -1]]) / np.float32(math.sqrt(2))
    hidden = math.log(max(min(level, _fine_powers(far_apart)[1] / top_noise), 1))
    return hidden * ramp(hidden / error, *_LEVELS_OFF)


def _fine_powers(views: Sinogram) -> tuple[float, float]:
    """Return the robust variances of (view, column) views at about a quarter, and about half, of a cycle a pixel."""
    middle = views[:, :-8] - 4 * views[:, 2:-6] + 6 * views[:, 4:-4] - 4 * views[:, 6:-2] + views[:, 8:]
    return robust_sigma(middle) ** 2, robust_sigma(np.diff(views, 4)) ** 2


def _hidden_by_afterglow(steep: PerFrequency, gentle: PerFrequency, samples: PerFrequency) -> float:
    """Return the logarithm of the gentle differences' power over the steep ones', in the bands that hold no object.

    Afterglow raises that alike in all bands. The object raises it far more, but only in the few bands where its
    detail moves by about a cycle from view to view. So the median band is free of the object.
    """
    ratios = np.log((gentle + 1e-300) / (steep + 1e-300))
    weights = samples / 2 * (np.abs(ratios) < _MOST_HIDDEN)  # One over each ratio's variance.
    if not weights.any():
        return 0.0
    order = np.argsort(ratios)
    median = ratios[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
    weights *= np.abs(ratios - median) * np.sqrt(weights) < _OUTLYING
    found, error = float(weights @ ratios / weights.sum()), 1 / math.sqrt(weights.sum())
    return found * ramp(found / error, *_SURELY_SHARED)


def _without_detail(power: PerFrequency, samples: PerFrequency, clean: int) -> tuple[PerFrequency, PerFrequency]:
    """Return the noise's power and the samples that it rests on, from those of the view differences.

    The first `clean` bands hold noise alone. In higher ones, detail may move too far between views to cancel. Blur
    only lowers the high frequencies, so a rise is such detail, and the noise is continued from the lower ones. But
    what is left at the highest frequencies counts as noise in any case: it harms a slice whichever it is.
    """
    noise, basis = power.tolist(), samples.tolist()
    level, pooled = noise[0], basis[0]  # The mean over the latest bands that agree.
    for band in range(1, len(noise)):
        tolerance = math.exp(3 * math.sqrt(1 / pooled + 1 / basis[band]))  # Three standard errors.
        if band >= clean and noise[band] > level * tolerance:
            noise[band], basis[band] = level, pooled
            continue
        if not level / tolerance <= noise[band] <= level * tolerance:
            pooled = 0.0
        level = (level * pooled + noise[band] * basis[band]) / (pooled + basis[band])
        pooled += basis[band]
    return np.maximum(noise, np.minimum(power, mean(power[-_HIGHEST_BANDS:]))), np.array(basis)


def _ceiling(views: Sinogram, windows: Tapers, noise: Noise, power: PerFrequency, samples: PerFrequency) -> float:
    """Return the most noise that the differences' `power`, and the roughness of the views themselves, leave room for.

    With a dozen views the object does not cancel even at the lowest frequencies, and only the highest show the noise.
    The air shows how the detector has blurred it.
    """
    bands = Bands.of(views.shape[1])
    shape = noise.steepest_spectrum(bands.frequency)
    least_share = gammaincinv(samples, _CHANCE) / samples  # Of a band's true power, that chance may leave.
    by_bands = (power / np.maximum(least_share * shape, 1e-30)).min()

    by_roughness = _roughness(views, windows) / (2 * (shape * _bend_gains(bands)) @ bands.bandwidth)
    by_air = (_DARKEST * noise.in_air) ** 2
    return float(shape[0]) * min(by_bands, by_roughness or by_bands, by_air or by_bands)


def _roughness(views: Sinogram, windows: Tapers) -> float:
    """Return the most variance that noise gives second differences within the shadows. The median leaves out edges."""
    columns = np.arange(1, views.shape[1] - 1)
    first, last, rise = windows.T[..., None]
    bends = np.diff(views, 2)[(first + rise <= columns) & (columns < last - rise)]
    return _MEAN_OVER_MEDIAN * robust_sigma(bends) ** 2


def _bend_gains(bands: Bands) -> PerFrequency:
    """Return the power that second differences along the detector pass."""
    return (2 * np.sin(np.pi * bands.frequency)) ** 4


def _afterglow(factor: float, correlation: float) -> float:
    """Return the afterglow that lowers the power of differences, whose weights have a `correlation`, by a factor."""
    return (correlation + math.sqrt(correlation**2 + factor**2 - 1)) / (1 + factor) if factor > 1 else 0.0
