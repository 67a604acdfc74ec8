"""Wide, faint rings, from a beam whose pattern is not that of the flats. In a sinogram the sample hides them.

They show in the flat parts of a trial slice. In half a turn, each side of the detector makes half of every ring. A real
layer is the same on both sides and a stripe is not, so the difference between the sides says how strong stripes are.
"""

import math

import numpy as np
from scipy import ndimage

from tomodsm.axes import Array, Image, Vector
from tomodsm.calibration.coarse import CoarseScan
from tomodsm.calibration.results import BeamPatterns, Finding
from tomodsm.calibration.sections import FEWEST, Section
from tomodsm.core.views import widens_field
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import block_means, interpolated
from tomodsm.operators.projector import Cut
from tomodsm.survey.statistics import median
from tomodsm.tuning.sampling import is_complete

_ROWS, _COLUMNS = 48, 128  # Limit: of the trial.
# Empirical:
_SLOWEST, _FINEST = 2, 6  # Periods across the detector; and the trial's columns in the shortest period.
_SURE = 2.5  # The sides' difference, over that of slices that are turned by a right angle. Sound scans gave under 1.6.
_FAINTEST = 5e-4  # Of the greatest line integral.


def find_wide_rings(
    coarse: CoarseScan, shape: tuple[int, int, int], workers: int
) -> tuple[BeamPatterns, Finding] | None:
    """`shape` is that of the whole scan: (row, view, column)."""
    whole = coarse.projector.scan
    views = np.flatnonzero((whole.angles - whole.angles.min()) % (2 * np.pi) < np.pi + 1.1 * whole.fan_angle)
    scan = whole.subset(views) if len(views) >= FEWEST else whole
    if not coarse.projector.geometry.sinogram_rows or widens_field(whole) or scan is whole or not is_complete(scan):
        return None
    down = math.ceil(len(coarse.values) / _ROWS)
    sinograms = block_means(coarse.values[:, views].swapaxes(0, 1), down, 1).swapaxes(0, 1)
    section = Section(Cut.along_row(scan, 0), True)
    across = math.ceil(scan.columns / _COLUMNS)

    def slopes_of(sinogram: Array) -> Array:
        """Return the (y or x, row, column) gradient of its image."""
        lines = np.broadcast_to(sinogram, (1, len(views), scan.columns)).astype(np.float32)
        image = block_means(section.image(section.parallel_views(lines, levelled=False)), across, across)
        return np.array(np.gradient(image))

    waves = _waves(scan.columns, scan.center, scan.columns // (across * _FINEST))
    basis = np.array(list(machine.threaded(slopes_of, list(waves), workers)))
    turned = np.rot90(basis, axes=(2, 3))[:, ::-1] * np.array([-1, 1], np.float32)[:, None, None]
    slopes = list(machine.threaded(slopes_of, list(sinograms), workers))
    weights = list(map(_flatness, slopes))
    real, null = (
        [_normal_equations(each, *pair) for pair in zip(slopes, weights, strict=True)] for each in (basis, turned)
    )
    powers, noise = (_odd_powers(each) for each in (real, null))
    ratio = math.sqrt(np.median(powers / (noise + 1e-30)))
    found = np.array([_shrunk(*each, powers, noise) for each in real]) @ waves
    size = float(found.std())
    if not (ratio > _SURE and size > _FAINTEST * np.quantile(sinograms, 0.99)):
        return None
    frame = interpolated(found.astype(np.float32), 1, np.arange(shape[2]), coarse.binning[1])
    frame = interpolated(frame, 0, np.arange(shape[0]), down * coarse.binning[0])
    finding = Finding("rings", f"wide stripes of {size:.2g} in the line integrals", ratio, 1.0)
    return BeamPatterns(frame[None], np.ones((shape[1], 1), np.float32)), finding


def _waves(columns: int, center: float, most: int) -> Array:
    """Return (wave, column) cosines and sines about the axis, in turns, with up to `most` periods."""
    phases = np.outer(np.arange(1, most + 1), 2 * np.pi * (np.arange(columns) - center) / columns)
    return np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, columns)


def _flatness(slopes: Array) -> Image:
    """Return from 0 near the sample's edges, and the field of view's, to 1 well away from them."""
    steepness = np.hypot(*slopes)
    middle = np.arange(len(steepness)) - (len(steepness) - 1) / 2
    is_seen = np.hypot(middle, middle[:, None]) < middle[-1] - 3
    nearby = ndimage.maximum_filter(steepness, 3)
    return is_seen / (1 + (nearby / (1.5 * median(nearby[is_seen]) + 1e-30)) ** 4)


def _normal_equations(basis: Array, slopes: Array, weights: Image) -> tuple[Array, Vector]:
    weighed = (basis * weights).reshape(len(basis), -1)
    return (weighed @ basis.reshape(len(basis), -1).T).astype(float), (weighed @ slopes.ravel()).astype(float)


def _odd_powers(equations: list[tuple[Array, Vector]]) -> Vector:
    """Return the mean square over the rows of each sine's amplitude, shared with the sines beside it."""
    amplitudes = np.array([np.linalg.lstsq(*each, rcond=1e-6)[0] for each in equations])
    return ndimage.gaussian_filter1d(np.square(amplitudes[:, 1::2]).mean(axis=0), 1, mode="nearest")


def _shrunk(products: Array, projections: Vector, powers: Vector, noise: Vector) -> Vector:
    """Return one row's amplitudes under Wiener's rule. The slowest waves are the sample's, or beam hardening's."""
    amplitudes = np.linalg.lstsq(products, projections, rcond=1e-6)[0]
    shares = np.repeat(np.clip(1 - noise / (powers + 1e-30), 0, 1), 2)
    shares[: 2 * (_SLOWEST - 1)] = 0
    limits = np.repeat(3 * np.sqrt(powers), 2)  # A cosine far above the sines is a real layer.
    return shares * amplitudes / (1 + (amplitudes / (limits + 1e-30)) ** 4)
