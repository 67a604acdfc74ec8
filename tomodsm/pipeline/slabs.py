"""The task of reconstructing a range of slices."""

import functools
from dataclasses import dataclass

import numpy as np

from tomodsm import backends
from tomodsm.geometry import Grid, Scan
from tomodsm.io.durable import atomic
from tomodsm.io.volumes import Volume
from tomodsm.numerics.arrays import Array
from tomodsm.pipeline.executors import Task
from tomodsm.pipeline.options import Setup
from tomodsm.pipeline.source import Source
from tomodsm.preparation.rounding import Scale
from tomodsm.progress import Advance
from tomodsm.settings import Settings
from tomodsm.slicewise import Reconstructor, Stack
from tomodsm.volumetric import VolumeChoice, run_volume, slabs


@dataclass(frozen=True)
class Slabs(Task):
    source: Source
    volume: Volume
    rows: range
    scan: Scan
    grid: Grid
    settings: Settings
    setup: Setup
    scale: Scale | None  # If the volume is stored as whole numbers.
    workers: int
    choice: VolumeChoice | None  # If the rows inform each other.

    def read(self, slices: range) -> tuple[Stack, Array]:
        return self.source.sinograms(self._rows_for(slices), self.setup.rings, self.workers)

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
        counts = [repaired]
        if self.scale:
            numbers = np.empty(images.shape, self.scale.dtype)
            counts.append(np.zeros(len(images), int))
            for at, image in enumerate(images):
                numbers[at], counts[1][at] = self.scale.rounded(image)
            images = numbers
        self.volume.write(slices.start, images)
        with atomic(workspace.file_for(workspace.done, slices)) as file:
            np.savetxt(file, np.column_stack(counts), "%d")

    @functools.cached_property
    def _job(self) -> Reconstructor:
        return Reconstructor(self.scan, self.grid, self.settings, backends.named(self.setup.backend))

    def _rows_for(self, slices: range) -> Array:
        wanted = self.rows[slices.start : slices.stop]
        return rows_needed(wanted, self.choice.count, bool(self.settings.refine)) if self.choice else np.array(wanted)


def rows_needed(wanted: range, count: int, refine: bool) -> Array:
    """Return all the detector rows that inform the wanted ones."""
    return np.unique(np.concatenate([used for _, used in slabs(wanted, count, refine)]))
