"""Phoenix's .pca header, and the .pcj table of each view's positions beside it. Neither format is published."""

import glob
import math
import re
from pathlib import Path

import numpy as np

from tomodsm.axes import PerView
from tomodsm.io.formats.keys import MOST_TILT, NUMBERED_TIFF, Keys, not_a_circle
from tomodsm.io.scan_files import AngleList, Scanner, StatedShifts
from tomodsm.io.table import NUMBER, read_table

_SAME_PITCH = 0.02  # Limit: the share by which two statements of it may differ.
_FOUND = {"cx": "centre", "CalibValue": "centre", "DetectorRot": "tilt"}


def read_header(path: Path) -> Scanner:
    keys = Keys(path)
    _refuse_other_kinds(keys)
    source = keys.number("[Geometry] FOD", low=0)
    whole = keys.number("[Geometry] FDD", low=source)
    # The size at the axis is the one that is calibrated.
    pitch = keys.number("[Geometry] VoxelSizeX", low=0) * whole / source
    of_detector = keys.number("[Detector] PixelsizeX", 0) * 2 ** min(abs(keys.number("[Detector] Binning", 0)), 8)
    notices = []
    if of_detector and not math.isclose(pitch, of_detector, rel_tol=_SAME_PITCH):
        notices.append(
            f"{path.name} gives pixels of {pitch:.4g} mm by its voxel, which is used, and of {of_detector:.4g} by its "
            "detector; --pixel-size gives another"
        )
    rows, columns = (int(keys.number(f"[Image] Dim{axis}", 0)) for axis in "YX")
    views = int(keys.number("[CT] NumberImages", low=0.99))
    neutral = {"cx": (columns - 1) / 2}
    unused = [
        f"{name} in {path.name} (the {what} is found from the data)"
        for name, what in _FOUND.items()
        if keys.number(f"[Geometry] {name}", neutral.get(name, 0)) != neutral.get(name, 0)
    ]

    listed, shifts, is_shifted_back = None, None, _is_shifted_back(keys, columns)
    if beside := [each for each in path.parent.iterdir() if each.name.lower() == f"{path.stem}.pcj".lower()]:
        table = _table(beside[0])
        listed = AngleList(table.pop("rs"), str(beside[0]), "degrees")
        if np.ptp(moves := table.pop("xd", np.zeros(1))) and is_shifted_back:
            unused.append(f"the detector's shift in {beside[0].name} (the frames are cropped, so it is undone already)")
        elif np.ptp(moves):  # The detector goes one way, so the view goes the other.
            shifts = StatedShifts(np.outer(moves, [0, -1 / pitch]), f"the detector's shift in {beside[0].name}")
        if moving := [
            name.upper() for name in ("xs", "ys", "zs") if np.ptp(table.get(name, 0)) > pitch * source / whole
        ]:
            raise not_a_circle(beside[0], f"a sample that moves along {' and '.join(moving)}")
    elif keys.number("[DetectorShift] Enable", 0) and not is_shifted_back:
        notices.append(
            f"{path.name} says that the detector was shifted, but no .pcj file says by how much; the frames are taken "
            "as shifted back, and if slices are blurred, add --align"
        )
    return Scanner(
        path=path,
        folder=path.parent,
        pattern=glob.escape(path.stem) + NUMBERED_TIFF,
        shape=(rows, columns),
        views=views,
        source_origin=source,
        origin_detector=whole - source,
        pixel_size=float(f"{pitch:.8g}"),
        source_offset=keys.number("[Geometry] cy", (rows - 1) / 2) - (rows - 1) / 2 if rows else 0,
        white=keys.number("[Image] FreeRay", 0),
        step=keys.number("[CT] RotationSector") / views,
        listed=listed,
        shifts=shifts,
        unused=unused,
        notices=notices,
        is_sense_known=False,
        is_offset_known=False,
    )


def applied_fields(files: list[Path]) -> list[Path]:
    """Return the gain and offset images that the scanner has applied to its frames, and then left beside them."""
    scans = {(path.parent, path.stem.lower()) for path in files if path.suffix.lower() == ".pca"}
    named = ((path, re.split(r"_(?:bright|dark)_", path.stem.lower() + "_")) for path in files)
    return [path for path, (stem, *rest) in named if rest and (path.parent, stem) in scans]


def _is_shifted_back(keys: Keys, columns: int) -> bool:
    """The scanner then crops the detector's region by the shift's amplitude at both sides."""
    region = keys.number("[Image] Right", -1) - keys.number("[Image] Left", 0) + 1
    amplitude = keys.number("[DetectorShift] Amplitude", 0)
    return amplitude > 0 and columns == region - 2 * amplitude


def _refuse_other_kinds(keys: Keys) -> None:
    path = keys.path
    if abs(tilt := keys.number("[Geometry] Tilt", 0)) > MOST_TILT:
        raise not_a_circle(path, f"laminography at {tilt:g} degrees")
    for section, what in (("Helixscan", "a helix (Helixscan)"), ("Trajectory", "another trajectory")):
        if keys.number(f"[{section}] Active", 0):
            raise not_a_circle(path, what)
    if keys.number("[Multiscan] Active", 0):
        raise ValueError(
            f"{path} describes several scans, one above the other (Multiscan); give the .pca file of each part in "
            "turn, with Active=0 under [Multiscan]"
        )
    if keys.number("[VSensor] NumTiles", 1) > 1:
        raise ValueError(
            f"{path} has several frames side by side for each view (VSensor); join them, and give their folder with "
            "the geometry's flags"
        )


def _table(path: Path) -> dict[str, PerView]:
    """Return the columns under [Data], by their headings in lower case."""
    table, names, rows, section = read_table(path), list[str](), [], ""
    for line in table.rows:
        fields = [each.lower() for each in line.fields(decimal_comma=True)]
        if line.text.startswith("["):
            section = "".join(fields)
        elif section != "data":
            continue
        elif fields[:1] == ["imgnr"]:
            names = fields
        elif not line.text.startswith(";"):
            if len(fields) != len(names) or not all(
                NUMBER.fullmatch(each) and abs(float(each)) < 1e9 for each in fields
            ):
                raise table.refusal(line, "a number for each heading", "mend it, or move the file away")
            rows.append(fields)
    if "rs" not in names or len(rows) < 2 or any(len(row) != len(names) for row in rows):
        raise ValueError(f"{path} must have a table under [Data], headed ImgNr and RS; mend it, or move it away")
    return dict(zip(names, np.array(rows, float).T, strict=True))
