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
from tomodsm.io.durable import atomic, flush
from tomodsm.io.mrc import HEADER_BYTES

Record = dict[str, Any]  # What `docs/files.md` describes; it has the volume's "shape" and "voxel_size".

_ZARR_CHUNK = 1024  # Limit: pixels along a chunk's side.
ROOM = 2**14  # Limit: bytes in a header, for what is known only once the slices are made.
_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_ANGSTROMS = {"m": 1e10, "cm": 1e8, "mm": 1e7, "um": 1e4, "nm": 10}
_OME_UNITS = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}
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

    def missing(self, record: Record) -> list[int]:
        """Return the slices that have no storage, because they were not written or have since gone."""


def volume_for(output: Path, path: Path) -> VolumeFile:
    """Return the format that the name of `output` asks for, stored at `path`."""
    formats: dict[str, type[_Tiff | _Hdf5 | _Mrc | _Zarr | _Folder]] = {
        ".tif": _Tiff, ".tiff": _Tiff, ".h5": _Hdf5, ".hdf5": _Hdf5, ".mrc": _Mrc, ".zarr": _Zarr, "": _Folder,
    }  # fmt: skip
    if output.suffix.lower() not in formats:
        raise ValueError(
            f"--output must end in .tif, .h5, .mrc or .zarr, or have no suffix for a TIFF folder, got {output.name!r}"
        )
    if formats[output.suffix.lower()] is _Zarr:
        _zarr()
    return formats[output.suffix.lower()](path)


def strangers_in(folder: Path) -> list[str]:
    """Return the names in a folder that no record of ours lists. Replacing the folder would lose them."""
    volume = _Zarr(folder) if (folder / ".zattrs").exists() else _Folder(folder)
    try:
        listed = volume.files(volume.record())
    except (OSError, ValueError, KeyError, TypeError):
        listed = set()
    return sorted(
        str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir() and path not in listed
    )


def stored_type(record: Record) -> np.dtype[Any]:
    return np.dtype(record.get("dtype", "float32")).newbyteorder("<")


def _size(record: Record, first_axis: int = 0) -> int:
    """Return the bytes of the volume, or of one slice."""
    return stored_type(record).itemsize * math.prod(record["shape"][first_axis:])


def _tiff_options(record: Record) -> dict[str, Any]:
    per_unit = float(np.clip(1 / record["voxel_size"][-1], 1e-9, 4e9))
    return {"photometric": "minisblack", "resolution": (per_unit, per_unit), "resolutionunit": "none", "byteorder": "<"}


def _imagej_description(record: Record, slices: int) -> str:
    depth = record["voxel_size"][0]
    unit = record.get("unit", "pixel")
    # With a straight line (cf=0), ImageJ shows the true values of integers.
    scale = f"cf=0\nc0={record['offset']!r}\nc1={record['scale']!r}\nvunit=1/{unit}\n" if "scale" in record else ""
    return f"ImageJ=1.11a\nimages={slices}\nslices={slices}\nunit={unit}\nspacing={depth!r}\nloop=false\n{scale}"


@dataclass(frozen=True)
class _OneFile(abc.ABC):
    """A format whose slices follow each other, uncompressed, from some offset in one file."""

    path: Path

    @abc.abstractmethod
    def record(self) -> Record: ...

    @abc.abstractmethod
    def _offset(self) -> int: ...

    def write(self, first: int, slices: Volume) -> None:
        """Write in place, and not through the format's library, which allows only one writer."""
        with self.path.open("r+b") as file:
            file.seek(self._offset() + first * slices[0].nbytes)
            file.write(np.ascontiguousarray(slices, slices.dtype.newbyteorder("<")).data)
            flush(file)

    def read(self, index: int) -> Image:
        """Map a slice, so that only the parts that are looked at are read."""
        record = self.record()
        offset = self._offset() + index * _size(record, 1)
        return np.memmap(self.path, stored_type(record), "r", offset, tuple(record["shape"][1:]))

    def missing(self, record: Record) -> list[int]:
        is_whole = self.path.is_file() and self.path.stat().st_size > _size(record)
        return [] if is_whole else list(range(record["shape"][0]))


class _Tiff(_OneFile):
    """A classic TIFF, since ImageJ reads no BigTIFF. Past 4 GB it lists its first page alone, as ImageJ's own do."""

    def create(self, record: Record) -> None:
        shape = tuple(record["shape"])
        one_page = _size(record) + 512 * shape[0] > _CLASSIC_TIFF_BYTES
        shaped = {"shape": shape, "axes": "ZYX", "tomodsm": record} | ({"truncated": True} if one_page else {})
        roomy = json.dumps(shaped)[:-1] + " " * ROOM + "}"
        imagej = _imagej_description(record, shape[0])
        # There are two descriptions. ImageJ takes the last, which tifffile lets us write only over one of its own.
        tifffile.imwrite(
            self.path, shape=shape[1:] if one_page else shape, dtype=stored_type(record),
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
            volume = file.create_dataset("volume", tuple(record["shape"]), stored_type(record), dcpl=layout)
            volume.attrs.update(axes="z:y:x", voxel_size=record["voxel_size"], center=record["center"])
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
        size = _size(record, 1)
        files = [self._file(record, index) for index in range(record["shape"][0])]
        return [index for index, path in enumerate(files) if not path.is_file() or path.stat().st_size < size]

    def files(self, record: Record) -> set[Path]:
        return {self.path / RECORD_FILE, *(self._file(record, index) for index in range(record["shape"][0]))}

    def _file(self, record: Record, index: int) -> Path:
        return self.path / f"slice_{range(*record['rows'])[index]:05d}.tif"


@dataclass(frozen=True)
class _Zarr:
    """OME-Zarr 0.4, with one level and one slice deep chunks."""

    path: Path

    def create(self, record: Record) -> None:
        group = _zarr().open_group(self.path, mode="w", zarr_format=2)
        shape = tuple(record["shape"])
        chunks = (1, *(min(side, _ZARR_CHUNK) for side in shape[1:]))
        group.create_array(
            "0",
            shape=shape,
            dtype=stored_type(record),
            chunks=chunks,
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": record["voxel_size"]}]}
        unit = {"unit": _OME_UNITS[record["unit"]]} if record.get("unit") in _OME_UNITS else {}
        axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
        group.attrs.update(
            multiscales=[{"version": "0.4", "name": "volume", "axes": axes, "datasets": [level]}], tomodsm=record
        )

    def write(self, first: int, slices: Volume) -> None:
        # A chunk of zeros is written too, or it could not be told from one that has gone.
        zarr = _zarr()
        array = zarr.open_array(self.path / "0", mode="r+", zarr_format=2)
        every_chunk = zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))
        every_chunk[first : first + len(slices)] = slices

    def read(self, index: int) -> Image:
        return _zarr().open_array(self.path / "0", mode="r", zarr_format=2)[index]

    def record(self) -> Record:
        return json.loads((self.path / ".zattrs").read_bytes())["tomodsm"]

    def annotate(self, record: Record) -> None:
        _zarr().open_group(self.path, mode="r+", zarr_format=2).attrs.update(tomodsm=record)

    def missing(self, record: Record) -> list[int]:
        described = all((self.path / name).is_file() for name in (".zgroup", "0/.zarray"))
        indices = range(record["shape"][0])
        return [index for index in indices if not (described and all(map(Path.is_file, self._chunks(record, index))))]

    def files(self, record: Record) -> set[Path]:
        chunks = {path for index in range(record["shape"][0]) for path in self._chunks(record, index)}
        return chunks | {self.path / name for name in (".zattrs", ".zgroup", "0/.zarray", "0/.zattrs")}

    def _chunks(self, record: Record, index: int) -> list[Path]:
        rows, columns = (range(math.ceil(side / _ZARR_CHUNK)) for side in record["shape"][1:])
        return [self.path / f"0/{index}/{row}/{column}" for row in rows for column in columns]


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


def _zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise ImportError("a .zarr output needs Zarr; run `pip install zarr`, or write .tif or .h5") from None
    return zarr
