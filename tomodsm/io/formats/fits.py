"""Frames in FITS files, as neutron cameras save them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tomodsm.axes import Indices, Projections
from tomodsm.io.frames import Frames
from tomodsm.io.scan_files import check_size

SUFFIXES = (".fits", ".fit", ".fts")


class FitsFrames(Frames):
    """The first image in a file: a frame, or a stack of them."""

    def __init__(self, path: Path) -> None:
        with _image(path) as image:
            shape = (1, *image.shape)[-3:]
            check_size(str(path), shape, abs(image.header["BITPIX"]) // 8)
            last = image.section[tuple(slice(side - 1, side) for side in image.shape)]  # Fails if it is cut short.
        super().__init__(str(path), [path], shape, last.dtype, shape[1])
        self.is_stack = shape[0] > 1

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        with _image(self.files[0]) as image:
            return np.array([(image.section[int(k)] if len(image.shape) == 3 else image.data)[rows] for k in frames])


@contextmanager
def _image(path: Path) -> Iterator[Any]:
    try:
        from astropy.io import fits
    except ImportError:
        raise ImportError(f"{path.name} is FITS, which needs astropy; run `pip install astropy`") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Cameras bend the rules for headers. Damage comes as an error.
            with fits.open(path, memmap=False) as file:
                image = next((each for each in file if each.is_image and len(each.shape) in (2, 3)), None)
                if image is None:
                    raise ValueError("it holds no 2D or 3D image")
                yield image
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        if str(path) in str(error):
            raise
        raise ValueError(f"{path} is not a readable FITS file, and may be cut short: {error}") from None
