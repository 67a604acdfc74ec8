"""Where Data Exchange, NXtomo and other NeXus files keep their frames and angles."""

import dataclasses
import os.path
import re
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from tomodsm.io import hdf5
from tomodsm.io.hdf5 import Hdf5Frames
from tomodsm.io.scan import AngleList, RawScan, Reading, check_size

_APS_ROTATION = "/process/acquisition/rotation"
_ANGLE_NAMES = ("rotation_angle", "theta", "angle", "rot")  # In order of preference, as parts of a name.


def open_hdf5(path: Path, reading: Reading) -> RawScan:
    with hdf5.opened(path) as file:
        tree = dict(hdf5.walk(file))
        name = str(PurePosixPath("/", reading.data)) if reading.data else _find_frames(file, tree)
        found = hdf5.dataset(file, name)
        by_rows = found.ndim == 2 or reading.sinogram_order or _axes(found).startswith("y")
        frames = Hdf5Frames(file, name, "sinograms" if by_rows else "frames")
        check_size(frames.name, frames.shape, frames.dtype.itemsize)
        scan = RawScan(path, "HDF5", frames, pixel_size=_pixel_size(tree, name))
        folder, count = str(PurePosixPath(name).parent), frames.shape[0]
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
        for role, usual in (("flats", "data_white"), ("darks", "data_dark")):
            given = getattr(reading, role)
            if (given and not Path(given).exists()) or (not given and not key and f"{folder}/{usual}" in tree):
                setattr(scan, role, _fields(file, given or f"{folder}/{usual}", frames.shape))
        return scan


def _axes(found: Any) -> str:
    return hdf5.text(found.attrs.get("axes", ""))


def _fields(file: Any, name: str, shape: tuple[int, ...]) -> Hdf5Frames | None:
    found = hdf5.dataset(file, name)
    if not found.size:
        return None
    by_rows = found.ndim == 3 and (_axes(found).startswith("y") or (found.shape[1] != shape[1] == found.shape[0]))
    return Hdf5Frames(file, name, "sinograms" if by_rows or (found.ndim == 2 and shape[1] == 1) else "frames")


def _find_frames(file: Any, tree: dict[str, Any]) -> str:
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
            raise ValueError(f"{file.filename} holds several scans ({', '.join(distinct[:5])}); choose one with --data")
    raise ValueError(f"{file.filename} holds no 2D or 3D dataset; name the frames with --data")


def _nearest(tree: dict[str, Any], frames: str, names: list[str], count: int | None = None) -> str | None:
    """Return the dataset of one of these names, and this size, that shares most of its path with the frames."""
    matches = [path for name in names for path in tree if path.endswith(f"/{name}") and _same_entry(path, frames)]
    beside = [path for path in matches if PurePosixPath(path).parent == PurePosixPath(frames).parent]
    fitting = [path for path in matches if count is None or tree[path] is None or tree[path].size == count]
    return max(beside or fitting, key=lambda path: len(os.path.commonpath([path, frames])), default=None)


def _same_entry(path: str, frames: str) -> bool:
    return frames.count("/") == 1 or path.split("/")[1] == frames.split("/")[1]


def _find_angles(file: Any, tree: dict[str, Any], frames: str, count: int) -> AngleList | None:
    if name := _nearest(tree, frames, ["sample/rotation_angle", "theta"]):
        return hdf5.angle_list(file, name)
    if all(f"{_APS_ROTATION}/{part}" in tree for part in ("rotation_start", "rotation_step", "num_angles")):
        start, step, number = (
            float(np.ravel(hdf5.dataset(file, f"{_APS_ROTATION}/{part}")[()])[0])
            for part in ("rotation_start", "rotation_step", "num_angles")
        )
        check_size(f"{_APS_ROTATION}/num_angles", (int(number), 1, 1), 8)
        return AngleList(start + step * np.arange(int(number)), _APS_ROTATION, "degrees")
    lists = [
        path
        for path, found in tree.items()
        if found is not None and found.shape == (count,) and found.dtype.kind in "iuf"
    ]
    for word in _ANGLE_NAMES:
        for path in lists:
            if (
                re.search(word, PurePosixPath(path).name.lower())
                and _same_entry(path, frames)
                and np.ptp(tree[path][()])
            ):
                return hdf5.angle_list(file, path)
    return None


def _split_by_key(scan: RawScan, key: Any, name: str) -> None:
    frames = scan.projections
    if len(key) != frames.shape[0] or not (key == 0).any():
        raise ValueError(
            f"{name} must mark each of the {frames.shape[0]} frames, and some as projections (0), got "
            f"{len(key)} values of which {np.count_nonzero(key == 0)} are 0; name the right one with --image-key"
        )
    scan.projections = frames.pick(np.flatnonzero(key == 0))
    scan.flats, scan.darks = (
        frames.pick(np.flatnonzero(key == role)) if (key == role).any() else None for role in (1, 2)
    )
    if scan.angles and len(scan.angles.values) == len(key):
        scan.angles = dataclasses.replace(scan.angles, values=scan.angles.values[key == 0])


def _pixel_size(tree: dict[str, Any], frames: str) -> str | None:
    found = tree.get(_nearest(tree, frames, ["x_pixel_size"]) or "")
    if found is None or found.dtype.kind not in "iuf" or found.size != 1:
        return None
    return f"{np.ravel(found[()])[0]:g} {hdf5.text(found.attrs.get('units', ''))}".strip()
