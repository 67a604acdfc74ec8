"""Signal and noise in the views, frequency by frequency, where they cross the object."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from tomodsm.axes import Array, PerFrequency, Signals, Sinogram
from tomodsm.numerics.arrays import block_means
from tomodsm.survey.bands import Bands, shadow_windows
from tomodsm.survey.noise import Noise, ViewDifferences
from tomodsm.survey.noise_spectrum import NoiseSpectrum
from tomodsm.survey.statistics import mean, median, robust_sigma

_EDGE_SLOPE = 3  # The power of line integrals through sharp edges falls as this power of the frequency.
_QUARTILE = 0.3186  # Of the size of a standard normal value.
# Empirical, from trials on simulated samples:
NEAR_NYQUIST = 0.35  # Cycles a pixel.
_KNEES = np.array([0.03, 0.06, 0.12])  # Cycles a pixel, for features from about 12 to 3 pixels wide.
_SIGNIFICANT = 2  # Standard errors.
_DETAIL_BLOCKS, _BEYOND = 32, 0.6  # Across the detector; and the mean ray's path beyond the view, over an end's.
_LEAST_IN_VIEW = 0.3  # Of the signal, however much detail the ends show.
_LAW_SCATTER = (
    0.5  # The share by which objects depart from that law, from band to band. More makes similar slices differ.
)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The mean power of a ray through the object, in bands. White noise of variance 1 has power 1."""

    frequency: Array  # (band): cycles a pixel.
    bandwidth: PerFrequency
    edges: PerFrequency  # The signal, as far as it follows the power law of sharp edges.
    features: PerFrequency  # The rest of it.
    noise: PerFrequency  # That of independent views which would leave as much in a slice.
    width: float  # Of the mean shadow, in columns.
    excess: PerFrequency  # All the power less the noise's. Unlike `signal` it has no bias, and so may be averaged.
    error: PerFrequency  # Of that.
    total: PerFrequency
    in_view: float = 1.0  # The share of the signal that comes from within the field of view.
    hidden: float = 1.0  # These two are as in `NoiseSpectrum`.
    unconfirmed: float = 0.0

    @functools.cached_property
    def signal(self) -> PerFrequency:
        return self.edges + self.features

    @property
    def area(self) -> float:
        """That of a disc with such a shadow."""
        return np.pi / 4 * self.width**2

    @classmethod
    def over_white_noise(cls, signals: Signals, slope: float) -> "Spectrum":
        """Measure signals that have no neighbours, taking the highest frequencies for white noise."""
        bands = Bands.of(signals.shape[1])
        columns = signals.shape[1]
        total = bands.power(signals, np.tile([0.0, columns, 1], (len(signals), 1)))
        floor = total[bands.frequency > NEAR_NYQUIST].mean()
        samples = bands.bandwidth * signals.size
        noise = NoiseSpectrum(np.full_like(total, floor), np.full_like(total, np.inf), np.ones_like(total))
        return cls._of_powers(bands, total, samples, noise, columns, slope)

    @classmethod
    def of(
        cls, sinogram: Sinogram, differences: ViewDifferences, noise: Noise, shadows: Sinogram | None = None
    ) -> "Spectrum":
        """Measure a (view, column) sinogram, with `differences` of a high order: little of the object is in those.

        Another sinogram may show where the object's `shadows` are.
        """
        views = sinogram[differences.middles]
        windows, width = shadow_windows(sinogram if shadows is None else shadows, differences, noise)
        bands = Bands.of(sinogram.shape[1])
        total = bands.power(views, windows)
        stripes = np.minimum(_stripes(views), total / 2)  # They are no detail to be kept.
        of_noise = NoiseSpectrum.of(sinogram, differences, noise, windows, width)
        samples = bands.bandwidth * width * len(views)  # Independent values, whose root gives the standard error.
        # All views have the same stripes, so their power in a band is as unsure as that of one view.
        unsure = stripes / np.sqrt(bands.bandwidth * width) + stripes / 2
        spectrum = cls._of_powers(bands, total - stripes, samples, of_noise, width, _EDGE_SLOPE, unsure)
        in_a_slice = of_noise.power * of_noise.build_up
        in_view = _share_in_view(views, bands.frequency, of_noise.power)
        spectrum = replace(spectrum, hidden=of_noise.hidden, unconfirmed=of_noise.unconfirmed)
        return replace(spectrum, noise=in_a_slice, in_view=in_view)

    @classmethod
    def _of_powers(
        cls,
        bands: Bands,
        total: PerFrequency,
        samples: PerFrequency,
        noise: NoiseSpectrum,
        width: float,
        slope: float,
        unsure: PerFrequency | float = 0.0,
    ) -> "Spectrum":
        excess = total - noise.power
        error = np.sqrt(total**2 / samples + noise.power**2 / noise.samples + unsure**2)
        # Where bands have few samples, the noise may by chance be measured far too low in one of them.
        most_noise = maximum_filter1d(noise.power, 5) * (1 + 3 * np.sqrt(1 / samples + 1 / noise.samples))
        surely = np.maximum(total - most_noise - 3 * unsure, excess - 3 * error)
        edges = _signal(bands.frequency, excess, error, surely, slope)
        features = _small_features(bands.frequency, excess - edges, error, noise.power, slope)
        return cls(bands.frequency, bands.bandwidth, edges, features, noise.power, width, excess, error, total)


def pooled(spectra: Sequence[Spectrum]) -> list[Spectrum]:
    """Return the spectra of one volume's slices. Small features that no slice shows alone may show in all together."""
    if len(spectra) < 2:
        return list(spectra)
    shares = np.array([each.width for each in spectra]) / sum(each.width for each in spectra)
    rest = shares @ [each.excess - each.edges for each in spectra]
    error = np.sqrt(shares**2 @ np.square([each.error for each in spectra]))
    features = _small_features(
        spectra[0].frequency, rest, error, shares @ [each.noise for each in spectra], _EDGE_SLOPE
    )
    return [replace(each, features=features) for each in spectra]


def _stripes(views: Sinogram) -> float:
    """Return the variance from column to column that all (view, column) views share, and that no few edges explain."""
    if views.shape[1] < 16:
        return 0.0
    steps = np.diff(views, 4) / np.float32(math.sqrt(70))
    by_chance = 2 * robust_sigma(steps[:: 1 + len(views) // 16]) ** 2 / len(views)
    # The object's own rings raise many columns, so the lower quartile speaks for the stripes.
    sigma = float(np.quantile(np.abs(steps.mean(axis=0)), 0.25)) / _QUARTILE
    return max(sigma**2 - by_chance, 0)


def _share_in_view(views: Sinogram, frequency: PerFrequency, noise_power: PerFrequency) -> float:
    """Detail at the detector's ends lies beyond the view, and every ray crosses some of that."""
    size = max(views.shape[1] // _DETAIL_BLOCKS, 2)
    if views.shape[1] < 8 * size:
        return 1.0
    noise = median(noise_power[frequency <= 0.5 / size])  # Blurred noise is far stronger at the blocks' scale.
    blocks = block_means(views, 1, size)  # (view, block)
    detail = np.diff(blocks, 2)
    power = np.square(np.abs(detail - detail.mean(axis=0)).mean(axis=0)) * np.pi / 2 - 6 * noise / size
    # An outline that lies just within the detector has detail too, but leaves the outermost block still.
    outermost = 6 * (blocks[:, [0, -1]].var(axis=0).min() - noise / size)
    at_ends = min(power[0], power[-1], outermost) - 6 * noise / size * 2 / math.sqrt(len(views))  # Less its error.
    return max(1 - _BEYOND * at_ends / mean(power), _LEAST_IN_VIEW) if at_ends > 0 and mean(power) > 0 else 1.0


def _signal(
    frequency: PerFrequency, excess: PerFrequency, error: PerFrequency, surely: PerFrequency, slope: float
) -> PerFrequency:
    """Return the signal's power, from each band's `excess` over the noise and the standard `error` of that.

    Where the noise dominates, even a little of it mistaken for signal would outweigh all the rest. So each band
    is weighed against what the one below predicts, by the power law of sharp edges. What is `surely` signal overrides
    the law: a grating's peak, or the power that returns after a round body's null.
    """
    signal = [max(float(excess[0]), float(error[0]))]
    falls = (frequency[1:] / frequency[:-1]) ** -slope
    for fall, measured, sigma, least in np.column_stack([falls, excess[1:], error[1:], surely[1:]]).tolist():
        predicted = signal[-1] * fall
        scatter = _LAW_SCATTER * predicted
        weight = (scatter / math.hypot(scatter, sigma)) ** 2 if sigma else 1.0
        signal.append(max(predicted + weight * (measured - predicted), least, 0))
    return np.array(signal, float)


def _small_features(
    frequency: PerFrequency, rest: PerFrequency, error: PerFrequency, noise: PerFrequency, slope: float
) -> PerFrequency:
    """Return the power of small features, as far as it is significant in the `rest` that the law left.

    The law holds only above the frequency of a feature's size, and below it the power is flat. In a film with particles
    and few counts no one band stands out, and the law, started from the lowest, would predict nothing.
    """
    # Features leave the highest frequencies empty. What is left there is noise that was measured too low.
    is_high = frequency > NEAR_NYQUIST
    rest = rest - noise * max(rest[is_high].sum() / (noise[is_high].sum() + 1e-300), 0)
    shapes = (1 + (frequency / _KNEES[:, None]) ** 2) ** (-slope / 2)  # (knee, band)
    error = error + 1e-6 * error.max() + 1e-300
    scaled = shapes * (error.min() / error)
    sizes = np.sqrt(np.einsum("kb,kb->k", scaled, scaled))
    scores = scaled @ (rest / error) / sizes  # Each shape's least-squares amplitude, over its standard error.
    best = int(scores.argmax())
    # The non-negative garrote rises from zero without a jump, so similar slices get similar probes.
    shrunk = scores[best] - _SIGNIFICANT**2 / scores[best] if scores[best] > _SIGNIFICANT else 0
    return shapes[best] * shrunk * error.min() / sizes[best]
