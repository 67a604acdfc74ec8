"""The probe with the least expected error: blur, plus noise, plus the streaks of too few views."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tomodsm.core.probe import Probe, spectrum
from tomodsm.core.weights import Circle
from tomodsm.geometry import Scan
from tomodsm.numerics.arrays import Array
from tomodsm.settings import Settings
from tomodsm.tuning.spectrum import Spectrum

Floats = tuple[float, ...]

_WIDTHS = np.geomspace(0.15, 40, 64)
_ALPHAS = np.array([4, 5, 6, 8, 12.0])  # Below 4 the probe's tail shifts the grey level of small features.
_BLUR = 0.9  # Division by the map undoes the rest of the predicted blur.
_LEAN = 0.04  # The least squared error looks blurred, so this much more is accepted for detail.
_MEAN_CHORD = 0.8  # Of a compact domain, over the root of its area.
_GAMMA_SLOPE = 0.15  # A gap leaves a halo round each feature, which a lower gamma fills.


@dataclass(frozen=True)
class Sampling:
    """What the angles alone decide."""

    coverage: float  # The fraction of the half turn that was measured.
    step: float  # The typical angle between directions.
    noise_gain: float  # The sum of the views' squared weights.
    dimensions: int = 2

    @classmethod
    def of(cls, scan: Scan) -> "Sampling":
        circle = Circle.of(scan.angles, np.pi)
        shares = circle.shares
        return cls(1 - circle.missing, circle.step, float((shares**2 / np.bincount(circle.direction)).sum()))


def choose_probe(evidence: Sequence[tuple[Spectrum, float]], sampling: Sampling, settings: Settings) -> Probe:
    """Return the settings' probe, with what is "auto" chosen for slices of these spectra and areas."""
    n = sampling.dimensions
    gamma = (
        round((n - 1) / 2 - _GAMMA_SLOPE * max(0.95 - sampling.coverage, 0), 3)
        if settings.gamma == "auto"
        else settings.gamma
    )
    widths = _WIDTHS if settings.width == "auto" else np.array([settings.width])
    alphas = _ALPHAS + n - 2 if settings.alpha == "auto" else np.array([settings.alpha])
    Probe(gamma, widths[0], alphas[0], n)  # Refuses what is out of range in n dimensions.
    passed = _filters(*(tuple(values.tolist()) for values in (evidence[0][0].frequency, widths, alphas)), dimensions=n)
    error = np.sum([_expected_error(passed, power, area, sampling, gamma) for power, area in evidence], axis=0)
    # A soft minimum moves smoothly from slice to slice, where the error is nearly flat.
    relative = error / max(np.min(error), 1e-300)
    belief = np.exp((np.min(relative) - relative) / 0.003)
    belief /= belief.sum()
    alpha = _rounded(np.exp(belief.sum(1) @ np.log(alphas)))
    # For that alpha, the narrowest probe whose error is hardly more than the least.
    curve = np.array([np.interp(alpha, alphas, by_alpha) for by_alpha in relative.T])
    falling = slice(int(curve.argmin()), None, -1)
    narrowest = np.interp(curve.min() * (1 + _LEAN), np.maximum.accumulate(curve[falling]), np.log(widths[falling]))
    width = _rounded(np.exp(narrowest) * 2.0**-settings.sharpness)
    return Probe(
        gamma,
        width if settings.width == "auto" else settings.width,
        alpha if settings.alpha == "auto" else settings.alpha,
        n,
    )


@lru_cache(maxsize=4)
def _filters(frequencies: Floats, widths: Floats, alphas: Floats, *, dimensions: int) -> Array:
    """Return what each (alpha, width) passes of each frequency, interpolation included."""
    arguments = 2 * np.pi * np.outer(widths, frequencies)
    return np.array([spectrum(arguments, alpha, dimensions) for alpha in alphas]) * np.sinc(frequencies) ** 2


def _rounded(value: float) -> float:
    """Keep three digits, so that printed settings give the very same image."""
    return float(f"{value:.3g}")


def _expected_error(passed: Array, power: Spectrum, area: float, sampling: Sampling, gamma: float) -> Array:
    """Return the squared error, summed over the domain, for each filter in `passed`."""
    n, frequency = sampling.dimensions, power.frequency
    size, ramp = area ** (1 / n), frequency ** (n - 1)
    # Whatever gamma is, the map holds the gain at 1 for features as large as the domain.
    gain = passed * (3 * size * frequency) ** (2 * gamma + 1 - n) / sampling.coverage
    energy = (n - 1) * np.pi * sampling.coverage * ramp * power.signal
    apart = (frequency * sampling.step * size * _MEAN_CHORD) ** (n - 1)  # Above 1, views no longer overlap.
    blur = _BLUR * energy * (1 - np.minimum(gain, 1)) ** 2
    noise = sampling.noise_gain * power.noise * area * (ramp * gain) ** 2
    streaks = energy * gain**2 * (np.hypot(1, apart) - 1) * apart**2 / (1 + apart**2)
    return (blur + noise + streaks) @ power.bandwidth
