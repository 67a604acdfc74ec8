"""Calibration, on a caller's arrays."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Indices, Projection, Projections, Sinograms
from tomodsm.calibration.drift import FEWEST_FLATS
from tomodsm.calibration.results import KINDS, Calibration, Finding, checked_kinds
from tomodsm.engine.centering import centered
from tomodsm.geometry import AnyBeam, AnyBeamLike, VectorBeam, as_any_beam
from tomodsm.numerics.arrays import Scratch
from tomodsm.operators import projector_for
from tomodsm.preparation import rings, steps
from tomodsm.preparation.arrays import line_integrals
from tomodsm.preparation.calibrating import find_calibration

__all__ = ["Finding", "calibrate"]

_ON_ARRAYS = tuple(kind for kind in KINDS if kind != "geometry")


def calibrate(
    frames: ArrayLike,
    geometry: AnyBeamLike,
    *,
    flats: ArrayLike | None = None,
    darks: ArrayLike | None = None,
    kinds: Iterable[str] | str = _ON_ARRAYS,
    workers: int | None = None,
) -> tuple[Projections, list[Finding]]:
    """Find and correct what the source and the detector did to a scan, as `--calibrate` does.

    Parameters
    ----------
    frames
        Line integrals as (view, row, column), which is TomoPy's order, or one (view, column) sinogram.
    geometry
        As for `reconstruct`, which also finds a centre that is not given.
    flats, darks
        The counts that the line integrals were made with. A moving beam shows only in four or more single flats.
    kinds
        Those to allow, of "drift", "rings", "scatter", "hardening" and "metal".

    Returns
    -------
    frames
        The corrected line integrals, as float32 of the same shape. Those of a sound scan are as they were.
    findings
        A `Finding` for each correction that was made.
    """
    given = checks.array("frames", frames, "(view, row, column) or (view, column)", (2, 3))
    checks.finite("frames", given, checks.FIX_THE_LOGARITHM)
    stack = given.swapaxes(0, 1) if given.ndim == 3 else given[None]
    beam = centered(stack, _checked_beam(stack, geometry), "frames")
    scan = _InMemory(stack, beam, _logged_flats(flats, darks, stack), checks.workers(workers))
    found = find_calibration(scan, checked_kinds("kinds", kinds, _ON_ARRAYS), Calibration())
    listed = scan.first_steps(found) + steps.calibrated(found, len(stack))
    listed += [steps.MetalCorrection(found.response, found.metal)] if found.metal else []
    corrected = scan.applied(listed, np.arange(len(stack)), np.arange(len(given)))
    return np.ascontiguousarray(corrected.swapaxes(0, 1)).reshape(given.shape), list(found.findings)


def _checked_beam(stack: Sinograms, geometry: AnyBeamLike) -> AnyBeam:
    beam = as_any_beam(geometry)
    views = len(beam.vectors if isinstance(beam, VectorBeam) else beam.angles)
    if views != stack.shape[1]:
        raise ValueError(
            f"geometry has {views} views, and frames has {stack.shape[1]}; views are the first axis, so for "
            "sinograms use sinograms.swapaxes(0, 1)"
        )
    return beam


def _logged_flats(flats: ArrayLike | None, darks: ArrayLike | None, stack: Sinograms) -> Projections:
    if flats is None:
        if darks is not None:
            raise ValueError("darks serve only the flats, got darks alone; give flats too, or neither")
        return np.zeros((0, *stack.shape[::2]), np.float32)
    given = checks.array("flats", flats, "(frame, row, column)", (3,))
    if given.shape[1:] != stack.shape[::2] or len(given) < FEWEST_FLATS:
        raise ValueError(
            f"flats must be at least {FEWEST_FLATS} single frames of shape {stack.shape[::2]}, got {given.shape}; "
            "give them before they are averaged, or leave them out"
        )
    return line_integrals(given, given, darks)


class _InMemory:
    """The `Calibrated` of a caller's line integrals, which it never changes."""

    def __init__(self, stack: Sinograms, beam: AnyBeam, flats: Projections, workers: int) -> None:
        self._stack, self._flats, self._stripes = stack, flats, np.zeros(0)
        self.beam, self.flat_count, self.workers = beam, len(flats), workers
        self.geometry = projector_for(beam, stack.shape[::2]).geometry

    def flat(self, number: int, rows: Indices) -> Projection:
        return self._flats[number, rows]

    def read(self, found: Calibration, rows: Indices, views: Indices, upright: bool = False) -> Sinograms:
        return self.applied(self.first_steps(found), rows, views)

    def room_for_metal(self, shape: tuple[int, int, int]) -> Projections:
        return np.empty(shape, np.float16)

    def first_steps(self, found: Calibration) -> list[steps.Step]:
        listed: list[steps.Step] = [steps.Patterns(found.drift)] if found.drift else []
        if found.removes_stripes:
            listed.append(steps.Stripes(self._stack.shape[1], self._found_stripes(found).__getitem__))
        return listed

    def applied(self, listed: list[steps.Step], rows: Indices, views: Indices) -> Sinograms:
        first, last = steps.split(listed)
        wanted = steps.needed(first, rows, views)
        block = steps.Block.of(self._stack[np.ix_(*wanted)], *wanted)
        if first:
            raw, block = block, steps.Block.of(np.empty((len(rows), *block.values.shape[1:]), np.float32), rows, views)
            steps.by_frames(first, raw, block, self.workers, Scratch())
        return steps.by_sinograms(last, block, self.workers).values

    def _found_stripes(self, found: Calibration) -> Projections:
        if not self._stripes.size:
            rows, count, _ = self._stack.shape
            values = self.read(replace(found, removes_stripes=False), np.arange(rows), np.arange(count))
            means = rings.group_means(values, rings.groups(count))
            self._stripes = rings.find_stripes_in_rows(means, slice(None), count, True, self.workers)
        return self._stripes
