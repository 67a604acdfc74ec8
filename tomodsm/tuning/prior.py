"""What refinement needs chosen: how to weigh the residual, how strong the prior is, and whether to keep positive."""

import math
from dataclasses import dataclass

import numpy as np

from tomodsm import fitted
from tomodsm.numerics.arrays import Array
from tomodsm.settings import Auto, Settings
from tomodsm.survey.spectrum import NEAR_NYQUIST, Spectrum
from tomodsm.survey.surveyor import Survey
from tomodsm.tuning.sampling import Sampling
from tomodsm.tuning.support import is_truncated

_CLEARLY_NEGATIVE = 0.03  # Of the shadow's depth. Flat fields and edge fringes leave less below zero.


@dataclass(frozen=True)
class Prior:
    knee: float  # Cycles a pixel at which the misfit's ramp levels off.
    weight: float  # Of total variation, as a density.
    positive: bool


def choose_prior(survey: Survey, settings: Settings) -> Prior:
    assert survey.spectrum  # The tuner's brief asks for it.
    sampling = Sampling.of(survey.scan)
    knee = _knee(survey.spectrum, sampling)
    weight = _weight(survey.spectrum, sampling, knee, survey.air.depth) * 2.0**-settings.sharpness
    return Prior(knee, weight, _is_positive(survey, settings.positive))


def levelled_ramp(frequency: Array, knee: float) -> Array:
    return frequency / np.hypot(1, frequency / knee)


def _knee(power: Spectrum, sampling: Sampling) -> float:
    """Return the frequency beyond which the views are no longer dense, or the noise has won."""
    signal = power.signal * power.width
    noise = power.noise * power.area * sampling.noise_gain * power.frequency / np.pi
    clear = float(signal / np.maximum(signal + noise, 1e-300) @ power.bandwidth)
    dense = 1 / (sampling.step * math.sqrt(power.area))
    lowest = 2 / power.width  # Below two cycles across the object there is no ramp left.
    return min(fitted.DENSE_KNEE * dense, max(fitted.CLEAR_KNEE * clear, lowest))


def _weight(power: Spectrum, sampling: Sampling, knee: float, depth: float) -> float:
    """Return the size of what a step lets through that is not the object."""
    # Dense views would fit even the aliasing of sharp edges, which shows as power near Nyquist.
    columns_a_view = sampling.step * math.sqrt(power.area)
    aliasing = fitted.ALIASING * power.signal[power.frequency > NEAR_NYQUIST].mean() / (1 + (columns_a_view / 3) ** 2)
    passed = levelled_ramp(power.frequency, knee) * np.sinc(power.frequency) ** 2
    variance = 2 * sampling.noise_gain * float((power.noise + aliasing) * passed**2 @ power.bandwidth)
    # Where directions are missing, only the prior can fill them in, even without noise.
    unmeasured = fitted.LEAST_WEIGHT + fitted.GAP_WEIGHT * (1 - sampling.coverage) + fitted.STEP_WEIGHT * sampling.step
    density = depth / power.width
    return math.hypot(fitted.NOISE_WEIGHT * math.sqrt(variance), density * unmeasured)


def _is_positive(survey: Survey, wanted: bool | Auto) -> bool:
    lowest, highest = survey.air.extremes
    margin = _CLEARLY_NEGATIVE * survey.air.depth
    if wanted is True and highest <= margin < -lowest:
        raise ValueError("positive=True would blank a slice whose data are negative; use positive=False")
    # The grey level of a truncated object is not known, so its pores may lie below zero.
    shifted = is_truncated(survey) and survey.air.offset > margin
    return lowest >= -margin and not shifted if wanted == "auto" else wanted
