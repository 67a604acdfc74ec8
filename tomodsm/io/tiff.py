"""Scans in TIFF files: a folder of frames, a multi-page file or a single sinogram."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tomodsm.io.frames import Frames, MappedFrames, as_frames, oriented
from tomodsm.io.scan import RawScan, check_size
from tomodsm.numerics.arrays import Array

log = logging.getLogger("tomodsm.pipeline")

SUFFIXES = (".tif", ".tiff")
_ROLES = {"flats": re.compile(r"flat|white|bright|(?<![a-z])(ob|refs?)(?![a-z])"), "darks": re.compile("dark")}


class PagedFrames(Frames):
    """Pages that are decoded whole, from one file or from many."""

    def __init__(self, name: str, pages: list[tuple[Path, int]], layout: str) -> None:
        with _opened(pages[0][0]) as file:
            self._page, dtype = file.pages[0].shape, file.pages[0].dtype
        if len(self._page) != 2:
            raise ValueError(
                f"{pages[0][0]} must hold grey frames, got pages of shape {self._page}; save it without colour"
            )
        shape, self._order = as_frames(name, (len(pages), *self._page), layout)
        super().__init__(
            name, list(dict.fromkeys(path for path, _ in pages)), shape, dtype, shape[1] if layout == "frames" else 1
        )
        self._pages = pages

    def _read(self, frames: Array, rows: Array) -> Array:
        pages, lines = (frames, rows) if self._order[0] == 0 else (rows, frames)
        out = np.empty((len(pages), len(lines), self._page[1]), self.dtype)
        by_file: dict[Path, list[int]] = {}
        for position, page in enumerate(pages):
            by_file.setdefault(self._pages[page][0], []).append(position)
        for path, positions in by_file.items():
            with _opened(path) as file:
                for position in positions:
                    image = file.pages[self._pages[pages[position]][1]].asarray()
                    if image.shape != self._page or image.dtype.newbyteorder("=") != self.dtype:
                        raise ValueError(
                            f"{path} is {image.shape} {image.dtype}, but the first frame is {self._page} {self.dtype}"
                        )
                    out[position] = image[lines]
        return oriented(out, self._order)


def file_frames(path: Path, sinogram_order: bool, single: str) -> Frames:
    """Open one file. `single` is the layout of a file with one page."""
    with _opened(path) as file:
        series, count, page = file.series[0], len(file.pages), file.pages[0]
        whole = len(file.series) == 1 and len(page.shape) == 2 and series.dataoffset is not None
        count = series.size // page.size if whole else count  # ImageJ lists only the first page of a large file.
        check_size(str(path), (count, *page.shape[:2]), page.dtype.itemsize)
        layout = single if count == 1 else "sinograms" if sinogram_order else "frames"
        if whole:
            return MappedFrames(
                path, series.dataoffset, (count, *page.shape), page.dtype.newbyteorder(file.byteorder), layout
            )
    return PagedFrames(str(path), [(path, index) for index in range(count)], layout)


def folder_frames(files: list[Path], sinogram_order: bool = False) -> Frames:
    """Open files that hold one frame each, or as many as the first."""
    with _opened(files[0]) as file:
        pages = len(file.pages)
    counts = [pages] * len(files)
    for index, path in enumerate(files if pages > 1 else []):
        with _opened(path) as file:
            counts[index] = len(file.pages)
    listed = [(path, page) for path, count in zip(files, counts, strict=True) for page in range(count)]
    return PagedFrames(
        f"{files[0].parent} ({files[0].name} to {files[-1].name})", listed, "sinograms" if sinogram_order else "frames"
    )


def open_folder(folder: Path, sinogram_order: bool, taken: list[Path]) -> RawScan:
    """Find projections, flats and darks by name, here or one folder down. Files in `taken` are none of them."""
    found: dict[str, list[Path]] = {"projections": [], "flats": [], "darks": []}
    here = tiffs_in(folder)
    below = [
        path
        for child in sorted(folder.iterdir())
        if child.is_dir() and child.suffix != ".partial"
        for path in tiffs_in(child)
    ]
    for path in here + below:
        name = str(path.relative_to(folder)).lower()
        if path.resolve() not in taken:
            found[next((role for role, word in _ROLES.items() if word.search(name)), "projections")].append(path)
    series: dict[tuple[Path, str], list[Path]] = {}
    for path in found["projections"] or here:  # A sample may be called "white_beam".
        series.setdefault((path.parent, re.sub(r"\d+", "#", path.stem)), []).append(path)
    if len(series) > 1:  # A lone file, or a folder of our own slices, is not a series of projections.
        series = {
            key: paths for key, paths in series.items() if len(paths) > 1 and not (key[0] / "tomodsm.json").exists()
        }
    if len(series) != 1:
        names = ", ".join(str(parent.relative_to(folder) / stem) for parent, stem in list(series)[:4]) or "none"
        raise ValueError(
            f"{folder} must hold one numbered series of TIFF projections, got {names}; give their own folder"
        )
    (files,) = series.values()
    _check_numbers(files)
    flats, darks = (folder_frames(found[role]) if found[role] and found["projections"] else None for role in _ROLES)
    return RawScan(folder, "TIFF folder", folder_frames(files, sinogram_order), flats, darks)


def tiffs_in(folder: Path) -> list[Path]:
    """Return the TIFF files in the order of their numbers, which need not be zero-padded."""
    files = [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")]
    return sorted(files, key=lambda path: (re.sub(r"\d+", "#", path.stem), _numbers(path)))


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", path.stem)]


def _check_numbers(files: list[Path]) -> None:
    steps = np.diff(np.array([_numbers(path) for path in files], float), axis=0)
    if (same := np.flatnonzero(~steps.any(1))).size:
        raise ValueError(f"{files[same[0]]} and {files[same[0] + 1].name} have the same number; remove one")
    if steps.size and (jumps := np.flatnonzero(steps[:, -1] > 1.5 * np.median(steps[:, -1]))).size:
        log.warning("frames may be missing: the numbers jump after %s", files[jumps[0]].name)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with tifffile.TiffFile(path) as file:
            if not file.pages:
                raise ValueError(f"{path} holds no image")
            yield file
    except (tifffile.TiffFileError, IndexError) as error:
        raise ValueError(f"{path} is not a readable TIFF file: {error}") from None
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
