"""Where Data Exchange, NXtomo and other NeXus files keep their frames and angles."""

import dataclasses
import os.path
import re
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from tomodsm.axes import Vector
from tomodsm.io.formats import hdf5, nxtomo
from tomodsm.io.formats.hdf5 import Hdf5Frames
from tomodsm.io.formats.time_stamps import times_in
from tomodsm.io.frames import ConstantFrames, Frames, JoinedFrames
from tomodsm.io.scan_files import FIELDS, AngleList, Reading, ScanFiles, check_size
from tomodsm.io.stated import Stated
from tomodsm.survey.report import listed

Tree = dict[str, Any]  # Each dataset by its path, or None for a broken link.

_APS_ROTATION = "/process/acquisition/rotation"
_ANGLE_NAMES = ("rotation_angle", "theta", "angle", "rot")  # In order of preference, as words of a name.
_EXCHANGE = {"flats": "data_white", "darks": "data_dark"}
_IMAGE_KEYS = {"flats": 1, "darks": 2}  # From the NXtomo standard.
# tomoscan saves a value to be used when it takes no such frames. Its layouts have named that in two ways.
_CONSTANTS = {"flats": ["flat_field_value", "flat_fields/value"], "darks": ["dark_field_value", "dark_fields/value"]}
_STATED = {  # In NXtomo and in tomoscan's Data Exchange. What holds at the sample comes before the camera's own.
    "pixel_size": ("sample/x_pixel_size", "objective/resolution", "x_pixel_size"),
    "energy": ("beam/incident_energy", "monochromator/energy"),
    "distance": ("sample/propagation_distance", "detector/distance", "detector_motor_stack/setup/z"),
    "source": ("source/distance",),
    "detector": ("detector/distance",),
}
_FLAT_MODE = "/process/acquisition/flat_fields/flat_field_mode"


def matches(path: Path, reading: Reading, cone: bool) -> bool:
    """MATLAB's newer files are HDF5 too, but have their axes in reverse."""
    return path.is_file() and bool(h5py.is_hdf5(path)) and path.suffix.lower() != ".mat"


def open_scan(path: Path, reading: Reading, given: dict[str, Frames]) -> ScanFiles:
    """`given` holds the flats and darks that come from other files."""
    with hdf5.opened(path) as file:
        tree = dict(hdf5.walk(file))
        name = str(PurePosixPath("/", reading.data)) if reading.data else _find_frames(file, tree, "--data")
        found = hdf5.dataset(file, name)
        by_rows = found.ndim == 2 or reading.sinogram_order or _axes(found).startswith("y")
        frames = Hdf5Frames(file, name, "sinograms" if by_rows else "frames")
        check_size(frames.name, frames.shape, frames.dtype.itemsize)
        scan = ScanFiles(path, "HDF5", frames, stated=_stated(tree, name))
        folder = str(PurePosixPath(name).parent).rstrip("/")
        count = frames.shape[0]
        used, scan.times = [name], times_in(tree, name, count)
        key = reading.image_key or _nearest(tree, name, ["image_key_control", "image_key"], count)
        if reading.angles is None:
            scan.angles = _find_angles(file, tree, name, count)
        elif reading.angles in file and not Path(reading.angles).is_file():
            scan.angles = hdf5.angle_list(file, reading.angles)
        if key:
            scan.kind = "NXtomo" if name.endswith("/instrument/detector/data") else "NeXus"
            _split_by_key(scan, hdf5.vector(file, key), key)
        elif folder.endswith("/exchange"):
            scan.kind = "Data Exchange"
        marked = [frames for frames in (scan.flats, scan.darks) if frames]
        for role in FIELDS:
            named, keyed = getattr(reading, role), getattr(scan, role)
            names = [] if role in given else [named] if named else [] if keyed else _usual(tree, folder, role)
            saved = _fields(file, names, frames.shape)
            if named and keyed:
                scan.unused.append(f"the {role} that {key} marks (--{role} gives others)")
            setattr(scan, role, given.get(role) or saved or keyed or _constant(tree, role, frames))
            scan.unused += [f"{each} (empty, or all zeros)" for each in names if not saved]
            used += names
            if role == "flats" and scan.flats and scan.flats is not keyed:
                scan.flat_times = _halves(tree, scan.flats, scan.projections.shape[0]) if saved else None
        if key:
            marks = hdf5.vector(file, key)
            roles = {"projections": 0} | {role: _IMAGE_KEYS[role] for role in FIELDS if getattr(scan, role) in marked}
            places = {role: np.flatnonzero(marks == mark) for role, mark in roles.items()}
            nxtomo.add_stated(scan, lambda ending: tree.get(_nearest(tree, name, [ending]) or ""), places, count)
        scan.unused += _other_stacks(file, tree, used)
        return scan


def holds(path: Path, name: str) -> bool:
    with hdf5.opened(path) as file:
        return file.get(name, getlink=True) is not None


def open_fields(path: Path, role: str, name: str) -> Frames:
    """Return the flats or darks of another file: the dataset `name`, those of its own scan, or its only frames."""
    with hdf5.opened(path) as file:
        tree = dict(hdf5.walk(file))
        if not name and (saved := _fields(file, _usual(tree, "/exchange", role), (0, 0, 0))):
            return saved
        chosen = name or _find_frames(file, tree, f"--{role} FILE::DATASET")
        frames = Hdf5Frames(file, chosen, "frames")
        key = None if name else _nearest(tree, chosen, ["image_key_control", "image_key"], frames.shape[0])
        marked = np.flatnonzero(hdf5.vector(file, key) == _IMAGE_KEYS[role]) if key else np.zeros(0, int)
        return frames.pick(marked) if len(marked) else frames


def _usual(tree: Tree, folder: str, role: str) -> list[str]:
    return [name for when in ("_pre", "", "_post") if (name := f"{folder}/{_EXCHANGE[role]}{when}") in tree]


def _constant(tree: Tree, role: str, projections: Frames) -> Frames | None:
    for name, found in tree.items():
        if name.endswith(tuple(f"/{each}" for each in _CONSTANTS[role])) and (value := hdf5.number(found)):
            return ConstantFrames(name, value, projections.shape[1:])
    return None


def _other_stacks(file: Any, tree: Tree, used: list[str]) -> list[str]:
    """Return a line for each stack of frames that nothing reads. Another link to one that is read is not such."""
    seen = [hdf5.dataset(file, name) for name in used]
    lines = []
    for name, found in tree.items():
        if found is not None and found.ndim == 3 and found.size and found not in seen:
            seen.append(found)
            lines.append(f"{name} (a dataset of {' x '.join(map(str, found.shape))})")
    return lines


def _axes(found: Any) -> str:
    return hdf5.text(found.attrs.get("axes", ""))


def _fields(file: Any, names: list[str], shape: tuple[int, ...]) -> Frames | None:
    """Return the frames of these datasets, for projections of this shape."""
    parts: list[Frames] = []
    for name in names:
        found = hdf5.dataset(file, name)
        if not found.size:
            continue
        by_rows = found.ndim == 3 and (_axes(found).startswith("y") or (found.shape[1] != shape[1] == found.shape[0]))
        frames = Hdf5Frames(file, name, "sinograms" if by_rows or (found.ndim == 2 and shape[1] == 1) else "frames")
        check_size(frames.name, frames.shape, frames.dtype.itemsize)
        rows = np.unique(np.arange(3) * frames.shape[1] // 3)
        if frames.read(rows).any():  # Some beamlines save zeros where they took no such frames.
            parts.append(frames)
    if len(parts) < 2:
        return parts[0] if parts else None
    return JoinedFrames(f"{' and '.join(names)} in {file.filename}", parts)


def _find_frames(file: Any, tree: Tree, flag: str) -> str:
    """Return the one best candidate. A broken link counts, so that its error is the one shown."""
    stacks = [name for name, found in tree.items() if found is not None and found.ndim == 3]
    keyed = [name for name in stacks if _nearest(tree, name, ["image_key"], tree[name].shape[0])]
    for names in (
        [name for name in tree if name == "/exchange/data"],
        [name for name in tree if name.endswith("/instrument/detector/data") and name[:-4] + "image_key" in tree],
        keyed,
        stacks,
        [name for name, found in tree.items() if found is None][:1],
        [name for name, found in tree.items() if found is not None and found.ndim == 2],
    ):
        distinct = list({tree[name] or name: name for name in reversed(names)}.values())[::-1]
        if len(distinct) == 1:
            return distinct[0]
        if distinct:
            raise ValueError(f"{file.filename} holds several scans ({', '.join(distinct[:5])}); choose one with {flag}")
    raise ValueError(f"{file.filename} holds no 2D or 3D dataset; name the frames with {flag}")


def _nearest(tree: Tree, frames: str, names: list[str], count: int | None = None) -> str | None:
    """Return the dataset of one of these names, and this size, that shares most of its path with the frames."""
    matches = [path for name in names for path in tree if path.endswith(f"/{name}") and _same_entry(path, frames)]
    beside = [path for path in matches if PurePosixPath(path).parent == PurePosixPath(frames).parent]
    fitting = [path for path in matches if count is None or tree[path] is None or tree[path].size == count]
    return max(beside or fitting, key=lambda path: len(os.path.commonpath([path, frames])), default=None)


def _same_entry(path: str, frames: str) -> bool:
    return frames.count("/") == 1 or path.split("/")[1] == frames.split("/")[1]


def _find_angles(file: Any, tree: Tree, frames: str, count: int) -> AngleList | None:
    if name := _nearest(tree, frames, ["sample/rotation_angle", "theta"]):
        return hdf5.angle_list(file, name)
    start, step, planned = (
        hdf5.number(tree.get(f"{_APS_ROTATION}/{part}", tree.get(f"{_APS_ROTATION}/rotation_{part}")))
        for part in ("start", "step", "num_angles")
    )
    if start is not None and step:
        check_size(f"{_APS_ROTATION}/num_angles", (int(planned or count), 1, 1), 8)
        return AngleList(start + step * np.arange(int(planned or count)), _APS_ROTATION, "degrees")
    lists = [
        path
        for path, found in tree.items()
        if found is not None and found.shape == (count,) and found.dtype.kind in "iuf"
    ]
    for word in _ANGLE_NAMES:
        for path in lists:
            if (
                re.search(rf"(?<![a-z]){word}", PurePosixPath(path).name.lower())
                and _same_entry(path, frames)
                and np.ptp(tree[path][()])
            ):
                return hdf5.angle_list(file, path)
    return None


def _split_by_key(scan: ScanFiles, key: Any, name: str) -> None:
    frames = scan.projections
    if len(key) != frames.shape[0] or not (key == 0).any():
        raise ValueError(
            f"{name} must mark each of the {frames.shape[0]} frames, and some as projections (0), got "
            f"{len(key)} values of which {np.count_nonzero(key == 0)} are 0; name the right one with --image-key"
        )
    scan.projections = frames.pick(np.flatnonzero(key == 0))
    scan.times = None if scan.times is None else scan.times[key == 0]
    scan.flats, scan.darks = (
        frames.pick(np.flatnonzero(key == role)) if (key == role).any() else None for role in _IMAGE_KEYS.values()
    )
    times = np.cumsum(key == 0)[key == _IMAGE_KEYS["flats"]] - 0.5
    scan.flat_times = times if len(np.unique(times)) > 1 else None
    if (others := np.flatnonzero(~np.isin(key, (0, 1, 2)))).size:
        scan.unused.append(f"frame {listed(others)} (marked in {name} as invalid, or as for alignment)")
    if scan.angles and len(scan.angles.values) == len(key):
        scan.angles = dataclasses.replace(scan.angles, values=scan.angles.values[key == 0])


def _stated(tree: Tree, frames: str) -> dict[str, Stated]:
    found: dict[str, Stated] = {}
    for quantity, names in _STATED.items():
        for name in names:
            everywhere = [path for path in tree if path.endswith(f"/{name}") and frames.startswith("/exchange/")]
            path = _nearest(tree, frames, [name]) or next(iter(everywhere), "")
            if value := hdf5.number(tree.get(path)):
                unit = hdf5.text(tree[path].attrs.get("units", tree[path].attrs.get("unit", "")))
                found.setdefault(quantity, Stated(value, unit, path, name.startswith("sample/")))
    source, detector = (found.pop(name).converted(False) if name in found else None for name in ("source", "detector"))
    if source and detector:  # Both lengths are brought to the sample's plane (Fresnel scaling).
        magnification = 1 + abs(detector / source)
        for name, each in found.items():
            if name != "energy" and not each.is_at_sample:
                origin = f"{each.source}, over a magnification of {magnification:.5g}"
                found[name] = Stated(each.value / magnification, each.unit, origin, is_at_sample=True)
    return found


def _halves(tree: Tree, flats: Frames, views: int) -> Vector | None:
    """Return the flats' times, if tomoscan says that it took them at both ends and saved them together."""
    mode = tree.get(_FLAT_MODE)
    count = flats.shape[0]
    if mode is None or mode.size != 1 or hdf5.text(mode[()]).lower() != "both" or count % 2:
        return None
    return np.repeat([-0.5, views - 0.5], count // 2)
