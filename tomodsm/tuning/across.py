"""The probe across slices: the paper's probe in three dimensions, summed over each slice's plane."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tomodsm.axes import Vector
from tomodsm.core.probe import spectrum
from tomodsm.settings import DEFAULTS, Settings, given_or
from tomodsm.survey.neighbours import Correlation
from tomodsm.tuning.probe_choice import Evidence, least_error, soft_least

_WIDTHS = np.geomspace(0.15, 3, 14)  # Limit: in slices. The narrowest keeps to its own.
_AS_GOOD = 0.005  # Empirical: as for the width within slices.
# Chosen, each for the reason beside it:
REACH = 6  # Slices to each side. The widest probe has all but 0.5% of its mass within them.
_ALPHA = 9  # The decay that is usually chosen within slices, and one more for the third dimension.
_LEAST_TAP = 1e-4  # Limit: a slice with a smaller share is left out.
_APART = np.arange(-REACH, REACH + 1)  # Each tap's distance in slices.


def choose_width(evidence: Sequence[Evidence], correlation: Correlation, settings: Settings) -> float:
    """Return the width across slices that does best with the best probe within slices."""
    free = replace(DEFAULTS, gamma=settings.gamma)
    errors = [least_error(averaged(evidence, correlation, _taps(width)), free) for width in _WIDTHS]
    return given_or(settings.width_across, soft_least(_WIDTHS, np.array(errors), _AS_GOOD))


def taps_for(width: float, sharpness: float) -> Vector:
    """Return the weight of each slice within `REACH`."""
    return _taps(min(width * 2.0**-sharpness, _WIDTHS[-1]))


def averaged(evidence: Sequence[Evidence], correlation: Correlation, taps: Vector) -> list[Evidence]:
    """Return the evidence for slices that are averaged with these weights."""
    frequency = evidence[0].spectrum.frequency
    pairs = np.convolve(taps, taps)
    apart = np.arange(-2 * REACH, 2 * REACH + 1)
    shared = correlation.of_signal(frequency, _APART) @ taps
    power = correlation.of_signal(frequency, apart) @ pairs
    noise = float(correlation.of_noise(apart) @ pairs)
    return [replace(each, signal_shared=shared, signal_left=power, noise_left=noise) for each in evidence]


def trimmed(taps: Vector) -> Vector:
    """Return the taps without the negligible ones at both ends."""
    halo = np.abs(_APART[taps > _LEAST_TAP]).max()
    kept = taps[np.abs(_APART) <= halo]
    return kept / kept.sum()


def unblurred(taps: Vector, variance: float) -> Vector:
    """Return the taps less a slight blur of this variance, such as that of interpolation from rows to slices."""
    return np.convolve(taps, [-variance / 2, 1 + variance, -variance / 2])


def _taps(width: float) -> Vector:
    """Return the probe's mass in each slice."""
    frequency = (np.arange(400) + 0.5) / 100  # Cycles a slice, out to where the narrowest probe is spent.
    passed = spectrum(2 * np.pi * width * frequency, _ALPHA, 3) * np.sinc(frequency)
    taps = np.maximum(np.cos(2 * np.pi * np.outer(_APART, frequency)) @ passed, 0)
    return taps / taps.sum()
