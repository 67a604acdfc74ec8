"""Stacks of frames on disk. They hold no open file, so they can be sent to other machines."""

import abc
import copy
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from tomodsm.axes import AnyShape, Array, Indices, Projection, Projections

BATCH_BYTES = 2**25  # Limit: raw frames that are in memory at once.


class Frames(abc.ABC):
    """A (frame, row, column) array, of which `picked` frames belong to this stack."""

    is_stack = False  # Whether the file says so, even of a single frame.

    def __init__(self, name: str, files: list[Path], shape: tuple[int, ...], dtype: Any, rows_at_once: int) -> None:
        if np.dtype(dtype).kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, got {dtype}; name the frames with --data")
        self.name = name
        self.files = files
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.rows_at_once = rows_at_once  # How many rows must be decoded to get at one.
        self._shape = shape
        self._picked: Array | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._shape[0] if self._picked is None else len(self._picked), self._shape[1], self._shape[2]

    @property
    def origins(self) -> list[str]:
        """The name of the file or dataset that holds each frame."""
        return [self.name] * self.shape[0]

    def pick(self, frames: Indices) -> Self:
        part = copy.copy(self)
        part._picked = frames if self._picked is None else self._picked[frames]
        return part

    def read(self, rows: Indices, frames: Sequence[int] | Indices | None = None) -> Projections:
        """Return these rows of some frames, or of all, as (frame, row, column). Both must be increasing."""
        wanted = np.arange(self.shape[0]) if frames is None else np.array(frames)
        wanted = wanted if self._picked is None else self._picked[wanted]
        try:
            return self._read(wanted, rows).astype(self.dtype, copy=False)
        except (OSError, ValueError, KeyError) as error:
            raise OSError(str(error) if "cannot read" in str(error) else f"cannot read {self.name}: {error}") from error

    def batches(self, rows: Indices, frames: Indices) -> Iterator[tuple[slice, Projections]]:
        """Read as `read` does, a few frames at a time, and yield where among `frames` those are."""
        batch = max(BATCH_BYTES // (len(rows) * self.shape[2] * self.dtype.itemsize), 1)
        for first in range(0, len(frames), batch):
            yield slice(first, first + batch), self.read(rows, frames[first : first + batch])

    def __iter__(self) -> Iterator[Projection]:
        """Yield each (row, column) frame."""
        for _, batch in self.batches(np.arange(self.shape[1]), np.arange(self.shape[0])):
            yield from batch

    @abc.abstractmethod
    def _read(self, frames: Indices, rows: Indices) -> Projections: ...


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


def oriented(array: AnyShape, order: tuple[int | None, ...]) -> Projections:
    """Return the view of a stored array that is (frame, row, column)."""
    present = array.transpose([axis for axis in order if axis is not None])
    return np.expand_dims(present, order.index(None)) if None in order else present


class MappedFrames(Frames):
    """Raw values in one file: a .npy, an MRC, or a TIFF whose pages follow each other uncompressed."""

    def __init__(self, path: Path, offset: int, shape: tuple[int, ...], dtype: Any, order: str = "C") -> None:
        arranged, self._order = as_frames(str(path), shape, "frames")
        super().__init__(str(path), [path], arranged, dtype, 1)
        self._map: dict[str, Any] = {"dtype": dtype, "offset": offset, "shape": shape, "order": order}
        if path.stat().st_size < offset + math.prod(shape) * self.dtype.itemsize:
            raise ValueError(f"{path} is cut short: it promises more frames than it holds; copy it again")

    @classmethod
    def of_npy(cls, path: Path) -> "MappedFrames":
        try:
            mapped = np.load(path, mmap_mode="r")
        except (ValueError, EOFError, OverflowError) as error:
            raise ValueError(f"{path} is not a readable .npy file, and may be cut short: {error}") from None
        frames = cls(path, mapped.offset, mapped.shape, mapped.dtype, "F" if np.isfortran(mapped) else "C")
        frames.is_stack = mapped.ndim == 3
        return frames

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        return np.asarray(oriented(np.memmap(self.files[0], mode="r", **self._map), self._order)[np.ix_(frames, rows)])


class ScatteredFrames(Frames):
    """Raw frames within one file. Each lies in some runs of bytes."""

    def __init__(self, name: str, path: Path, runs: list[Array], shape: tuple[int, int], dtype: Any) -> None:
        """Each frame's `runs` are (run, offset or length)."""
        super().__init__(name, [path], (len(runs), *shape), dtype, 1)
        self._runs, self._stored = runs, np.dtype(dtype)
        self.is_stack = len(runs) > 1
        size, frame = path.stat().st_size, math.prod(shape) * self.dtype.itemsize
        if any(each[:, 1].sum() < frame or each.sum(axis=1).max() > size for each in runs):
            raise ValueError(f"{path} is cut short: it promises more frames than it holds; copy it again")

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        out = np.empty((len(frames), len(rows), self.shape[2]), self.dtype)
        row_bytes = self.shape[2] * self.dtype.itemsize
        first, stop = rows[0] * row_bytes, (rows[-1] + 1) * row_bytes
        with self.files[0].open("rb") as file:
            for frame, target in zip(frames, out, strict=True):
                data, (offsets, lengths) = bytearray(), self._runs[frame].T
                for offset, length, start in zip(offsets, lengths, np.cumsum(lengths) - lengths, strict=True):
                    if (count := min(stop, start + length) - max(first, start)) > 0:
                        file.seek(offset + max(first - start, 0))
                        data += file.read(count)
                target[:] = np.frombuffer(data, self._stored).reshape(-1, self.shape[2])[rows - rows[0]]
        return out


class JoinedFrames(Frames):
    """Several stacks, one after the other."""

    def __init__(self, name: str, parts: list[Frames]) -> None:
        first = parts[0]
        for part in parts:
            if part.shape[1:] != first.shape[1:] or part.dtype != first.dtype:
                raise OSError(
                    f"{part.name} is {part.shape[1:]} {part.dtype}, but the first frame is "
                    f"{first.shape[1:]} {first.dtype}; move one of them away"
                )
        self._parts = parts
        self._starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        # Opening a file for every frame costs about as much as reading the frame whole.
        rows_at_once = first.shape[1] if self._starts[-1] == len(parts) else max(part.rows_at_once for part in parts)
        files = list(dict.fromkeys(path for part in parts for path in part.files))
        super().__init__(name, files, (int(self._starts[-1]), *first.shape[1:]), first.dtype, rows_at_once)

    @property
    def origins(self) -> list[str]:
        names = [name for part in self._parts for name in part.origins]
        return names if self._picked is None else [names[frame] for frame in self._picked]

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        out = np.empty((len(frames), len(rows), self.shape[2]), self.dtype)
        bounds = np.searchsorted(frames, self._starts)
        for index in np.flatnonzero(np.diff(bounds)):
            some = slice(bounds[index], bounds[index + 1])
            out[some] = self._parts[index].read(rows, frames[some] - self._starts[index])
        return out


class SwappedFrames(Frames):
    """A stack whose images are sinograms, each of one detector row."""

    def __init__(self, sinograms: Frames) -> None:
        rows, views, columns = sinograms.shape
        super().__init__(sinograms.name, sinograms.files, (views, rows, columns), sinograms.dtype, 1)
        self._sinograms = sinograms

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        return self._sinograms.read(frames, rows).swapaxes(0, 1)


class TransposedFrames(Frames):
    """Frames with their rows and columns exchanged, so that a horizontal axis is upright."""

    def __init__(self, frames: Frames) -> None:
        count, rows, columns = frames.shape
        super().__init__(frames.name, frames.files, (count, columns, rows), frames.dtype, columns)
        self._frames = frames

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        out = np.empty((len(frames), len(rows), self.shape[2]), self.dtype)
        for some, whole in self._frames.batches(np.arange(self.shape[2]), frames):
            out[some] = whole.swapaxes(1, 2)[:, rows]
        return out


class ReversedFrames(Frames):
    """Frames with their rows, their columns or both in reverse."""

    def __init__(self, frames: Frames, rows: bool, columns: bool) -> None:
        super().__init__(frames.name, frames.files, frames.shape, frames.dtype, frames.rows_at_once)
        self._frames, self._down, self._across = frames, -1 if rows else 1, -1 if columns else 1

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        stored = rows if self._down == 1 else self.shape[1] - 1 - rows[::-1]
        return np.ascontiguousarray(self._frames.read(stored, frames)[:, :: self._down, :: self._across])


def turned(frames: Frames, quarters: int) -> Frames:
    """Return the frames as `numpy.rot90` turns them."""
    quarters %= 4
    frames = TransposedFrames(frames) if quarters % 2 else frames
    return ReversedFrames(frames, rows=quarters < 3, columns=quarters > 1) if quarters else frames


class RescaledFrames(Frames):
    """Frames less the value that stands for zero, times a gain."""

    def __init__(self, frames: Frames, zero: int, gain: float = 1) -> None:
        super().__init__(frames.name, frames.files, frames.shape, np.float32, frames.rows_at_once)
        self._frames, self._zero, self._gain = frames, zero, np.float32(gain)

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        return self._gain * (self._frames.read(rows, frames).astype(np.float32) - self._zero)


class ConstantFrames(Frames):
    """One frame with the same value everywhere."""

    def __init__(self, name: str, value: float, shape: tuple[int, ...]) -> None:
        super().__init__(f"the constant {value:g} in {name}", [], (1, *shape), np.float32, 1)
        self._value = value

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        return np.full((len(frames), len(rows), self.shape[2]), self._value, self.dtype)
