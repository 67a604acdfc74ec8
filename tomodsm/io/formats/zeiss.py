"""Zeiss's .txrm scans and .xrm frames, which are OLE files.

The format is not published. Streams, units and signs follow the readers of CIL, dxchange and mbirjax.
"""

import dataclasses
import itertools
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import olefile

from tomodsm.axes import Array, PerView, Vector
from tomodsm.io.formats.exposure import equalise
from tomodsm.io.frames import Frames, ScatteredFrames
from tomodsm.io.scan_files import AngleList, Reading, ScanFiles, Scanner, StatedShifts, check_size

SUFFIXES = (".xrm", ".txrm")
_TYPES = {5: "<u2", 10: "<f4"}
_GROUP = 100  # Frames in each storage.
_CONE = 1  # Of `XrayGeometry`.
_STILL = 1e-3  # Limit: the share by which a distance may change during a scan.
_UNUSED = {
    "ReconSettings/CenterShift": "the centre is found from the data",
    "AutoRecon/CenterShift": "the centre is found from the data",
}


def open_file(path: Path) -> Frames:
    with _opened(path) as file:
        return file.frames()


def angles_in(paths: list[Path]) -> AngleList | None:
    """Return those of some files of one frame each, if they differ."""
    found = []
    for path in paths:
        with _opened(path) as file:
            found += file.floats("ImageInfo/Angles")[:1].tolist()
    is_usable = len(found) == len(paths) and np.ptp(found) > 0
    return AngleList(np.array(found), "the frames' own headers", "degrees") if is_usable else None


def matches(path: Path, reading: Reading, cone: bool) -> bool:
    return path.is_file() and path.suffix.lower() in SUFFIXES


def open_scan(path: Path, reading: Reading, given: dict[str, Frames]) -> ScanFiles:
    reading.refuse_layouts(path)
    with _opened(path) as file:
        scan = ScanFiles(path, "Zeiss", file.frames(), given.get("flats"), given.get("darks"))
        scan.holds_counts = np.dtype(scan.projections.dtype).kind == "u"
        views = scan.projections.shape[0]
        if views < 2:
            raise ValueError(f"{path} holds one frame, and no scan; give the .txrm file, or a folder of .xrm frames")
        if reading.angles is None and (angles := file.by_view("ImageInfo/Angles", views)) is not None:
            scan.angles = AngleList(angles, str(path), "degrees")
        _add_reference(scan, file)
        down, right = (file.by_view(f"Alignment/{axis}-Shifts", views) for axis in "YX")
        if down is not None and right is not None:  # They are the moves that put a view right.
            scan.shifts = StatedShifts(-np.column_stack([down, right]), f"the alignment in {path.name}", True)
        scan.scanner = _geometry(scan, file)
        if scan.angles and scan.scanner and scan.scanner.source_origin:  # The stage turns against our angles.
            scan.angles = dataclasses.replace(scan.angles, values=0 - scan.angles.values)
        scan.unused += [f"{name} in {path.name} ({why})" for name, why in _UNUSED.items() if file.has(name)]
    return scan


def _add_reference(scan: ScanFiles, file: "_File") -> None:
    views, name = scan.projections.shape[0], f"the reference in {scan.path.name}"
    seconds = {"projections": file.by_view("ImageInfo/ExpTimes", views)}
    several = (f"MultiReferenceData/Image{number}" for number in itertools.count(1))
    streams = list(itertools.takewhile(file.has, several))
    if file.has("ReferenceData/Image"):
        scan.unused += [f"MultiReferenceData in {scan.path.name} (only the one reference is used)"] * bool(streams)
        streams = ["ReferenceData/Image"]
    if streams and scan.flats:
        scan.unused.append(f"{name} (--flats gives others)")
    elif streams:
        scan.flats, storage = file.references(name, streams, scan.projections), streams[0].partition("/")[0]
        if (exposure := file.by_view(f"{storage}/ExpTime", 1)) is not None:
            seconds["flats"] = np.repeat(exposure, len(streams))
    if seconds["projections"] is not None:
        equalise(scan, {role: times for role, times in seconds.items() if times is not None}, scan.path.name)


def _geometry(scan: ScanFiles, file: "_File") -> Scanner | None:
    at_axis = float(np.append(file.floats("ImageInfo/PixelSize"), 0)[0]) / 1000
    distances = [np.abs(file.floats(f"ImageInfo/{part}toRADistance")[: scan.projections.shape[0]]) for part in "SD"]
    source, detector = (float(np.append(each, 0)[0]) for each in distances)
    has_distances = 0 < source < math.inf and detector < math.inf and (source, detector) != (1, 1)  # 1 stands for none.
    is_cone = has_distances and file.whole("ImageInfo/XrayGeometry", _CONE) == _CONE
    if has_distances and not (is_cone and 0 < at_axis < math.inf):
        scan.unused.append(f"the distances in {scan.path.name} (it states no cone beam, or no pixel size)")
    if not 0 < at_axis < math.inf:
        return None
    if is_cone and any(not np.ptp(each) <= _STILL * (source + detector) for each in distances if len(each)):
        scan.problem = f"the source or the detector moves during {scan.path.name}; give each view's with --vectors"
    source, detector = (source, detector) if is_cone else (0, 0)
    return Scanner(
        path=scan.path,
        source_origin=source,
        origin_detector=detector,
        pixel_size=float(f"{at_axis * (1 + detector / (source or 1)):.7g}"),
    )


@contextmanager
def _opened(path: Path) -> Iterator["_File"]:
    try:
        with path.open("rb") as handle, olefile.OleFileIO(handle, raise_defects=olefile.DEFECT_INCORRECT) as ole:
            yield _File(path, ole)
    except (OSError, ValueError, IndexError, OverflowError, RecursionError, AttributeError, struct.error) as error:
        if str(path) in str(error):
            raise
        raise ValueError(f"{path} is not a readable Zeiss file, and may be cut short: {error}; copy it again") from None


class _File:
    def __init__(self, path: Path, ole: Any) -> None:
        self._path, self._ole = path, ole

    def has(self, name: str) -> bool:
        return self._entry(name) is not None

    def floats(self, name: str) -> Vector:
        return np.frombuffer(self._bytes(name), "<f4").astype(float)

    def whole(self, name: str, default: int | None = None) -> int:
        if len(data := self._bytes(name)) >= 4:
            return int.from_bytes(data[:4], "little")
        if default is None:
            raise ValueError(f"{self._path} has no {name}, so it holds no frames of Zeiss's; give another file")
        return default

    def by_view(self, name: str, views: int) -> PerView | None:
        values = self.floats(name)[:views]  # An aborted scan lists the views that it planned.
        return values if len(values) == views and np.isfinite(values).all() else None

    def frames(self) -> Frames:
        planned = self.whole("ImageInfo/NoOfImages")
        count = min(self.whole("ImageInfo/ImagesTaken", planned) or planned, planned)
        shape, dtype = (
            (self.whole("ImageInfo/ImageHeight"), self.whole("ImageInfo/ImageWidth")),
            self._type("ImageInfo"),
        )
        check_size(str(self._path), (count, *shape), np.dtype(dtype).itemsize)
        runs = [self._runs(f"ImageData{frame // _GROUP + 1}/Image{frame + 1}") for frame in range(count)]
        return ScatteredFrames(str(self._path), self._path, runs, shape, dtype)

    def references(self, name: str, streams: list[str], projections: Frames) -> Frames:
        shape, runs, storage = projections.shape[1:], list(map(self._runs, streams)), streams[0].partition("/")[0]
        dtype = self._type(storage if self.has(f"{storage}/DataType") else "ImageInfo")
        if any(each[:, 1].sum() != math.prod(shape) * np.dtype(dtype).itemsize for each in runs):
            raise ValueError(f"the reference in {self._path} is not of the frames' size; give another with --flats")
        return ScatteredFrames(name, self._path, runs, shape, dtype)

    def _type(self, storage: str) -> str:
        if (code := self.whole(f"{storage}/DataType")) not in _TYPES:
            raise ValueError(f"{self._path} must hold 16-bit counts or floats, got data type {code}; export it as TIFF")
        return _TYPES[code]

    def _entry(self, name: str) -> Any:
        entry = self._ole.root
        for part in name.lower().split("/"):
            entry = entry and entry.kids_dict.get(part)
        return entry

    def _bytes(self, name: str) -> bytes:
        return self._ole.openstream(name).read() if self.has(name) else b""

    def _runs(self, name: str) -> Array:
        """Return where a stream lies, as (run, offset or length).

        olefile reads only whole streams, and takes seconds to open a large file. So this is found once.
        """
        if not (entry := self._entry(name)) or not entry.size:
            raise ValueError(f"{self._path} lacks {name}, and may be cut short; copy it again")
        ole = self._ole
        if entry.size >= ole.minisectorcutoff:
            return self._chain(entry.isectStart, entry.size)
        # A small stream lies in small sectors, which themselves lie in the root's stream.
        ole.openstream(name)
        root = self._chain(ole.root.isectStart, ole.root.size)
        size, sector, runs = ole.minisectorsize, entry.isectStart, []
        starts = np.cumsum(root[:, 1]) - root[:, 1]
        for done in range(0, entry.size, size):
            run = np.searchsorted(starts, sector * size, "right") - 1
            runs.append((root[run, 0] + sector * size - starts[run], min(size, entry.size - done)))
            sector = ole.minifat[sector]
        return np.array(runs)

    def _chain(self, sector: int, size: int) -> Array:
        """Return the (run, offset or length) bytes of a chain of sectors."""
        ole, runs = self._ole, list[tuple[int, int]]()
        if size > len(ole.fat) * ole.sectorsize:
            raise ValueError("a stream is larger than the file")
        while size > 0:
            last = int(self._jumps[np.searchsorted(self._jumps, sector)])
            runs.append(((sector + 1) * ole.sectorsize, min((last + 1 - sector) * ole.sectorsize, size)))
            sector, size = ole.fat[last], size - runs[-1][1]
        return np.array(runs)

    @cached_property
    def _jumps(self) -> Vector:
        """The sectors that are not followed by the next."""
        return np.flatnonzero(np.array(self._ole.fat) != np.arange(len(self._ole.fat)) + 1)
