"""Array types, and work arrays that are reused because fresh pages cost as much as an FFT."""

import math
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

# Each of these names says what an array's axes are.
Sinogram = Array  # (view, column)
Sinograms = Array  # (detector row, view, column). Unless the beam is a cone, each detector row gives one slice.
Image = Array  # (row, column)
Volume = Array  # (slice, row, column)
Indices = Array  # One-dimensional, of whole numbers: views, rows or columns, as the name says.
Polygon = Array  # (corner, xy): convex, and anticlockwise.

_CACHE_LINE = 64
_shared: "weakref.WeakValueDictionary[str, Scratch]" = weakref.WeakValueDictionary()


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an uninitialised array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % _CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)


class Scratch(threading.local):
    """Named work arrays, one set a thread. Their content is whatever the last user left."""

    def __init__(self) -> None:
        self._memory: dict[str, Array] = {}
        self._last: dict[str, Array] = {}

    @staticmethod
    def shared() -> "Scratch":
        """Return the set that all its present holders use. It is freed with the last of them."""
        return _shared.setdefault("scratch", Scratch())

    def __call__(self, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        if (last := self._last.get(name)) is not None and last.shape == shape and last.dtype == dtype:
            return last
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._memory or self._memory[name].size < size:
            self._memory[name] = aligned((size,), np.uint8)
        self._last[name] = self._memory[name][:size].view(dtype).reshape(shape)
        return self._last[name]
