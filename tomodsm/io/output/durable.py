"""Writes that survive a kill or a full disk: a file is either whole or not there."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from tomodsm.axes import AnyShape


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    temporary = path.with_name(f".{uuid.uuid4().hex}.writing")
    try:
        with temporary.open("wb") as file:
            yield file
            flush(file)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def array_file(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Iterator[Callable[[AnyShape], object]]:
    """Start a .npy file, and yield a function that appends values. `numpy.save` would hide that the disk is full."""
    with atomic(path) as file:
        header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        yield lambda values: file.write(values.ravel().view(np.uint8).data)


def save_array(path: Path, array: AnyShape) -> None:
    with array_file(path, array.shape, array.dtype) as write:
        write(array)


def flush(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())
