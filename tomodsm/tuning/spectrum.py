"""Signal and noise in a sinogram, frequency by frequency."""

from dataclasses import dataclass

import numpy as np

from tomodsm.core.domain import Domain, spread
from tomodsm.geometry import Scan
from tomodsm.numerics.arrays import Array
from tomodsm.tuning.noise import noise_ceiling

_BANDS = 32
_SLOPE = 0.85  # Beyond the dimension. Sharp edges give 1 and thin walls 0; a fitted slope jitters.


@dataclass(frozen=True)
class Spectrum:
    """The mean power of a view, in bands, beyond that of a constant on the domain."""

    frequency: Array
    bandwidth: Array
    signal: Array
    noise: float  # The variance of a ray through the domain.
    columns: int

    @classmethod
    def of(cls, sinogram: Array, scan: Scan, domain: Domain) -> "Spectrum":
        views = spread(scan.angles, int(np.clip(80_000 / scan.columns, 40, 256)))
        rows = sinogram[views].astype(float)
        return cls.beyond(rows, domain.chords(scan.subset(views)), ceiling=noise_ceiling(rows, scan.angles[views]))

    @classmethod
    def beyond(cls, rows: Array, chords: Array, dimensions: int = 2, ceiling: float = np.inf) -> "Spectrum":
        """Measure what is left of `rows` after their best multiple of the domain's `chords`."""
        rest, columns = unexplained(rows, chords), rows.shape[1]
        frequency = np.fft.rfftfreq(max(columns, 16))[1:]
        edges = np.unique(np.round(np.linspace(0, 1, _BANDS + 1) ** 2 * len(frequency)).astype(int))
        counts = np.diff(edges)
        middles, of_rest, of_whole = (
            np.add.reduceat(values, edges[:-1]) / counts for values in (frequency, _power(rest), _power(rows))
        )
        power = np.minimum(of_rest, of_whole)  # An object that fades out has no edge to take away.
        signal, floor = _separate(middles, power, counts * len(rows), dimensions + _SLOPE, ceiling * columns)
        return cls(middles, counts * frequency[0], signal, floor / columns * _concentration(rest, chords), columns)


def unexplained(rows: Array, chords: Array) -> Array:
    chords = chords.astype(float)
    return rows - chords * ((rows * chords).sum() / max((chords**2).sum(), 1e-30))


def _power(rows: Array) -> Array:
    # Differences have no step at the detector's ends, which would leak into every frequency.
    length = max(rows.shape[1], 16)
    lines = np.fft.rfft(np.diff(rows.astype(float)), length)[:, 1:]
    return (lines.real**2 + lines.imag**2).mean(0) / (2 * np.sin(np.pi * np.fft.rfftfreq(length)[1:])) ** 2


def _concentration(rows: Array, chords: Array) -> float:
    """Return how much noisier the rays through the domain are than all, as they are with few photons."""
    bends, weights = np.abs(np.diff(rows, 2)), chords[:, 1:-1].astype(float)
    bends = np.minimum(bends, 4 * bends.mean() if bends.size else 0) ** 2  # Edges are not noise.
    plain = bends.sum() * weights.sum()
    return float((bends * weights).sum() * bends.size / plain) if plain > 0 else 1.0


def _separate(frequency: Array, power: Array, samples: Array, slope: float, ceiling: float) -> tuple[Array, float]:
    """Split power into signal and a white floor.

    Where the floor dominates, the signal is taken from a fitted power law: even a little of the
    floor, mistaken for signal, would outweigh all the rest.
    """
    if not power.max() > 0:
        return power, 0.0
    scale = max(power.min(), 1e-12 * power.max())
    power = np.maximum(power / scale, 1)
    used = frequency >= min(0.02, frequency[-4])
    shape = (frequency / frequency[-1]) ** -slope
    # The floor is flat to within its sampling error, but no object follows the law closely.
    tolerance, model = 1 / samples + (0.3 * (1 - 1 / power)) ** 2, power
    for _ in range(3):  # Weighed so that neither a peak nor a dip counts for much.
        weights = used / (np.maximum(model, power) ** 2 * tolerance)
        mean_shape, mean_power = weights @ shape / weights.sum(), weights @ power / weights.sum()
        size = max(weights @ ((shape - mean_shape) * power) / (weights @ (shape - mean_shape) ** 2), 0)
        floor = mean_power - size * mean_shape
        if not 0 <= floor <= ceiling / scale:
            floor = min(max(floor, 0), ceiling / scale)
            size = max(weights @ (shape * (power - floor)) / (weights @ shape**2), 1e-9)
        model = floor + size * shape
    error = power / np.sqrt(samples) + 0.02 * floor
    # Once it is lost in the floor, the signal of a smooth object does not come back.
    most = np.where(used & (power < 2 * floor), np.maximum(power - floor, 0) + 2 * error, np.inf)
    law = np.minimum.accumulate(np.minimum(most / shape, size)) * shape
    blend = law + (power - floor - law) * law**2 / (law**2 + (3 * error) ** 2)
    return scale * np.maximum(np.maximum(blend, power - floor - 4 * error), 0), float(scale * floor)
