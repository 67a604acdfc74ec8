"""The column of the rotation axis."""

import logging
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.core.weights import Circle
from tomodsm.geometry import BeamLike, Scan
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import Array
from tomodsm.reconstruction import checked_scan
from tomodsm.slicewise import sinogram_at
from tomodsm.survey.bad_views import find_bad_views
from tomodsm.survey.statistics import robust_sigma

log = logging.getLogger("tomodsm.pipeline")

_ROWS = 3
_ENOUGH_VIEWS = 60  # In a half turn, for Vo's method.


def find_center(sinograms: ArrayLike, geometry: BeamLike) -> float:
    """Return the column index of the axis, to two decimals, from the slices with most contrast.

    A dense half or full turn goes to algotom: Vo's method, or the overlap of an offset axis.
    Otherwise a sinusoid is fitted to the views' centres of mass, which needs the object in view.
    """
    stack, scan = checked_scan(sinograms, geometry)
    checks.finite("sinograms", stack)
    stack = stack.reshape(-1, *stack.shape[-2:])
    bad = np.any([find_bad_views(sinogram_at(stack, row), scan.angles) for row in range(len(stack))], axis=0)
    stack, scan = (stack[:, ~bad], scan.subset(~bad)) if bad.any() else (stack, scan)
    contrast = np.array([_contrast(sinogram) for sinogram in stack])
    if contrast.max() < 1.05 or len(scan.angles) < 3 or scan.columns < 8:
        raise ValueError("the centre cannot be found, since the data show no object or too few views; give --center")
    best = [row for row in np.argsort(-contrast)[:_ROWS] if contrast[row] >= contrast.max() / 4]
    center = round(float(np.median([_center(stack[row].astype(np.float32), scan) for row in best])), 2)
    if not 0 <= center <= scan.columns - 1:
        raise ValueError(f"the centre that was found, {center:g}, is off the detector; give --center")
    return center


def _contrast(sinogram: Array) -> float:
    """Return the sinogram's standard deviation over that of white noise with the same second differences."""
    noise = robust_sigma(np.diff(sinogram[:: 1 + len(sinogram) // 16].astype(float), 2)) / np.sqrt(6)
    return float(np.std(sinogram) / (noise or 1e-30))


def _center(sinogram: Array, scan: Scan) -> float:
    turn, half = Circle.of(scan.angles, 2 * np.pi), Circle.of(scan.angles, np.pi)
    dense = half.spacing.max() < 2 * np.pi / _ENOUGH_VIEWS and len(half.angles) >= _ENOUGH_VIEWS and scan.columns >= 32
    band = max(scan.columns // 32, 1)
    imbalance = sinogram[:, -band:].mean() - sinogram[:, :band].mean()
    if turn.missing < 0.02 and abs(imbalance) > 0.2 * np.ptp(sinogram.mean(0)) and scan.columns >= 32:
        return _overlap(sinogram, scan, min(len(turn.angles), 720) // 2 * 2, side=int(imbalance > 0))
    if scan.divergence or not dense:
        if turn.missing > 0.02 and (scan.divergence or half.missing > 0.02):
            log.warning("on these angles the centre is only an estimate; check it with `tomodsm center`")
        return _center_of_mass(sinogram, scan.angles)
    start = scan.angles.min() if turn.missing < 0.02 else turn.angles[(turn.spacing.argmax() + 1) % len(turn.angles)]
    count = int(np.clip(round(np.pi / turn.step), _ENOUGH_VIEWS, 900))
    halves = (start, start + np.pi) if turn.missing < 0.02 else (start,)  # Both, in case the axis drifts.
    return float(np.mean([_vo(_evenly(sinogram, scan.angles, first, np.pi, count)) for first in halves]))


def _overlap(sinogram: Array, scan: Scan, count: int, side: int) -> float:
    """Return an offset axis, near the left (0) or right (1) end, from where opposite views overlap."""
    from algotom.prep.calculation import find_center_360

    even, views = _evenly(sinogram, scan.angles, 0, 2 * np.pi, count), np.arange(count + 1)[:, None]
    center, columns = (0.1 + 0.8 * side) * scan.columns, np.arange(scan.columns)
    for _ in range(3 if scan.divergence else 1):  # A fan's rays are made parallel, as well as the centre is known.
        turn = np.round(replace(scan, center=center).rays(columns)[0] * count / (2 * np.pi)).astype(int)
        parallel = even[(views - turn) % count, columns]
        center = float(find_center_360(parallel, max(scan.columns // 16, 6), side, ncore=machine.cores())[0])
    return center


def _vo(views: Array) -> float:
    """Search near the centre of mass first: a wide search is slow, and small objects mislead it."""
    from algotom.prep.calculation import find_center_vo

    columns, reach = views.shape[1], max(views.shape[1] // 20, 6)
    widest = columns // 8, columns - columns // 8
    try:
        guess = int(np.clip(_center_of_mass(views, np.arange(len(views)) * np.pi / len(views)), *widest))
    except ValueError:
        guess = columns // 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of the end of the range, which is handled here.
        found = find_center_vo(views, max(guess - reach, 1), min(guess + reach, columns - 2), ncore=machine.cores())
    return float(found if abs(found - guess) < reach - 1 else find_center_vo(views, *widest, ncore=machine.cores()))


def _evenly(sinogram: Array, angles: Array, start: float, span: float, count: int) -> Array:
    """Return the views nearest to evenly spaced angles, which is what algotom expects."""
    wanted = start + np.arange(count) * span / count
    return sinogram[[int(np.cos(angles - angle).argmax()) for angle in wanted]]


def _center_of_mass(sinogram: Array, angles: Array) -> float:
    band, columns = max(sinogram.shape[1] // 32, 1), np.arange(sinogram.shape[1])
    mass = sinogram - np.median(np.hstack([sinogram[:, :band], sinogram[:, -band:]]))
    if mass.sum(1).min() * mass.sum(1).max() <= 0:
        raise ValueError("the centre cannot be found, since some views hold no mass; give --center")
    sinusoid = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(sinusoid, mass @ columns / mass.sum(1), rcond=None)[0][0])
