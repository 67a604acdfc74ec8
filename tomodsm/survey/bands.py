"""The power of views in bands of frequency, under a window on the object's shadow."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tomodsm import fitted
from tomodsm.axes import Array, PerFrequency, Sinogram
from tomodsm.numerics import fft
from tomodsm.numerics.jit import kernel
from tomodsm.survey.noise import Noise, ViewDifferences
from tomodsm.survey.statistics import SURE, mean, mean_along

Tapers = Array  # (view, 3): a first and a last column, and the length over which the weight rises from each.

# Empirical, from trials on simulated samples:
_BANDS = 24  # Narrow at low frequencies, where the signal changes fastest.
_BLOCKS = 32  # Across the detector, in which a shadow is looked for.
_ALIKE = 0.06  # Radians to each side, within which views are averaged to show a faint shadow.
_SHADOW = 0.1  # Of a view's peak: where its shadow is taken to begin.


@dataclass(frozen=True, eq=False)
class Bands:
    length: int  # Of the FFT.
    starts: Array  # (band): its first frequency, counted from the lowest above zero.
    frequency: PerFrequency
    bandwidth: PerFrequency
    gains: PerFrequency  # The power that steps between columns pass, summed over each band.

    @staticmethod
    @functools.lru_cache(maxsize=8)
    def of(columns: int) -> "Bands":
        length = fft.fast_length(max(columns, 16))
        edges = np.unique(np.round(np.linspace(0, 1, _BANDS + 1) ** 2 * (length // 2)).astype(int))
        gains = np.add.reduceat((2 * np.sin(np.pi * np.arange(1, length // 2 + 1) / length)) ** 2, edges[:-1])
        return Bands(length, edges[:-1], (edges[:-1] + edges[1:] + 1) / 2 / length, np.diff(edges) / length, gains)

    def power(self, views: Sinogram, windows: Tapers) -> PerFrequency:
        """Return the mean power in each band of the (view, column) views under (view, 3) `shadow_windows`."""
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


def shadow_windows(sinogram: Sinogram, differences: ViewDifferences, noise: Noise) -> tuple[Tapers, float]:
    """Return a window on the shadow in each difference's middle view, as (view, 3), and the shadows' mean width.

    It is zero beyond a first and a last column, and rises over a length from each. The object's outline would
    otherwise dominate the spectrum, and it is the inside that matters.
    """
    columns = sinogram.shape[1]
    block = max(columns // _BLOCKS, 1)
    views, count = differences.means_within(_ALIKE, sinogram)
    sigma = noise.of_band(block) / math.sqrt(count)
    means = mean_along(views[:, : columns // block * block].reshape(len(views), -1, block))  # (view, block)
    peaks = np.abs(means).max(axis=1, keepdims=True)
    inside = np.abs(means) > np.maximum(_SHADOW * peaks, 3 * sigma)
    if abs(mass := mean(means)) > SURE * sigma / math.sqrt(means.size):
        inside |= _likeliest_run(math.copysign(1, mass) * means - _SHADOW * peaks)
    first = block * inside.argmax(axis=1)
    stop = columns - block * inside[:, ::-1].argmax(axis=1)
    margin = block + 1  # The edge may lie anywhere in the next block.
    left = np.maximum(first - margin, 0)
    right = np.minimum(stop + margin, columns)
    return np.column_stack([left, right, fitted.WINDOW_RISE * (right - left)]), mean(stop - first)


def _likeliest_run(excess: Array) -> Array:
    """Return which (view, block) blocks make the run with the greatest sum. It takes in what noise hides in each."""
    sums = np.zeros((len(excess), excess.shape[1] + 1))
    np.cumsum(excess, axis=1, out=sums[:, 1:])
    stop = (sums - np.minimum.accumulate(sums, axis=1)).argmax(axis=1, keepdims=True)
    edges = np.arange(sums.shape[1])
    first = np.where(edges <= stop, sums, np.inf).argmin(axis=1, keepdims=True)
    return (first <= edges[:-1]) & (edges[:-1] < stop)
