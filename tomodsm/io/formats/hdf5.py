"""Datasets in HDF5 files, which may be compressed, linked from other files, or virtual."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (It registers the compression filters that detectors use.)
import numpy as np

from tomodsm.axes import Indices, Projections, Vector
from tomodsm.io.frames import Frames, as_frames, oriented
from tomodsm.io.scan_files import MOST_FRAMES, AngleList

_DEPTH = 8  # Limit: groups within groups that are searched.


def opened(path: Path) -> Any:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        raise OSError(f"cannot open {path} as HDF5: {error}") from None


class Hdf5Frames(Frames):
    def __init__(self, file: Any, name: str, layout: str) -> None:
        found = dataset(file, name)
        self._path = Path(file.filename).absolute()
        self._dataset = name
        shape, self._order = as_frames(f"{name} in {file.filename}", found.shape, layout)
        chunks = found.shape if found.is_virtual else found.chunks  # A virtual dataset hides its sources' chunks.
        rows_at_once = chunks[self._order[1]] if chunks and self._order[1] is not None else 1
        super().__init__(f"{name} in {self._path}", [self._path, *_sources(found)], shape, found.dtype, rows_at_once)

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        band = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
        runs = []
        with opened(self._path) as file:
            found = file[self._dataset]
            for run in np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1):
                wanted = dict(zip(self._order, (slice(run[0], run[-1] + 1), band, slice(None)), strict=True))
                runs.append(oriented(found[tuple(wanted[axis] for axis in range(found.ndim))], self._order))
        return np.ascontiguousarray(runs[0] if len(runs) == 1 else np.concatenate(runs))


def dataset(file: Any, name: str) -> Any:
    """Return a dataset, or say which link on the way to it is broken."""
    node = file
    for part in PurePosixPath("/", name).parts[1:]:
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            raise ValueError(f"{file.filename} has no {name}; `tomodsm info` shows what it has")
        if (child := node.get(part)) is None:
            if isinstance(link, h5py.ExternalLink):
                raise FileNotFoundError(
                    f"{name} links to {link.path} in {link.filename}, which is missing; "
                    f"put that file beside {node.file.filename}"
                )
            _check_soft_link(node, link.path, name)
        node = child
    if not isinstance(node, h5py.Dataset):
        raise ValueError(f"{name} in {file.filename} must be a dataset, got a group")
    if node.shape is None:
        raise ValueError(f"{name} in {file.filename} is an empty dataset; `tomodsm info` shows what the file has")
    return node


def walk(group: Any, prefix: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield the path of each dataset, through links of every kind, and it or None if its link is broken."""
    for name in group:
        try:
            node = group.get(name)
        except (OSError, RuntimeError):
            node = None
        if isinstance(node, h5py.Dataset) and node.shape is None:  # It holds no value at all.
            continue
        if not isinstance(node, h5py.Group):
            yield f"{prefix}/{name}", node if isinstance(node, h5py.Dataset) else None
        elif len(above) < _DEPTH and node not in (*above, group):
            yield from walk(node, f"{prefix}/{name}", (*above, group))


def number(found: Any) -> float | None:
    """Return the value of a dataset that holds one number, perhaps once for each frame."""
    if found is None or found.dtype.kind not in "iuf" or not 0 < found.size <= MOST_FRAMES:
        return None
    return float(np.ravel(found[()])[0])


def text(value: Any) -> str:
    """Return a string that may have been saved as bytes, or as an array of one."""
    if isinstance(value, np.ndarray):
        return ":".join(map(text, value.ravel()))
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def vector(file: Any, name: str) -> Vector:
    found = dataset(file, name)
    if found.dtype.kind not in "iuf" or not found.shape or found.size != max(found.shape) or found.size > MOST_FRAMES:
        raise ValueError(
            f"{name} in {file.filename} must be a list of up to {MOST_FRAMES} numbers, got {found.shape} {found.dtype}"
        )
    _sources(found)
    return np.asarray(found[()], float).ravel()


def angle_list(file: Any, name: str) -> AngleList:
    attributes = dataset(file, name).attrs
    return AngleList(vector(file, name), name, text(attributes.get("units", attributes.get("unit", ""))) or None)


def _check_soft_link(group: Any, target: str, name: str) -> None:
    """Raise for a soft link that leads nowhere, naming the missing file if one is the cause."""
    with suppress(ValueError, RecursionError):
        dataset(group.file, str(PurePosixPath(group.name, target)))
    raise ValueError(f"{name} links to {target}, which is not in {group.file.filename}")


def _places(home: Path, name: str) -> list[Path]:
    """Return where HDF5 looks for a source of a virtual dataset in `home`, in the order of its H5F_prefix_open_file."""
    if name == ".":
        return [home]
    given = Path(name)
    relative = given.name if given.is_absolute() else given
    prefix = os.environ.get("HDF5_VDS_PREFIX", "")
    prefixes = [Path(each) for each in prefix.split(os.pathsep) if each]
    if prefix.startswith("${ORIGIN}"):
        prefixes.append(Path(prefix.replace("${ORIGIN}", f"{home.parent}/", 1)))
    folders = [*prefixes, home.parent, Path.cwd(), home.resolve().parent]
    return [given] * given.is_absolute() + [folder / relative for folder in folders]


def _sources(found: Any) -> list[Path]:
    """Return the files that hold a dataset. HDF5 reads a virtual one as zeros where one is missing."""
    home = Path(found.file.filename).absolute()
    files = [home]
    parts = {(part.file_name, part.dset_name) for part in found.virtual_sources()} if found.is_virtual else set()
    for file_name, name in sorted(parts):
        places = _places(home, file_name)
        source = next((place for place in places if place.exists()), None)
        if source is None:
            raise FileNotFoundError(
                f"{found.name} is a virtual dataset of {file_name}, which is missing; put that file at {places[0]}"
            )
        with opened(source) as file:
            files += _sources(dataset(file, name))
    return files
