"""Volumes as OME-Zarr 0.4. Chunks are one slice deep, and each level halves the one before it."""

import itertools
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm.axes import Image, Volume
from tomodsm.io.output.records import Record, stored_shape, stored_type, time_step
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
        group, frames = require_zarr().open_group(self.path, mode="w", zarr_format=2), stored_shape(record)[:-3]
        levels, factors = [], np.ones(3)
        for level, shape in enumerate(_shapes(record)):
            chunks = (1,) * (len(frames) + 1) + tuple(min(side, _CHUNK) for side in shape[1:])
            keys = {"name": "v2", "separator": "/"}
            group.create_array(
                str(level), shape=frames + shape, dtype=stored_type(record), chunks=chunks, chunk_key_encoding=keys
            )
            scale = [time_step(record) for _ in frames] + (factors * record["voxel_size"]).tolist()
            moves = [{"type": "scale", "scale": scale}]
            if level:  # A coarse voxel's middle is that of the fine ones in it.
                middle = [0.0 for _ in frames] + ((factors - 1) / 2 * record["voxel_size"]).tolist()
                moves.append({"type": "translation", "translation": middle})
            levels.append({"path": str(level), "coordinateTransformations": moves})
            factors *= np.minimum(shape, 2)
        unit = {"unit": _UNITS[record["unit"]]} if record.get("unit") in _UNITS else {}
        axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
        if frames:
            axes.insert(0, {"name": "t", "type": "time"} | ({"unit": "second"} if record["time_unit"] == "s" else {}))
        image = {"version": "0.4", "name": "volume", "axes": axes, "datasets": levels}
        group.attrs.update(multiscales=[image], tomodsm=record)

    def write(self, first: int, slices: Volume) -> None:
        """They lie within one time frame."""
        array = self._level(0)
        *frame, start = np.unravel_index(first, array.shape[:-2])
        array[*frame, start : start + len(slices)] = slices

    def complete(self) -> None:
        levels = [self._level(level) for level in range(len(_shapes(self.record())))]
        if len(levels) < 2:
            return
        with current.get().stage(
            "making coarser levels", sum(math.prod(each.shape[:-2]) for each in levels[1:])
        ) as advance:
            for fine, coarse in itertools.pairwise(levels):
                for *frame, index in np.ndindex(coarse.shape[:-2]):
                    machine.check_cancelled()
                    coarse[*frame, index] = _halved(fine[*frame, 2 * index : 2 * index + 2])
                    advance(1)

    def read(self, index: int) -> Image:
        array = require_zarr().open_array(self.path / "0", mode="r", zarr_format=2)
        return array[np.unravel_index(index, array.shape[:-2])]

    def record(self) -> Record:
        return json.loads((self.path / ".zattrs").read_bytes())["tomodsm"]

    def annotate(self, record: Record) -> None:
        require_zarr().open_group(self.path, mode="r+", zarr_format=2).attrs.update(tomodsm=record)

    def missing(self, record: Record) -> list[int]:
        is_described, shape = all((self.path / name).is_file() for name in (".zgroup", "0/.zarray")), record["shape"]
        return [
            at for at in range(shape[0]) if not (is_described and all(map(Path.is_file, self._chunks(0, shape, (at,)))))
        ]

    def files(self, record: Record) -> set[Path]:
        files = {self.path / ".zattrs", self.path / ".zgroup"}
        for level, shape in enumerate(_shapes(record)):
            files |= {self.path / f"{level}/{name}" for name in (".zarray", ".zattrs")}
            places = np.ndindex(*stored_shape(record)[:-3], shape[0])
            files |= {path for place in places for path in self._chunks(level, shape, place)}
        return files

    def _level(self, level: int) -> Any:
        """A chunk of zeros is written too, or it could not be told from one that has gone."""
        zarr = require_zarr()
        array = zarr.open_array(self.path / str(level), mode="r+", zarr_format=2)
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))

    def _chunks(self, level: int, shape: Shape, place: tuple[int, ...]) -> list[Path]:
        """`place` is a slice's index, after that of any time frame."""
        rows, columns = (range(math.ceil(side / _CHUNK)) for side in shape[1:])
        return [self.path.joinpath(*map(str, (level, *place, row, column))) for row in rows for column in columns]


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
