"""Where a run's sinograms come from: the scan itself, or a copy that is regrouped by rows.

A frame that is compressed whole would be decoded again for every slab, so time would grow as the square of the scan's
size. So would corrections that need whole frames. Staging does each frame once, and so leaves no seams either.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomodsm.axes import Indices, Projections, Sinograms, Vector
from tomodsm.io.durable import atomic
from tomodsm.io.frames import Frames
from tomodsm.pipeline.corrections import Corrections
from tomodsm.pipeline.executors import Task
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.workspace import Workspace
from tomodsm.preparation.counts import Fields, prepare
from tomodsm.progress import Advance
from tomodsm.slicewise import Stack


@dataclass(frozen=True)
class Source:
    frames: Frames
    workspace: Workspace
    flat_times: tuple[float, ...] | None  # None if the frames are logged.
    staged: Indices | None  # The rows in the copy, if there is one. With corrections there always is.
    corrections: Corrections
    setup: Setup

    @property
    def folder(self) -> Path:
        return self.workspace.corrected if self.corrections else self.workspace.staged

    def unstaged(self, most: int) -> list[range]:
        """Return the views that are yet to be copied, in pieces of up to `most`."""
        return [] if self.staged is None else self.workspace.remaining(self.folder, self.frames.shape[0], most)

    def staging_bytes(self) -> int:
        views = sum(map(len, self.unstaged(self.frames.shape[0])))
        itemsize = self._dtype.itemsize
        return 0 if self.staged is None else views * len(self.staged) * self.frames.shape[2] * itemsize

    def fields(self) -> Fields:
        if self.flat_times is None:
            return Fields(hardening=self.setup.hardening())
        saved = np.load(self.workspace.fields, mmap_mode="r").view(np.ndarray)
        return Fields(saved[:-1], saved[-1], self.flat_times, self.setup.hardening())

    def sinograms(self, rows: Indices, workers: int) -> tuple[Stack, Vector]:
        """Return the sinograms of these detector rows, and the number of repaired pixels in each."""
        views, _, columns = self.frames.shape
        raw, repaired = self.read(rows)
        made_up = np.zeros((len(rows), views, columns), bool)
        fields = Fields() if self.corrections else self.fields().take(rows)
        sinograms, more = prepare(raw, fields, self.setup.rings, workers, made_up)
        return Stack(sinograms, made_up if more.any() and made_up.any() else None), repaired + more

    def read(self, rows: Indices) -> tuple[Projections, Vector]:
        """Return (view, row, column) counts or corrected line integrals, and the repairs made so far in each row."""
        repaired = np.zeros(len(rows), int)
        if self.staged is None:
            return self.frames.read(rows), repaired
        views, _, columns = self.frames.shape
        out = np.empty((len(rows), views, columns), self._dtype)
        places = np.searchsorted(self.staged, rows)
        if self.unstaged(views):
            raise FileNotFoundError(f"frames have gone from {self.folder}; run again with --resume")
        for part, path in self.workspace.finished(self.folder).items():
            saved = np.load(path, mmap_mode="r")
            out[:, part.start : part.stop] = saved[places]
            if self.corrections:
                repaired += np.fromfile(path, "<i8", offset=saved.offset + saved.nbytes)[places]
        return out.swapaxes(0, 1), repaired

    @property
    def _dtype(self) -> np.dtype[np.generic]:
        return np.dtype(np.float32) if self.corrections else self.frames.dtype


@dataclass(frozen=True)
class Staging(Task):
    source: Source
    workers: int

    def read(self, views: range) -> Projections:
        frames = self.source.frames
        return frames.read(np.arange(frames.shape[1]) if self.source.corrections else self._rows, views)

    def compute(self, views: range, raw: Projections, advance: Advance) -> tuple[Sinograms, Vector]:
        """Return the (row, view, column) copy, and the repairs in each row."""
        if corrections := self.source.corrections:
            result = corrections.apply(raw, np.array(views), self.source.fields(), self._rows, self.workers)
        else:
            result = np.ascontiguousarray(raw.swapaxes(0, 1)), np.zeros(0)
        advance(len(views))
        return result

    def write(self, views: range, result: tuple[Sinograms, Vector]) -> None:
        with atomic(self.source.workspace.file_for(self.source.folder, views)) as file:
            np.save(file, result[0])
            file.write(result[1].astype("<i8").tobytes())

    @property
    def _rows(self) -> Indices:
        return np.asarray(self.source.staged)
