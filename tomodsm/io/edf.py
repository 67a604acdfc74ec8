"""Frames in the ESRF's EDF files. fabio reads the headers, and we read only the rows that are wanted."""

import logging
from pathlib import Path

import numpy as np

from tomodsm.io.frames import Frames, ScatteredFrames
from tomodsm.io.scan_files import check_size

SUFFIXES = (".edf",)


def open_file(path: Path) -> Frames:
    from fabio.edfimage import EdfImage

    logging.getLogger("fabio").addHandler(_SILENT)
    try:
        with EdfImage().read(str(path)) as image:
            frames, is_whole = [image.get_frame(at) for at in range(image.nframes)], not image.incomplete_file
            kinds = {(frame.shape, np.dtype(frame.dtype).newbyteorder(_order(frame.header))) for frame in frames}
            runs = [np.array([[frame.start, frame.blobsize]], int) for frame in frames]
    except (OSError, ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is not a readable EDF file, and may be cut short: {error}; copy it again") from None
    if len(kinds) != 1 or len(next(iter(kinds))[0]) != 2:
        raise ValueError(f"{path} must hold 2D frames of one size and type; save the projections on their own")
    shape, dtype = kinds.pop()
    check_size(str(path), (len(frames), *shape), dtype.itemsize)
    if not is_whole:
        raise ValueError(f"{path} is cut short: it promises more than it holds; copy it again")
    if any(_value(frame.header, "compression")[:2] not in ("", "no") for frame in frames):
        raise ValueError(f"{path} is compressed, which we do not read; convert it with `fabio-convert -F tif`")
    return ScatteredFrames(str(path), path, runs, shape, dtype)


_SILENT = logging.NullHandler()  # What fabio logs comes back as our error.


def _order(header: dict[str, str]) -> str:
    return "<" if "low" in _value(header, "byteorder") else ">"  # The format's default is the high byte first.


def _value(header: dict[str, str], name: str) -> str:
    return next((value.lower() for key, value in header.items() if key.lower() == name), "")
