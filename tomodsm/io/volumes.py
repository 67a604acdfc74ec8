"""Output formats. Each is laid out once, and then any process can write any slices into it."""

import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
import tifffile

from tomodsm.io.durable import atomic, flush
from tomodsm.numerics.arrays import Array

Record = dict[str, Any]  # What `docs/files.md` describes; it has the volume's "shape" and "voxel_size".

_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_RECORD_FILE = "tomodsm.json"


class Volume(Protocol):
    @property
    def path(self) -> Path: ...

    def create(self, record: Record) -> None: ...

    def write(self, first: int, slices: Array) -> None: ...

    def read(self, index: int) -> Array: ...

    def record(self) -> Record: ...


def volume_for(output: Path, path: Path) -> Volume:
    """Return the format that the name of `output` asks for, stored at `path`."""
    formats: dict[str, type[_Tiff | _Hdf5 | _Zarr | _Folder]] = {
        ".tif": _Tiff, ".tiff": _Tiff, ".h5": _Hdf5, ".hdf5": _Hdf5, ".zarr": _Zarr, "": _Folder,
    }  # fmt: skip
    if output.suffix.lower() not in formats:
        raise ValueError(
            f"--output must end in .tif, .h5 or .zarr, or have no suffix for a TIFF folder, got {output.name!r}"
        )
    if formats[output.suffix.lower()] is _Zarr:
        _zarr()
    return formats[output.suffix.lower()](path)


def is_ours(folder: Path) -> bool:
    """Return whether a folder holds nothing but a volume, so that replacing it loses nothing else."""
    names = {path.name for path in folder.iterdir()}
    if ".zattrs" in names:
        return names <= {".zattrs", ".zgroup", "0"}
    return all(name == _RECORD_FILE or Path(name).match("slice_*.tif") for name in names)


def _write_at(path: Path, offset: int, first: int, slices: Array) -> None:
    """Write in place, and not through the format's library, which allows only one writer."""
    with path.open("r+b") as file:
        file.seek(offset + first * slices[0].nbytes)
        file.write(np.ascontiguousarray(slices, "<f4").data)
        flush(file)


def _tiff_options(record: Record) -> dict[str, Any]:
    per_unit = float(np.clip(1 / record["voxel_size"][-1], 1e-9, 4e9))
    return {"photometric": "minisblack", "resolution": (per_unit, per_unit), "resolutionunit": "none", "byteorder": "<"}


@dataclass(frozen=True)
class _Tiff:
    path: Path

    def create(self, record: Record) -> None:
        shape = tuple(record["shape"])
        big = 4 * math.prod(shape) + 512 * shape[0] > _CLASSIC_TIFF_BYTES
        metadata = {"axes": "ZYX", "tomodsm": record}
        tifffile.imwrite(self.path, shape=shape, dtype="<f4", bigtiff=big, metadata=metadata, **_tiff_options(record))

    def write(self, first: int, slices: Array) -> None:
        with tifffile.TiffFile(self.path) as file:
            offset = file.pages[0].dataoffsets[0]
        _write_at(self.path, offset, first, slices)

    def read(self, index: int) -> Array:
        with tifffile.TiffFile(self.path) as file:
            return file.pages[index].asarray()

    def record(self) -> Record:
        with tifffile.TiffFile(self.path) as file:
            return json.loads(file.pages[0].description)["tomodsm"]


@dataclass(frozen=True)
class _Hdf5:
    path: Path

    def create(self, record: Record) -> None:
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        with _errno_restored(), h5py.File(self.path, "w") as file:
            volume = file.create_dataset("volume", tuple(record["shape"]), "<f4", dcpl=layout)
            volume.attrs.update(axes="z:y:x", voxel_size=record["voxel_size"], center=record["center"])
            file.attrs["tomodsm"] = json.dumps(record)

    def write(self, first: int, slices: Array) -> None:
        with h5py.File(self.path, "r", locking=False) as file:
            offset = file["volume"].id.get_offset()
        _write_at(self.path, offset, first, slices)

    def read(self, index: int) -> Array:
        with h5py.File(self.path, "r") as file:
            return file["volume"][index]

    def record(self) -> Record:
        with h5py.File(self.path, "r") as file:
            return json.loads(file.attrs["tomodsm"])


@dataclass(frozen=True)
class _Folder:
    path: Path

    def create(self, record: Record) -> None:
        self.path.mkdir()
        with atomic(self.path / _RECORD_FILE) as file:
            file.write(json.dumps(record, indent=2).encode())

    def write(self, first: int, slices: Array) -> None:
        record = self.record()
        for index, image in enumerate(slices, first):
            with atomic(self._file(record, index)) as file:
                tifffile.imwrite(file, image, **_tiff_options(record))

    def read(self, index: int) -> Array:
        return tifffile.imread(self._file(self.record(), index))

    def record(self) -> Record:
        return json.loads((self.path / _RECORD_FILE).read_bytes())

    def _file(self, record: Record, index: int) -> Path:
        return self.path / f"slice_{range(*record['rows'])[index]:05d}.tif"


@dataclass(frozen=True)
class _Zarr:
    """OME-Zarr 0.4, with one level and one slice deep chunks."""

    path: Path

    def create(self, record: Record) -> None:
        group, shape = _zarr().open_group(self.path, mode="w", zarr_format=2), tuple(record["shape"])
        chunks = (1, *(min(side, 1024) for side in shape[1:]))
        group.create_array(
            "0", shape=shape, dtype="<f4", chunks=chunks, chunk_key_encoding={"name": "v2", "separator": "/"}
        )
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": record["voxel_size"]}]}
        axes = [{"name": name, "type": "space"} for name in "zyx"]
        group.attrs.update(
            multiscales=[{"version": "0.4", "name": "volume", "axes": axes, "datasets": [level]}], tomodsm=record
        )

    def write(self, first: int, slices: Array) -> None:
        _zarr().open_array(self.path / "0", mode="r+", zarr_format=2)[first : first + len(slices)] = slices

    def read(self, index: int) -> Array:
        return _zarr().open_array(self.path / "0", mode="r", zarr_format=2)[index]

    def record(self) -> Record:
        return json.loads((self.path / ".zattrs").read_bytes())["tomodsm"]


@contextmanager
def _errno_restored() -> Iterator[None]:
    """Make a full disk an OSError again. h5py reports some as a RuntimeError, with the number in its text."""
    try:
        yield
    except RuntimeError as error:
        if match := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(match[1]), os.strerror(int(match[1]))) from error
        raise


def _zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise ImportError("a .zarr output needs Zarr; run `pip install zarr`, or write .tif or .h5") from None
    return zarr
