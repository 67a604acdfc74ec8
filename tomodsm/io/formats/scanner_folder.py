"""A laboratory scanner's header, with the frames beside it."""

import dataclasses
import re
from pathlib import Path

from tomodsm.io.formats import images, scanners
from tomodsm.io.formats.folder import open_scan as open_folder
from tomodsm.io.frames import ConstantFrames, Frames
from tomodsm.io.scan_files import Reading, ScanFiles
from tomodsm.watcher import notice


def matches(path: Path, reading: Reading, cone: bool) -> bool:
    if path.is_dir():
        return cone and not reading.vectors and scanners.header_in(path) is not None
    return scanners.is_header(path)


def open_scan(path: Path, reading: Reading, given: dict[str, Frames]) -> ScanFiles:
    scanner = scanners.read_header((path.is_dir() and scanners.header_in(path)) or path)
    dataclasses.replace(reading, data=None).refuse_layouts(scanner.path)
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
    if scanner.part and re.search(r"~\d+_?$", path.stem) and path.is_file():
        notice(f"{path.name} is part {scanner.part} of a connected scan, whose volumes overlap")
    elif scanner.part:
        scan.part_only = (
            f"{path.name} is a connected scan, and only part {scanner.part} would be made; give each of "
            f"{scanner.parts} in turn, with its own output"
        )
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
