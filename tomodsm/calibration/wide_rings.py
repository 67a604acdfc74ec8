"""Wide, faint rings, from a beam whose pattern is not that of the flats.

A sample gives the same along a line from both of its ends. A stripe lies on one side of the axis only, so opposite
views disagree, and that tells how strong stripes are at each width. What they are is then read from the flat parts of a
trial slice, since in a sinogram the sample hides them.
"""

import math

import numpy as np
from scipy import ndimage

from tomodsm.axes import AnyShape, Array, Image, Projection, Signals, Sinograms, Vector
from tomodsm.calibration.coarse import CoarseScan
from tomodsm.calibration.results import Finding
from tomodsm.calibration.sections import Section
from tomodsm.core.views import widens_field
from tomodsm.core.weights import Circle
from tomodsm.geometry import ScanGeometry
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import block_means, interpolated
from tomodsm.operators.projector import Cut
from tomodsm.preparation.steps import WideRings
from tomodsm.survey.statistics import median
from tomodsm.tuning.sampling import is_complete

_ROWS, _COLUMNS = 48, 128  # Limit: of the trial.
# Empirical:
_FINEST = 6  # The trial's columns in the shortest period.
_SEAM = 4  # Views to each side of where a half turn meets its mirror image.
_SURE = 2.5  # The stripes' amplitude, over that of noise and of the sample's motion. Sound scans gave under 2.
_FAINTEST = 1e-3  # Of the greatest line integral.
_CORRELATED = 8  # Pixels of a trial slice that count as one.


def find_wide_rings(coarse: CoarseScan, workers: int) -> tuple[WideRings, Finding] | None:
    shape = coarse.layout.rays.measured_shape
    scan, down = coarse.projector.scan, math.ceil(len(coarse.values) / _ROWS)
    is_turn = not Circle.of(scan.angles, 2 * np.pi).gap.any()
    has_opposites = (is_turn or not scan.divergence) and is_complete(scan) and not widens_field(scan)
    if not (coarse.projector.geometry.sinogram_rows and has_opposites):
        return None
    sinograms = block_means(coarse.values.swapaxes(0, 1), down, 1).swapaxes(0, 1)
    across = math.ceil(scan.columns / _COLUMNS)
    phases = np.outer(np.arange(1, scan.columns // (across * _FINEST) + 1), np.arange(scan.columns) - scan.center)
    waves = np.concatenate([wave(2 * np.pi * phases / scan.columns) for wave in (np.cos, np.sin)])
    powers, chance = _odd_powers(sinograms, scan, waves[len(phases) :], is_turn)
    variances = np.where(powers > 2 * chance, powers - chance, 0)
    variances[0] = 0  # The slowest wave is the sample's, or beam hardening's.
    size, ratio = math.sqrt(variances.sum()), math.sqrt(np.sort(powers[1:] / chance[1:])[-3:].mean())
    if not (ratio > _SURE and size > _FAINTEST * np.quantile(sinograms, 0.99)):
        return None

    section = Section(Cut.along_row(scan, 0), True)

    def slopes_of(sinogram: Array) -> Array:
        """Return the (y or x, row, column) gradient of its image."""
        lines = np.broadcast_to(sinogram, (1, *sinograms.shape[1:])).astype(np.float32)
        image = block_means(section.image(section.parallel_views(lines, levelled=False)), across, across)
        return np.array(np.gradient(image))

    scaled = waves * np.sqrt(np.tile(variances, 2))[:, None]
    basis = np.array(list(machine.threaded(slopes_of, [*scaled, waves[0]], workers)))
    amplitudes = list(machine.threaded(lambda row: _amplitudes(basis, slopes_of(row)), list(sinograms), workers))
    frame = interpolated((amplitudes @ scaled).astype(np.float32), 1, np.arange(shape[2]), coarse.binning[1])
    frame = interpolated(frame, 0, np.arange(shape[0]), down * coarse.binning[0])
    finding = Finding("rings", f"wide stripes of {size:.2g} in the line integrals", ratio, 1.0)
    return WideRings(frame[None], np.ones((shape[1], 1), np.float32)), finding


def _odd_powers(sinograms: Sinograms, scan: ScanGeometry, sines: Signals, is_turn: bool) -> tuple[Vector, Vector]:
    """Return each sine's squared amplitude in the disagreement of opposite views, and what chance gives of that."""
    has_opposite = np.abs(np.arange(scan.columns) - scan.center) <= min(scan.center, scan.columns - 1 - scan.center)

    def mirrored(views: AnyShape) -> AnyShape:
        return interpolated(views, views.ndim - 1, 2 * scan.center - np.arange(scan.columns), 1)

    def powers(profiles: Projection) -> Vector:
        odd = (profiles - mirrored(profiles)) * has_opposite
        # A centre that is a little off gives this shape.
        slope = np.gradient(sinograms.mean(axis=1), axis=1) * has_opposite
        odd = odd - slope * (odd * slope).sum(axis=1, keepdims=True) / (np.square(slope).sum(1, keepdims=True) + 1e-30)
        amplitudes = odd @ sines.T / scan.columns
        return ndimage.gaussian_filter1d(np.square(amplitudes).mean(axis=0), 0.7, mode="nearest") + 1e-30

    if is_turn:
        circle = Circle.of(scan.angles, 2 * np.pi)
        shares = (circle.shares / np.bincount(circle.direction))[circle.direction] / (2 * np.pi)
        found, motion = powers(np.einsum("rvc,v->rc", sinograms, shares)), np.zeros(len(sines))
    else:
        turned = (scan.angles - scan.angles.min()) % (2 * np.pi)
        order = np.argsort(turned)[: np.count_nonzero(turned < np.pi - 1e-4)]
        angles = np.concatenate([turned[order[-_SEAM:]] - np.pi, turned[order]])
        views = np.concatenate([mirrored(sinograms[:, order[-_SEAM:]]), sinograms[:, order]], axis=1)
        firsts = np.linspace(0, len(order) - _SEAM, 7).astype(int)  # The seam, and places where there is none.
        found, *others = (powers(_jump(views[:, at:], angles[at:])) for at in firsts)
        motion = np.max(others, axis=0)
    return found, np.maximum(motion, np.median(found[len(found) // 2 :]))  # Narrow stripes are white.


def _jump(views: Sinograms, angles: Vector) -> Projection:
    """Return half of the step between the first `_SEAM` views and the next, on top of a smooth change."""
    near = angles[: 2 * _SEAM] - angles[_SEAM]
    design = np.column_stack([np.repeat([-1, 1], _SEAM), np.vander(near / np.ptp(near), 4)])
    return np.einsum("rvc,v->rc", views[:, : 2 * _SEAM], np.linalg.pinv(design)[0])


def _amplitudes(basis: Array, slopes: Array) -> Vector:
    """Return the likeliest amplitudes of waves whose variance is 1.

    `basis` is (wave, y or x, row, column), and its last stands for cupping.
    """
    weights = _flatness(slopes)
    noise = _CORRELATED * np.sum(weights * slopes**2) / (2 * weights.sum()) + 1e-30
    weighed = basis * weights
    products, projections = np.einsum("adrc,bdrc->ab", weighed, basis), np.einsum("adrc,drc->a", weighed, slopes)
    prior = np.append(np.ones(len(basis) - 1), 1e-6)
    amplitudes = np.linalg.solve(products / noise + np.diag(prior), projections / noise)[:-1]
    return amplitudes / (1 + (amplitudes / 3) ** 4)  # So strong a wave is a layer of the sample.


def _flatness(slopes: Array) -> Image:
    """From (y or x, row, column) slopes: 0 near an edge of the sample or of the field, and 1 far from any."""
    steepness = np.hypot(*slopes)
    middle = np.arange(len(steepness)) - (len(steepness) - 1) / 2
    is_seen = np.hypot(middle, middle[:, None]) < middle[-1] - 3
    nearby = ndimage.maximum_filter(steepness, 3)
    return is_seen / (1 + np.minimum(nearby / (1.5 * median(nearby[is_seen]) + 1e-30), 1e3) ** 4)
