"""What refinement needs chosen: how to weigh the residual, how strong the prior is, and whether to keep positive."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tomodsm import fitted
from tomodsm.axes import AnyShape, PerFrequency, Vector
from tomodsm.settings import Auto, Settings, given_or
from tomodsm.survey.spectrum import NEAR_NYQUIST, Spectrum
from tomodsm.survey.statistics import median
from tomodsm.survey.surveyor import Survey
from tomodsm.tuning.sampling import Sampling
from tomodsm.tuning.support import truncation

# Limits:
_LEAST_TRUST = 0.1  # So that what only the darkest rays show is not left to the prior alone.
_MOST_GAIN = 1e3
DIGITS = 6  # Of a strength that has the data's unit. With fewer, the image would depend on that unit.
_TRUST_LEVELS = 64  # Line integrals at which a ray's weight is tabulated.
# Empirical:
_CLEARLY_NEGATIVE = 0.03  # Of the peak line integral. Flat fields and edge fringes leave less below zero.
_MODEL_ERROR = 0.01  # Of the peak line integral. No ray is trusted beyond this, however many photons it has.
_OVERSTATED = 0.35  # The share by which the weight comes out too high, where the noise is known only by a bound.
_NOISIER = 1.3  # Times the usual ray's noise, up to which all count alike: the measurement is no better than that.


@dataclass(frozen=True)
class PriorChoice:
    knee: float  # Cycles a pixel at which the misfit's ramp levels off.
    weight: float  # Of total variation, as a density.
    huber_threshold: float  # Smaller steps between voxels count by their square, so that slopes get no stairs.
    shrinkage: float  # Times the noise's variance, in the step that brings back texture.
    positive: bool
    across: float = 0.0  # What a step between slices counts, against one within them.
    noise_gain: float = 1.0  # The noise that is assumed for the texture, over the data's own.


def with_strengths(surveys: Sequence[Survey], settings: Settings) -> Settings:
    """Return the settings with a number for each of the prior's that is "auto", for one slice or a sample of them."""
    knee, weight, huber_threshold = (shares_of(surveys) @ np.array([_for_slice(survey) for survey in surveys])).tolist()
    return replace(
        settings,
        knee=given_or(settings.knee, knee),
        strength=given_or(settings.strength, weight, DIGITS),
        softness=given_or(settings.softness, huber_threshold, DIGITS),
    )


def choose_prior(surveys: Sequence[Survey], settings: Settings, across: float = 0.0) -> PriorChoice:
    """Return the prior for one slice, or for a volume from a sample of its slices."""
    fixed, smoothing = with_strengths(surveys, settings), 2.0**-settings.sharpness
    weight = float(fixed.strength) * smoothing / math.sqrt(1 + fitted.ACROSS_SHARE * across**2)
    shrinkage, gain = fitted.SHRINKAGE * smoothing**2, noise_gain(surveys, settings)
    # The image of noise is made from neighbouring views, and so lacks what they share.
    gain *= math.sqrt(shares_of(surveys) @ [each.spectrum.hidden if each.spectrum else 1 for each in surveys])
    positive = _is_positive(surveys, settings.positive)
    return PriorChoice(float(fixed.knee), weight, float(fixed.softness), shrinkage, positive, across, gain)


def ray_noise(surveys: Sequence[Survey]) -> float:
    """Return the standard deviation of a usual ray through the sample."""
    return float(
        shares_of(surveys)
        @ [np.interp(each.noise.usual_level, each.noise.levels, each.noise.sigmas) for each in surveys]
    )


def noise_gain(surveys: Sequence[Survey], settings: Settings) -> float:
    """Return the noise that the settings assume, over that of these data."""
    own = given_or("auto", ray_noise(surveys), DIGITS)  # As `tune` gives it, so that the same data have a gain of 1.
    return 1.0 if settings.noise == "auto" or not own else min(settings.noise / own, _MOST_GAIN)


def shares_of(surveys: Sequence[Survey]) -> Vector:
    """A slice counts by how much object it holds, so that empty ones decide nothing."""
    shares = np.array([survey.air.peak**2 for survey in surveys]) + 1e-300
    return shares / shares.sum()


def levelled_ramp(frequency: PerFrequency, knee: float) -> PerFrequency:
    return frequency / np.hypot(1, frequency / knee)


@dataclass(frozen=True, eq=False)
class RayWeights:
    """The root of a ray's weight at rising line integrals: 1, and less for those with few photons."""

    levels: Vector
    roots: Vector

    @property
    def vary(self) -> bool:
        return bool(self.roots.min() < 1)

    def at(self, line_integrals: AnyShape) -> AnyShape:
        return np.interp(line_integrals, self.levels, self.roots)


def ray_weights(survey: Survey) -> RayWeights:
    noise = survey.noise
    floor, measured = _MODEL_ERROR * survey.air.peak + 1e-300, noise.levels - survey.air.offset
    # A ray that is clipped to one value has no scatter, but it is no better for that.
    logs = np.log(np.maximum(np.maximum.accumulate(noise.sigmas), floor / 100))
    levels = np.linspace(measured[0], max(measured[-1], survey.air.extremes[1], survey.air.peak), _TRUST_LEVELS)
    # Photon noise grows exponentially with the line integral, and so goes on beyond the levels that were measured.
    # A thin part seen edge on changes quickly from view to view, which is not noise. The median slope ignores it.
    first, second = np.triu_indices(len(logs), 1)
    growth = median((logs[second] - logs[first]) / (measured[second] - measured[first] + 1e-300)) if len(first) else 0
    logs = np.minimum(logs, growth * measured + median(logs - growth * measured) + math.log(_NOISIER))
    logs = np.interp(levels, measured, logs) + growth * np.maximum(levels - measured[-1], 0)
    logs = np.logaddexp(2 * logs, 2 * math.log(floor)) / 2
    usual = float(np.interp(noise.usual_level - survey.air.offset, levels, logs))
    return RayWeights(levels, np.clip(_NOISIER * np.exp(usual - logs), _LEAST_TRUST, 1))


def dense_frequency(survey: Survey) -> float:
    """Return the cycles a pixel up to which the views leave no gaps in the object's spectrum."""
    assert survey.spectrum
    return 1 / (Sampling.of(survey.scan).step * math.sqrt(survey.spectrum.area))


def _for_slice(survey: Survey) -> tuple[float, float, float]:
    """Return the knee, the weight and Huber's threshold."""
    power = survey.spectrum
    sampling = Sampling.of(survey.scan)
    assert power  # The tuner's options ask for it.
    clear = clear_frequency(power, sampling)
    dense = dense_frequency(survey)
    lowest = 2 / power.width  # Below two cycles across the object there is no ramp left.
    # A limited angle converges slowly, so its knee is raised to make each step gain more.
    knee = min(fitted.DENSE_KNEE * dense, max(fitted.CLEAR_KNEE * clear / sampling.coverage**2, lowest))
    # The coarser the finest detail that stands above the noise, the more the prior must smooth.
    coarseness = 0.5 / max(clear, lowest)
    noise = _noise_of_a_step(power, sampling, knee)
    # Where directions are missing, only the prior can fill them in, even without noise.
    unmeasured = fitted.LEAST_WEIGHT + fitted.GAP_WEIGHT * (1 - sampling.coverage) + fitted.STEP_WEIGHT * sampling.step
    density = survey.air.peak / power.width
    weight = math.hypot(fitted.NOISE_WEIGHT * noise * coarseness**fitted.COARSE_POWER, density * unmeasured)
    weight *= 1 - _OVERSTATED * power.unconfirmed
    # Huber's threshold is lower for a limited angle, or it would keep the wedge's smooth artefacts.
    huber_threshold = fitted.HUBER_THRESHOLD * noise * coarseness**fitted.HUBER_POWER * sampling.coverage**2
    return knee, weight, huber_threshold


def clear_frequency(power: Spectrum, sampling: Sampling, noise_left: float = 1.0) -> float:
    """Return the width of the band in which the image's signal is above its noise."""
    signal = power.signal * power.width
    noise = noise_left * power.noise * power.area * sampling.noise_gain * power.frequency / np.pi
    return float(signal / np.maximum(signal + noise, 1e-300) @ power.bandwidth)


def _noise_of_a_step(power: Spectrum, sampling: Sampling, knee: float) -> float:
    """Return the standard deviation of what a step lets through that is not the object."""
    # Dense views would fit even the aliasing of sharp edges, which shows as power near Nyquist.
    columns_a_view = sampling.step * math.sqrt(power.area)
    aliasing = fitted.ALIASING * power.signal[power.frequency > NEAR_NYQUIST].mean() / (1 + (columns_a_view / 3) ** 2)
    passed = levelled_ramp(power.frequency, knee) * np.sinc(power.frequency)
    return math.sqrt(2 * sampling.noise_gain * float((power.noise + aliasing) * passed**2 @ power.bandwidth))


def _is_positive(surveys: Sequence[Survey], wanted: bool | Auto) -> bool:
    lowest = min(each.air.extremes[0] for each in surveys)
    highest = max(each.air.extremes[1] for each in surveys)
    margin = _CLEARLY_NEGATIVE * max(each.air.peak for each in surveys)
    if wanted is True and highest <= margin < -lowest:
        raise ValueError("positive=True would blank a slice whose data are negative; use positive=False")
    # The grey level of a truncated object is not known, so its pores may lie below zero.
    shifted = any(truncation(each) > 0.5 and each.air.offset > margin for each in surveys)
    return lowest >= -margin and not shifted if wanted == "auto" else wanted
