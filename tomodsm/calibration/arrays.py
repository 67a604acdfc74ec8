"""Calibration, on a caller's arrays."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Projections, Sinograms
from tomodsm.calibration.drift import FEWEST_FLATS
from tomodsm.calibration.results import KINDS, Finding, checked_kinds
from tomodsm.calibration.search import Wanted, find_calibration
from tomodsm.engine.centering import centered
from tomodsm.geometry import AnyBeam, AnyBeamLike, VectorBeam, as_any_beam
from tomodsm.preparation.arrays import line_integrals
from tomodsm.preparation.layout import Layout
from tomodsm.preparation.scan import ArraySource, Scan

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
    source = ArraySource(stack, _logged_flats(flats, darks, stack))
    scan = Scan(source, Layout.of(beam, stack.swapaxes(0, 1).shape), workers=checks.workers(workers))
    found = find_calibration(scan, Wanted(checked_kinds("kinds", kinds, _ON_ARRAYS), assumes=True))
    corrected = found.applied_to(scan).read(np.arange(len(stack))).values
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
