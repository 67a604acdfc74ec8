"""Noise that is like a scan's own, and independent of it.

Differences between neighbouring views cancel the object and leave real noise, with all its correlations. Where views
are too far apart for that, at high frequencies, drawn noise of the surveyed power stands in.
"""

import numpy as np
from scipy import ndimage

from tomodsm.axes import Indices, PerFrequency, PerView, Sinogram, Sinograms, Vector
from tomodsm.numerics import fft
from tomodsm.operators.one_pass import SlabData
from tomodsm.survey.noise import ViewDifferences
from tomodsm.survey.rows import evenly
from tomodsm.survey.spectrum import Spectrum

# Limits:
_ORDER = 8  # Of the differences, as in the survey.
_WINDOWS, _ROWS = 128, 12  # How many differences are measured, in so many rows.
_MOST_CORRELATION = 0.95
# Empirical, from trials on simulated samples:
_SPOILT = 1.03, 1.15  # The differences' power over the noise's, from all real noise to all drawn.
_LEVEL_BLUR = 2  # Columns, so that a ray's own noise does not set its level.


def noise_like(data: SlabData, angles: PerView, rng: np.random.Generator) -> Sinograms:
    """Return noise for each of the data's rays. Its views are correlated, until each is given a random sign.

    Views are alike where their `angles` are close.
    """
    real, drawn = np.zeros((2, *data.values.shape), np.float32)
    for row, sinogram, is_good in zip(real, data.values, data.is_good, strict=True):
        row[is_good] = _differences(sinogram[is_good], angles[is_good])
    # Each row takes its noise from the one half a slab away, whose own it is independent of.
    real = np.roll(real, len(real) // 2, axis=0)
    some = evenly(len(real), _ROWS)
    frequency, power, in_real = _powers(data, angles, real, some)
    share = np.clip((_SPOILT[1] - in_real / power) / (_SPOILT[1] - _SPOILT[0]), 0, 1)
    share[: np.argmax(share == 1)] = 1  # The lowest frequencies are never spoilt, but they are measured badly.
    _filter(real, frequency, np.sqrt(share * power / in_real))
    if share.min() == 1:
        return real
    rng.standard_normal(dtype=np.float32, out=drawn)
    if (correlation := _row_correlation(real)) > 0:  # As a Gaussian blur gives.
        drawn = ndimage.gaussian_filter1d(drawn, _blur_for(correlation), axis=0, mode="wrap")
    for row, sinogram, survey in zip(drawn, data.values, data.surveys, strict=True):
        levels = ndimage.gaussian_filter1d(sinogram, _LEVEL_BLUR) + survey.air.offset
        row *= np.interp(levels, survey.noise.levels, survey.noise.sigmas)
    in_drawn = _powers(data, angles, drawn, some)[2]
    _filter(drawn, frequency, np.sqrt((1 - share) * power / np.average(in_drawn, weights=frequency)))
    return real + drawn


def _differences(sinogram: Sinogram, angles: PerView) -> Sinogram:
    """Return for each view the difference that is centred nearest to it."""
    differences = ViewDifferences.of(angles, min(_ORDER, len(angles) // 2), len(angles))
    nearest = np.searchsorted(angles[differences.middles], angles).clip(0, len(differences.views) - 1)
    return differences(sinogram)[nearest]


def _powers(
    data: SlabData, angles: PerView, samples: Sinograms, rows: Indices
) -> tuple[PerFrequency, PerFrequency, PerFrequency]:
    """Return frequencies, the power of some rows' noise there, and that of the samples within the same shadows."""
    noise, sampled = [], []
    for row in rows:
        is_good, of_rays = data.is_good[row], data.surveys[row].noise
        sinogram = data.values[row, is_good]
        differences = ViewDifferences.of(angles[is_good], min(_ORDER, len(sinogram) // 2), _WINDOWS)
        own = Spectrum.of(sinogram, differences, of_rays)
        other = Spectrum.of(samples[row, is_good], differences, of_rays, shadows=sinogram)
        noise.append(own.noise)
        sampled.append(other.total)
    return own.frequency, np.mean(noise, axis=0) + 1e-300, np.mean(sampled, axis=0) + 1e-300


def _filter(rays: Sinograms, frequency: PerFrequency, gains: PerFrequency) -> None:
    wanted = np.abs(np.fft.fftfreq(fft.fast_length(1.5 * rays.shape[2])))
    fft.convolve(lines := rays.reshape(-1, rays.shape[2]), np.interp(wanted, frequency, gains), lines)


def _row_correlation(noise: Sinograms) -> float:
    shared, power = (sum(np.vdot(one, other) for one, other in zip(noise[lag:], noise, strict=False)) for lag in (1, 0))
    return min(float(shared / (power or 1)) * len(noise) / max(len(noise) - 2, 1), _MOST_CORRELATION)


def _blur_for(correlation: float) -> float:
    """Return the width of the sampled Gaussian that gives white noise this correlation from one row to the next."""
    widths = np.linspace(0.2, 2.5, 100)
    taps: Vector = np.exp(-((np.arange(-10, 11) / widths[:, None]) ** 2) / 2)
    return float(np.interp(correlation, (taps[:, 1:] * taps[:, :-1]).sum(axis=1) / (taps**2).sum(axis=1), widths))
