"""Signal and noise in the views, frequency by frequency, where they cross the object."""

from dataclasses import dataclass

import numpy as np

from tomodsm import fitted
from tomodsm.numerics import fft
from tomodsm.numerics.arrays import Array
from tomodsm.survey.noise import Noise, ViewDifferences

NEAR_NYQUIST = 0.35  # Cycles a pixel.
_BANDS = 24  # Narrow at low frequencies, where the signal changes fastest.
_BLOCKS = 32  # Across the detector, in which a shadow is looked for.
_SHADOW = 0.1  # Of a view's depth: where its shadow is taken to begin.
_EDGE_SLOPE = 3  # The power of line integrals through sharp edges falls as this power of the frequency.
_LAW_DOUBT = 0.5  # The share by which objects depart from that law, from band to band. More makes like slices differ.
_CANCELLED = 0.15  # Cycles a view, below which eighth differences leave under 1e-4 of a detail's power.
_INDEPENDENT = 0.28  # Eighth differences overlap, so each view adds only this share of an independent one.


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The mean power of a ray through the object, in bands. White noise of variance 1 has power 1."""

    frequency: Array  # (band): cycles a pixel.
    bandwidth: Array
    signal: Array
    noise: Array
    width: float  # Of the mean shadow, in columns.

    @property
    def area(self) -> float:
        """That of a disc with such a shadow."""
        return np.pi / 4 * self.width**2

    @classmethod
    def over_white_noise(cls, rows: Array, slope: float) -> "Spectrum":
        """Measure (row, column) data that have no neighbours, taking the highest frequencies for white noise."""
        bands, columns = _Bands.of(rows.shape[1]), rows.shape[1]
        total = bands.power(rows, np.ones((len(rows), columns - 1), np.float32))
        floor = total[bands.frequency > NEAR_NYQUIST].mean()
        error = total / np.sqrt(bands.bandwidth * rows.size)
        signal = _signal(bands.frequency, total - floor, error, slope)
        return cls(bands.frequency, bands.bandwidth, signal, np.full_like(total, floor), columns)

    @classmethod
    def of(
        cls, sinogram: Array, differences: ViewDifferences, noise: Noise, shadows: Array | None = None
    ) -> "Spectrum":
        """Measure a (view, column) sinogram, with `differences` of a high order: little of the object is in those.

        Another sinogram may show where the object's `shadows` are.
        """
        views = sinogram[differences.middles]
        windows, width = _windows(views if shadows is None else shadows[differences.middles], noise)
        bands = _Bands.of(sinogram.shape[1])
        total, of_differences = bands.power(views, windows), bands.power(differences(sinogram), windows)
        # Independent values in each band, whose root gives the standard error of its power.
        samples = bands.bandwidth * width * len(views)
        noise_samples = bands.bandwidth * width * min(len(views), _INDEPENDENT * len(np.unique(differences.views)))
        cycles_a_view = bands.frequency * differences.step * sinogram.shape[1] / 2  # Of the fastest detail.
        clean = int(np.count_nonzero(cycles_a_view < _CANCELLED))
        noise_power, noise_samples = _without_detail(of_differences, noise_samples, noise.shape(bands.frequency), clean)
        error = np.sqrt(total**2 / samples + noise_power**2 / noise_samples)
        signal = _signal(bands.frequency, total - noise_power, error, _EDGE_SLOPE)
        return cls(bands.frequency, bands.bandwidth, signal, noise_power, width)


@dataclass(frozen=True, eq=False)
class _Bands:
    length: int  # Of the FFT.
    starts: Array  # (band): its first frequency, counted from the lowest above zero.
    frequency: Array
    bandwidth: Array

    @classmethod
    def of(cls, columns: int) -> "_Bands":
        length = fft.fast_length(max(columns, 16))
        edges = np.unique(np.round(np.linspace(0, 1, _BANDS + 1) ** 2 * (length // 2)).astype(int))
        return cls(length, edges[:-1], (edges[:-1] + edges[1:] + 1) / 2 / length, np.diff(edges) / length)

    def power(self, views: Array, windows: Array) -> Array:
        """Return the mean power in each band of the (view, column) views under (view, column - 1) windows."""
        # Steps between columns have a nearly flat spectrum, so the strong low frequencies do not leak.
        steps = np.diff(views) * windows
        unit = float(np.abs(steps).max()) or 1.0  # Squares would overflow single precision.
        lines = np.empty((len(views), self.length // 2 + 1), np.complex64)
        fft.rfft(steps / np.float32(unit), self.length, lines)
        power = (lines.real**2 + lines.imag**2).sum(axis=0, dtype=float)[1:] * unit**2 / np.square(windows).sum()
        gain = (2 * np.sin(np.pi * np.arange(1, len(power) + 1) / self.length)) ** 2
        return np.add.reduceat(power, self.starts) / np.add.reduceat(gain, self.starts)


def _windows(views: Array, noise: Noise) -> tuple[Array, float]:
    """Return a window on each view's shadow, as (view, column - 1), and the mean width of the shadows.

    It fades toward the shadow's edges. The object's outline would else dominate, and users look inside.
    """
    columns = views.shape[1]
    block = max(columns // _BLOCKS, 1)
    means = np.abs(views[:, : columns // block * block].reshape(len(views), -1, block).mean(axis=2))
    inside = means > np.maximum(_SHADOW * means.max(axis=1, keepdims=True), 3 * noise.of_band(block))
    first, stop = block * inside.argmax(axis=1), columns - block * inside[:, ::-1].argmax(axis=1)
    margin = block + 1  # The edge may lie anywhere in the next block.
    left, right = np.maximum(first - margin, 0)[:, None], np.minimum(stop + margin, columns)[:, None]
    between = np.arange(1, columns)
    risen = np.minimum(between - left, right - between) / (fitted.WINDOW_RISE * (right - left))
    return np.sin(np.pi / 2 * np.clip(risen, 0, 1), dtype=np.float32), float(np.mean(stop - first))


def _without_detail(power: Array, samples: Array, in_air: Array, clean: int) -> tuple[Array, Array]:
    """Return the noise's power and the samples that it rests on, from those of the view differences.

    The first `clean` bands hold noise alone. In higher ones, detail may move too far between views to cancel. Blur
    only lowers the high frequencies, so a rise is such detail. The noise is then continued from the lower
    frequencies, with the shape that it has `in_air`.
    """
    noise, basis = power.copy(), samples.copy()
    level, pooled, last = power[0], samples[0], 0  # The mean over the latest bands that agree.
    for band in range(1, len(power)):
        tolerance = np.exp(3 * np.sqrt(1 / pooled + 1 / samples[band]))  # Three standard errors.
        expected = level * (max(in_air[band] / in_air[last], 0) if last < band - 1 else 1)
        if band >= clean and power[band] > expected * tolerance:
            noise[band], basis[band] = expected, pooled
            continue
        if not level / tolerance <= power[band] <= level * tolerance:
            pooled = 0.0
        level = (level * pooled + power[band] * samples[band]) / (pooled + samples[band])
        pooled, last = pooled + samples[band], band
    return noise, basis


def _signal(frequency: Array, excess: Array, error: Array, slope: float) -> Array:
    """Return the signal's power, from each band's `excess` over the noise and the standard `error` of that.

    Where the noise dominates, even a little of it mistaken for signal would outweigh all the rest. So each band
    is weighed against what the one below predicts, by the power law of sharp edges.
    """
    signal = np.maximum(excess, 0)
    for band in range(1, len(signal)):
        predicted = signal[band - 1] * (frequency[band] / frequency[band - 1]) ** -slope
        doubt = (_LAW_DOUBT * predicted) ** 2
        trust = doubt / (doubt + error[band] ** 2) if error[band] else 1.0
        # What stands clear of the noise, such as a grating, is there whatever the law says.
        signal[band] = max(predicted + trust * (excess[band] - predicted), excess[band] - 3 * error[band], 0)
    return signal
