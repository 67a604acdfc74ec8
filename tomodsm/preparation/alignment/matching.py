"""Projection matching at one size of pixel (Odstrcil, Holler, Raabe and Guizar-Sicairos, 2019).

A volume is fitted to the views as they are now placed, and each view is moved by the least-squares shift toward that
volume's projection. A volume that is free could explain wrong shifts too, so it is kept positive or sparse.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomodsm import fitted
from tomodsm.axes import Array, Projections, Shifts, Sinograms, Volume
from tomodsm.core.domain import beyond_view
from tomodsm.core.weights import view_weights
from tomodsm.numerics import fft
from tomodsm.operators.projector import Projector
from tomodsm.preparation.alignment.frames import ReducedFrames
from tomodsm.preparation.straightening import straightened_rows
from tomodsm.refinement.misfit import whole_ramp
from tomodsm.tuning.prior import levelled_ramp

# Empirical, from trials on simulated tilt series:
_FIRST_FITS = 3  # Of the volume, before any view is moved.
_SETTLED = 0.01  # The root mean square move, in pixels.
_MOMENTUM = 0.7
_TILT_GAIN = 2  # The volume takes up most of a wrong tilt, so its least-squares step is too short.
_BLUR = 0.8  # Pixels. Without it, interpolation would smooth the noise more at some shifts, and favour those.
_KNEE = 0.25  # Cycles a pixel, at which the ramp levels off if the views are dense enough for that.
_SPARSITY = 1.0  # The soft threshold, over the standard deviation of the first step's volume.

FEWEST_PIXELS = 16  # Limit: each way, though a single row serves for shifts along it.
_VIEWS_AT_ONCE = 32  # Limit: whose slopes are in memory.


class Pose(NamedTuple):
    shifts: Shifts  # In the frames, as `straightened` takes them.
    tilt: float  # In degrees.

    def scaled(self, factors: Array) -> "Pose":
        """Return the pose in pixels that are (down, across) times smaller."""
        return Pose(self.shifts * factors, self.tilt)


class TrialVolume:
    """All the voxels of a projector's grid within a disc, and their (row, view, column) `projections`."""

    def __init__(self, projector: Projector, is_isolated: bool, workers: int) -> None:
        scan, grid = projector.scan, projector.lattice.grid
        radius = grid.shape[0] / 2
        extent = projector.extent(range(projector.lattice.count), beyond_view(scan, 0).radius)
        extent = extent._replace(rows=range(projector.geometry.detector_rows))
        self._pair, self._cosines = projector.pair(extent, grid, radius, workers), projector.cosine_weights(extent.rows)
        self._inside = (np.hypot(grid.x, grid.y[:, None]) < radius - 0.5).astype(np.float32)
        self._weights = view_weights(scan.angles, 0)[2].astype(np.float32)[:, None]
        dense = 1 / (float(self._weights.max()) * 2 * radius)  # The frequency up to which the views are.
        self._ramp = levelled_ramp(whole_ramp(scan.columns), min(fitted.DENSE_KNEE * dense, _KNEE))
        self._voxels, self._change = np.zeros((2, len(extent.slices), *grid.shape), np.float32)
        self._is_isolated, self._threshold = is_isolated, np.float32(0)
        self.projections = np.zeros((len(extent.rows), len(scan.angles), scan.columns), np.float32)

    def back_projected(self, views: Sinograms, seen: Sinograms | float = 1) -> Volume:
        """Return the filtered back-projection of views, which are overwritten. It lasts until the next call."""
        fft.convolve(lines := views.reshape(-1, views.shape[2]), self._ramp, lines)
        views *= seen
        views *= self._weights
        self._pair.adjoint(views, self._change)
        self._change *= self._inside
        return self._change

    def fit(self, views: Sinograms, seen: Sinograms) -> None:
        """Take one step toward (row, view, column) views, as far as each ray was `seen`."""
        self._voxels += self.back_projected((views - self.projections) * seen, seen)
        if self._is_isolated:
            np.maximum(self._voxels, 0, out=self._voxels)
        else:  # Details have both signs. The soft threshold keeps those on which many views agree.
            self._threshold = self._threshold or _SPARSITY * self._change.std()
            self._voxels -= np.clip(self._voxels, -self._threshold, self._threshold, out=self._change)
        self._pair.forward(self._voxels, self.projections)
        self.projections /= self._cosines


@dataclass(frozen=True, eq=False)
class Matcher:
    evidence: ReducedFrames
    projector: Projector
    aspect: float  # A pixel's height over its width.
    workers: int

    def improved(self, pose: Pose, steps: int, may_tilt: bool) -> Pose:
        """Return the pose after up to so many steps."""
        volume = TrialVolume(self.projector, self.evidence.is_isolated, self.workers)
        move, turn = np.zeros_like(pose.shifts), 0.0
        lever = math.radians(1) * self.projector.scan.columns / math.sqrt(12)  # The typical pixel's move for a degree.
        for step in range(steps):
            placed, seen = self.placed(pose)
            for _ in range(1 if step else _FIRST_FITS):
                volume.fit(placed, seen)
            update, degrees = self._least_squares(placed, volume.projections, seen)
            move = self._without_object_motion(update.clip(-1, 1)) + _MOMENTUM * move
            turn = may_tilt * (_TILT_GAIN * np.clip(degrees * lever, -1, 1) + _MOMENTUM * turn)
            pose = Pose(pose.shifts + move @ self.rotation(pose), pose.tilt + float(turn) / lever)
            if math.sqrt(np.mean(move**2) + turn**2) < _SETTLED and step >= _FIRST_FITS:
                break
        return pose

    def placed(self, pose: Pose) -> tuple[Sinograms, Sinograms]:
        """Return the straightened views, and each ray's weight. That falls to 0 as it comes from beyond its frame."""
        placed, seen = (self.straightened(source, pose) for source in self.sources)
        return placed, seen.clip(0, 1, out=seen)

    def straightened(self, frames: Projections, pose: Pose) -> Sinograms:
        rows, center = np.arange(frames.shape[1]), self.projector.scan.center
        out = np.empty(frames.swapaxes(0, 1).shape, np.float32)
        for view, shift in enumerate(pose.shifts):
            out[:, view] = straightened_rows(frames[view], rows, pose.tilt, center, shift, self.aspect)
        return out

    def predicted(self, placed: Sinograms, seen: Sinograms) -> Sinograms:
        """Return each view as a volume that was fitted without it shows it: the odd from the even, and so back."""
        out, is_odd = np.empty_like(placed), np.argsort(np.argsort(self.projector.scan.angles)) % 2 == 1
        for held_out in (is_odd, ~is_odd):
            volume = TrialVolume(self.projector, self.evidence.is_isolated, self.workers)
            for _ in range(_FIRST_FITS):
                volume.fit(placed, seen * ~held_out[:, None])
            out[:, held_out] = volume.projections[:, held_out]
        return out

    @cached_property
    def sources(self) -> tuple[Projections, Projections]:
        """The frames, a little blurred, and their weights, which are 0 on the frames' edges."""
        weights = self.evidence.weights.copy()
        weights[..., [0, -1]] = 0
        if weights.shape[1] >= FEWEST_PIXELS:
            weights[:, [0, -1]] = 0
        return ndimage.gaussian_filter(self.evidence.values, (0, _BLUR, _BLUR), mode="nearest"), weights

    def rotation(self, pose: Pose) -> Array:
        """Return the (2, 2) matrix that takes moves in the placed frames to the frames as they were saved."""
        cos, sin = math.cos(math.radians(pose.tilt)), math.sin(math.radians(pose.tilt))
        return np.array([[cos, sin * self.aspect], [-sin / self.aspect, cos]])

    def _without_object_motion(self, update: Shifts) -> Shifts:
        """The same rise in every view, or a sinusoid across, would only move the object."""
        usable, angles = self.evidence.usable, self.projector.scan.angles
        sinusoid = np.column_stack([np.cos(angles), np.sin(angles)])
        across = sinusoid @ np.linalg.lstsq(sinusoid[usable], update[usable, 1], rcond=None)[0]
        return (update - np.column_stack([np.full(len(angles), update[usable, 0].mean()), across])) * usable[:, None]

    def _least_squares(self, views: Sinograms, targets: Sinograms, seen: Sinograms) -> tuple[Shifts, float]:
        """Return each view's small shift, and the one small tilt, that best explain how they differ from the targets.

        Each view may also differ by a level, as when the beam changes.
        """
        # The volume explains some rows worse than others, such as a cone's outermost, and they count less.
        misses = np.array(
            [
                np.mean(((view - target) * weight) ** 2)
                for view, target, weight in zip(views, targets, seen, strict=True)
            ]
        )
        seen = seen * np.minimum((np.median(misses) + 1e-30) / (misses + 1e-30), 1).astype(np.float32)[:, None, None]
        parts = (np.s_[:, first : first + _VIEWS_AT_ONCE] for first in range(0, views.shape[1], _VIEWS_AT_ONCE))
        products = np.concatenate([self._products(views[part], targets[part], seen[part]) for part in parts])
        # A view with no detail one way, as a rod has none along it, stays where it is that way.
        damping = 1e-3 * (products[:, 0, 0] + products[:, 1, 1]) + 1e-30
        own = np.linalg.solve(products[:, :3, :3] + damping[:, None, None] * np.eye(3), products[:, :3, 3:])
        curvature, slope = (products[:, 3, 3:] - np.einsum("vt,vtk->vk", products[:, 3, :3], own)).sum(axis=0)
        return own[:, :2, 1], math.degrees(slope / (curvature + 1e-30))

    def _products(self, views: Sinograms, targets: Sinograms, seen: Sinograms) -> Array:
        """Return the (view, 5, 5) products of five images: of a rise, a move across, a level, a tilt, and the miss."""
        between = views + (targets - views) * seen**4 / 2  # Where a ray is not seen, its target is anything.
        down = np.gradient(between, axis=0) if len(views) > 1 else np.zeros_like(views)
        across = np.gradient(between, axis=2)
        heights = (np.arange(len(views), dtype=np.float32) - (len(views) - 1) / 2)[:, None, None] * self.aspect
        offsets = (np.arange(views.shape[2]) - self.projector.scan.center).astype(np.float32) / self.aspect
        terms = np.empty((views.shape[1], 5, *views.shape[::2]), np.float32)
        for at, term in enumerate([down, across, 1, across * heights - down * offsets, targets - views]):
            np.multiply(term, seen, out=terms[:, at].swapaxes(0, 1))
        return np.einsum("varc,vbrc->vab", terms, terms).astype(float)
