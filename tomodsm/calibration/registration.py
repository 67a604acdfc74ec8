"""Bring a sample that was taken out and put back to where it lay in another scan: a turn about the axis, and a move."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from tomodsm.axes import Vector, Volume
from tomodsm.calibration.coarse import CoarseScan
from tomodsm.calibration.metal import trial_volume
from tomodsm.calibration.results import Finding
from tomodsm.numerics.arrays import block_means
from tomodsm.preparation.layout import Layout, Placement
from tomodsm.preparation.scan import Scan
from tomodsm.survey.statistics import robust_sigma

# Limits:
_COLUMNS, _VIEWS, _FEWEST_ROWS = 128, 192, 16  # Of the trial volumes.
_SEARCHED = 48  # Pixels across the volumes in which every turn is tried,
_TURNS = np.arange(-180, 180, 4.0)  # and those degrees.
_STEPS = 8
_MATTERS = 0.1  # The scan's own pixels. A smaller move is left out, since interpolation would blur more.
# Empirical:
_BLUR, _BACKGROUND = 1.0, 4.0  # Pixels. Details between those two sizes are matched.
_CHANGED = 3  # Standard deviations of the difference, beyond which the sample has changed.


class Likeness(NamedTuple):
    """A scan's coarse trial volume."""

    volume: Volume
    binning: tuple[int, int]  # Rows and columns.

    @classmethod
    def of(cls, scan: Scan) -> "Likeness":
        coarse = CoarseScan.of(scan, _COLUMNS, _VIEWS, _FEWEST_ROWS)
        return cls(trial_volume(coarse, scan.workers), coarse.binning)


def registered(placed: Placement, layout: Layout, own: Likeness, first: Likeness) -> tuple[Placement, Finding] | None:
    """Return the placement that moves a scan's volume onto the `first` scan's, unless it is there already."""
    fixed, moving = (ndimage.gaussian_filter(each.volume, _BLUR, mode="nearest") for each in (first, own))
    *move, degrees = _refined(fixed, moving, _searched(fixed, moving))
    rise, down, right = np.multiply(move, [own.binning[0], own.binning[1], own.binning[1]])
    degrees = round(float(degrees), 3) if abs(np.radians(degrees)) * layout.shape[2] / 2 > _MATTERS else 0.0
    distance, region = float(np.linalg.norm([rise, down, right])), layout.region
    if distance < _MATTERS and not degrees:
        return None
    if distance >= _MATTERS:  # A move of the sample shifts each view, by as much as it would at the axis.
        across = right * np.cos(layout.angles) - down * np.sin(layout.angles)
        shifts = np.column_stack([np.full(len(across), rise * region.down), across * region.across])
        placed = replace(placed, shifts=(shifts + (0 if placed.shifts is None else placed.shifts)).round(3))
    size = f"the sample lies {distance * region.across:.2g} pixels and {degrees:g} degrees from that of the first scan"
    return replace(placed, turn=-degrees), Finding("geometry", size)


def _sampled(volume: Volume, pose: Vector) -> Volume:
    """Return a volume as it is once a (slice, row, column) move and an anticlockwise turn in degrees are undone."""
    cos, sin = np.cos(np.radians(pose[3])), np.sin(np.radians(pose[3]))
    matrix, middle = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]), (np.array(volume.shape) - 1) / 2
    return ndimage.affine_transform(volume, matrix, middle + pose[:3] - matrix @ middle, order=1, mode="nearest")


def _searched(fixed: Volume, moving: Volume) -> Vector:
    """Return the pose at which the details correlate best, to a coarse pixel."""
    factor = max(fixed.shape[1] // _SEARCHED, 1)
    fixed, moving = (block_means(each, factor, factor) for each in (fixed, moving))
    fixed, moving = (each - ndimage.gaussian_filter(each, _BACKGROUND, axes=(1, 2)) for each in (fixed, moving))
    shape, best = (2 * len(fixed) - 1, *fixed.shape[1:]), []
    spectrum = scipy.fft.rfftn(moving, shape)
    for degrees in sorted(_TURNS, key=abs):
        turned = _sampled(fixed, np.array([0, 0, 0, -degrees]))
        products = scipy.fft.irfftn(spectrum * np.conj(scipy.fft.rfftn(turned, shape)), shape)
        peak = (np.unravel_index(products.argmax(), shape) + np.array(shape) // 2) % shape - np.array(shape) // 2
        best.append((products.max(), np.append(peak * [1, factor, factor], degrees)))
    return max(best, key=lambda each: each[0])[1]


def _refined(fixed: Volume, moving: Volume, pose: Vector) -> Vector:
    """Take Gauss-Newton steps. Voxels in which the sample has changed count for little."""
    count, side, _ = fixed.shape
    rows, columns = np.indices((side, side)) - (side - 1) / 2
    for _ in range(_STEPS):
        placed, heights = _sampled(moving, pose), np.arange(count) + pose[0]
        is_seen = ((heights > -0.5) & (heights < count - 0.5))[:, None, None] & (np.hypot(rows, columns) < 0.45 * side)
        down, right = np.gradient(placed, axis=(1, 2))
        rise = np.gradient(placed, axis=0) if count > 1 else np.zeros_like(placed)
        slopes = np.array([rise, down, right, np.radians(right * rows - down * columns), -fixed])[:, is_seen]
        miss = (fixed - placed)[is_seen]
        weights = 1 / (1 + (miss / (_CHANGED * robust_sigma(miss) + 1e-30)) ** 2)
        step = np.linalg.lstsq((slopes * weights) @ slopes.T, (slopes * weights) @ miss, rcond=1e-6)[0]
        cos, sin = np.cos(np.radians(pose[3])), np.sin(np.radians(pose[3]))
        pose = pose + np.array([step[0], cos * step[1] - sin * step[2], sin * step[1] + cos * step[2], step[3]])
    return pose
