"""Small tools for arrays. Work arrays are reused, because fresh pages cost as much as an FFT."""

import math
import threading
import weakref

import numpy as np
from numpy.typing import DTypeLike

from tomodsm.axes import AnyShape, Flat, Indices, Signals

_CACHE_LINE = 64  # Bytes, on x86 and most Arm processors.
_shared: "weakref.WeakValueDictionary[str, Scratch]" = weakref.WeakValueDictionary()


def aligned(shape: tuple[int, ...], dtype: DTypeLike, zero: bool = False) -> AnyShape:
    """Return an array that starts on a cache line. It is uninitialised, unless it is to be `zero`."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = (np.zeros if zero else np.empty)(size + _CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % _CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)


def block_means(frames: AnyShape, down: int, across: int) -> AnyShape:
    """Return the means of blocks of so many rows and columns, which are the last two axes."""
    rows, columns = frames.shape[-2] // down * down, frames.shape[-1] // across * across
    by_rows = frames[..., 0:rows:down, :columns].astype(np.float32)
    for row in range(1, down):  # NumPy sums over a short axis far more slowly.
        by_rows += frames[..., row:rows:down, :columns]
    total = by_rows[..., ::across].copy()
    for column in range(1, across):
        total += by_rows[..., column::across]
    return total / np.float32(down * across)


def interpolated(blocks: AnyShape, axis: int, pixels: Indices, factor: int) -> AnyShape:
    """Return the values at some pixels of one axis, from the means of blocks of `factor` of them."""
    places = np.clip((pixels + 0.5) / factor - 0.5, 0, blocks.shape[axis] - 1)
    before = places.astype(int)
    shares = np.expand_dims(places - before, tuple(range(1, blocks.ndim - axis))).astype(np.float32)
    return blocks.take(before, axis) * (1 - shares) + blocks.take(before + 1, axis, mode="clip") * shares


class Scratch(threading.local):
    """Named work arrays, one set a thread. Their content is whatever the last user left."""

    def __init__(self) -> None:
        self._memory: dict[str, Flat] = {}
        self._last: dict[str, AnyShape] = {}

    @staticmethod
    def shared() -> "Scratch":
        """Return the set that all its present holders use. It is freed with the last of them."""
        return _shared.setdefault("scratch", Scratch())

    def __call__(self, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> AnyShape:
        if (last := self._last.get(name)) is not None and last.shape == shape and last.dtype == dtype:
            return last
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._memory or self._memory[name].size < size:
            self._memory[name] = aligned((size,), np.uint8)
        self._last[name] = self._memory[name][:size].view(dtype).reshape(shape)
        return self._last[name]


def dot(a: Signals, b: Signals) -> float:
    # Not BLAS, whose threads would fight ours and change the rounding.
    return float(np.einsum("ij,ij->i", a, b).sum(dtype=float))
