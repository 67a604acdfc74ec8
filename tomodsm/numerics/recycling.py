"""Large arrays whose memory is used again. Touching fresh pages took over a third of refinement's time."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from tomodsm.axes import AnyShape, Flat
from tomodsm.numerics import machine

# Limits:
_SMALLEST = 2**22  # Bytes. The C library reuses smaller blocks by itself.
_ROOMIEST = 1.1  # Times the size that is wanted.

_free: list[Flat] = []
_users: list[None] = []
_lock = threading.RLock()  # A loan may end whenever garbage is collected.


class _Loan:
    """An array's base. It outlives all that array's views, and then hands the memory back."""

    def __init__(self, block: Flat) -> None:
        self._block, self.__array_interface__ = block, block.__array_interface__

    def __del__(self) -> None:
        with _lock:
            if _users:
                _free.append(self._block)


@contextmanager
def recycling() -> Iterator[None]:
    """Keep the memory of arrays that are freed meanwhile. It is given up when the last such stretch ends."""
    _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _free.clear()


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> AnyShape:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _SMALLEST or not _users:
        return np.empty(shape, dtype)
    with _lock:
        fitting = [at for at, block in enumerate(_free) if size <= len(block) <= _ROOMIEST * size]
        if fitting:
            block = _free.pop(min(fitting, key=lambda at: len(_free[at])))
        else:  # As much is given up as is taken, so that keeping blocks does not raise the peak.
            given_up = 0
            while _free and given_up < size:
                given_up += len(_free.pop(0))
            block = np.empty(size, np.uint8)
    return np.asarray(_Loan(block))[:size].view(dtype).reshape(shape)


def empty_like(array: AnyShape) -> AnyShape:
    return empty(array.shape, array.dtype)


def zeros(shape: tuple[int, ...], dtype: DTypeLike, workers: int) -> AnyShape:
    out = empty(shape, dtype)
    machine.by_slice(lambda layer: layer.fill(0), workers, out)
    return out
