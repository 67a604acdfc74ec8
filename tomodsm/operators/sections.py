"""Sinograms of level planes, cut from a trajectory's facing frames, in which to look for the centre."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tomodsm.axes import Array, Indices, Sinogram, Vector
from tomodsm.geometry import ScanGeometry
from tomodsm.geometry.detectors import unit
from tomodsm.geometry.trajectory import Trajectory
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
    scan, rows = trajectory.scan, trajectory.detector_rows
    some = trajectory.order[evenly(len(scan.angles), _VIEWS)]
    opposite = np.cos(scan.angles[some, None] - scan.angles).argmin(axis=1)
    views, height = np.union1d(some, opposite), float(np.median(trajectory.aims[:, 2]))
    # The strip of the plate that each view sees to both sides of the axis.
    aside = np.linspace(0, _WIDEST_STRIP * scan.columns, 200)
    points = _points(trajectory, views[0], np.zeros(1), np.append(aside, -aside), height)
    seen_at = trajectory.facing.subset(views[:1]).seen_at(points)[0]
    seen = aside[((seen_at >= 0) & (seen_at < rows - 1)).reshape(2, -1).all(axis=0)].max(initial=0)
    offsets = np.linspace(-seen, seen, min(rows, _STRIP_SAMPLES))
    return _summed(facing, trajectory, views, height, offsets), replace(scan.subset(views), divergence=0.0)


def _summed(facing: Rows, trajectory: Trajectory, views: Indices, height: float, offsets: Vector) -> Sinogram:
    """Return each view's mean over level lines at one height, which lie so far from the axis toward the source."""
    scan, out = trajectory.scan, []
    for view in views:
        points = _points(trajectory, view, np.arange(scan.columns) - scan.center, offsets, height)
        detector = trajectory.facing.subset(np.array([view]))
        rows, columns, _ = (each[..., 0] for each in detector.seen_at(points))
        first, last = np.clip([np.floor(rows.min()), np.ceil(rows.max())], 0, detector.shape[0] - 1).astype(int)
        frame = facing.read(np.arange(first, last + 1), np.array([view])).values[:, 0]
        frame = ndimage.uniform_filter1d(frame, len(frame) // len(offsets) | 1 if len(offsets) > 1 else 1, axis=0)
        values = ndimage.map_coordinates(frame, [rows - first, columns], order=1, mode="nearest")
        rises = np.abs(detector.rays_to(points)[..., 0, 2]) if len(offsets) > 1 else 1
        out.append((values * rises).mean(axis=0))
    return np.array(out, np.float32)


def _points(trajectory: Trajectory, view: int, along: Vector, toward: Vector, height: float) -> Array:
    """Return the (toward, along, 1, xyz) points of a level plane, along one view's rows and across them."""
    across = unit(trajectory.facing.alongs[view] * [1, 1, 0])
    points = along[:, None] * across + toward[:, None, None] * np.cross(across, [0, 0, 1]) + [0, 0, height]
    return points[:, :, None]
