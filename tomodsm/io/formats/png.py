"""Frames in grey PNG files, which may have a palette of greys."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import PngImagePlugin

from tomodsm.axes import Indices, Projections
from tomodsm.io.frames import Frames
from tomodsm.io.scan_files import check_size

SUFFIXES = (".png",)
_GREYS = {"I;16": np.uint16, "I": np.uint16, "L": np.uint8}  # Pillow has had two names for 16 bits.


class PngFrames(Frames):
    def __init__(self, path: Path) -> None:
        with _opened(path) as image:
            mode, shape = image.mode, (1, image.height, image.width)
            colours = np.frombuffer(image.palette.palette if mode == "P" and image.palette else b"", np.uint8)
        colours = colours[: len(colours) // 3 * 3].reshape(-1, 3)
        self._greys = None
        if len(colours) and not np.ptp(colours, axis=1).any():
            mode, self._greys = "L", np.pad(colours[:, 0], (0, 256))
        if mode not in _GREYS:
            raise ValueError(f"{path} must hold a grey frame, got a picture in mode {mode}; save it as 16-bit grey")
        check_size(str(path), shape, 2)
        super().__init__(str(path), [path], shape, _GREYS[mode], shape[1])

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        with _opened(self.files[0]) as image:
            stored = np.asarray(image)[None, rows]
        return stored if self._greys is None else self._greys[stored]


def is_deep(path: Path) -> bool:
    """Return whether a file is 16-bit grey, as frames are and previews are not."""
    try:
        return bool(PngFrames(path).dtype == np.uint16)
    except ValueError:
        return False


def _opened(path: Path) -> Any:
    try:
        return PngImagePlugin.PngImageFile(path)
    except (SyntaxError, OSError) as error:
        raise ValueError(f"{path} is not a readable PNG file, and may be cut short: {error}") from None
