"""The geometry that laboratory scanners save beside their frames: Nikon's .xtekct, and Bruker SkyScan's .log.

Phoenix's .pca is in `phoenix`. No format is published. Keys, units and senses follow the readers of CIL and TIGRE.
"""

import dataclasses
import glob
import math
import re
from pathlib import Path

import numpy as np

from tomodsm.io.formats import phoenix
from tomodsm.io.formats.keys import MOST_TILT, Keys, frames_named, not_a_circle
from tomodsm.io.scan_files import AngleList, Scanner
from tomodsm.io.table import read_table
from tomodsm.io.text import MOST_BYTES, decoded, plain

_SKYSCAN_MARK = "object to source (mm)"
# Limits:
_SAME_PITCH, _SAME_SPAN = 0.02, 0.05  # Shares by which two statements of one thing may differ.
_LISTED_ANGLE = re.compile(r"\W*\d+\W*[\s:;,]\W*?([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?:[\s;,\"].*)?", re.IGNORECASE)


def is_header(path: Path) -> bool:
    if path.name.startswith(".") or not path.is_file():
        return False
    if path.suffix.lower() == ".log":
        return path.stat().st_size <= MOST_BYTES and _SKYSCAN_MARK in plain(decoded(path.read_bytes())).lower()
    return path.suffix.lower() in (".xtekct", ".xtekhelixct", ".pca")


def header_in(folder: Path) -> Path | None:
    """Return a folder's header. Reconstructions repeat it, and a connected scan has one for each part."""
    found = sorted(filter(is_header, folder.iterdir()), key=lambda path: (len(path.name), path.name))
    found = [path for path in found if not path.stem.lower().endswith("_rec")] or found
    if len(found) < 2:
        return found[0] if found else None
    scans = [read_header(path) for path in found]
    first, *others = [each for each in scans if each.part <= 1] or scans
    for other in others:
        if _geometry(other) != _geometry(first):
            raise ValueError(
                f"{folder} holds both {first.path.name} and {other.path.name}, which differ; "
                "give one in place of the folder"
            )
    return first.path


def _geometry(scanner: Scanner) -> Scanner:
    """Return all that two headers of one scan share."""
    return dataclasses.replace(scanner, path=Path(), listed=None, shifts=None, unused=[], notices=[], drift_tables=[])


def read_header(path: Path) -> Scanner:
    if path.suffix.lower() == ".xtekhelixct":
        raise not_a_circle(path, "a helix")
    if path.suffix.lower() == ".pca":
        return phoenix.read_header(path)
    return _skyscan(Keys(path)) if path.suffix.lower() == ".log" else _nikon(Keys(path))


def _nikon(keys: Keys) -> Scanner:
    path, name = keys.path, keys.text("Name")
    if keys.text("Units").lower() not in ("", "mm"):
        raise ValueError(f"Units in {path} must be mm, got {keys.text('Units')!r}; convert its lengths")
    if abs(tilt := keys.number("ObjectTilt", 0)) > MOST_TILT:
        raise not_a_circle(path, f"laminography at {tilt:g} degrees")
    source = keys.number("SrcToObject", low=0)
    pitch = keys.number("DetectorPixelSizeX", low=0)
    if not math.isclose(pitch, height := keys.number("DetectorPixelSizeY", pitch), rel_tol=1e-3):
        raise ValueError(f"the pixels in {path} must be square, got {pitch:g} by {height:g}; resample the frames")
    first = keys.number("InitialAngle", 0)
    step = keys.number("AngularStep")
    beside = {each.name.lower(): each for each in path.parent.iterdir()}
    lists = [f"{path.stem}.ang".lower(), f"{path.stem}_ctdata.txt".lower(), "_ctdata.txt"]
    listed = next((beside[each] for each in lists if each in beside), None)
    coefficients = [keys.number(f"CoefX{power}", float(power == 1)) for power in (1, 2, 3, 4)]
    hardening = ",".join(f"{each:g}" for each in coefficients)
    return Scanner(
        path=path,
        folder=path.parent / keys.text("InputFolderName").replace("\\", "/"),
        pattern=frames_named(name + (keys.text("InputSeparator") or "_")),
        shape=(int(keys.number("DetectorPixelsY", 0)), int(keys.number("DetectorPixelsX", 0))),
        views=int(keys.number("Projections", 0)),
        source_origin=source,
        origin_detector=keys.number("SrcToDetector", low=source) - source,
        pixel_size=pitch,
        source_offset=-keys.number("DetectorOffsetY", 0) / pitch,
        white=keys.number("WhiteLevel", 0),
        # Nikon's stage turns against our angles.
        first_angle=-first,
        step=-step,
        listed=_listed_angles(listed) if listed else None,
        unused=[f"the polynomial in {path.name} (--beam-hardening {hardening} applies it)"] * any(coefficients[1:]),
        is_offset_known=False,  # This is TIGRE's sign, and CIL takes the other.
    )


def _skyscan(keys: Keys) -> Scanner:
    path = keys.path
    if keys.text("Scanning Trajectory").upper() not in ("", "ROUND"):
        raise not_a_circle(path, f"a helix or the like ({keys.text('Scanning Trajectory')})")
    if keys.number("Number Of Horizontal Offset Positions", 1) > 1:
        raise ValueError(f"{path} has several frames side by side for each view; join them, and give their folder")
    source = keys.number("Object to Source (mm)", low=0)
    whole = keys.number("Camera to Source (mm)", low=source)
    binning = re.match(r"\d+", keys.text("Camera binning"))
    of_camera = keys.number("Camera Pixel Size (um)", 0) * (int(binning[0]) if binning else 1)
    # The size at the axis is the one that is calibrated.
    pitch = keys.number("Image Pixel Size (um)", of_camera * source / whole or None, low=0) * whole / source
    notices = []
    if of_camera and not math.isclose(pitch, of_camera, rel_tol=_SAME_PITCH):
        notices.append(
            f"{path.name} gives pixels of {pitch:.4g} um by its image, which is used, and of {of_camera:.4g} by its "
            "camera; --pixel-size gives another"
        )
    rows = int(keys.number("Number of Rows", 0))
    sense = -1 if keys.text("Rotation Direction").upper() == "CW" else 1
    prefix = keys.text("Filename Prefix") or path.stem
    parts, part = int(keys.number("Number of connected scans", 1)), int(keys.number("Current scan number", 1))
    every_part = ""
    if parts > 1:
        name = re.sub(r"~\d+_?$", "", prefix)
        if prefix == name and any(path.parent.glob(f"{glob.escape(name)}~*")):
            prefix = f"{name}~{part - 1:02d}"
        every_part = f"{name}~00.log to {name}~{parts - 1:02d}.log"
    tables = {f"{prefix.rstrip('_')}{gap}ts.csv".lower() for gap in ("_", "__")} | {
        keys.text("TS modified according to").lower()
    }
    return Scanner(
        path=path,
        folder=path.parent,
        pattern=frames_named(prefix),
        shape=(rows, int(keys.number("Number of Columns", 0))),
        views=int(keys.number("Number of Files", 0)),
        source_origin=source,
        origin_detector=whole - source,
        pixel_size=pitch / 1000,
        source_offset=rows / 2 - keys.number("Optical Axis (line)", rows / 2) if rows else 0,  # Lines count upward.
        white=keys.number("Reference Intensity", 0),
        first_angle=0,
        step=sense * keys.number("Rotation Step (deg)"),
        notices=notices,
        part=part * (parts > 1),
        parts=every_part,
        drift_tables=sorted(each for each in path.parent.iterdir() if each.name.lower() in tables),
        is_flattened=not keys.text("Flat Field Correction").upper().startswith(("OFF", "NO")),
        is_sense_known=False,
    )


def angles_of(scanner: Scanner, frames: int) -> AngleList:
    """Return an angle for each frame. Scanners often count, or take, one more at the end."""
    listed = scanner.listed
    count, source = (len(listed.values), listed.source) if listed else (scanner.views or frames, str(scanner.path))
    if not (0 <= count - frames <= 1 if listed else abs(count - frames) <= 1):
        raise ValueError(
            f"{source} has {count} views, but there are {frames} frames; copy the scan again, or give --angles"
        )
    turned = scanner.step * np.arange(frames)
    if listed:  # Lists differ in their origin and their sense, so both come from the header.
        turned = np.unwrap(listed.values[:frames], period=360) - listed.values[0]
        if scanner.step and not math.isclose(abs(turned[-1]), abs(scanner.step) * (frames - 1), rel_tol=_SAME_SPAN):
            raise ValueError(
                f"the angles in {source} span {abs(turned[-1]):g} degrees, but those of {scanner.path.name} span "
                f"{abs(scanner.step) * (frames - 1):g}; move the list away, or give --angles"
            )
        turned *= math.copysign(1, scanner.step * turned[-1])
    return AngleList(scanner.first_angle + turned, source, "degrees")


def _listed_angles(path: Path) -> AngleList:
    """Read Nikon's list: a heading, and then a frame's number and its angle on each line."""
    lines = read_table(path).rows
    found = [_LISTED_ANGLE.fullmatch(line.text) for line in lines]
    headings = [index for index, match in enumerate(found) if not match]
    values = [float(match[1].replace(",", ".")) for match in found[headings[-1] + 1 if headings else 0 :] if match]
    if not values:
        raise ValueError(f"{path} must end in lines of a frame's number and its angle; mend it, or move it away")
    return AngleList(np.array(values), str(path), "degrees")
