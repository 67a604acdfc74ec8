"""Open a scan in any format."""

import dataclasses
from pathlib import Path

import h5py

from tomodsm.axes import Mask
from tomodsm.io import images, layouts, mrc, scanners, series, tiff, unread, views, zeiss
from tomodsm.io.angles import matched, parse_angles
from tomodsm.io.contrast import Contrast, contrast_of
from tomodsm.io.flat_times import times_by_name
from tomodsm.io.folder import describe_others, open_folder
from tomodsm.io.frames import (
    ConstantFrames,
    Frames,
    JoinedFrames,
    MappedFrames,
    RescaledFrames,
    SwappedFrames,
    TransposedFrames,
    turned,
)
from tomodsm.io.scan_files import FIELDS, Reading, ScanFiles, Scanner, check_size
from tomodsm.io.vector_text import read_vectors
from tomodsm.watcher import Minutes, current, doubt, notice, watching


def open_raw(path: Path, reading: Reading, cone: bool = False) -> ScanFiles:
    """Find the frames and the angles, reading little more than headers. For a `cone`, a scanner's header is sought."""
    return Opener()(path, reading, cone)


class Opener:
    """An `open_raw` that remembers the last scan's files, so that its time frames need not look at them all again."""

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
    header = (
        path
        if scanners.is_header(path)
        else scanners.header_in(path)
        if cone and path.is_dir() and not reading.vectors
        else None
    )
    if header:
        scan = _open_scanner(path, scanners.read_header(header), reading, given)
    elif images.format_of(path) == "Zeiss":
        _refuse_layouts(path, reading)
        scan = zeiss.open_scan(path, given, reading.angles is None)
    else:
        scan = layouts.open_hdf5(path, reading, given) if in_hdf5 else _open_plain(path, reading, given)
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
    if scan.kind.startswith("MRC") and not scan.logged:
        _as_counts_or_logged(scan, reading.bright_field)
    elif reading.bright_field:
        raise ValueError(f"--bright-field is for an MRC tilt series, got {scan.kind}; leave it out")
    if scan.kind.startswith("EDF"):
        scan.unused.append("the motors and the exposure times in the EDF headers (--angles gives the angles)")
    scan.unused += describe_others(scan)
    return scan


def read_mask(path: Path) -> Mask:
    """Return where the image in a .npy or an image file is not zero."""
    frames = _one_file(path)
    if frames.shape[0] != 1:
        raise ValueError(f"--support must be one image, got {frames.shape[0]} in {path}")
    return next(iter(frames)) != 0


def _open_plain(path: Path, reading: Reading, given: dict[str, Frames]) -> ScanFiles:
    if reading.image_key or (reading.data and not path.is_dir()):
        raise ValueError(f"--data and --image-key name datasets in an HDF5 file, and {path} is not one; leave them out")
    if path.is_dir():
        return open_folder(path, reading, given)
    frames = _one_file(path)
    if reading.sinogram_order or (frames.shape[0] == 1 and not frames.is_stack):
        frames = SwappedFrames(frames)
    kind = images.format_of(path) or "NumPy"
    scan = ScanFiles(path, kind, frames, given.get("flats"), given.get("darks"))
    if kind == "MRC":
        mrc.describe(scan, path, reading.angles is None)
    used = set(scan.inventory.paths)
    if later := [each for each in _later_parts(path) if each.resolve() not in used]:
        scan.unused.append(f"{later[0].name} (if it continues the stack, give their folder)")
    return scan


def _open_scanner(path: Path, scanner: Scanner, reading: Reading, given: dict[str, Frames]) -> ScanFiles:
    _refuse_layouts(scanner.path, dataclasses.replace(reading, data=None))
    folder = scanner.folder if scanner.folder.is_dir() else scanner.path.parent  # It may name the scanner's own disk.
    is_named = any(map(images.format_of, folder.glob(scanner.pattern)))
    data = reading.data or (scanner.pattern if is_named else None)
    scan = open_folder(folder, dataclasses.replace(reading, data=data), given)
    views, *shape = scan.projections.shape
    if any(stated not in (0, side) for stated, side in zip(scanner.shape, shape, strict=True)):
        raise ValueError(
            f"{scanner.path} describes frames of {scanner.shape}, but they are {tuple(shape)}; if they were cropped or "
            "binned, move it away, and give their folder with the geometry's flags"
        )
    scan.path, scan.scanner, scan.angle_files = path, scanner, []
    scan.files.append(scanner.path)
    scan.unused += scanner.unused
    scan.other_files = [each for each in scan.other_files if each not in scanner.drift_tables]
    scan.unused += [
        f"{each.name} (the scanner's table of drift, which is not applied; --align measures it from the views)"
        for each in scanner.drift_tables
    ]
    for message in scanner.notices:
        notice(message)
    scan.files += [Path(scanner.listed.source)] if scanner.listed and scanner.shifts else []
    if scanner.shifts and len(scanner.shifts.values) < views:
        raise ValueError(f"{scanner.shifts.source} has too few views for {views} frames; copy the scan again")
    scan.shifts = scanner.shifts and dataclasses.replace(scanner.shifts, values=scanner.shifts.values[:views])
    if reading.angles is None:
        scan.angles = scanners.angles_of(scanner, views)
        scan.files.append(Path(scan.angles.source))
    if scan.flats or reading.logged:
        return scan
    if not scanner.is_flattened:
        notice(f"{scanner.path.name} says that flat-field correction was off, so expect rings; give --flats")
    elif scanner.white:
        scan.flats = ConstantFrames(scanner.path.name, scanner.white, tuple(shape))
    return scan


def _refuse_layouts(path: Path, reading: Reading) -> None:
    if reading.data or reading.image_key or reading.sinogram_order or reading.axis != "vertical":
        raise ValueError(f"{path.name} fixes the layout; leave out --data, --image-key, --sinogram-order and --axis")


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


def _later_parts(path: Path) -> list[Path]:
    beside = path.parent.iterdir() if images.format_of(path) == "TIFF" else []
    return sorted(each for each in beside if images.format_of(each) == "TIFF" and series.continues(path, each))


def _one_file(path: Path) -> Frames:
    """Return the frames of a file, with those of the files that surely continue it."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.suffix.lower() == ".npy":
        return MappedFrames.of_npy(path)
    if not images.format_of(path):
        unread.refuse_known([path])
        raise ValueError(
            f"{path} must be HDF5, .npy, {images.NAMES}, a scanner's header or a folder, "
            "and is none of them or is damaged"
        )
    # Only PCO's cameras mark later parts with an @. Any other number may as well be another scan's.
    later = [each for each in _later_parts(path) if each.stem[len(path.stem) :].startswith("@")]
    return images.open_files([path, *later] if later else tiff.ome_files(path))


def _fields(name: str, role: str, folder: Path) -> Frames:
    """Return the frames that --flats or --darks names: files, folders, a pattern, or FILE::DATASET."""
    pattern, _, dataset = (name, "", "") if Path(name).exists() else name.partition("::")
    matches = series.matching(pattern, Path(), folder)
    parts = []
    for path in matches:
        if path.is_dir():
            files = images.of_main_format(list(path.iterdir()))
            parts += [images.open_files(group) for group in series.grouped(files)]
        elif h5py.is_hdf5(path):
            parts.append(layouts.open_fields(path, role, dataset))
        else:
            parts.append(images.open_files([path]) if len(matches) > 1 and images.format_of(path) else _one_file(path))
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


def _as_counts_or_logged(scan: ScanFiles, is_bright_field: bool) -> None:
    """Tell a tilt series' contrast, and make its frames either counts from zero or line integrals."""
    frames = scan.projections
    zero = mrc.zero_count(frames.files[0], frames)
    if not (scan.flats or scan.darks):
        degrees = scan.angles.values if scan.angles and len(scan.angles.values) == frames.shape[0] else None
        found = Contrast(False, "--bright-field says so") if is_bright_field else contrast_of(frames, degrees)
        if found.is_dark_field is None:
            scan.contrast = f"unclear, since {found.reason}"
            scan.problem = f"the contrast of {scan.path.name} is {scan.contrast}; add --bright-field, or --logged"
            return
        kind, other = (
            ("dark field, taken as --logged", "bright-field") if found.is_dark_field else ("bright field", "logged")
        )
        scan.contrast = f"{kind}, since {found.reason}"
        if not is_bright_field:
            say, caveat = (notice, "") if found.is_sure else (doubt, "that is unsure, and ")
            say(f"{scan.path.name} is {scan.contrast}; {caveat}--{other} says otherwise")
        scan.logged = found.is_dark_field or zero is None
        if found.is_dark_field:
            return
        if zero is None:
            scan.contrast += "; its values are not counts, so they are negated"
            scan.projections = RescaledFrames(frames, 0, -1)
    if zero and not scan.darks:  # Darks would take the same offset away.
        notice(f"{scan.path.name} is taken to hold counts less {-zero}")
        scan.projections = RescaledFrames(frames, zero)
        if scan.flats and scan.flats.dtype == frames.dtype:
            scan.flats = RescaledFrames(scan.flats, zero)
