"""Stacks of frames on disk. They hold no open file, so they can be sent to other machines."""

import abc
import copy
from pathlib import Path
from typing import Any, Self

import numpy as np

from tomodsm.numerics.arrays import Array

_BATCH_BYTES = 2**25


class Frames(abc.ABC):
    """A (frame, row, column) array, of which `picked` frames belong to this stack."""

    def __init__(self, name: str, files: list[Path], shape: tuple[int, ...], dtype: Any, rows_at_once: int) -> None:
        if np.dtype(dtype).kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, got {dtype}; name the frames with --data")
        self.name, self.files, self.dtype = name, files, np.dtype(dtype).newbyteorder("=")
        self.rows_at_once = rows_at_once  # How many rows must be decoded to get at one.
        self._shape = shape
        self._picked: Array | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._shape[0] if self._picked is None else len(self._picked), self._shape[1], self._shape[2]

    def pick(self, frames: Array) -> Self:
        part = copy.copy(self)
        part._picked = frames
        return part

    def read(self, rows: Array, frames: range | None = None) -> Array:
        """Return these (increasing) rows of some frames, or of all."""
        wanted = np.arange(self.shape[0]) if frames is None else np.array(frames)
        wanted = wanted if self._picked is None else self._picked[wanted]
        try:
            return self._read(wanted, rows).astype(self.dtype, copy=False)
        except (OSError, ValueError, KeyError) as error:
            raise OSError(f"cannot read {self.name}: {error}") from error

    def mean(self) -> Array:
        count, rows, columns = self.shape
        total, batch = np.zeros((rows, columns)), max(_BATCH_BYTES // (rows * columns * self.dtype.itemsize), 1)
        for first in range(0, count, batch):
            total += self.read(np.arange(rows), range(first, min(first + batch, count))).sum(0, dtype=float)
        return (total / count).astype(np.float32)

    @abc.abstractmethod
    def _read(self, frames: Array, rows: Array) -> Array: ...


def as_frames(name: str, shape: tuple[int, ...], layout: str) -> tuple[tuple[int, ...], tuple[int | None, ...]]:
    """Return an array's shape as (frame, row, column), and which of its axes each of those is.

    `layout` is "frames" or "sinograms", and says what the array is made of.
    """
    if len(shape) not in (2, 3):
        raise ValueError(f"{name} must be a 2D or 3D array, got shape {shape}")
    axes = {
        (3, "frames"): (0, 1, 2),
        (3, "sinograms"): (1, 0, 2),
        (2, "frames"): (None, 0, 1),
        (2, "sinograms"): (0, None, 1),
    }
    order = axes[len(shape), layout]
    return tuple(1 if axis is None else shape[axis] for axis in order), order


def oriented(array: Array, order: tuple[int | None, ...]) -> Array:
    """Return the view of a stored array that is (frame, row, column)."""
    present = array.transpose([axis for axis in order if axis is not None])
    return np.expand_dims(present, order.index(None)) if None in order else present


class MappedFrames(Frames):
    """Raw values in one file: a .npy, or a TIFF whose pages follow each other uncompressed."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], dtype: Any, layout: str, order: str = "C"
    ) -> None:
        arranged, self._order = as_frames(str(path), shape, layout)
        super().__init__(str(path), [path], arranged, dtype, 1)
        self._map: dict[str, Any] = {"dtype": dtype, "offset": offset, "shape": shape, "order": order}

    @classmethod
    def of_npy(cls, path: Path, sinogram_order: bool, single: str) -> "MappedFrames":
        """`single` is the layout of a 2D array."""
        with path.open("rb") as file:
            try:
                first = np.lib.format.read_magic(file)[0] == 1
                read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
                shape, fortran, dtype = read(file)
            except ValueError as error:
                raise ValueError(f"{path} is not a readable .npy file: {error}") from None
            layout = single if len(shape) == 2 else "sinograms" if sinogram_order else "frames"
            return cls(path, file.tell(), shape, dtype, layout, "F" if fortran else "C")

    def _read(self, frames: Array, rows: Array) -> Array:
        return np.asarray(oriented(np.memmap(self.files[0], mode="r", **self._map), self._order)[np.ix_(frames, rows)])
