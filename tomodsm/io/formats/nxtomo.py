"""What an NXtomo file states for each frame, and of its detector, beyond the angles."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from tomodsm.axes import Indices, PerView
from tomodsm.io.formats import hdf5
from tomodsm.io.formats.exposure import equalise
from tomodsm.io.frames import ReversedFrames
from tomodsm.io.scan_files import FIELDS, ScanFiles, StatedShifts
from tomodsm.io.stated import Stated
from tomodsm.watcher import notice

Find = Callable[[str], Any]  # Gives the dataset whose path ends so, or None.

# Limits, in pixels:
_STILL = 0.05  # An encoder's jitter.
_EVEN, _RISES = 1, 4  # By which a helix may miss a straight line, and by which it rises at least.
# Whether a flag, or a half turn about an axis, reverses the rows and the columns. Files before McStas have z up.
_FLAGS = {"x_flipped": (False, True), "y_flipped": (True, False)}
_TURNS = {"rx": (True, False), "ry": (False, True), "rz": (True, True)}
_OLDER_TURNS = {"ry": (True, False), "rz": (False, True), "rx": (True, True)}


def add_stated(scan: ScanFiles, find: Find, keyed: dict[str, Indices], count: int) -> None:
    """`keyed` has the places, among the file's `count` frames, of each role's that the scan takes from them."""

    def by_frame(name: str) -> PerView | None:
        found = find(name)
        is_list = found is not None and found.size == count and found.dtype.kind in "iuf"
        return hdf5.vector(found.file, found.name) if is_list else None

    if (seconds := by_frame("detector/count_time")) is not None:
        equalise(scan, {role: seconds[frames] for role, frames in keyed.items()}, find("detector/count_time").name)
    if (current := by_frame("control/data")) is not None:
        lit = {role: current[frames] for role, frames in keyed.items() if role != "darks"}
        equalise(scan, lit, find("control/data").name, "had a ring current of")
    _undo_flips(scan, find)
    moves = {axis: by_frame(f"sample/{axis}_translation") for axis in "xyz"}
    for axis, places in moves.items():
        if places is not None and np.ptp(places := places[keyed["projections"]]) != 0:
            _add_translation(scan, find(f"sample/{axis}_translation"), axis, places)


def _undo_flips(scan: ScanFiles, find: Find) -> None:
    """Transformations come before the older flags, which may repeat them."""

    def stated(folder: str, names: Iterable[str]) -> dict[str, Any]:
        found = {name: find(f"{folder}/{name}") for name in names}
        return {
            name: each
            for name, each in found.items()
            if each is not None and each.size == 1 and each.dtype.kind in "biuf"
        }

    turns, flags, flips = stated("detector/transformations", _TURNS), stated("detector", _FLAGS), []
    for name, found in turns.items():
        value = float(np.ravel(found[()])[0])
        degrees = np.degrees(value) if hdf5.text(found.attrs.get("units", "")).startswith("rad") else value
        if np.isclose(degrees % 360, 180):
            flips.append((found, (_TURNS if _is_mcstas(found) else _OLDER_TURNS)[name]))
        elif degrees % 360:
            scan.unused.append(f"{found.name} (a turn of the detector by {degrees:g} degrees, which is no flip)")
    flips = flips or [(found, _FLAGS[name]) for name, found in flags.items() if np.any(found[()])]
    rows, columns = (sum(each[axis] for _, each in flips) % 2 == 1 for axis in (0, 1))
    if not (rows or columns):
        return
    for role in ("projections", *FIELDS):
        if frames := getattr(scan, role):
            setattr(scan, role, ReversedFrames(frames, rows, columns))
    ways = " and ".join(way for way, holds in (("top to bottom", rows), ("left to right", columns)) if holds)
    sources = " and ".join(found.name for found, _ in flips)
    notice(f"the detector is flipped {ways}, by {sources}, so the frames are flipped back, and flags count them so")


def _is_mcstas(found: Any) -> bool:
    entry = found.file[found.name.split("/")[1]]
    return hdf5.text(entry.attrs.get("NeXus_Coordinate_System", "")).lower() == "mcstas"


def _add_translation(scan: ScanFiles, found: Any, axis: str, places: PerView) -> None:
    """In the McStas system y is up, and x is to the left as seen from the source. Older files may have z up."""
    mm = Stated(1, hdf5.text(found.attrs.get("units", found.attrs.get("unit", ""))), "").converted(is_energy=False)
    pixel = scan.stated["pixel_size"].converted(is_energy=False) if "pixel_size" in scan.stated else None
    if not (mm and pixel and np.isfinite(places).all()):
        scan.unused.append(_unused(found, "it or the pixel size has no known unit"))
        return
    pixels = (places - (places.max() + places.min()) / 2) * mm / abs(pixel)
    if np.ptp(pixels) < _STILL:
        return
    if not _is_mcstas(found):
        scan.unused.append(_unused(found, f"it spans {np.ptp(pixels):.3g} pixels, but the file does not say which way"))
    elif axis == "z":
        scan.unused.append(f"{found.name} (the stage's translation along the beam; only a cone would show it)")
    elif axis == "y" and (rise := _rise_a_turn(scan, pixels)):
        scan.pitch = Stated(float(f"{rise * abs(pixel):.7g}"), "mm", found.name)
    else:
        shifts = np.outer(-pixels, [axis == "y", axis == "x"]) + (scan.shifts.values if scan.shifts else 0)
        scan.shifts = StatedShifts(shifts, f"the stage's translation in {scan.path.name}")


def _rise_a_turn(scan: ScanFiles, heights: PerView) -> float:
    """Return it in pixels, or 0 if the stage does not rise evenly as it turns."""
    if not scan.angles or len(scan.angles.values) != len(heights) or not np.isfinite(scan.angles.values).all():
        return 0.0
    turn = 2 * np.pi if (scan.angles.unit or "").lower().startswith("rad") else 360
    turns = np.unwrap(scan.angles.values / turn, period=1)
    if np.ptp(heights) < _RISES or np.ptp(turns) < 0.5:
        return 0.0
    line = np.polyfit(turns, heights, 1)
    return float(line[0]) if np.abs(np.polyval(line, turns) - heights).max() < _EVEN else 0.0


def _unused(found: Any, reason: str) -> str:
    return f"{found.name} (the stage's translation: {reason}; give --pitch for a helix, and --align for jitter)"
