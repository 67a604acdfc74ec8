"""Looking at a scan before reconstructing all of it."""

import functools
import logging
import math
import os
from pathlib import Path

import numpy as np

from tomodsm import checks
from tomodsm.axes import Indices, PerView, Sinograms
from tomodsm.core.weights import Circle
from tomodsm.geometry import Beam
from tomodsm.io.angles import radians
from tomodsm.io.pictures import save_sheet
from tomodsm.io.raw_scan import RawScan, Reading
from tomodsm.io.reader import open_raw
from tomodsm.numerics import machine
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.budget import preparation_memory
from tomodsm.pipeline.fields import fields_of
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.placement import Placement, Placer
from tomodsm.pipeline.sample import plain_sample, rows_of_sample
from tomodsm.preparation.counts import Fields, prepare
from tomodsm.reconstruction import reconstruct
from tomodsm.settings import DEFAULTS
from tomodsm.slicewise import working_memory
from tomodsm.survey.rows import SAMPLE_ROWS

log = logging.getLogger("tomodsm.pipeline")

AS_SAVED, AS_FOUND = Reading(), Setup()
_TRIALS = 9


def describe(path: str | os.PathLike[str], reading: Reading = AS_SAVED) -> str:
    """Return the role of everything in a scan's files, and what is unused."""
    try:
        raw_scan = open_raw(Path(path), reading, cone=True)
    except ValueError as error:
        if not Path(path).is_dir():
            raise
        raw_scan = open_raw(Path(path), reading)  # A folder is still a scan, though its scanner's header cannot serve.
        raw_scan.unused.append(f"a scanner's header ({error})")
    try:
        return roles(raw_scan, radians(raw_scan, reading))
    except ValueError as error:
        return roles(raw_scan, str(error))


def roles(raw_scan: RawScan, angles: PerView | str) -> str:
    """Return a line for each role. `angles` is in radians, or says why there are none."""
    frames = raw_scan.projections
    if not isinstance(angles, str):
        source = raw_scan.angles.source if raw_scan.angles else ""
        missing = 180 * Circle.of(angles, np.pi).missing
        gaps = f", with {missing:.0f} degrees of the half turn missing" if missing >= 1 else ""
        angles = f"{len(angles)} from {np.degrees(angles[0]):g} to {np.degrees(angles[-1]):g} degrees{gaps}: {source}"
    lines = [
        ("format", raw_scan.kind),
        ("projections", "{} views x {} rows x {} columns".format(*frames.shape) + f", {frames.dtype}: {frames.name}"),
        ("flats", f"{raw_scan.flats.shape[0]}: {raw_scan.flats.name}" if raw_scan.flats else "none"),
        ("darks", f"{raw_scan.darks.shape[0]}: {raw_scan.darks.name}" if raw_scan.darks else "none"),
        ("angles", angles),
    ]
    if (times := raw_scan.flat_times) is not None:
        lines.insert(3, ("", f"interpolated in time, between {len(np.unique(times))} groups of them"))
    if header := raw_scan.scanner:
        distances = f"source {header.source_origin:g} mm before the axis, detector {header.origin_detector:g} behind"
        use = " (used with --cone)" * raw_scan.path.is_dir()
        lines.append(("cone", f"{distances}, pixels of {header.pixel_size:g}: {header.path}{use}"))
    for name, stated in raw_scan.stated.items():
        use = "given as --pixel-size, or with --delta-beta" if name == "pixel_size" else "--delta-beta is given"
        lines.append((name.replace("_", " "), f"{stated} (used only if {use})"))
    lines += [("unused", each) for each in raw_scan.unused]
    return "\n".join(f"{name:12} {value}" for name, value in lines)


def load_sinograms(
    path: str | os.PathLike[str], reading: Reading = AS_SAVED, setup: Setup = AS_FOUND
) -> tuple[Sinograms, Beam]:
    """Return the prepared (row, view, column) sinograms of `setup.rows`, and their geometry for `reconstruct`."""
    acquired = Acquisition.of(Path(path), reading, setup)
    views, _, columns = acquired.frames.shape
    rows = np.array(acquired.rows)
    _check_fits(acquired, f"{len(rows)} sinograms", 12.0 * len(rows) * views * columns, "choose fewer rows")
    if acquired.setup.cone and len(rows) < acquired.frames.shape[1]:
        raise ValueError(f"a cone beam needs all its rows, got rows={setup.rows!r}; leave that out")
    placer = _placer(acquired)
    placed = placer()
    beam = acquired.cone_beam(placed.center) if acquired.setup.cone else acquired.beam(placed.center)
    return _sinograms(acquired, placer.fields, placed, rows), beam


def save_center_sheet(
    path: str | os.PathLike[str],
    sheet: str | os.PathLike[str],
    reading: Reading = AS_SAVED,
    setup: Setup = AS_FOUND,
    step: float = 1.0,
) -> float:
    """Return the centre that `reconstruct_file` would use, and save nine trial slices `step` columns apart.

    The slice shown is the middle one of `setup.rows`, or else the sampled one with most contrast. For a cone it
    is a row taken as a fan, by default the one nearest the source.
    """
    step = checks.positive("step", step)
    acquired = Acquisition.of(Path(path), reading, setup)
    if Path(sheet).suffix.lower() != ".png" or Path(sheet).resolve() in acquired.raw.all_files:
        raise ValueError(f"the sheet must be a .png file, and not part of the scan, got {sheet}")
    method = acquired.method(setup.center, DEFAULTS)
    planned, grid = method.scan, method.grid
    needed = working_memory(planned, grid, DEFAULTS) + 3 * 4.0 * _TRIALS * math.prod(grid.shape)
    _check_fits(acquired, f"{_TRIALS} trial slices of {grid.shape[0]} x {grid.shape[1]}", needed, "lower --size")
    placer = _placer(acquired)
    placed = placer()
    rows = placer.rows if setup.rows is None else np.array([acquired.rows[len(acquired.rows) // 2]])
    center = placed.center
    is_at_hand = setup.rows is None and not placed.corrections(acquired)
    sample = placer.plain() if is_at_hand else _sinograms(acquired, placer.fields, placed, rows)
    sinogram = sample[(-np.abs(rows - acquired.source_row) if acquired.setup.cone else sample.std((1, 2))).argmax()]
    trials = {
        f"{trial:g}{' (used)' * (trial == center)}": reconstruct(
            sinogram,
            acquired.beam(trial),
            shape=setup.size,
            voxel_size=setup.voxel_size,
            backend=setup.backend,
            gamma=0.5,
            width=0.5,
            alpha=8,  # One filter for all, or a worse centre would just be smoothed more.
        )
        for trial in (center + step * (np.arange(_TRIALS) - _TRIALS // 2)).tolist()
        if 0 <= acquired.region.our_column(trial) <= planned.columns - 1
    }
    shown = np.any(list(trials.values()), axis=0)
    box = np.ix_(shown.any(1), shown.any(0)) if shown.any() else ...
    save_sheet(Path(sheet), {title: image[box] for title, image in trials.items()}, 3, inches=5)
    return center


def _check_fits(acquired: Acquisition, what: str, size: float, fix: str) -> None:
    """Refuse a job that does not fit beside the flats and the sample rows, before any of it is read."""
    if acquired.setup.dtype != Setup.dtype:
        raise ValueError(f"--dtype is for a saved volume, got {acquired.setup.dtype}; leave it out")
    views, rows, columns = acquired.frames.shape
    sample = 12.0 * min(rows, SAMPLE_ROWS) * views * columns + preparation_memory(acquired)
    checks.fits(f"{what}, from frames of {rows} x {columns},", size + sample, f"{fix}, or crop or bin the scan")
    for unused in acquired.raw.unused:
        log.warning("unused: %s", unused)


def _placer(acquired: Acquisition) -> Placer:
    fields = fields_of(acquired.raw, acquired.region, acquired.setup.hardening())
    workers = machine.cores()
    rows = rows_of_sample(acquired, fields, workers)
    plain = functools.cache(lambda: plain_sample(acquired, acquired.frames.read(rows), fields.take(rows), workers))
    return Placer(acquired, fields, rows, plain, workers)


def _sinograms(acquired: Acquisition, fields: Fields, placed: Placement, rows: Indices) -> Sinograms:
    if corrections := placed.corrections(acquired):
        raw = corrections.read(
            acquired.frames, np.arange(len(acquired.angles)), fields, rows, machine.cores()
        ).swapaxes(0, 1)
        return prepare(raw, Fields(), acquired.setup.rings, machine.cores())[0]
    return prepare(acquired.frames.read(rows), fields.take(rows), acquired.setup.rings, machine.cores())[0]
