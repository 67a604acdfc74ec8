"""The two kinds of task. Each reads and writes for itself, here or on a cluster, and may be run twice."""

from dataclasses import dataclass

import numpy as np

from tomodsm import backends
from tomodsm.geometry import Grid, Scan
from tomodsm.io.durable import atomic
from tomodsm.io.frames import Frames
from tomodsm.io.volumes import Volume
from tomodsm.numerics.arrays import Array
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.preparation import Fields, prepare
from tomodsm.pipeline.workspace import Workspace
from tomodsm.settings import Settings
from tomodsm.slicewise import Advance, Reconstructor, Stack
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

    def stage(self, views: range, advance: Advance) -> None:
        raw = self.frames.read(np.asarray(self.staged), views)
        with atomic(self.workspace.file_for(self.workspace.staged, views)) as file:
            np.save(file, np.ascontiguousarray(raw.swapaxes(0, 1)))
        advance(len(views))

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
class Slabs:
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

    def __call__(self, slices: range, advance: Advance = float) -> None:
        wanted = self.rows[slices.start : slices.stop]
        job = Reconstructor(self.scan, self.grid, self.settings, backends.named(self.setup.backend))
        images = np.empty((len(wanted), *self.grid.shape), np.float32)
        rows = rows_needed(wanted, self.choice.count, bool(self.settings.refine)) if self.choice else np.array(wanted)
        stack, repaired = prepared(self.source, rows, self.logged, self.setup.rings, self.workers)
        if self.choice:
            run_volume(job, self.choice, stack, int(rows[0]), wanted, images, self.workers, advance)
        else:
            job.run(stack, images, self.workers, advance)
        self.volume.write(slices.start, images)
        with atomic(self.source.workspace.file_for(self.source.workspace.done, slices)) as file:
            np.savetxt(file, repaired[np.searchsorted(rows, wanted)], "%d")


def prepared(source: Source, rows: Array, logged: bool, rings: bool, workers: int) -> tuple[Stack, Array]:
    """Return the sinograms of these detector rows, and the number of repaired pixels in each."""
    fields = Fields(None, None) if logged else Fields(*np.load(source.workspace.fields, mmap_mode="r")[:, rows])
    views, _, columns = source.frames.shape
    made_up = np.empty((len(rows), views, columns), bool)
    sinograms, repaired = prepare(source.read(rows), fields, rings, workers, made_up)
    return Stack(sinograms, made_up if made_up.any() else None), repaired


def rows_needed(wanted: range, count: int, refine: bool) -> Array:
    """Return all the detector rows that inform the wanted ones."""
    return np.unique(np.concatenate([used for _, used in slabs(wanted, count, refine)]))
