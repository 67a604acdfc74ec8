"""What refinement chooses from the data. The factors were fitted over all of `benchmarks/quality.py`."""

import math

import numpy as np

from tomodsm.numerics.arrays import Array
from tomodsm.settings import Auto
from tomodsm.tuning.probe import Sampling
from tomodsm.tuning.spectrum import Spectrum


def knee(power: Spectrum, sampling: Sampling, area: float) -> float:
    """Return the frequency beyond which the views are no longer dense, or the noise has won."""
    noise = power.noise * area * sampling.noise_gain * power.frequency / np.pi
    clear = float(power.signal / np.maximum(power.signal + noise, 1e-300) @ power.bandwidth)
    return min(0.7 / (sampling.step * math.sqrt(area)), max(clear / 4, 2 / power.columns))


def weight(power: Spectrum, sampling: Sampling, area: float, noise_gain: float, values: Array) -> float:
    """Return the weight of total variation: what a step lets through that is not the object."""
    # Dense views would fit even the aliasing of sharp edges, which shows as power near Nyquist.
    aliasing = 3 * power.signal[-4:].mean() / power.columns / (1 + sampling.step**2 * area / 9)
    noise = 1.7 * math.sqrt(power.noise + aliasing) * noise_gain
    # Where directions are missing, only total variation can fill them in, even without noise.
    level = math.sqrt(np.square(values, dtype=float).sum() / max(values.size, 1))
    missing = level * (0.004 + 0.08 * (1 - sampling.coverage) + 0.2 * sampling.step)
    return math.hypot(noise, missing, 1e-12)


def is_positive(views: Array, power: Spectrum, wanted: bool | Auto) -> bool:
    """Return whether to keep the image positive, for views whose largest size is about 1."""
    band = min(16, power.columns)
    means = views[:, : power.columns // band * band].reshape(-1, band).mean(1)
    noise = 0.03 + 6 * math.sqrt(power.noise / band)
    if wanted is True and means.max() <= noise < -means.min():
        raise ValueError("positive=True would blank a slice whose data are negative; use positive=False")
    return bool(means.min() > -noise) if wanted == "auto" else wanted
