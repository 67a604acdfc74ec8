"""The probe `min(1, (r / width) ** -alpha)`, and the filter that its duality product amounts to."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from tomodsm.axes import AnyShape, PerFrequency, Vector
from tomodsm.numerics.jit import kernel

# Empirical:
_LONG, _WIDTHS = 512, 200  # In an FFT of so many samples and probe widths, the probe itself hardly wraps round.
_LOG_STEP = 1e-3
_ARGUMENTS = np.exp(np.arange(math.log(1e-5), math.log(2e3), _LOG_STEP))


@dataclass(frozen=True)
class Probe:
    gamma: float
    width: float
    alpha: float
    dimensions: int = 2

    def __post_init__(self) -> None:
        n = self.dimensions
        if self.gamma >= n / 2:
            raise ValueError(f"gamma must be between 0 and {n / 2:g} in {n}D, got {self.gamma:g}")
        if self.alpha <= n:
            raise ValueError(f"alpha must be above {n} in {n}D, got {self.alpha:g}")

    def window(self, frequency: AnyShape) -> AnyShape:
        """Return the probe's Fourier transform at cycles per pixel, scaled to 1 at zero."""
        return spectrum(2 * np.pi * self.width * frequency, self.alpha, self.dimensions)


def spectrum(argument: AnyShape, alpha: float, dimensions: int = 2) -> AnyShape:
    """Return W, the radial Fourier transform of `min(1, r ** -alpha)` with W(0) = 1."""
    return np.interp(np.abs(argument), _ARGUMENTS, _tabulated(alpha, dimensions), left=1, right=0)


@lru_cache(maxsize=32)
def response(probe: Probe, length: int, attenuation: float = 0.0) -> PerFrequency:
    """Return the filter `|v| ** (2 gamma) W(2 pi width v)` for a circular convolution of `length`."""
    if length < max(_LONG, _WIDTHS * probe.width) or probe.alpha < 4 or attenuation:
        return _without_wrap(probe.gamma, probe.window, length, attenuation)
    return _ramp(probe.gamma, length) * probe.window(np.fft.fftfreq(length))  # Much quicker, for a probe a slice.


@lru_cache(maxsize=32)
def _ramp(gamma: float, length: int) -> PerFrequency:
    return _without_wrap(gamma, np.ones_like, length, 0.0)


def _without_wrap(
    gamma: float, window: Callable[[PerFrequency], PerFrequency], length: int, attenuation: float
) -> PerFrequency:
    """Return the response whose kernel is exact for lags up to half the length.

    The cusp at zero gives the kernel a long tail, so it is made on a much finer grid and cut. Sampling it on the
    FFT's own grid shifts grey levels.
    """
    fine = 16 * length
    # With attenuation the radial frequency is sqrt(v^2 - m^2). Means over cells tame its singularity.
    edges = np.maximum(np.arange(fine // 2 + 2) - 0.5, 0) / fine
    radial = np.sqrt(np.maximum(edges**2 - (attenuation / (2 * np.pi)) ** 2, 0))
    power = 2 * gamma + 1
    ramp = np.diff(radial**power) / (power * np.diff(edges))
    taps = np.fft.irfft(ramp * window((radial[1:] + radial[:-1]) / 2))
    lags = np.arange(length)
    return np.fft.fft(taps[np.minimum(lags, length - lags)]).real


@lru_cache(maxsize=64)
def _tabulated(alpha: float, dimensions: int) -> Vector:
    # The probe is a mixture of balls of radius r >= 1, whose shares of its mass are r ** (n - alpha).
    _mix(_ball(dimensions), (alpha - dimensions) * _LOG_STEP, mixed := np.zeros(len(_ARGUMENTS)))
    return mixed


@cache
def _ball(dimensions: int) -> Vector:
    from scipy.special import j1, spherical_jn

    return (2 * j1(_ARGUMENTS) if dimensions == 2 else 3 * spherical_jn(1, _ARGUMENTS)) / _ARGUMENTS


@kernel
def _mix(ball: Vector, rate: float, mixed: Vector) -> None:
    """Average `ball`, linear between its samples, with a weight that decays at `rate` from each on."""
    keep = math.exp(-rate)
    mean = -math.expm1(-rate) / rate
    for i in range(len(ball) - 2, -1, -1):
        mixed[i] = keep * mixed[i + 1] + (1 - mean) * ball[i] + (mean - keep) * ball[i + 1]
