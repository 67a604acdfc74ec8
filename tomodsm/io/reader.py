"""Open a scan in any format."""

import dataclasses
from pathlib import Path
from typing import Protocol

import h5py

from tomodsm.axes import Mask
from tomodsm.io import views
from tomodsm.io.angles import matched, parse_angles
from tomodsm.io.formats import folder, images, imat, layouts, scanner_folder, series, stack, zeiss
from tomodsm.io.formats.flat_times import times_by_name
from tomodsm.io.frames import Frames, JoinedFrames, SwappedFrames, TransposedFrames, turned
from tomodsm.io.scan_files import FIELDS, Reading, ScanFiles, check_size
from tomodsm.io.vector_text import read_vectors
from tomodsm.watcher import Minutes, current, notice, watching


class Kind(Protocol):
    """A module that reads one kind of scan."""

    def matches(self, path: Path, reading: Reading, cone: bool) -> bool: ...

    def open_scan(self, path: Path, reading: Reading, given: dict[str, Frames]) -> ScanFiles:
        """`given` holds the flats and darks that come from other files."""


_KINDS: tuple[Kind, ...] = scanner_folder, zeiss, layouts, folder, stack  # The first that matches is taken.


class Opener:
    """Finds the frames and the angles, reading little more than headers. For a `cone`, a scanner's header is sought.

    It remembers the last scan's files, so that its time frames need not look at them all again.
    """

    def __init__(self) -> None:
        self._key: object = None

    def __call__(self, path: Path, reading: Reading, cone: bool = False) -> ScanFiles:
        every_view = dataclasses.replace(reading, views=None, skip_views=None)
        if self._key != (path, every_view, cone):
            self._key = None
            with watching(Minutes(current.get())) as self._minutes:
                self._whole = _with_all_views(path, every_view, cone)
            self._key = path, every_view, cone
        else:
            for message in self._minutes.messages:
                notice(message)
        whole = self._whole
        return _with_chosen_views(dataclasses.replace(whole, files=[*whole.files], unused=[*whole.unused]), reading)


def _with_all_views(path: Path, reading: Reading, cone: bool) -> ScanFiles:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if reading.logged and (reading.flats or reading.darks):
        raise ValueError("--logged data need no --flats or --darks; give one or the other")
    path = path.absolute()
    in_hdf5 = path.is_file() and h5py.is_hdf5(path)
    named = {role: name for role in FIELDS if (name := getattr(reading, role))}
    given = {
        role: _fields(name, role, path if path.is_dir() else path.parent)
        for role, name in named.items()
        if not in_hdf5 or Path(name).exists() or not layouts.holds(path, name)
    }
    scan = next(kind for kind in _KINDS if kind.matches(path, reading, cone)).open_scan(path, reading, given)
    check_size(scan.projections.name, scan.projections.shape, scan.projections.dtype.itemsize)
    if reading.logged:
        scan.unused += [f"{frames.name} (the data are --logged)" for frames in (scan.flats, scan.darks) if frames]
        scan.flats, scan.darks, scan.flat_times, scan.logged = None, None, None, True
    if scan.flats and scan.flat_times is None:
        scan.flat_times = times_by_name(scan.flats, scan.projections)
    _make_upright(scan, reading.axis)
    return scan


def _with_chosen_views(scan: ScanFiles, reading: Reading) -> ScanFiles:
    (_add_vectors if reading.vectors else _add_angles)(scan, reading)
    if reading.views is not None or reading.skip_views is not None:
        _choose_views(scan, reading)
    if scan.kind.startswith("EDF"):
        scan.unused.append("the motors and the exposure times in the EDF headers (--angles gives the angles)")
    scan.unused += folder.describe_others(scan)
    return scan


def read_mask(path: Path) -> Mask:
    """Return where the image in a .npy or an image file is not zero."""
    frames = stack.open_stack(path)
    if frames.shape[0] != 1:
        raise ValueError(f"--support must be one image, got {frames.shape[0]} in {path}")
    return next(iter(frames)) != 0


def _make_upright(scan: ScanFiles, axis: str) -> None:
    """Exchange the frames' rows and columns if the user says so, or else turn them as the file says."""
    quarters, stated = 0, scan.tilt
    if stated:
        quarters = -round(stated.value / 90)
        rest = round(stated.value + 90 * quarters, 3)
        if axis == "as-saved" or (axis == "horizontal" and quarters % 2 == 0):
            quarters, scan.tilt = 0, None
            scan.unused.append(f"the tilt axis's angle in {stated.source} (--axis gives another)")
        elif axis == "horizontal":  # That mirrors the frames.
            quarters, scan.tilt = 0, dataclasses.replace(stated, value=0 - rest)
        else:
            scan.tilt = dataclasses.replace(stated, value=rest)
    if quarters % 4 and stated:
        notice(
            f"the tilt axis is at {0 - stated.value:g} degrees, by {stated.source}, so the frames are turned upright, "
            "and other flags count their rows and columns so; --axis as-saved leaves them"
        )
    for role in (*FIELDS, "projections"):
        if frames := getattr(scan, role):
            frames = _fitted(frames, role, scan.projections)
            setattr(scan, role, TransposedFrames(frames) if axis == "horizontal" else turned(frames, quarters))
    if scan.shifts and axis == "horizontal":
        scan.shifts = dataclasses.replace(scan.shifts, values=scan.shifts.values[:, ::-1])


def _fields(name: str, role: str, beside: Path) -> Frames:
    """Return the frames that --flats or --darks names: files, folders, a pattern, or FILE::DATASET."""
    pattern, _, dataset = (name, "", "") if Path(name).exists() else name.partition("::")
    matches = series.matching(pattern, Path(), beside)
    parts = []
    for path in matches:
        if path.is_dir():
            files = images.of_main_format(list(path.iterdir()))
            parts += [images.open_files(group) for group in series.grouped(files)]
        elif h5py.is_hdf5(path):
            parts.append(layouts.open_fields(path, role, dataset))
        else:
            parts.append(
                images.open_files([path]) if len(matches) > 1 and images.format_of(path) else stack.open_stack(path)
            )
    if not parts:
        raise FileNotFoundError(
            f"--{role} must name a dataset, files or a folder of images, and nothing matches {name}"
        )
    return parts[0] if len(parts) == 1 else JoinedFrames(name, parts)


def _fitted(frames: Frames, role: str, projections: Frames) -> Frames:
    """Return flats or darks with the projections' shape. Those of one detector row may be saved as a sinogram."""
    wanted = projections.shape[1:]
    if frames.shape[1:] == wanted:
        return frames
    if wanted[0] == 1 and frames.shape[::2] == wanted:
        return SwappedFrames(frames)
    raise ValueError(
        f"the {role} in {frames.name} are {frames.shape[1:]}, but the frames are {wanted}; give others with --{role}"
    )


def _add_angles(scan: ScanFiles, reading: Reading) -> None:
    given = reading.angles or (str(scan.angle_files[0]) if len(scan.angle_files) == 1 else None)
    if given and scan.angles is None:
        scan.angles = parse_angles(given, scan.projections.shape[0])
        scan.files += [Path(given)] if Path(given).is_file() else []
        if Path(given).is_file() and imat.is_log(Path(given)):
            scan.unused.append(
                f"the monitor's counts in {Path(given).name} (the beam is levelled by the air in each view)"
            )


def _add_vectors(scan: ScanFiles, reading: Reading) -> None:
    """They describe all the projections, or just those that are chosen."""
    path, count = Path(reading.vectors or ""), scan.projections.shape[0]
    scan.vectors = read_vectors(path)
    if len(scan.vectors) not in (count, len(views.chosen_views(reading, count))):
        raise ValueError(f"{path} has {len(scan.vectors)} vectors, but there are {count} frames; give one a frame")
    replaced = (
        [scan.angles.source] if scan.angles else [each.name for each in scan.angle_files if not each.samefile(path)]
    )
    replaced += [f"the geometry in {scan.scanner.path.name}"] if scan.scanner else []
    scan.unused += [f"{each} (--vectors gives the geometry)" for each in replaced]
    scan.unused += [
        f"{each.source} (--vectors gives the geometry)" for each in (scan.shifts, scan.tilt, scan.pitch) if each
    ]
    scan.angles = scan.scanner = scan.shifts = scan.tilt = scan.pitch = None
    scan.problem = ""
    scan.other_files = [each for each in scan.other_files if each not in scan.angle_files]
    scan.files.append(path)


def _choose_views(scan: ScanFiles, reading: Reading) -> None:
    """Angles are those of all the projections, unless there are just as many as are chosen."""
    chosen = views.chosen_views(reading, scan.projections.shape[0])
    if scan.angles and len(scan.angles.values) != len(chosen):
        scan.angles = dataclasses.replace(scan.angles, values=matched(scan.angles, scan.projections.shape))
        if reading.views is not None and scan.angles.source.startswith("--angles"):
            notice(f"{scan.angles.source} spans all {scan.projections.shape[0]} projections, and not just --views")
    views.keep_only(scan, chosen)
