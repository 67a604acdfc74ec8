"""Looking at a scan before reconstructing all of it."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tomodsm import checks
from tomodsm.axes import Indices, PerView, Sinograms
from tomodsm.core.weights import Circle
from tomodsm.engine.needs import memory_for
from tomodsm.geometry import AnyBeam
from tomodsm.io.angles import radians
from tomodsm.io.output.pictures import save_sheet
from tomodsm.io.scan_files import Reading, ScanFiles
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.budget import room_in, sample_memory
from tomodsm.pipeline.cache import DiskCache
from tomodsm.pipeline.examination import Examination
from tomodsm.pipeline.executors import Executor
from tomodsm.pipeline.opening import open_files
from tomodsm.pipeline.options import Resources, Setup
from tomodsm.pipeline.trials import TRIALS, trial_slices
from tomodsm.pipeline.workspace import Workspace
from tomodsm.settings import DEFAULTS
from tomodsm.watcher import notice

AS_SAVED, AS_FOUND, THIS_MACHINE = Reading(), Setup(), Resources()


def describe(path: str | os.PathLike[str], reading: Reading = AS_SAVED) -> str:
    """Return the role of everything in a scan's files, and what is unused."""
    return roles_of(opened(Path(path), reading), reading)


def opened(path: Path, reading: Reading) -> ScanFiles:
    try:
        return open_files(path, reading, cone=True)
    except ValueError as error:
        if not path.is_dir():
            raise
        files = open_files(path, reading)  # A folder is still a scan, though its scanner's header cannot serve.
        files.unused.append(f"a scanner's header ({error})")
        return files


def roles_of(files: ScanFiles, reading: Reading) -> str:
    try:
        return roles(files, radians(files, reading) if files.vectors is None else "")
    except ValueError as error:
        return roles(files, str(error))


def roles(files: ScanFiles, angles: PerView | str) -> str:
    """Return a line for each role. `angles` is in radians, or says why there are none."""
    frames = files.projections
    if files.vectors is not None:
        angles = f"{len(files.vectors)} vectors: {files.files[-1]}"
    elif not isinstance(angles, str):
        source = files.angles.source if files.angles else ""
        missing = 180 * Circle.of(angles, np.pi).missing
        gaps = f", with {missing:.0f} degrees of the half turn missing" if missing >= 1 else ""
        angles = f"{len(angles)} from {np.degrees(angles[0]):g} to {np.degrees(angles[-1]):g} degrees{gaps}: {source}"
    lines = [
        ("format", files.kind),
        ("projections", "{} views x {} rows x {} columns".format(*frames.shape) + f", {frames.dtype}: {frames.name}"),
        ("flats", f"{files.flats.shape[0]}: {files.flats.name}" if files.flats else "none"),
        ("darks", f"{files.darks.shape[0]}: {files.darks.name}" if files.darks else "none"),
        ("angles", angles),
    ]
    if (times := files.flat_times) is not None:
        lines.insert(3, ("", f"interpolated in time, between {len(np.unique(times))} groups of them"))
    if files.contrast:
        lines.append(("contrast", files.contrast))
    if (header := files.scanner) and not header.source_origin:
        lines.append(("pixel size", f"{header.pixel_size:g} mm, in a parallel beam: {header.path}"))
    elif header:
        distances = f"source {header.source_origin:g} mm before the axis, detector {header.origin_detector:g} behind"
        use = " (used with --cone)" * files.path.is_dir()
        lines.append(("cone", f"{distances}, pixels of {header.pixel_size:g}: {header.path}{use}"))
    if shifts := files.shifts:
        down, across = np.ptp(shifts.values, axis=0)
        lines.append(("shifts", f"over {down:.2g} rows and {across:.2g} columns: {shifts.source}"))
    lines += [(name, str(stated)) for name, stated in (("axis's tilt", files.tilt), ("pitch", files.pitch)) if stated]
    for name, stated in files.stated.items():
        use = "given as --pixel-size, or with --delta-beta" if name == "pixel_size" else "--delta-beta is given"
        note = "labels the voxels" if files.kind.startswith("MRC") else f"used only if {use}"
        lines.append((name.replace("_", " "), f"{stated} ({note})"))
    lines += [("unused", each) for each in files.unused]
    return "\n".join(f"{name:12} {value}" for name, value in lines)


def load_sinograms(
    path: str | os.PathLike[str], reading: Reading = AS_SAVED, setup: Setup = AS_FOUND
) -> tuple[Sinograms, AnyBeam]:
    """Return the prepared (row, view, column) sinograms of `setup.rows`, and their geometry for `reconstruct`."""
    acquired = Acquisition.of(Path(path), reading, setup)
    (views, _, columns), rows = acquired.layout.shape, _rows_to_load(acquired)
    needed = 12.0 * len(rows) * views * columns
    with examining(acquired, f"{len(rows)} sinograms", needed, "choose fewer rows") as examination:
        found = examination.found()
        examination = examination.under(found.convention)
        scan = found.applied_to(examination.scan).mending(DEFAULTS.outliers)
        return scan.read(_rows_to_load(examination.acquired)).values, scan.layout.beam


def _rows_to_load(acquired: Acquisition) -> Indices:
    """A row can be left out only if no other slice's rays cross it."""
    count, asked = acquired.layout.shape[1], acquired.setup.rows
    rows = np.array(acquired.rows if len(acquired.layout.rays.planar_rows) == count else range(count))
    if asked is not None and not np.array_equal(rows, acquired.rows):
        raise ValueError(f"a cone beam or a trajectory needs all its rows, got rows={asked!r}; leave that out")
    return rows


def save_center_sheet(
    path: str | os.PathLike[str],
    sheet: str | os.PathLike[str],
    reading: Reading = AS_SAVED,
    setup: Setup = AS_FOUND,
    step: float = 1.0,
) -> float:
    """Return the centre that `reconstruct_file` would use, and save nine trial slices `step` columns apart.

    The slice shown is the middle one of `setup.rows`, or else the sampled one with most contrast. For a cone it
    is a row taken as a fan, by default the one nearest the source. For laminography, nine more have other angles.
    """
    step = checks.positive("step", step)
    acquired = Acquisition.of(Path(path), reading, setup)
    if Path(sheet).suffix.lower() != ".png" or acquired.files.inventory.lie_at(Path(sheet)):
        raise ValueError(f"the sheet must be a .png file, and not part of the scan, got {sheet}")
    if acquired.layout.given:
        raise ValueError("--vectors gives the centre, so there is none to find; use `tomodsm recon --rows` for a slice")
    plan = acquired.draft(acquired.layout, DEFAULTS)
    shape = plan.projector.lattice.grid.shape
    needed = memory_for(plan).a_thread + 3 * 4.0 * TRIALS * math.prod(shape)
    what = f"{TRIALS} trial slices of {shape[0]} x {shape[1]}"
    with examining(acquired, what, needed, "lower --size") as examination:
        found = examination.found()
        examination = examination.under(found.convention)
        scan = found.applied_to(examination.scan)
        trials = trial_slices(scan, examination.acquired, found.placed.center, examination.sample.rows, step)
    shown = np.any(list(trials.values()), axis=0)
    box = np.ix_(shown.any(1), shown.any(0)) if shown.any() else ...
    save_sheet(Path(sheet), {title: image[box] for title, image in trials.items()}, 3, inches=5)
    return found.placed.center


@contextmanager
def examining(
    acquired: Acquisition, what: str, size: float, fix: str, resources: Resources = THIS_MACHINE
) -> Iterator[Examination]:
    """Yield one with a temporary workspace, unless `what` cannot fit beside the flats and the sample rows."""
    with tempfile.TemporaryDirectory(prefix="tomodsm-") as folder:
        yield examination_in(Path(folder), acquired, what, size, fix, resources)


def examination_in(
    folder: Path, acquired: Acquisition, what: str, size: float, fix: str, resources: Resources
) -> Examination:
    if acquired.setup.dtype != Setup.dtype:
        raise ValueError(f"--dtype is for a saved volume, got {acquired.setup.dtype}; leave it out")
    _, rows, columns = acquired.layout.shape
    needed, memory = size + sample_memory(acquired, neighbours=False), room_in(resources)
    checks.fits(f"{what}, from frames of {rows} x {columns},", needed, f"{fix}, or crop or bin the scan", memory)
    for unused in acquired.files.unused:
        notice(f"unused: {unused}")
    workspace = Workspace(folder).resumed({"run": "look"})
    cache = DiskCache(workspace, Executor(checks.workers(resources.workers)), (memory - needed) / 4)
    return Examination(acquired, cache, memory - needed)
