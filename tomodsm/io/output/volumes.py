"""Output formats. Each is laid out once, and then any process can write any slices into it."""

import abc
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
import mrcfile
import numpy as np
import tifffile

from tomodsm.axes import Image, Volume
from tomodsm.io.formats.mrc import HEADER_BYTES
from tomodsm.io.output.durable import atomic, flush
from tomodsm.io.output.ome_zarr import OmeZarr, require_zarr
from tomodsm.io.output.records import Record as Record
from tomodsm.io.output.records import stored_shape, stored_type, time_step

ROOM = 2**14  # Limit: bytes in a header, for what is known only once the slices are made.
_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_ANGSTROMS = {"m": 1e10, "cm": 1e8, "mm": 1e7, "um": 1e4, "nm": 10}
RECORD_FILE = "tomodsm.json"


class VolumeFile(Protocol):
    @property
    def path(self) -> Path: ...

    def create(self, record: Record) -> None: ...

    def write(self, first: int, slices: Volume) -> None: ...

    def read(self, index: int) -> Image: ...

    def record(self) -> Record: ...

    def annotate(self, record: Record) -> None:
        """Replace the record by one that is at most `ROOM` bytes longer."""

    def complete(self) -> None:
        """Add whatever the format derives from the slices, once all are written."""

    def missing(self, record: Record) -> list[int]:
        """Return the slices that have no storage, because they were not written or have since gone."""


def volume_for(output: Path, path: Path) -> VolumeFile:
    """Return the format that the name of `output` asks for, stored at `path`."""
    formats: dict[str, type[_Tiff | _Hdf5 | _Mrc | OmeZarr | _Folder]] = {
        ".tif": _Tiff, ".tiff": _Tiff, ".h5": _Hdf5, ".hdf5": _Hdf5, ".mrc": _Mrc, ".zarr": OmeZarr, "": _Folder,
    }  # fmt: skip
    if output.suffix.lower() not in formats:
        raise ValueError(
            f"--output must end in .tif, .h5, .mrc or .zarr, or have no suffix for a TIFF folder, got {output.name!r}"
        )
    if formats[output.suffix.lower()] is OmeZarr:
        require_zarr()
    return formats[output.suffix.lower()](path)


def strangers_in(folder: Path) -> list[str]:
    """Return the names in a folder that no record of ours lists. Replacing the folder would lose them."""
    volume = OmeZarr(folder) if (folder / ".zattrs").exists() else _Folder(folder)
    try:
        listed = volume.files(volume.record())
    except (OSError, ValueError, KeyError, TypeError):
        listed = set()
    others = (path for path in folder.rglob("*") if not (path.is_dir() or path in listed or is_litter(path)))
    return sorted(str(path.relative_to(folder)) for path in others)


def is_litter(path: Path) -> bool:
    """Return whether a file manager leaves such a file in any folder that it shows."""
    return path.name.lower() in (".ds_store", "thumbs.db", "desktop.ini", ".directory") or path.name.startswith("._")


def _size(record: Record, first_axis: int = 0) -> int:
    """Return the bytes of the volume, or of one slice."""
    return stored_type(record).itemsize * math.prod(stored_shape(record)[first_axis:])


def _tiff_options(record: Record) -> dict[str, Any]:
    per_unit = float(np.clip(1 / record["voxel_size"][-1], 1e-9, 4e9))
    return {"photometric": "minisblack", "resolution": (per_unit, per_unit), "resolutionunit": "none", "byteorder": "<"}


def _imagej_description(record: Record, slices: int) -> str:
    depth = record["voxel_size"][0]
    unit = record.get("unit", "pixel")
    # With a straight line (cf=0), ImageJ shows the true values of integers.
    scale = f"cf=0\nc0={record['offset']!r}\nc1={record['scale']!r}\nvunit=1/{unit}\n" if "scale" in record else ""
    frames, in_time = len(record.get("times", [0])), ""
    if "times" in record:
        time_unit = "sec" if record["time_unit"] == "s" else record["time_unit"]
        in_time = f"frames={frames}\nhyperstack=true\nfinterval={time_step(record)!r}\ntunit={time_unit}\n"
    counts = f"images={frames * slices}\nslices={slices}\n{in_time}"
    return f"ImageJ=1.11a\n{counts}unit={unit}\nspacing={depth!r}\nloop=false\n{scale}"


@dataclass(frozen=True)
class _OneFile(abc.ABC):
    """A format whose slices follow each other, uncompressed, from some offset in one file."""

    path: Path

    @abc.abstractmethod
    def record(self) -> Record: ...

    @abc.abstractmethod
    def _offset(self) -> int: ...

    def complete(self) -> None:  # noqa: B027
        pass

    def write(self, first: int, slices: Volume) -> None:
        """Write in place, and not through the format's library, which allows only one writer."""
        with self.path.open("r+b") as file:
            file.seek(self._offset() + first * slices[0].nbytes)
            file.write(np.ascontiguousarray(slices, slices.dtype.newbyteorder("<")).data)
            flush(file)

    def read(self, index: int) -> Image:
        """It is not mapped, since Windows could then neither move the file nor remove it."""
        record = self.record()
        shape, offset = record["shape"][1:], self._offset() + index * _size(record, -2)
        return np.fromfile(self.path, stored_type(record), math.prod(shape), offset=offset).reshape(shape)

    def missing(self, record: Record) -> list[int]:
        is_whole = self.path.is_file() and self.path.stat().st_size > _size(record)
        return [] if is_whole else list(range(record["shape"][0]))


class _Tiff(_OneFile):
    """A classic TIFF, since ImageJ reads no BigTIFF. Past 4 GB it lists its first page alone, as ImageJ's own do."""

    def create(self, record: Record) -> None:
        shape = stored_shape(record)
        one_page = _size(record) + 512 * math.prod(shape[:-2]) > _CLASSIC_TIFF_BYTES
        shaped: dict[str, Any] = {"shape": shape, "axes": "TZYX"[-len(shape) :], "tomodsm": record}
        shaped |= {"truncated": True} if one_page else {}
        roomy = json.dumps(shaped)[:-1] + " " * ROOM + "}"
        imagej = _imagej_description(record, shape[-3])
        # There are two descriptions. ImageJ takes the last, which tifffile lets us write only over one of its own.
        tifffile.imwrite(
            self.path, shape=shape[-2:] if one_page else shape, dtype=stored_type(record),
            description=roomy, metadata={"room": " " * len(imagej)}, **_tiff_options(record),
        )  # fmt: skip
        with tifffile.TiffFile(self.path, mode="r+") as file:
            file.pages[0].tags.getall("ImageDescription")[1].overwrite(imagej)
        if one_page:
            os.truncate(self.path, self._offset() + _size(record))

    def _offset(self) -> int:
        with tifffile.TiffFile(self.path) as file:
            return int(file.pages[0].dataoffsets[0])

    def record(self) -> Record:
        with tifffile.TiffFile(self.path) as file:
            return json.loads(file.pages[0].description)["tomodsm"]

    def annotate(self, record: Record) -> None:
        with tifffile.TiffFile(self.path) as file:
            tag = file.pages[0].tags.getall("ImageDescription")[0]
            shaped, offset, size = json.loads(tag.value), tag.valueoffset, tag.count - 1
        _overwrite(self.path, offset, size, shaped | {"tomodsm": record})


class _Hdf5(_OneFile):
    def create(self, record: Record) -> None:
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        with _errno_restored(), h5py.File(self.path, "w") as file:
            volume = file.create_dataset("volume", stored_shape(record), stored_type(record), dcpl=layout)
            volume.attrs.update(axes="z:y:x", voxel_size=record["voxel_size"], center=record["center"])
            if "times" in record:
                volume.attrs["axes"] = "time:z:y:x"
                file.create_dataset("time", data=record["times"]).attrs["units"] = record["time_unit"]
            if "scale" in record:  # The names that NeXus readers know.
                volume.attrs.update(scaling_factor=record["scale"], offset=record["offset"])
            file.attrs["tomodsm"] = json.dumps(record)

    def _offset(self) -> int:
        with h5py.File(self.path, "r", locking=False) as file:
            return int(file["volume"].id.get_offset())

    def record(self) -> Record:
        with h5py.File(self.path, "r", locking=False) as file:  # As above, or two threads could not both open it.
            return json.loads(file.attrs["tomodsm"])

    def annotate(self, record: Record) -> None:
        with _errno_restored(), h5py.File(self.path, "r+", locking=False) as file:
            file.attrs["tomodsm"] = json.dumps(record)


class _Mrc(_OneFile):
    """MRC2014, with the record as its extended header."""

    def create(self, record: Record) -> None:
        text = json.dumps(record).encode() + b" " * ROOM
        extended = np.frombuffer(text.ljust(-(-len(text) // HEADER_BYTES) * HEADER_BYTES), "V1")
        mode = mrcfile.utils.mode_from_dtype(stored_type(record))
        with mrcfile.new_mmap(
            self.path, tuple(record["shape"]), mode, extended_header=extended, exttyp=b"MRCO"
        ) as file:
            file.voxel_size = tuple(size * _ANGSTROMS.get(record["unit"], 1) for size in record["voxel_size"][::-1])

    def _offset(self) -> int:
        return HEADER_BYTES + len(self._extended())

    def record(self) -> Record:
        return json.loads(self._extended())

    def annotate(self, record: Record) -> None:
        _overwrite(self.path, HEADER_BYTES, len(self._extended()), record)

    def _extended(self) -> bytes:
        with mrcfile.open(self.path, header_only=True) as file:
            return bytes(file.extended_header.tobytes())


@dataclass(frozen=True)
class _Folder:
    path: Path

    def create(self, record: Record) -> None:
        self.path.mkdir(exist_ok=True)
        self.annotate(record)

    def complete(self) -> None:
        pass

    def annotate(self, record: Record) -> None:
        with atomic(self.path / RECORD_FILE) as file:
            file.write(json.dumps(record, indent=2).encode())

    def write(self, first: int, slices: Volume) -> None:
        record = self.record()
        for index, image in enumerate(slices, first):
            with atomic(self._file(record, index)) as file:
                description = _imagej_description(record, 1)
                tifffile.imwrite(file, image, description=description, metadata=None, **_tiff_options(record))

    def read(self, index: int) -> Image:
        return tifffile.imread(self._file(self.record(), index))

    def record(self) -> Record:
        return json.loads((self.path / RECORD_FILE).read_bytes())

    def missing(self, record: Record) -> list[int]:
        size = _size(record, -2)
        files = [self._file(record, index) for index in range(record["shape"][0])]
        return [index for index, path in enumerate(files) if not path.is_file() or path.stat().st_size < size]

    def files(self, record: Record) -> set[Path]:
        return {self.path / RECORD_FILE, *(self._file(record, index) for index in range(record["shape"][0]))}

    def _file(self, record: Record, index: int) -> Path:
        return self.path / f"slice_{range(*record['rows'])[index]:05d}.tif"


def _overwrite(path: Path, offset: int, size: int, content: dict[str, Any]) -> None:
    """Write JSON over so many bytes of a header. Its last byte stays the brace, which tifffile looks for."""
    text = json.dumps(content).encode()
    assert len(text) <= size
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(text[:-1].ljust(size - 1) + b"}")
        flush(file)


@contextmanager
def _errno_restored() -> Iterator[None]:
    """Make a full disk an OSError again. h5py reports some as a RuntimeError, with the number in its text."""
    try:
        yield
    except RuntimeError as error:
        if match := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(match[1]), os.strerror(int(match[1]))) from error
        raise
