"""The two kinds of task: staging frames, and reconstructing slabs."""

import functools
from dataclasses import dataclass

import numpy as np

from tomodsm import backends
from tomodsm.geometry import Grid, Scan
from tomodsm.io.durable import atomic
from tomodsm.io.frames import Frames
from tomodsm.io.volumes import Volume
from tomodsm.numerics.arrays import Array
from tomodsm.pipeline.executors import Task
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.workspace import Workspace
from tomodsm.preparation.counts import Fields, prepare
from tomodsm.progress import Advance
from tomodsm.settings import Settings
from tomodsm.slicewise import Reconstructor, Stack
from tomodsm.volumetric import VolumeChoice, run_volume, slabs


@dataclass(frozen=True)
class Source:
    """Raw rows, from the scan itself or from its staged copy.

    A frame that is compressed whole would be decoded again for every slab, so time would grow as
    the square of the scan's size. Staging decodes each once, and regroups the `staged` rows.
    """

    frames: Frames
    workspace: Workspace
    staged: Array | None

    def read(self, rows: Array) -> Array:
        if self.staged is None:
            return self.frames.read(rows)
        views, _, columns = self.frames.shape
        out, places = np.empty((len(rows), views, columns), self.frames.dtype), np.searchsorted(self.staged, rows)
        if self.workspace.remaining(self.workspace.staged, views, views):
            raise FileNotFoundError(f"frames have gone from {self.workspace.staged}; run again with --resume")
        for part, path in self.workspace.finished(self.workspace.staged).items():
            out[:, part.start : part.stop] = np.load(path, mmap_mode="r")[places]
        return out.swapaxes(0, 1)


@dataclass(frozen=True)
class Staging(Task):
    source: Source

    def read(self, views: range) -> Array:
        return self.source.frames.read(np.asarray(self.source.staged), views)

    def compute(self, views: range, raw: Array, advance: Advance) -> Array:
        advance(len(views))
        return np.ascontiguousarray(raw.swapaxes(0, 1))

    def write(self, views: range, by_rows: Array) -> None:
        workspace = self.source.workspace
        with atomic(workspace.file_for(workspace.staged, views)) as file:
            np.save(file, by_rows)


@dataclass(frozen=True)
class Slabs(Task):
    source: Source
    volume: Volume
    rows: range
    scan: Scan
    grid: Grid
    settings: Settings
    setup: Setup
    logged: bool
    workers: int
    choice: VolumeChoice | None  # If the rows inform each other.

    def read(self, slices: range) -> tuple[Stack, Array]:
        return prepared(self.source, self._rows_for(slices), self.logged, self.setup.rings, self.workers)

    def compute(self, slices: range, data: tuple[Stack, Array], advance: Advance) -> tuple[Array, Array]:
        """Return the images, and the number of repaired pixels in each one's row."""
        (stack, repaired), rows, wanted = data, self._rows_for(slices), self.rows[slices.start : slices.stop]
        images = np.empty((len(wanted), *self.grid.shape), np.float32)
        if self.choice:
            run_volume(self._job, self.choice, stack, int(rows[0]), wanted, images, self.workers, advance)
        else:
            self._job.run(stack, images, self.workers, advance)
        return images, repaired[np.searchsorted(rows, wanted)]

    def write(self, slices: range, result: tuple[Array, Array]) -> None:
        (images, repaired), workspace = result, self.source.workspace
        self.volume.write(slices.start, images)
        with atomic(workspace.file_for(workspace.done, slices)) as file:
            np.savetxt(file, repaired, "%d")

    @functools.cached_property
    def _job(self) -> Reconstructor:
        return Reconstructor(self.scan, self.grid, self.settings, backends.named(self.setup.backend))

    def _rows_for(self, slices: range) -> Array:
        wanted = self.rows[slices.start : slices.stop]
        return rows_needed(wanted, self.choice.count, bool(self.settings.refine)) if self.choice else np.array(wanted)


def prepared(source: Source, rows: Array, logged: bool, rings: bool, workers: int) -> tuple[Stack, Array]:
    """Return the sinograms of these detector rows, and the number of repaired pixels in each."""
    fields = Fields(None, None) if logged else Fields(*np.load(source.workspace.fields, mmap_mode="r")[:, rows])
    views, _, columns = source.frames.shape
    made_up = np.zeros((len(rows), views, columns), bool)
    sinograms, repaired = prepare(source.read(rows), fields, rings, workers, made_up)
    return Stack(sinograms, made_up if repaired.any() and made_up.any() else None), repaired


def rows_needed(wanted: range, count: int, refine: bool) -> Array:
    """Return all the detector rows that inform the wanted ones."""
    return np.unique(np.concatenate([used for _, used in slabs(wanted, count, refine)]))
