"""The frames in TIFF files: one file, a stack split over several, or one file a frame."""

import json
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tomodsm.axes import Indices, Projections
from tomodsm.io.frames import Frames, MappedFrames
from tomodsm.io.scan_files import check_size

SUFFIXES = (".tif", ".tiff")


class PagedFrames(Frames):
    """The pages of one file, each of which is decoded whole."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(str(path), [path], shape, dtype, shape[1])

    def _read(self, frames: Indices, rows: Indices) -> Projections:
        out = np.empty((len(frames), len(rows), self.shape[2]), self.dtype)
        with _opened(self.files[0]) as file:
            for frame, target in zip(frames, out, strict=True):
                image = file.pages[int(frame)].asarray()
                if image.shape != self.shape[1:] or image.dtype.newbyteorder("=") != self.dtype:
                    raise ValueError(
                        f"page {frame} is {image.shape} {image.dtype}, but the first is {self.shape[1:]} {self.dtype}"
                    )
                target[:] = image[rows]
        return out


def ome_files(path: Path) -> list[Path]:
    """Return, in order, all the files of the OME-TIFF image that this one is part of. Any other file is alone."""
    if path.suffix.lower() not in SUFFIXES:
        return [path]
    with _opened(path) as file:
        if not (file.pages[0].is_ome and "FileName" in file.pages[0].description):
            return [path]
        pages = list(file.series[0].pages)
        files = list(dict.fromkeys(path.with_name(page.parent.filename) for page in pages if page is not None))
    if any(page is None for page in pages):
        raise FileNotFoundError(
            f"{path} is an OME-TIFF in several files, and one is missing; put them all in its folder"
        )
    return files


def is_our_volume(path: Path) -> bool:
    with _opened(path) as file:
        return "tomodsm" in _shaped(file.pages[0])


def is_in_colour(path: Path) -> bool:
    with _opened(path) as file:
        return bool(file.pages[0].samplesperpixel > 1 and file.pages[0].planarconfig == tifffile.PLANARCONFIG.CONTIG)


def open_file(path: Path) -> Frames:
    with _opened(path) as file:
        first, listed = file.pages[0], len(file.pages)
        if len(first.shape) != 2:
            raise ValueError(f"{path} must hold grey frames, got pages of shape {first.shape}; save it without colour")
        imagej = file.imagej_metadata or {}
        if imagej.get("channels", 1) > 1 and imagej["channels"] != imagej.get("images"):
            raise ValueError(f"{path} has {imagej['channels']} channels; save the one that holds the scan by itself")
        # ImageJ lists only the first page of a large stack, and the rest follow it.
        count = max(listed, imagej.get("images", 1), int(np.prod(_shaped(first).get("shape", 0))) // first.size)
        check_size(str(path), (count, *first.shape), first.dtype.itemsize)
        last = file.pages[listed - 1]
        start = first.dataoffsets[0]
        in_a_row = first.is_final and last.dataoffsets[0] == start + (listed - 1) * first.nbytes
        end = start + count * first.nbytes if in_a_row else last.dataoffsets[-1] + last.databytecounts[-1]
        if end > file.filehandle.size or (count > listed and not in_a_row) or (count == listed and _lists_more(file)):
            raise ValueError(f"{path} is cut short: it promises more frames than it holds; copy it again")
        if in_a_row:
            return MappedFrames(path, start, (count, *first.shape), first.dtype.newbyteorder(file.byteorder))
        return PagedFrames(path, (count, *first.shape), first.dtype)


def _shaped(page: Any) -> dict[str, Any]:
    """Return the description that tifffile writes, if the page has one."""
    try:
        found = json.loads(page.description)
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}


def _lists_more(file: Any) -> bool:
    """Return whether the last page that can be read points to another."""
    file.filehandle.seek(file.pages.next_page_offset)
    pointer = file.filehandle.read(file.tiff.offsetsize)
    return len(pointer) < file.tiff.offsetsize or any(pointer)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with tifffile.TiffFile(path) as file:
            if not file.pages:
                raise ValueError(f"{path} holds no image, and may be cut short; copy it again")
            yield file
    except (tifffile.TiffFileError, IndexError, RuntimeError, struct.error) as error:
        raise ValueError(f"{path} is not a readable TIFF file, and may be cut short: {error}") from None
    except ValueError as error:
        if str(path) in str(error):
            raise
        raise ValueError(f"{path}: {error}") from None
