"""Frames in grey JPEG files, as some optical and teaching scanners save them."""

from pathlib import Path

import numpy as np
from PIL import JpegImagePlugin

from tomodsm.axes import Indices, Projection, Projections
from tomodsm.io.frames import Frames
from tomodsm.io.scan_files import check_size

SUFFIXES = (".jpg", ".jpeg")


class JpegFrames(Frames):
    def __init__(self, path: Path) -> None:
        try:
            with JpegImagePlugin.JpegImageFile(path) as image:
                shape = 1, image.height, image.width
        except (SyntaxError, OSError) as error:
            raise ValueError(f"{path} is not a readable JPEG file, and may be cut short: {error}") from None
        check_size(str(path), shape, 1)
        super().__init__(str(path), [path], shape, np.uint8, shape[1])

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        return self._grey()[None, rows]

    def _grey(self) -> Projection:
        """Grey is often saved as three equal colours."""
        try:
            with JpegImagePlugin.JpegImageFile(self.files[0]) as image:
                colours = np.atleast_3d(np.asarray(image))
        except (SyntaxError, OSError) as error:
            raise ValueError(f"{self.name} is not a readable JPEG file, and may be cut short: {error}") from None
        if np.ptp(colours, axis=2).any():
            raise ValueError(f"{self.name} must hold a grey frame, got a picture in colour; save one channel as TIFF")
        return colours[..., 0]
