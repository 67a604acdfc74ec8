"""Volumes as OME-Zarr 0.4. Chunks are one slice deep, and each level halves the one before it."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm.axes import Image, Volume
from tomodsm.io.output.records import Record, stored_type
from tomodsm.numerics import machine
from tomodsm.numerics.arrays import block_means
from tomodsm.watcher import current

# Limits:
_CHUNK = 1024  # Pixels along a chunk's side.
_COARSEST = 256  # Voxels along the longest side of the last level.
_UNITS = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}

Shape = tuple[int, ...]


@dataclass(frozen=True)
class OmeZarr:
    path: Path

    def create(self, record: Record) -> None:
        group, shapes = require_zarr().open_group(self.path, mode="w", zarr_format=2), _shapes(record)
        levels, factors = [], np.ones(3)
        for level, shape in enumerate(shapes):
            chunks = (1, *(min(side, _CHUNK) for side in shape[1:]))
            keys = {"name": "v2", "separator": "/"}
            group.create_array(
                str(level), shape=shape, dtype=stored_type(record), chunks=chunks, chunk_key_encoding=keys
            )
            moves = [{"type": "scale", "scale": (factors * record["voxel_size"]).tolist()}]
            if level:  # A coarse voxel's middle is that of the fine ones in it.
                moves.append(
                    {"type": "translation", "translation": ((factors - 1) / 2 * record["voxel_size"]).tolist()}
                )
            levels.append({"path": str(level), "coordinateTransformations": moves})
            factors *= np.minimum(shape, 2)
        unit = {"unit": _UNITS[record["unit"]]} if record.get("unit") in _UNITS else {}
        axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
        image = {"version": "0.4", "name": "volume", "axes": axes, "datasets": levels}
        group.attrs.update(multiscales=[image], tomodsm=record)

    def write(self, first: int, slices: Volume) -> None:
        self._level(0)[first : first + len(slices)] = slices

    def complete(self) -> None:
        shapes = _shapes(self.record())[1:]
        if not shapes:
            return
        with current.get().stage("making coarser levels", sum(shape[0] for shape in shapes)) as advance:
            for level, shape in enumerate(shapes, 1):
                fine, coarse = self._level(level - 1), self._level(level)
                for index in range(shape[0]):
                    machine.check_cancelled()
                    coarse[index] = _halved(fine[2 * index : 2 * index + 2])
                    advance(1)

    def read(self, index: int) -> Image:
        return require_zarr().open_array(self.path / "0", mode="r", zarr_format=2)[index]

    def record(self) -> Record:
        return json.loads((self.path / ".zattrs").read_bytes())["tomodsm"]

    def annotate(self, record: Record) -> None:
        require_zarr().open_group(self.path, mode="r+", zarr_format=2).attrs.update(tomodsm=record)

    def missing(self, record: Record) -> list[int]:
        is_described, shape = all((self.path / name).is_file() for name in (".zgroup", "0/.zarray")), record["shape"]
        return [
            at for at in range(shape[0]) if not (is_described and all(map(Path.is_file, self._chunks(0, shape, at))))
        ]

    def files(self, record: Record) -> set[Path]:
        files = {self.path / ".zattrs", self.path / ".zgroup"}
        for level, shape in enumerate(_shapes(record)):
            files |= {self.path / f"{level}/{name}" for name in (".zarray", ".zattrs")}
            files |= {path for index in range(shape[0]) for path in self._chunks(level, shape, index)}
        return files

    def _level(self, level: int) -> Any:
        """A chunk of zeros is written too, or it could not be told from one that has gone."""
        zarr = require_zarr()
        array = zarr.open_array(self.path / str(level), mode="r+", zarr_format=2)
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))

    def _chunks(self, level: int, shape: Shape, index: int) -> list[Path]:
        rows, columns = (range(math.ceil(side / _CHUNK)) for side in shape[1:])
        return [self.path / f"{level}/{index}/{row}/{column}" for row in rows for column in columns]


def _shapes(record: Record) -> list[Shape]:
    shapes = [tuple(record["shape"])]
    while max(shapes[-1]) > _COARSEST:
        shapes.append(tuple((side + 1) // 2 for side in shapes[-1]))
    return shapes


def _halved(slices: Volume) -> Image:
    """Return the means of two by two pixels of one or two slices. An odd last row or column stands for two."""
    mean = slices.mean(axis=0, dtype=np.float32)
    coarse = block_means(np.pad(mean, [(0, side % 2) for side in mean.shape], "edge"), 2, 2)
    return (coarse if slices.dtype.kind == "f" else coarse.round()).astype(slices.dtype)


def require_zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise ImportError("a .zarr output needs Zarr; run `pip install zarr`, or write .tif or .h5") from None
    return zarr
