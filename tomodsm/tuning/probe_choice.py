"""The probe with the least expected error inside the object: blur, plus noise, plus the streaks of too few views."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomodsm import fitted
from tomodsm.axes import Array, PerFrequency, Vector
from tomodsm.core.probe import Probe, spectrum
from tomodsm.settings import Settings, given_or
from tomodsm.survey.spectrum import Spectrum
from tomodsm.tuning.sampling import Sampling

Floats = tuple[float, ...]

# Limits:
_WIDTHS = np.geomspace(0.15, 40, 64)  # In pixels. The narrowest is as sharp as the detector.
_ALPHAS = np.array([4, 5, 6, 8, 12.0])  # Below 4 the probe's tail shifts the grey level of small features.
# Empirical, from trials on simulated samples:
# Squared errors within these shares are as good as each other. Alpha matters little, and would else follow the noise.
_AS_GOOD_WIDTH, _AS_GOOD_ALPHA = 0.005, 0.03
_BRIDGED = 0.05  # Of the half turn: a gap that the tapers fill.
_WHOLE_OBJECT = 1 / 3  # The frequency of a feature as large as the object, in cycles across it.


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one slice, or one volume, says about its probe."""

    spectrum: Spectrum
    size: float  # The object's area, or volume, in pixels.
    sampling: Sampling
    # Of slices that are averaged with their neighbours, at each frequency and over what one has alone:
    signal_shared: Array | float = 1.0  # the average's product with the true slice,
    signal_left: Array | float = 1.0  # its power,
    noise_left: float = 1.0  # and that of its noise.


def choose_probe(evidence: Sequence[Evidence], settings: Settings) -> Probe:
    """Return the settings' probe, with what is "auto" in it chosen for all the evidence together."""
    gamma, widths, alphas, errors = _candidates(evidence, settings)
    alpha = soft_least(alphas, errors.min(axis=1), _AS_GOOD_ALPHA)
    errors_at_alpha = np.array([np.interp(alpha, alphas, row) for row in np.eye(len(alphas))]) @ errors
    width = soft_least(widths, errors_at_alpha, _AS_GOOD_WIDTH) * 2.0**-settings.sharpness
    width, alpha = given_or(settings.width, width), given_or(settings.alpha, alpha)
    return Probe(gamma, width, alpha, evidence[0].sampling.dimensions)


def least_error(evidence: Sequence[Evidence], settings: Settings) -> float:
    return float(_candidates(evidence, settings)[-1].min())


def _candidates(evidence: Sequence[Evidence], settings: Settings) -> tuple[float, Vector, Vector, Array]:
    """Return gamma, the widths and the alphas that the settings allow, and the error of each (alpha, width)."""
    dimensions = evidence[0].sampling.dimensions
    gamma = _gamma(evidence) if settings.gamma == "auto" else settings.gamma
    widths = _WIDTHS if settings.width == "auto" else np.array([settings.width])
    alphas = _ALPHAS + dimensions - 2 if settings.alpha == "auto" else np.array([settings.alpha])
    Probe(gamma, widths[0], alphas[0], dimensions)  # Refuses what is out of range in so many dimensions.
    frequencies = evidence[0].spectrum.frequency
    passed = _filters(tuple(frequencies.tolist()), tuple(widths.tolist()), tuple(alphas.tolist()), dimensions)
    errors = functools.reduce(np.add, (_expected_error(passed, each, gamma) for each in evidence))
    return gamma, widths, alphas, errors


def _gamma(evidence: Sequence[Evidence]) -> float:
    """Return the quantitative gamma. It is lowered for a limited angle, to fill the dark halo round each feature."""
    missing = 1 - max(each.sampling.coverage for each in evidence)
    quantitative = (evidence[0].sampling.dimensions - 1) / 2
    return round(quantitative - fitted.GAMMA_SLOPE * max(missing - _BRIDGED, 0), 3)


def soft_least(candidates: Vector, errors: Vector, as_good: float) -> float:
    """Return the geometric mean of the best candidates. Unlike the very best, it moves smoothly with the data."""
    least = errors.min()
    weights = np.exp((least - errors) / (as_good * least)) if least > 0 else errors == least
    return float(np.exp(weights @ np.log(candidates) / weights.sum()))


@functools.lru_cache(maxsize=4)
def _filters(frequencies: Floats, widths: Floats, alphas: Floats, dimensions: int) -> Array:
    """Return what each probe passes, interpolation included, as (alpha, width, frequency)."""
    arguments = 2 * np.pi * np.outer(widths, frequencies)
    return np.array([spectrum(arguments, alpha, dimensions) for alpha in alphas]) * np.sinc(frequencies) ** 2


def _expected_error(passed: Array, evidence: Evidence, gamma: float) -> Array:
    """Return the squared error, summed over the object, of each (alpha, width) in `passed`."""
    power, sampling = evidence.spectrum, evidence.sampling
    dimensions, frequency = sampling.dimensions, power.frequency
    across = evidence.size ** (1 / dimensions)
    ramp = frequency ** (dimensions - 1)
    # Whatever gamma is, the normalisation map holds the gain at 1 for the object as a whole.
    slope_gain = (across * frequency / _WHOLE_OBJECT) ** (2 * gamma + 1 - dimensions)
    gain = passed * (slope_gain / sampling.coverage)
    # By the Fourier slice theorem, the object's energy at each frequency in the measured directions.
    energy = (dimensions - 1) * np.pi * sampling.coverage * ramp * power.signal * power.width
    # Cells of the object's spectrum from one view to the next. Above 1, what lies between turns into streaks.
    apart = (frequency * sampling.step * across * fitted.STREAK_LENGTH) ** (dimensions - 1)
    aliased = (np.hypot(1, apart) - 1) * apart**2 / (1 + apart**2)
    kept = np.minimum(gain, 1)
    noise = sampling.noise_gain * evidence.noise_left * power.noise * evidence.size * ramp**2
    streaks = energy * evidence.signal_left * aliased

    def summed(by_probe: Array, by_frequency: PerFrequency) -> Array:
        """From (alpha, width, frequency) to (alpha, width)."""
        return np.einsum("awf,f->aw", by_probe, by_frequency * power.bandwidth)

    energy *= power.in_view  # Detail beyond the view makes streaks within it, but is not blurred there.
    # The blur is energy * (1 - kept) ** 2, unless slices are averaged.
    blur = energy @ power.bandwidth - summed(kept, 2 * energy * evidence.signal_shared)
    blur += summed(kept**2, energy * evidence.signal_left)
    return blur + summed(gain**2, noise + streaks)
