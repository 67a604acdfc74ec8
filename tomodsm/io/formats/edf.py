"""Frames in the ESRF's EDF files."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm.axes import Indices, Projections
from tomodsm.io.frames import Frames
from tomodsm.io.scan_files import check_size

SUFFIXES = (".edf",)
_SILENT = logging.NullHandler()  # What fabio logs comes back as our error.


class EdfFrames(Frames):
    """Each is decoded whole."""

    def __init__(self, path: Path) -> None:
        with _opened(path) as image:
            frames, is_whole = [image.get_frame(at) for at in range(image.nframes)], not image.incomplete_file
            kinds = {(frame.shape, np.dtype(frame.dtype)) for frame in frames}
        if len(kinds) != 1 or len(next(iter(kinds))[0]) != 2:
            raise ValueError(f"{path} must hold 2D frames of one size and type; save the projections on their own")
        shape, dtype = kinds.pop()
        check_size(str(path), (len(frames), *shape), dtype.itemsize)
        if not is_whole:
            raise ValueError(f"{path} is cut short: it promises more than it holds; copy it again")
        super().__init__(str(path), [path], (len(frames), *shape), dtype, shape[0])
        self.is_stack = len(frames) > 1

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        out = np.empty((len(frames), len(rows), self.shape[2]), self.dtype)
        with _opened(self.files[0]) as image:
            for number, target in zip(frames.tolist(), out, strict=True):
                frame = image.get_frame(number)
                target[:] = frame.data[rows]
                frame.data = None  # Or fabio would hold every frame.
        return out


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from fabio.edfimage import EdfImage

    logging.getLogger("fabio").addHandler(_SILENT)
    try:
        with EdfImage().read(str(path)) as image:
            yield image
    except (OSError, ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is not a readable EDF file, and may be cut short: {error}; copy it again") from None
