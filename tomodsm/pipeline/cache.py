"""What is kept of a scan in a workspace: a copy regrouped by rows, its stripes, and the arrays that its steps hold.

A frame that is decoded or corrected whole would be so again for every slab, and time would grow as the square of the
scan's size. With a copy, each frame is done once. Copies and stripes are named by the steps that made them.
"""

import functools
import hashlib
import math
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from tomodsm.axes import AnyShape, Array, Indices, Sinograms
from tomodsm.io.output.durable import array_file, save_array
from tomodsm.pipeline.executors import Executor, Task
from tomodsm.pipeline.workspace import Workspace, remove
from tomodsm.preparation import blocks, rings
from tomodsm.preparation.blocks import Block
from tomodsm.preparation.scan import Cache, Scan
from tomodsm.preparation.steps import Stripes
from tomodsm.rows import as_slice
from tomodsm.watcher import Advance

_PARTS = "values", "made_up", "repairs"
_MOST_COPIED = 2.5e8  # Empirical, from timings: bytes in one file of a copy.
_STRIPE_BYTES = 16  # Empirical: the peak for each mean of a group of views, while stripes are found.


@dataclass(frozen=True)
class StoredArray:
    """An array in a .npy file, which is mapped only while a part of it is used. A cluster is sent just its name."""

    path: Path
    shape: tuple[int, ...]
    dtype: str
    offset: int

    @classmethod
    def at(cls, path: Path) -> Array:
        """Return what stands for the file's (item, ...) array."""
        mapped = np.load(path, mmap_mode="r")
        return cast(Array, cls(path, mapped.shape, mapped.dtype.str, mapped.offset))

    def but_last(self) -> tuple[Array, Array]:
        """Return all but the last of its (item, ...) items, and that one."""
        count, *item = self.shape
        before = (count - 1) * math.prod(item) * np.dtype(self.dtype).itemsize
        parts = replace(self, shape=(count - 1, *item)), replace(self, shape=tuple(item), offset=self.offset + before)
        return cast(tuple[Array, Array], parts)

    def __getitem__(self, index: Any) -> AnyShape:
        return np.memmap(self.path, self.dtype, "r", self.offset, self.shape).view(np.ndarray)[index]


class DiskCache(Cache):
    def __init__(self, workspace: Workspace, execute: Executor, memory: float) -> None:
        """`memory` is the bytes that filling it may take."""
        self.workspace, self.execute, self._memory = workspace, execute, memory

    def __getstate__(self) -> dict[str, Any]:
        """A cluster's worker does for itself whatever is left to do."""
        return vars(self) | {"execute": Executor(self.execute.threads)}

    def kept(self, shape: tuple[int, ...], dtype: Any, parts: Iterable[Array]) -> Array:
        """The (item, ...) array is named by its content, so that a resumed run has the same steps."""
        folder, digest = self.workspace.folder / "calibration", hashlib.sha256(repr(shape).encode())
        with array_file(unnamed := folder / f".{uuid.uuid4().hex}", shape, np.dtype(dtype)) as write:
            for part in parts:
                write(values := np.ascontiguousarray(part, dtype))
                digest.update(values.data)
        return StoredArray.at(unnamed.replace(folder / f"{digest.hexdigest()[:12]}.{self.workspace.run}"))

    def stripes(self, scan: Scan, rows: Indices) -> Callable[[int], Sinograms]:
        folder, (views, count, columns) = _folder("stripes", scan.keys()), scan.layout.shape
        wanted = set((rows // rings.TILE).tolist())
        missing = sorted(tile for tile in wanted if not self._tile_file(folder, tile).exists())
        most_rows = self._memory / (_STRIPE_BYTES * columns * min(views, rings.GROUPS))
        most_tiles = max(int(most_rows - 2 * rings.HALO) // rings.TILE, 1)
        parts: list[range] = []
        for tile in missing:
            start, stop = tile * rings.TILE, min((tile + 1) * rings.TILE, count)
            if parts and parts[-1].stop == start and len(parts[-1]) < most_tiles * rings.TILE:
                start = parts.pop().start
            parts.append(range(start, stop))
        self.execute(FindingStripes(scan, self, folder), parts, sum(map(len, parts)), "finding stripes", "row")
        return functools.cache(lambda tile: StoredArray.at(self._tile_file(folder, tile)))

    def save_stripes(self, folder: str, rows: range, stripes: Sinograms) -> None:
        (self.workspace.folder / folder).mkdir(exist_ok=True)
        for first in range(0, len(rows), rings.TILE):
            save_array(self._tile_file(folder, rows[first] // rings.TILE), stripes[first : first + rings.TILE])

    def _tile_file(self, folder: str, tile: int) -> Path:
        return self.workspace.file_for(folder, range(tile, tile + 1))

    def copied(self, keys: tuple[str, ...], rows: Indices, views: Indices) -> Block | None:
        files = self.workspace.finished(_folder("copy", keys))
        within = {part: views[(part.start <= views) & (views < part.stop)] for part in files}
        if sum(map(len, within.values())) != len(views):
            return None
        block = None
        for part, some in within.items():
            if not len(some):
                continue
            if not (opened := _opened(files[part], rows)):
                return None
            records, places = opened
            values, packed, repairs = (records[name][:, as_slice(some - part.start)][places] for name in _PARTS)
            block = block or Block.of(np.empty((len(rows), len(views), values.shape[2]), values.dtype), rows, views)
            target = block.part(rows, some)
            target.values[:], target.repairs[:] = values, repairs
            if packed.any():
                target.made_up[:] = np.unpackbits(packed, axis=2, count=values.shape[2])
        return block

    def copy(self, scan: Scan, rows: Indices, check_room: Callable[[float], None]) -> None:
        """Copy these rows, after the steps that are run by frames. Any other copy is removed."""
        first, _ = blocks.split(scan.steps)
        folder, (views, all_rows, columns) = _folder("copy", scan.keys(len(first))), scan.layout.shape
        for path in self.workspace.finished(folder).values():
            if not _opened(path, rows):
                remove(path)
        if scan.step(Stripes) in first:
            scan.stripes_for(rows)
        # Until this copy is made, it can go on from one whose frames were corrected whole.
        costly = [_folder("copy", scan.keys(at + 1)) for at, step in enumerate(first) if step.needs_frames]
        self._remove_copies_but(folder, *costly)
        parts = self.workspace.remaining(folder, views, max(int(self._copied_bytes / (4 * all_rows * columns)), 1))
        row_bytes = (4 * columns if first else scan.source.row_bytes) + math.ceil(columns / 8)
        check_room(sum(map(len, parts)) * len(rows) * row_bytes)
        (self.workspace.folder / folder).mkdir(exist_ok=True)
        label = "correcting frames" if scan.needs_frames else "reading"
        self.execute(Copying(scan, rows, self.workspace, folder), parts, views, label, "view")
        self._remove_copies_but(folder)

    @property
    def _copied_bytes(self) -> float:
        return min(self._memory / 4, _MOST_COPIED)

    def _remove_copies_but(self, *kept: str) -> None:
        for path in self.workspace.folder.glob("copy-*"):
            if path.name not in kept:
                remove(path)


@dataclass(frozen=True, eq=False)
class Copying(Task):
    """Its parts are ranges of views. A part's file has a record for each row, and then the rows' numbers."""

    scan: Scan
    rows: Indices
    workspace: Workspace
    folder: str

    def compute(self, part: range, data: None, advance: Advance) -> Block:
        block = self.scan.by_frames(self.rows, np.array(part))
        advance(len(part))
        return block

    def write(self, part: range, result: Block) -> None:
        arrays = result.values, np.packbits(result.made_up, axis=2), result.repairs
        record = np.dtype([(name, each.dtype, each.shape[1:]) for name, each in zip(_PARTS, arrays, strict=True)])
        with array_file(self.workspace.file_for(self.folder, part), (len(result.rows),), record) as write:
            for row in range(len(result.rows)):
                for each in arrays:
                    write(each[row])
            write(result.rows.astype("<i8"))


@dataclass(frozen=True, eq=False)
class FindingStripes(Task):
    """Its parts are ranges of detector rows, in whole tiles."""

    scan: Scan
    cache: DiskCache
    folder: str

    def compute(self, part: range, data: None, advance: Advance) -> Sinograms:
        found = self.scan.find_stripes(part)
        advance(len(part))
        return found

    def write(self, part: range, result: Sinograms) -> None:
        self.cache.save_stripes(self.folder, part, result)


def _folder(kind: str, keys: tuple[str, ...]) -> str:
    return f"{kind}-{hashlib.sha256(repr(keys).encode()).hexdigest()[:12]}"


def _opened(path: Path, rows: Indices) -> tuple[AnyShape, Indices] | None:
    """Return a file's records and the places of these rows among them, if it has them all."""
    records = np.load(path, mmap_mode="r")
    held = np.fromfile(path, "<i8", offset=records.offset + records.nbytes)
    return (records, np.searchsorted(held, rows)) if np.isin(rows, held).all() else None
