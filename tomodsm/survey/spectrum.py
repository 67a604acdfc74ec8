"""Signal and noise in the views, frequency by frequency, where they cross the object."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tomodsm import fitted
from tomodsm.axes import Array, PerFrequency, Signals, Sinogram
from tomodsm.numerics import fft
from tomodsm.numerics.arrays import block_means
from tomodsm.numerics.jit import kernel
from tomodsm.survey.noise import Noise, ViewDifferences
from tomodsm.survey.statistics import mean, mean_along, ramp

Tapers = Array  # (view, 3): a first and a last column, and the length over which the weight rises from each.

_EDGE_SLOPE = 3  # The power of line integrals through sharp edges falls as this power of the frequency.
_CANCELLED = 0.15  # Cycles a view, below which eighth differences leave under 1e-4 of a detail's power.
_INDEPENDENT = 0.28  # Eighth differences overlap, so each view adds only this share of an independent one.
# Empirical, from trials on simulated samples:
NEAR_NYQUIST = 0.35  # Cycles a pixel.
_KNEES = np.array([0.03, 0.06, 0.12])  # Cycles a pixel, for features from about 12 to 3 pixels wide.
_SIGNIFICANT, _OUTLYING = 2, 2.5  # Standard errors.
_MOST_HIDDEN = 0.9  # As by an afterglow of a half. Bands with the object in them mostly had more.
_SURE_AFTERGLOW = 3, 5  # Standard errors, from none to all. A faint signal under smooth noise gave up to 3.
_HIGHEST_BANDS = 3  # A quarter of the frequencies.
_DETAIL_BLOCKS, _BEYOND = 64, 0.6  # Across the detector; and the mean ray's path beyond the view, over an end's.
_BANDS = 24  # Narrow at low frequencies, where the signal changes fastest.
_BLOCKS = 32  # Across the detector, in which a shadow is looked for.
_SHADOW = 0.1  # Of a view's peak: where its shadow is taken to begin.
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
        bands = _Bands.of(signals.shape[1])
        columns = signals.shape[1]
        total = bands.power(signals, np.tile([0.0, columns, 1], (len(signals), 1)))
        floor = total[bands.frequency > NEAR_NYQUIST].mean()
        error = total / np.sqrt(bands.bandwidth * signals.size)
        return cls._of_powers(bands, total, np.full_like(total, floor), error, columns, slope)

    @classmethod
    def of(
        cls, sinogram: Sinogram, differences: ViewDifferences, noise: Noise, shadows: Sinogram | None = None
    ) -> "Spectrum":
        """Measure a (view, column) sinogram, with `differences` of a high order: little of the object is in those.

        Another sinogram may show where the object's `shadows` are.
        """
        views = sinogram[differences.middles]
        windows, width = _windows(views if shadows is None else shadows[differences.middles], noise)
        bands = _Bands.of(sinogram.shape[1])
        total = bands.power(views, windows)
        of_differences = bands.power(differences(sinogram), windows)
        # Independent values in each band, whose root gives the standard error of its power.
        samples = bands.bandwidth * width * len(views)
        noise_samples = bands.bandwidth * width * min(len(views), _INDEPENDENT * differences.distinct_views)
        cycles_a_view = bands.frequency * differences.step * sinogram.shape[1] / 2  # Of the fastest detail.
        clean = int(np.count_nonzero(cycles_a_view < _CANCELLED))
        afterglow = 0.0
        if gentle := differences.gentle:
            hidden = _hidden_by_afterglow(of_differences, bands.power(gentle(sinogram), windows), noise_samples)
            afterglow = hidden / (2 * (gentle.correlation - differences.correlation))
            of_differences *= math.exp(-2 * afterglow * differences.correlation)
        noise_power, noise_samples = _without_detail(of_differences, noise_samples, clean)
        error = np.sqrt(total**2 / samples + noise_power**2 / noise_samples)
        spectrum = cls._of_powers(bands, total, noise_power, error, width, _EDGE_SLOPE)
        # Correlated noise adds up in a slice, as far as a voxel's ray stays in phase from one view to the next.
        in_phase = np.exp(-((np.pi * bands.frequency * differences.step * width) ** 2) / 8)
        noise_power = noise_power * (1 + 2 * afterglow / (1 - afterglow) * in_phase)
        return replace(spectrum, noise=noise_power, in_view=_share_in_view(views, float(noise_power.max())))

    @classmethod
    def _of_powers(
        cls, bands: "_Bands", total: PerFrequency, noise: PerFrequency, error: PerFrequency, width: float, slope: float
    ) -> "Spectrum":
        excess = total - noise
        edges = _signal(bands.frequency, excess, error, slope)
        features = _small_features(bands.frequency, excess - edges, error, slope)
        return cls(bands.frequency, bands.bandwidth, edges, features, noise, width, excess, error, total)


def pooled(spectra: Sequence[Spectrum]) -> list[Spectrum]:
    """Return the spectra of one volume's slices. Small features that no slice shows alone may show in all together."""
    if len(spectra) < 2:
        return list(spectra)
    shares = np.array([each.width for each in spectra]) / sum(each.width for each in spectra)
    rest = shares @ [each.excess - each.edges for each in spectra]
    error = np.sqrt(shares**2 @ np.square([each.error for each in spectra]))
    features = _small_features(spectra[0].frequency, rest, error, _EDGE_SLOPE)
    return [replace(each, features=features) for each in spectra]


@dataclass(frozen=True, eq=False)
class _Bands:
    length: int  # Of the FFT.
    starts: Array  # (band): its first frequency, counted from the lowest above zero.
    frequency: PerFrequency
    bandwidth: PerFrequency
    gains: PerFrequency  # The power that steps between columns pass, summed over each band.

    @staticmethod
    @functools.lru_cache(maxsize=8)
    def of(columns: int) -> "_Bands":
        length = fft.fast_length(max(columns, 16))
        edges = np.unique(np.round(np.linspace(0, 1, _BANDS + 1) ** 2 * (length // 2)).astype(int))
        gains = np.add.reduceat((2 * np.sin(np.pi * np.arange(1, length // 2 + 1) / length)) ** 2, edges[:-1])
        return _Bands(length, edges[:-1], (edges[:-1] + edges[1:] + 1) / 2 / length, np.diff(edges) / length, gains)

    def power(self, views: Sinogram, windows: Tapers) -> PerFrequency:
        """Return the mean power in each band of the (view, column) views under (view, 3) `_windows`."""
        # Steps between columns have a nearly flat spectrum, so the strong low frequencies do not leak.
        steps = np.empty((len(views), views.shape[1] - 1), np.float32)
        energy = _windowed_steps(np.ascontiguousarray(views, np.float32), windows, steps)
        unit = float(max(steps.max(), -steps.min())) or 1.0  # Squares would overflow single precision.
        lines = np.empty((len(views), self.length + 2), np.float32)  # Real and imaginary parts.
        fft.rfft(steps, self.length, lines, gains=np.full(steps.shape[1], min(1 / unit, 1e38), np.float32))
        squares = np.einsum("vf,vf->f", lines, lines).astype(float)
        return np.add.reduceat(squares[2:], 2 * self.starts) * (unit**2 / energy) / self.gains


@kernel
def _windowed_steps(views: Sinogram, windows: Tapers, steps: Sinogram) -> float:
    """Write the steps between columns, times their windows, and return the windows' sum of squares."""
    energy = 0.0
    zero = np.float32(0)
    one = np.float32(1)
    for view in range(len(views)):
        left = np.float32(windows[view, 0])
        right = np.float32(windows[view, 1])
        rate = np.float32(1 / windows[view, 2])
        before, after, out, total = views[view], views[view, 1:], steps[view], zero
        for column in range(len(out)):
            at = np.float32(np.int32(column + 1))
            risen = min(max(min(at - left, right - at) * rate, zero), one)
            window = risen * (np.float32(1.5) - np.float32(0.5) * risen * risen)  # Nearly a quarter of a sine.
            out[column] = (after[column] - before[column]) * window
            total += window * window
        energy += float(total)
    return energy


def _windows(views: Sinogram, noise: Noise) -> tuple[Tapers, float]:
    """Return a window on each view's shadow, as (view, 3), and the mean width of the shadows.

    It is zero beyond a first and a last column, and rises over a length from each. The object's outline would
    otherwise dominate the spectrum, and it is the inside that matters.
    """
    columns = views.shape[1]
    block = max(columns // _BLOCKS, 1)
    means = np.abs(mean_along(views[:, : columns // block * block].reshape(len(views), -1, block)))
    inside = means > np.maximum(_SHADOW * means.max(axis=1, keepdims=True), 3 * noise.of_band(block))
    first = block * inside.argmax(axis=1)
    stop = columns - block * inside[:, ::-1].argmax(axis=1)
    margin = block + 1  # The edge may lie anywhere in the next block.
    left = np.maximum(first - margin, 0)
    right = np.minimum(stop + margin, columns)
    return np.column_stack([left, right, fitted.WINDOW_RISE * (right - left)]), mean(stop - first)


def _share_in_view(views: Sinogram, noise: float) -> float:
    """Detail at the detector's ends lies beyond the view, and every ray crosses some of that. `noise` is a variance."""
    size = max(views.shape[1] // _DETAIL_BLOCKS, 2)
    if views.shape[1] < 8 * size:
        return 1.0
    detail = np.diff(block_means(views, 1, size), 2)
    power = np.square(np.abs(detail - detail.mean(axis=0)).mean(axis=0)) * np.pi / 2 - 6 * noise / size
    at_ends = min(power[0], power[-1]) - 6 * noise / size  # Less the noise once more, to be sure of it.
    return 1 - _BEYOND * min(at_ends / mean(power), 1) if at_ends > 0 and mean(power) > 0 else 1.0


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
    return found * ramp(found / error, *_SURE_AFTERGLOW)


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


def _signal(frequency: PerFrequency, excess: PerFrequency, error: PerFrequency, slope: float) -> PerFrequency:
    """Return the signal's power, from each band's `excess` over the noise and the standard `error` of that.

    Where the noise dominates, even a little of it mistaken for signal would outweigh all the rest. So each band
    is weighed against what the one below predicts, by the power law of sharp edges.
    """
    signal = [max(float(excess[0]), 0)]
    falls = (frequency[1:] / frequency[:-1]) ** -slope
    for fall, measured, sigma in zip(falls.tolist(), excess[1:].tolist(), error[1:].tolist(), strict=True):
        predicted = signal[-1] * fall
        scatter = _LAW_SCATTER * predicted
        weight = (scatter / math.hypot(scatter, sigma)) ** 2 if sigma else 1.0
        # A peak three standard errors above the noise, as from a grating, overrides the law.
        signal.append(max(predicted + weight * (measured - predicted), measured - 3 * sigma, 0))
    return np.array(signal, float)


def _small_features(frequency: PerFrequency, rest: PerFrequency, error: PerFrequency, slope: float) -> PerFrequency:
    """Return the power of small features, as far as it is significant in the `rest` that the law left.

    The law holds only above the frequency of a feature's size, and below it the power is flat. In a film with particles
    and few counts no one band stands out, and the law, started from the lowest, would predict nothing.
    """
    shapes = (1 + (frequency / _KNEES[:, None]) ** 2) ** (-slope / 2)  # (knee, band)
    error = error + 1e-6 * error.max() + 1e-300
    scaled = shapes * (error.min() / error)
    sizes = np.sqrt(np.einsum("kb,kb->k", scaled, scaled))
    scores = scaled @ (rest / error) / sizes  # Each shape's least-squares amplitude, over its standard error.
    best = int(scores.argmax())
    # The non-negative garrote rises from zero without a jump, so similar slices get similar probes.
    shrunk = scores[best] - _SIGNIFICANT**2 / scores[best] if scores[best] > _SIGNIFICANT else 0
    return shapes[best] * shrunk * error.min() / sizes[best]
