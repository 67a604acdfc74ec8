"""The search goes from coarse pixels to fine, and says if its result is in doubt."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Array, Indices, PerView, Shifts, Vector
from tomodsm.geometry import Beam, BeamLike, ScanGeometry, as_beam
from tomodsm.geometry.beams import binned_beam
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import block_means
from tomodsm.operators import projector_for
from tomodsm.preparation.alignment.check import doubts_of, with_predictions
from tomodsm.preparation.alignment.focus import ANY_TILT, NEARBY, sharpest_tilt
from tomodsm.preparation.alignment.frames import ReducedFrames, offsets
from tomodsm.preparation.alignment.matching import FEWEST_PIXELS, Matcher, Pose
from tomodsm.preparation.center.tilt import FEWEST_ROWS
from tomodsm.survey.report import listed
from tomodsm.watcher import doubt, notice

# Limits:
_FEWEST_VIEWS = 8
_MOST_COLUMNS, _MOST_ROWS, _MOST_RAYS = 320, 256, 3e7  # Shifts come out to a few hundredths of such a pixel.
_NEAREST_SOURCE = 0.8  # Of its distance, for the trial volume.
_GLS_ROUNDS = 8  # Of the fit that tells drift from jitter.
_MATTERS = 0.3  # Pixels by which a tilt must move the frame's corners, to be kept.
# Empirical, from trials on simulated tilt series:
_COARSEST = 48  # Columns.
_WIDER = 1.7  # The trial volume's width over the frame's, for a sample that is wider than the frame.
_STEPS, _MOST_TURNS = 12, 7  # Of the match in each turn; and turns at the coarsest size.
_MOST_FINE_TURNS = 3  # At each finer size.
_SETTLED_TILT = 0.2  # Degrees, from one turn to the next.
_SLIGHT = 0.6  # The same in standard errors.
_SURE_TILT = 1.0  # The greatest standard error that gets no notice, in degrees.


def find_shifts(frames: ArrayLike, geometry: BeamLike, *, workers: int | None = None) -> Shifts:
    """Return the rows and the columns by which each view has moved, as (view, 2), for `straightened`.

    What would only move the whole object is left out. A warning is logged if the data do not bear the shifts out.

    Parameters
    ----------
    frames
        Line integrals, as (view, row, column), about an upright axis.
    geometry
        Any beam, or bare angles. The shifts bring the axis to its `center`.
    """
    given = checks.array("frames", frames, "(view, row, column)", (3,))
    checks.finite("frames", given)
    beam = as_beam(geometry)
    if len(beam.angles) != len(given):
        raise ValueError(f"angles has {len(beam.angles)} values, but there are {len(given)} frames; give one a frame")
    search = Search(
        ReducedFrames.of(block_means(given, *reduction(given.shape))), given.shape, beam, checks.workers(workers)
    )
    return search.pose(0.0, np.arange(len(given)), is_centered=True).shifts


def reduction(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return how many rows and columns of (view, row, column) frames are binned, even at the finest."""
    views, rows, columns = shape
    if views < _FEWEST_VIEWS or columns < FEWEST_PIXELS:
        raise ValueError(
            f"alignment needs at least {_FEWEST_VIEWS} views of {FEWEST_PIXELS} columns, got {views} of {columns}; "
            "leave it out"
        )
    across = math.ceil(columns / _MOST_COLUMNS)
    most_rows = min(_MOST_ROWS, _MOST_RAYS / (views * columns / across))
    return min(math.ceil(rows / most_rows), rows), across


def alignment_memory(shape: tuple[int, ...]) -> float:
    """Return an upper estimate of the bytes needed."""
    views, rows, columns = shape
    down, across = reduction(shape)
    return 4.0 * (rows // down) * (columns // across) * (14 * views + 3 * _WIDER**2 * (columns // across))


@dataclass(frozen=True, eq=False)
class Search:
    evidence: ReducedFrames
    shape: tuple[int, ...]  # Of the frames before their `reduction`, in whose pixels the beam and the poses are.
    beam: Beam
    workers: int

    def pose(self, tilt: float | None, view_numbers: Indices, is_centered: bool, start: float | None = None) -> Pose:
        """Return the shifts, and the tilt unless it is given. That is sought near any `start`.

        Unless the axis `is_centered`, the shifts include its miss.
        """
        _, rows, columns = self.evidence.values.shape
        match_tilt = tilt is None and rows >= FEWEST_ROWS and self.evidence.is_isolated
        focus_tilt = tilt is None and rows >= FEWEST_PIXELS
        coarsest = max(round(math.log2(columns / _COARSEST)), 0)
        tilt_error = 0.0
        with machine.team(self.workers):
            matcher, pixel = self._level(coarsest)
            pose = self._start(matcher, (start if tilt is None else tilt) or 0.0, is_centered)
            for turn in range(_MOST_TURNS):  # Shifts take up part of a wrong tilt, so the two are found in turns.
                before = pose.tilt
                if focus_tilt:
                    degrees, tilt_error = sharpest_tilt(
                        matcher, pose, pose.tilt + NEARBY if turn or start is not None else ANY_TILT
                    )
                    pose = Pose(pose.shifts, degrees)
                pose = matcher.improved(pose, _STEPS, match_tilt)
                # A move within the estimate's own error is no gain, and many such let the tilt drift.
                if turn and abs(pose.tilt - before) < max(_SETTLED_TILT, min(tilt_error, _SURE_TILT) * _SLIGHT):
                    break
            pose = pose.scaled(pixel)
            for octave in reversed(range(coarsest)):
                matcher, pixel = self._level(octave)
                pose = pose.scaled(1 / pixel)
                for _ in range(_MOST_FINE_TURNS):
                    before = pose.tilt
                    if focus_tilt and not match_tilt:
                        nearby = pose.tilt + NEARBY * 2.0 ** (octave + 1 - coarsest)  # Finer peaks are narrower.
                        degrees, tilt_error = sharpest_tilt(matcher, pose, nearby)
                        # The shifts were fitted to the last tilt and pull toward it, so a large move is a sign of more.
                        tilt_error = max(tilt_error, abs(degrees - before))
                        pose = Pose(pose.shifts, degrees)
                    pose = matcher.improved(pose, _STEPS, match_tilt)
                    if match_tilt or abs(pose.tilt - before) < _SURE_TILT:
                        break
                pose = pose.scaled(pixel)
            doubts = doubts_of(matcher, pose.scaled(1 / pixel), view_numbers)
        if tilt_error > _SURE_TILT and not match_tilt:
            doubts.append(f"the axis's tilt may be wrong by {2 * tilt_error:.1f} degrees (--tilt gives it)")
        if doubts:
            doubt(f"the alignment is unsure, since {' and '.join(doubts)}; check the slices")
        if not (usable := self.evidence.usable).all():
            skipped = listed(view_numbers[~usable])
            notice(f"view {skipped} had too little beam to be aligned, and is not moved; --skip-views leaves it out")
        is_slight = tilt is None and math.radians(abs(pose.tilt)) * max(self.shape[1:]) / 2 < _MATTERS
        return Pose(pose.shifts, 0.0 if is_slight else round(pose.tilt, 3))

    def _level(self, octave: int) -> tuple[Matcher, Array]:
        """Return the matcher for pixels that are doubled so often, and their (height, width)."""
        binning = min(2**octave, max(self.evidence.values.shape[1] // FEWEST_PIXELS, 1)), 2**octave
        evidence, pixel = self.evidence.binned(*binning), np.multiply(reduction(self.shape), binning)
        _, rows, columns = evidence.values.shape
        beam, aspect = binned_beam(self.beam, self.shape[1:], *pixel), float(pixel[0] / pixel[1])
        scan = ScanGeometry.of(beam, columns)
        radius = min(
            scan.radii[1] * (1 if evidence.is_isolated else _WIDER), _NEAREST_SOURCE / (scan.divergence + 1e-9)
        )
        projector = projector_for(beam, (rows, columns), 2 * math.ceil(radius), row_pitch=aspect)
        return Matcher(evidence, projector, aspect, self.workers), pixel

    def _start(self, matcher: Matcher, tilt: float, is_centered: bool) -> Pose:
        """Return rough shifts, without the sinusoid and the mean rise that would only move the object."""
        usable, angles = self.evidence.usable, self.beam.angles
        pose = matcher.improved(Pose(matcher.evidence.jitter(angles), tilt), _STEPS, False)
        # The match moves views by small steps, and cannot bring back one that its neighbour misled.
        misses = offsets(*with_predictions(matcher, pose))
        pose.shifts[usable] += (misses * (np.abs(misses).max(axis=1, keepdims=True) > 1)) @ matcher.rotation(pose)
        down, across = (pose.shifts @ np.linalg.inv(matcher.rotation(pose))).T
        sinusoid = np.column_stack([np.cos(angles), np.sin(angles)]) @ _sinusoid(across, angles, usable, is_centered)
        motion = np.column_stack([np.full(len(angles), down[usable].mean()), sinusoid]) * usable[:, None]
        return Pose(pose.shifts - motion @ matcher.rotation(pose), pose.tilt)


def _sinusoid(across: PerView, angles: PerView, usable: PerView, is_centered: bool) -> Vector:
    """Return the cosine and the sine part of the shifts across. Unless the axis `is_centered`, a constant is free.

    Drift is correlated from view to view and jitter is not, so the fit is by generalised least squares.
    """
    table = np.column_stack([np.cos(angles), np.sin(angles), np.full(len(angles), 1 - is_centered), across])[usable]
    memory = 0.0
    for _ in range(_GLS_ROUNDS):  # Prais and Winsten (1954).
        changes = np.vstack([math.sqrt(1 - memory**2) * table[0], table[1:] - memory * table[:-1]])
        parts = np.linalg.lstsq(changes[:, :3], changes[:, 3], rcond=None)[0]
        rest = table[:, 3] - table[:, :3] @ parts
        memory = float(np.clip(rest[1:] @ rest[:-1] / (rest[:-1] @ rest[:-1] + 1e-30), 0, 0.995))
    return parts[:2]
