"""Sinograms of level planes, cut from a trajectory's frames, in which to look for the centre or to calibrate."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tomodsm.axes import Array, Indices, Sinogram, Vector
from tomodsm.geometry import ScanGeometry
from tomodsm.geometry.detectors import Detectors, unit
from tomodsm.geometry.trajectory import Trajectory
from tomodsm.operators.projector import Cut
from tomodsm.rows import Rows
from tomodsm.survey.rows import evenly

# Limits:
_SLICES, _VIEWS = 5, 90
_WIDEST_STRIP, _STRIP_SAMPLES = 1.5, 256  # Detector widths to each side of the axis; and lines within that.


def level(facing: Rows, trajectory: Trajectory, holding: Indices) -> list[tuple[Sinogram, ScanGeometry]]:
    """Return the sinograms of a few slices of a helix, among those that the `holding` views look at."""
    middles = holding[evenly(len(holding), _SLICES + 2)][1:-1] if len(holding) > 2 else holding
    turns = [(trajectory.turn(view), trajectory.aims[view, 2]) for view in middles]
    return [
        (_summed(facing, trajectory, views, height, np.zeros(1)), trajectory.scan.subset(views))
        for views, height in turns
    ]


def from_above(facing: Rows, trajectory: Trajectory) -> tuple[Sinogram, ScanGeometry]:
    """Return a plate's sinogram, as if it were one slice."""
    views, height, offsets = _strip(trajectory)
    return _summed(facing, trajectory, views, height, offsets), replace(trajectory.scan.subset(views), divergence=0.0)


def level_cut(trajectory: Trajectory, height: float) -> Cut:
    """Return the cut of the measured frames through one slice of a helix."""
    views = trajectory.turn(int(np.abs(trajectory.aims[:, 2] - height).argmin()))
    return _cut(trajectory, views, height, np.zeros(1), trajectory.scan.subset(views))


def cut_from_above(trajectory: Trajectory) -> Cut:
    views, height, offsets = _strip(trajectory)
    return _cut(trajectory, views, height, offsets, replace(trajectory.scan.subset(views), divergence=0.0))


def _cut(trajectory: Trajectory, views: Indices, height: float, offsets: Vector, scan: ScanGeometry) -> Cut:
    each_view = [_lines(trajectory, trajectory.measured, view, height, offsets) for view in views]
    rows, columns, weights = np.moveaxis(np.array(each_view, np.float32), 0, 2)
    return Cut(scan, views, rows, columns, weights, is_slice=len(offsets) == 1)


def _strip(trajectory: Trajectory) -> tuple[Indices, float, Vector]:
    """Return some views, a plate's height, and lines across the strip of it that they see to both sides of the axis."""
    scan, rows = trajectory.scan, trajectory.detector_rows
    some = trajectory.order[evenly(len(scan.angles), _VIEWS)]
    opposite = np.cos(scan.angles[some, None] - scan.angles).argmin(axis=1)
    views, height = np.union1d(some, opposite), float(np.median(trajectory.aims[:, 2]))
    aside = np.linspace(0, _WIDEST_STRIP * scan.columns, 200)
    points = _points(trajectory, views[0], np.zeros(1), np.append(aside, -aside), height)
    seen_at = trajectory.facing.subset(views[:1]).seen_at(points)[0]
    seen = aside[((seen_at >= 0) & (seen_at < rows - 1)).reshape(2, -1).all(axis=0)].max(initial=0)
    return views, height, np.linspace(-seen, seen, min(rows, _STRIP_SAMPLES))


def _summed(facing: Rows, trajectory: Trajectory, views: Indices, height: float, offsets: Vector) -> Sinogram:
    """Return each view's mean over its `_lines`."""
    out, last_row = [], trajectory.detector_rows - 1
    for view in views:
        rows, columns, weights = _lines(trajectory, trajectory.facing, view, height, offsets)
        first, last = np.clip([np.floor(rows.min()), np.ceil(rows.max())], 0, last_row).astype(int)
        frame = facing.read(np.arange(first, last + 1), np.array([view])).values[:, 0]
        frame = ndimage.uniform_filter1d(frame, len(frame) // len(offsets) | 1 if len(offsets) > 1 else 1, axis=0)
        values = ndimage.map_coordinates(frame, [rows - first, columns], order=1, mode="nearest")
        out.append((values * weights).mean(axis=0))
    return np.array(out, np.float32)


def _lines(
    trajectory: Trajectory, detectors: Detectors, view: int, height: float, offsets: Vector
) -> tuple[Array, Array, Array]:
    """Return where one view sees level lines that lie so far from the axis toward the source.

    They are rows, columns and weights, each as (line, column).
    """
    scan, detector = trajectory.scan, detectors.subset(np.array([view]))
    points = _points(trajectory, view, np.arange(scan.columns) - scan.center, offsets, height)
    rows, columns, _ = (each[..., 0] for each in detector.seen_at(points))
    return rows, columns, np.abs(detector.rays_to(points)[..., 0, 2]) if len(offsets) > 1 else np.ones_like(rows)


def _points(trajectory: Trajectory, view: int, along: Vector, toward: Vector, height: float) -> Array:
    """Return the (toward, along, 1, xyz) points of a level plane, along one view's rows and across them."""
    across = unit(trajectory.facing.alongs[view] * [1, 1, 0])
    points = along[:, None] * across + toward[:, None, None] * np.cross(across, [0, 0, 1]) + [0, 0, height]
    return points[:, :, None]
